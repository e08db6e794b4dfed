"""Imputation and indicator coding, learned from training rows and applied to any."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from timefuse.compiled import Array
from timefuse.errors import DataWarning, listing
from timefuse.features.table import Table
from timefuse.features.timeline import Timeline
from timefuse.features.typical import medians, modes
from timefuse.limits import check_memory
from timefuse.reading.schema import Column
from timefuse.spelling import as_text


class Visits(NamedTuple):
    """Rows of a table in order of timepoint: `rows[starts[t]:starts[t + 1]]` are at timepoint t."""

    rows: Array
    starts: Array

    @classmethod
    def arrange(cls, table: Table, rows: Array, timeline: Timeline) -> "Visits":
        index = timeline.index(table.times[rows])
        order = np.argsort(index.astype(np.min_scalar_type(len(timeline.points))), kind="stable")  # by radix
        return cls(rows[order], np.searchsorted(index[order], np.arange(len(timeline.points) + 1)))

    def timepoints(self) -> Array:
        return np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))


class Encoded(NamedTuple):
    """`matrix[rows][:, source]` holds the model's columns `target`."""

    matrix: Array
    rows: Array
    source: Array
    target: Array


@dataclass(frozen=True)
class Preprocessor:
    """`fills[t, j]` stands in for input column j at timepoint t when the subject's own visits cannot.

    A category's fill is a code into its column's `levels`, of which the first is the reference.
    """

    columns: tuple[Column, ...]
    invariant: Array
    fills: Array

    @classmethod
    def learn(
        cls,
        table: Table,
        visits: Visits,
        weights: Array,
        overrides: dict[int, bool],
        columns: tuple[Column, ...] | None = None,
    ) -> "Preprocessor":
        """Learn from these visits alone. Complete columns get their fills later, from `with_fills`.

        `overrides` say of some columns whether they are time-invariant. `columns` impose the levels of a
        larger sample, so that coefficients compare with its own.
        """
        invariant = np.zeros(len(table.columns), dtype=bool)
        if len(table.patchy):
            invariant[table.patchy] = table.history.detect_invariant(visits.rows)
        invariant[list(overrides)] = list(overrides.values())
        fills = np.zeros((len(visits.starts) - 1, len(table.columns)))
        fills[:, table.patchy] = _patchy_fills(table, visits, weights)
        learned = list(columns or table.columns)
        for slot, j in enumerate(table.patchy):
            if learned[j].kind == "category":
                levels = table.columns[j].levels
                if columns is None:
                    codes = table.history.carried[visits.rows, slot]
                    seen = np.unique(codes[~np.isnan(codes)]).astype(int)
                    learned[j] = replace(learned[j], levels=tuple(levels[code] for code in seen))
                fills[:, j] = np.nan_to_num(_recode(fills[:, j], levels, learned[j], warn=False))
        return cls(tuple(learned), invariant, fills)

    def with_fills(
        self,
        table: Table,
        visits: Visits,
        weights: Array,
        overrides: dict[int, bool],
        used: Array,
        read_cells: Callable[[Array, int], Array],
    ) -> "Preprocessor":
        """Prepare for gaps in columns that were complete in training.

        Only the cells that the model uses, a (p, T) mask, get a fill: no other can change a prediction.
        `read_cells(model columns, t)` gives their values more quickly than the table could.
        """
        wanted = np.zeros(self.fills.shape, dtype=bool)
        np.logical_or.at(wanted.T, self.owners[used.any(axis=1)], used[used.any(axis=1)])
        fills = self.fills * wanted
        wanted[:, table.patchy] = False

        def typical(t: int | None, rows: slice, columns: Array) -> Array:
            if t is None:
                return medians(table.take(visits.rows, columns), weights)
            return medians(read_cells(np.searchsorted(self.owners, columns), t), weights[rows])

        fills[wanted] = _fill_table(table, visits, wanted, typical)[wanted]
        columns = np.flatnonzero(wanted.any(axis=0))
        invariant = self.invariant.copy()
        invariant[columns] = table.detect_invariant(visits.rows, columns)
        invariant[list(overrides)] = list(overrides.values())
        return replace(self, invariant=invariant, fills=fills)

    @cached_property
    def owners(self) -> Array:
        """For each column of the model, the input column that it comes from."""
        widths = [max(len(column.levels) - 1, 0) if column.kind == "category" else 1 for column in self.columns]
        return np.repeat(np.arange(len(widths)), widths)

    @cached_property
    def names(self) -> Array:
        """The model's columns: `bmi` for a number, `smoking=current` for an indicator."""
        names = []
        for column in self.columns:
            name = f"x{column.name}" if isinstance(column.name, int) else str(column.name)
            names += (
                [f"{name}={as_text(level)}" for level in column.levels[1:]] if column.kind == "category" else [name]
            )
        return np.array(names, dtype=object)

    def encode(self, table: Table, visits: Visits, warn: bool = False) -> list[Encoded]:
        """The model's columns for these visits. Complete numeric columns are not copied."""
        is_patchy = np.isin(self.owners, table.patchy)
        plain, built = np.flatnonzero(~is_patchy), np.flatnonzero(is_patchy)
        parts = [Encoded(table.numbers, visits.rows, table.places[self.owners[plain]], plain)]
        if not len(table.patchy):
            return parts
        check_memory(8.0 * len(visits.rows) * len(built), "The indicator columns", "Merge or leave out categories.")
        values = table.history.values(visits.rows, self.invariant[table.patchy])
        categories = [slot for slot, j in enumerate(table.patchy) if self.columns[j].kind == "category"]
        for slot in categories:
            j = table.patchy[slot]
            values[:, slot] = _recode(values[:, slot], table.columns[j].levels, self.columns[j], warn)
        for t, (low, high) in enumerate(pairwise(visits.starts)):
            block = values[low:high]
            np.copyto(block, self.fills[t, table.patchy], where=np.isnan(block), casting="same_kind")
        if categories:
            slots = np.searchsorted(table.patchy, self.owners[built])
            indicators = np.flatnonzero(np.isin(slots, categories))
            values = values.take(slots, axis=1)
            values[:, indicators] = values[:, indicators] == indicators - np.searchsorted(slots, slots[indicators]) + 1
        return [*parts, Encoded(values, np.arange(len(values)), np.arange(len(built)), built)]


def _recode(codes: Array, levels: Sequence[Any], trained: Column, warn: bool) -> Array:
    """Codes into the training levels; an unseen level becomes missing."""
    known = {as_text(level): code for code, level in enumerate(trained.levels)}
    known |= {level: code for code, level in enumerate(trained.levels)}
    mapping = np.array([*(known.get(level, known.get(as_text(level), np.nan)) for level in levels), np.nan])
    if warn and (unseen := [repr(levels[int(code)]) for code in np.flatnonzero(np.isnan(mapping[:-1]))]):
        warnings.warn(
            f"Column {trained.name!r} holds categories unseen in training: {listing(unseen)}. "
            "They count as the commonest category at their timepoint.",
            DataWarning,
            stacklevel=2,
        )
    return mapping[np.nan_to_num(codes, nan=-1).astype(int)]


def _patchy_fills(table: Table, visits: Visits, weights: Array) -> Array:
    """(T, patchy columns): the median, or for categories the mode, of the observed values."""
    history = table.history
    is_category = np.array([table.columns[j].kind == "category" for j in table.patchy], dtype=bool)

    def summarise(values: Array, rows: slice, slots: Array) -> Array:
        values, coded = np.ascontiguousarray(values.T), is_category[slots]
        commonest = modes(values[coded], weights[rows])
        result = medians(values, weights[rows])
        result[coded] = commonest
        return result

    def typical(t: int | None, rows: slice, slots: Array) -> Array:
        result = summarise(history.observed(visits.rows[rows], slots), rows, slots)
        if t is None and (unseen := np.isnan(result)).any():  # known only from earlier, unlabelled visits
            result[unseen] = summarise(history.carried[np.ix_(visits.rows, slots[unseen])], rows, slots[unseen])
        return result

    return _fill_table(table, visits, np.ones((len(visits.starts) - 1, len(table.patchy)), dtype=bool), typical)


def _fill_table(
    table: Table, visits: Visits, wanted: Array, typical: Callable[[int | None, slice, Array], Array]
) -> Array:
    """Each wanted cell's typical value at its timepoint, or else over all timepoints (t is then None).

    A timepoint with one subject takes the overall values too: its own would be that person's row, which
    a saved model must not hold.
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
