"""Imputation, indicator coding, limits and added terms, learned from training rows and applied to any."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np

from timefuse.compiled import Array
from timefuse.errors import listing, private
from timefuse.features.curves import Curve
from timefuse.features.interactions import Product
from timefuse.features.past import HistoryTerms
from timefuse.features.table import LocalTable, Table, in_batches
from timefuse.features.terms import ModelColumns
from timefuse.features.timeline import Timeline
from timefuse.features.typical import medians, modes, widely_held
from timefuse.reading.column_schema import Column
from timefuse.spelling import POOLED, as_text
from timefuse.warning import warn


class TimedRows(NamedTuple):
    """Rows of a table in order of timepoint: `rows[starts[t]:starts[t + 1]]` are at timepoint t.

    Where the timepoints are intervals, these are episodes: a row comes once for each interval in which it is at
    risk, and `cuts` holds the times between the intervals.
    """

    rows: Array
    starts: Array
    cuts: Array | None = None

    @classmethod
    def arrange(cls, table: Table, rows: Array, timeline: Timeline) -> "TimedRows":
        """Each row once, at its own time."""
        return cls.grouped(rows, timeline.index(table.times[rows]), len(timeline.points))

    @classmethod
    def grouped(cls, rows: Array, timepoints: Array, n_times: int) -> "TimedRows":
        order = np.argsort(timepoints.astype(np.min_scalar_type(n_times)), kind="stable")  # by radix
        return cls(rows[order], np.searchsorted(timepoints[order], np.arange(n_times + 1)))

    def timepoints(self) -> Array:
        return np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))


@dataclass(frozen=True)
class Preprocessor:
    """`fills[t, j]` stands in for input column j at timepoint t when the subject's own visits cannot.

    A category's fill is a code into its column's `levels`, of which the first is the reference.
    `gaps` are the input columns whose being missing is a predictor. Numbers are held within `limits` (2, columns).
    """

    columns: tuple[Column, ...]
    invariant: Array
    fills: Array
    curves: tuple[Curve, ...] = ()
    gaps: tuple[int, ...] = ()
    histories: tuple[HistoryTerms, ...] = ()
    products: tuple[Product, ...] = ()
    limits: Array | None = None

    @classmethod
    def learn(
        cls,
        table: Table,
        visits: TimedRows,
        weights: Array,
        invariant: Array | None,
        columns: tuple[Column, ...] | None = None,
    ) -> "Preprocessor":
        """Learn from these visits alone. Complete columns get their fills later, from `with_fills`.

        `invariant` marks the columns that later visits may fill; None detects them. `columns` impose the levels
        of a larger sample, so that coefficients compare with its own.
        """
        detect = invariant is None
        invariant = np.zeros(len(table.columns), dtype=bool) if invariant is None else invariant
        fills, learned = np.zeros((len(visits.starts) - 1, len(table.columns))), list(columns or table.columns)
        for block, (own_fills, constant, seen) in table.by_columns(
            _learn_imputable, table.imputable, visits, weights, detect
        ):
            fills[:, block] = own_fills
            if constant is not None:
                invariant[block] = constant
            for slot, codes in seen.items():
                j, levels = block[slot], table.columns[block[slot]].levels
                if columns is None:
                    learned[j] = replace(learned[j], levels=tuple(levels[code] for code in codes))
                fills[:, j] = np.nan_to_num(recode(fills[:, j], levels, learned[j])[0])
        return cls(tuple(learned), invariant, fills)

    def linear(self) -> "Preprocessor":
        return replace(self, curves=(), gaps=(), histories=(), products=())

    def with_fills(
        self,
        table: Table,
        visits: TimedRows,
        weights: Array,
        detect: bool,
        used: Array,
        read_cells: Callable[[Array, int], Array],
    ) -> "Preprocessor":
        """Prepare for gaps in columns that were complete in training.

        Only the cells that the model uses, a (p, T) mask, get a fill: no other can change a prediction.
        `read_cells(model columns, t)` gives their values more quickly than the table could.
        With `detect`, those columns are tested for time-invariance.
        """
        wanted = np.zeros(self.fills.shape, dtype=bool)
        np.logical_or.at(wanted.T, self.owners[used.any(axis=1)], used[used.any(axis=1)])
        fills = self.fills * wanted
        wanted[:, table.imputable] = False

        def typical(t: int | None, rows: slice, columns: Array) -> Array:
            batches = in_batches(columns, len(weights[rows]))
            if t is None:
                return np.concatenate([medians(table.take(visits.rows, own), weights) for own in batches])
            return np.concatenate([medians(read_cells(self.terms.first_of(own), t), weights[rows]) for own in batches])

        fills[wanted] = _fill_table(table, visits, wanted, typical)[wanted]
        invariant = self.invariant.copy()
        if detect:
            columns = np.flatnonzero(wanted.any(axis=0))
            invariant[columns] = table.detect_invariant(visits.rows, columns)
        return replace(self, invariant=invariant, fills=fills)

    def over(self, n_times: int) -> "Preprocessor":
        """With fills for so many timepoints. If it was learned at a single one, they all get the same."""
        return replace(self, fills=np.broadcast_to(self.fills, (n_times, len(self.columns))).copy())

    @cached_property
    def terms(self) -> ModelColumns:
        return ModelColumns(self.columns, self.curves, self.gaps, self.histories, self.products)

    @property
    def owners(self) -> Array:
        return self.terms.owners

    @property
    def names(self) -> Array:
        return self.terms.names

    def warn_of_unseen(self, table: Table, inputs: Array) -> None:
        """In these columns. Where rare levels were pooled, only a common one is news."""
        for j in inputs[~table.is_numeric[inputs]]:
            trained, stand_in = self.columns[j], "the commonest category at their timepoint"
            unseen = recode(np.empty(0), table.columns[j].levels, trained)[1]
            if unseen and POOLED in trained.levels:
                holders = table.take(np.arange(len(table)), np.array([j])) == np.c_[unseen]
                unseen, stand_in = list(compress(unseen, widely_held(holders, table.subjects))), repr(POOLED)
            if unseen:
                levels = listing(repr(table.columns[j].levels[code]) for code in unseen)
                warn(
                    f"Column {trained.name!r} holds categories unseen in training: {private(levels)}. "
                    f"They count as {stand_in}."
                )

    @property
    def limits_or_infinite(self) -> Array:
        return np.broadcast_to([[-np.inf], [np.inf]], (2, len(self.columns))) if self.limits is None else self.limits

    def recorded(self, table: Table, rows: Array, columns: Sequence[int]) -> Array:
        """(columns, rows) of the linear model as the visits themselves have them: NaN where they have no value."""
        inputs, places = np.unique(self.owners[list(columns)], return_inverse=True)
        given = table.take(rows, inputs).astype(np.float64, copy=False)
        for own, j in zip(given, inputs, strict=True):
            if not table.is_numeric[j]:
                own[:] = recode(own, table.columns[j].levels, self.columns[j])[0]
        values = given[places]
        for own, column, j in zip(values, columns, inputs[places], strict=True):
            if not table.is_numeric[j]:
                own[:] = np.where(np.isnan(own), np.nan, own == column - self.terms.first_of(j) + 1)
        return values


def recode(codes: Array, levels: Sequence[Hashable], trained: Column) -> tuple[Array, list[int]]:
    """Codes into the training levels, and which of `levels` are unseen. Those are pooled, or else missing."""
    known: dict[Hashable, float] = {as_text(level): code for code, level in enumerate(trained.levels)}
    known |= {level: code for code, level in enumerate(trained.levels)}
    mapping = np.array([*(known.get(level, known.get(as_text(level), np.nan)) for level in levels), np.nan])
    unseen = np.flatnonzero(np.isnan(mapping[:-1]))
    mapping[unseen] = known.get(POOLED, np.nan)
    return mapping[np.nan_to_num(codes, nan=-1).astype(int)], unseen.tolist()


def _learn_imputable(
    table: LocalTable, _: Array, visits: TimedRows, weights: Array, detect: bool
) -> tuple[Array, Array | None, dict[int, Array]]:
    """For the imputable columns: their fills, which are invariant if that is asked, and the codes of each category."""
    seen = {}
    for slot in np.flatnonzero(~table.is_numeric[table.imputable]).tolist():
        codes = table.history.carried[visits.rows, slot]
        seen[slot] = np.flatnonzero(np.bincount(codes[~np.isnan(codes)].astype(np.int64)))
    return (
        _imputable_fills(table, visits, weights),
        table.history.detect_invariant(visits.rows) if detect else None,
        seen,
    )


def _imputable_fills(table: LocalTable, visits: TimedRows, weights: Array) -> Array:
    """(T, imputable columns): the median, or for categories the mode, of the observed values."""
    history = table.history
    is_category = np.array([table.columns[j].kind == "category" for j in table.imputable], dtype=bool)

    def summarise(values: Array, rows: slice, slots: Array) -> Array:
        coded, result = is_category[slots], np.empty(len(slots))
        result[coded], result[~coded] = modes(values.T[coded], weights[rows]), medians(values.T[~coded], weights[rows])
        return result

    def typical(t: int | None, rows: slice, slots: Array) -> Array:
        result = summarise(history.observed(visits.rows[rows], slots), rows, slots)
        if t is None and (unseen := np.isnan(result)).any():  # known only from earlier, unlabelled visits
            result[unseen] = summarise(history.carried[np.ix_(visits.rows, slots[unseen])], rows, slots[unseen])
        return result

    fills = _fill_table(table, visits, np.ones((len(visits.starts) - 1, len(table.imputable)), dtype=bool), typical)
    # A median of a column that next to nobody has would be one person's value.
    missing, subjects = history.missing[visits.rows].T, table.subjects[visits.rows]
    scarce = ~is_category & ~missing.all(axis=1) & ~widely_held(~missing, subjects)
    scarce[scarce] = widely_held(missing[scarce], subjects)
    if scarce.any():
        values = np.nan_to_num(history.observed(visits.rows, np.flatnonzero(scarce)))
        fills[:, scarce] = weights @ values / (~missing[scarce] @ weights)
    return fills


def _fill_table(
    table: Table, visits: TimedRows, wanted: Array, typical: Callable[[int | None, slice, Array], Array]
) -> Array:
    """Each wanted cell's typical value at its timepoint, or else over all timepoints (t is then None).

    A timepoint with one subject takes the overall values too: its own would be that person's row, which a saved
    model must not hold.
    """
    fills = np.full(wanted.shape, np.nan)
    subjects, opens = table.subjects[visits.rows], visits.starts[:-1]
    several = np.minimum.reduceat(subjects, opens) < np.maximum.reduceat(subjects, opens)
    for t in np.flatnonzero(several & wanted.any(axis=1)).tolist():
        fills[t, wanted[t]] = typical(t, slice(*visits.starts[t : t + 2]), wanted[t].nonzero()[0])
    if len(lacking := np.flatnonzero((np.isnan(fills) & wanted).any(axis=0))):
        fills[:, lacking] = np.where(
            np.isnan(fills[:, lacking]), typical(None, slice(None), lacking), fills[:, lacking]
        )
    return np.nan_to_num(fills)
