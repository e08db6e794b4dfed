"""Predictors that are mostly zero, read in place from a matrix of compressed rows."""

from functools import partial

import numpy as np
from numba import uint64
from scipy.sparse import csr_array

from timefuse.compiled import Array, kernel, read_only
from timefuse.threads import in_threads, spans


class SparsePanel:
    """`matrix[rows][:, source]` holds the design's columns `target`. Centring never touches the zeros."""

    def __init__(self, matrix: csr_array, rows: Array, source: Array, target: Array) -> None:
        self.matrix = matrix
        self.rows = np.array(rows, dtype=np.int64)
        self.source, self.target = source, target
        self._entries = tuple(map(read_only, (matrix.indptr, matrix.indices, matrix.data)))

    def _by_timepoint(self, compiled: partial[None], starts: Array) -> None:
        in_threads(compiled, spans(4 * starts * (self.matrix.nnz // self.matrix.shape[0] + 1)))

    def products(self, starts: Array, centre: Array, vectors: Array) -> Array:
        out = np.zeros((len(starts) - 1, (len(vectors) + 1) // 2, self.matrix.shape[1], 2))
        totals = np.zeros((len(out), len(vectors)))
        self._by_timepoint(partial(_products, self._entries, self.rows, starts, vectors, out, totals), starts)
        sums = out.transpose(2, 1, 3, 0)[self.source].reshape(len(self.source), -1, len(out))[:, : len(vectors)]
        return sums - centre[self.target, None, None] * totals.T

    def moments(self, weights: Array) -> tuple[Array, Array]:
        origin = self.matrix[[self.rows[weights.argmax()]]].toarray()[0].astype(np.float64)  # against cancellation
        out = np.zeros((len(origin), 4))
        _moments(self._entries, self.rows, weights / weights.sum(), origin, out)
        (count, share, offset, square), origin = out[self.source].T, origin[self.source]
        zeros = np.where(count < np.count_nonzero(weights), np.maximum(1.0 - share, 0.0), 0.0)
        with np.errstate(over="ignore", invalid="ignore"):  # the caller names such a column
            offset, square = offset - zeros * origin, square + zeros * origin**2
            return origin + offset, np.sqrt(np.maximum(square - offset**2, 0.0))

    def count_entries(self, starts: Array) -> Array:
        """How many entries each cell has: (columns, T)."""
        out = np.zeros((len(starts) - 1, self.matrix.shape[1]), dtype=np.int64)
        self._by_timepoint(partial(_count_entries, self._entries, self.rows, starts, out), starts)
        return out.T[self.source]

    def copy_entries(self, starts: Array, offsets: Array, rows: Array, values: Array) -> None:
        """Copy each cell's entries, in order, to `rows` and `values` from `offsets[j, t]` on, unless that is −1."""
        cursors = np.full((len(starts) - 1, self.matrix.shape[1]), -1)
        cursors[:, self.source] = offsets[self.target].T
        self._by_timepoint(partial(_copy_entries, self._entries, self.rows, starts, cursors, rows, values), starts)


@kernel()
def _products(
    entries: tuple, rows: Array, starts: Array, vectors: Array, out: Array, totals: Array, first: int, stop: int
) -> None:
    """out[t, k // 2, j, k % 2] = Σ_i x_ij·vectors[k, i] and totals[t, k] = Σ_i vectors[k, i], for t in first..stop."""
    bounds, columns, values = entries
    for t in range(first, stop):
        # Two vectors at a time share each scattered write's cache line.
        for k in range(0, len(vectors), 2):
            sums, other = out[t, k // 2], min(k + 1, len(vectors) - 1)
            total_a = total_b = 0.0
            for i in range(starts[t], starts[t + 1]):
                a, b = vectors[k, i], vectors[other, i]
                total_a, total_b = total_a + a, total_b + b
                for e in range(uint64(bounds[rows[i]]), uint64(bounds[rows[i] + 1])):
                    j, value = uint64(columns[e]), values[e]
                    sums[j, 0] += value * a
                    sums[j, 1] += value * b
            totals[t, k], totals[t, other] = total_a, total_b


@kernel()
def _moments(entries: tuple, rows: Array, weights: Array, origin: Array, out: Array) -> None:
    """Add to out[j], over the entries that have weight: 1, w, w·(x − origin) and w·(x − origin)²."""
    bounds, columns, values = entries
    for i in range(len(rows)):
        weight = weights[i]
        for e in range(bounds[rows[i]], bounds[rows[i] + 1]):
            j = columns[e]
            z = values[e] - origin[j]
            out[j, 0] += weight > 0.0
            out[j, 1] += weight
            out[j, 2] += weight * z
            out[j, 3] += weight * z * z


@kernel()
def _count_entries(entries: tuple, rows: Array, starts: Array, out: Array, first: int, stop: int) -> None:
    bounds, columns, _ = entries
    for t in range(first, stop):
        counts = out[t]
        for i in range(starts[t], starts[t + 1]):
            for e in range(uint64(bounds[rows[i]]), uint64(bounds[rows[i] + 1])):
                counts[uint64(columns[e])] += 1


@kernel()
def _copy_entries(
    entries: tuple, rows: Array, starts: Array, cursors: Array, to_rows: Array, to_values: Array, first: int, stop: int
) -> None:
    bounds, columns, values = entries
    for t in range(first, stop):
        cursor = cursors[t]
        if cursor.max() < 0:
            continue
        for i in range(starts[t], starts[t + 1]):
            for e in range(uint64(bounds[rows[i]]), uint64(bounds[rows[i] + 1])):
                j = uint64(columns[e])
                if cursor[j] >= 0:
                    to_rows[cursor[j]], to_values[cursor[j]] = i, values[e]
                    cursor[j] += 1
