"""Read a file without stopping, and tell how it was read, what it holds and what is suspicious in it."""

import re
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from timefuse.errors import InputError, listing
from timefuse.issues import Fix, Issue, Severity
from timefuse.reading.guessing import (
    FEWEST_PER_LEVEL,
    Guesses,
    guess_roles,
    guess_subject,
    step_of_measurements,
    unsure_times,
)
from timefuse.reading.layouts.wide_names import evident_series, has_named_waves, series_by_pattern, worded_pattern
from timefuse.reading.log import Log
from timefuse.reading.pipeline import read_table
from timefuse.reading.read_options import ReadOptions, Source, Step
from timefuse.reading.visits import Visits
from timefuse.spelling import as_text, find_name, fold

# These change the shape of the table, so what else is suspicious shows only once they are given.
RESHAPING = ("wide", "wide_pattern", "pivot")
_MOST_READINGS = 5
# As a share of the usual end of follow-up. An age or a calendar year is not so near.
_NEAR_ZERO = 0.05
_TIMES = re.compile(r"^age|[_. ]age$"), re.compile(r"date|^seen$")


@dataclass(frozen=True)
class ColumnSummary:
    name: str
    kind: Literal["number", "category", "date", "identifier", "unreadable"]
    gaps: int
    distinct: int
    label: str | None
    reference: str | None = None


@dataclass(frozen=True)
class Inspection:
    """The columns are those that the table has once the first fix of each suspected layout is given."""

    how: dict[str, str]
    n_rows: int
    columns: tuple[ColumnSummary, ...]
    guesses: Guesses
    suspicions: tuple[Issue, ...]
    notes: tuple[str, ...]
    warnings: tuple[Issue, ...]
    left_out: dict[str, int]
    all_names: list[str]  # with those that the options leave out
    repeats: bool  # whether a subject has several rows
    unsure_times: dict[str, list[str]]  # by option, the other columns that could be it

    def share_filled(self, name: str | None) -> float:
        return next((1 - column.gaps / self.n_rows for column in self.columns if column.name == name), 0.0)


def inspect_file(path: Source, **options: Any) -> Inspection:
    """Look at a file or a data frame. It takes the options of `read_cohort`, and needs none.

    Examples
    --------
    >>> import pandas as pd
    >>> visits = pd.DataFrame({"id": sorted([*range(10)] * 2), "age": [70, 72] * 10, "sbp": [*range(120, 139), 999]})
    >>> found = inspect_file(visits)
    >>> found.guesses.subject, found.guesses.time, found.suspicions[0].fixes[0]
    ('id', 'age', Fix(option='na_values', value={'sbp': [999]}))
    """
    step = options.pop("time_step", None)
    lacks_subject = options.get("subject") is None and any(options.get(name) for name in (*RESHAPING, "join"))
    if lacks_subject or (options.get("pivot") and options.get("time") is None):
        options |= _keys_before_reshaping(path, options)
    birth_date = options.pop("birth_date") if options.get("time") is None and "birth_date" in options else None
    current, log = ReadOptions(**options, time_step=step), Log()
    reading, reshaped = read_table(path, current, log), list[Issue]()
    for _ in range(_MOST_READINGS):
        following, cause = _next_options(reading.frame, current, log)
        if (following or current).pivot and current.time and current.time_step is None:
            following = _in_steps(reading, following or current, step) or following
        if following is None:
            break
        try:
            reading = read_table(path, following, trial := Log())
        except InputError:
            break
        current, log, reshaped = following, trial, reshaped + cause
    reading = reading.take(reading.chosen)
    guesses = guess_roles(reading.frame, *(_column(reading.frame, name) for name in (current.subject, current.time)))
    if current.time_step is not None and guesses.birth_date is None:
        guesses = replace(guesses, time_step=log.settled.get("time_step"))  # type: ignore[arg-type]
    _tell_of_late_first_visits(reading.frame, guesses, log)
    return Inspection(
        how=log.how,
        n_rows=len(reading.frame),
        columns=_summaries(reading, guesses.subject),
        guesses=replace(guesses, birth_date=birth_date or current.birth_date or guesses.birth_date),
        suspicions=(*reshaped, *log.suspicions),
        notes=tuple(log.notes),
        warnings=tuple(issue for issue in log.issues if issue.is_warned_of),
        left_out=log.left_out,
        all_names=[*map(str, reading.frame.columns), *log.columns_left_out],
        repeats=guesses.subject is not None and not reading.frame[guesses.subject].is_unique,
        unsure_times=unsure_times(reading.frame, guesses),
    )


def _tell_of_late_first_visits(frame: pd.DataFrame, guesses: Guesses, log: Log) -> None:
    """A trial's visits begin some time after randomisation, from which its arms are to be compared."""
    if not (guesses.subject and guesses.time and guesses.event_time) or frame[guesses.time].dtype.kind not in "iuf":
        return
    by_subject = frame.groupby(guesses.subject, observed=True)
    first = by_subject[guesses.time].min()
    if not (0 <= first.min() <= _NEAR_ZERO * frame[guesses.event_time].median() and (first > 0).mean() > 0.5):
        return
    varying = [str(name) for name, varies in (by_subject.nunique() > 1).any().items() if varies]
    one_row = Fix("follow_up", guesses.event_time), Fix("exclude", varying), Fix("repeated", "drop")
    log.doubt(
        f"Most first visits come after {guesses.time!r} 0, and follow-up counts from each visit. To compare groups "
        f"from time 0, as in a trial, keep one row for each subject: give {listing(one_row)}, in place of `time`, "
        "`time_step` and `event_time`.",
        kind="late_first_visits",
    )


def _keys_before_reshaping(path: Source, options: dict[str, Any]) -> dict[str, str | None]:
    # These may name columns that only reshaping or joining brings.
    of_the_file = ("sheet", "table", "header", "encoding", "delimiter", "decimal", "date_format", "subject")
    frame = read_table(
        path, ReadOptions(**{name: options[name] for name in of_the_file if name in options}), Log()
    ).frame
    subject = options.get("subject") or guess_subject(frame)
    if options.get("pivot") and options.get("time") is None and _column(frame, options["pivot"][0]):
        return {"subject": subject, "time": guess_roles(frame, _column(frame, subject), None).time}
    return {"subject": subject}


def _in_steps(reading: Visits, options: ReadOptions, step: Step | None) -> ReadOptions | None:
    """Measurements at any moment need a step."""
    if step is None and (time := _column(reading.frame, options.time)):
        step = step_of_measurements(reading.frame[time], reading.time_unit == "hours")
    return None if step is None else replace(options, time_step=step)


def _next_options(frame: pd.DataFrame, options: ReadOptions, log: Log) -> tuple[ReadOptions | None, list[Issue]]:
    """The options with the next guess or likely layout added, and the suspicion that this settles."""
    for suspicion in log.suspicions:
        fix = next(iter(suspicion.fixes), None)
        if (
            fix
            and fix.option in RESHAPING
            and suspicion.kind != "may_need_pivot"
            and getattr(options, fix.option) != fix.value
        ):
            return replace(options, **{fix.option: fix.value}), [suspicion]  # type: ignore[arg-type]
    subject = _column(frame, options.subject) or guess_subject(frame)
    if options.time is not None or subject is None:
        return (replace(options, subject=subject) if options.subject is None and subject else None), []
    if frame[subject].is_unique and (wide := _as_wide(frame, replace(options, subject=subject), log)):
        return wide
    time = guess_roles(frame, subject, None).time
    return (replace(options, subject=subject, time=time) if time or options.subject is None else None), []


def _as_wide(frame: pd.DataFrame, options: ReadOptions, log: Log) -> tuple[ReadOptions, list[Issue]] | None:
    names = [str(name) for name in frame.columns if name != options.subject]
    fix, series = Fix("wide", True), evident_series(names, "age")
    options = replace(options, wide=True)
    if not series and (pattern := worded_pattern(names, "age")):
        fix, series = Fix("wide_pattern", [pattern]), series_by_pattern(names, [pattern], (), ())
        options = replace(options, wide_pattern=pattern)
    times = [stem for words in _TIMES for stem in series if len(series[stem]) > 1 and words.search(fold(stem))]
    # Any words could be waves, so those count only beside an age or a date for each.
    if not series or (options.wide_pattern and not times):
        return None
    # A baseline table often has a measurement or two that was repeated, or items that are numbered, such as Q1 and Q2.
    n_stacked = sum(len(members) for stem, members in series.items() if len(stem) > 1)
    if not times and (n_stacked < len(names) / 2 or guess_roles(frame, options.subject, None).follow_up):
        return None
    if not (times or has_named_waves(series)):
        log.doubt(
            "Each subject has one row, and many columns are numbered alike. If the numbers are waves, and not items "
            f"or repeated readings, inspect the file again with {fix}.",
            kind="may_be_wide",
        )
        return None
    message = f"Each subject has one row, and the columns look like waves. To stack them, give {fix}."
    return replace(options, time=next(iter(times), "wave")), [Issue("wide_table", Severity.HALT, message, (fix,))]


def _column(frame: pd.DataFrame, name: str | None) -> str | None:
    return find_name(frame.columns, name, "") if name is not None and fold(name) in map(fold, frame.columns) else None


def _summaries(reading: Visits, subject: str | None) -> tuple[ColumnSummary, ...]:
    labels, summaries = reading.labels, []
    subjects = np.arange(len(reading.frame)) if subject is None else pd.factorize(reading.frame[subject])[0]
    for name, column in reading.frame.items():
        summary = ColumnSummary(str(name), "number", int(column.isna().sum()), column.nunique(), labels.get(name))
        if name in reading.unreadable:
            summary = replace(summary, kind="unreadable")
        elif name == subject:
            summary = replace(summary, kind="identifier")
        elif column.dtype.kind in "MO":
            summary = replace(summary, kind="date" if column.dtype.kind == "M" else "category")
            if summary.kind == "category":
                summary = replace(summary, reference=_reference(column, subjects))
        summaries.append(summary)
    return tuple(summaries)


def _reference(column: pd.Series, subjects: np.ndarray) -> str | None:
    """The first level that is not pooled with other rare ones."""
    if pd.api.types.infer_dtype(column, skipna=True) not in ("categorical", "string"):
        return None
    levels = pd.Categorical(column)
    holders = pd.Series(subjects).groupby(levels, observed=True).nunique()
    return next((as_text(level) for level, count in holders.items() if count >= FEWEST_PER_LEVEL), None)
