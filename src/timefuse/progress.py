"""Signs of life from long work, on a terminal and in a notebook."""

import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar

# Told how many jobs have just finished.
on_jobs_done: ContextVar[Callable[[int], object] | None] = ContextVar("on_jobs_done", default=None)

_Show = Callable[[str], object]


@contextmanager
def stage(description: str) -> Iterator[None]:
    """A long piece of work, which Ctrl-C stops. A pipe or a log file is told nothing."""
    with _status_line(description) as show, _interruptible():
        finished = 0

        def count(jobs: int) -> None:
            nonlocal finished
            finished += jobs
            show(f"{description} ({finished:,} jobs done)")

        token = on_jobs_done.set(count)
        try:
            yield
        finally:
            on_jobs_done.reset(token)


def _status_line(text: str) -> AbstractContextManager[_Show]:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if hasattr(shell, "kernel"):
        return _in_notebook(text)
    return _on_terminal(text) if sys.stderr is not None and sys.stderr.isatty() else nullcontext(len)


@contextmanager
def _in_notebook(text: str) -> Iterator[_Show]:
    from IPython.display import display

    line = display({"text/plain": text}, raw=True, display_id=True)
    try:
        yield lambda later: line.update({"text/plain": later}, raw=True)
    finally:
        line.update({"text/plain": "", "text/html": ""}, raw=True)


@contextmanager
def _on_terminal(text: str) -> Iterator[_Show]:
    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    console = Console(file=sys.stderr)
    spinner = SpinnerColumn("dots" if console.encoding.startswith("utf") else "line")
    columns = (spinner, TextColumn("{task.description}"), TimeElapsedColumn())
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as progress:
        task = progress.add_task(text, total=None)
        yield lambda later: progress.update(task, description=later)


@contextmanager
def _interruptible() -> Iterator[None]:
    """Python drops a Ctrl-C that lands in a callback from Numba's compiler, which then fails in obscure ways."""
    dropped, usual = False, sys.unraisablehook

    def notice(event: "sys.UnraisableHookArgs") -> None:
        nonlocal dropped
        if event.exc_type is KeyboardInterrupt:
            dropped = True
        else:
            usual(event)

    sys.unraisablehook = notice
    try:
        yield
    finally:
        sys.unraisablehook = usual
        if dropped:
            raise KeyboardInterrupt
