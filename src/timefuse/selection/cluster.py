"""Give each Dask worker the study once, and take it back. Needs the `dask` extra."""

import asyncio
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from distributed import Client, Scheduler, SchedulerPlugin, WorkerPlugin, get_worker

from timefuse.estimators.study import Study

_PREFIX = "timefuse-study"
_SWEEP_SECONDS = 0.5


class StudyDelivery(WorkerPlugin):
    """The scheduler keeps a plugin and hands it to workers that join or restart, unlike scattered data."""

    def __init__(self, study: Study) -> None:
        self.study = study


class Sweeper(SchedulerPlugin):
    """Withdraws the studies of clients that are gone. It holds no data, and one serves all clients.

    It looks at intervals, not when a client leaves: a large study can arrive after its sender has died.
    """

    name = "timefuse-sweeper"
    idempotent = True

    async def start(self, scheduler: Scheduler) -> None:
        self._task = asyncio.create_task(self._sweep(scheduler))

    async def close(self) -> None:
        self._task.cancel()

    async def _sweep(self, scheduler: Scheduler) -> None:
        while True:
            await asyncio.sleep(_SWEEP_SECONDS)
            for name in list(scheduler.worker_plugins):
                if name.startswith(f"{_PREFIX}/") and name.split("/", 2)[2] not in scheduler.clients:
                    with suppress(OSError, ValueError):  # a worker has just died, or the study has just gone
                        await scheduler.unregister_worker_plugin(None, name)


@contextmanager
def delivery(client: Client, study: Study) -> Iterator[str]:
    """The name under which every worker has the study, for as long as this lasts and the client lives."""
    name = f"{_PREFIX}/{uuid.uuid4().hex}/{client.id}"
    client.register_plugin(Sweeper())
    try:
        client.register_plugin(StudyDelivery(study), name=name)
        yield name
    finally:
        if client.status == "running":
            with suppress(OSError, ValueError):  # the scheduler is gone, or never got the study
                client.unregister_worker_plugin(name)


def delivered_study(name: str) -> Study:
    plugin = get_worker().plugins[name]
    assert isinstance(plugin, StudyDelivery)
    return plugin.study
