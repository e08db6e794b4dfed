"""Visits as arrays. Nothing here is learned across subjects, so all folds can share one table."""

from dataclasses import replace

import numpy as np
import pandas as pd

from timefuse.compiled import Array, serial_blas, share_out
from timefuse.errors import InputError, private
from timefuse.features.history import History, enough_evidence
from timefuse.features.source import Source, sorted_codes
from timefuse.limits import check_memory
from timefuse.reading.schema import Column


class Table:
    """The predictors of all visits, with each visit's subject and time.

    Complete numeric predictors stay in `numbers`, often the user's own array. The others, the `patchy`
    ones, are held by `history`, categories as codes into the `levels` of their column.
    """

    def __init__(
        self,
        source: Source,
        predictors: dict[int, Column],
        subject: int | None,
        exact_times: Array,
        times: Array,
        tiebreaks: tuple[Array, ...] = (),
    ) -> None:
        check_memory(8.0 * len(source) * len(predictors), "X", "Use fewer rows or columns.")
        positions, columns = list(predictors), list(predictors.values())
        is_numeric = np.array([column.kind != "category" for column in columns], dtype=bool)
        self.numbers, places = source.numbers([positions[j] for j in np.flatnonzero(is_numeric)])
        self.places = np.full(len(columns), -1)
        self.places[is_numeric] = places

        is_patchy = ~is_numeric
        is_patchy[is_numeric] = ~np.isfinite(_column_sums(self.numbers)[places])
        self.patchy = np.flatnonzero(is_patchy)
        observed = np.empty((len(source), len(self.patchy)), dtype=self.numbers.dtype)
        if len(gappy := np.flatnonzero(is_numeric[self.patchy])):
            observed = np.ascontiguousarray(self.numbers[:, np.maximum(self.places[self.patchy], 0)])
            _refuse_infinities(observed, gappy, [columns[j] for j in self.patchy], source)
        for slot in np.flatnonzero(~is_numeric[self.patchy]):
            j = self.patchy[slot]
            observed[:, slot], levels = source.codes(positions[j])
            columns[j] = replace(columns[j], levels=tuple(levels))
        self.columns = tuple(columns)
        self.times = times

        self.subjects = np.zeros(len(source), dtype=np.int64)
        self.has_subject = np.ones(len(source), dtype=bool)
        if subject is not None:
            self.subjects, names = sorted_codes(source.column(subject))
            self.has_subject = self.subjects >= 0
            self.subjects[~self.has_subject] = len(names)
        self.order = self._canonical_order(exact_times, observed, tiebreaks)
        # A row without a subject, or without a place in its subject's past, stands alone.
        alone = (~self.has_subject | np.isnan(exact_times) | (subject is None))[self.order]
        self.subjects[self.order[alone]] = (subject is not None) * (self.subjects.max() + 1) + np.arange(alone.sum())
        self.order = np.concatenate([self.order[~alone], self.order[alone]])
        self.history = History(observed, self.subjects, self.order)

    def __len__(self) -> int:
        return len(self.times)

    def take(self, rows: Array, columns: Array) -> Array:
        """Numeric columns at some rows as they were given, as (columns, rows)."""
        row_step, column_step = (stride // self.numbers.itemsize for stride in self.numbers.strides)
        return self.numbers.ravel(order="K").take(self.places[columns, None] * column_step + rows * row_step)

    @property
    def may_bend(self) -> Array:
        """The columns that can get a curve."""
        return np.array([column.kind == "number" for column in self.columns], dtype=bool)

    def missing(self, rows: Array, columns: Array) -> Array:
        """(columns, rows): where the visit itself has no value."""
        patchy, missing = np.isin(columns, self.patchy), np.zeros((len(columns), len(rows)), dtype=bool)
        missing[patchy] = self.history.missing[rows][:, np.searchsorted(self.patchy, columns[patchy])].T
        return missing

    def empty_columns(self, rows: Array) -> Array:
        """Those without a value in these rows or before them."""
        return self.patchy[self.history.unknown(rows)]

    def detect_invariant(self, rows: Array, columns: Array) -> Array:
        """As `History.detect_invariant`, for complete columns."""
        own = self.order[np.isin(self.subjects[self.order], self.subjects[rows])]
        again = np.flatnonzero(np.diff(self.subjects[own]) == 0)
        n_subjects, n_repeated = len(own) - len(again), len(np.unique(self.subjects[own[again]]))
        invariant = np.full(len(columns), enough_evidence(n_repeated, n_subjects))
        for pairs in (again[:: len(again) // 100 + 1], again):  # a few visits rule out most columns
            left = columns[invariant]
            invariant[invariant] = (self.take(own[pairs], left) == self.take(own[pairs + 1], left)).all(axis=1)
        return invariant

    def _canonical_order(self, exact_times: Array, observed: Array, tiebreaks: tuple[Array, ...]) -> Array:
        """By subject and time, then by content, so that the order of the input never matters."""
        keys = [self.subjects, np.nan_to_num(exact_times, nan=np.inf)]
        order = np.lexsort(keys[::-1])
        complete = np.delete(self.places, self.patchy)
        # A few columns settle nearly all ties, which spares reading the rest.
        for matrix, columns in (
            (self.numbers, complete[:8]),
            (observed, np.arange(observed.shape[1])),
            (self.numbers, complete[8:]),
            *((extra.reshape(len(order), -1), slice(None)) for extra in tiebreaks),
        ):
            same = np.logical_and.reduce([key[order][1:] == key[order][:-1] for key in keys])
            tied = order[np.append(same, False) | np.append(False, same)]
            if not len(tied):
                break
            keys.append(np.zeros(len(order), dtype=np.uint64))
            keys[-1][tied] = _row_hashes(matrix[tied][:, columns])
            order = np.lexsort(keys[::-1])
        return order


def _row_hashes(values: Array) -> Array:
    hashes = pd.util.hash_array(np.where(np.isnan(values), np.inf, values + 0.0).astype(np.float32).ravel())
    odd_factors = 2 * np.arange(values.shape[1], dtype=np.uint64) + np.uint64(1)
    return (hashes.reshape(values.shape) * odd_factors).sum(axis=1, dtype=np.uint64)


def _column_sums(matrix: Array) -> Array:
    """The quickest way to learn which columns are finite throughout."""
    by_row = matrix.flags.c_contiguous
    lines = matrix if by_row else matrix.T
    parts: dict[int, Array] = {}

    def add_up(first: int, stop: int) -> None:
        with np.errstate(all="ignore"):
            ones = np.ones(stop - first if by_row else len(matrix), dtype=matrix.dtype)
            parts[first] = np.dot(ones, lines[first:stop]) if by_row else np.dot(lines[first:stop], ones)

    with serial_blas, np.errstate(all="ignore"):
        share_out(add_up, np.arange(len(lines) + 1) * lines.shape[1])
        ordered = [parts[first] for first in sorted(parts)]
        return np.sum(ordered, axis=0) if by_row else np.concatenate(ordered)


def _refuse_infinities(observed: Array, slots: Array, columns: list[Column], source: Source) -> None:
    for slot in slots[np.asarray(np.isinf(observed).any(axis=0))[slots]]:
        row = source.frame.index[np.isinf(observed[:, slot]).argmax()]
        raise InputError(
            f"Column {columns[slot].name!r} holds an infinity in row {private(row)}. Correct it or make it missing."
        )
