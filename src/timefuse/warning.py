"""Give warnings, and keep those of one run apart from those of runs in other threads.

`warnings.catch_warnings` cannot do that, as it changes the whole process.
"""

import inspect
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from timefuse.errors import DataWarning

_receiver: ContextVar[Callable[[Warning], object] | None] = ContextVar("warning_receiver", default=None)


def warn(message: str | Warning, category: type[Warning] = DataWarning) -> None:
    """Warn at the user's own line, unless warnings are being sent elsewhere."""
    warning = category(message) if isinstance(message, str) else message
    if (receive := _receiver.get()) is None:
        warnings.warn(warning, stacklevel=_callers_level())
    else:
        receive(warning)


@contextmanager
def warnings_to(receive: Callable[[Warning], object]) -> Iterator[None]:
    """What `warn` is given in this block, and in threads that help with it, goes to `receive` and no further."""
    token = _receiver.set(receive)
    try:
        yield
    finally:
        _receiver.reset(token)


def quieten(category: type[Warning], modules: str) -> None:
    """Drop, for good, the warnings that libraries give in these modules. A filter can still make errors of them."""
    warnings.filterwarnings("ignore", category=category, module=modules, append=True)


def _callers_level() -> int:
    """The `stacklevel` of the user's own line, for the function that calls this."""
    level, frame = 0, inspect.currentframe()
    while frame and str(frame.f_globals.get("__name__")).partition(".")[0] in ("timefuse", "contextlib"):
        level, frame = level + 1, frame.f_back
    return level
