"""From measurements at any moment to one row for each subject and step, with the last values up to its end.

A step gets a row only if something was measured in it. A row for an empty step would exist because of a later
measurement, and so would tell that the subject lived to have it.
"""

from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Self

import numpy as np
import pandas as pd
import pyarrow as pa

from timefuse.errors import InputError
from timefuse.reading.layouts.matching import NamedTable, combined, first_filled, shared_codes
from timefuse.reading.raw import Values, as_cells
from timefuse.reading.read_options import ReadOptions, Step

_EPOCH, _DAY = np.datetime64(0, "us"), np.timedelta64(1, "D")
# As a share of a step. It keeps 2.1 / 0.3 in step 7.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class TimeSteps:
    """`order` sorts the old rows by subject and time. The other arrays have an entry for each new row.

    `starts` and `ends` are positions in that order, and so is where the row's subject starts.
    """

    order: np.ndarray
    subject_starts: np.ndarray
    starts: np.ndarray
    ends: np.ndarray
    times: np.ndarray

    @classmethod
    def of_length(cls, subjects: Values, times: np.ndarray, length: float) -> Self:
        """Steps that end at the multiples of `length`, which for dates is in days."""
        order, new_subject = _in_order(subjects, times)
        numbers = np.ceil(_as_numbers(times)[order] / length - _ROUNDING)
        starts = np.flatnonzero(new_subject | (np.diff(numbers, prepend=np.nan) != 0))
        ends = np.append(starts[1:], len(order)) - 1
        step_ends = _as_times(numbers[ends] * length, times.dtype.kind == "M")
        return cls(order, _subject_starts(new_subject)[ends], starts, ends, step_ends)

    @classmethod
    def up_to_visits(cls, subjects: Values, times: np.ndarray, is_visit: np.ndarray) -> Self:
        """Steps that end at the rows of visits, which keep their order."""
        order, new_subject = _in_order(subjects, times)
        ends = np.flatnonzero(is_visit[order])
        ends = ends[np.argsort(order[ends])]
        return cls(order, _subject_starts(new_subject)[ends], ends, ends, times[order[ends]])

    def last_rows(self, filled: np.ndarray, *, carried: bool) -> np.ndarray:
        """For each new row, the last `filled` old one: of any earlier step if `carried`, else of its own. Or -1."""
        latest = np.maximum.accumulate(np.where(filled[self.order], np.arange(len(filled)), -1))[self.ends]
        return np.where(latest >= (self.subject_starts if carried else self.starts), self.order[latest], -1)

    @property
    def first_rows(self) -> np.ndarray:
        """For each new row, its subject's first old one."""
        return self.order[self.subject_starts]


def step_length(step: Step, unit: str | None) -> float:
    """In the unit of the times. Where that is "days" or "hours", it may be given as a duration."""
    try:
        length = np.nan if isinstance(step, timedelta | np.timedelta64) else float(step)
    except ValueError:
        length = np.nan
    if np.isnan(length) and unit:
        duration = pd.to_timedelta(step, errors="coerce")
        length = np.nan if pd.isna(duration) else duration / pd.Timedelta(f"1 {unit}")
    if not 0 < length < np.inf:
        how = f"of {unit}, or a duration such as '12h'" if unit else "in the unit of the time column"
        raise InputError(f"`time_step` must be a positive number {how}, but is {step!r}.")
    return length


def with_moments_of(other: NamedTable, table: NamedTable, options: ReadOptions) -> NamedTable:
    """`table`, and after its rows an empty one for each moment at which only `other` has one of its subjects."""
    subjects, times = ([x.column(name, "`join`") for x in (table, other)] for name in (options.subject, options.time))
    our_subjects, their_subjects = shared_codes(subjects, "identifier", options)
    ours, theirs = map(combined, (our_subjects, their_subjects), shared_codes(times, "time", options))
    is_new = (theirs >= 0) & ~np.isin(theirs, ours) & np.isin(their_subjects, our_subjects)
    new = np.flatnonzero(is_new & ~pd.Series(theirs).duplicated().to_numpy())
    if not len(new):
        return table

    old = np.arange(len(table))
    longer = table.take(np.append(old, np.full(len(new), -1)))
    row_of_subject = first_filled(our_subjects, our_subjects, our_subjects.max() + 1)
    subject = subjects[0].take(np.append(old, row_of_subject[their_subjects[new]]))
    time, added = times[0], times[1].take(new)
    cells = [time.values, added.values]
    if time.values.type != added.values.type:
        cells = list(map(as_cells, cells))

    def place(row: int) -> str:
        return time.place(row) if row < len(old) else added.place(row - len(old))

    keys = {subject.name: subject, time.name: replace(time, values=pa.concat_arrays(cells), place=place, original=None)}
    return replace(longer, columns=[keys.get(column.name, column) for column in longer.columns])


def _in_order(subjects: Values, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The order, and where in it a subject starts. Of rows at one moment, the last in the file is the latest."""
    codes, moments = pd.factorize(subjects)[0], _as_numbers(times)
    # A row without a subject or a time stays apart, and is counted with the others that are left out.
    codes = np.where((codes < 0) | np.isnan(moments), len(codes) + np.arange(len(codes)), codes)
    order = np.lexsort((moments, codes))
    return order, np.diff(codes[order], prepend=-1) != 0


def _subject_starts(new_subject: np.ndarray) -> np.ndarray:
    return np.maximum.accumulate(np.where(new_subject, np.arange(len(new_subject)), 0))


def _as_numbers(times: np.ndarray) -> np.ndarray:
    return (times - _EPOCH) / _DAY if times.dtype.kind == "M" else times.astype(float)


def _as_times(moments: np.ndarray, are_dates: bool) -> np.ndarray:
    if are_dates:
        return _EPOCH + np.round(moments * 86_400e3).astype("timedelta64[ms]")
    moments = moments.round(10) + 0.0  # without a negative zero
    return moments.astype(np.int64) if (moments % 1 == 0).all() else moments
