"""The study's columns: all of them through products and moments, and a few at a time by their values."""

import threading
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from timefuse.compiled import Array
from timefuse.estimators.problem import Problem
from timefuse.estimators.study import Study
from timefuse.features.terms import name_of
from timefuse.findings.fences import outlier_fences
from timefuse.stats.likelihood import centre_by_time

# The most numbers that are loaded at once, and the most bytes that are kept for later.
_AT_ONCE, _KEPT_BYTES = 8_000_000, 128_000_000
_MOST_CORRELATES = 6
_WEAKEST_CORRELATION = 0.2


class Values(NamedTuple):
    """A column at all rows. Where not `observed` it is imputed: from an earlier visit, or else from other people."""

    values: Array
    observed: Array


class StudyColumns:
    """Rows are in order of timepoint. A column's number is its place among the model's columns.

    With `history`, the columns named in that option bring their mean so far and their change. Threads may share it.
    """

    def __init__(self, study: Study, history: bool = True) -> None:
        study = study.for_inference(history)
        study = replace(study, settings=replace(study.settings, standardize=True))
        problem = Problem(study)
        self.study, self.timeline, self.visits = study, problem.timeline, problem.visits
        self.weights = problem.sample_weights / problem.sample_weights.mean()
        self._design, self._preprocessor = problem.design, problem.preprocessor
        self.names, self.owners = self._preprocessor.names, self._preprocessor.owners
        assert problem.learned.moments is not None
        self._mean, self._deviation = problem.learned.moments
        self.varies = self._deviation > 0
        self.adjusted = study.settings.adjusted[self.owners]
        self._lock = threading.RLock()
        self._read: dict[int, Array] = {}
        self._observed: dict[int, Array] = {}
        self._fences: dict[int, tuple[float, float]] = {}
        self._correlates: dict[int, dict[int, float]] = {}

    def levels(self, j: int) -> tuple[object, ...]:
        """Those of the category that column j indicates a level of, the reference first."""
        column = self._preprocessor.columns[self.owners[j]]
        return column.levels if column.kind == "category" else ()

    def input_name(self, j: int) -> str:
        """That of the input column which column j comes from."""
        return name_of(self._preprocessor.columns[self.owners[j]])

    def is_date(self, j: int) -> bool:
        """Whether the column counts days since 1970."""
        return self._preprocessor.columns[self.owners[j]].kind == "date"

    def family(self, j: int) -> list[int]:
        """The columns that come from the same input column."""
        return list(range(*np.searchsorted(self.owners, [self.owners[j], self.owners[j] + 1])))

    def batches(self, columns: Iterable[int]) -> Iterable[list[int]]:
        """The columns in groups, each loaded when its turn comes."""
        wanted, size = list(columns), max(_AT_ONCE // self._design.n_rows, 1)
        for low in range(0, len(wanted), size):
            self._load(wanted[low : low + size])
            yield wanted[low : low + size]

    def __getitem__(self, j: int) -> Values:
        with self._lock:
            self._load([j])
            values = self._read[j]
            return Values(values.astype(np.float64) if values.dtype == bool else values, self._observed[self.owners[j]])

    def _load(self, columns: list[int]) -> None:
        with self._lock:
            design = self._design
            new = np.array([j for j in columns if j not in self._read], dtype=int)
            if not len(new):
                return
            if sum(kept.nbytes for kept in self._read.values()) > _KEPT_BYTES:
                self._read = {j: self._read[j] for j in columns if j in self._read}
                self._observed = {self.owners[j]: self._observed[self.owners[j]] for j in self._read}
            cells = np.zeros((design.n_predictors + 1, design.n_times), dtype=bool)
            cells[new] = True
            design.load(cells, keep_others=False)
            values = np.hstack([design.cells(new, t) for t in range(design.n_times)])
            for j, own in zip(new.tolist(), values, strict=True):
                self._read[j] = own.astype(bool if self.levels(j) else own.dtype)
            self._find_observed(np.setdiff1d(self.owners[new], list(self._observed)).astype(int))

    def _find_observed(self, owners: Array) -> None:
        table = self.study.table
        self._observed |= dict.fromkeys(owners.tolist(), np.ones(len(self.weights), dtype=bool))
        if len(imputable := np.intersect1d(owners, table.imputable)):
            for owner, given in zip(imputable.tolist(), table.take(table.order, imputable), strict=True):
                if np.isnan(given).any():
                    self._observed[owner] = self._counts_as_observed(owner, given)

    def _counts_as_observed(self, owner: int, given: Array) -> Array:
        """In a column that never changes within a subject, a value carried from another visit counts as observed.

        `given` is the input column in the table's order, subject by subject, with NaN in its gaps.
        """
        table, seen = self.study.table, np.flatnonzero(~np.isnan(given))
        places, holders = np.argsort(table.order)[self.visits.rows], table.subjects[table.order[seen]]
        if ((np.diff(holders) == 0) & (np.diff(given[seen]) != 0)).any():
            return ~np.isnan(given[places])
        first_seen = np.full(table.subjects.max() + 1, len(given))
        np.minimum.at(first_seen, holders, seen)
        latest = len(given) - 1 if self._preprocessor.invariant[owner] else places
        return first_seen[table.subjects[self.visits.rows]] <= latest

    @cached_property
    def once(self) -> Array:
        """Marks one place of each row of the table. A start–stop row has a place in each interval that it crosses."""
        marked = np.zeros(len(self.weights), dtype=bool)
        marked[np.unique(self.visits.rows, return_index=True)[1]] = True
        return marked

    def fences(self, j: int) -> tuple[float, float]:
        """Outside these, a value of column j lies far from all the others."""
        if self.levels(j):
            return -np.inf, np.inf
        if j not in self._fences:
            values, observed = self[j]
            self._fences[j] = outlier_fences(values[observed & self.once])
        return self._fences[j]

    def without_outliers(self, j: int) -> Values:
        """A value beyond the fences counts as a gap, and the fence as its imputed value."""
        (values, observed), (low, high) = self[j], self.fences(j)
        inside = (values >= low) & (values <= high)
        return Values(values, observed) if inside.all() else Values(np.clip(values, low, high), observed & inside)

    def products(self, vectors: Array) -> Array:
        """Each standardised column times each vector, within each timepoint: (columns, vectors, T)."""
        with self._lock:
            return self._design.products(np.ascontiguousarray(vectors))[:-1]

    def spread_ratios(self, first: Array, second: Array) -> Array:
        """How far each column's spread differs under two sets of weights, as a log ratio; 0 for an indicator."""
        with self._lock:
            spreads = [self._design.moments(weights)[1] for weights in (first, second)]
        graded = ~np.isclose(self._mean * (1 - self._mean), self._deviation**2) & (np.minimum(*spreads) > 0)
        return np.abs(np.log(np.where(graded, spreads[0], 1.0) / np.where(graded, spreads[1], 1.0)))

    def correlates(self, j: int) -> dict[int, float]:
        """The columns most correlated with j within timepoints, the closest first."""
        if j not in self._correlates:
            own = centre_by_time(self.without_outliers(j).values, self.weights, self.visits.starts)
            own *= self.weights / np.sqrt(self.weights @ own**2 * self.weights.sum() + 1e-300)
            sizes = self.products(own[None]).sum(axis=(1, 2))
            sizes[self.family(j)] = 0.0
            closest = np.argsort(-np.abs(sizes), kind="stable")[:_MOST_CORRELATES].tolist()
            self._correlates[j] = {i: sizes[i] for i in closest if abs(sizes[i]) >= _WEAKEST_CORRELATION}
        return self._correlates[j]

    def correlation(self, i: int, j: int) -> float:
        """Pearson's, within timepoints, in the rows that have both columns. `correlates` only approximates it."""
        first, second = self.without_outliers(i), self.without_outliers(j)
        weights = self.weights * first.observed * second.observed
        centred = centre_by_time(np.array([first.values, second.values], dtype=float), weights, self.visits.starts)
        products = (centred * weights) @ centred.T
        return float(products[0, 1] / np.sqrt(products[0, 0] * products[1, 1] + 1e-300))
