"""Run functions where Dask holds their data: on the cluster if there is a client, or else in this process."""

import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, suppress
from functools import partial
from typing import Any, TypeAlias

from timefuse.threads import ProcessWide, in_threads

# A result that Dask can make, and make again if its worker is lost.
Lazy: TypeAlias = Any

# Each task carries its rows' share of a step, so the graph grows with the rows by design.
_QUIET = {"distributed.admin.large-graph-warning-threshold": "1 TB"}
_FETCHED_AT_ONCE = 2**24


@ProcessWide
def _quiet() -> AbstractContextManager[object]:
    import dask

    return dask.config.set(_QUIET)


def task(function: Callable[..., object], inputs: Sequence[Lazy], *arguments: object) -> Lazy:
    """`function(*inputs, *arguments)`. The arguments travel inside the task, where Dask does not search them."""
    from dask import delayed

    name = f"timefuse{function.__name__}-{uuid.uuid4().hex}"
    return delayed(partial(_run, function, arguments), pure=False)(*inputs, dask_key_name=name)


def of_partitions(function: Callable[[Any], object], frame: Any) -> list[Lazy]:
    """The function's result for each partition, in the task that reads it: Dask is slow to weigh a wide frame."""
    name = f"timefuse-read-{uuid.uuid4().hex}"
    whole = partial(_run, function, ())
    return list(frame.map_partitions(whole, meta=(name, object), enforce_metadata=False, token=name).to_delayed())


def shared(value: object) -> Lazy:
    """An input for many tasks, which travels once. Unlike scattered data it survives the loss of a worker."""
    return task(_itself, [], value)


def keep(tasks: Sequence[Lazy]) -> list[Lazy]:
    """The same results, held by the workers for as long as this process refers to them."""
    import dask

    with _quiet:
        return list(dask.persist(*tasks, traverse=False, optimize_graph=False))


def fetch(tasks: Sequence[Lazy]) -> list[Any]:
    import dask

    with _quiet:
        return list(dask.compute(*tasks, traverse=False, optimize_graph=False))


def fetch_in_turn(tasks: Sequence[Lazy], n_bytes: int) -> Iterator[Any]:
    """Results of about `n_bytes` in all, of which only a few are in this process at a time."""
    size = max(len(tasks) * _FETCHED_AT_ONCE // max(n_bytes, 1), 1)
    tasks = keep(tasks) if size < len(tasks) else tasks
    for first in range(0, len(tasks), size):
        yield from fetch(tasks[first : first + size])


def cluster_threads() -> int | None:
    """How many tasks the cluster runs at once, if there is one."""
    with suppress(ImportError, ValueError):
        from distributed import default_client

        return max(sum(default_client().nthreads().values()), 1)
    return None


def _run(function: Callable[..., object], arguments: tuple[object, ...], *inputs: object) -> object:
    """The worker's other cores have tasks of their own."""
    return in_threads(function, [(*inputs, *arguments)], n_jobs=1)[0]


def _itself(value: object) -> object:
    return value
