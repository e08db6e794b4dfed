"""Signs of life from long work, on a terminal and in a notebook."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar

# Told how many jobs have just finished.
on_jobs_done: ContextVar[Callable[[int], object] | None] = ContextVar("on_jobs_done", default=None)

_Show = Callable[[str], object]


class _Progress:
    def __init__(self, description: str, show: _Show) -> None:
        self._description, self._show, self._lock = description, show, threading.Lock()
        self._finished = self._expected = 0
        self._detail = ""

    def update(self, finished: int = 0, expected: int = 0, detail: str | None = None) -> None:
        with self._lock:
            self._finished += finished
            self._expected += expected
            self._detail = self._detail if detail is None else detail
            total = f" of {self._expected:,}" if self._expected >= max(self._finished, 1) else ""
            parts = [self._detail, f"{self._finished:,}{total} jobs done" if self._finished or total else ""]
            self._show(f"{self._description} ({'; '.join(filter(None, parts))})")


class _SharedLine:
    """One status line for the stages that run side by side."""

    def __init__(self, show: _Show) -> None:
        self._show, self._lock = show, threading.Lock()
        self._texts: dict[object, str] = {}

    @contextmanager
    def part(self, text: str) -> Iterator[_Show]:
        key = object()

        def show(later: str) -> None:
            with self._lock:
                self._texts[key] = later
                self._show("; ".join(filter(None, self._texts.values())))

        show(text)
        try:
            yield show
        finally:
            show("")


_current: ContextVar[_Progress | None] = ContextVar("progress", default=None)
_shared_line: ContextVar[_SharedLine | None] = ContextVar("shared_line", default=None)


@contextmanager
def stage(description: str) -> Iterator[None]:
    """A long piece of work, which Ctrl-C stops. A pipe or a log file is told nothing."""
    with _status_line(description) as show, _interruptible():
        progress = _Progress(description, show)
        tokens = _current.set(progress), on_jobs_done.set(progress.update)
        try:
            yield
        finally:
            _current.reset(tokens[0])
            on_jobs_done.reset(tokens[1])


@contextmanager
def stages_side_by_side() -> Iterator[None]:
    """The stages inside share a line, whichever threads they run in."""
    with _status_line("") as show:
        token = _shared_line.set(_SharedLine(show))
        try:
            yield
        finally:
            _shared_line.reset(token)


def expect(n_jobs: int) -> None:
    """Add to the number of jobs that the present stage is known to need."""
    if (progress := _current.get()) is not None:
        progress.update(expected=n_jobs)


def report(detail: str) -> None:
    """Say how far a search is, whose number of jobs is not known in advance. `detail` holds no user's text."""
    if (progress := _current.get()) is not None:
        progress.update(detail=detail)


def announce(text: str) -> None:
    """A line that stays, between stages: for what the user should see while there is time to stop the run."""
    if _is_notebook():
        from IPython.display import display

        display({"text/plain": text}, raw=True)
    elif sys.stderr is not None:
        encoding = getattr(sys.stderr, "encoding", None) or "utf-8"
        print(text.encode(encoding, "backslashreplace").decode(encoding), file=sys.stderr)


def _is_notebook() -> bool:
    return "IPython" in sys.modules and hasattr(sys.modules["IPython"].get_ipython(), "kernel")


def _is_main_thread() -> bool:
    """The screen and Ctrl-C are its alone. Others would restore the process's hooks out of turn."""
    return threading.current_thread() is threading.main_thread()


def _status_line(text: str) -> AbstractContextManager[_Show]:
    if (line := _shared_line.get()) is not None:
        return line.part(text)
    if not _is_main_thread():
        return nullcontext(len)
    if _is_notebook():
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
    if not _is_main_thread():
        yield
        return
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
