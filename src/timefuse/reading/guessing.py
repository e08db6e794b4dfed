"""Guess which columns hold the subject, the time and the outcome."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from timefuse.spelling import fold, is_id_name

_AGE = re.compile(r"(?<![a-z])age|age$")
_TIME = re.compile(r"date|time|visit|wave|year|month|week|day|round|seen|period|occasion|event_name|dt$|dy$")
_BIRTH = re.compile(r"birth|born|(?<![a-z])(dob|yob)|brth")
_EVENT = re.compile(r"event|status|dead|death|died|cens|cnsr|fail|outcome|relapse|recur|^dem|^delta$")
_EVENT_TIME = re.compile(r"end|event|death|exit|last|follow|fu|surv|stop|cens|onset|time")
_OUTCOME = re.compile(r"outcome|status|state$|diagnosis|^dx|class|stage|response|^y$")
_MOST_EXAMINED = 300
_ROWS_EXAMINED = 50_000
_MOST_CLASSES = 20
# More distinct times than this leave too few rows at each.
_MOST_TIMES = 60


@dataclass(frozen=True)
class Guesses:
    """Each is None where nothing fits. `time_step` is in years of age if there is a `birth_date`."""

    subject: str | None = None
    time: str | None = None
    time_step: float | None = None
    outcome: str | None = None
    event: str | None = None
    event_time: str | None = None
    birth_date: str | None = None


def guess_subject(frame: pd.DataFrame) -> str | None:
    """The column with the most people, among those named like an id or else those whose rows lie together."""
    merits = {}
    for position, (name, column) in enumerate(frame.iloc[:_ROWS_EXAMINED, :_MOST_EXAMINED].items()):
        codes, distinct = pd.factorize(column)
        if (
            column.dtype.kind in "Mb"
            or (codes < 0).mean() > 0.1
            or (column.dtype.kind == "f" and (np.asarray(distinct) % 1).any())
        ):
            continue
        repeats = len(distinct) < len(codes) * (0.95 if is_id_name(name) else 0.7)
        together = np.count_nonzero(np.diff(codes)) < 1.1 * len(distinct) and len(distinct) ** 2 > len(codes) / 4
        is_named = is_id_name(name) or fold(name).endswith("id")
        if (
            is_id_name(name)
            or (repeats and together)
            or (position == 0 and (is_named or len(distinct) ** 2 > len(codes)))
        ):
            merits[str(name)] = (
                repeats and len(distinct) ** 2 > len(codes) / 4,
                is_named,
                together,
                len(distinct),
                -position,
            )
    return max(merits, key=merits.__getitem__, default=None)


def guess_roles(frame: pd.DataFrame, subject: str | None, time: str | None) -> Guesses:
    if subject is None:
        return Guesses(time=time)
    subjects = pd.factorize(frame[subject])[0]
    rows = (subjects >= 0) & (subjects <= subjects.max() * _ROWS_EXAMINED / len(subjects))
    named = [name for name in frame.columns[_MOST_EXAMINED:] if name == time or _EVENT.search(fold(name))]
    table = frame.loc[rows, [*frame.columns[:_MOST_EXAMINED], *named[:_MOST_EXAMINED]]].drop(columns=subject)
    by_subject = table.groupby(subjects[rows], observed=True)
    n_values = by_subject.nunique()
    fixed = [name for name in table if (n_values[name] > 1).mean() < 0.02]
    time = time or _time(table, subjects[rows], [name for name in table if name not in fixed])
    if time is None:
        return Guesses(subject)
    fixed = [name for name in fixed if name != time]
    is_date = table[time].dtype.kind == "M"
    birth = next(
        (name for name in fixed if is_date and _BIRTH.search(fold(name)) and table[name].dtype.kind in "Mif"), None
    )
    event_time = _event_time(table, subjects[rows], time, [name for name in fixed if name != birth])
    classes = [name for name in table if name not in (time, event_time) and 1 < table[name].nunique() <= _MOST_CLASSES]
    event = _event([name for name in classes if name in fixed], event_time)
    outcomes = [name for name in classes if _OUTCOME.search(fold(name)) or _EVENT.search(fold(name))]
    outcome = None if event else min(outcomes, key=lambda name: name in fixed, default=None)
    step = 1.0 if birth else _time_step(table[time], time)
    if not event and (outcome or not _EVENT_TIME.search(fold(event_time))):
        event_time = None
    return Guesses(subject, time, step, outcome, event, event_time, birth)


def _time(table: pd.DataFrame, subjects: np.ndarray, varying: list[str]) -> str | None:
    """A column that rises along each subject's rows, or is named like a time. Age is the usual scale."""
    order = np.argsort(subjects, kind="stable")
    merits = {}
    for name in (name for name in varying if not is_id_name(name)):
        column = table[name].iloc[order]
        codes = pd.factorize(column, sort=column.dtype.kind != "O")[0]
        steps = np.diff(codes)[(np.diff(subjects[order]) == 0) & (codes[1:] >= 0) & (codes[:-1] >= 0)]
        rises = len(steps) > 0 and (steps < 0).mean() < 0.02
        is_age = (
            bool(_AGE.search(fold(name)))
            and column.dtype.kind in "iuf"
            and not re.search("[a-z]{2}age$|wage", fold(name))
        )
        is_named = is_age or column.dtype.kind == "M" or bool(_TIME.search(fold(name)))
        if (is_named or (column.dtype.kind != "O" and rises and (steps > 0).mean() > 0.9)) and (
            codes >= 0
        ).mean() > 0.5:
            merits[name] = is_named, (steps != 0).mean() > 0.8, rises, is_age, column.dtype.kind != "O"
    return max(merits, key=merits.__getitem__, default=None)


def _time_step(times: pd.Series, name: str) -> float | None:
    """A round step that gives some 10 to 50 timepoints, for a time that is as good as continuous."""
    if times.dtype.kind not in "iufM" or times.nunique() <= _MOST_TIMES / (1 + (times.dtype.kind == "M")):
        return None
    span = (times.max() - times.min()) / (pd.Timedelta(days=1) if times.dtype.kind == "M" else 1)
    if times.dtype.kind == "M" or "day" in fold(name):
        steps = [1, 7, 30.4375, 91.3125, 365.25, 1826.25]
    else:
        steps = [digit * 10.0**power for power in range(-6, 12) for digit in (1, 2, 5)]
    return float(next((step for step in steps if span / step <= 50), steps[-1]))


def _event_time(table: pd.DataFrame, subjects: np.ndarray, time: str, fixed: list[str]) -> str | None:
    """A column on the scale of the time that lies after each subject's first visit, and near the last."""
    kinds = "M" if table[time].dtype.kind == "M" else "iuf"
    if table[time].dtype.kind not in kinds:
        return None
    first, last = (table[time].groupby(subjects).transform(end) for end in ("min", "max"))
    span, merits = last.max() - first.min(), {}
    for name in fixed:
        ends = table[name]
        if ends.dtype.kind in kinds and ends.nunique() > 5 and (ends >= first).sum() >= 0.9 * ends.count():
            after, distance = (ends >= last).sum() / ends.count(), (ends - last).abs().median()
            is_named = bool(_EVENT_TIME.search(fold(name)))
            if after > 0.6 and distance <= span * (1.5 if is_named else 0.5) and not _BIRTH.search(fold(name)):
                merits[name] = ends.notna().mean() > 0.9, is_named, after
    return max(merits, key=merits.__getitem__, default=None)


def _event(fixed: list[str], event_time: str | None) -> str | None:
    """Named like an event, or like the event's time, as dem is like agedem."""
    if event_time is None:
        return None
    alike = [name for name in fixed if len(name) > 2 and fold(name) in fold(event_time)]
    return next(iter([name for name in fixed if _EVENT.search(fold(name))] or alike), None)
