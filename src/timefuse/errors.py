"""The error and the warning that speak of a user's input.

A message names an option once, in backticks and as Python has it: `time_step`, `repeated='drop'`. Each front end
spells that its own way. A value that is no single word or number goes in as an `issues.Fix`, which carries both
spellings. A cell or an id goes through `private`, which keeps it out of the files that users share.
"""

import re
from collections.abc import Callable, Iterable
from difflib import get_close_matches
from typing import Any

# Unicode reserves these for use inside a program, so no text has them.
_OPEN, _CLOSE = "\ufdd0", "\ufdd1"
_OPEN_FLAGS, _CLOSE_FLAGS = "\ufdd2", "\ufdd3"
_FLAGS = re.compile(f"{_OPEN_FLAGS}([^{_CLOSE_FLAGS}]*){_CLOSE_FLAGS}")
_PRIVATE = re.compile(f"{_OPEN}[^{_CLOSE}]*{_CLOSE}?")
# Quoted text is matched too, so that backticks in a user's own names stay as they are.
_OPTION = re.compile(r"(?<!\w)'[^']*'|`([a-z][a-z0-9_]*)(?:=([^`]+))?`")


def private(text: object) -> str:
    """Mark part of a message as one person's data: shown on the screen, withheld from files."""
    return _OPEN + str(text).replace(_OPEN, "").replace(_CLOSE, "") + _CLOSE


def with_flags(value: str, flags: str) -> str:
    """Mark an option's value with the flags that a command line shows in its place."""
    return value + _OPEN_FLAGS + flags + _CLOSE_FLAGS


def marked_flags(value: str) -> str | None:
    match = _FLAGS.search(value)
    return match[1] if match else None


def unmarked(text: str) -> str:
    return _FLAGS.sub("", text).replace(_OPEN, "").replace(_CLOSE, "")


def shareable(message: object) -> str:
    """A message, error or warning without its private parts."""
    return _PRIVATE.sub("[withheld]", message.marked if isinstance(message, _Message) else str(message))


def spell_options(text: str, spell: Callable[[str, str | None], str]) -> str:
    """Replace each option in a message by `spell(name, value)`."""
    return _OPTION.sub(lambda match: spell(match[1], match[2]) if match[1] else match[0], text)


class _Message:
    """Quote `marked`, not the message itself, inside another message: it still tells what is private."""

    args: tuple[object, ...]
    marked: str
    issues: tuple[Any, ...] = ()  # see `issues.issues_of`

    def __init__(self, *args: object) -> None:
        self.reword(" ".join(map(str, args)))

    def reword(self, marked: str) -> None:
        """The marks stay out of `args`, which is what `str` and `repr` show."""
        self.marked, self.args = marked, (unmarked(marked),)


class InputError(_Message, ValueError):
    """Data, a file or an option cannot be used. The message names the cause and the remedy.

    Examples
    --------
    >>> import timefuse
    >>> try:
    ...     timefuse.load("no-such-model.tfz")
    ... except timefuse.InputError as error:
    ...     print(type(error).__name__)
    InputError
    """


class DataWarning(_Message, UserWarning):
    """The data can be used, but something in them deserves a look.

    Examples
    --------
    >>> import warnings, timefuse
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", timefuse.DataWarning)  # stop instead of warning
    """


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def listing(items: Iterable[object], most: int = 6) -> str:
    """Join items for a message, and count those beyond the first few."""
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def unknown_name(name: object, known: Iterable[object], option: str, what: str = "column") -> InputError:
    """The error for a name that is not among `known`, suggesting the nearest."""
    by_folded = {str(item).casefold(): item for item in known}
    nearest = get_close_matches(str(name).casefold(), by_folded, n=1, cutoff=0.6)
    with_comma = [item for folded, item in by_folded.items() if folded.startswith(f"{str(name).casefold()},")]
    if with_comma:
        hint = f"""If you mean {with_comma[0]!r}, a comma list needs it in double quotes: '"{with_comma[0]}"'."""
    elif nearest:
        hint = f"Did you mean {by_folded[nearest[0]]!r}?"
    else:
        hint = f"Choose from {listing(map(repr, by_folded.values()), 12)}."
    return InputError(f"{option}: there is no {what} {name!r}. {hint}")
