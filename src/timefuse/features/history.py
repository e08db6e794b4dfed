"""What a subject's own visits say about the values missing from them."""

from functools import cached_property

import numpy as np

from timefuse.compiled import Array, kernel, read_only
from timefuse.stats.carry_forward import carry_forward


def enough_evidence(n_repeated: Array | int, n_observed: Array | int) -> Array:
    """A column can count as time-invariant only if ten subjects, or a quarter of them, show it twice."""
    return np.asarray(n_repeated >= np.clip(n_observed / 4, 1, 10))


class History:
    """Each subject's last value carried forward. `order` lists the rows subject by subject, in time order."""

    def __init__(self, observed: Array, subjects: Array, order: Array) -> None:
        self.missing, self.carried = np.isnan(observed), observed
        self._subjects, self._order = subjects, order
        if self.missing.any():
            carry_forward(observed, subjects, order)

    @cached_property
    def _by_subject(self) -> tuple[Array, Array, Array]:
        """(subjects, columns): the first value recorded, how many were, and whether they differ."""
        subjects = self._subjects[self._order]
        opens = np.flatnonzero(np.diff(subjects, prepend=-1))
        shape, who = (int(subjects.max()) + 1, self.carried.shape[1]), subjects[opens]
        first, counts, varies = np.full(shape, np.nan, self.carried.dtype), np.zeros(shape, int), np.zeros(shape, bool)
        values = self.carried[self._order]
        counts[who] = np.add.reduceat(~self.missing[self._order], opens, dtype=int)
        varies[who] = np.fmin.reduceat(values, opens) < np.fmax.reduceat(values, opens)
        # Carried values are missing only before the first. Where all are, the subject's last row says so.
        lasts = np.append(opens[1:], len(values))[:, None] - 1
        places = np.minimum(opens[:, None] + np.add.reduceat(np.isnan(values), opens, dtype=int), lasts)
        first[who] = np.take_along_axis(values, places, axis=0)
        return first, counts, varies

    def detect_invariant(self, rows: Array) -> Array:
        """The columns that never change within the subjects of these rows, though they had the chance."""
        _, counts, varies = (figure[np.unique(self._subjects[rows])] for figure in self._by_subject)
        enough = enough_evidence((counts > 1).sum(axis=0), (counts > 0).sum(axis=0))
        # What none of these rows knows yet is recorded after the outcome, however constant it is.
        return ~varies.any(axis=0) & enough & ~self.unknown(rows)

    def unknown(self, rows: Array) -> Array:
        """The columns without a value in any of these rows, or before them."""
        few = self.carried[rows[:: len(rows) // 100 + 1]]  # these rule out most
        unknown = np.asarray(np.isnan(few).all(axis=0))
        unknown[unknown] = np.isnan(self.carried[np.ix_(rows, unknown)]).all(axis=0)
        return unknown

    def observed(self, rows: Array, slots: Array) -> Array:
        """A copy of these rows and columns as they were given. It lies by column."""
        values = np.empty((len(slots), len(rows)), dtype=self.carried.dtype)
        rows, slots = (np.array(places, dtype=np.int64) for places in (rows, slots))
        _copy_observed(read_only(self.carried), read_only(self.missing), rows, slots, values)
        return values.T

    def values(self, rows: Array, slots: Array, invariant: Array) -> Array:
        """A copy of these rows and columns, filled from the subject's past, and if `invariant` from the future too."""
        values = cells_of(self.carried, rows, slots)
        if invariant.any():
            known, first = values[:, invariant], self._by_subject[0][:, slots[invariant]]
            values[:, invariant] = np.where(np.isnan(known), first[self._subjects[rows]], known)
        return values


@kernel()
def _copy_observed(carried: Array, missing: Array, rows: Array, slots: Array, out: Array) -> None:
    gaps = np.array([0.0, np.nan])  # adding one of these leaves no branch to mispredict
    # A few rows at a time: their cache lines then serve neighbouring columns too.
    for low in range(0, len(rows), 8):
        for place, slot in enumerate(slots):
            for i in range(np.uint64(low), np.uint64(min(low + 8, len(rows)))):
                row, j = np.uint64(rows[i]), np.uint64(slot)
                out[place, i] = carried[row, j] + gaps[np.uint64(missing[row, j])]


def cells_of(matrix: Array, rows: Array, columns: Array) -> Array:
    """A copy of `matrix[rows][:, columns]`, by the quickest way for a matrix that lies by row."""
    width = matrix.shape[1]
    if 4 * len(columns) < width or not len(columns):
        return matrix.ravel().take(rows[:, None] * width + columns)
    if np.array_equal(columns, np.arange(columns[0], columns[0] + len(columns))):
        return matrix[rows, columns[0] : columns[0] + len(columns)]
    return matrix[rows].take(columns, axis=1)
