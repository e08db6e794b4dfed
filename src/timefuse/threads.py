"""Share the cores between threads, and between them and BLAS."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import ContextDecorator
from contextvars import ContextVar, copy_context
from functools import cache
from itertools import pairwise
from typing import Any, TypeVar

import joblib
import numpy as np
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

Value = TypeVar("Value")

# Below this many matrix entries, handing work to a thread costs more than it saves.
_ENTRIES_PER_THREAD = 1_000_000


class _Cores:
    """The cores that one call may use, together with all the calls inside it. The caller holds the first."""

    def __init__(self, count: int) -> None:
        self.count = count
        self.idle = count - 1
        self._lock = threading.Lock()

    def take(self, even_if_none_is_idle: bool = False) -> bool:
        with self._lock:
            taken = self.idle > 0 or even_if_none_is_idle
            self.idle -= taken
            return taken

    def give_back(self) -> None:
        with self._lock:
            self.idle += 1


_cores_of_caller: ContextVar[_Cores | None] = ContextVar("cores_of_caller", default=None)


def in_threads(
    work: Callable[..., Value], items: Sequence[tuple[Any, ...]], n_jobs: int | None = None, entries: int | None = None
) -> list[Value]:
    """`[work(*item) for item in items]`, with help from as many threads as there are idle cores.

    The caller takes items itself, and waits only for threads that have begun, so calls may nest or come from any
    number of threads at once. No item may wait for another. `n_jobs` limits the threads of this call and of all calls
    inside it. `entries` is the size of the whole work in matrix entries, if it may be too small to share.
    """
    if len(items) == 1 and n_jobs is None:
        return [work(*items[0])]
    cores = _cores_for(n_jobs)
    most_threads = len(items) if entries is None else min(len(items), entries // _ENTRIES_PER_THREAD)
    waiting = iter(range(len(items)))
    results: dict[int, Value] = {}
    helpers: list[Future[None]] = []
    stopped = threading.Event()

    def take_items(before_each: Callable[[], None] = lambda: None) -> None:
        try:
            while not stopped.is_set() and (place := next(waiting, None)) is not None:
                before_each()
                results[place] = work(*items[place])
        finally:  # after an error or Ctrl-C, the others take no more
            stopped.set()

    def help_out() -> None:
        try:
            take_items()
        finally:
            cores.give_back()

    def call_helpers() -> None:
        wanted = min(most_threads, len(items) - len(results)) - 1
        while len(helpers) < wanted and cores.take():
            helpers.append(_pool(os.getpid()).submit(copy_context().run, help_out))

    token = _cores_of_caller.set(cores)
    try:
        with serial_blas:
            try:
                take_items(before_each=call_helpers)
            finally:
                begun = _wait_for(helpers, cores)
    finally:
        _cores_of_caller.reset(token)
    for helper in begun:
        helper.result()
    return [results[place] for place in range(len(items))]


def _wait_for(helpers: list[Future[None]], cores: _Cores) -> list[Future[None]]:
    """Call off those that have not begun, and return the others. Meanwhile they may use the caller's core."""
    begun = []
    for helper in helpers:
        if helper.cancel():
            cores.give_back()
        else:
            begun.append(helper)
    if begun:
        cores.give_back()
        try:
            wait(begun)
        finally:
            cores.take(even_if_none_is_idle=True)
    return begun


def spans(cumulative_entries: NDArray[Any]) -> list[tuple[int, int]]:
    """Cut a row of items into (first, stop) pairs of about equal work, one for each thread that would pay.

    `cumulative_entries[i]` is the work before item i. Results must not depend on the cuts.
    """
    n_items, total = len(cumulative_entries) - 1, int(cumulative_entries[-1])
    n_threads = min(total // _ENTRIES_PER_THREAD, n_items)
    if n_threads > 1:
        n_threads = min(n_threads, _cores_for(None).idle + 1, _default_threads())
    if n_threads < 2:
        return [(0, n_items)]
    shares = np.arange(1, n_threads) * (total / n_threads)
    cuts = np.abs(cumulative_entries[:, None] - shares).argmin(axis=0).tolist()
    return list(pairwise([0, *cuts, n_items]))


def _cores_for(n_jobs: int | None) -> _Cores:
    """Those of the call that this one is inside, unless `n_jobs` allows fewer."""
    outer = _cores_of_caller.get()
    if n_jobs is None:
        return outer or _Cores(_default_threads())
    count = n_jobs if n_jobs > 0 else max(_machine_cores() + 1 + n_jobs, 1)
    return outer if outer is not None and outer.count <= count else _Cores(count)


def _default_threads() -> int:
    allowed = os.environ.get("OMP_NUM_THREADS", "")
    return max(int(allowed), 1) if allowed.isdigit() else _machine_cores()


@cache
def _machine_cores() -> int:
    return int(joblib.cpu_count())


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Threads are kept, as starting one costs a tenth of a pass. A forked process needs its own.

    A thread that waits for its helpers holds no core, so there are more threads than cores.
    """
    return ThreadPoolExecutor(2 * _machine_cores(), thread_name_prefix="timefuse")


@cache
def _blas_pools() -> ThreadpoolController:
    return ThreadpoolController()


class _SerialBlas(ContextDecorator):
    """Holds BLAS to one thread. The setting is process-wide, so the last thread to leave restores it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._inside = 0

    def __enter__(self) -> None:
        with self._lock:
            if self._inside == 0:
                self._limit = _blas_pools().limit(limits=1, user_api="blas")
            self._inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            if self._inside == 0:
                self._limit.restore_original_limits()


serial_blas = _SerialBlas()
