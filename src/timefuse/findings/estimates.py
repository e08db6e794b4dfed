"""Refit the chosen effects, and put each into ratios that a reader can use."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtri

from timefuse.compiled import Array, unlocked_property
from timefuse.findings.alone import disagreement, forms_alone
from timefuse.findings.candidates import score_candidates
from timefuse.findings.changes import ChangeTests
from timefuse.findings.comparison import Comparison, FittedTerms, Form, Forms, Key
from timefuse.findings.contrasts import Contrasts, choose_contrasts
from timefuse.findings.results import (
    Correlate,
    Effect,
    LateAgainstEarly,
    Modifier,
    Obstacle,
    Ratio,
    RatioBand,
    RatioCurve,
    Stretch,
)
from timefuse.stats.likelihood import sums_by_time
from timefuse.stats.regression import Regression
from timefuse.stats.selection import Selection

# Tolerances of fits: the coefficients are within the square root of these, in standard errors.
_EXACT, _CLOSE_FIT, _NEAR = 1e-9, 1e-6, 1e-3
# A correlate would do as well if, beside it, the predictor fails at this level.
_NEEDED = 0.05
_CLOSE = 0.5
# A ratio is not estimable if a limit lies further from 1 than the first factor, or its limits differ by the second.
_FURTHEST, _WIDEST = np.log(1e4), np.log(1e3)
# A log ratio without an interval points to a separation from this size on.
_SEPARATED = 3.0
_Z = float(ndtri(0.975))


class Estimates:
    """The model of one comparison's chosen effects."""

    def __init__(self, comparison: Comparison, forms: Forms, fitted: FittedTerms | None = None) -> None:
        self._comparison, self._forms = comparison, forms
        self.fitted = fitted or comparison.rebase(forms, _EXACT)
        self._fit, self._places = self.fitted.fit, self.fitted.places
        self._last_alone: Estimates | None = None
        self._last_smaller: Estimates | None = None

    def contrasts(self, j: int, differences: Array, time_values: Array) -> Array:
        """Log ratios as weights on the coefficients: (differences, times, coefficients).

        `differences` are as in `Contrasts`, and `time_values` (functions, times) are values of the time basis.
        """
        form = self._forms[j]
        weights = np.zeros((len(differences), time_values.shape[1], len(self._fit.coef)))
        terms = differences if form.modifier is None else differences[:, :-1]
        weights[..., self._places["linear", j]] = terms[:, None, :1]
        if form.curved:
            weights[..., self._places["spline", j]] = terms[:, None, 1:]
        if form.changes:
            by_time = np.einsum("db,ft->dtbf", terms, time_values)
            weights[..., self._places["change", j, form]] = by_time.reshape(*weights.shape[:2], -1)
        if form.modifier is not None:
            weights[..., self._places["product", j, form.modifier, form.curved]] = (terms * differences[:, -1:])[
                :, None
            ]
        return weights

    def _log_ratios(self, contrasts: Array) -> Array:
        listed = contrasts.reshape(-1, contrasts.shape[-1])
        _, firsts, places = np.unique([row.tobytes() for row in listed], return_index=True, return_inverse=True)
        return self._fit.intervals(listed[firsts])[:, places].reshape(3, *contrasts.shape[:-1])

    def ratios(self, contrasts: Array) -> Array:
        """The ratios, their lower and their upper limits, on a new first axis."""
        return estimable_ratios(self._log_ratios(contrasts))

    def _ratios_of_effect(self, j: int, differences: Array, time_values: Array, selection: Selection) -> Array:
        """As `ratios`. A change is told only if it passed its test, which the limits allow for."""
        form, contrasts = self._forms[j], self.contrasts(j, differences, time_values)
        logs = self._log_ratios(contrasts)
        if form.changes:
            listed = contrasts.reshape(-1, contrasts.shape[-1])
            correlations = self._fit.correlations_with_test(listed, self.fitted.at([("change", j, form)]))
            logs = selection.widened(logs.reshape(3, -1), correlations).reshape(logs.shape)
        elif form == Form() and not self._comparison.columns.adjusted[j] and logs[1, 0, 0] < 0 < logs[2, 0, 0]:
            self._move_limit_to_score_test(j, logs, differences)
        return estimable_ratios(logs)

    def effect(self, j: int, q_effect: float, q_change: float, selection: Selection) -> Effect:
        """`selection` is that of its change."""
        comparison = self._comparison
        if not (follow_ups := comparison.follow_ups(self._forms, j)):
            return self._effect(j, q_effect, q_change, selection)
        effect = self._without(follow_ups)._effect(j, q_effect, q_change, selection)
        return replace(effect, follow_ups=tuple(dict.fromkeys(map(comparison.columns.input_name, follow_ups))))

    def _without(self, left_out: list[int]) -> "Estimates":
        """The model of the other effects. A category's levels share it."""
        forms = {i: form for i, form in self._forms.items() if i not in left_out}
        smaller = self._last_smaller
        if smaller is None or smaller._forms != forms:
            fitted = self._comparison.fit_apart(forms, _EXACT, self.fitted.by_term())
            smaller = self._last_smaller = Estimates(self._comparison, forms, fitted)
        return smaller

    def _effect(self, j: int, q_effect: float, q_change: float, selection: Selection) -> Effect:
        comparison, form = self._comparison, self._forms[j]
        adjusted = bool(comparison.columns.adjusted[j])
        steps, basis = self._choose_contrasts(j), comparison.time_basis(form)
        times = ObservedTimes(comparison, j)
        bounds = times.bounds(form)
        means = np.transpose([times.mean(basis, low, high) for low, high in pairwise(bounds)])
        ratios = self._ratios_of_effect(j, steps.differences, means, selection)
        unmodified = steps.differences if form.modifier is None else steps.differences[:, :-1]
        is_alone = forms_alone(comparison, self._forms, j) == self._forms
        alone = ratios if is_alone else self._alone(j, unmodified, means)
        windows = {cut: self._window(j, cut) for cut in form.cuts}
        stretches = [
            Stretch(low, high - 1, _listed(ratios[..., place]), windows.get(low), _listed(alone[..., place]))
            for place, (low, high) in enumerate(pairwise(bounds))
        ]
        span, bands = np.arange(bounds[0], bounds[-1]), np.repeat(ratios, np.diff(bounds), axis=-1)
        if form.drift:
            bands = self._ratios_of_effect(j, steps.differences, basis[:, span], selection)
        modifier, log_ratios = self._modifier(j), self.contrasts(j, steps.differences, means) @ self._fit.coef
        return Effect(
            predictor=comparison.columns.names[j],
            column=comparison.columns.input_name(j),
            outcome=comparison.label,
            kind="drift" if form.drift else "steps" if form.cuts else "constant",
            shape=steps.shape,
            adjusted=adjusted,
            q_effect=q_effect,
            q_change=q_change,
            contrasts=steps.contrasts,
            stretches=tuple(stretches),
            over_time=tuple(RatioBand(span, *bands[:, place]) for place in range(len(steps.contrasts))),
            late_against_early=None if form.changes else self._late_against_early(j, steps, times),
            curve=self._curve(j, steps, times.mean(basis, bounds[0], bounds[-1])) if steps.shape == "curve" else None,
            correlates=() if adjusted else self._correlates(j),
            obstacle=_obstacle(log_ratios, np.isnan(ratios[0]), steps.separating),
            leading=_leading(ratios),
            modifier=modifier,
            is_narrow_change=form.changes and selection.is_narrow,
            n_far_out=comparison.n_far_out(j),
            disagreement=None if modifier else disagreement(comparison, self.fitted, j, stretches, unmodified),
        )

    def _choose_contrasts(self, j: int) -> Contrasts:
        """If no usual contrast of a constant curve differs from 1, the evidence for it lies further out."""
        steps = choose_contrasts(self._comparison, self._forms, j)
        if steps.shape != "curve" or self._forms[j].changes:
            return steps
        _, lower, upper = self._log_ratios(self.contrasts(j, steps.differences, np.empty((0, 1))))
        return steps if (lower * upper > 0).any() else choose_contrasts(self._comparison, self._forms, j, with_end=True)

    def _alone(self, j: int, differences: Array, time_values: Array) -> Array:
        """The ratios of effect j given time alone. A category's levels share one fit."""
        forms, alone = forms_alone(self._comparison, self._forms, j), self._last_alone
        if alone is None or alone._forms != forms:
            baseline: dict[Key, Array] = {("time",): self._fit.coef[self._places["time",]]}
            fitted = self._comparison.fit_apart(forms, _CLOSE_FIT, baseline, plain=True)
            alone = self._last_alone = Estimates(self._comparison, forms, fitted)
        return alone.ratios(alone.contrasts(j, differences, time_values))

    def _curve(self, j: int, steps: Contrasts, time_values: Array) -> RatioCurve:
        differences = self._comparison.predictor(j).differences(steps.grid, steps.reference, True)
        if self._forms[j].modifier is not None:  # at its mean
            differences = np.pad(differences, ((0, 0), (0, 1)))
        band = self.ratios(self.contrasts(j, differences, time_values[:, None]))[..., 0]
        return RatioCurve(steps.reference, RatioBand(steps.grid, *band))

    def _modifier(self, j: int) -> Modifier | None:
        if (i := self._forms[j].modifier) is None:
            return None
        places = self.fitted.at([("product", j, i, self._forms[j].curved)])
        return Modifier(self._comparison.columns.names[i], self._fit.wald_p(places))

    def _move_limit_to_score_test(self, j: int, logs: Array, differences: Array) -> None:
        """Wald's limit stays if the score test does not reject 0 either."""
        if np.isfinite(limit := self._score_limit(j)):
            logs[1 if logs[0, 0, 0] > 0 else 2] = limit * differences

    def _score_limit(self, j: int) -> float:
        """The 95% limit of a straight effect's coefficient on the side of 0, by inverting the score test.

        Where few subjects carry an effect, Wald's interval can hold 0 though that test rejects it.
        """
        fit, place = self._fit, self._places["linear", j].start
        others = np.delete(np.arange(len(fit.coef)), place)
        information, own = fit.information.take(others), self._comparison.predictor(j).linear

        def excess(coef: float) -> float:
            held = Regression(fit.likelihood, fit.units, information, fit.coef[others], _NEAR, coef * own)
            return float(abs(held.scores(own[None]).z[0]) - _Z)

        estimate = fit.coef[place]
        return float(brentq(excess, 0.0, estimate, xtol=1e-4)) if excess(0.0) > 0 > excess(estimate) else np.nan

    def _with_cuts(self, j: int, cuts: set[int]) -> Forms:
        return {**self._forms, j: replace(self._forms[j], cuts=tuple(sorted(cuts)))}

    def _refitted(self, j: int, cuts: set[int]) -> "Estimates":
        """With other steps in effect j. The leverages hardly move, and would cost more than the fit."""
        forms = self._with_cuts(j, cuts)
        fitted = self._comparison.fit(forms, tol=_NEAR)
        fitted.fit.leverage_correction = self._fit.leverage_correction
        return Estimates(self._comparison, forms, fitted)

    def _window(self, j: int, cut: int) -> tuple[int, int]:
        """The earliest and the latest place of this change point in its 95% set, between its neighbours."""
        rest = set(self._forms[j].cuts) - {cut}
        found = ChangeTests(self._comparison, self._with_cuts(j, rest), j, every_cut=True).confidence_set()
        places = [cut, *(other for other in found if all((c < cut) == (c < other) for c in rest))]
        # Between intervals, the change may lie anywhere inside those on either side of a cut.
        reach = int(self._comparison.columns.timeline.intervals)
        return min(places) - reach, max(places) + reach

    def _late_against_early(self, j: int, steps: Contrasts, times: "ObservedTimes") -> LateAgainstEarly | None:
        cuts = times.bounds(Form(drift=1))[1:-1]
        if not cuts:
            return None
        split = self._refitted(j, set(cuts))
        contrasts = split.contrasts(j, steps.differences, np.array([[0.0, 1.0]]))
        return LateAgainstEarly(cuts[0], _listed(split.ratios(contrasts[:, 1] - contrasts[:, 0])))

    def _correlates(self, j: int) -> tuple[Correlate, ...]:
        comparison, form, found = self._comparison, self._forms[j], []
        for i, correlation in comparison.columns.correlates(j).items():
            if abs(correlation) >= _CLOSE and i not in self._forms:
                rival = Form(form.curved, form.cuts, form.drift)
                fit = comparison.fit({**self._forms, i: rival}, without=j)[0]
                if score_candidates(comparison, fit, [j])[j].p_as(form) > _NEEDED:
                    found.append(Correlate(comparison.columns.names[i], comparison.columns.correlation(i, j)))
        return tuple(found)


class ObservedTimes:
    """When a predictor was observed in a comparison."""

    def __init__(self, comparison: Comparison, j: int) -> None:
        self._comparison, self._observed = comparison, comparison.predictor(j).observed

    def _count(self, values: Array) -> Array:
        return sums_by_time(np.multiply(values, self._observed, dtype=float), self._comparison.starts)

    @unlocked_property
    def _weights(self) -> Array:
        """Of the rows, or of the events if the rows are episodes, which are many early on and say little."""
        likelihood, episodes = self._comparison.likelihood, self._comparison.columns.timeline.intervals
        return self._count(likelihood.weights * (likelihood.events if episodes else 1))

    def mean(self, time_basis: Array, low: int, high: int) -> Array:
        return time_basis[:, low:high] @ self._weights[low:high] / (self._weights[low:high].sum() or 1.0)

    def bounds(self, form: Form) -> list[int]:
        """Where the stretches start, and where the last stops. A drift is told by parts of equal numbers of rows."""
        present = np.flatnonzero(self._count(np.ones(1)) if self._observed.any() else np.diff(self._comparison.starts))
        cuts = set(form.cuts)
        if form.drift and len(present) > 1:
            before = np.cumsum(self._weights[present])[:-1] / (self._weights.sum() or 1.0)
            shares = np.arange(1, form.drift + 1) / (form.drift + 1)
            cuts = set(present[1:][np.abs(before - shares[:, None]).argmin(axis=1)].tolist())
        return [int(present[0]), *sorted(cuts), int(present[-1]) + 1]


def _listed(ratios: Array) -> tuple[Ratio, ...]:
    return tuple(Ratio(*own) for own in ratios.T.tolist())


def estimable_ratios(logs: Array) -> Array:
    """From log ratios with their limits on the first axis to ratios; NaN where the data say next to nothing."""
    estimable = (np.abs(logs) <= _FURTHEST).all(axis=0) & (logs[2] - logs[1] <= _WIDEST)
    return np.exp(np.where(estimable, logs, np.nan))


def _leading(ratios: Array) -> int:
    """The contrast that shows the effect, or its change, most surely. `ratios` are (3, contrasts, stretches)."""
    values, lower, upper = np.log(ratios)
    sizes = np.ptp(values, axis=1) if values.shape[1] > 1 else np.abs(values[:, 0])
    sureness = sizes / (np.linalg.norm(upper - lower, axis=1) + 1e-300)
    return int(np.nan_to_num(sureness, nan=-1.0).argmax())


def _obstacle(log_ratios: Array, lacking: Array, separating: Array | None) -> Obstacle | None:
    """Both are (contrasts, stretches). `separating` is as in `Contrasts`."""
    if not lacking.any():
        return None
    is_far = lacking & (np.abs(log_ratios) >= _SEPARATED)
    if separating is not None and not lacking.all():
        is_far &= separating[:, None]
    if not is_far.any():
        return "too few"
    is_above = log_ratios[is_far] > 0
    return "far above" if is_above.all() else "separated" if is_above.any() else "far below"
