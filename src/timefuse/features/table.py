"""Visits as arrays. Nothing here is learned across subjects, so all folds can share one table."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import ClassVar, TypeVar

import numpy as np
import pandas as pd

from timefuse.compiled import Array
from timefuse.errors import InputError, private
from timefuse.features.history import History, cells_of, enough_evidence
from timefuse.features.keys import GivenKeys, Keys, hash_factors, row_hashes, sparse_row_hashes
from timefuse.features.source import Source
from timefuse.features.sparse_columns import SparseColumns
from timefuse.limits import check_memory
from timefuse.reading.column_schema import Column
from timefuse.threads import in_threads, serial_blas, spans

Result = TypeVar("Result")

# The most numbers to make dense, or to fetch from a cluster, at once.
_AT_ONCE = 2_000_000
# So many can be transposed without leaving the cache.
_IN_CACHE = 100_000


class Table(ABC):
    """The predictors of all visits, with each visit's subject and time, wherever they are stored.

    The `imputable` columns are those with a gap, and the categories, whose values are codes into their `levels`.
    """

    is_spread: ClassVar[bool] = False

    def __init__(self, keys: Keys, columns: Sequence[Column], imputable: Array) -> None:
        self._keys = keys
        self.subjects, self.has_subject = keys.subjects, keys.has_subject
        self.times, self.exact_times, self.order = keys.times, keys.exact_times, keys.order
        self.columns, self.imputable = tuple(columns), imputable

    def __len__(self) -> int:
        return len(self.times)

    @cached_property
    def is_numeric(self) -> Array:
        return np.array([column.kind != "category" for column in self.columns], dtype=bool)

    @property
    def is_number(self) -> Array:
        """The numeric columns that are not dates."""
        return np.array([column.kind == "number" for column in self.columns], dtype=bool)

    @property
    def may_bend(self) -> Array:
        """The columns that can get a curve."""
        return self.is_number

    @abstractmethod
    def take(self, rows: Array, columns: Array) -> Array:
        """Columns at some rows as they were given, as (columns, rows)."""

    @abstractmethod
    def missing(self, rows: Array, columns: Array) -> Array:
        """(columns, rows): where the visit itself has no value."""

    @abstractmethod
    def ranges(self, rows: Array, columns: Array) -> Array:
        """(2, columns): the lowest and highest value of numbers at these rows, carried ones too, or NaN."""

    @abstractmethod
    def extended(self, columns: Sequence[Column], derive: Callable[["LocalTable"], Array]) -> "Table":
        """With more numbers at the end. `derive` gives them as (rows, columns) for any table of whole subjects."""

    @abstractmethod
    def narrowed(self, columns: Array) -> "Table":
        """A copy with only these columns, which are in ascending order."""

    @abstractmethod
    def padded(self, columns: Sequence[Column], is_present: Array) -> "Table":
        """With all these `columns`. Those that `is_present` marks are the table's own; the others are empty."""

    def _padded_columns(self, columns: Sequence[Column], is_present: Array) -> tuple[list[Column], Array]:
        """The columns of `padded`, and which of them are imputable."""
        present = iter(self.columns)
        imputable = np.union1d(np.flatnonzero(is_present)[self.imputable], np.flatnonzero(~is_present))
        return [next(present) if has else column for column, has in zip(columns, is_present, strict=True)], imputable

    def rows_of_subjects(self, rows: Array) -> tuple[Array, Array]:
        """All rows of these rows' subjects, subject by subject in time order; and where among them these lie."""
        wanted, places = np.zeros(self.subjects.max() + 1, dtype=bool), np.empty(len(self), dtype=np.int64)
        wanted[self.subjects[rows]] = True
        own = self.order[wanted[self.subjects[self.order]]]
        places[own] = np.arange(len(own))
        return own, places[rows]

    @abstractmethod
    def empty_columns(self, rows: Array) -> Array:
        """Those without a value in these rows or before them."""

    @abstractmethod
    def by_columns(
        self, function: Callable[..., Result], columns: Array, *arguments: object
    ) -> Iterator[tuple[Array, Result]]:
        """Some of the `columns` at a time, with `function(table, their places in it, *arguments)`.

        That table is a `LocalTable` with all rows. This is how anything is learned about a column across subjects.
        """

    def detect_invariant(self, rows: Array, columns: Array) -> Array:
        """As `History.detect_invariant`, for complete columns."""
        own = self.rows_of_subjects(rows)[0]
        again = np.flatnonzero(np.diff(self.subjects[own]) == 0)
        n_subjects, n_repeated = len(own) - len(again), len(np.unique(self.subjects[own[again]]))
        invariant = np.full(len(columns), enough_evidence(n_repeated, n_subjects))
        for pairs in (again[:: len(again) // 100 + 1], again):  # a few visits rule out most columns
            for left in in_batches(np.flatnonzero(invariant), 2 * len(pairs)):
                earlier, later = np.hsplit(self.take(own[np.append(pairs, pairs + 1)], columns[left]), 2)
                invariant[left] = (earlier == later).all(axis=1)
        return invariant


class LocalTable(Table):
    """A table in this process.

    Complete numeric predictors stay in `numbers` at their `places`, often in the user's own array, or else in
    `sparse`. The imputable ones are held by `history`, which takes over `observed`.
    """

    def __init__(
        self,
        keys: Keys,
        columns: Sequence[Column],
        imputable: Array,
        observed: Array,
        numbers: Array,
        places: Array,
        sparse: SparseColumns | None = None,
    ) -> None:
        super().__init__(keys, columns, imputable)
        self.numbers, self.places, self.sparse = numbers, places, sparse
        self.is_sparse = np.zeros(len(columns), dtype=bool) if sparse is None else sparse.places >= 0
        self.history = History(observed, self.subjects, self.order)

    @classmethod
    def read(cls, source: Source, predictors: dict[int, Column], given: GivenKeys) -> "LocalTable":
        positions, columns = np.array(list(predictors), dtype=np.int64), list(predictors.values())
        is_numeric = np.array([column.kind != "category" for column in columns], dtype=bool)
        sparse = source.sparse_columns(positions, is_numeric)
        is_sparse = np.zeros(len(columns), dtype=bool) if sparse is None else sparse.places >= 0
        what = "The columns of X that have gaps or are not mostly zero" if source.is_sparse else "X"
        check_memory(8.0 * len(source) * np.count_nonzero(~is_sparse), what, "Use fewer rows or columns.")
        is_dense, places = is_numeric & ~is_sparse, np.full(len(columns), -1)
        numbers, places[is_dense] = source.numbers(positions[is_dense].tolist())

        is_imputable = ~is_numeric
        is_imputable[is_dense] = ~np.isfinite(_column_sums(numbers)[places[is_dense]])
        imputable = np.flatnonzero(is_imputable)
        observed = np.empty((len(source), len(imputable)), dtype=numbers.dtype)
        if is_numeric[imputable].any():
            step = max(_IN_CACHE // len(imputable), 64)
            for first in range(0, len(observed), step):
                observed[first : first + step] = numbers[first : first + step, np.maximum(places[imputable], 0)]
        places[imputable] = -1
        if 2 * np.count_nonzero(places >= 0) < numbers.shape[1] and len(
            imputable
        ):  # it may be a copy, which can now go
            numbers, places[places >= 0] = (
                np.ascontiguousarray(numbers[:, places[places >= 0]]),
                np.arange((places >= 0).sum()),
            )
        for slot in np.flatnonzero(~is_numeric[imputable]):
            j = imputable[slot]
            observed[:, slot], levels = source.codes(int(positions[j]))
            columns[j] = replace(columns[j], levels=tuple(levels))
        refuse_infinities(observed, [columns[j] for j in imputable], source.index)

        def hashes(own: Array, rows: Array) -> Array:
            if is_imputable[own[0]]:
                return row_hashes(observed[rows])
            factors, dense = hash_factors(len(own)), is_dense[own]
            found = row_hashes(numbers[np.ix_(rows, places[own[dense]])], factors[dense])
            if sparse is not None and not dense.all():
                pieces = sparse.pieces(rows, own[~dense])
                found += np.concatenate([sparse_row_hashes(piece, factors[~dense]) for piece in pieces])
            return found

        return cls(given.settle(len(columns), imputable, hashes), columns, imputable, observed, numbers, places, sparse)

    def __sizeof__(self) -> int:
        """Dask goes by this when it places work, and when it moves data to disk."""
        arrays = (self.numbers, self.subjects, self.times, self.order, self.history.carried, self.history.missing)
        return sum(array.nbytes for array in arrays)

    @property
    def may_bend(self) -> Array:
        return super().may_bend & ~self.is_sparse

    def take(self, rows: Array, columns: Array) -> Array:
        if (dense := self.places[columns] >= 0).all():
            row_step, column_step = (stride // self.numbers.itemsize for stride in self.numbers.strides)
            return self.numbers.ravel(order="K").take(self.places[columns, None] * column_step + rows * row_step)
        sparse = self.is_sparse[columns]
        values = np.empty((len(columns), len(rows)), dtype=np.float64 if sparse.any() else self.numbers.dtype)
        values[dense] = self.take(rows, columns[dense])
        if self.sparse is not None and sparse.any():
            values[sparse] = self.sparse.take(rows, columns[sparse])
        values[~dense & ~sparse] = self.history.observed(
            rows, np.searchsorted(self.imputable, columns[~dense & ~sparse])
        ).T
        return values

    def missing(self, rows: Array, columns: Array) -> Array:
        imputable, missing = np.isin(columns, self.imputable), np.zeros((len(columns), len(rows)), dtype=bool)
        missing[imputable] = cells_of(self.history.missing, rows, np.searchsorted(self.imputable, columns[imputable])).T
        return missing

    def ranges(self, rows: Array, columns: Array) -> Array:
        found, imputable = np.full((2, len(columns)), np.nan), np.isin(columns, self.imputable)
        if (dense := ~imputable & (self.places[columns] >= 0)).any():
            found[:, dense] = _ranges(self.numbers, rows)[:, self.places[columns[dense]]]
        if imputable.any():
            found[:, imputable] = _ranges(self.history.carried, rows)[
                :, np.searchsorted(self.imputable, columns[imputable])
            ]
        if self.sparse is not None and (sparse := self.is_sparse[columns]).any():
            found[:, sparse] = self.sparse.ranges(rows, columns[sparse])
        return found

    @cached_property
    def sparse_ranges(self) -> Array:
        """`ranges` of the sparse columns over all rows; NaN for the others."""
        found = np.full((2, len(self.columns)), np.nan)
        found[:, self.is_sparse] = self.ranges(self.order, np.flatnonzero(self.is_sparse))
        return found

    def extended(self, columns: Sequence[Column], derive: Callable[["LocalTable"], Array]) -> "LocalTable":
        observed = self.history.observed(np.arange(len(self)), np.arange(len(self.imputable)))
        observed = np.ascontiguousarray(np.hstack([observed, derive(self).astype(observed.dtype)]))
        new, nowhere = len(self.columns) + np.arange(len(columns)), np.full(len(columns), -1)
        sparse = self.sparse and replace(self.sparse, places=np.append(self.sparse.places, nowhere))
        places, imputable = np.append(self.places, nowhere), np.append(self.imputable, new)
        return LocalTable(self._keys, (*self.columns, *columns), imputable, observed, self.numbers, places, sparse)

    def narrowed(self, columns: Array) -> "LocalTable":
        imputable = np.flatnonzero(np.isin(columns, self.imputable))
        observed = self.history.observed(np.arange(len(self)), np.searchsorted(self.imputable, columns[imputable]))
        is_dense = self.places[columns] >= 0
        numbers = np.ascontiguousarray(self.numbers[:, self.places[columns[is_dense]]])
        places = np.where(is_dense, np.cumsum(is_dense) - 1, -1)
        sparse = self.sparse and self.sparse.narrowed(columns)
        kept = [self.columns[j] for j in columns]
        return LocalTable(self._keys, kept, imputable, np.ascontiguousarray(observed), numbers, places, sparse)

    def padded(self, columns: Sequence[Column], is_present: Array) -> "LocalTable":
        columns, imputable = self._padded_columns(columns, is_present)
        observed = np.full((len(self), len(imputable)), np.nan, dtype=self.history.carried.dtype)
        observed[:, is_present[imputable]] = self.history.observed(np.arange(len(self)), np.arange(len(self.imputable)))

        def spaced_out(places: Array) -> Array:
            among_all = np.full(len(columns), -1)
            among_all[is_present] = places
            return among_all

        sparse = self.sparse and replace(self.sparse, places=spaced_out(self.sparse.places))
        return LocalTable(self._keys, columns, imputable, observed, self.numbers, spaced_out(self.places), sparse)

    def empty_columns(self, rows: Array) -> Array:
        return self.imputable[self.history.unknown(rows)]

    def by_columns(
        self, function: Callable[..., Result], columns: Array, *arguments: object
    ) -> Iterator[tuple[Array, Result]]:
        if len(columns):
            yield columns, function(self, columns, *arguments)


def in_batches(columns: Array, n_rows: int) -> list[Array]:
    """The columns in groups that are small enough to be held dense at so many rows."""
    size = max(_AT_ONCE // max(n_rows, 1), 1)
    return [columns[first : first + size] for first in range(0, len(columns), size)]


def _ranges(matrix: Array, rows: Array) -> Array:
    """The lowest and the highest of each column at these rows, NaN aside."""
    found, rows = np.full((2, matrix.shape[1]), np.nan), np.sort(rows)
    if matrix.flags.c_contiguous:
        step = max(_IN_CACHE // matrix.shape[1], 16)
        blocks = ((slice(None), matrix[rows[first : first + step]]) for first in range(0, len(rows), step))
    else:
        step = max(_IN_CACHE // len(rows), 1)
        parts = (slice(first, first + step) for first in range(0, matrix.shape[1], step))
        blocks = ((part, matrix.T[part].take(rows, axis=1).T) for part in parts)
    for part, block in blocks:
        found[:, part] = np.fmin(found[0, part], np.fmin.reduce(block)), np.fmax(found[1, part], np.fmax.reduce(block))
    return found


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
        in_threads(add_up, spans(np.arange(len(lines) + 1) * lines.shape[1]))
        ordered = [parts[first] for first in sorted(parts)]
        return np.sum(ordered, axis=0) if by_row else np.concatenate(ordered)


def refuse_infinities(values: Array, columns: Sequence[Column], index: pd.Index) -> None:
    for slot in np.flatnonzero(np.isinf(values).any(axis=0)).tolist():
        row = index[np.isinf(values[:, slot]).argmax()]
        raise InputError(
            f"Column {columns[slot].name!r} holds an infinity in row {private(row)}. Correct it or make it missing."
        )
