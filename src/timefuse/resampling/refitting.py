"""Refits that are only scored or ranked, and so need fewer digits than the model itself."""

from collections.abc import Iterable
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from timefuse.compiled import Array
from timefuse.estimators.problem import HeldOut, Learned, Problem
from timefuse.estimators.study import Study
from timefuse.features.preprocess import Preprocessor, TimedRows
from timefuse.solver.penalty import Lambdas


class Splitter(Protocol):
    def split(self, X: Array, y: Array, groups: Array | None) -> Iterable[tuple[Array, Array]]: ...


Seed = int | np.random.RandomState | None
Folds = int | Splitter | Iterable[tuple[ArrayLike, ArrayLike]]

# The gap overstates a fit's distance from the optimum by far: this one moves a log loss in its fifth digit.
_LOOSER, _ROUGH_GAP = 1000, 1e-3
# With fewer rows × columns × outputs, an exact fit takes no time worth saving.
_ROUGH_FROM = 200_000


def is_large(problem: Problem) -> bool:
    """Whether to save time on it. A small problem is solved just as the estimator's `fit` would solve it."""
    return len(problem.study.rows) * problem.shape[0] * problem.shape[1] > _ROUGH_FROM


def refit(problem: Problem, lambdas: Lambdas, start: Array | None = None) -> Array:
    """The coefficients, from `start` or else from the problem's last solution."""
    tol = problem.study.settings.tol
    if is_large(problem):
        tol = max(tol, min(_LOOSER * tol, _ROUGH_GAP))
    return problem.solve(lambdas, start, tol).coef


def rough_problem(study: Study, like: Preprocessor | None = None, learned: Learned | None = None) -> Problem:
    """A problem for `refit`, which may hold its columns in single precision."""
    return Problem(study, learned, rough=_LOOSER * study.settings.tol >= 1e-4, like=like)


def prepared(problem: Problem, visits: TimedRows) -> HeldOut:
    """Visits that a larger study has arranged, prepared as the problem's training rows dictate, in their order."""
    return problem.held_out(visits.rows if visits.cuts is None else visits)
