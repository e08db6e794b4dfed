"""The penalty's value and proximal map for one block of trajectories, whatever its kind."""

import numpy as np

from timefuse.compiled import Array, kernel
from timefuse.solver.prox_fused import prox_fused
from timefuse.solver.prox_trend import ROUNDING, prox_trend

# Columns of the table of strengths, which has a row for each predictor and one for the intercept.
L1, L2, RIDGE, GROUP, ORDER = range(5)
# Columns of a table of segments. A segment is the timepoints FIRST..STOP of one trajectory, with zeros
# outside. Its values lie from CELL on in flat arrays. A block is a run of segments that share a group norm.
COLUMN, OUTPUT, FIRST, STOP, CELL = range(5)
# How to take a proximal map: with the given weights; with unit weights; or, for ranking only, roughly so.
WEIGHTED, UNIT, ROUGH = range(3)
_WORK_ROWS = 10


def new_work(n_times: int) -> Array:
    """Scratch space for `prox_block`."""
    return np.empty((_WORK_ROWS + 1, 2 * n_times + 4))


@kernel()
def penalty_value(values: Array, segments: Array, blocks: Array, strengths: Array, bands: Array) -> float:
    """The penalty of all blocks."""
    n_times = bands.shape[1]
    total = 0.0
    for block in range(len(blocks) - 1):
        squares, j = 0.0, 0
        for s in range(blocks[block], blocks[block + 1]):
            j, cell, n = segments[s, COLUMN], segments[s, CELL], segments[s, STOP] - segments[s, FIRST]
            order = int(strengths[j, ORDER])
            sizes, own_squares, changes = 0.0, 0.0, 0.0
            for c in range(cell, cell + n):
                sizes += abs(values[c])
                own_squares += values[c] * values[c]
            if order == 0:
                for c in range(cell + 1, cell + n):
                    changes += abs(values[c] - values[c - 1])
                changes += abs(values[cell]) if segments[s, FIRST] > 0 else 0.0
                changes += abs(values[cell + n - 1]) if segments[s, STOP] < n_times else 0.0
            else:
                for i in range(n - order - 1):
                    difference = 0.0
                    for a in range(order + 2):
                        difference += bands[order, i, a] * values[cell + i + a]
                    # Under a huge λ2 the rounding in a polynomial would otherwise swamp the objective.
                    if abs(difference) > 0.01 * ROUNDING * sizes:
                        changes += abs(difference)
            total += strengths[j, L1] * sizes + strengths[j, L2] * changes
            total += 0.5 * strengths[j, RIDGE] * own_squares
            squares += own_squares
        total += strengths[j, GROUP] * np.sqrt(squares)
    return total


@kernel(inner=True)
def prox_block(
    weight: Array,
    linear: Array,
    mode: int,
    segments: Array,
    strengths: Array,
    bands: Array,
    memory: Array,
    out: Array,
    work: Array,
) -> None:
    """Minimise Σ (weight·x²/2 − linear·x) + penalty over one block.

    The ridge term is the caller's to add to `weight`. `out` holds the previous values, as a first guess.
    """
    n_times, group = bands.shape[1], strengths[segments[0, COLUMN], GROUP]
    low, high = segments[0, CELL], segments[-1, CELL] + segments[-1, STOP] - segments[-1, FIRST]
    previous = 0.0
    if group > 0.0:
        for c in range(low, high):
            previous += out[c] * out[c]
    # With equal weights the group norm merely shrinks the other penalties' solution (Yu 2013), which also
    # tells whether the block is zero. If not, the norm acts as a ridge 1/radius with ‖x‖ = radius·group.
    # The miss radius·group/‖x‖ − 1 is increasing and nearly linear, so a safeguarded secant finds its root.
    radius, last_radius, last_miss, below, above = np.inf, 0.0, 0.0, 0.0, np.inf
    for attempt in range(60):
        unit = mode != WEIGHTED or (group > 0.0 and attempt == 0)
        squares = 0.0
        for s in range(len(segments)):
            j, first, stop, cell = (
                segments[s, COLUMN],
                segments[s, FIRST],
                segments[s, STOP],
                segments[s, CELL],
            )
            n, l1, l2, order = stop - first, strengths[j, L1], strengths[j, L2], int(strengths[j, ORDER])
            own_weight, own_linear, own_out = work[_WORK_ROWS], linear[cell : cell + n], out[cell : cell + n]
            for t in range(n):
                own_weight[t] = 1.0 if unit else weight[cell + t] + 1.0 / radius
            if order == 0:
                left, right = l2 if first > 0 else 0.0, l2 if stop < n_times else 0.0
                prox_fused(own_weight, own_linear, l1, l2, left, right, own_out, work)
            else:
                own_memory = memory[j, segments[s, OUTPUT]]
                prox_trend(
                    own_weight,
                    own_linear,
                    l1,
                    l2,
                    bands[order],
                    order + 2,
                    mode == ROUGH,
                    own_memory,
                    own_out,
                    work,
                )
            if group > 0.0:
                for t in range(n):
                    squares += own_out[t] * own_out[t]
        if group == 0.0:
            return
        norm = np.sqrt(squares)
        if attempt == 0:
            if mode != WEIGHTED or norm <= group:
                for c in range(low, high):
                    out[c] = out[c] * (1.0 - group / norm) if norm > group else 0.0
                return
            last_miss = group / norm - 1.0
            radius = np.sqrt(previous) / group if previous > 0.0 else (norm / group - 1.0) / weight[low]
            continue
        miss = group * radius / norm - 1.0
        if abs(miss) <= 1e-13 or miss == last_miss:
            return
        below, above = (radius, above) if miss < 0.0 else (below, radius)
        last_radius, last_miss, radius = (
            radius,
            miss,
            radius - miss * (radius - last_radius) / (miss - last_miss),
        )
        if not below < radius < above:
            radius = 0.5 * (below + above) if above < np.inf else 10.0 * below


@kernel()
def prox_blocks(
    linear: Array,
    mode: int,
    segments: Array,
    blocks: Array,
    strengths: Array,
    bands: Array,
    memory: Array,
    out: Array,
    work: Array,
) -> None:
    """`prox_block` for every block, in a mode that takes no weights."""
    for block in range(len(blocks) - 1):
        own = segments[blocks[block] : blocks[block + 1]]
        prox_block(linear, linear, mode, own, strengths, bands, memory, out, work)
