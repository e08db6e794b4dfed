"""Compiling kernels with Numba. All that we use of its private parts is here, and kernels run without any of it."""

import pickle
import zlib
from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from functools import cache, cached_property
from importlib import import_module
from pathlib import Path
from typing import Any, NoReturn, TypeVar

import numba
from numpy.typing import NDArray

from timefuse.errors import InputError

Array = NDArray[Any]
Value = TypeVar("Value")

# Lets sums be reordered, so that they vectorise. NaN and infinity keep their meaning.
_REORDER = {"reassoc", "contract", "nsz"}


def kernel(*, vectorise: bool = False, inner: bool = False) -> Callable[[Callable[..., Any]], Any]:
    """Compile on first use, cache on disk, and release the GIL.

    An `inner` kernel is called by kernels only and allocates nothing, so it needs neither a Python
    wrapper nor reference counts. That shortens both its compilation and each call.
    """
    # A callee is optimised again inside each caller, which may reorder its sums anew. Calls would reach that copy
    # in a process that loads the caller from disk, and the first copy in one that compiled both. So it is inlined.
    public = {"nogil": True, "error_model": "numpy", "forceinline": inner}
    private = {"no_cfunc_wrapper": True}
    if inner:
        private |= {"_nrt": False, "no_cpython_wrapper": True}
    options: dict[str, Any] = {name: value for name, value in private.items() if _has_option(name)}
    options |= public | {"fastmath": _REORDER if vectorise else False}

    def decorate(function: Callable[..., Any]) -> Any:
        if getattr(numba.config, "DISABLE_JIT", False):
            return _refuse_to_interpret
        # Numba names its cache files by this, and by itself would miss a change to a callee in another file.
        function.__qualname__ += f"_{_fingerprint(Path(function.__code__.co_filename).parent):08x}"
        try:
            compiled: Any = numba.njit(function, cache=True, **options)
        except RuntimeError:  # neither the install nor the user's cache folder is writable
            return numba.njit(function, **options)
        with suppress(AttributeError):  # a release of Numba that caches in another way
            _make_forgiving(compiled._cache)
        return compiled

    return decorate


def _has_option(name: str) -> bool:
    """Whether this release of Numba knows a private option. They only save time."""
    try:
        return hasattr(import_module("numba.core.cpu").CPUTargetOptions, name)
    except (ImportError, AttributeError):
        return False


def _refuse_to_interpret(*_: object) -> NoReturn:
    raise InputError("NUMBA_DISABLE_JIT is set, but timefuse would take hours without compiling. Unset it.")


def _make_forgiving(store: Any) -> None:
    """Let a kernel's cache on disk compile afresh where a file is damaged, and go on where none can be written."""
    load, save, flush = store.load_overload, store.save_overload, store.flush
    pack, unpack, dumps = store._impl.reduce, store._impl.rebuild, store._cache_file._dump

    def sealed(result: object) -> tuple[int, bytes]:
        content = dumps(pack(result))
        return zlib.crc32(content), content

    def unsealed(context: object, saved: tuple[int, bytes]) -> object:
        if zlib.crc32(saved[1]) != saved[0]:  # damaged machine code would crash the process
            raise ValueError("The checksum does not match.")
        return unpack(context, pickle.loads(saved[1]))

    def load_or_forget(types: Sequence[object], context: object) -> object:
        try:
            found = load(types, context)
        except Exception:  # unpickling can raise anything
            with suppress(OSError):
                flush()
            return None
        # Processes that compile for different types at the same moment can write to the same file.
        return found if found is not None and tuple(found.signature.args) == tuple(types) else None

    def save_if_possible(types: Sequence[object], result: object) -> None:
        with suppress(Exception):  # a full disk, or a damaged index that cannot be replaced
            save(types, result)

    store._impl.reduce, store._impl.rebuild = sealed, unsealed
    store.load_overload, store.save_overload = load_or_forget, save_if_possible


@cache
def _fingerprint(folder: Path) -> int:
    """A checksum of the files that define the folder's kernels and how they are compiled."""
    sources = [path.read_bytes() for path in [Path(__file__), *sorted(folder.glob("*.py"))] if path.is_file()]
    return zlib.crc32(b"".join(source for source in sources if b"kernel(" in source))


def is_cached(compiled: Any) -> bool:
    """Whether a kernel is ready in this process or on disk, so that calling it will not compile."""
    if compiled is _refuse_to_interpret:
        return True
    folder = compiled.stats.cache_path
    on_disk = folder is not None and any(Path(folder).glob(f"*.{compiled.py_func.__qualname__}-*.nbi"))
    return bool(compiled.signatures) or on_disk


class unlocked_property(cached_property[Value]):
    """A `cached_property` for work in threads. Before Python 3.12, that holds one lock for all instances."""

    def __init__(self, function: Callable[[Any], Value]) -> None:
        super().__init__(function)
        self.lock = nullcontext()


def read_only(array: Array) -> Array:
    """A read-only view. Numba compiles anew for writable arrays, so users' data always goes in this way."""
    view = array.view()
    view.flags.writeable = False
    return view
