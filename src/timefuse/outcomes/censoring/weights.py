"""Inverse probability of censoring weights.

A visit whose outcome became known at u (the event's time, or the horizon) has the weight 1 / G(u), where G is the
probability of remaining uncensored that long, given what was known at the visit. See docs/methods.md.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from timefuse.errors import InputError
from timefuse.issues import warn
from timefuse.outcomes.censoring.calendars import Clock, find_clocks
from timefuse.outcomes.censoring.covariates import Covariates
from timefuse.outcomes.censoring.hazard import Uncensored, fit_censoring_hazard
from timefuse.outcomes.censoring.observation import Observation
from timefuse.outcomes.censoring.study_end import StudyEnd, find_ends, find_group_ends
from timefuse.outcomes.column_batches import without_columns
from timefuse.threads import serial_blas

TOO_LATE = "too late to see a survivor at the horizon (weight 0)"

# Weights are capped at 20, or where follow-up is thin at ten times a typical survivor's.
_LOWEST_CAP, _CAP_OVER_TYPICAL = 20.0, 10.0
# Without an absorbing class, a cap treats all classes alike and can be lower.
_CAP_WITHOUT_EVENTS = 5.0
# Large weights are survivors', so truncating them raises the risk. A visit at which a survivor's weight would be over
# this many times the cap is left out instead, whatever its outcome.
_TRIM_OVER_CAP = 2.0
# Follow-up is too thin where a typical visit has under this chance of being followed to the horizon, where the
# effective sample is under this share of the rows, or where the cap takes over this share of the weight.
_THIN_CHANCE, _THIN_SAMPLE, _MOST_CAPPED = 0.2, 0.33, 0.02
_MOST_LEARNED_ROWS = 100_000


@dataclass(frozen=True)
class CensoringSummary:
    """What the weights did. Counts are of labelled rows, and no text quotes a cell."""

    n_weighted: int
    effective_size: float  # Kish's: (Σw)² / Σw²
    largest: float
    cap: float
    n_capped: int
    n_too_late: int
    methods: str
    warning: str | None

    @property
    def left_out(self) -> dict[str, int]:
        """To add to the outcome's `left_out` wherever the weights are used."""
        return {TOO_LATE: self.n_too_late} if self.n_too_late else {}


@dataclass(frozen=True)
class _CensoringModel(Uncensored):
    too_late: np.ndarray
    deaths_recorded: float  # how far absorbing classes are recorded after a subject stops coming, from 0 to 1


@dataclass(frozen=True, eq=False)
class Censoring:
    """The recipe for an outcome's weights. It never changes, so threads may share it.

    `frame` has the rows of the outcome, and `more` gives further columns for them, a batch at a time. Any column may
    tell calendar time. Any but the `keys` may explain dropout, unless `columns` says which.
    """

    frame: pd.DataFrame
    keys: tuple[Hashable, ...]
    seen: Observation
    columns: frozenset[Hashable] | None = None
    survey_weights: np.ndarray | None = None
    more: Callable[[], Iterable[pd.DataFrame]] = tuple

    def using(
        self,
        *,
        columns: Iterable[Hashable] | None = None,
        survey_weights: ArrayLike | None = None,
        more: Callable[[], Iterable[pd.DataFrame]] | None = None,
    ) -> "Censoring":
        """The same with only these predictors, or learning under survey weights, which it does not multiply in."""
        return replace(
            self,
            columns=self.columns if columns is None else frozenset(columns),
            survey_weights=self.survey_weights if survey_weights is None else np.asarray(survey_weights, dtype=float),
            more=more or self.more,
        )

    def weights(self, train: np.ndarray | None = None) -> np.ndarray:
        """Every row's weight, learned from the subjects of the rows in `train`: 0 if unlabelled or too late."""
        if train is None:
            return self._of_all[0].copy()
        return self._learn(np.isin(self.seen.subjects, self.seen.subjects[train]))[0]

    def summary(self) -> CensoringSummary:
        return self._of_all[1]

    def warn(self) -> None:
        """Warn if follow-up cannot support the horizon."""
        if message := self.summary().warning:
            warn(message, kind="long_horizon")

    @cached_property
    def _of_all(self) -> tuple[np.ndarray, CensoringSummary]:
        return self._learn(np.ones(len(self.frame), dtype=bool))

    def _frames(self) -> Iterator[pd.DataFrame]:
        yield without_columns(self.frame, [key for key in self.keys if key is not None])
        yield from self.more()

    def _is_predictor(self, name: Hashable) -> bool:
        return self.columns is None or name in self.columns

    @serial_blas  # its matrices are too narrow to share out
    def _learn(self, train: np.ndarray) -> tuple[np.ndarray, CensoringSummary]:
        seen = self.seen
        survey = np.ones(len(train)) if self.survey_weights is None else self.survey_weights
        rows = train & seen.at_risk & (survey > 0)
        if not (rows & seen.survived).any():
            raise InputError(
                "Nobody is seen to reach the horizon without an event, so the labelled visits are all events and "
                "no risk can be estimated. Use a shorter `horizon`."
            )
        clocks = find_clocks(self._frames(), seen, rows)
        ends = find_ends(clocks, seen, rows)
        clocks = [clock for clock in clocks if not clock.guessed or any(end.clock is clock for end in ends)]
        weight = np.where(_subsample(rows, seen.subjects), survey, 0)
        model = self._model(clocks, ends, train, weight)
        if more := find_group_ends(clocks, model.covariates, seen, rows & ~model.too_late):
            ends += more
            model = self._model(clocks, ends, train, weight)
        at_outcome, at_horizon, too_late = model.at_outcome, model.at_horizon, model.too_late
        rows &= ~too_late

        typical = float(np.median(at_horizon[rows]))
        typical_weight, has_events = 1 / max(typical, 1 / rows.sum()), seen.ended[rows].any()
        cap = _CAP_WITHOUT_EVENTS * typical_weight
        if has_events:
            cap = max(_LOWEST_CAP, _CAP_OVER_TYPICAL * typical_weight)
            too_late |= at_horizon * cap * _TRIM_OVER_CAP < 1
        counted = seen.known & ~too_late
        uncapped = np.where(counted, 1 / np.maximum(at_outcome, 1 / (cap * _TRIM_OVER_CAP)), 0)
        weights = np.minimum(uncapped, cap)

        truncated = 1 - weights.sum() / uncapped.sum() if has_events else 0.0
        n_too_late = int((seen.known & too_late).sum())
        summary = CensoringSummary(
            n_weighted=int(counted.sum()),
            effective_size=float(weights.sum() ** 2 / (weights @ weights)),
            largest=float(weights.max()),
            cap=cap,
            n_capped=int((uncapped > cap).sum()),
            n_too_late=n_too_late,
            methods="",
            warning=None,
        )
        return weights, replace(
            summary,
            methods=_methods(summary, seen, model, clocks, ends),
            warning=_warning(summary, typical, truncated, too_late[seen.at_risk].mean()),
        )

    def _model(
        self, clocks: list[Clock], ends: list[StudyEnd], train: np.ndarray, weight: np.ndarray
    ) -> _CensoringModel:
        seen = self.seen
        too_late = np.any([np.zeros_like(train), *(end.too_late for end in ends)], axis=0)
        time_left = [np.nanmax(seen.elapsed[train]) - seen.elapsed]
        time_left += [end.last_visit + seen.horizon - end.clock.values for end in ends]
        weight = np.where(too_late, 0, weight)
        covariates = Covariates(self._frames, self._is_predictor, seen)
        mechanisms = seen.mechanisms(weight > 0, np.fmin.reduce(time_left))
        readings, inverses, chosen = [clock.values for clock in clocks], np.zeros((2, len(train))), []
        for mechanism in mechanisms:
            fits = [fit_censoring_hazard(process, readings, covariates, weight) for process in mechanism.processes]
            uncensored = np.prod([(fit.at_outcome, fit.at_horizon) for fit in fits], axis=0)
            inverses += mechanism.share / np.maximum(uncensored, 1e-12)
            chosen += [covariate for fit in fits for covariate in fit.covariates]
        recorded = sum(mechanism.share for mechanism in mechanisms if mechanism.records_deaths)
        at_outcome, at_horizon = np.minimum(1 / inverses, 1)
        return _CensoringModel(at_outcome, at_horizon, chosen, too_late, recorded)


def _subsample(rows: np.ndarray, subjects: np.ndarray) -> np.ndarray:
    """The rows of a sample of subjects, where there are more than a small model needs."""
    if rows.sum() <= _MOST_LEARNED_ROWS:
        return rows
    return rows & (np.random.default_rng(0).random(subjects.max() + 1) * rows.sum() < _MOST_LEARNED_ROWS)[subjects]


def _methods(
    summary: CensoringSummary, seen: Observation, model: _CensoringModel, clocks: list[Clock], ends: list[StudyEnd]
) -> str:
    row = "subject" if len(np.unique(seen.subjects)) == len(seen.subjects) else "visit"
    known = "at entry" if row == "subject" else "at the visit"
    terms = [*(clock.name for clock in clocks), f"covariates chosen by score tests from those known {known}"]
    text = (
        f"Each labelled {row} was weighted by the inverse of the probability of having a known outcome, from a "
        f"penalised proportional hazards model of censoring on {'; '.join(terms)}. "
    )
    if model.deaths_recorded < 1:
        text += (
            "Absorbing classes were rarer than expected among subjects who had stopped attending, and were taken to "
            f"go unrecorded for {1 - model.deaths_recorded:.0%} of them. "
        )
    elif seen.status is not None and seen.ended.any():
        text += "Absorbing classes were taken to be recorded whether or not a subject attended. "
    if summary.n_too_late:
        text += f"{row.title()}s seen so late that hardly any survivor could be followed to the horizon were left out "
        text += f"whatever their outcome ({summary.n_too_late:,} with a known one). "
        read_from = dict.fromkeys(end.clock.name for end in ends)
        text += f"The end of follow-up was read from {'; '.join(read_from)}. " if ends else ""
    if summary.n_capped:
        text += f"Weights were capped at {summary.cap:.3g}, which changed {summary.n_capped:,} of them"
    else:
        text += f"No weight reached the cap of {summary.cap:.3g}"
    return f"{text}; the effective sample size was {summary.effective_size:,.0f} of {summary.n_weighted:,} {row}s."


def _warning(summary: CensoringSummary, typical: float, capped: float, too_late: float) -> str | None:
    signs = {
        f"a typical visit has a {typical:.0%} chance of being followed that long": typical < _THIN_CHANCE,
        f"{too_late:.0%} of the visits are too late for it": 1 - too_late < _THIN_CHANCE,
        f"the cap takes {capped:.0%} of the censoring weights, so risks may be too high": capped > _MOST_CAPPED,
        f"the {summary.n_weighted:,} weighted visits are worth {summary.effective_size:,.0f}": (
            summary.effective_size < _THIN_SAMPLE * summary.n_weighted
        ),
    }
    if not any(signs.values()):
        return None
    return f"Follow-up hardly supports the horizon: {'; '.join(filter(signs.get, signs))}. Use a shorter `horizon`."
