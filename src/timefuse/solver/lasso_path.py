"""A path of logistic lassos without fusion, one timepoint after another.

With λ2 = 0 and free intercepts the timepoints are separate problems. Each is small enough to stay in the cache for the
whole path, and they can run in threads. The method is glmnet's: Newton steps by coordinate descent (Friedman, Hastie
and Tibshirani 2010) on the columns that the sequential strong rule keeps (Tibshirani et al. 2012). Every point still
has to pass the general certificate, and is left to the general solver if it does not.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from timefuse.compiled import Array, kernel
from timefuse.solver.multinomial_loss import MultinomialLoss
from timefuse.solver.newton import Solution, Solver
from timefuse.solver.penalty import Penalty
from timefuse.solver.prox import GROUP, L1, L2, RIDGE
from timefuse.threads import in_threads, serial_blas, spans

# A smaller matrix does not repay the compilation, and a larger timepoint is not to be copied whole.
_FEWEST_ENTRIES, _MOST_ENTRIES_PER_TIMEPOINT = 1_000_000, 4_000_000
# The KKT residuals are brought to this multiple of tol·λ1, which puts the relative gap below tol.
_SAFETY = 0.2
# A Newton step sweeps until its residuals have fallen by this factor, or so many times.
_FALL, _MAX_SWEEPS = 0.03, 2000
_MAX_STEPS = 50


class _Point(NamedTuple):
    """One timepoint's coefficients and the loss's gradient in them, the intercept last, and its linear predictor."""

    coef: Array
    gradient: Array
    eta: Array


def solve_lasso_path(solver: Solver, penalties: Sequence[Penalty], tol: float, max_iter: int) -> list[Solution] | None:
    """What `solver.solve` gives for each penalty in turn, or None where this method does not apply or pay."""
    return _solve_separately(solver, penalties, tol, max_iter) if _is_separable(solver, penalties) else None


def _is_separable(solver: Solver, penalties: Sequence[Penalty]) -> bool:
    design, loss = solver.design, solver.loss
    logistic = isinstance(loss, MultinomialLoss) and loss.n_outputs == 1
    suits = design.dense and design.n_times > 1 and design.n_rows * design.n_predictors >= _FEWEST_ENTRIES
    return (
        logistic
        and suits
        and len(penalties) > 1
        and design.sizes.max() * design.n_predictors <= _MOST_ENTRIES_PER_TIMEPOINT
        and all(own.strengths[:-1, L1].all() and not own.strengths[:, [L2, GROUP]].any() for own in penalties)
    )


def _solve_separately(solver: Solver, penalties: Sequence[Penalty], tol: float, max_iter: int) -> list[Solution]:
    design, loss = solver.design, solver.loss
    assert isinstance(loss, MultinomialLoss)
    l1, ridge = (np.array([own.strengths[:-1, term] for own in penalties]) for term in (L1, RIDGE))
    coef, gradient = np.zeros((2, design.n_times, len(penalties), design.n_predictors + 1))
    eta, counts = np.zeros((len(penalties), design.n_rows)), np.zeros((design.n_times, len(penalties)), dtype=np.int64)

    def some_timepoints(first: int, stop: int) -> None:
        room = np.empty(design.n_predictors * design.sizes[first:stop].max(initial=0))
        with serial_blas:
            for t in range(first, stop):
                if loss.present[:, t].all():  # with one class the loss there is 0
                    rows, own_eta = slice(*design.starts[t : t + 2]), np.empty((len(penalties), design.sizes[t]))
                    data = (design.whole_timepoint(t, room), 1.0 * (loss.labels[rows] == 0), loss.weights[rows].copy())
                    limits = (_SAFETY * tol, min(max_iter, _MAX_STEPS))
                    _follow_path(*data, l1, ridge, *limits, _Point(coef[t], gradient[t], own_eta), counts[t])
                    eta[:, rows] = own_eta

    in_threads(some_timepoints, spans(design.starts * design.n_predictors * len(penalties)))
    solutions = []
    for k, penalty in enumerate(penalties):
        own_coef, own_gradient = (np.ascontiguousarray(values[:, k].T[:, None]) for values in (coef, gradient))
        found = solver.accept(own_coef, eta[k : k + 1], own_gradient, penalty, tol, int(counts[:, k].max()))
        solutions.append(found or solver.solve(penalty, tol, max_iter))
    return solutions


@kernel(vectorise=True, inner=True)
def _dot(first: Array, second: Array) -> float:
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i]
    return total


@kernel(vectorise=True, inner=True)
def _expand(
    columns: Array, events: Array, weights: Array, working: Array, at: _Point, slope: Array, curvature: Array
) -> None:
    """The linear predictor afresh, and the loss's first two derivatives in it: w·(p − y) and w·p·(1 − p)."""
    eta = at.eta
    for i in range(len(eta)):
        eta[i] = at.coef[-1]
    for j in working:
        column, value = columns[j], at.coef[j]
        if value != 0.0:
            for i in range(len(eta)):
                eta[i] += value * column[i]
    for i in range(len(eta)):
        p = 1.0 / (1.0 + np.exp(-eta[i]))
        slope[i], curvature[i] = weights[i] * (p - events[i]), weights[i] * max(p * (1.0 - p), 1e-10)


@kernel(vectorise=True, inner=True)
def _newton_step(
    columns: Array,
    working: Array,
    l1: Array,
    ridge: Array,
    aim: float,
    coef: Array,
    slope: Array,
    curvature: Array,
    moments: Array,
) -> bool:
    """Minimise the quadratic model by coordinate descent. Returns whether the point met the `aim` already.

    Each column is centred at its curvature-weighted mean, so the intercept stays at its optimum.
    """
    total, total_slope, largest = 0.0, 0.0, 0.0
    for i in range(len(slope)):
        total, total_slope = total + curvature[i], total_slope + slope[i]
    coef[-1] -= total_slope / total
    for i in range(len(slope)):
        slope[i] -= curvature[i] * (total_slope / total)
    for j in working:
        moments[1, j] = -1.0  # measured when the coefficient first moves
    for count in range(_MAX_SWEEPS):
        worst = 0.0
        for j in working:
            if count > 0 and coef[j] == 0.0:
                continue
            column = columns[j]
            gradient = _dot(column, slope)
            if coef[j] == 0.0 and abs(gradient) <= l1[j]:
                continue
            if moments[1, j] < 0.0:
                mean, squares = _dot(column, curvature) / total, 0.0
                for i in range(len(slope)):
                    squares += curvature[i] * (column[i] - mean) ** 2
                moments[0, j], moments[1, j] = mean, squares
            mean, squares = moments[0, j], moments[1, j]
            linear = squares * coef[j] - gradient
            new = np.copysign(abs(linear) - l1[j], linear) / (squares + ridge[j]) if abs(linear) > l1[j] else 0.0
            step, coef[j] = new - coef[j], new
            coef[-1] -= step * mean
            for i in range(len(slope)):
                slope[i] += step * curvature[i] * (column[i] - mean)
            worst = max(worst, (squares + ridge[j]) * abs(step) / l1[j])
        largest = max(largest, worst)
        if not worst > max(0.3 * aim, _FALL * largest):
            break
    return largest <= aim and abs(total_slope) <= aim * total


@kernel(vectorise=True)
def _follow_path(
    columns: Array,
    events: Array,
    weights: Array,
    l1: Array,
    ridge: Array,
    aim: float,
    max_steps: int,
    path: _Point,
    counts: Array,
) -> None:
    """Fill in a row of `path` for each row of the strengths, and the Newton steps that it took."""
    n_columns, n_rows = columns.shape
    slope, curvature, moments = np.empty(n_rows), np.empty(n_rows), np.empty((2, n_columns))
    listed, is_listed = np.empty(n_columns, dtype=np.int64), np.empty(n_columns, dtype=np.bool_)
    share = _dot(events, weights) / weights.sum()
    path.coef[0, -1] = np.log(share / (1.0 - share))
    for k in range(len(l1)):
        at, size = _Point(path.coef[k], path.gradient[k], path.eta[k]), 0
        if k > 0:
            at.coef[-1] = path.coef[k - 1, -1]
        for j in range(n_columns):
            is_listed[j] = False
            if k > 0:
                at.coef[j] = path.coef[k - 1, j]
                is_listed[j] = at.coef[j] != 0.0 or abs(path.gradient[k - 1, j]) > 2.0 * l1[k, j] - l1[k - 1, j]
            listed[size] = j
            size += is_listed[j]
        while True:
            working, done = listed[:size], False
            while True:
                _expand(columns, events, weights, working, at, slope, curvature)
                if done or counts[k] == max_steps:
                    break
                done = _newton_step(columns, working, l1[k], ridge[k], aim, at.coef, slope, curvature, moments)
                counts[k] += 1
            at.gradient[-1] = slope.sum()
            for j in range(n_columns):
                at.gradient[j] = _dot(columns[j], slope)
                if not is_listed[j] and abs(at.gradient[j]) > l1[k, j]:
                    listed[size], is_listed[j] = j, True
                    size += 1
            if size == len(working) or counts[k] == max_steps:
                break
