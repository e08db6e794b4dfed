"""Compiling kernels with Numba, and sharing the cores between them and BLAS."""

import os
import pickle
import threading
import zlib
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ContextDecorator, contextmanager, nullcontext, suppress
from functools import cache, cached_property
from importlib import import_module
from pathlib import Path
from typing import Any, NoReturn, TypeVar

import joblib
import numba
import numpy as np
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

from timefuse.errors import InputError

Array = NDArray[Any]
Value = TypeVar("Value")

# Below this many matrix entries, starting a thread costs more than it saves.
_ENTRIES_PER_THREAD = 1_000_000
_this_thread = threading.local()


# Lets sums be reordered, so that they vectorise. NaN and infinity keep their meaning.
_REORDER = {"reassoc", "contract", "nsz"}


def kernel(*, vectorise: bool = False, inner: bool = False, prune: bool = False) -> Callable[[Callable[..., Any]], Any]:
    """Compile on first use, cache on disk, and release the GIL.

    An `inner` kernel is called by kernels only and allocates nothing, so it needs neither a Python
    wrapper nor reference counts. That shortens both its compilation and each call. With `prune`, a
    branch on whether an argument is None is settled when compiling.
    """
    # A callee is optimised again inside each caller, which may reorder its sums anew. Calls would reach that copy
    # in a process that loads the caller from disk, and the first copy in one that compiled both. So it is inlined.
    public = {"nogil": True, "error_model": "numpy", "forceinline": inner}
    private = {"no_cfunc_wrapper": True, "no_rewrites": not prune}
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


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@cache
def _cores() -> int:
    return int(joblib.cpu_count())


@cache
def _helpers(process: int) -> ThreadPoolExecutor:
    """Threads are kept, as starting one costs a tenth of a pass. A forked process needs its own."""
    return ThreadPoolExecutor(max(_cores(), 2), thread_name_prefix="timefuse")


class _SerialBlas(ContextDecorator):
    """Holds BLAS to one thread. The setting is process-wide, so the last thread to leave restores it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._inside = 0

    def __enter__(self) -> None:
        with self._lock:
            if self._inside == 0:
                self._limit = _thread_pools().limit(limits=1, user_api="blas")
            self._inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            if self._inside == 0:
                self._limit.restore_original_limits()


serial_blas = _SerialBlas()


@contextmanager
def one_core(while_: Callable[[], bool] = lambda: True) -> Iterator[None]:
    """Start no threads in here, for as long as the caller is one of several parallel jobs."""
    before = getattr(_this_thread, "has_company", None)
    _this_thread.has_company = lambda: while_() or bool(before and before())
    try:
        with serial_blas:
            yield
    finally:
        _this_thread.has_company = before


def is_one_core() -> bool:
    """Whether `one_core` holds this thread."""
    has_company = getattr(_this_thread, "has_company", None)
    return bool(has_company and has_company())


def share_out(work: Callable[[int, int], object], cumulative_entries: Array) -> None:
    """Call `work(first, stop)` on ranges of items that together cover all, in threads if that pays.

    `cumulative_entries[i]` is the work before item i. Items must not depend on how they are split.
    """
    n_items, total = len(cumulative_entries) - 1, int(cumulative_entries[-1])
    allowed = os.environ.get("OMP_NUM_THREADS", "")
    n_threads = min(int(allowed) if allowed.isdigit() else _cores(), total // _ENTRIES_PER_THREAD, n_items)
    if n_threads < 2 or is_one_core():
        work(0, n_items)
        return
    shares = np.arange(1, n_threads) * (total / n_threads)
    cuts = [0, *np.abs(cumulative_entries[:, None] - shares).argmin(axis=0).tolist(), n_items]
    others = [_helpers(os.getpid()).submit(work, cuts[i], cuts[i + 1]) for i in range(1, n_threads)]
    try:
        work(cuts[0], cuts[1])
    finally:
        for other in others:
            other.result()


def in_threads(work: Callable[[int], Value], n_items: int, entries_each: int, most: int | None = None) -> list[Value]:
    """`work(i)` for items of unequal cost, in at `most` so many threads. No call may depend on another."""
    waiting, results = iter(range(n_items)), dict[int, Value]()
    n_threads, stopped = max(min(n_items, most or n_items), 1), threading.Event()

    def take_items(first: int, stop: int) -> None:
        # The last to finish takes over the cores of the others.
        with one_core(while_=lambda: stop - first < n_threads and len(results) < n_items - 1):
            try:
                while not stopped.is_set() and (i := next(waiting, None)) is not None:
                    results[i] = work(i)
            finally:  # after an error or Ctrl-C, the others take no more
                stopped.set()

    share_out(take_items, np.arange(n_threads + 1) * (n_items * entries_each // n_threads))
    return [results[i] for i in range(n_items)]
