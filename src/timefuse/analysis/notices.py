"""Keep a run's warnings for its report, and still raise them under the caller's own filters."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from sklearn.exceptions import ConvergenceWarning

from timefuse.errors import DataWarning, InputError, spell_options
from timefuse.limits import return_freed_memory
from timefuse.options.group import as_keyword
from timefuse.progress import stage

_OURS = (DataWarning, ConvergenceWarning)


class Notices:
    """`messages` are marked: they still tell which parts are private."""

    def __init__(self) -> None:
        self.messages: list[str] = []

    @contextmanager
    def stage(self, description: str) -> Iterator[None]:
        """A piece of long work. Its warnings come when it ends, each once, with options as `analyse` names them."""
        caught: list[Any] = []
        return_freed_memory()
        try:
            with stage(description), warnings.catch_warnings(record=True) as caught:
                for category in _OURS:
                    warnings.simplefilter("always", category)
                yield
        except InputError as error:
            error.reword(spell_options(error.marked, as_keyword))
            raise
        finally:
            for warning in caught:
                self._pass_on(warning)

    def _pass_on(self, warning: warnings.WarningMessage) -> None:
        if warning.category is RuntimeWarning:
            # NumPy's, on a figure that is then told as not estimable. A filter can still make errors of them.
            return
        if not issubclass(warning.category, _OURS):
            warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)
            return
        message = spell_options(getattr(warning.message, "marked", str(warning.message)), as_keyword)
        if message not in self.messages:
            self.messages.append(message)
            warnings.warn(warning.category(message), stacklevel=_callers_level())


def _callers_level() -> int:
    """The `stacklevel` of the user's own line, for the function that calls this."""
    level, frame = 0, inspect.currentframe()
    while frame and str(frame.f_globals.get("__name__")).partition(".")[0] in ("timefuse", "contextlib"):
        level, frame = level + 1, frame.f_back
    return level
