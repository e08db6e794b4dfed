"""A fitted model of the time to an event."""

from collections.abc import Hashable
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from timefuse.compiled import Array
from timefuse.errors import InputError, counted
from timefuse.estimators.baseline import Baseline
from timefuse.estimators.model import Model
from timefuse.estimators.parameter_checks import Ties, check_choice
from timefuse.estimators.problem import Problem
from timefuse.estimators.study import read_weights
from timefuse.estimators.targets import Episodes, SurvivalTarget
from timefuse.features.intervals import split_into_episodes
from timefuse.features.opening import source_of
from timefuse.features.preprocess import TimedRows
from timefuse.features.source import Data, Source
from timefuse.features.table import Table
from timefuse.solver.newton import Solution
from timefuse.stats.ranking import concordance_index
from timefuse.warning import warn


class SurvivalModel(Model):
    """Shared by the plain and the tuned Cox estimator."""

    _ratio = "hazard_ratio"
    ties: Ties

    def _read_target(self, y: Data) -> SurvivalTarget:
        check_choice(self.ties, ("efron", "breslow"), "ties")
        return SurvivalTarget.read(y, self.ties)

    def _outputs(self) -> list[Hashable]:
        return SurvivalTarget.outputs

    def _adopt_target(self, problem: Problem, solution: Solution, intercept: Array) -> None:
        assert self._training.means is not None
        self.coef_ = self.coef_[..., 0]
        self._baseline = Baseline.learn(problem, solution.coef, self._training.means)
        self.event_counts_ = problem.totals()

    def _intercepts(self) -> Array:
        return self._baseline.offset

    @property
    def baseline_hazard_(self) -> pd.DataFrame:
        """The cumulative hazard of a visit with risk score 0: columns `time`, `duration`, `cumulative_hazard`.

        For start–stop rows, `time` is the start of an interval, `duration` is a time on the same axis, and the hazard
        is summed from that start.
        """
        timepoints, durations, logs = self._baseline.steps
        return pd.DataFrame(
            {
                "time": self.times_[timepoints.astype(int)],
                "duration": durations,
                "cumulative_hazard": np.exp(logs),
            }
        )

    def predict(self, X: Data) -> Array:
        """Give each visit's risk score: its log hazard ratio to the average training visit of its timepoint.

        A start–stop row is scored in the interval in which it starts.
        """
        return self._linear_predictor(self._read(source_of(X)))[0][0]

    def predict_survival(self, X: Data, durations: ArrayLike) -> Array:
        """Give each visit's probability of staying free of the event.

        Parameters
        ----------
        X : data frame or 2-D array, which may be sparse or a Dask collection
            Visits with the training columns. A frame may lack those that the model does not use.
        durations : float or sequence of float
            How long after the visit. A timepoint with few events borrows its baseline hazard from its
            neighbours. A start–stop row is followed from its start through the intervals, with its predictors
            held as they are. Beyond the fitted follow-up curves are flat, with a warning.

        Returns
        -------
        ndarray of shape (rows, durations)
        """
        spans = np.atleast_1d(np.asarray(durations, dtype=np.float64))
        if spans.ndim != 1 or not (spans >= 0).all():
            raise InputError(f"`durations` must be numbers, 0 or more, but are {durations!r}.")
        table = self._read(source_of(X))
        if self._training.timeline.intervals:
            return self._survival_across_intervals(table, spans)
        risks, timepoints = self._linear_predictor(table)
        _warn_beyond_follow_up(spans, self._baseline.follow_up[timepoints])
        with np.errstate(over="ignore"):
            return np.exp(-np.exp(self._baseline.log_hazard(spans)[timepoints] + risks.T))

    def _survival_across_intervals(self, table: Table, spans: Array) -> Array:
        """S(d) = exp(−Σₜ exp(ηₜ)·(Hₜ(s + d) − Hₜ(s))) from the start s, with Hₜ the baseline hazard of interval t."""
        timeline, starts = self._training.timeline, table.times[table.order]
        _warn_beyond_follow_up(spans, np.maximum(timeline.ends[-1] - starts, 0.0))
        visits = split_into_episodes(timeline, table.order, starts, starts + spans.max(initial=0.0))
        risks, hazard = self._predict_visits(table, visits)[0], np.zeros((len(table), len(spans)))
        for t, (low, high) in enumerate(pairwise(visits.starts)):
            rows = visits.rows[low:high]
            logs = self._baseline.log_hazard_between(t, table.times[rows, None], table.times[rows, None] + spans)
            with np.errstate(over="ignore"):
                hazard[rows] += np.exp(logs + risks[low:high, None])
        return np.exp(-hazard)

    def _read_episodes(self, source: Source, y: Data) -> tuple[Table, TimedRows, Episodes]:
        """New rows, those of them that are labelled in order of timepoint, and their outcomes."""
        check_is_fitted(self)
        target, timeline, inputs = SurvivalTarget.read(y), self._training.timeline, self._training.inputs
        if len(target.values) != len(source):
            raise InputError(f"X has {counted(len(source), 'row')} but y has {len(target.values):,}; they must match.")
        if timeline.intervals and inputs.time is None and target.entries is None:  # durations all start at 0
            target = replace(target, values=np.where(target.values[:, :1] > 0, target.values, np.nan))
            target = replace(target, entries=np.zeros(len(source)))
        if timeline.intervals != (target.entries is not None):
            columns = (
                "three columns, start, stop and event" if timeline.intervals else "two columns, duration and event"
            )
            raise InputError(f"y must have {columns}, as it had in training.")
        table = self._training.read(source, type(self).__name__, self._used_predictors(), target.entries)
        if not len(rows := table.order[target.labelled[table.order]]):
            raise InputError("No row of y is at risk, so there is nothing to score.")
        if timeline.intervals and inputs.time is not None:
            target.start_times(table.times, inputs.names[inputs.time], timeline.kind == "dates")
        visits = target.split(timeline, rows) if timeline.intervals else TimedRows.arrange(table, rows, timeline)
        return table, visits, target.episodes(visits)

    def score(self, X: Data, y: Data, sample_weight: ArrayLike | None = None) -> float:
        """Give Harrell's concordance. The weights of a pair multiply.

        A pair is two visits at the same timepoint. For start–stop rows it is an event and a row at risk at that time.
        """
        table, visits, (durations, events, entries) = self._read_episodes(source_of(X), y)
        weights = read_weights(sample_weight, len(table), np.bincount(visits.rows, minlength=len(table)) > 0)
        risks = self._predict_visits(table, visits)[0]
        return concordance_index(risks, durations, events, visits.timepoints(), weights[visits.rows], entries)


def _warn_beyond_follow_up(spans: Array, reach: Array) -> None:
    """`reach` is how far the fitted follow-up goes past each row's time."""
    if (beyond := reach < spans.max(initial=0.0)).any():
        warn(
            f"`durations` go up to {spans.max():g}, past the fitted follow-up for {int(beyond.sum()):,} of "
            f"{counted(len(beyond), 'row')}, which from their times ends as early as {reach.min():.3g}. Survival is "
            "held flat from there, and so is too high."
        )
