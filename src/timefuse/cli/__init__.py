"""The `timefuse` command. Its flags and files are public; these modules are not."""

import atexit
import gc
import signal
import sys
from collections.abc import Sequence

from timefuse.cli.signals import SIGNALLED, Terminated, loading_libraries, unwinding_on_signals
from timefuse.limits import RARE_COLLECTION

__all__ = ["main"]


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
    if arguments is None:  # the process is ours
        gc.set_threshold(*RARE_COLLECTION)
        atexit.register(gc.freeze)  # spares the last collection
    with loading_libraries():
        from timefuse.cli.app import run
    try:
        with unwinding_on_signals():
            return run(list(sys.argv[1:] if arguments is None else arguments))
    except (KeyboardInterrupt, Terminated) as stop:
        terminated = isinstance(stop, Terminated)
        print("Terminated." if terminated else "Interrupted.", file=sys.stderr)
        return SIGNALLED + (stop.args[0] if terminated else signal.SIGINT)
