"""The working set's cells of sparse columns, and what a sweep does with them at a cost of their entries alone.

A centred cell touches every row of its timepoint, but its zeros all alike. So that part of a move is deferred,
and written to the slope when something dense needs it, as in glmnet (Friedman, Hastie and Tibshirani 2010).
"""

from typing import NamedTuple

import numpy as np
from numba import uint64
from scipy.sparse import csr_array

from timefuse.compiled import Array, kernel
from timefuse.solver.products import Cells
from timefuse.solver.sparse_panel import SparsePanel

# Rows of the running sums, which go by timepoint: the multiple of the curvature that is yet to be added to the slope,
# the sum of the slope with it (NaN if unknown), and the sum of the curvature.
_DEFERRED, _SLOPE, _CURVATURE = range(3)


class Entries(NamedTuple):
    """Cell (j, t) of a column that this `holds` has `counts[j, t]` rows and values, from `offsets[j, t]` on."""

    holds: Array
    offsets: Array
    counts: Array
    rows: Array
    values: Array
    sums: Array


class SparseCells:
    """The cells of a sparse panel that have been asked for, in their own units. `holds` marks its columns."""

    def __init__(self, panel: SparsePanel, starts: Array, n_columns: int) -> None:
        self._panel, self._starts = panel, starts
        self.holds = np.zeros(n_columns, dtype=bool)
        self.holds[panel.target] = True
        self._offsets = np.full((n_columns, len(starts) - 1), -1, dtype=np.int64)
        self._counts = np.zeros_like(self._offsets)
        self._counts[panel.target] = panel.count_entries(starts)
        n_entries = int(self._counts.sum())
        self.filled = n_entries / max(len(panel.target) * int(starts[-1]), 1)
        # Only the pages that are written take memory.
        self._rows, self._values, self._used = np.empty(n_entries, dtype=np.int32), np.empty(n_entries), 0

    def load(self, cells: Array) -> Array:
        """Take in those cells of a (p + 1, T) mask that are sparse, and return the mask of the others."""
        new = cells & self.holds[:, None] & (self._offsets < 0)
        if len(sizes := self._counts[new]):
            self._offsets[new] = self._used + np.cumsum(sizes) - sizes
            self._used += int(sizes.sum())
            self._panel.copy_entries(self._starts, np.where(new, self._offsets, -1), self._rows, self._values)
        return cells & ~self.holds[:, None]

    @property
    def copied_bytes(self) -> int:
        return self._used * (self._rows.itemsize + self._values.itemsize)

    def data(self) -> Entries:
        """What the kernels need in order to read cells, and room for their running sums."""
        sums = np.zeros((3, len(self._starts) - 1))
        return Entries(self.holds, self._offsets, self._counts, self._rows, self._values, sums)

    def write(self, columns: Array, t: int, out: Array) -> None:
        """Overwrite the rows of `out`, (columns, rows of timepoint t), that belong to sparse columns."""
        _write_cells(self.data(), columns, t, self._starts[t], out)

    def whole_columns(self, columns: Array, scale: Array) -> csr_array:
        """(columns, rows), divided by their `scale` but not centred. Load all their cells first."""
        counts, offsets = self._counts[columns], self._offsets[columns].ravel()
        ends, sizes = np.cumsum(counts), counts.sum(axis=1)
        entries = np.arange(sizes.sum()) + np.repeat(offsets - ends + counts.ravel(), counts.ravel())
        values = self._values[entries] / np.repeat(scale, sizes)
        bounds = np.append(0, np.cumsum(sizes)).astype(self._rows.dtype)
        return csr_array((values, self._rows[entries], bounds), shape=(len(columns), self._starts[-1]))

    def add_effect(self, cells: Array, values: Array, centre: Array, scale: Array, eta: Array) -> Array:
        """Add to `eta` the effect of the sparse ones among these coefficients. Returns `values` without them."""
        columns, outputs, times = np.unravel_index(cells, (len(self.holds), len(eta), len(self._starts) - 1))
        own = self.holds[columns] & (values != 0)
        columns, outputs, times = columns[own], outputs[own], times[own]
        slopes, levels = values[own] / scale[columns], np.zeros((len(eta), len(self._starts) - 1))
        np.add.at(levels, (outputs, times), slopes * centre[columns])
        eta -= np.repeat(levels, np.diff(self._starts), axis=1)
        _add_entries(self.data(), columns, outputs, times, slopes, eta)
        return np.where(own, 0.0, values)


@kernel(inner=True)
def _span(sparse: Entries, j: int, t: int) -> tuple[int, int]:
    """Where a cell's entries start and stop."""
    return uint64(sparse.offsets[j, t]), uint64(sparse.offsets[j, t] + sparse.counts[j, t])


@kernel()
def _write_cells(sparse: Entries, columns: Array, t: int, low: int, out: Array) -> None:
    holds, rows, values = sparse.holds, sparse.rows, sparse.values
    for c in range(len(columns)):
        if holds[columns[c]]:
            for i in range(out.shape[1]):
                out[c, i] = 0.0
            for e in range(*_span(sparse, columns[c], t)):
                out[c, rows[e] - low] = values[e]


@kernel()
def _add_entries(sparse: Entries, columns: Array, outputs: Array, times: Array, slopes: Array, eta: Array) -> None:
    rows, values = sparse.rows, sparse.values
    for c in range(len(columns)):
        line, slope = eta[outputs[c]], slopes[c]
        for e in range(*_span(sparse, columns[c], times[c])):
            line[uint64(rows[e])] += values[e] * slope


@kernel(vectorise=True, inner=True)
def _total(values: Array, low: int, high: int) -> float:
    total = 0.0
    for i in range(uint64(low), uint64(high)):
        total += values[i]
    return total


@kernel(inner=True)
def start_sums(sparse: Entries, starts: Array, curvature: Array) -> None:
    """Begin with an output whose slope is written out in full."""
    sums = sparse.sums
    for t in range(len(starts) - 1):
        sums[_DEFERRED, t], sums[_SLOPE, t] = 0.0, np.nan
        sums[_CURVATURE, t] = _total(curvature, starts[t], starts[t + 1])


@kernel(vectorise=True, inner=True)
def apply_deferred(sparse: Entries, starts: Array, t: int, curvature: Array, slope: Array) -> None:
    """Write out the slope at timepoint t, for others to read or change."""
    sums = sparse.sums
    deferred = slope.dtype.type(sums[_DEFERRED, t])
    if deferred != 0.0:
        for i in range(uint64(starts[t]), uint64(starts[t + 1])):
            slope[i] += deferred * curvature[i]
    sums[_DEFERRED, t], sums[_SLOPE, t] = 0.0, np.nan


@kernel(inner=True)
def _weighted_sum(sparse: Entries, j: int, t: int, curvature: Array) -> float:
    rows, values = sparse.rows, sparse.values
    total = 0.0
    for e in range(*_span(sparse, j, t)):
        total += curvature[uint64(rows[e])] * values[e]
    return total


@kernel(inner=True)
def sparse_curvature(
    sparse: Entries, starts: Array, j: int, t: int, centre: float, recentre: bool, curvature: Array
) -> tuple[float, float]:
    """Σ curvature·(x − shift)², and the shift: `centre`, or if `recentre` the one that minimises the sum."""
    _, _, counts, rows, values, sums = sparse
    total = sums[_CURVATURE, t]
    if recentre and total > 0.0:
        centre = _weighted_sum(sparse, j, t, curvature) / total
    of_zeros, squares = total, 0.0
    for e in range(*_span(sparse, j, t)):
        own = curvature[uint64(rows[e])]
        of_zeros -= own
        squares += own * (values[e] - centre) ** 2
    if counts[j, t] < starts[t + 1] - starts[t]:
        squares += max(of_zeros, 0.0) * centre * centre
    return (squares if squares > 1e-26 * total * centre * centre else 0.0), centre


@kernel(inner=True)
def sparse_slope(sparse: Entries, starts: Array, j: int, t: int, shift: float, curvature: Array, slope: Array) -> float:
    """Σ (x − shift)·slope."""
    rows, values, sums = sparse.rows, sparse.values, sparse.sums
    deferred, total = sums[_DEFERRED, t], 0.0
    if np.isnan(sums[_SLOPE, t]):
        sums[_SLOPE, t] = _total(slope, starts[t], starts[t + 1]) + deferred * sums[_CURVATURE, t]
    for e in range(*_span(sparse, j, t)):
        i = uint64(rows[e])
        total += values[e] * (slope[i] + deferred * curvature[i])
    return total - shift * sums[_SLOPE, t]


@kernel(inner=True)
def move_sparse(sparse: Entries, j: int, t: int, shift: float, step: float, curvature: Array, slope: Array) -> None:
    """Add (x − shift)·step·curvature to the slope."""
    rows, values, sums = sparse.rows, sparse.values, sparse.sums
    total = 0.0
    for e in range(*_span(sparse, j, t)):
        i = uint64(rows[e])
        change = values[e] * step * curvature[i]
        slope[i] += change
        total += change
    sums[_DEFERRED, t] -= shift * step
    sums[_SLOPE, t] += total - shift * step * sums[_CURVATURE, t]


@kernel(inner=True)
def sparse_overlap(
    data: Cells, sparse: Entries, j: int, m: int, t: int, shift: float, other_shift: float, curvature: Array
) -> float:
    """Σ curvature·(x_j − shift)·(x_m − other_shift), where column j is sparse, and m may be."""
    pool, offsets, starts = data.pool, data.offsets, data.starts
    holds, firsts, counts, rows, values, sums = sparse
    both, other = 0.0, 0.0
    if holds[m]:
        other = _weighted_sum(sparse, m, t, curvature) - other_shift * sums[_CURVATURE, t]
        at, stop = firsts[m, t], firsts[m, t] + counts[m, t]
        for e in range(*_span(sparse, j, t)):
            while at < stop and rows[at] < rows[e]:
                at += 1
            value = values[at] if at < stop and rows[at] == rows[e] else 0.0
            both += curvature[rows[e]] * values[e] * (value - other_shift)
    else:
        cell = offsets[m, t] - starts[t]
        for i in range(starts[t], starts[t + 1]):
            other += curvature[i] * (pool[cell + i] - other_shift)
        for e in range(*_span(sparse, j, t)):
            both += curvature[rows[e]] * values[e] * (pool[cell + rows[e]] - other_shift)
    return both - shift * other
