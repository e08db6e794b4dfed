"""One sweep of block coordinate descent on the penalised quadratic model of the loss.

A block is one trajectory, or one group of them, and a cell is one column at one timepoint. As a function of a block's
values x the model is Σ (weight·x²/2 − linear·x), since timepoints share no rows. `slope` is the model's derivative in
the linear predictor, from which each cell's linear term is one inner product.
"""

from typing import NamedTuple

import numpy as np
from numba import uint64

from timefuse.compiled import Array, kernel
from timefuse.solver.products import Cells
from timefuse.solver.prox import CELL, COLUMN, FIRST, GROUP, L1, L2, ORDER, OUTPUT, RIDGE, STOP, prox_block
from timefuse.solver.prox_fused import mark_pieces, move_pieces
from timefuse.solver.sparse_cells import (
    Entries,
    apply_deferred,
    move_sparse,
    sparse_curvature,
    sparse_overlap,
    sparse_slope,
    start_sums,
)

# Rows of the table of cells: the curvature used, the raw value at which the column is centred, whether it
# varies there and whether this sweep updates it (1 or 0), and scratch for the proximal map.
WEIGHT, _SHIFT, _VARIES, _UPDATED, _LINEAR, _NEW = range(6)
CELL_ROWS = 6
# Rows of the table of moves that have yet to reach the slope, one for each timepoint.
_STEP, _PENDING_SHIFT, _PENDING_OFFSET = range(3)
MOVE_ROWS = 3
# Which blocks a sweep visits: all, measuring their curvature; all; or the nonzero ones at an unconverged timepoint.
# PIECES is as NONZERO, but of a step function it moves only the constant pieces that reach such a timepoint.
MEASURE, ALL, NONZERO, PIECES = range(4)


class Terms(NamedTuple):
    """The penalty on a working set; see `prox`. Output k's intercepts are the values from `intercept_cells[k]` on."""

    segments: Array
    blocks: Array
    strengths: Array
    bands: Array
    memory: Array
    intercept_cells: Array


class QuadraticModel(NamedTuple):
    """The quadratic model, as in `Expansion`. Sums over rows are taken in its precision."""

    gradient: Array
    curvature: Array
    coupling: Array


class Position(NamedTuple):
    """`moved` is the change so far in the linear predictor, and `pooled` its sum over outputs, times the coupling."""

    values: Array
    moved: Array
    pooled: Array


class Scratch(NamedTuple):
    """One output's slope, now and before its blocks; the tables of cells and of moves; room for the proximal map."""

    slopes: Array
    cells: Array
    moves: Array
    work: Array


@kernel(vectorise=True, inner=True)
def _cell_curvature(
    pool: Array, offset: int, low: int, high: int, centre: float, recentre: bool, curvature: Array
) -> tuple[float, float]:
    """Σ curvature·(x − shift)², and the shift: `centre`, or if `recentre` the one that minimises the sum."""
    # Unsigned indices spare the check for negative ones, which would stop vectorisation.
    cell, row, n = uint64(offset), uint64(low), uint64(high - low)
    real = curvature.dtype.type
    for _ in range(2):
        total, moment, squares, shift = real(0), real(0), real(0), real(centre)
        for i in range(n):
            z = pool[cell + i] - shift
            total += curvature[row + i]
            moment += curvature[row + i] * z
            squares += curvature[row + i] * z * z
        if not (recentre and total > 0.0):
            break
        centre = shift + moment / total
        explained = moment / total * moment
        squares -= explained
        if squares >= 1e-3 * explained:  # else its digits have cancelled: go again from the new centre
            break
    rounding = 500.0 * np.finfo(curvature.dtype).eps * centre
    return (squares if squares > total * rounding * rounding else 0.0), centre


@kernel(vectorise=True, inner=True)
def _cell_slope(data: Cells, j: int, t: int, shift: float, moves: Array, curvature: Array, slope: Array) -> float:
    """Σ (x − shift)·slope. The last move is made in the same loop, while this cell is on its way from memory."""
    pool, real = data.pool, slope.dtype.type
    cell, row, n = uint64(data.offsets[j, t]), uint64(data.starts[t]), uint64(data.starts[t + 1] - data.starts[t])
    pending, pending_shift = uint64(moves[_PENDING_OFFSET, t]), real(moves[_PENDING_SHIFT, t])
    step = real(moves[_STEP, t])
    total, own_shift = real(0), real(shift)
    if step == 0.0:
        for i in range(n):
            total += (pool[cell + i] - own_shift) * slope[row + i]
        return total
    for i in range(n):
        after = slope[row + i] + (pool[pending + i] - pending_shift) * step * curvature[row + i]
        slope[row + i] = after
        total += (pool[cell + i] - own_shift) * after
    moves[_STEP, t] = 0.0
    return total


@kernel(vectorise=True, inner=True)
def _finish_move(data: Cells, t: int, moves: Array, curvature: Array, slope: Array) -> None:
    pool, real, row = data.pool, slope.dtype.type, uint64(data.starts[t])
    pending, step, shift = uint64(moves[_PENDING_OFFSET, t]), real(moves[_STEP, t]), real(moves[_PENDING_SHIFT, t])
    if step != 0.0:
        for i in range(uint64(data.starts[t + 1] - data.starts[t])):
            slope[row + i] += (pool[pending + i] - shift) * step * curvature[row + i]
        moves[_STEP, t] = 0.0


@kernel(vectorise=True, inner=True)
def _cell_overlap(
    pool: Array,
    offset: int,
    other: int,
    low: int,
    high: int,
    shift: float,
    other_shift: float,
    curvature: Array,
) -> float:
    a, b, row = uint64(offset), uint64(other), uint64(low)
    total = 0.0
    for i in range(uint64(high - low)):
        total += curvature[row + i] * (pool[a + i] - shift) * (pool[b + i] - other_shift)
    return total


# The next four choose between a dense cell and a sparse one. If `sparse` is None, Numba compiles no choice.
@kernel(vectorise=True, inner=True)
def _curvature(
    data: Cells, sparse: Entries | None, j: int, t: int, recentre: bool, curvature: Array
) -> tuple[float, float]:
    pool, offsets, starts, centre = data.pool, data.offsets, data.starts, data.centre
    if sparse is not None and sparse.holds[j]:
        return sparse_curvature(sparse, starts, j, t, centre[j], recentre, curvature)
    return _cell_curvature(pool, offsets[j, t], starts[t], starts[t + 1], centre[j], recentre, curvature)


@kernel(vectorise=True, inner=True)
def _overlap(
    data: Cells, sparse: Entries | None, j: int, m: int, t: int, shift: float, other_shift: float, curvature: Array
) -> float:
    pool, offsets, starts = data.pool, data.offsets, data.starts
    if sparse is not None and sparse.holds[j]:
        return sparse_overlap(data, sparse, j, m, t, shift, other_shift, curvature)
    if sparse is not None and sparse.holds[m]:
        return sparse_overlap(data, sparse, m, j, t, other_shift, shift, curvature)
    return _cell_overlap(pool, offsets[j, t], offsets[m, t], starts[t], starts[t + 1], shift, other_shift, curvature)


@kernel(vectorise=True, inner=True)
def _slope(
    data: Cells, sparse: Entries | None, j: int, t: int, shift: float, moves: Array, curvature: Array, slope: Array
) -> float:
    if sparse is not None:
        if sparse.holds[j]:
            _finish_move(data, t, moves, curvature, slope)  # sparse cells read the slope as it stands
            return sparse_slope(sparse, data.starts, j, t, shift, curvature, slope)
        apply_deferred(sparse, data.starts, t, curvature, slope)
    return _cell_slope(data, j, t, shift, moves, curvature, slope)


@kernel(vectorise=True, inner=True)
def _move(
    data: Cells,
    sparse: Entries | None,
    j: int,
    t: int,
    shift: float,
    step: float,
    moves: Array,
    curvature: Array,
    slope: Array,
) -> None:
    if sparse is not None and sparse.holds[j]:
        move_sparse(sparse, j, t, shift, step, curvature, slope)
        return
    _finish_move(data, t, moves, curvature, slope)
    moves[_STEP, t], moves[_PENDING_SHIFT, t], moves[_PENDING_OFFSET, t] = step, shift, data.offsets[j, t]
    if sparse is not None:  # the sum of the slope is no longer known
        apply_deferred(sparse, data.starts, t, curvature, slope)


@kernel(inner=True)
def _measure_block(
    data: Cells,
    sparse: Entries | None,
    segments: Array,
    strengths: Array,
    recentre: bool,
    curvature: Array,
    cells: Array,
) -> None:
    """Fill in the diagonal curvature of a block. Timepoints share no rows, so it is exact for one column."""
    scale = data.scale
    for s in range(len(segments)):
        j, cell = segments[s, COLUMN], segments[s, CELL] - segments[s, FIRST]
        for t in range(segments[s, FIRST], segments[s, STOP]):
            squares, cells[_SHIFT, cell + t] = _curvature(data, sparse, j, t, recentre, curvature)
            cells[WEIGHT, cell + t] = cells[_LINEAR, cell + t] = squares / scale[j] ** 2
            cells[_VARIES, cell + t] = squares > 0.0
            # The columns of a group move at once; Gershgorin's bound on their correlations keeps that safe.
            for other in range(s):
                m, c = segments[other, COLUMN], segments[other, CELL] + t
                if squares > 0.0 and cells[_VARIES, c]:
                    shift, other_shift = cells[_SHIFT, cell + t], cells[_SHIFT, c]
                    overlap = _overlap(data, sparse, j, m, t, shift, other_shift, curvature)
                    ratio = np.sqrt(cells[_LINEAR, cell + t] / cells[_LINEAR, c])
                    cells[WEIGHT, cell + t] += abs(overlap) / (scale[j] * scale[m]) * ratio
                    cells[WEIGHT, c] += abs(overlap) / (scale[j] * scale[m]) / ratio
    for s in range(len(segments)):
        j, cell, n = segments[s, COLUMN], segments[s, CELL], segments[s, STOP] - segments[s, FIRST]
        heaviest = 0.0
        for c in range(cell, cell + n):
            heaviest = max(heaviest, cells[WEIGHT, c])
        # The proximal maps need positive weights of bounded spread. Raising one only shortens its step.
        spread = 1e-4 if strengths[j, ORDER] > 0 else 1e-9 if strengths[j, L2] > 0.0 else 1e-20
        for c in range(cell, cell + n):
            cells[WEIGHT, c] = max(cells[WEIGHT, c], spread * heaviest if heaviest > 1e-60 else 1e-12)
            cells[WEIGHT, c] += strengths[j, RIDGE]


@kernel(vectorise=True, inner=True)
def _open_output(model: QuadraticModel, k: int, moved: Array, pooled: Array, slopes: Array) -> None:
    """Write the model's slope for output k to both rows of `slopes`."""
    gradient, curvature, coupling = model.gradient, model.curvature, model.coupling
    for i in range(len(pooled)):
        others = pooled[i] - coupling[k, i] * moved[k, i]
        slopes[0, i] = slopes[1, i] = gradient[k, i] + curvature[k, i] * moved[k, i] - coupling[k, i] * others


@kernel(vectorise=True, inner=True)
def _close_output(model: QuadraticModel, k: int, slopes: Array, moved: Array, pooled: Array) -> None:
    """Recover output k's move from the change in its slope. Tracking one array, not two, halves the traffic."""
    curvature, coupling = model.curvature, model.coupling
    for i in range(len(pooled)):
        step = (slopes[0, i] - slopes[1, i]) / curvature[k, i]
        moved[k, i] += step
        pooled[i] += coupling[k, i] * step


@kernel()
def sweep(
    data: Cells,
    sparse: Entries | None,
    terms: Terms,
    model: QuadraticModel,
    position: Position,
    scratch: Scratch,
    visit: int,
    mode: int,
    unconverged: Array,
    progress: Array,
) -> None:
    """Update the blocks in turn, and add Σ weight·step² to each timepoint's `progress`.

    `mode` is an argument because Numba would compile the proximal map again for a constant.
    """
    starts, centre, scale = data.starts, data.centre, data.scale
    segments, blocks, strengths = terms.segments, terms.blocks, terms.strengths
    values, moved, pooled = position.values, position.moved, position.pooled
    slopes, cells, moves = scratch.slopes, scratch.cells, scratch.moves
    intercept = len(strengths) - 1
    free_intercept = strengths[intercept, L2] == 0.0
    slope, weights, linear, news = slopes[0], cells[WEIGHT], cells[_LINEAR], cells[_NEW]
    updated, n_times = cells[_UPDATED], len(starts) - 1
    for k in range(len(moved)):
        curvature = model.curvature[k]
        _open_output(model, k, moved, pooled, slopes)
        if sparse is not None:
            start_sums(sparse, starts, curvature)
        for block in range(len(blocks) - 1):
            low, high = blocks[block], blocks[block + 1]
            if segments[low, OUTPUT] != k:
                continue
            is_intercept = segments[low, COLUMN] == intercept
            needed = visit < NONZERO or is_intercept
            for s in range(low, high):
                cell = segments[s, CELL] - segments[s, FIRST]
                for t in range(segments[s, FIRST], segments[s, STOP]):
                    needed |= (values[cell + t] != 0.0) & unconverged[t]
            if not needed:
                continue
            own = segments[low:high]
            column = own[0, COLUMN]
            l1, l2, grouped = strengths[column, L1], strengths[column, L2], strengths[column, GROUP] > 0.0
            by_piece = visit == PIECES and len(own) == 1 and not (is_intercept or grouped or strengths[column, ORDER])
            first, stop = own[0, FIRST], own[0, STOP]
            span = slice(own[0, CELL], own[0, CELL] + stop - first)
            if by_piece:
                mark_pieces(values[span], unconverged[first:stop], l2 > 0.0, updated[span])
            if visit == MEASURE:
                _measure_block(data, sparse, own, strengths, free_intercept and not is_intercept, curvature, cells)
            for s in range(low, high):
                j, cell = segments[s, COLUMN], segments[s, CELL] - segments[s, FIRST]
                for t in range(segments[s, FIRST], segments[s, STOP]):
                    c = cell + t
                    news[c], linear[c] = values[c], (weights[c] - strengths[j, RIDGE]) * values[c]
                    if not by_piece:
                        updated[c] = l2 > 0.0 or grouped or unconverged[t]
                    if cells[_VARIES, c] and updated[c]:
                        linear[c] -= _slope(data, sparse, j, t, cells[_SHIFT, c], moves, curvature, slope) / scale[j]
            if by_piece:
                left, right = l2 if first > 0 else 0.0, l2 if stop < n_times else 0.0
                move_pieces(weights[span], linear[span], updated[span], l1, l2, left, right, news[span])
            else:
                prox_block(weights, linear, mode, own, strengths, terms.bands, terms.memory, news, scratch.work)
            for s in range(low, high):
                j, cell = segments[s, COLUMN], segments[s, CELL] - segments[s, FIRST]
                for t in range(segments[s, FIRST], segments[s, STOP]):
                    c = cell + t
                    step = news[c] - values[c]
                    if step != 0.0 and updated[c]:
                        values[c] = news[c]
                        progress[t] += weights[c] * step * step
                        shift, step = cells[_SHIFT, c], step / scale[j]
                        _move(data, sparse, j, t, shift, step, moves, curvature, slope)
                        values[terms.intercept_cells[k] + t] -= step * (shift - centre[j])
        for t in range(n_times):
            _finish_move(data, t, moves, curvature, slope)
            if sparse is not None:
                apply_deferred(sparse, starts, t, curvature, slope)
        _close_output(model, k, slopes, moved, pooled)
