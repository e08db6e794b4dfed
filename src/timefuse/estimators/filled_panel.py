"""Predictors with gaps, which the solver reads from the table in place. A fold then needs no copy of them."""

from functools import partial

import numpy as np
from numba import uint64
from scipy.sparse import issparse

from timefuse.compiled import Array, kernel, read_only
from timefuse.features.encoding import Encoded
from timefuse.solver.panel import DensePanel, Panel
from timefuse.solver.sparse_panel import SparsePanel
from timefuse.threads import in_threads, spans


def panel_of(part: Encoded, starts: Array) -> Panel | SparsePanel:
    if part.fills is not None:
        return FilledPanel(part, starts)
    if issparse(part.matrix):
        return SparsePanel(part.matrix, part.rows, part.source, part.target)
    return DensePanel(part.matrix, part.rows, part.source, part.target, part.limits)


class FilledPanel:
    """A `Panel` over a matrix that lies by row. Each value is filled and held within its limits as it is read."""

    def __init__(self, part: Encoded, starts: Array) -> None:
        self._matrix, self._rows = read_only(part.matrix), np.array(part.rows, dtype=np.int64)
        self._starts, self._source = np.array(starts, dtype=np.int64), part.source
        self.target, self.dtype = part.target, part.matrix.dtype
        # The columns of the matrix that are not ours read as 0.
        self._fills, self._limits = (np.zeros((size, part.matrix.shape[1])) for size in (len(starts) - 1, 2))
        self._fills[:, part.source], self._limits[:, part.source] = part.fills, part.limits

    def _by_timepoint(self, compiled: partial[None], *arguments: Array) -> None:
        table = (self._matrix, self._rows, self._starts, self._fills, self._limits)
        in_threads(partial(compiled, *table, *arguments), spans(self._starts * self._matrix.shape[1]))

    def products(self, starts: Array, centre: Array, vectors: Array) -> Array:
        origin = np.zeros(self._matrix.shape[1])
        origin[self._source] = centre[self.target]
        out = np.zeros((len(starts) - 1, len(vectors), len(origin)))
        self._by_timepoint(_products, origin, vectors, out)
        return out.T[self._source]

    def moments(self, weights: Array) -> tuple[Array, Array]:
        heaviest = weights.argmax()
        values, t = self._matrix[self._rows[heaviest]], np.searchsorted(self._starts, heaviest, side="right") - 1
        origin = np.clip(np.where(np.isnan(values), self._fills[t], values), *self._limits)  # against cancellation
        out = np.zeros((len(self._starts) - 1, 2, len(origin)))
        self._by_timepoint(_moments, origin, weights / weights.sum(), out)
        offset, square = out.sum(axis=0)[:, self._source]
        with np.errstate(over="ignore", invalid="ignore"):  # the caller names such a column
            return origin[self._source] + offset, np.sqrt(np.maximum(square - offset**2, 0.0))

    def copy_cells(self, starts: Array, wanted: Array, origin: Array, unit: Array, offsets: Array, pool: Array) -> None:
        times, which = np.nonzero(wanted[self.target].T)
        if len(which):
            columns, firsts = self.target[which], np.searchsorted(times, np.arange(len(starts)))
            cells = (self._source[which], origin[columns], 1.0 / unit[columns], offsets[columns, times])
            self._by_timepoint(_copy_cells, firsts, *cells, pool)


@kernel(inner=True)
def _read(value: float, fill: float, low: float, high: float) -> float:
    value = fill if value != value else value
    value = low if value < low else value
    return high if value > high else value


@kernel(vectorise=True)
def _products(
    matrix: Array,
    rows: Array,
    starts: Array,
    fills: Array,
    limits: Array,
    centre: Array,
    vectors: Array,
    out: Array,
    first: int,
    stop: int,
) -> None:
    """out[t, k, j] += Σ_i (x_ij − centre_j)·vectors[k, i] over the rows i of timepoints first..stop."""
    lows, highs, spare, weight = limits[0], limits[1], np.zeros(len(centre)), np.zeros((2, 4))
    for t in range(first, stop):
        last, own = starts[t + 1] - 1, fills[t]
        # Four rows and two vectors at a time keep the loop bound by memory, not by its own stores.
        for i in range(starts[t], last + 1, 4):
            x0, x1 = matrix[rows[i]], matrix[rows[min(i + 1, last)]]
            x2, x3 = matrix[rows[min(i + 2, last)]], matrix[rows[min(i + 3, last)]]
            for k in range(0, len(vectors), 2):
                for a in range(2):
                    for b in range(4):
                        weight[a, b] = vectors[k + a, i + b] if k + a < len(vectors) and i + b <= last else 0.0
                a0, a1, a2, a3 = weight[0, 0], weight[0, 1], weight[0, 2], weight[0, 3]
                b0, b1, b2, b3 = weight[1, 0], weight[1, 1], weight[1, 2], weight[1, 3]
                out_a, out_b = out[t, k], out[t, k + 1] if k + 1 < len(vectors) else spare
                for j in range(len(centre)):
                    fill, low, high, c = own[j], lows[j], highs[j], centre[j]
                    z0, z1 = _read(x0[j], fill, low, high) - c, _read(x1[j], fill, low, high) - c
                    z2, z3 = _read(x2[j], fill, low, high) - c, _read(x3[j], fill, low, high) - c
                    out_a[j] += z0 * a0 + z1 * a1 + z2 * a2 + z3 * a3
                    out_b[j] += z0 * b0 + z1 * b1 + z2 * b2 + z3 * b3


@kernel(vectorise=True)
def _moments(
    matrix: Array,
    rows: Array,
    starts: Array,
    fills: Array,
    limits: Array,
    origin: Array,
    weights: Array,
    out: Array,
    first: int,
    stop: int,
) -> None:
    """Add Σ w·(x − origin) to out[t, 0] and Σ w·(x − origin)² to out[t, 1], for the timepoints first..stop."""
    lows, highs = limits[0], limits[1]
    for t in range(first, stop):
        sums, squares, own = out[t, 0], out[t, 1], fills[t]
        for i in range(starts[t], starts[t + 1]):
            values, weight = matrix[rows[i]], weights[i]
            for j in range(len(origin)):
                z = _read(values[j], own[j], lows[j], highs[j]) - origin[j]
                sums[j] += weight * z
                squares[j] += weight * z * z


@kernel()
def _copy_cells(
    matrix: Array,
    rows: Array,
    starts: Array,
    fills: Array,
    limits: Array,
    cell_starts: Array,
    columns: Array,
    origins: Array,
    factors: Array,
    targets: Array,
    pool: Array,
    first: int,
    stop: int,
) -> None:
    """Copy cells, listed by timepoint, to the pool. Each value x goes there as (x − origin)·factor."""
    for t in range(first, stop):
        # A few rows at a time: their cache lines then serve neighbouring columns too.
        for start in range(starts[t], starts[t + 1], 16):
            for cell in range(cell_starts[t], cell_starts[t + 1]):
                j, target = uint64(columns[cell]), targets[cell] - starts[t]
                fill, low, high, origin, factor = fills[t, j], limits[0, j], limits[1, j], origins[cell], factors[cell]
                for i in range(start, min(start + 16, starts[t + 1])):
                    value = _read(matrix[uint64(rows[uint64(i)]), j], fill, low, high)
                    pool[uint64(target + i)] = (value - origin) * factor
