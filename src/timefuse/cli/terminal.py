"""All that is printed. Users' text is never taken for markup or for commands to the terminal."""

import shutil
import sys
import textwrap
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TextIO

from timefuse.errors import spell_options, unmarked
from timefuse.options.group import as_flag
from timefuse.spelling import inert
from timefuse.warning import warnings_to


def _inert(text: str, stream: TextIO) -> str:
    encoding = getattr(stream, "encoding", None) or "utf-8"
    return inert(text).encode(encoding, "backslashreplace").decode(encoding)


def _wrapped(text: str, stream: TextIO) -> str:
    """With options as flags. A terminal would break a long line in the middle of a word."""
    shown = _inert(unmarked(spell_options(text, as_flag)), stream)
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
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for title in header:
        table.add_column(Text(_inert(title, sys.stdout)), overflow="fold")
    for row in rows:
        table.add_row(*(Text(_inert(cell, sys.stdout)) for cell in row))
    # A log file has no edge to wrap at.
    Console(width=None if sys.stdout.isatty() else 10_000).print(table)


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Show each warning once, without its place in the code."""
    seen: set[str] = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            notify(f"Warning: {getattr(message, 'marked', message)}")

    with warnings.catch_warnings(), warnings_to(show):
        warnings.showwarning = show
        yield


def announce_compilation(n_jobs: int | None = None) -> None:
    from timefuse.warm_up import compile_ahead

    if compile_ahead(n_jobs):
        notify("Compiling the solver, this first time only. That takes up to a minute.")
