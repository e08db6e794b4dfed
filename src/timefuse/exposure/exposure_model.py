"""One exposure's model for one class in one set of rows: its ratios, and whether they change with time.

The linear predictor is  η = βᵀx + s(t) + γᵀz,  for the exposure's terms x, a natural spline s in time (or Cox's
strata), and the confounders' terms z. A change with time adds  δᵀf(t)·(x − x̄ₜ)  for a natural spline f.
"""

from collections.abc import Collection
from copy import copy
from typing import NamedTuple

import numpy as np

from timefuse.compiled import Array, unlocked_property
from timefuse.exposure.adjusted_model import (
    NEAR,
    Confounders,
    FitRows,
    Side,
    fit_with_needed,
    infer,
    intercept_basis,
    time_spline,
)
from timefuse.exposure.exposure_column import ExposureColumn
from timefuse.exposure.periods import ConstantFit
from timefuse.exposure.pooling import NO_TEST, Estimated, JointTest
from timefuse.findings.predictor import Predictor
from timefuse.findings.study_columns import StudyColumns
from timefuse.stats.sandwich import sum_of_squares

# A change with time gets a degree of freedom for so many events at the exposure's rarest level.
_EVENTS_PER_FREEDOM, _MOST_FREEDOM = 50, 3
# The share of an exposure's variance, between timepoints and beyond the spline in time, that gets a term of its own.
_BETWEEN_WAVES = 0.05
# With fewer subjects or clusters than this, a score test says nothing: it cannot exceed the root of their number.
FEWEST_UNITS = 5
# The tolerance of one imputation's fit. It leaves a hundredth of a standard error at most.
_POOLED = 1e-4


class Change(NamedTuple):
    """The test that a ratio changes, and the log ratio at each timepoint of `span`."""

    test: JointTest
    span: Array
    log_ratios: Estimated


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
        self._leading = np.vstack([exposure.terms, self._time_terms()[:, self._times]])
        self._linear, splines = confounders.terms(side) if confounders else ({}, {})
        given = [self._leading, *self._linear.values(), *(splines[name] for name in bending or ())]
        optional = splines if bending is None else {}
        self.fit, self._terms, added = fit_with_needed(sample, np.vstack(given), optional)
        self.bending = added if bending is None else tuple(bending)
        self._own = np.eye(len(exposure.terms), len(self._terms))
        self.log_ratios = Estimated(*infer(self.fit, self._own)[:3])
        # The model that this one was refitted from, and the rivals of a change that were needed.
        self._origin: ExposureModel | None = None
        self._needed: tuple[str, ...] = ()

    def refitted(self, confounders: Confounders) -> "ExposureModel":
        """With the same terms, of another imputation's values."""
        other = copy(self)
        vars(other).pop("constant", None)
        other._origin, (other._linear, splines) = self, confounders.terms(self._side)
        other._terms = np.vstack([self._leading, *other._linear.values(), *(splines[name] for name in self.bending)])
        other.fit = self.sample.fit(other._terms.take(self.sample.rows, axis=1), self.fit.coef, _POOLED)
        estimate, *spread = infer(other.fit, self._own)[:3]
        # What one imputation cannot estimate has no pooled estimate.
        other.log_ratios = Estimated(np.where(np.isnan(self.log_ratios.estimate), np.nan, estimate), *spread)
        return other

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

    def score_test(self, place: int) -> JointTest:
        """Of one contrast. It serves where the exposure separates the outcomes, and so has no interval."""
        sample = self.sample
        if len(sample.unit_codes) < FEWEST_UNITS:
            return NO_TEST
        terms = self._terms[:, sample.rows]
        test = sample.fit(np.delete(terms, place, axis=0)).scores(terms[[place]])
        return JointTest(float(test.p[0]), 1) if test.total[0] else NO_TEST

    @property
    def _estimable(self) -> Array:
        return np.flatnonzero(np.isfinite(self.log_ratios.estimate))

    @unlocked_property
    def constant(self) -> ConstantFit:
        """The fit that a change is sought in."""
        sample, rivals = self.sample, self._rivals(self._change_basis(self._estimable)[0])
        if self._origin is None:
            fit, terms, self._needed = fit_with_needed(sample, self._terms, rivals, self.fit.coef)
            return ConstantFit(sample, fit, terms.take(sample.rows, axis=1), self._estimable)
        start, needed = self._origin.constant.fit.coef, self._origin._needed
        terms = np.vstack([self._terms, *(rivals[name] for name in needed)]).take(sample.rows, axis=1)
        return ConstantFit(sample, sample.fit(terms, start, _POOLED) if needed else self.fit, terms, self._estimable)

    def changes(self) -> dict[int, Change]:
        """For each contrast that allows it, the score test of δ = 0, and the ratios from the fit with δ."""
        sample, estimable, changes = self.sample, self._estimable, dict[int, Change]()
        if len(sample.unit_codes) < FEWEST_UNITS or not len(estimable):
            return changes
        if not len(basis := self._change_basis(estimable)):
            return changes
        _, constant, terms, _ = self.constant
        values = self._exposure.terms[np.ix_(estimable, sample.rows)]
        centred = values - sample.time_means(values)[:, sample.times]
        products = centred[:, None] * basis[:, sample.times]
        flat = products.reshape(-1, len(sample.rows))
        varying = sample.fit(np.vstack([terms, flat]), constant.coef, NEAR)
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
            test = JointTest(tests.joint_p(), int(np.count_nonzero(tests.total)))
            changes[place] = Change(test, span, Estimated(*infer(varying, contrasts)[:3]))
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
