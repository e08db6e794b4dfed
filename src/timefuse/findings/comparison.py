"""One class against the base, or one event, and the models that can be fitted to it.

Under a multinomial logit model, the rows of a class and the base follow a binary one with that class's
coefficients (Begg and Gray 1984). Fitting each on its own keeps one class's effect from showing in another.
"""

import threading
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from scipy import sparse

from timefuse.compiled import Array, unlocked_property
from timefuse.estimators.targets import SurvivalTarget
from timefuse.findings.baseline import free_baseline, smooth_baseline
from timefuse.findings.gaps import Attenuated, is_skipped
from timefuse.findings.predictor import Predictor
from timefuse.findings.study_columns import StudyColumns
from timefuse.stats.cox import CoxLikelihood
from timefuse.stats.likelihood import Likelihood, Logistic, centre_by_time
from timefuse.stats.model_matrix import Columns, ModelMatrix
from timefuse.stats.regression import Regression

# A level is set against the reference level if that has this many rows of each outcome.
_LEAST_REFERENCE = 5
_MOST_LEVELS = 30
# With fewer gaps than this, the imputed rows get no terms of their own.
_FEW_GAPS = 0.02
# With more than this, a predictor is taken not to apply to the rows that lack it.
_MOSTLY_GAPS = 0.5
# A predictor's means by timepoint get a term if, beyond the spline in time, they hold this share of its variance.
_JUMPY = 0.05
# A predictor moves with time if this share of its variance lies between timepoints, beyond what chance gives.
_MOVING = 0.01
# An indicator is held sparsely if at most this share of its rows are not zero.
_SPARSE = 0.25
# The most numbers kept of predictors that are not in the model.
_KEPT = 4_000_000
# The tolerance of a fit that serves only for tests.
_FOR_TESTS = 0.5
# From so many entries on, such a fit is bound by reading its columns, and holds them in single precision.
_SINGLE_FROM = 1_500_000


@dataclass(frozen=True)
class Form:
    """How an effect enters the linear predictor: Σ (β + g(t) + γ·z)·b(x), over the predictor's terms b.

    Those are a straight line, and a spline too if `curved`. Each has its own β, g and γ. g steps at the timepoints
    `cuts`, or is a polynomial of degree `drift`. z is the column `modifier`, if there is one. `curve` is no part of
    the model: it weights the terms into the one direction in which a change is sought.
    """

    curved: bool = False
    cuts: tuple[int, ...] = ()
    drift: int = 0
    curve: Array | None = field(default=None, compare=False)
    modifier: int | None = None

    @property
    def changes(self) -> bool:
        return bool(self.cuts or self.drift)


Forms = Mapping[int, Form]
Key = tuple[Hashable, ...]


class FittedTerms(NamedTuple):
    """A fit, where each term lies among its coefficients, and the forms that it was asked for."""

    fit: Regression
    places: dict[Key, slice]
    forms: Forms

    def of_effect(self, j: int) -> Array:
        """The places of the coefficients of effect j."""
        form = self.forms[j]
        keys = [("linear", j), ("spline", j), ("change", j, form), ("product", j, form.modifier, form.curved)]
        return self.at([key for key in keys if key in self.places])

    def by_term(self) -> dict[Key, Array]:
        return {key: self.fit.coef[place] for key, place in self.places.items()}

    def at(self, keys: Iterable[Key]) -> Array:
        """The places of these terms' coefficients."""
        return np.array([i for key in keys for i in range(self.places[key].start, self.places[key].stop)], dtype=int)


class Comparison:
    """`rows` are its places among the rows of `columns`, and so in order of timepoint.

    Threads may share it between one `rebase` and the next.
    """

    def __init__(self, columns: StudyColumns, label: Hashable, rows: Array, events: Array) -> None:
        self.columns, self.label, self.rows = columns, label, rows
        self.times = columns.visits.timepoints()[rows]
        self.starts = np.searchsorted(self.times, np.arange(len(columns.timeline.points) + 1))
        study, own = columns.study, columns.visits.rows[rows]
        self.units = np.unique(study.units[own], return_inverse=True)[1].astype(np.int64)
        weights = columns.weights[rows] / columns.weights[rows].mean()
        self.likelihood: Likelihood = Logistic(events, weights)
        if isinstance(study.target, SurvivalTarget):
            durations, _, entries = study.target.episodes(columns.visits)
            entries = None if entries is None else entries[rows]
            self.likelihood = CoxLikelihood(durations[rows], events, weights, self.starts, study.target.efron, entries)
        self._plain_likelihood = self.likelihood
        self._is_logistic = isinstance(self.likelihood, Logistic)
        # Intervals hold about equal numbers of events, and the last may be very long, so a drift runs over their ranks.
        timeline = columns.timeline
        points = np.arange(len(timeline.points)) if timeline.intervals else timeline.points
        # Each timepoint, in standard deviations from the mean.
        self.scaled_time = (points - points[self.times].mean()) / (points[self.times].std() or 1.0)
        self._lock = threading.Lock()
        self._predictors: dict[int, Predictor] = {}
        self._linear_terms: dict[int, Columns] = {}
        self._nuisances: dict[int, dict[Key, Columns]] = {}
        self._against_reference: dict[int, bool] = {}
        self._moving: dict[int, bool] = {}
        self._skipped: dict[tuple[int, int], bool] = {}
        self._base: FittedTerms | None = None
        self._latest: FittedTerms | None = None

    def predictor(self, j: int) -> Predictor:
        with self._lock:
            if j not in self._predictors:
                spare = [i for i in self._predictors if i not in self._nuisances]
                if len(spare) * len(self.rows) > _KEPT:
                    del self._predictors[spare[-1]]  # columns are read in turn, so the oldest are needed soonest
                values, observed = self.columns.without_outliers(j)
                self._predictors[j] = Predictor(values[self.rows], observed[self.rows], self.likelihood.events)
            return self._predictors[j]

    def n_far_out(self, j: int) -> int:
        """The rows that count as gaps in column j because their value lies beyond its fences."""
        given = (self.columns[j].observed & self.columns.once)[self.rows]
        return int(np.count_nonzero(given & ~self.predictor(j).observed))

    @unlocked_property
    def _intercept(self) -> Array:
        """Cox's strata need none."""
        if not self._is_logistic:
            return np.empty((0, len(self.rows)))
        return smooth_baseline(self.likelihood.events, self.scaled_time[self.times])

    @unlocked_property
    def _timepoint_terms(self) -> sparse.csr_array | None:
        """They take the place of `_intercept` where the risk jumps between timepoints."""
        return free_baseline(self._plain_likelihood, self._intercept, self.starts) if self._is_logistic else None

    @property
    def _is_smooth_in_time(self) -> bool:
        """Whether the baseline cannot follow a jump, unless a term is added for it."""
        return self._is_logistic and self._timepoint_terms is None

    def follow_ups(self, forms: Forms, j: int) -> list[int]:
        """The effects that are recorded at only some values of column j, as an age at quitting is of smoking.

        Beside their terms for gaps, j's ratio would compare only the rows that lack them. So it is estimated without.
        """
        owners = self.columns.owners
        gappy = [i for i in forms if owners[i] != owners[j] and self._share_of_gaps(i) > _FEW_GAPS]
        if unknown := [i for i in gappy if (owners[i], owners[j]) not in self._skipped]:
            groups = self._groups(j)
            for i in unknown:
                skipped = groups is not None and is_skipped(self.predictor(i).observed, groups)
                self._skipped[owners[i], owners[j]] = skipped
        return [i for i in gappy if self._skipped[owners[i], owners[j]]]

    def beside(self, forms: Forms, j: int) -> dict[int, Form]:
        """The effects that column j is adjusted for."""
        left_out = [j, *self.follow_ups(forms, j)]
        return {i: form for i, form in forms.items() if i not in left_out}

    def _share_of_gaps(self, j: int) -> float:
        return 1 - self.predictor(j).n_observed / len(self.rows)

    def _groups(self, j: int) -> Array | None:
        """Each row's level of the input column, and −1 in its gaps. None for an amount, or for very many levels."""
        predictor, family = self.predictor(j), self.columns.family(j)
        if len(family) > _MOST_LEVELS or not (predictor.two_valued or len(predictor.levels)):
            return None
        if len(family) > 1:
            codes = sum(place * self.columns[i].values[self.rows] for place, i in enumerate(family, start=1))
        else:
            codes = np.unique(predictor.linear, return_inverse=True)[1]
        return np.where(predictor.observed, codes, -1).astype(np.int64)

    def allow_for_gaps(self, forms: Forms) -> None:
        """From here on, fit odds ratios as they would be if no effect had gaps. The next fit must be exact.

        What is unknown in a gap is the variance of the predictor's part in the log odds, less what its fills explain.
        """
        skipped = {i for j in forms for i in self.follow_ups(forms, j)}
        gappy = [j for j in forms if j not in skipped and _FEW_GAPS < self._share_of_gaps(j) <= _MOSTLY_GAPS]
        if not (self._is_logistic and gappy):
            return
        fitted, unknown = self.rebase(forms), np.zeros(len(self.rows))

        def variance(places: Array, rows: Array) -> float:
            part = fitted.fit.columns.take(places).combine(fitted.fit.coef[None, places])[0]
            return float(centre_by_time(part, rows.astype(float), self.starts)[rows].var())

        for family in dict.fromkeys(tuple(self.columns.family(j)) for j in gappy):
            effects = [j for j in family if j in forms]
            observed = self.predictor(effects[0]).observed
            levels = fitted.at(("linear", i) for i in family if ("linear", i) in fitted.places)
            seen = np.union1d(levels, np.concatenate([fitted.of_effect(j) for j in effects]))
            fills = [(kind, j) for kind in ("imputed", "predicted") for j in effects if (kind, j) in fitted.places]
            unknown[~observed] += max(variance(seen, observed) - variance(fitted.at(fills), ~observed), 0.0)
        self.likelihood = Attenuated(self._plain_likelihood, unknown)

    def against_reference(self, j: int) -> bool:
        """Whether a level's ratio is against the reference level. If that is too rare, it is against the rest."""
        family = self.columns.family(j)
        if len(family) == 1 or self.columns.adjusted[j]:
            return True
        if len(family) > _MOST_LEVELS:
            return False
        if family[0] not in self._against_reference:
            at_reference = self.columns[j].observed & ~np.any([self.columns[i].values != 0 for i in family], axis=0)
            events = self.likelihood.events[at_reference[self.rows]]
            self._against_reference[family[0]] = bool(min(events.sum(), (~events).sum()) >= _LEAST_REFERENCE)
        return self._against_reference[family[0]]

    def _sparse(self, indicator: Array) -> sparse.csr_array | None:
        if self._is_logistic and np.count_nonzero(indicator) <= _SPARSE * len(indicator):
            return sparse.csr_array(indicator[None], dtype=np.float64)
        return None

    def _linear(self, j: int) -> Columns:
        """A sparse indicator is not centred, which the intercept and the term for gaps make up for."""
        if j not in self._linear_terms:
            own = self.predictor(j)
            sign = 1 if own.centre - own.lowest < own.highest - own.centre else -1
            rare = self._sparse(sign * (sign * own.linear > 0)) if own.two_valued else None
            self._linear_terms[j] = own.linear[None] if rare is None else rare
        return self._linear_terms[j]

    def _nuisance(self, j: int) -> dict[Key, Columns]:
        """The terms that come with a predictor without being its effect."""
        if j in self._nuisances:
            return self._nuisances[j]
        predictor, terms = self.predictor(j), dict[Key, Columns]()
        if self.against_reference(j):
            terms = {("linear", i): self._linear(i) for i in self.columns.family(j) if i != j}
        gaps = ~predictor.observed
        if gaps.any():
            rare = self._sparse(gaps)
            terms["gaps", self.columns.owners[j]] = gaps[None].astype(np.float64) if rare is None else rare
        if gaps.mean() > _FEW_GAPS and not gaps.all():
            terms |= self._terms_in_gaps(j)
        if self._is_smooth_in_time:
            # A predictor that jumps between waves must not stand in for the jumps of the intercept.
            means = predictor.linear - centre_by_time(predictor.linear, self.likelihood.weights, self.starts)
            means -= self._intercept @ means @ self._intercept / len(means)
            if means @ means > _JUMPY * predictor.linear @ predictor.linear:
                terms["waves", j] = means[None]
        self._nuisances[j] = terms
        return terms

    def _terms_in_gaps(self, j: int) -> dict[Key, Columns]:
        """The imputed value, and one predicted from correlates, which would else seem to matter in the gaps."""
        predictor, terms = self.predictor(j), dict[Key, Columns]()
        gaps, imputed = ~predictor.observed, predictor.imputed()
        if np.ptp(imputed[gaps]):
            rare = self._sparse(gaps & (imputed > 0)) if predictor.two_valued else None
            terms["imputed", j] = imputed[None] * gaps if rare is None else rare
        if others := [self.predictor(i).imputed() for i in self.columns.correlates(j)]:
            known = np.array([np.ones(len(self.rows)), *others])
            seen = known * predictor.observed
            terms["predicted", j] = np.linalg.lstsq(seen @ seen.T, seen @ predictor.linear)[0][None] @ known * gaps
        return terms

    def moves_with_time(self, j: int) -> bool:
        """Whether column j's mean differs between timepoints by more than chance and a trifle."""
        if j not in self._moving:
            linear = self.predictor(j).linear
            within = centre_by_time(linear, np.ones(len(linear)), self.starts)
            by_chance = np.count_nonzero(np.diff(self.starts)) / len(linear)
            self._moving[j] = bool(within @ within < (1 - _MOVING - by_chance) * (linear @ linear))
        return self._moving[j]

    def time_basis(self, form: Form) -> Array:
        """The functions of time by which an effect changes: (functions, T)."""
        steps = np.arange(len(self.scaled_time)) >= np.array(form.cuts)[:, None]
        return np.vstack([steps, self.scaled_time ** np.arange(1, form.drift + 1)[:, None]])

    def changing_term(self, j: int, form: Form) -> Array:
        """The function of the predictor along which a change with time, or with a modifier, is sought."""
        predictor = self.predictor(j)
        if form.curve is None:
            return predictor.linear
        return form.curve[0] * predictor.linear + form.curve[1:] @ predictor.spline

    def over_rows(self, time_basis: Array, term: Array | float = 1.0) -> Array:
        """The term times each function of time: (functions, rows)."""
        product = np.repeat(time_basis, np.diff(self.starts), axis=1)
        product *= term
        return product

    def _keys(self, forms: Forms, without: int | None) -> dict[Key, Callable[[], Columns]]:
        """The model's terms, each with the means to build it."""
        baseline = self._intercept if self._timepoint_terms is None else self._timepoint_terms
        terms: dict[Key, Callable[[], Columns]] = {("time",): lambda: baseline}
        modifiers = {form.modifier: Form() for form in forms.values() if form.modifier is not None}
        for j, form in (modifiers | dict(forms)).items():
            nuisance = self._nuisance(j)
            terms |= {key: partial(nuisance.__getitem__, key) for key in nuisance}
            if j != without:
                terms |= self._effect_keys(j, form)
        terms.pop(("linear", without), None)
        return terms

    def _effect_keys(self, j: int, form: Form) -> dict[Key, Callable[[], Columns]]:
        terms: dict[Key, Callable[[], Columns]] = {("linear", j): lambda: self._linear(j)}
        if form.curved:
            terms["spline", j] = lambda: self.predictor(j).spline
        scaled = partial(self.predictor(j).terms, form.curved)
        if (modifier := form.modifier) is not None:
            terms["product", j, modifier, form.curved] = lambda: scaled() * self.predictor(modifier).linear
        if form.changes:
            basis = self.time_basis(form)
            terms["change", j, form] = lambda: np.vstack([self.over_rows(basis, term) for term in scaled()])
        if self._is_smooth_in_time:  # without a step in the intercept, a step would depend on the predictor's origin
            terms |= {("jump", cut): partial(self.over_rows, self.time_basis(Form(cuts=(cut,)))) for cut in form.cuts}
        return terms

    def _precision_for_tests(self, n_columns: int) -> type:
        return np.float32 if n_columns * len(self.rows) >= _SINGLE_FROM else np.float64

    def fit_apart(
        self, forms: Forms, tol: float, known: Mapping[Key, Array] | None = None, plain: bool = False
    ) -> FittedTerms:
        """The model of these effects, with its exact information. It starts from any `known` coefficients.

        A `plain` fit does not `allow_for_gaps`.
        """
        terms = {key: build() for key, build in self._keys(forms, None).items()}
        start = np.concatenate([(known or {}).get(key, np.zeros(term.shape[0])) for key, term in terms.items()])
        precision = self._precision_for_tests(len(start)) if tol == _FOR_TESTS else np.float64
        matrix = ModelMatrix.of(list(terms.values()), precision)
        fit = Regression(self._plain_likelihood if plain else self.likelihood, self.units, matrix, start, tol)
        return FittedTerms(fit, _places({key: term.shape[0] for key, term in terms.items()}), dict(forms))

    def rebase(self, forms: Forms, tol: float = _FOR_TESTS) -> FittedTerms:
        """The model of these effects, which later fits start from. With a `tol`, its information is exact."""
        if self._base is not None and tol == _FOR_TESTS:
            self._base, self._latest = self.fit(forms), None
            if self._base.fit.columns.is_fragmented:
                information = self._base.fit.information
                packed = information.columns.packed(self._precision_for_tests(len(information.columns)))
                self._base.fit.information = replace(information, columns=packed)
            return self._base
        known = self._base and self._base.by_term()
        self.forget_fits()  # their columns are freed before the new are stacked
        self._base = self.fit_apart(forms, tol, known)
        return self._base

    def forget_fits(self) -> None:
        self._base = self._latest = None

    def fit(self, forms: Forms, without: int | None = None, tol: float = _FOR_TESTS) -> FittedTerms:
        """The model of these effects. Of `without`, only the nuisance terms stay.

        It shares the columns and the information of the base fit, so it is quick if it is like that one.
        """
        base, reusable = self._base or self.rebase(forms), without is None and tol == _FOR_TESTS
        for known in (base, self._latest):
            if reusable and known is not None and known.forms == forms:
                return known
        keys = self._keys(forms, without)
        kept = {key: base.places[key] for key in keys if key in base.places}
        added = {key: build() for key, build in keys.items() if key not in kept}
        old = base.at(kept)
        information, start = base.fit.information.take(old), base.fit.coef[old]
        if added:
            information = information.joined(ModelMatrix.of(list(added.values())))
            start = np.pad(start, (0, len(information.matrix) - len(start)))
        widths = {key: own.stop - own.start for key, own in kept.items()}
        widths |= {key: term.shape[0] for key, term in added.items()}
        left_out = base.fit.coef.copy()
        left_out[old] = 0.0
        predictor = base.fit.linear_predictor - base.fit.columns.combine(left_out[None])[0]
        fit = Regression(self.likelihood, self.units, information, start, tol, start_predictor=predictor)
        fitted = FittedTerms(fit, _places(widths), dict(forms))
        if reusable:
            self._latest = fitted
        return fitted

    def at_hand(self, forms: Forms) -> FittedTerms | None:
        """The base fit, if it is the model of these effects."""
        return self._base if self._base is not None and self._base.forms == forms else None

    def fit_with_spline(self, forms: Forms, j: int) -> Regression:
        """For score tests that hold even if effect j is slightly curved."""
        fit, spline = self.fit(forms).fit, self.predictor(j).spline
        return fit if forms[j].curved or not len(spline) else fit.extended(spline)


def _places(widths: dict[Key, int]) -> dict[Key, slice]:
    ends = accumulate(widths.values())
    return {key: slice(end - width, end) for (key, width), end in zip(widths.items(), ends, strict=True)}


def outcome_sides(columns: StudyColumns) -> list[tuple[Hashable, Array, Array]]:
    """Each class or event, with masks of the rows that have it and of the rows that those are compared with."""
    target, visits = columns.study.target, columns.visits
    if isinstance(target, SurvivalTarget):
        return [(target.outputs[0], target.episodes(visits).events, np.ones(len(visits.rows), dtype=bool))]
    codes = target.codes[visits.rows]
    others = [k for k in range(len(target.classes)) if k != target.base]
    return [(label, codes == k, codes == target.base) for label, k in zip(target.outputs, others, strict=True)]


def comparisons(columns: StudyColumns) -> Iterator[tuple[Hashable, Comparison | None]]:
    """Each class with its comparison, over the span of time in which both outcomes occur; None if there is none."""
    times = columns.visits.timepoints()
    for label, events, others in outcome_sides(columns):
        both = np.intersect1d(times[events], times[others])
        if not len(both):
            yield label, None
            continue
        rows = np.flatnonzero((events | others) & (times >= both[0]) & (times <= both[-1]))
        yield label, Comparison(columns, label, rows, events[rows])
