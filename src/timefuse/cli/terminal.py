"""All that is printed. Users' text is never taken for markup or for commands to the terminal."""

import re
import shutil
import sys
import textwrap
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TextIO

from rich import box
from rich.console import Console
from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text
from sklearn.exceptions import ConvergenceWarning

from timefuse.cli.flags import as_flag
from timefuse.compiled import is_cached
from timefuse.errors import DataWarning, shareable, spell_options
from timefuse.progress import on_jobs_done
from timefuse.solver import sweeps

# Control characters, and those that reverse the direction of what follows.
_COMMANDS = re.compile("[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def _inert(text: str, stream: TextIO) -> str:
    encoding = getattr(stream, "encoding", None) or "utf-8"
    shown = _COMMANDS.sub(lambda match: ascii(match[0])[1:-1], text)
    return shown.encode(encoding, "backslashreplace").decode(encoding)


def _wrapped(text: str, stream: TextIO) -> str:
    """A terminal would break a long line in the middle of a word."""
    shown = _inert(text, stream)
    if not stream.isatty():
        return shown
    width = shutil.get_terminal_size().columns
    return textwrap.fill(shown, width, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False)


def say(line: str = "") -> None:
    """A line of the result."""
    print(_wrapped(line, sys.stdout))


def show_command(command: str) -> None:
    """On one line, so that it can be copied."""
    print("  " + _inert(command, sys.stdout))


def notify(line: str) -> None:
    """A line about the work, which a pipe does not get."""
    print(_wrapped(line, sys.stderr), file=sys.stderr)


def show_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for title in header:
        table.add_column(Text(_inert(title, sys.stdout)), overflow="fold")
    for row in rows:
        table.add_row(*(Text(_inert(cell, sys.stdout)) for cell in row))
    # A log file has no edge to wrap at.
    Console(width=None if sys.stdout.isatty() else 10_000).print(table)


def announce_compilation() -> None:
    if not is_cached(sweeps.sweep):
        notify("Compiling the solver, this first time only. That takes up to half a minute.")


@contextmanager
def stage(description: str) -> Iterator[None]:
    """A long piece of work, which Ctrl-C stops."""
    with _progress(description), _interruptible():
        yield


@contextmanager
def _interruptible() -> Iterator[None]:
    """Python drops a Ctrl-C that lands in a callback from Numba's compiler, which then fails in obscure ways."""
    dropped, usual = False, sys.unraisablehook

    def notice(event: Any) -> None:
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


@contextmanager
def _progress(description: str) -> Iterator[None]:
    """Show, on a terminal only, what is being done and how many jobs have finished."""
    if not sys.stderr.isatty():
        yield
        return
    console = Console(file=sys.stderr)
    spinner = SpinnerColumn("dots" if console.encoding.startswith("utf") else "line")
    columns = (spinner, TextColumn("{task.description}"), TimeElapsedColumn())
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as progress:
        task, finished = progress.add_task(description, total=None), 0

        def count(jobs: int) -> None:
            nonlocal finished
            finished += jobs
            progress.update(task, description=f"{description} ({finished:,} jobs done)")

        token = on_jobs_done.set(count)
        try:
            yield
        finally:
            on_jobs_done.reset(token)


@contextmanager
def plain_warnings() -> Iterator[list[str]]:
    """Show each warning once, without its place in the code, and keep the list of them."""
    seen: list[str] = []
    shown: set[str] = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if (text := spell_options(str(message), as_flag)) not in shown:
            shown.add(text)
            seen.append(spell_options(shareable(message), as_flag))
            notify(f"Warning: {text}")

    with warnings.catch_warnings():
        for category in (DataWarning, ConvergenceWarning):
            warnings.simplefilter("always", category)
        warnings.showwarning = show
        yield seen
