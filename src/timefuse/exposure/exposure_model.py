"""One exposure's model for one class in one set of rows: its ratios, and whether they change with time.

The linear predictor is  η = βᵀx + s(t) + γᵀz,  for the exposure's terms x, a natural spline s in time (or Cox's
strata), and the confounders' terms z. A change with time adds  δᵀf(t)·(x − x̄ₜ)  for a natural spline f.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr

from timefuse.compiled import Array
from timefuse.exposure.adjusted_model import (
    NEAR,
    Confounders,
    FitRows,
    Side,
    fit_with_needed,
    infer,
    intercept_basis,
    margins_of,
    time_spline,
)
from timefuse.exposure.exposure_column import ExposureColumn
from timefuse.exposure.periods import find_periods
from timefuse.exposure.results import SIGNIFICANT, Period
from timefuse.findings.predictor import Predictor
from timefuse.findings.results import Ratio, RatioBand
from timefuse.findings.study_columns import StudyColumns
from timefuse.stats.regression import ContrastEstimates
from timefuse.stats.sandwich import sum_of_squares

# A change with time gets a degree of freedom for so many events at the exposure's rarest level.
_EVENTS_PER_FREEDOM, _MOST_FREEDOM = 50, 3
# The share of an exposure's variance, between timepoints and beyond the spline in time, that gets a term of its own.
_BETWEEN_WAVES = 0.05
# With fewer subjects or clusters than this, a score test says nothing: it cannot exceed the root of their number.
FEWEST_UNITS = 5


class Change(NamedTuple):
    p: float
    band: RatioBand | None
    periods: tuple[Period, ...] = ()


class ExposureModel:
    """The exposure's coefficients come first. The confounders in `bending` enter as splines; None has them tested."""

    def __init__(
        self,
        columns: StudyColumns,
        side: Side,
        sample: FitRows,
        exposure: ExposureColumn,
        confounders: Confounders | None,
        bending: Collection[str] | None,
    ) -> None:
        self.sample, self._exposure, self._side = sample, exposure, side
        self._times = columns.visits.timepoints()
        self._linear, splines = confounders.terms(side) if confounders else ({}, {})
        given = [exposure.terms, self._time_terms()[:, self._times], *self._linear.values()]
        given += [splines[name] for name in bending or ()]
        optional = splines if bending is None else {}
        self.fit, self._terms, added = fit_with_needed(sample, np.vstack(given), optional)
        self.bending = added if bending is None else tuple(bending)
        self._own = np.eye(len(exposure.terms), len(self._terms))
        self.log_ratios = infer(self.fit, self._own)

    def _time_terms(self) -> Array:
        """(functions, timepoints). An exposure that jumps between waves must not stand in for jumps in the risk."""
        sample, basis = self.sample, intercept_basis(self.sample)
        if sample.is_cox:
            return basis
        values, sizes = self._exposure.terms[:, sample.rows], np.diff(sample.starts)
        means = sample.time_means(values)
        smooth = np.linalg.lstsq((basis * np.sqrt(sizes)).T, (means * np.sqrt(sizes)).T)[0].T @ basis
        jumps = (means - smooth) * (sizes > 0)
        return np.vstack(
            [basis, jumps[jumps**2 @ sizes > _BETWEEN_WAVES * len(sample.rows) * values.var(axis=1) + 1e-9]]
        )

    def terms_with(self, setting: Array, rows: Array) -> Array:
        """The model's terms at any rows, with the exposure's set as given."""
        terms = self._terms[:, rows]
        terms[: len(setting)] = setting
        return terms

    def influence(self, contrasts: Array) -> Array:
        """(contrasts, the sample's units): influences whose squares sum to the variance that an interval would use."""
        found = self.fit.inference(contrasts)
        return found.by_unit * (found.std_error / np.sqrt(sum_of_squares(found.by_unit) + 1e-300))[:, None]

    def ratio(self, place: int) -> Ratio:
        return Ratio(*ratios(self.log_ratios)[:, place].tolist())

    def p(self, place: int) -> float:
        """Wald's test, which agrees with the interval. Where the exposure separates the outcomes, the score test."""
        found, sample = self.log_ratios, self.sample
        if np.isfinite(found.estimate[place]):
            return float(2 * stdtr(found.freedom[place], -abs(found.estimate[place]) / found.std_error[place]))
        if len(sample.unit_codes) < FEWEST_UNITS:
            return np.nan
        terms = self._terms[:, sample.rows]
        test = sample.fit(np.delete(terms, place, axis=0)).scores(terms[[place]])
        return float(test.p[0]) if test.total[0] else np.nan

    def changes(self, with_periods: bool) -> list[Change]:
        """For each contrast, the score test of δ = 0, and the ratio at each timepoint from the fit with δ."""
        sample, estimable = self.sample, np.flatnonzero(np.isfinite(self.log_ratios.estimate))
        changes = [Change(np.nan, None)] * len(self._own)
        if len(sample.unit_codes) < FEWEST_UNITS or not len(estimable):
            return changes
        if not len(basis := self._change_basis(estimable)):
            return changes
        constant, terms, _ = fit_with_needed(sample, self._terms, self._rivals(basis[0]), self.fit.coef)
        values = self._exposure.terms[np.ix_(estimable, sample.rows)]
        centred = values - sample.time_means(values)[:, sample.times]
        products = centred[:, None] * basis[:, sample.times]
        flat = products.reshape(-1, len(sample.rows))
        varying = sample.fit(np.vstack([terms[:, sample.rows], flat]), constant.coef, NEAR)
        for slot, place in enumerate(estimable.tolist()):
            others = np.delete(products, slot, axis=0).reshape(-1, len(sample.rows))
            tests = (constant.extended(others) if len(others) else constant).scores(products[slot])
            if not tests.total.any():
                continue
            informative = sample.times[np.abs(centred[slot]) > 1e-9]
            span = np.arange(informative[0], informative[-1] + 1)
            contrasts = np.zeros((len(span), len(varying.coef)))
            contrasts[:, place] = 1.0
            contrasts[:, len(terms) + slot * len(basis) + np.arange(len(basis))] = basis[:, span].T
            changes[place] = Change(p := tests.joint_p(), RatioBand(span, *ratios(infer(varying, contrasts))))
            if with_periods and p < SIGNIFICANT:
                periods = find_periods(sample, constant, terms[:, sample.rows], estimable, place, span, p)
                changes[place] = changes[place]._replace(periods=periods)
        return changes

    def _change_basis(self, estimable: Array) -> Array:
        sample = self.sample
        holders = [own for place in estimable for own in self._exposure.holders(place) if own is not None]
        n_events = min(np.count_nonzero(own[sample.rows] & sample.rarer) for own in holders)
        n_knots = int(np.clip(n_events // _EVENTS_PER_FREEDOM, 1, _MOST_FREEDOM)) + 1
        return time_spline(sample.scaled_time, sample.times[sample.rarer], n_knots, 0.05)

    def _rivals(self, trend: Array) -> dict[str, Array]:
        """What would be mistaken for a change in the exposure's effect: one in a confounder's, or a curve."""
        rivals = {f"{name} by time": own * trend[self._times] for name, own in self._linear.items()}
        if not self._exposure.levels:
            used = np.bincount(self.sample.rows, minlength=len(self._times)) > 0
            if len(spline := Predictor(self._exposure.terms[0], used, self._side.events).spline):
                rivals["curve"] = spline
        return rivals


def ratios(log_ratios: ContrastEstimates) -> Array:
    """The ratios, their lower and their upper 95% limits: (3, contrasts)."""
    return np.exp(log_ratios.estimate + np.outer([0, -1, 1], margins_of(log_ratios)))
