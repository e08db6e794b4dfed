"""A quick lasso, linear and constant in time, at whose residuals predictors and terms are tested."""

import numpy as np

from timefuse.compiled import Array
from timefuse.estimators.forward_selection import Residuals
from timefuse.estimators.study import Study
from timefuse.features.preprocess import TimedRows
from timefuse.solver.design import Design
from timefuse.solver.newton import Solver
from timefuse.solver.penalty import Lambdas, Layout, Penalty

_GAP = 1e-3


class Pilot:
    """`design` holds standardised columns at the `visits`. Each timepoint has free intercepts.

    Its noise is, for each output, the standard deviation of the score of a trait of the subject without any effect.
    """

    def __init__(self, study: Study, visits: TimedRows, design: Design) -> None:
        self._study, self._visits = study, visits
        self._weights = study.weights[visits.rows] / study.weights[visits.rows].mean()
        self._rows_per_time = len(visits.rows) / design.n_times
        loss = study.target.loss(visits, self._weights / self._rows_per_time, "per_time", len(study.target.outputs) > 1)
        start = np.zeros((design.n_predictors + 1, loss.n_outputs, design.n_times))
        start[-1] = loss.null_intercept(pooled=False)
        self._solver, subjects = Solver(design, loss, start), study.table.subjects[visits.rows]
        by_subject = [np.bincount(subjects, residuals) for residuals in self._solver.at.gradient]
        self._noise = np.linalg.norm(by_subject, axis=1) + 1e-12

    def solve(self, allowed: Array, noises: float, most_steps: int | None = None) -> None:
        """With only the `allowed` columns, and a λ1 of so many times the noise."""
        _, n_outputs, n_times = self._solver.coef.shape
        factors = np.where(allowed, 1.0, np.inf)
        layout = Layout(np.arange(n_times, dtype=float), n_outputs, factors, np.arange(len(factors)), 0, 0)
        lambdas = Lambdas(noises * np.sqrt(np.mean(self._noise**2)) / n_times, lambda2=1e12)
        self._solver.solve(Penalty(layout, lambdas), _GAP, most_steps or self._study.settings.max_iter)

    def residuals(self) -> Residuals:
        at, visits, scale = self._solver.at, self._visits, self._rows_per_time
        units = self._study.units[visits.rows]
        return Residuals(-at.gradient * scale, at.curvature * scale, self._weights, visits.timepoints(), units)

    def strengths(self) -> Array:
        """For each column, about the |z| of its linear effect."""
        solver = self._solver
        # One Newton step would move a coefficient by its score over its information.
        scores = solver.coef[:-1, :, 0] * solver.at.curvature.sum(axis=1) - solver.gradient[:-1].sum(axis=2)
        return np.abs(scores / self._noise).max(axis=1)

    def hints(self, shapes: Array) -> Array:
        """(columns, shapes): about the |z| of a further effect that follows each of the (shapes, T) over time."""
        return np.abs(self._solver.gradient[:-1] @ shapes.T / self._noise[:, None]).max(axis=1)


def sample_of(study: Study, visits: TimedRows, most: int) -> tuple[Array, Array]:
    """The visits of evenly spaced subjects, about so many at `most`: their rows, and their places among all."""
    subjects = np.unique(study.table.subjects[visits.rows], return_inverse=True)[1]
    share = min(most / len(subjects), 1.0)
    places = np.flatnonzero(np.ceil((subjects + 1) * share) > np.ceil(subjects * share))
    return visits.rows[places], places
