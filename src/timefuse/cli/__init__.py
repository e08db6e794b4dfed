"""The `timefuse` command. Its flags and files are public; these modules are not."""

import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

__all__ = ["main"]

# A shell adds the number of a signal to this.
_SIGNALLED = 128


class _Terminated(BaseException):
    """Unwinds like Ctrl-C, which removes drafts and takes the cohort off a cluster."""


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line.

    Parameters
    ----------
    arguments : list of str, optional
        By default, those of the process.

    Returns
    -------
    int
        The exit status: 0, 2 for bad input or a failed write, 130 if interrupted, or 143 if terminated.

    Examples
    --------
    >>> main(["--version"])  # doctest: +ELLIPSIS
    timefuse ...
    0
    """
    with _handling(["SIGINT"], _leave_at_once):
        from timefuse.cli.app import run
    try:
        with _handling(["SIGTERM", "SIGHUP"], _unwind):
            return run(list(sys.argv[1:] if arguments is None else arguments))
    except (KeyboardInterrupt, _Terminated) as stop:
        terminated = isinstance(stop, _Terminated)
        print("Terminated." if terminated else "Interrupted.", file=sys.stderr)
        return _SIGNALLED + (stop.args[0] if terminated else signal.SIGINT)


def _leave_at_once(number: int, _: object) -> None:
    """Nothing needs cleaning up yet, and an interrupted import can surface as any error."""
    os.write(2, b"Interrupted.\n")
    os._exit(_SIGNALLED + number)


def _unwind(number: int, _: object) -> None:
    signal.signal(number, signal.SIG_IGN)  # a second one would cut the cleaning short
    raise _Terminated(number)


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
