"""Minimise the penalised quadratic model by sweeps, with Anderson (1965) acceleration."""

from typing import NamedTuple

import numpy as np
from numba import uint64

from timefuse.compiled import Array, kernel
from timefuse.solver.design import Design
from timefuse.solver.loss import Expansion
from timefuse.solver.penalty import Penalty, Segments
from timefuse.solver.prox import CELL, COLUMN, WEIGHTED, new_work
from timefuse.solver.sweeps import CELL_ROWS, WEIGHT, sweep

_HISTORY = 6
# The first sweeps change which values are zero or fused, and mixing them would undo that.
_UNMIXED = 2
# A timepoint rests once its progress is this share of its part of the target. The thin ones take longest.
_SETTLED = 0.1


class Descent(NamedTuple):
    """The new values, the model's slope there, the sweeps taken, and the last one's Σ curvature·step²."""

    values: Array
    slopes: Array
    sweeps: int
    progress: float


def descend(
    design: Design,
    at: Expansion,
    penalty: Penalty,
    segments: Segments,
    memory: Array,
    values: Array,
    target: float,
    objective: float,
    max_sweeps: int,
) -> Descent:
    """Sweep until progress falls below `target`, or below the model's own error. Overwrites `values`.

    The result is always that of a sweep, so its zeros and fused values are exact.
    """
    gradient = at.gradient.copy()
    model = (gradient, at.curvature, at.coupling)
    terms = (segments.table, segments.blocks, penalty.strengths, penalty.layout.bands, memory)
    intercept_cells = segments.table[segments.table[:, COLUMN] == design.n_predictors, CELL]
    inverses = _intercept_inverses(design, at, objective) if penalty.free_intercept and len(gradient) > 1 else None
    moved, slopes, pooled = np.zeros_like(gradient), gradient.copy(), np.zeros(design.n_rows)
    cells = np.empty((CELL_ROWS, len(values)))
    scratch = (np.empty((2, design.n_rows)), cells, new_work(design.n_times))
    steps, past_values = np.empty((2, _HISTORY, len(values)))
    past_moved, gram, mix = np.empty((_HISTORY, moved.size)), np.empty((2, _HISTORY, _HISTORY)), np.empty(_HISTORY)
    restless = np.ones(design.n_times, dtype=bool)

    def update_slopes() -> float:
        """Make a bound on the Hessian touch the model here, and return the model's change, less the penalty."""
        change = 0.0
        if at.overstatement is not None:
            surplus = at.overstatement(moved)
            np.subtract(at.gradient, surplus, out=gradient)
            change = 0.5 * float(np.vdot(surplus, moved))
        return float(change + _model_slope(*model, moved, pooled, slopes))

    for count in range(1, max_sweeps + 1):
        newest = (count - _UNMIXED - 1) % _HISTORY
        steps[newest] = values
        if inverses is not None:
            _move_intercepts(slopes, at.coupling, design.starts, inverses, intercept_cells, values, moved, pooled)
        by_time = np.zeros(design.n_times)
        state = (restless, values, moved, pooled, by_time)
        sweep(design.data, design.sparse_data, terms, model, intercept_cells, count == 1, WEIGHTED, *state, scratch)
        plain, progress = update_slopes(), float(by_time.sum())
        if count == 1:  # Newton's next error is about the square of this one
            target = max(target, progress * min(0.03, 3.0 * progress / objective))
        if progress <= target or count == max_sweeps:
            break
        restless = by_time > _SETTLED * target / design.n_times

        if count <= _UNMIXED:
            continue
        np.subtract(values, steps[newest], out=steps[newest])
        past_values[newest], past_moved[newest] = values, moved.ravel()
        stored = min(count - _UNMIXED, _HISTORY)
        if _mixing_weights(steps, cells[WEIGHT], stored, newest, gram[0], gram[1], mix) and stored > 1:
            plain += penalty.value_of(values, segments)
            _add_mix(past_values, mix, stored, newest, values)
            _add_mix(past_moved, mix, stored, newest, moved.ravel())
            if not update_slopes() + penalty.value_of(values, segments) <= plain + 1e-15 * objective:
                values[:], moved.ravel()[:] = past_values[newest], past_moved[newest]
                update_slopes()
    return Descent(values, slopes, count, progress)


def _intercept_inverses(design: Design, at: Expansion, objective: float) -> Array:
    hessians = np.empty((design.n_times, len(at.gradient), len(at.gradient)))
    _intercept_hessians(at.curvature, at.coupling, design.starts, hessians)
    diagonal = np.einsum("tkk->tk", hessians)
    diagonal += 1e-6 * diagonal + 1e-14 * objective / len(hessians)  # an absent class makes them singular
    return np.ascontiguousarray(np.linalg.inv(hessians))


@kernel(vectorise=True)
def _intercept_hessians(curvature: Array, coupling: Array, starts: Array, out: Array) -> None:
    """The Hessian of each timepoint's intercepts, (T, outputs, outputs)."""
    for t in range(len(out)):
        for k in range(len(curvature)):
            for other in range(k + 1):
                total = 0.0
                for i in range(uint64(starts[t]), uint64(starts[t + 1])):
                    total += curvature[k, i] if other == k else -coupling[k, i] * coupling[other, i]
                out[t, k, other] = out[t, other, k] = total


@kernel(vectorise=True)
def _move_intercepts(
    slope: Array,
    coupling: Array,
    starts: Array,
    inverses: Array,
    intercept_cells: Array,
    values: Array,
    moved: Array,
    pooled: Array,
) -> None:
    """A joint Newton step for each timepoint's free intercepts."""
    sums = np.empty(len(moved))
    for t in range(len(starts) - 1):
        low, high = uint64(starts[t]), uint64(starts[t + 1])
        for k in range(len(moved)):
            total = 0.0
            for i in range(low, high):
                total += slope[k, i]
            sums[k] = total
        for k in range(len(moved)):
            step = 0.0
            for other in range(len(moved)):
                step -= inverses[t, k, other] * sums[other]
            values[intercept_cells[k] + t] += step
            for i in range(low, high):
                moved[k, i] += step
                pooled[i] += coupling[k, i] * step


@kernel(vectorise=True)
def _model_slope(gradient: Array, curvature: Array, coupling: Array, moved: Array, pooled: Array, out: Array) -> float:
    """Write the model's slope after `moved` to `out`, and return the model's change in value."""
    for i in range(len(pooled)):
        pooled[i] = 0.0
    for k in range(len(moved)):
        for i in range(len(pooled)):
            pooled[i] += coupling[k, i] * moved[k, i]
    change = 0.0
    for k in range(len(moved)):
        for i in range(len(pooled)):
            others = pooled[i] - coupling[k, i] * moved[k, i]
            out[k, i] = gradient[k, i] + curvature[k, i] * moved[k, i] - coupling[k, i] * others
            change += 0.5 * moved[k, i] * (gradient[k, i] + out[k, i])
    return change


@kernel(vectorise=True)
def _mixing_weights(
    steps: Array, weights: Array, count: int, newest: int, gram: Array, system: Array, mix: Array
) -> bool:
    """Anderson's weights: they sum to 1 and make the combination of recent steps as short as can be."""
    for a in range(count):
        total = 0.0
        for c in range(len(weights)):
            total += weights[c] * steps[a, c] * steps[newest, c]
        gram[a, newest] = gram[newest, a] = total
    for a in range(count):
        mix[a] = 1.0
        for b in range(count):
            system[a, b] = gram[a, b] * (1.0 + 1e-10 * (a == b))
    for a in range(count):  # Gauss–Jordan; the matrix is positive definite and tiny
        if not system[a, a] > 0.0:
            return False
        for b in range(count):
            if b != a:
                factor = system[b, a] / system[a, a]
                mix[b] -= factor * mix[a]
                for c in range(a, count):
                    system[b, c] -= factor * system[a, c]
    total = 0.0
    for a in range(count):
        mix[a] /= system[a, a]
        total += mix[a]
    size = 0.0
    for a in range(count):
        mix[a] /= total
        size += abs(mix[a])
    return size < 1e4  # larger weights would magnify rounding


@kernel(vectorise=True)
def _add_mix(history: Array, mix: Array, count: int, newest: int, out: Array) -> None:
    """Mix into `out`, the newest row, as changes from it, so that zeros and fused values stay exact."""
    for a in range(count):
        if a != newest:
            for i in range(len(out)):
                out[i] += mix[a] * (history[a, i] - history[newest, i])
