"""Run independent fits of one study: in this process's threads, or wherever joblib's backend sends them."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar, copy_context
from functools import partial
from numbers import Integral
from typing import Any

from joblib import Parallel, delayed, effective_n_jobs
from joblib.parallel import get_active_backend

from timefuse.errors import InputError
from timefuse.estimators.study import Study
from timefuse.progress import on_jobs_done
from timefuse.threads import in_threads

# Calls `function(study, *arguments)` for each tuple of arguments.
RunJobs = Callable[[Callable[..., Any], Sequence[tuple[Any, ...]]], list[Any]]

# With fewer rows × columns, a fit is mostly Python, and threads only get in each other's way.
_THREADS_FROM = 100_000

_inside_job = ContextVar("inside_job", default=False)


def threads_pay(study: Study) -> bool:
    return not study.table.is_spread and len(study.rows) * len(study.table.columns) >= _THREADS_FROM


def thread_count(study: Study, n_jobs: int | None) -> int:
    """How many of the study's jobs may run at once in this process."""
    if study.table.is_spread:  # the cluster is busy in each step, and each job would hold its cells in this process
        return 1
    return 1 if n_jobs == -1 and not threads_pay(study) else int(effective_n_jobs(n_jobs))


@contextmanager
def placed(study: Study, n_jobs: int | None) -> Iterator[RunJobs]:
    """Put the study where its jobs will run, and yield the function that runs them."""
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise InputError(f"`n_jobs` must be a positive number, −1 for all cores, or None, but is {n_jobs!r}.")
    backend = get_active_backend(prefer="threads")[0]
    if study.table.is_spread or _inside_job.get() or getattr(backend, "uses_threads", False):
        yield partial(_run_here, study, thread_count(study, n_jobs))
    else:
        one_by_one = getattr(backend, "supports_return_generator", False)  # so that progress shows
        parallel = Parallel(n_jobs, batch_size=1, return_as="generator" if one_by_one else "list")
        with _delivered(study, backend) as name, parallel:
            yield partial(_run_elsewhere, study, name, parallel)


def _run_here(
    study: Study, n_jobs: int, function: Callable[..., Any], argument_tuples: Sequence[tuple[Any, ...]]
) -> list[Any]:
    def job(*arguments: object) -> Any:
        result = copy_context().run(_as_job, function, study, *arguments)
        _count_job()
        return result

    return in_threads(job, argument_tuples, n_jobs)


def _run_elsewhere(
    study: Study,
    name: str | None,
    parallel: Parallel,
    function: Callable[..., Any],
    argument_tuples: Sequence[tuple[Any, ...]],
) -> list[Any]:
    results = []
    for result in parallel(delayed(_Job(function, study, name, arguments))() for arguments in argument_tuples):
        results.append(result)
        _count_job()
    return results


def _as_job(function: Callable[..., Any], *arguments: object) -> Any:
    """Jobs that this one starts stay in its process, and are not counted."""
    _inside_job.set(True)
    return function(*arguments)


def _count_job() -> None:
    listener = on_jobs_done.get()
    if listener is not None and not _inside_job.get():
        listener(1)


class _Job:
    """Opaque to joblib, which would otherwise scatter the arguments to one Dask worker and lose them with it."""

    def __init__(
        self, function: Callable[..., Any], study: Study, name: str | None, arguments: tuple[Any, ...]
    ) -> None:
        self.function, self.name, self.arguments = function, name, arguments
        self.study: Study | None = study

    def __getstate__(self) -> dict[str, Any]:
        # The study stays in the job until it travels: joblib runs jobs in place when a cluster has one thread.
        return vars(self) | ({"study": None} if self.name else {})

    def __call__(self) -> Any:
        study = self.study
        if study is None:
            from timefuse.selection.cluster import delivered_study

            study = delivered_study(str(self.name))
        # The worker's other cores have jobs of their own.
        (result,) = copy_context().run(in_threads, _as_job, [(self.function, study, *self.arguments)], n_jobs=1)
        return result


def _delivered(study: Study, backend: object) -> AbstractContextManager[str | None]:
    """On a Dask cluster, the name under which every worker has the study."""
    client = getattr(backend, "client", None)
    if client is None:
        return nullcontext()
    from timefuse.selection.cluster import delivery

    return delivery(client, study)
