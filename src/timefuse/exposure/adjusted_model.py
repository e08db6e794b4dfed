"""The regression of one class against the base, or of an event, on time and the stated confounders alone."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from timefuse.compiled import Array
from timefuse.estimators.study import Study
from timefuse.estimators.targets import ClassTarget
from timefuse.exposure.results import RatioName
from timefuse.findings.comparison import Comparison, outcome_sides
from timefuse.findings.estimates import estimable_ratios
from timefuse.findings.predictor import Predictor
from timefuse.findings.study_columns import StudyColumns
from timefuse.stats.likelihood import Likelihood, Logistic
from timefuse.stats.regression import ContrastEstimates, Regression
from timefuse.stats.splines import natural_spline, quantile_knots

_EVENTS_PER_TIME_KNOT, _MOST_TIME_KNOTS = 15, 7
# A term that is not needed costs little precision, while one that is missing leaves confounding. So this is lenient.
_NEEDED = 0.05
# But where there would be fewer events than this for each coefficient, further terms need clear evidence.
_EVENTS_PER_COEFFICIENT, _CLEARLY_NEEDED = 15, 0.005
# The tolerance of a fit that is reported, and of one that is only tested.
EXACT, NEAR = 1e-9, 1e-3


class Side(NamedTuple):
    """One class: where it occurs, and where it or the base does. Both are masks over all rows."""

    label: Hashable
    events: Array
    compared: Array


class FitRows(NamedTuple):
    """The rows of one fit, as places among all rows, in order of timepoint.

    `units` number its subjects or clusters from 0, and `unit_codes` are their numbers in the study.
    `times` are the rows' timepoints, and `scaled_time` places each timepoint on the axis of time.
    """

    rows: Array
    likelihood: Likelihood
    units: Array
    unit_codes: Array
    times: Array
    starts: Array
    scaled_time: Array

    @classmethod
    def of(cls, columns: StudyColumns, side: Side, chosen: Array, units: Array | None = None) -> "FitRows | None":
        """None if the chosen rows lack the event or the base class. `units`, at all rows, replace the study's."""
        rows = np.flatnonzero(side.compared & chosen)
        events = side.events[rows]
        if not events.any():
            return None
        comparison = Comparison(columns, side.label, rows, events)
        if events.all() and isinstance(comparison.likelihood, Logistic):
            return None
        units = columns.study.units[columns.visits.rows] if units is None else units
        codes, numbers = np.unique(units[rows], return_inverse=True)
        times = comparison.times, comparison.starts, comparison.scaled_time
        return cls(rows, comparison.likelihood, numbers.astype(np.int64), codes, *times)

    @property
    def is_cox(self) -> bool:
        return not isinstance(self.likelihood, Logistic)

    @property
    def rarer(self) -> Array:
        """The rows with the event, or for classes with the rarer outcome. Their number limits what can be fitted."""
        events = self.likelihood.events
        return events if self.is_cox or events.mean() < 0.5 else ~events

    def fit(self, terms: Array, start: ArrayLike = (), tol: float = EXACT) -> Regression:
        """`terms` are at the sample's rows. `start` may cover only the first of them."""
        return Regression(
            self.likelihood, self.units, terms, np.append(start, np.zeros(len(terms) - np.size(start))), tol
        )

    def time_means(self, values: Array) -> Array:
        """From (columns, the sample's rows) to the weighted mean at each timepoint; 0 at one without rows."""
        weights, n_times = self.likelihood.weights, len(self.starts) - 1
        sums = np.array([np.bincount(self.times, weights * own, n_times) for own in values])
        return sums / np.maximum(np.bincount(self.times, weights, n_times), 1e-300)


def as_columns(study: Study | StudyColumns) -> StudyColumns:
    return study if isinstance(study, StudyColumns) else StudyColumns(study)


def time_spline(points: Array, times: Array, n_knots: int, margin: float) -> Array:
    """A natural spline without its constant, (functions, timepoints), with knots at quantiles of `points[times]`.

    The functions have mean 0 and variance 1 over `times`, and are uncorrelated there.
    """
    knots = quantile_knots(points[times], n_knots, margin)
    if len(knots) < 2:
        return np.empty((0, len(points)))
    basis = np.vstack([(points - knots[0]) / np.ptp(knots), natural_spline(points, knots)])
    basis -= basis[:, times].mean(axis=1, keepdims=True)
    triangle = np.asarray(np.linalg.qr(basis[:, times].T / np.sqrt(len(times)), mode="r"))
    return np.linalg.solve(triangle.T, basis)


def intercept_basis(sample: FitRows) -> Array:
    """(functions, timepoints): a constant and a spline in time. Cox's strata need none."""
    points = sample.scaled_time
    if sample.is_cox:
        return np.empty((0, len(points)))
    n_knots = int(np.clip(sample.rarer.sum() // _EVENTS_PER_TIME_KNOT, 2, _MOST_TIME_KNOTS))
    return np.vstack([np.ones(len(points)), time_spline(points, sample.times, n_knots, 0.01)])


@dataclass(frozen=True)
class Confounders:
    """The `values` of each input column in `adjust_for`, (its model columns, all rows).

    `complete` marks the rows in which all are observed. A filled confounder would adjust only in part, so the other
    rows are left out. `far_out` marks, for each confounder that has any, the rows far from its other values.
    """

    values: Mapping[str, Array]
    complete: Array
    far_out: Mapping[str, Array]

    @classmethod
    def read(cls, columns: StudyColumns, besides: int | None = None) -> "Confounders":
        """Without the input column `besides`."""
        values, far_out = {}, {}
        complete = np.ones(len(columns.weights), dtype=bool)
        for owner in np.flatnonzero(columns.study.settings.adjusted).tolist():
            if owner == besides:
                continue
            name, family = input_name(columns, owner), model_columns(columns, owner)
            values[name] = np.array([columns[j].values for j in family])
            if family:
                complete &= columns[family[0]].observed
                if (rows := far_out_rows(columns, family[0])).any():
                    far_out[name] = rows
        return cls(values, complete, far_out)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.values)

    def without_far_out(self) -> "Confounders":
        """With those values as gaps."""
        return Confounders(self.values, self.complete & ~np.any(list(self.far_out.values()), axis=0), {})

    def terms(self, side: Side) -> tuple[dict[str, Array], dict[str, Array]]:
        """Each confounder's linear terms, and the spline terms of those that may bend, at all rows."""
        linear, splines = {}, {}
        for name, values in self.values.items():
            predictors = [Predictor(column, self.complete, side.events) for column in values]
            if predictors:
                linear[name] = np.array([predictor.linear for predictor in predictors])
            if len(predictors) == 1 and len(predictors[0].spline):
                splines[name] = predictors[0].spline
        return linear, splines


def fit_with_needed(
    sample: FitRows, terms: Array, optional: Mapping[str, Array], start: ArrayLike = ()
) -> tuple[Regression, Array, tuple[str, ...]]:
    """Fit `terms`, and after them each block of `optional` terms that a score test asks for. All are at all rows.

    Returns the fit, its terms, and the names of the blocks that were added, in their order.
    """
    added: list[str] = []
    while True:
        fit = sample.fit(terms[:, sample.rows], start)
        p = {name: fit.scores(own[:, sample.rows]).joint_p() for name, own in optional.items() if name not in added}
        room = sample.rarer.sum() / _EVENTS_PER_COEFFICIENT - len(terms)
        needed = [name for name in p if p[name] < (_NEEDED if len(optional[name]) <= room else _CLEARLY_NEEDED)]
        if not needed:
            return fit, terms, tuple(added)
        terms, start = np.vstack([terms, *(optional[name] for name in needed)]), fit.coef
        added += needed


def infer(fit: Regression, contrasts: Array) -> ContrastEstimates:
    """`fit.inference`, with NaN also for a log ratio or an interval too extreme to mean anything."""
    found = fit.inference(contrasts)
    lacking = np.isnan(estimable_ratios(found.estimate + np.outer([0, -1, 1], margins_of(found)))[0])
    return found._replace(estimate=np.where(lacking | (found.std_error < 1e-9), np.nan, found.estimate))


def margins_of(found: ContrastEstimates) -> Array:
    """Half the width of each 95% interval."""
    return np.asarray(stdtrit(found.freedom, 0.975) * found.std_error)


def input_name(columns: StudyColumns, owner: int) -> str:
    return str(columns.study.table.columns[owner].name)


def model_columns(columns: StudyColumns, owner: int) -> list[int]:
    """The model's columns for an input column: its value, or an indicator of each level but the reference."""
    return np.flatnonzero(columns.owners == owner).tolist()


def sides_of(columns: StudyColumns) -> list[Side]:
    return [Side(label, events, events | others) for label, events, others in outcome_sides(columns)]


def outcome_of(study: Study) -> tuple[RatioName, Hashable]:
    """What the study's ratios are called, and its base class."""
    if isinstance(study.target, ClassTarget):
        return "odds_ratio", study.target.classes.tolist()[study.target.base]
    return "hazard_ratio", None


def count_visits(columns: StudyColumns, chosen: Array) -> int:
    """A start–stop row counts once, though it is split at the timepoints."""
    return int(np.count_nonzero(np.bincount(columns.visits.rows[chosen])))


def far_out_rows(columns: StudyColumns, j: int) -> Array:
    """Where the value of column j lies far from all the others."""
    return np.asarray(columns[j].observed & ~columns.without_outliers(j).observed)
