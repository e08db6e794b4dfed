"""What Ctrl-C and the signals to end do to the command."""

import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

# A shell adds the number of a signal to this.
SIGNALLED = 128


class Terminated(BaseException):
    """Unwinds like Ctrl-C, which removes drafts and takes the cohort off a cluster."""


def loading_libraries() -> AbstractContextManager[None]:
    """Ctrl-C leaves at once. Nothing needs cleaning up yet, and an interrupted import can surface as any error."""
    return _handling(["SIGINT"], _leave_at_once)


def unwinding_on_signals() -> AbstractContextManager[None]:
    return _handling(["SIGTERM", "SIGHUP"], _unwind)


def _leave_at_once(number: int, _: object) -> None:
    os.write(2, b"Interrupted.\n")
    os._exit(SIGNALLED + number)


def _unwind(number: int, _: object) -> None:
    signal.signal(number, signal.SIG_IGN)  # a second one would cut the cleaning short
    raise Terminated(number)


@contextmanager
def _handling(names: list[str], handler: Callable[[int, object], None]) -> Iterator[None]:
    """A signal that is ignored, as under nohup, stays so."""
    numbers = [getattr(signal, name) for name in names if hasattr(signal, name)]
    if threading.current_thread() is not threading.main_thread():
        numbers = []
    usual = {n: signal.signal(n, handler) for n in numbers if signal.getsignal(n) not in (signal.SIG_IGN, None)}
    try:
        yield
    finally:
        for number, before in usual.items():
            signal.signal(number, before)
