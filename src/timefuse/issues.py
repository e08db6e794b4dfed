"""What reading and labelling decided, doubt, or cannot settle without the user.

Code goes by an issue's kind, columns and fixes. Its message is for people, and is never read back.
"""

import shlex
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Self

from timefuse.errors import DataWarning, InputError, listing, shareable, unmarked, with_flags
from timefuse.spelling import as_names, as_text, comma_list
from timefuse.warning import warn as give_warning

OptionValue = bool | float | str | Sequence[str] | Mapping[str, object]

_MOST_SHOWN = 12


class Severity(IntEnum):
    NOTE = 0  # a decision, which the report lists
    DOUBT = 1  # a decision that could be wrong, which is also warned of
    WARNING = 2
    STOP = 3
    HALT = 4  # a stop after which the checks looked at the wrong table


@dataclass(frozen=True)
class Fix:
    """An option, and the value with which it settles an issue."""

    option: str
    value: OptionValue

    def __str__(self) -> str:
        """For a message, marked so that each front end can spell it."""
        return f"`{self.option}={with_flags(repr(self.value), self.as_flags())}`"

    def as_flags(self) -> str:
        name = self.option.replace("_", "-")
        if isinstance(self.value, bool):
            return f"--{name}" if self.value else f"--no-{name}"
        words = []
        for text in self._texts():
            # A shell's parser would take a value such as -9 for a flag.
            separator = "=" if text.startswith("-") else " "
            words.append(f"--{name}{separator}{shlex.quote(text)}")
        return " ".join(words)

    def _texts(self) -> list[str]:
        """One for each time that the flag is given."""
        if isinstance(self.value, str) or self.option == "wide_pattern":
            return as_names(self.value)
        if not isinstance(self.value, Mapping):
            return [comma_list(map(as_text, as_names(self.value)))]
        texts = []
        for key, entry in self.value.items():
            if isinstance(entry, Mapping):
                items = [f"{as_text(old)}:{as_text(new)}" for old, new in entry.items()]
            else:
                items = [as_text(item) for item in as_names(entry)]
            if self.option == "events":  # a flag and its time
                items = [":".join(items)]
            texts.append(f"{key}={comma_list(items)}")
        return texts


@dataclass(frozen=True)
class Issue:
    """The likeliest fix comes first. `message` is marked, as `errors` describes."""

    kind: str
    severity: Severity
    message: str
    fixes: tuple[Fix, ...] = ()
    columns: tuple[str, ...] = ()
    counts: Mapping[str, int] = field(default_factory=dict)

    @property
    def is_severe(self) -> bool:
        return self.severity >= Severity.STOP

    @property
    def is_warned_of(self) -> bool:
        return self.severity in (Severity.DOUBT, Severity.WARNING)

    @property
    def column(self) -> str | None:
        return next(iter(self.columns), None)


class Note(str):
    """A decision in the words of shared files, so without any cell."""

    kind: str

    @classmethod
    def of(cls, message: str, kind: str) -> Self:
        note = cls(unmarked(shareable(message)))
        note.kind = kind
        return note


class Suspected(InputError):
    """An issue that ends the step which met it."""

    def __init__(self, message: str, *fixes: Fix, kind: str, columns: Iterable[object] = (), **counts: int) -> None:
        super().__init__(message)
        self.issue = Issue(kind, Severity.STOP, message, fixes, tuple(map(str, columns)), counts)

    @property
    def fixes(self) -> tuple[Fix, ...]:
        return self.issue.fixes


def warn(message: str, *fixes: Fix, kind: str, columns: Iterable[object] = (), **counts: int) -> None:
    """Raise a warning, which `prepare` returns as an issue."""
    issue = Issue(kind, Severity.WARNING, message, fixes, tuple(map(str, columns)), counts)
    warn_of([issue])


def warn_of(issues: Iterable[Issue]) -> None:
    for issue in issues:
        if issue.is_warned_of:
            warning = DataWarning(issue.message)
            warning.issues = (issue,)
            give_warning(warning)


def issues_of(raised: InputError | DataWarning) -> tuple[Issue, ...]:
    """Those behind an error or a warning. One that was raised with a message alone has the kind "input"."""
    if isinstance(raised, Suspected):
        return (raised.issue,)
    severity = Severity.STOP if isinstance(raised, InputError) else Severity.WARNING
    return raised.issues or (Issue("input", severity, raised.marked),)


def first_stops(issues: Iterable[Issue]) -> list[Issue]:
    """The severe issues up to the first that halts, since later ones may only follow from that."""
    stops = []
    for issue in issues:
        if issue.is_severe:
            stops.append(issue)
        if issue.severity is Severity.HALT:
            break
    return stops


def stop_at(issues: Iterable[Issue]) -> None:
    """Raise one error for the first severe issues, if there are any."""
    stops = first_stops(issues)
    if not stops:
        return
    error = InputError(stops[0].message if len(stops) == 1 else _in_a_list(stops))
    error.issues = tuple(stops)
    raise error from None


def _in_a_list(stops: list[Issue]) -> str:
    lines = [issue.message for issue in stops[:_MOST_SHOWN]]
    if rest := stops[_MOST_SHOWN:]:
        names = listing((repr(issue.column) for issue in rest if issue.column), 12)
        lines.append(f"{len(rest):,} more" + (f", in {names}." if names else "."))
        lines.append("'timefuse inspect FILE' lists them all, and writes their remedies into a study file.")
    return "\n- ".join([f"{len(stops):,} things must be settled first:", *lines])
