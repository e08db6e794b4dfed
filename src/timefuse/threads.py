"""Share the cores between threads, and between them and BLAS."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, ContextDecorator, ExitStack, suppress
from contextvars import ContextVar, copy_context
from functools import cache
from itertools import pairwise
from typing import Any, TypeVar

import joblib
import numpy as np
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

from timefuse.limits import collecting_rarely

Value = TypeVar("Value")

# Below this many matrix entries, handing work to a thread costs more than it saves.
_ENTRIES_PER_THREAD = 1_000_000
# Where Ctrl-C stands among the failures of items
_BEFORE_ALL = -1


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
# The calls that the present item is inside, each with the item's place in it
_enclosing: ContextVar[tuple[tuple["_Items", int], ...]] = ContextVar("enclosing", default=())


class _Abandoned(BaseException):
    """Ends an item whose result is no longer wanted."""


class _Items:
    """Hands out work in order. After a failure the later items are given up, so that it ends as a plain loop would."""

    def __init__(self, work: Callable[..., object], items: Sequence[tuple[Any, ...]]) -> None:
        self._work, self._items, self._waiting = work, items, iter(range(len(items)))
        self.results: dict[int, Any] = {}
        self.failures: dict[int, BaseException] = {}

    def is_wanted(self, place: int) -> bool:
        return all(place < failed for failed in list(self.failures))

    def take(self, before_each: Callable[[], None] = lambda: None) -> None:
        outer = _enclosing.get()
        while (place := next(self._waiting, None)) is not None and self.is_wanted(place):
            token = _enclosing.set((*outer, (self, place)))
            try:
                if not all(call.is_wanted(its_place) for call, its_place in outer):
                    raise _Abandoned
                before_each()
                self.results[place] = self._work(*self._items[place])
            except (Exception, _Abandoned) as failure:
                self.failures[place] = failure
            except BaseException as interruption:
                self.failures[_BEFORE_ALL] = interruption
            finally:
                _enclosing.reset(token)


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
    cores, shared = _cores_for(n_jobs), _Items(work, items)
    most_threads = len(items) if entries is None else min(len(items), entries // _ENTRIES_PER_THREAD)
    helpers: list[Future[None]] = []

    def call_helpers() -> None:
        wanted = min(most_threads, len(items) - len(shared.results)) - 1
        while len(helpers) < wanted and cores.take():
            helpers.append(helper := Future[None]())
            with suppress(RuntimeError):  # no thread can start, as when the main one has ended
                _pool(os.getpid()).submit(copy_context().run, _help_out, helper, shared, cores)

    token = _cores_of_caller.set(cores)
    try:
        with serial_blas:
            shared.take(before_each=call_helpers)
            _wait_for(helpers, cores)
    except BaseException as interruption:
        shared.failures[_BEFORE_ALL] = interruption
        _wait_for(helpers, _Cores(1))
    finally:
        _cores_of_caller.reset(token)
    if shared.failures:
        raise shared.failures[min(shared.failures)]
    return [shared.results[place] for place in range(len(items))]


def _help_out(helper: Future[None], shared: _Items, cores: _Cores) -> None:
    if helper.set_running_or_notify_cancel():
        try:
            shared.take()
        finally:
            cores.give_back()
            helper.set_result(None)


def _wait_for(helpers: list[Future[None]], cores: _Cores) -> None:
    """Call off those that have not begun. While the others finish, they may use the caller's core."""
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


def has_spare_core(n_jobs: int | None) -> bool:
    return _cores_for(n_jobs).idle > 0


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


class ProcessWide(ContextDecorator):
    """A setting of the whole process that threads need for a while. The first to come makes it, the last undoes it."""

    def __init__(self, setting: Callable[[], AbstractContextManager[object]]) -> None:
        self._setting, self._made = setting, ExitStack()
        self._lock = threading.Lock()
        self._inside = 0

    def __enter__(self) -> None:
        with self._lock:
            if self._inside == 0:
                self._made.enter_context(self._setting())
            self._inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            if self._inside == 0:
                self._made.close()


serial_blas = ProcessWide(lambda: _blas_pools().limit(limits=1, user_api="blas"))
rare_collection = ProcessWide(collecting_rarely)
