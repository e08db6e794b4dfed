"""What a subject's own visits say about the values missing from them."""

import numpy as np

from timefuse.compiled import Array


def enough_evidence(n_repeated: Array | int, n_observed: Array | int) -> Array:
    """A column can count as time-invariant only if ten subjects, or a quarter of them, show it twice."""
    return np.asarray(n_repeated >= np.clip(n_observed / 4, 1, 10))


class History:
    """Each subject's last value carried forward. `order` lists the rows subject by subject, in time order."""

    def __init__(self, observed: Array, subjects: Array, order: Array) -> None:
        self.missing = np.isnan(observed)
        self.carried = observed
        self._subjects = subjects
        n_subjects, width = int(subjects.max()) + 1, observed.shape[1]
        self._first = np.full((n_subjects, width), np.nan, dtype=observed.dtype)
        self._repeated, self._varies = np.zeros((2, n_subjects, width), dtype=bool)
        if not width:
            return
        opens = np.flatnonzero(np.diff(subjects[order], prepend=-1))
        lengths = np.diff(opens, append=len(order))
        self._first[subjects[order[opens]]] = observed[order[opens]]
        for visit in range(1, lengths.max()):
            places = opens[lengths > visit] + visit
            rows, who = order[places], subjects[order[places]]
            before, now, gap = self.carried[order[places - 1]], self.carried[rows], self.missing[rows]
            unknown_before = np.isnan(before)
            again = ~(gap | unknown_before)
            self._repeated[who] |= again
            self._varies[who] |= again & (before != now)
            self._first[who] = np.where(unknown_before, now, self._first[who])
            self.carried[rows] = np.where(gap, before, now)

    def detect_invariant(self, rows: Array) -> Array:
        """The columns that never change within the subjects of these rows, though they had the chance."""
        who = np.unique(self._subjects[rows])
        enough = enough_evidence(self._repeated[who].sum(axis=0), (~np.isnan(self._first[who])).sum(axis=0))
        # What none of these rows knows yet is recorded after the outcome, however constant it is.
        return ~self._varies[who].any(axis=0) & enough & ~self.unknown(rows)

    def unknown(self, rows: Array) -> Array:
        """The columns without a value in any of these rows, or before them."""
        few = self.carried[rows[:: len(rows) // 100 + 1]]  # these rule out most
        unknown = np.asarray(np.isnan(few).all(axis=0))
        unknown[unknown] = np.isnan(self.carried[np.ix_(rows, unknown)]).all(axis=0)
        return unknown

    def observed(self, rows: Array, slots: Array) -> Array:
        """A copy of these rows and columns as they were given."""
        values, missing = self.carried[rows], self.missing[rows]
        if len(slots) < values.shape[1]:
            values, missing = values.take(slots, axis=1), missing.take(slots, axis=1)
        values += np.array([0.0, np.nan], dtype=values.dtype).take(missing.view(np.uint8))  # no branch to mispredict
        return values

    def values(self, rows: Array, invariant: Array) -> Array:
        """A copy of these rows, filled from the subject's past, and invariant columns from the future too."""
        values = self.carried[rows]
        if invariant.any():
            known = values[:, invariant]
            values[:, invariant] = np.where(np.isnan(known), self._first[:, invariant][self._subjects[rows]], known)
        return values
