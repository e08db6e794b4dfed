"""A fitted model of the time to an event."""

from typing import Any

import numpy as np
import pandas as pd

from timefuse.compiled import Array
from timefuse.errors import InputError
from timefuse.estimators.concordance import concordance
from timefuse.estimators.model import Model
from timefuse.estimators.options import check_choice
from timefuse.estimators.problem import Problem
from timefuse.estimators.study import read_weights
from timefuse.estimators.targets import SurvivalTarget
from timefuse.features.source import Source
from timefuse.solver.newton import Solution


class SurvivalModel(Model):
    """Shared by the plain and the tuned Cox estimator."""

    _ratio = "hazard_ratio"
    ties: str

    def _read_target(self, y: Any) -> SurvivalTarget:
        check_choice(self.ties, ("efron", "breslow"), "ties")
        return SurvivalTarget.read(y, self.ties)

    def _outputs(self) -> list[Any]:
        return SurvivalTarget.outputs

    def _adopt_target(self, problem: Problem, solution: Solution, intercept: Array) -> None:
        target, visits = problem.study.target, problem.visits
        assert isinstance(target, SurvivalTarget)
        self.coef_ = self.coef_[..., 0]
        # Risks are relative to each timepoint's average visit, which keeps the baseline hazard in range.
        eta = problem.design.linear_predictor(solution.coef)
        average = np.add.reduceat(eta[0], visits.starts[:-1]) / np.diff(visits.starts)
        self._offset = intercept - average[:, None]
        loss = target.loss(visits, problem.weights)
        self._hazard_steps = np.stack(loss.log_baseline_hazard(eta - average[visits.timepoints()]))
        self.event_counts_ = problem.totals()

    def _intercepts(self) -> Array:
        return self._offset

    @property
    def baseline_hazard_(self) -> pd.DataFrame:
        """The cumulative hazard of a visit with risk score 0: columns `time`, `duration`, `cumulative_hazard`."""
        timepoints, durations, logs = self._hazard_steps
        return pd.DataFrame(
            {
                "time": self.times_[timepoints.astype(int)],
                "duration": durations,
                "cumulative_hazard": np.exp(logs),
            }
        )

    def predict(self, X: Any) -> Array:
        """Give each visit's risk score: its log hazard ratio to the average training visit of its timepoint."""
        return self._linear_predictor(self._read(Source(X)))[0][0]

    def predict_survival(self, X: Any, durations: Any) -> Array:
        """Give each visit's probability of staying free of the event.

        Parameters
        ----------
        X : data frame or 2-D array
            Visits with the training columns.
        durations : float or sequence of float
            How long after the visit. Curves are flat beyond a timepoint's last observed event.

        Returns
        -------
        ndarray of shape (rows, durations)
        """
        spans = np.atleast_1d(np.asarray(durations, dtype=np.float64))
        if spans.ndim != 1 or not (spans >= 0).all():
            raise InputError(f"durations must be numbers, 0 or more, but are {durations!r}.")
        risks, timepoints = self._linear_predictor(self._read(Source(X)))
        log_hazard = np.empty((len(self.times_), len(spans)))
        for t in range(len(self.times_)):
            _, steps, logs = self._hazard_steps[:, self._hazard_steps[0] == t]
            log_hazard[t] = np.append(-np.inf, logs)[np.searchsorted(steps, spans, side="right")]
        with np.errstate(over="ignore"):
            return np.exp(-np.exp(log_hazard[timepoints] + risks.T))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Give Harrell's concordance, over pairs of visits at the same timepoint. The weights of a pair multiply."""
        target = SurvivalTarget.read(y)
        risks, timepoints = self._linear_predictor(self._read(Source(X)))
        if len(target.values) != len(timepoints):
            raise InputError(f"X has {len(timepoints):,} rows but y has {len(target.values):,}; they must match.")
        known, weights = target.labelled, read_weights(sample_weight, len(timepoints), target.labelled)
        return concordance(
            risks[0, known], target.values[known, 0], target.values[known, 1], timepoints[known], weights[known]
        )
