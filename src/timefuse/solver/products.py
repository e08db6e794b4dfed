"""Kernels that stream over a whole predictor matrix where it lies, by row or by column.

Each value is clipped to its column's `limits` (2, columns) as it is read, so that winsorizing needs no copy. By row,
a gap first takes its value from `fills`, which has one row, or one for each timepoint. So imputing needs none either.
"""

from typing import NamedTuple

import numpy as np
from numba import uint64

from timefuse.compiled import Array, kernel


class Cells(NamedTuple):
    """Column j at timepoint t is (`pool[offsets[j, t]:]` − `centre[j]`) / `scale[j]`, for the rows from `starts[t]`."""

    pool: Array
    offsets: Array
    starts: Array
    centre: Array
    scale: Array


@kernel(inner=True)
def _clip(value: float, low: float, high: float) -> float:
    value = low if value < low else value
    return high if value > high else value


@kernel(inner=True)
def _read(value: float, fill: float, low: float, high: float) -> float:
    return _clip(fill if value != value else value, low, high)


@kernel(vectorise=True)
def products_by_row(
    matrix: Array,
    rows: Array,
    limits: Array,
    fills: Array,
    starts: Array,
    centre: Array,
    vectors: Array,
    out: Array,
    first: int,
    stop: int,
) -> None:
    """out[t, k, j] += Σ_i (x_ij − centre_j)·vectors[k, i] over the rows i of timepoints first..stop."""
    n_vectors, n_columns = vectors.shape[0], matrix.shape[1]
    lows, highs, spare = limits[0], limits[1], np.zeros(n_columns)
    weight = np.zeros((2, 4))
    for t in range(first, stop):
        last, fill = starts[t + 1] - 1, fills[min(t, len(fills) - 1)]
        # Four rows and two vectors at a time keep the loop bound by memory, not by its own stores.
        for i in range(starts[t], last + 1, 4):
            x0, x1 = matrix[rows[i]], matrix[rows[min(i + 1, last)]]
            x2, x3 = matrix[rows[min(i + 2, last)]], matrix[rows[min(i + 3, last)]]
            for k in range(0, n_vectors, 2):
                for a in range(2):
                    for b in range(4):
                        weight[a, b] = vectors[k + a, i + b] if k + a < n_vectors and i + b <= last else 0.0
                a0, a1, a2, a3 = weight[0, 0], weight[0, 1], weight[0, 2], weight[0, 3]
                b0, b1, b2, b3 = weight[1, 0], weight[1, 1], weight[1, 2], weight[1, 3]
                out_a = out[t, k]
                out_b = out[t, k + 1] if k + 1 < n_vectors else spare
                for j in range(n_columns):
                    gap, low, high, c = fill[j], lows[j], highs[j], centre[j]
                    z0, z1 = _read(x0[j], gap, low, high) - c, _read(x1[j], gap, low, high) - c
                    z2, z3 = _read(x2[j], gap, low, high) - c, _read(x3[j], gap, low, high) - c
                    out_a[j] += z0 * a0 + z1 * a1 + z2 * a2 + z3 * a3
                    out_b[j] += z0 * b0 + z1 * b1 + z2 * b2 + z3 * b3


@kernel(vectorise=True, inner=True)
def _interleave(columns: Array, limits: Array, centre: Array, j0: int, interleaved: Array) -> tuple[int, int, int]:
    """Rows are picked in order of time. Interleaving four centred columns makes each pick serve all four.

    Returns the other three columns; the last one of the matrix is repeated to make up the number.
    """
    last = len(columns) - 1
    j1, j2, j3 = min(j0 + 1, last), min(j0 + 2, last), min(j0 + 3, last)
    x0, x1, x2, x3 = columns[j0], columns[j1], columns[j2], columns[j3]
    c0, c1, c2, c3 = centre[j0], centre[j1], centre[j2], centre[j3]
    low0, low1, low2, low3 = limits[0, j0], limits[0, j1], limits[0, j2], limits[0, j3]
    high0, high1, high2, high3 = limits[1, j0], limits[1, j1], limits[1, j2], limits[1, j3]
    for i in range(len(x0)):
        interleaved[4 * i] = _clip(x0[i], low0, high0) - c0
        interleaved[4 * i + 1] = _clip(x1[i], low1, high1) - c1
        interleaved[4 * i + 2] = _clip(x2[i], low2, high2) - c2
        interleaved[4 * i + 3] = _clip(x3[i], low3, high3) - c3
    return j1, j2, j3


@kernel(inner=True)
def _pick(interleaved: Array, row: int) -> tuple[float, float, float, float]:
    at = uint64(4 * row)
    return interleaved[at], interleaved[at + uint64(1)], interleaved[at + uint64(2)], interleaved[at + uint64(3)]


@kernel(vectorise=True)
def products_by_column(
    columns: Array,
    rows: Array,
    limits: Array,
    starts: Array,
    centre: Array,
    vectors: Array,
    out: Array,
    first: int,
    stop: int,
) -> None:
    """out[j, k, t] = Σ_i (x_ij − centre_j)·vectors[k, i] for the columns 4·first..4·stop."""
    n_vectors = vectors.shape[0]
    interleaved = np.empty(4 * columns.shape[1])
    for j0 in range(4 * first, 4 * stop, 4):
        j1, j2, j3 = _interleave(columns, limits, centre, j0, interleaved)
        for k in range(0, n_vectors, 2):
            m = min(k + 1, n_vectors - 1)
            vector_a, vector_b = vectors[k], vectors[m]
            for t in range(len(starts) - 1):
                a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = 0.0
                for i in range(uint64(starts[t]), uint64(starts[t + 1])):
                    a, b = vector_a[i], vector_b[i]
                    z0, z1, z2, z3 = _pick(interleaved, rows[i])
                    a0, a1, a2, a3 = a0 + z0 * a, a1 + z1 * a, a2 + z2 * a, a3 + z3 * a
                    b0, b1, b2, b3 = b0 + z0 * b, b1 + z1 * b, b2 + z2 * b, b3 + z3 * b
                out[j3, m, t], out[j2, m, t], out[j1, m, t], out[j0, m, t] = b3, b2, b1, b0
                out[j3, k, t], out[j2, k, t], out[j1, k, t], out[j0, k, t] = a3, a2, a1, a0


@kernel(vectorise=True)
def moments_by_row(
    matrix: Array,
    rows: Array,
    limits: Array,
    fills: Array,
    starts: Array,
    weights: Array,
    origin: Array,
    out: Array,
    first: int,
    stop: int,
) -> None:
    """Add Σ w·(x − origin) to out[b, 0] and Σ w·(x − origin)² to out[b, 1], for the blocks b of rows first..stop."""
    lows, highs = limits[0], limits[1]
    for block in range(first, stop):
        sums, squares, last = out[block, 0], out[block, 1], starts[block + 1] - 1
        fill = fills[min(block, len(fills) - 1)]
        for i in range(starts[block], last + 1, 2):
            x0, x1 = matrix[rows[i]], matrix[rows[min(i + 1, last)]]
            w0, w1 = weights[i], weights[i + 1] if i < last else 0.0
            for j in range(len(origin)):
                low, high = lows[j], highs[j]
                z0, z1 = _read(x0[j], fill[j], low, high) - origin[j], _read(x1[j], fill[j], low, high) - origin[j]
                sums[j] += w0 * z0 + w1 * z1
                squares[j] += w0 * z0 * z0 + w1 * z1 * z1


@kernel(vectorise=True)
def moments_by_column(
    columns: Array, rows: Array, limits: Array, weights: Array, origin: Array, out: Array, first: int, stop: int
) -> None:
    """As `moments_by_row`, with all rows as one block, for the columns 4·first..4·stop."""
    interleaved = np.empty(4 * columns.shape[1])
    for j0 in range(4 * first, 4 * stop, 4):
        j1, j2, j3 = _interleave(columns, limits, origin, j0, interleaved)
        a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = 0.0
        for i in range(len(rows)):
            z0, z1, z2, z3 = _pick(interleaved, rows[i])
            w0, w1, w2, w3 = weights[i] * z0, weights[i] * z1, weights[i] * z2, weights[i] * z3
            a0, a1, a2, a3 = a0 + w0, a1 + w1, a2 + w2, a3 + w3
            b0, b1, b2, b3 = b0 + w0 * z0, b1 + w1 * z1, b2 + w2 * z2, b3 + w3 * z3
        out[0, j3], out[0, j2], out[0, j1], out[0, j0] = a3, a2, a1, a0
        out[1, j3], out[1, j2], out[1, j1], out[1, j0] = b3, b2, b1, b0


@kernel()
def copy_cells(
    flat: Array,
    row_offsets: Array,
    starts: Array,
    cell_starts: Array,
    column_offsets: Array,
    limits: Array,
    fills: Array,
    origins: Array,
    factors: Array,
    targets: Array,
    pool: Array,
    first: int,
    stop: int,
) -> None:
    """Copy cells (one column at one timepoint, listed by timepoint) out of a flattened matrix.

    Each value x goes to the pool as (x − origin)·factor. Here `limits` and `fills` go by cell.
    """
    for t in range(first, stop):
        # A few rows at a time: their cache lines then serve neighbouring columns too.
        for start in range(starts[t], starts[t + 1], 8):
            end = min(start + 8, starts[t + 1])
            for cell in range(cell_starts[t], cell_starts[t + 1]):
                source, target, fill = column_offsets[cell], targets[cell] - starts[t], fills[cell]
                low, high, origin, factor = limits[0, cell], limits[1, cell], origins[cell], factors[cell]
                for i in range(start, end):
                    value = _read(flat[uint64(source + row_offsets[uint64(i)])], fill, low, high)
                    pool[uint64(target + i)] = (value - origin) * factor


@kernel()  # it vectorises as it is, and reordering would move the division into the loop
def add_cells(data: Cells, cells: Array, values: Array, eta: Array, first: int, stop: int) -> None:
    """Add the effect of the coefficients at `cells` (raveled) to the linear predictor, at timepoints first..stop."""
    pool, starts = data.pool, data.starts
    n_outputs, n_times = eta.shape[0], len(starts) - 1
    for c in range(len(cells)):
        trajectory, t = cells[c] // n_times, cells[c] % n_times
        if values[c] != 0.0 and first <= t < stop:
            j, k = trajectory // n_outputs, uint64(trajectory % n_outputs)
            cell, row = uint64(data.offsets[j, t]), uint64(starts[t])
            shift, factor = data.centre[j], values[c] / data.scale[j]
            for i in range(uint64(starts[t + 1] - starts[t])):
                eta[k, row + i] += (pool[cell + i] - shift) * factor


@kernel()
def standardise_cells(data: Cells, columns: Array, times: Array, out: Array, first: int, stop: int) -> None:
    """Copy the listed cells first..stop, centred and scaled, to the same places in another pool."""
    pool, starts = data.pool, data.starts
    for c in range(first, stop):
        j, t = columns[c], times[c]
        cell, centre, factor = uint64(data.offsets[j, t]), data.centre[j], 1.0 / data.scale[j]
        for i in range(uint64(starts[t + 1] - starts[t])):
            out[cell + i] = (pool[cell + i] - centre) * factor
