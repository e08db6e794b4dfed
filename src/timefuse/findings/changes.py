"""Whether an effect changes over time, how, and when."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from timefuse.compiled import Array
from timefuse.findings.comparison import Comparison, Form, Forms
from timefuse.stats.likelihood import centre_by_time, sums_by_time
from timefuse.stats.regression import ScoreTests

# A stretch holds at least this share of the information about the effect.
_SHORTEST = 0.05
_MOST_CUTS_TRIED, _MOST_STEPS = 48, 4
# The level at which a change needs a further step, or a drift a quadratic term.
_FURTHER = 0.005
# The penalties of an information criterion for a coefficient and for a change point, in twice the log-likelihood.
_COEFFICIENT_PENALTY, _CUT_PENALTY = 4.0, 2.0
# The 95% point of the likelihood ratio statistic for a change point (Siegmund 1987).
_CHANGE_POINT_QUANTILE = 7.35
# Where parts of an effect are tested for a change too, the weight of the whole in Bonferroni's bound.
_SHARE_OF_WHOLE = 0.5


class ChangeEvidence(NamedTuple):
    """The largest statistic for a change, its p-value among all that were tried, and the form that gave it."""

    z: float
    p: float
    form: Form


class ChangeTests:
    """Score tests of a step at each of `cuts`, and last of a drift, in effect j as it stands in `forms`."""

    def __init__(self, comparison: Comparison, forms: Forms, j: int, every_cut: bool = False) -> None:
        self._comparison, form = comparison, forms[j]
        self._fit = comparison.fit_with_spline(forms, j)
        observed = comparison.predictor(j).observed
        curvature = self._fit.local.curvature * observed
        # Centred within timepoints, it cannot stand in for a change in the intercept.
        self._term = centre_by_time(comparison.changing_term(j, form), curvature, comparison.starts) * observed
        information = sums_by_time(curvature * self._term**2, comparison.starts)
        before = (np.cumsum(information) - information) / (information.sum() or 1.0)
        edges = np.array([0.0, *before[list(form.cuts)], 1.0])
        long_enough = np.abs(before[:, None] - edges).min(axis=1) >= (1e-9 if every_cut else _SHORTEST)
        cuts = np.flatnonzero(long_enough & (information > 0))
        self.cuts = cuts[np.unique(np.floor(before[cuts] * _MOST_CUTS_TRIED * (1 + 9 * every_cut)), True)[1]]
        basis = comparison.time_basis(Form(cuts=tuple(self.cuts), drift=form.drift + 1))
        self._basis = np.vstack([basis[: len(self.cuts)], basis[-1]])
        # W joins no rows of two timepoints, so ZᵀWX for any function of time follows from its parts by timepoint.
        weighted = self._fit.information.local.hessian_times(self._term[None])[0]
        self._by_time = self._fit.columns.products_by_group(weighted, comparison.starts)
        self.scores = self._test(self._basis)

    def _test(self, time_basis: Array) -> ScoreTests:
        return self._fit.scores(self._comparison.over_rows(time_basis, self._term), time_basis @ self._by_time)

    @property
    def p(self) -> float:
        """For the largest statistic z, by the bound of Hunter (1976): 2Φ(−z) + exp(−z²/2)·Σ arccos|ρ| / π.

        The ρ are the correlations along a tree that joins the tests: each step to the next, the drift to its closest.
        """
        if not len(self.cuts):
            return 1.0
        by_unit, deviations, z = self.scores.by_unit, np.sqrt(self.scores.robust), np.abs(self.scores.z).max()
        correlations = np.abs(by_unit @ by_unit.T) / deviations / deviations[:, None]
        links = np.array([*correlations.diagonal(1)[:-1], correlations[-1, :-1].max()])
        return min(float(2 * ndtr(-z) + np.exp(-z * z / 2) * np.arccos(np.minimum(links, 1)).sum() / np.pi), 1.0)

    @property
    def best(self) -> int:
        return int(self.cuts[self.scores.gain[:-1].argmax()])

    def _design_effects(self, place: int, others: Array) -> Array:
        """By what factor dependence and weights inflate the variance of the difference of one test and others."""
        standard = self._basis / np.sqrt(self.scores.information)[:, None]
        apart = self._test(standard[others] - standard[place])
        return np.maximum(np.maximum(apart.robust, apart.expected) / apart.information, 1e-12)

    def confidence_set(self) -> list[int]:
        """The 95% set of change points."""
        gains = self.scores.gain[:-1]
        if not len(gains):
            return []
        statistics = (gains.max() - gains) / self._design_effects(int(gains.argmax()), np.arange(len(gains)))
        return list(self.cuts[statistics <= _CHANGE_POINT_QUANTILE].tolist())

    def prefers_drift(self, steps: Form, drift: Form) -> bool:
        """By an information criterion, with the score statistic in place of twice the log-likelihood."""
        comparison = self._comparison
        gains = [
            self._fit.joint_gain(comparison.over_rows(comparison.time_basis(form), self._term))
            for form in (steps, drift)
        ]
        penalty = _COEFFICIENT_PENALTY * (len(steps.cuts) - drift.drift) + _CUT_PENALTY * len(steps.cuts)
        design_effect = self._design_effects(-1, np.flatnonzero(self.cuts == self.best))[0]
        return bool(gains[0] - gains[1] < penalty * design_effect)


def evidence_of_change(comparison: Comparison, forms: Forms, j: int) -> ChangeEvidence:
    """Test effect j, constant in `forms`, for a change of the whole, and of one level or one side of a curve."""
    whole, predictor = forms[j], comparison.predictor(j)
    has_parts = len(predictor.spline) and (whole.curved or len(predictor.levels))
    parts = [replace(whole, curve=weights) for weights in predictor.parts] if has_parts else []

    def test(form: Form, share: float, told_as: Form) -> ChangeEvidence:
        tests = ChangeTests(comparison, {**forms, j: form}, j)
        return ChangeEvidence(float(np.abs(tests.scores.z).max()), min(tests.p / share, 1.0), told_as)

    found = [test(whole, _SHARE_OF_WHOLE if parts else 1.0, whole)]
    found += [test(part, (1 - _SHARE_OF_WHOLE) / len(parts), replace(part, curved=True)) for part in parts]
    return min(found, key=lambda evidence: evidence.p)


def changing_form(comparison: Comparison, forms: Forms, j: int) -> Form:
    """The steps, by binary segmentation, or the drift that best tell a change in effect j, constant in `forms`."""
    constant = forms[j]

    def tests(cuts: list[int], drift: int = 0) -> ChangeTests:
        return ChangeTests(comparison, {**forms, j: replace(constant, cuts=tuple(sorted(cuts)), drift=drift)}, j)

    first = tests([])
    cuts = [first.best]
    while len(cuts) < _MOST_STEPS and (further := tests(cuts)).p < _FURTHER:
        cuts.append(further.best)
        if len((again := tests(cuts[1:])).cuts):  # a first cut is drawn towards the changes that it had to stand for
            cuts = [*cuts[1:], again.best]
    steps = replace(constant, cuts=tuple(sorted(cuts)))
    if np.count_nonzero(np.bincount(comparison.times, comparison.predictor(j).observed)) < 4:
        return steps
    drift = replace(constant, drift=1)
    if len(cuts) == 1 and not first.prefers_drift(steps, drift):
        return steps
    if tests([], 1).scores.p[-1] < _FURTHER:
        drift = replace(constant, drift=2)
    return drift if first.prefers_drift(steps, drift) else steps
