"""Choose the predictors of a relaxed model from one training set, by forward selection at a false discovery rate.

With k of m columns taken, the next must have a p-value below q·(k + 1)/m for the rate q (Benjamini and Gavrilov 2009).
Its score test is clustered, and allows for the columns before it. A column may also get in by a change of its effect
over time, or by any term that the model could give it. Each of those gets a small share of the rate.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from timefuse.compiled import Array
from timefuse.estimators.forward_selection import Residuals, p_values_by_class, score_statistics, select_forward
from timefuse.estimators.leniency import LENIENT_RATE, STRICT_RATE, Leniency
from timefuse.estimators.pilot import Pilot, sample_of
from timefuse.estimators.problem import Learned, Problem
from timefuse.estimators.study import Study
from timefuse.estimators.term_screening import hints_of_curves, offered_terms
from timefuse.features.candidate_terms import Bend, CandidateTerms, Gap, Term
from timefuse.features.curves import RANK, U_SHAPE
from timefuse.features.interactions import Product
from timefuse.stats.multiplicity import q_values
from timefuse.threads import serial_blas

# A model of so few can be read as it is. In a table of so many rows, more cost nothing and are slow to test.
FEW_PREDICTORS = 15
_TALL, _FEW_IN_A_TALL_TABLE = 50_000, 60
# The shares of the rate: for each way to change over time, for each term of one predictor, and for each product.
_CHANGE_SHARE, _TERM_SHARE, _PRODUCT_SHARE = 0.1, 0.05, 0.005
# A round tests so many columns for a constant effect, and so many changes: those with the largest scores.
_TESTED, _TESTED_CHANGES = 40, 16
# So many further columns are offered terms, and so many pairs are tested.
_TESTED_FOR_TERMS, _TESTED_PAIRS = 12, 20
# Beyond these the effects are too many to be worth choosing among.
_MOST_ROUNDS, _MOST_COLUMNS = 5, 100
# An effect that needs more rows than this to show would gain next to nothing.
_SAMPLE = 30_000
# In units of the pilot's noise. It hardly shrinks, but keeps a separating column's effect finite.
_LIGHT_PENALTY = 0.2
# Newton steps. The tests project out what is left, and with many rare classes a certificate would take seconds.
_PILOT_STEPS = 4
# A constant effect on one output has this much evidence of a change less than once in a hundred times.
_CLEAR_CHANGE = 5.0


def keeps_all(study: Study, leniency: Leniency = Leniency.EVERYTHING) -> bool:
    """Whether all predictors may stay, and are so few that none needs testing."""
    most = _FEW_IN_A_TALL_TABLE if len(study.table) >= _TALL else FEW_PREDICTORS
    return leniency == Leniency.EVERYTHING and len(study.table.columns) <= most


class Shortlist(NamedTuple):
    """`levels` has, for each input predictor, the lowest `Leniency` at which it is kept.

    `fusion_weights` multiply its fusion penalty, as in the adaptive fused lasso.
    """

    levels: Array
    fusion_weights: Array

    def applied(self, study: Study, level: Leniency) -> Study:
        """The study with the other predictors left out."""
        settings = study.settings
        factors = np.where(self.levels <= level, settings.factors, np.inf)
        return study.with_factors(factors, settings.fusion_factors * self.fusion_weights)


@serial_blas
def draw_shortlist(study: Study, keep_all: bool = False) -> tuple[Shortlist, Learned]:
    """Also returns the preprocessing of the study's rows, from which a fit to all predictors can go on.

    With `keep_all`, only the fusion weights are learned.
    """
    settings = study.settings
    plain = replace(settings, terms="linear", standardize=True, extras=replace(settings.extras, required=frozenset()))
    problem = Problem(replace(study, settings=plain), rough=True)
    required = settings.adjusted | (settings.factors == 0) | settings.extras.history_named
    search = _ForwardSearch(problem, required | keep_all)
    if keep_all:
        return Shortlist(np.full(len(required), Leniency.EVERYTHING), search.fusion_weights()), problem.learned
    associated = search.associated_inputs(STRICT_RATE)
    for _ in range(_MOST_ROUNDS):
        if not search.take_columns(STRICT_RATE) or np.count_nonzero(search.taken) > _MOST_COLUMNS:
            break
    strict = required | search.kept_inputs() | search.inputs_with_terms(settings.screened, STRICT_RATE)
    if not strict.any():  # a model needs a column, though its penalties may zero it
        strict[search.strongest_input()] = True
    search.take_columns(LENIENT_RATE)
    levels = np.select([strict, associated, search.kept_inputs()], list(Leniency)[:-1], Leniency.EVERYTHING)
    groups = np.unique(settings.groups, return_inverse=True)[1]
    of_group = np.full(len(levels), Leniency.EVERYTHING)
    np.minimum.at(of_group, groups, levels)
    return Shortlist(of_group[groups], search.fusion_weights()), problem.learned


class _ForwardSearch:
    """`taken` marks the model columns that are in. The pilot is fitted to them anew before each round of tests."""

    def __init__(self, problem: Problem, required: Array) -> None:
        self._problem, self._study = problem, problem.study
        self._owners = problem.preprocessor.owners
        self._usable = (problem.moments[1] > 0) & np.isfinite(self._study.settings.factors)[self._owners]
        self.taken = self._usable & required[self._owners]
        self._n_required = np.count_nonzero(self.taken)
        self._pilot, self._n_fitted = Pilot(self._study, problem.visits, problem.design), -1
        self._rows, self._sampled = sample_of(self._study, problem.visits, _SAMPLE)
        self._shapes = _shapes_in_time(self._pilot.residuals())

    def kept_inputs(self) -> Array:
        return np.isin(np.arange(len(self._study.table.columns)), self._owners[self.taken])

    def strongest_input(self) -> int:
        if not self._usable.any():
            return int(np.isfinite(self._study.settings.factors).argmax())
        return int(self._owners[(self._pilot.strengths() * self._usable).argmax()])

    def associated_inputs(self, rate: float) -> Array:
        """Those with a column that passes the rule of Benjamini and Hochberg, given only the columns taken so far."""
        fit, waiting = self._fit().take(self._sampled), np.flatnonzero(self._usable & ~self.taken)
        found = np.zeros(len(self._study.table.columns), dtype=bool)
        if len(waiting) and fit.values.any():
            columns = waiting[_largest(self._pilot.hints(self._shapes[:1])[waiting, 0], _TESTED)]
            statistics = score_statistics(self._values(columns), self._values(np.flatnonzero(self.taken)), fit)
            passes = q_values(p_values_by_class(statistics), len(waiting)) <= rate
            found[self._owners[columns[passes]]] = True
        return found

    def take_columns(self, rate: float) -> bool:
        """One round of tests for straight effects, constant or changing. Returns whether any column was taken."""
        if not len(waiting := np.flatnonzero(self._usable & ~self.taken)):
            return False
        fit, hints = self._fit().take(self._sampled), self._pilot.hints(self._shapes)[waiting]
        constant = _largest(hints[:, 0], _TESTED)
        changing, changes = np.unravel_index(_largest(hints[:, 1:].ravel(), _TESTED_CHANGES), hints[:, 1:].shape)
        columns = waiting[np.append(constant, changing)]
        shapes = np.append(np.zeros_like(constant), changes + 1)
        values = self._values(columns) * self._shapes.astype(np.float32)[shapes][:, fit.timepoints]
        passed = self._test(values, rate * np.where(shapes == 0, 1.0, _CHANGE_SHARE), fit)
        self.taken[columns[passed]] = True
        return bool(passed)

    def inputs_with_terms(self, kinds: frozenset[str], rate: float) -> Array:
        """The predictors that act only through a curve, their gaps, their history or a product."""
        study, problem, kept = self._study, self._problem, self.kept_inputs()
        linear, found = problem.preprocessor.linear(), np.zeros_like(kept)
        waiting = np.flatnonzero((self._usable & ~kept[self._owners])[: len(linear.owners)])
        if not kinds or not len(waiting):
            return found
        fit, hints = self._fit(), self._pilot.strengths()
        if "curves" in kinds and len(waiting) > _TESTED_FOR_TERMS:
            hints = np.maximum(hints, hints_of_curves(study, problem.preprocessor, problem.visits, problem.design, fit))
        columns = waiting[_largest(hints[waiting], _TESTED_FOR_TERMS)]
        if "interactions" in kinds:
            partners = np.flatnonzero(self.taken[: len(linear.owners)])
            columns = np.append(columns, partners[_largest(hints[partners], _TESTED_FOR_TERMS)])
        fit = fit.take(self._sampled)
        candidates = CandidateTerms(linear, study.table, self._rows, study.weights[self._rows], np.sort(columns))
        inputs, shares, values = list[list[int]](), list[float](), list[Array]()
        for term, column in offered_terms(candidates, kinds, fit, _TESTED_PAIRS):
            is_hinge = isinstance(term, Bend) and term.number not in (RANK, U_SHAPE)
            if not is_hinge and not kept[involved := _inputs_of(term, linear.owners)].all():
                inputs.append(involved)
                shares.append(_PRODUCT_SHARE if isinstance(term, Product) else _TERM_SHARE)
                values.append(column.astype(np.float32))
        for place in self._test(np.array(values), rate * np.array(shares), fit) if values else ():
            found[inputs[place]] = True
        return found

    def fusion_weights(self) -> Array:
        """For each predictor: steeply higher the further its evidence of a change falls short, and else at most 1.

        The evidence is the mean χ² of the cosines, for the column and the output with the largest.
        """
        evidence = np.ones(len(self._study.table.columns))
        if len(self._shapes) == 1 or not self._usable.any():
            return evidence
        if self._n_fitted < 0:
            self._pilot.solve(self.taken, 1.0, _PILOT_STEPS)
        fit, hints = self._pilot.residuals().take(self._sampled), self._pilot.hints(self._shapes[1:]).max(axis=1)
        taken, waiting = np.flatnonzero(self.taken), np.flatnonzero(self._usable & ~self.taken)
        columns = np.append(taken[_largest(hints[taken], _TESTED)], waiting[_largest(hints[waiting], _TESTED_CHANGES)])
        values, waves = self._values(columns), self._shapes[1:, None, fit.timepoints].astype(np.float32)
        statistics = score_statistics((waves * values).reshape(-1, len(fit.weights)), values, fit)
        by_column = statistics.reshape(len(waves), len(columns), -1).mean(axis=0)
        np.maximum.at(evidence, self._owners[columns], by_column.max(axis=1))
        doubt = _CLEAR_CHANGE / evidence
        return np.where(doubt > 1, doubt**3, np.sqrt(doubt))

    def _fit(self) -> Residuals:
        if self._n_fitted != self.taken.sum():
            self._n_fitted = int(self.taken.sum())
            self._pilot.solve(self.taken, _LIGHT_PENALTY, _PILOT_STEPS)
        return self._pilot.residuals()

    def _test(self, candidates: Array, rates: Array, fit: Residuals) -> list[int]:
        if not fit.values.any():
            return []
        n_chosen = np.count_nonzero(self.taken) - self._n_required
        cutoffs = rates * (n_chosen + 1) / (np.count_nonzero(self._usable) - self._n_required)
        included = self._values(np.flatnonzero(self.taken))
        return select_forward(candidates, -ndtri(cutoffs / 2), included, fit, p_values_by_class)

    def _values(self, columns: Array) -> Array:
        """(columns, sampled rows), standardised."""
        design = self._problem.design
        cells = np.zeros(design.offsets.shape, dtype=bool)
        cells[columns] = True
        design.load(cells, keep_others=False)
        values = np.empty((len(columns), len(self._sampled)), dtype=np.float32)
        cuts = np.searchsorted(self._sampled, design.starts)
        for t in range(design.n_times):
            places = self._sampled[cuts[t] : cuts[t + 1]] - design.starts[t]
            values[:, cuts[t] : cuts[t + 1]] = design.block(columns, t)[:, places]
        return values


def _shapes_in_time(fit: Residuals) -> Array:
    """(shapes, T): a constant, then the two cosines that hold most of any step (Durbin and Knott 1972).

    Time is counted in information, so that thin ages matter little, and the shapes are about orthonormal.
    """
    information = np.bincount(fit.timepoints, fit.curvature.sum(axis=0)) + 1e-100
    share_before = (np.cumsum(information) - information / 2) / information.sum()
    waves = np.arange(1, min(len(information), 3))[:, None]
    return np.vstack([np.ones(len(information)), np.sqrt(2) * np.cos(np.pi * waves * share_before)])


def _largest(values: Array, count: int) -> Array:
    return np.argsort(-values, kind="stable")[:count]


def _inputs_of(term: Term, owners: Array) -> list[int]:
    if isinstance(term, Bend | Gap):
        return [term.column]
    factors = (term.first, term.second) if isinstance(term, Product) else (term.scores,)
    return [int(owners[scores.column]) for scores in factors]
