"""The values to try for each penalty, and where among them a search should look."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from timefuse.compiled import Array
from timefuse.errors import InputError
from timefuse.estimators.parameter_checks import check_penalty
from timefuse.estimators.problem import Problem
from timefuse.estimators.study import Terms
from timefuse.solver.penalty import Lambdas
from timefuse.solver.thresholds import fusing_strength, null_gradient, zeroing_strength

# A position on the grid: an index for each penalty, in the order of `Lambdas`, and one for the terms.
Point = tuple[int, ...]
LAMBDA1, LAMBDA2, LAMBDA0, GROUP, RIDGE, TERMS = range(6)
ALL_TERMS: tuple[Terms, ...] = ("linear", "flexible")
# Far above any gradient, so that no knot opens.
NO_CHANGE = 1e12

_LAMBDA1_RATIO, _LAMBDA1_STEPS, _LAMBDA2_STEPS = 0.7, 28, 12
# This multiple of the fusion that holds the null model's gradient leaves no knot in any model.
_NO_KNOTS = 1000.0
# In units of the loss's curvature. Thousands of weak effects in hundreds of subjects need the largest.
_RIDGES = np.append(np.geomspace(300.0, 0.003, 11), 0.0)
# Penalty factors within this ratio act alike.
_BAND_WIDTH = 4.0


class FactorBand(NamedTuple):
    """Predictors with like penalty factors, and the indices at which the penalties start to matter for them.

    At `lambda1` those without any effect begin to enter. Until then a level loss says nothing of what lies below.
    """

    lambda1: int
    lambda2: int


class Grid(NamedTuple):
    """Each axis starts at the simplest model. `first_lambda1[i]` is where row i of λ2 leaves zero."""

    axes: tuple[Array, ...]
    automatic: tuple[bool, ...]
    start: Point
    first_lambda1: list[int]
    bands: list[FactorBand]

    def lambdas(self, point: Point) -> Lambdas:
        return Lambdas(*(float(self.axes[axis][point[axis]]) for axis in range(TERMS)))

    def holds(self, point: Point) -> bool:
        return all(0 <= i < len(axis) for axis, i in zip(self.axes, point, strict=True))


def read_axes(options: Mapping[str, object]) -> list[Array | None]:
    """Each penalty's values as the user gave them, or None for "auto"."""
    axes: list[Array | None] = []
    for name in Lambdas._fields:
        given = options.get(name, 0.0)
        if isinstance(given, str) and given == "auto":
            axes.append(None)
            continue
        values = np.array(given, dtype=object, ndmin=1)
        if isinstance(given, str) or values.ndim > 1 or values.size == 0:
            raise InputError(f'{name} must be "auto", a number or a list of numbers, but is {given!r}.')
        axes.append(np.unique([check_penalty(value, name) for value in values])[::-1])
    return axes


def most_blocks(n_rows: int) -> float:
    """Fits with more nonzero blocks than this are slow, and overfit."""
    return max(20.0, min(n_rows / 5, 10 * n_rows**0.5))


def make_grid(problem: Problem, given: tuple[Array | None, ...], flexible: bool) -> Grid:
    """Scale the automatic axes by the gradient of the linear model without penalised predictors."""
    layout, settings = problem.layout, problem.study.settings
    lambda1s, lambda2s, lambda0s, groups, ridges = given
    if lambda0s is None:
        lambda0s = _intercept_axis(problem)
    null = Lambdas(lambda2=NO_CHANGE, lambda0=float(lambda0s[0]))
    solver = problem.solver(null)
    gradient = null_gradient(solver, problem.penalty(null))
    curvature = solver.at.curvature.sum() / (layout.shape[1] * layout.shape[2])

    def zeroing(name: str, scores: Array = gradient, **others: float) -> float:
        return zeroing_strength(scores, problem.penalty(null._replace(**others)), name)

    def fusing(columns: Array) -> float:
        return fusing_strength(gradient, problem.penalty(null), columns, settings.trend_order)

    spreads = np.ones(len(gradient) - 1) if settings.standardize else problem.moments[1]
    penalised = np.flatnonzero((layout.factors[:-1] > 0) & (spreads > 0))
    # A column in small units is penalised as if its factor were large.
    factors = layout.factors[penalised] / spreads[penalised]
    members = _banded(factors, most_blocks(len(problem.weights)))
    levels = [float(np.median(factors[own])) for own in members] or [1.0]
    # Where a band opens its knots, the lighter predictors are free at every timepoint. Only few of those can be fitted.
    freed_blocks = np.cumsum([len(band) for band in members[:-1]]) * layout.shape[1] * layout.shape[2]
    n_loosened = int(np.count_nonzero(freed_blocks <= most_blocks(len(problem.weights))))
    first_knots = [np.inf, *(fusing(penalised[band]) for band in members[1 : n_loosened + 1])]
    first_knots += first_knots[-1:] * (len(levels) - len(first_knots))

    if lambda2s is None:
        top, ratio = fusing(np.flatnonzero(layout.fusion_factors)), 0.6 ** (1 + settings.trend_order / 2)
        steps = _steps(ratio, _LAMBDA2_STEPS, levels[n_loosened] / levels[0])
        lambda2s = np.unique(top * np.append(_NO_KNOTS, steps))[::-1]
    if groups is None:
        groups = np.unique(zeroing("lambda_group", lambda2=lambda2s[0]) * np.append(0.5 ** np.arange(9), 0.0))[::-1]
    if ridges is None:
        unit = np.median(spreads[penalised] / factors) if len(penalised) else 0.0
        ridges = np.unique(curvature * unit * _RIDGES)[::-1]

    first = [0] * len(lambda2s)
    if lambda1s is None:
        loosest = {"lambda2": lambda2s[-1], "lambda_group": groups[-1]}
        tops = [zeroing("lambda1", **loosest)]
        for lambda0 in lambda0s[1:] if given[LAMBDA0] is not None else ():
            other = null._replace(lambda0=lambda0)
            tops.append(zeroing("lambda1", null_gradient(problem.solver(other), problem.penalty(other)), **loosest))
        lambda1s = np.unique(max(tops) * _steps(_LAMBDA1_RATIO, _LAMBDA1_STEPS, levels[-1] / levels[0]))[::-1]
        first = _first_lambda1(problem, gradient, lambda1s, lambda2s, null._replace(lambda_group=groups[-1]))

    # Twice the standard deviation of the gradient of a predictor without effect. In tiny data the top is near anyway.
    noise = 2 * np.sqrt(curvature * problem.weights.sum() / layout.shape[2] / max(len(problem.weights), 100))
    bands = [
        FactorBand(max(_last_above(lambda1s, noise / level), first[0]), _last_above(lambda2s, knots))
        for level, knots in zip(levels, first_knots, strict=True)
    ]
    # Rows that are fewer than the columns cannot pay for more.
    terms = np.arange(2 if flexible and len(spreads) <= len(problem.weights) else 1)
    axes = (lambda1s, lambda2s, lambda0s, groups, ridges, terms)
    start = (first[0], 0, 0, len(groups) - 1, len(ridges) - 1, 0)
    return Grid(axes, (*(axis is None for axis in given), flexible), start, first, bands)


def _banded(factors: Array, most: float) -> list[Array]:
    """Positions of like factors, the lightest first, for as long as fewer than `most` lighter ones went before."""
    bands: list[Array] = []
    order, done = np.argsort(factors), 0
    while done < min(len(order), most):
        stop = int(np.searchsorted(factors[order], _BAND_WIDTH * factors[order[done]]))
        bands.append(order[done:stop])
        done = stop
    return bands


def _steps(ratio: float, count: int, further: float) -> Array:
    """`count` powers of `ratio`, and as many more as it takes to fall by a factor of `further`."""
    return ratio ** np.arange(count + round(np.log(further) / -np.log(ratio)))


def _last_above(axis: Array, value: float) -> int:
    return max(int(np.count_nonzero(axis > value)) - 1, 0)


def _first_lambda1(problem: Problem, gradient: Array, lambda1s: Array, lambda2s: Array, others: Lambdas) -> list[int]:
    memory, penalised = problem.penalty(others).new_memory(), problem.layout.factors > 0
    first, index = [], 0
    for lambda2 in lambda2s[::-1]:
        while index + 1 < len(lambda1s):
            trial = problem.penalty(others._replace(lambda1=lambda1s[index + 1], lambda2=lambda2))
            if trial.prox(-gradient, 1.0, memory)[penalised].any():
                break
            index += 1
        first.append(index)
    return first[::-1]


def _intercept_axis(problem: Problem) -> Array:
    stiff = Lambdas(lambda2=NO_CHANGE, lambda0=1e30)
    penalty = problem.penalty(stiff)
    gradient = null_gradient(problem.solver(stiff), penalty)
    top = fusing_strength(gradient, penalty, slice(-1, None), problem.study.settings.intercept_order)
    # Never 0: that would rule out a class wherever the training rows happen to lack it.
    top = max(top, 0.01 * problem.weights.sum() / problem.design.n_times) if problem.design.n_times > 1 else 0.0
    return np.unique(top * np.append(_NO_KNOTS, 0.4 ** np.arange(7)))[::-1]
