"""`timefuse inspect`."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from timefuse.cli import terminal
from timefuse.cli.fit import unused
from timefuse.cli.flags import argument
from timefuse.errors import counted, listing
from timefuse.files import atomic_file, check_free, local_path
from timefuse.issues import Note
from timefuse.options.catalogue import Options
from timefuse.options.data_options import ColumnOptions, ReadingOptions
from timefuse.options.kinds import File, Switch
from timefuse.options.outcome_options import OutcomeOptions
from timefuse.options.study_file import STUDY_FILE

if TYPE_CHECKING:
    from timefuse.analysis.review import Review
    from timefuse.reading.inspection import Inspection

EXAMPLE = "timefuse inspect visits.csv"

_MOST_COLUMNS = 200


@dataclass(frozen=True, kw_only=True)
class _InspectFlags(ReadingOptions, OutcomeOptions, ColumnOptions):
    """Output"""

    out: Annotated[Path | None, File("TOML", f"The study file to write. Default: {STUDY_FILE}.", common=True)] = None
    overwrite: Annotated[bool | None, Switch("", "Replace that file if it exists.")] = None


def inspect(file: Annotated[Path, argument("FILE")], options: _InspectFlags) -> None:
    """Look at a file, and write a study.toml to edit and fit. Start here.

    Shows how FILE was read, each column's type and gaps, guesses for the subject, the time and the outcome, and all
    that is suspicious. It needs no flag; one that is given takes the place of a guess.
    """
    # These load PyArrow, which other commands can do without.
    from timefuse.analysis.first_study import first_study
    from timefuse.analysis.review import review_table

    file, given = local_path(file), replace(Options().overridden_by(options), out=None, overwrite=None)
    target = options.out or (Path(STUDY_FILE) if options.overwrite else unused(STUDY_FILE))
    target = target if target.suffix and not target.is_dir() else target / STUDY_FILE
    check_free(target, bool(options.overwrite), [file, *options.joined_files])
    review = review_table(file, given)
    _show_columns(file, review.inspection)
    _show_verdict(review)
    with atomic_file(target) as draft:
        draft.write_text(first_study(file, review, target), encoding="utf-8", errors="backslashreplace")
    settles = ", with the likeliest remedies" if review.remedies else ""
    terminal.say()
    settled = review.settled
    needs_horizon = not (settled.cox or settled.horizon or settled.outcome)
    to_do = "Check it, above all its predictors" + (", and set the horizon" if needs_horizon else "")
    terminal.say(f"Wrote {target}{settles}. {to_do}, then run: timefuse fit {target}")
    if settled.has_outcome and settled.outcome is None and not settled.cox:
        terminal.say("For hazard ratios and their change over time, add --cox, which needs no horizon.")


def _show_columns(file: Path, found: "Inspection") -> None:
    terminal.say(f"{file}: {counted(found.n_rows, 'row')} and {counted(len(found.columns), 'column')}")
    if found.how:
        terminal.say("Read as " + ", ".join(f"{name} {value}" for name, value in found.how.items()))
    doubts = {Note.of(issue.message, issue.kind) for issue in found.warnings}
    for note in found.notes:
        if note not in doubts:
            terminal.say(f"Note: {note}")
    terminal.say()
    shown = found.columns[:_MOST_COLUMNS]
    table: dict[str, list[str]] = {
        "Column": [column.name for column in shown],
        "Type": [column.kind for column in shown],
        "Gaps": [f"{column.gaps / max(found.n_rows, 1):.1%}" for column in shown],
        "Values": [f"{column.distinct:,}" for column in shown],
        "Reference": [column.reference or "" for column in shown],
        "Label": [column.label or "" for column in shown],
    }
    table = {title: cells for title, cells in table.items() if any(cells)}
    terminal.show_table(list(table), list(zip(*table.values(), strict=True)))
    if rest := found.columns[_MOST_COLUMNS:]:
        terminal.say(f"and {len(rest):,} more columns")
        if levels := [f"{column.name}={column.reference}" for column in rest if column.reference]:
            terminal.say(f"Their reference levels: {listing(levels, _MOST_COLUMNS)}")
    terminal.say()


def _show_verdict(review: "Review") -> None:
    guessed = Options(**{name: getattr(review.settled, name) for name in review.guessed.given()})
    terminal.say(f"Guesses: {guessed.as_flags() or 'none'}")
    for title, messages in (
        ("Not known", review.unknown),
        ("Suspicious", review.suspicions),
        ("Warnings", review.warnings),
    ):
        if messages:
            terminal.say(f"{title}:")
        for message in messages:
            for number, line in enumerate(message.splitlines()):
                terminal.say(f"{'  ' if number else '- '}{line}")
    if not review.suspicions:
        terminal.say(f"Nothing {'else ' if review.warnings else ''}is suspicious in: {', '.join(review.checked)}.")
    if review.unchecked:
        terminal.say(
            f"Not checked, for want of a settled subject, time, outcome or horizon: {', '.join(review.unchecked)}."
        )
