"""Memory: the sizes beyond which work is refused before it allocates, and giving back what is free."""

import ctypes
import gc
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path, PurePosixPath

from timefuse.errors import InputError

MAX_TIMEPOINTS = 2_000
MAX_CLASSES = 100
MAX_LEVELS = 1_000
MAX_ORDER = 3
MAX_MODEL_BYTES = 2 * 2**30
# At Python's usual pace, the garbage collector goes through the libraries' many objects again and again.
RARE_COLLECTION = (50_000, 20, 20)


@cache
def memory_limit() -> int:
    """The bytes that this process can have: the machine's memory, or less in a container or a cluster's job."""
    import psutil

    return min([psutil.virtual_memory().total, *control_group_limits(Path("/"))])


def control_group_limits(root: Path) -> Iterator[int]:
    """Linux's limits on this process's group and on those above it, in either version of control groups."""
    groups = {"/"}
    with suppress(OSError):
        entries = [line.split(":", 2) for line in (root / "proc/self/cgroup").read_text().splitlines()]
        groups |= {group for _, controllers, group in entries if not controllers or "memory" in controllers}
    for group in map(PurePosixPath, groups):
        for folder in (group, *group.parents):
            for file in (f"{folder}/memory.max", f"memory/{folder}/memory.limit_in_bytes"):
                # A group without a limit says "max".
                with suppress(OSError, ValueError):
                    yield int(Path(f"{root}/sys/fs/cgroup/{file}").read_text())


def check_memory(estimated_bytes: float, what: str, remedy: str) -> None:
    """Refuse work whose estimated memory is beyond the limit."""
    if estimated_bytes > memory_limit():
        raise InputError(
            f"{what} would need about {estimated_bytes / 2**30:,.1f} GiB of memory, "
            f"but this machine allows {memory_limit() / 2**30:,.1f} GiB. {remedy}"
        )


@contextmanager
def collecting_rarely() -> Iterator[None]:
    before = gc.get_threshold()
    gc.set_threshold(*(max(own, rare) if own else 0 for own, rare in zip(before, RARE_COLLECTION, strict=True)))
    try:
        yield
    finally:
        gc.set_threshold(*before)


def return_freed_memory() -> None:
    """glibc keeps what one thread has freed, where others cannot use it. Other C libraries lack this call."""
    with suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)
