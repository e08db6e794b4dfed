"""The issues of one reading, and its account of what was left out."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

from timefuse.errors import DataWarning, InputError
from timefuse.issues import Fix, Issue, Note, OptionValue, Severity, Suspected, issues_of
from timefuse.warning import warnings_to


@dataclass
class Log:
    """Reading goes on after every issue that it can, so that all of them are told at once."""

    issues: list[Issue] = field(default_factory=list)
    how: dict[str, str] = field(default_factory=dict)
    left_out: dict[str, int] = field(default_factory=dict)
    columns_left_out: dict[str, str] = field(default_factory=dict)
    # Options that were inferred from this file, and that a later, smaller file could not show.
    settled: dict[str, OptionValue] = field(default_factory=dict)

    def note(self, message: str, *, kind: str, column: str | None = None, **counts: int) -> None:
        self._add(Severity.NOTE, message, (), kind, column, counts)

    def doubt(self, message: str, *fixes: Fix, kind: str, column: str | None = None, **counts: int) -> None:
        """Note a decision that could be wrong, of which the user is also warned."""
        self._add(Severity.DOUBT, message, fixes, kind, column, counts)

    def suspect(self, message: str, *fixes: Fix, kind: str, column: str | None = None, **counts: int) -> None:
        """Reading on would give a wrong table."""
        self._add(Severity.STOP, message, fixes, kind, column, counts)

    def halt(self, message: str, *fixes: Fix, kind: str, column: str | None = None, **counts: int) -> None:
        """The same, where further checks look at the wrong table."""
        self._add(Severity.HALT, message, fixes, kind, column, counts)

    def skip(self, reason: str, count: int) -> None:
        if count:
            self.left_out[reason] = self.left_out.get(reason, 0) + count
            self.note(f"Skipped {reason}: {count:,}.", kind="rows_skipped", rows=count)

    def include(self, other: "Log") -> None:
        self.issues += other.issues
        self.how |= other.how
        for reason, count in other.left_out.items():
            self.left_out[reason] = self.left_out.get(reason, 0) + count

    def withdraw(self, column: str) -> None:
        """Take back the stops about a column, once a better explanation is found."""
        self.issues[:] = [issue for issue in self.issues if not (issue.is_severe and issue.column == column)]

    @contextmanager
    def about(self, column: str) -> Iterator[None]:
        """The issues found inside are about this column."""
        first = len(self.issues)
        yield
        self.issues[first:] = [replace(issue, columns=issue.columns or (column,)) for issue in self.issues[first:]]

    @contextmanager
    def within(self, file: str) -> Iterator[None]:
        """What is doubted or goes wrong inside is told with the name of the file."""

        def named(message: str) -> str:
            return message if file in message else f"In {file}: {message}"

        first = len(self.issues)
        try:
            yield
        except InputError as error:
            error.reword(named(error.marked))
            if isinstance(error, Suspected):
                error.issue = replace(error.issue, message=error.marked)
            raise
        finally:
            for position, issue in enumerate(self.issues[first:], first):
                if issue.severity > Severity.NOTE:
                    self.issues[position] = replace(issue, message=named(issue.message))

    @contextmanager
    def step(self) -> Iterator[None]:
        """Go on without a step that raises a suspicion."""
        try:
            yield
        except Suspected as error:
            self.issues.append(replace(error.issue, severity=Severity.HALT))

    @contextmanager
    def catching(self) -> Iterator[None]:
        """Our own warnings, and an error that ends the work inside, become issues."""

        def receive(warning: Warning) -> None:
            assert isinstance(warning, DataWarning)
            self.issues += issues_of(warning)

        with warnings_to(receive):
            try:
                yield
            except InputError as error:
                self.issues += [issue for issue in issues_of(error) if issue not in self.issues]

    @property
    def suspicions(self) -> list[Issue]:
        return [issue for issue in self.issues if issue.is_severe]

    @property
    def notes(self) -> list[Note]:
        return [Note.of(issue.message, issue.kind) for issue in self.issues if issue.severity <= Severity.DOUBT]

    def _add(
        self,
        severity: Severity,
        message: str,
        fixes: tuple[Fix, ...],
        kind: str,
        column: str | None,
        counts: dict[str, int],
    ) -> None:
        self.issues.append(Issue(kind, severity, message, fixes, () if column is None else (column,), counts))
