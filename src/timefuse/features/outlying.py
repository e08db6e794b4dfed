"""New visits that lie far outside what a model was trained on."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from timefuse.compiled import Array, kernel, read_only
from timefuse.errors import listing, private
from timefuse.features.profile import Profile
from timefuse.features.table import LocalTable, Table, in_batches
from timefuse.features.terms import name_of
from timefuse.features.typical import FEWEST_SUBJECTS
from timefuse.threads import in_threads, spans
from timefuse.warning import warn

# A bound lies this many times as far from the mean as the outermost subjects, and at least this many SDs from it.
_BEYOND_OUTERMOST, _LEAST_DEVIATIONS = 1.5, 6.0
# A column differs grossly if its median is this many training SDs off, or its mean and SD shrank by this factor.
_GROSS_SHIFT, _GROSS_FACTOR = 3.0, 4.0
# With fewer subjects, a skewed column's spread can shrink so much by chance, and a column can well be empty.
_FEWEST_FOR_SPREAD = 30


def learn_bounds(table: Table, rows: Array, columns: Array, profile: Profile) -> Array:
    """(2, all columns): beyond these a value is far outside training. They are infinite but for these `columns`.

    The outermost value is the mean of five subjects' own extremes. `rows` come subject by subject.
    """
    signs = np.array([[-1.0], [1.0]])
    bounds = (signs * np.inf).repeat(len(table.columns), axis=1)
    for own, outermost in table.by_columns(_outermost, columns[profile.deviation[columns] > 0], rows):
        mean = profile.mean[own]
        distances = np.fmax(_BEYOND_OUTERMOST * np.abs(outermost - mean), _LEAST_DEVIATIONS * profile.deviation[own])
        bounds[:, own] = mean + signs * distances
    return bounds


def _outermost(table: LocalTable, columns: Array, rows: Array) -> Array:
    """(2, columns): the mean of the lowest subjects' minima, and of the highest maxima. NaN if too few have a value."""
    bounds = np.flatnonzero(np.diff(table.subjects[rows], prepend=-1, append=-1))
    outermost, complete = np.empty((2, len(columns))), table.places[columns] >= 0

    def of_matrix(matrix: Array, own_rows: Array, places: Array) -> Array:
        least = np.full((2, FEWEST_SUBJECTS, len(places)), np.inf)
        work = partial(_least_extremes, read_only(matrix), np.array(own_rows), bounds, places, least)
        in_threads(work, spans(2 * len(rows) * np.arange(len(places) + 1)))
        return np.where(np.isinf(least[:, -1]), np.nan, least.mean(axis=1) * [[1.0], [-1.0]])

    if complete.any():
        outermost[:, complete] = of_matrix(table.numbers, rows, table.places[columns[complete]])
    for own in in_batches(np.flatnonzero(~complete), len(rows)):
        values = table.history.observed(rows, np.searchsorted(table.imputable, columns[own]))
        outermost[:, own] = of_matrix(values, np.arange(len(rows)), np.arange(len(own)))
    return outermost


@kernel()
def _least_extremes(
    matrix: Array, rows: Array, bounds: Array, places: Array, least: Array, first: int, stop: int
) -> None:
    """Keep in `least[0]`, ascending, the smallest of the subjects' minima, and in `least[1]` those of −maxima."""
    own = np.empty((2, stop - first))
    for subject in range(len(bounds) - 1):
        for j in range(stop - first):
            own[0, j] = own[1, j] = np.inf
        for i in range(bounds[subject], bounds[subject + 1]):
            values = matrix[rows[i]]
            for j in range(stop - first):
                value, low, high = values[np.uint64(places[np.uint64(first + j)])], own[0, j], own[1, j]
                own[0, j], own[1, j] = value if value < low else low, -value if -value < high else high
        for side in range(2):
            for j in range(first, stop):
                value, rank = own[side, j - first], least.shape[1] - 1
                if value < least[side, rank, j]:
                    while rank > 0 and value < least[side, rank - 1, j]:
                        least[side, rank, j], rank = least[side, rank - 1, j], rank - 1
                    least[side, rank, j] = value


class Outlying(NamedTuple):
    """`rows` has, for each input column with such values, the rows that lie far outside. `shifts` are in words."""

    table: Table
    rows: dict[int, Array]
    shifts: dict[int, str]

    @classmethod
    def find(cls, table: Table, bounds: Array, profile: Profile) -> "Outlying":
        found = cls(table, {}, {})
        for own in in_batches(np.flatnonzero(np.isfinite(bounds[0])), len(table)):
            for j, values in zip(own.tolist(), table.take(np.arange(len(table)), own), strict=True):
                if len(far := np.flatnonzero((values < bounds[0, j]) | (values > bounds[1, j]))):
                    found.rows[j] = far
                if shift := _gross_shift(values, table.subjects, profile, j):
                    found.shifts[j] = shift
        return found

    def marks(self) -> Array:
        """For each row, the columns in which it lies far outside, as a comma list."""
        marks = np.full(len(self.table), "", dtype=object)
        for j, rows in self.rows.items():
            marks[rows] += np.where(marks[rows] == "", "", ", ").astype(object) + name_of(self.table.columns[j])
        return marks

    def warn(self, index: pd.Index, limits: Array) -> None:
        """`limits` (2, columns) are those within which the model holds values."""
        names = {j: name_of(self.table.columns[j]) for j in (*self.rows, *self.shifts)}
        messages = []
        if self.shifts:
            shifts = listing(f"{names[j]!r} ({shift})" for j, shift in self.shifts.items())
            messages.append(
                f"These columns differ grossly from training: {shifts}. Check their units and coding before you "
                "trust the predictions."
            )
        if self.rows:
            rows = np.unique(np.concatenate(list(self.rows.values())))
            held = np.isfinite(limits[:, list(self.rows)]).all()
            effect = "holds such a value at its limit" if held else "is linear, so such a value can decide a risk"
            messages.append(
                f"{len(rows):,} of {len(index):,} rows have a value far outside training in "
                f"{listing(repr(names[j]) for j in self.rows)}, such as row {private(index[rows[0]])}. "
                f"The model {effect}. Check them for errors."
            )
        for message in messages:
            warn(message)


def _gross_shift(values: Array, subjects: Array, profile: Profile, j: int) -> str | None:
    known, mean, deviation = ~np.isnan(values), profile.mean[j], profile.deviation[j]
    if not known.any():
        is_news = profile.missing[j] < 0.5 and np.count_nonzero(np.bincount(subjects)) >= _FEWEST_FOR_SPREAD
        return "it is empty" if is_news else None
    values, n_subjects = values[known].astype(np.float64), np.count_nonzero(np.bincount(subjects[known]))
    with np.errstate(all="ignore"):
        factors = np.array([values.mean() / mean, values.std() / deviation])
    # An indicator that is merely rarer or commoner is not rescaled, and nor is a column with a few wild values.
    rescaled = (factors > 0).all() and (factors < 1 / _GROSS_FACTOR).all() and len(np.unique(values)) > 2
    median = np.median(values)
    shifted = abs(median - mean) > _GROSS_SHIFT * deviation
    if (shifted and n_subjects >= FEWEST_SUBJECTS) or (rescaled and n_subjects >= _FEWEST_FOR_SPREAD):
        return f"its median is {median:.3g}, against a mean of {mean:.3g} and an SD of {deviation:.3g}"
    return None
