"""Keep a run's warnings for its report, and still raise them under the caller's own filters."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from timefuse.errors import InputError, spell_options
from timefuse.limits import return_freed_memory
from timefuse.options.group import as_keyword
from timefuse.progress import stage, stages_side_by_side
from timefuse.threads import in_threads
from timefuse.warning import quieten, warn, warnings_to

First = TypeVar("First")
Second = TypeVar("Second")


class Notices:
    """`messages` are marked: they still tell which parts are private."""

    def __init__(self) -> None:
        self.messages: list[str] = []

    @contextmanager
    def stage(self, description: str) -> Iterator[None]:
        """A piece of long work. Its warnings come when it ends, each once, with options as `analyse` names them."""
        return_freed_memory()
        quieten(RuntimeWarning, r"timefuse\.")  # NumPy's, on a figure that is then told as not estimable
        caught: list[Warning] = []
        try:
            with stage(description), warnings_to(caught.append):
                yield
        except InputError as error:
            error.reword(spell_options(error.marked, as_keyword))
            raise
        finally:
            self._pass_on(caught)

    def side_by_side(
        self, first: Callable[["Notices"], First], second: Callable[["Notices"], Second], n_jobs: int
    ) -> tuple[First, Second]:
        """Two runs of stages, with their warnings in the order of one after the other.

        The second stays in this thread, where joblib has been told its backend.
        """
        caught: tuple[list[Warning], list[Warning]] = [], []

        def run(work: Callable[[Notices], object], kept: list[Warning]) -> Any:
            with warnings_to(kept.append):
                return work(Notices())

        try:
            with stages_side_by_side():
                of_second, of_first = in_threads(run, [(second, caught[1]), (first, caught[0])], n_jobs)
        finally:
            self._pass_on([*caught[0], *caught[1]])
        return of_first, of_second

    def _pass_on(self, caught: list[Warning]) -> None:
        for warning in caught:
            message = spell_options(getattr(warning, "marked", str(warning)), as_keyword)
            if message not in self.messages:
                self.messages.append(message)
                warn(message, type(warning))
