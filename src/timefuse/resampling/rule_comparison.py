"""The paper's nested comparison of its six rules for choosing penalties."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from timefuse import progress
from timefuse.compiled import Array
from timefuse.errors import InputError
from timefuse.estimators.model import count_parameters
from timefuse.estimators.problem import Problem
from timefuse.estimators.study import Study
from timefuse.estimators.targets import ClassTarget, class_log_probabilities
from timefuse.features.source import Data
from timefuse.resampling.refitting import Folds, Seed, prepared, refit
from timefuse.resampling.weighting import SampleWeight, reweighted, weighted_study
from timefuse.selection.criteria import choose
from timefuse.selection.folds import Split, make_folds
from timefuse.selection.multinomial_cv import MultinomialFusedLassoCV
from timefuse.selection.parallel import placed
from timefuse.selection.plan import PenaltySearch, choice_at, plan_of
from timefuse.selection.tuning import tune
from timefuse.spelling import as_names, find_class
from timefuse.stats.cross_validation import across_folds, placed_among
from timefuse.stats.influence import Estimate, Units
from timefuse.vocabulary import RULES

_ROWS = (*RULES, "majority")
_RATES = ("misclassification", "tpr", "combined_tpr")


def compare_rules(
    estimator: MultinomialFusedLassoCV,
    X: Data,
    y: ArrayLike,
    *,
    sample_weight: SampleWeight = None,
    positive_class: object = None,
    combined_classes: object = None,
    cv: Folds = 5,
    random_state: Seed = 0,
    n_jobs: int | None = -1,
) -> pd.DataFrame:
    """Compare the six rules on held-out subjects, each choosing its penalties without them.

    Parameters
    ----------
    estimator : MultinomialFusedLassoCV
        Sets the model, the grid and the inner folds. The paper's is `MultinomialFusedLassoCV.paper(...)`.
    X, y
        As for the estimator's `fit`.
    sample_weight : array or Outcome, optional
        As in `evaluate`.
    positive_class : label, optional
        The class of `tpr`. None takes the rarest class other than the base.
    combined_classes : list of labels, optional
        The classes of `combined_tpr`: the share of their rows predicted as any of them. None takes all but
        the base.
    cv : int, splitter or list of splits
        The outer folds of subjects.
    random_state, n_jobs
        The seed of the outer folds, and how many run at once.

    Returns
    -------
    DataFrame
        A row for each `rule` and one for the "majority" class. `misclassification`, `tpr` and `combined_tpr` are
        taken over all held-out rows. Each has a standard error clustered by subject, `<measure>_se`, and that of
        its paired difference from the rule "cv", `<measure>_difference_se`. `df` is the mean over the outer
        folds, and `df_se` its standard error among them. `attrs` holds the `positive_class` and
        `combined_classes` used, and the name of the `outcome`.

    Examples
    --------
    >>> from timefuse import MultinomialFusedLassoCV, compare_rules, make_outcome, simulate_cohort
    >>> visits, _ = simulate_cohort(150)
    >>> data = make_outcome(visits, subject="id", time="age", outcome="status", horizon=10, absorbing="death")
    >>> estimator = MultinomialFusedLassoCV.paper(time="age", subject="id", lambda1=[0.1, 0.03], lambda2=0.2)
    >>> compare_rules(estimator, data.X, data.y, positive_class="dementia")["rule"].tolist()
    ['cv', 'cv_1se', 'aic', 'bic', 'aic_misclass', 'bic_misclass', 'majority']
    """
    if not isinstance(estimator, MultinomialFusedLassoCV):
        raise InputError(f"compare_rules needs a MultinomialFusedLassoCV, not a {type(estimator).__name__}.")
    study, weights = weighted_study(estimator, X, y, sample_weight)
    target = study.target
    assert isinstance(target, ClassTarget)
    classes = target.classes.tolist()
    if positive_class is None:
        counts = np.bincount(target.codes[study.rows], minlength=len(classes))
        positive_class = target.outputs[np.delete(counts, target.base).argmin()]
    positive_class = find_class(classes, positive_class, "`positive_class`")
    combined = as_names(combined_classes) or target.outputs
    combined = [find_class(classes, name, "`combined_classes`") for name in combined]
    sets = [[classes.index(positive_class)], [classes.index(name) for name in combined]]

    plan = plan_of(estimator)
    assert isinstance(plan, PenaltySearch)
    folds = make_folds(study, cv, random_state)
    progress.expect(len(folds))
    with placed(study, n_jobs) as run:
        learned = weights.in_folds(study, folds, n_jobs)
        jobs = [(split, own, replace(plan, search="grid")) for split, own in zip(folds, learned, strict=True)]
        results: list[_RuleFold] = run(_compare_in_fold, jobs)

    table = _tabulate(study, results, _Rates(target.codes, study.units, *sets))
    table.attrs = {"positive_class": positive_class, "combined_classes": combined, "outcome": target.name}
    return table


class _Guesses(NamedTuple):
    """`classes` is (rules, rows), with the majority class last."""

    rows: Array
    weights: Array
    classes: Array


class _RuleFold(NamedTuple):
    held_out: _Guesses
    trained: _Guesses
    df: list[int]


class _Rates(NamedTuple):
    truth: Array
    units: Array
    positive: list[int]
    combined: list[int]

    def measure(self, guesses: _Guesses) -> dict[tuple[str, str], Estimate]:
        truth, units, figures = self.truth[guesses.rows], Units(self.units[guesses.rows]), {}
        for rule, guessed in zip(_ROWS, guesses.classes, strict=True):
            figures[rule, "misclassification"] = units.mean(guessed != truth, guesses.weights)
            for name, wanted in (("tpr", self.positive), ("combined_tpr", self.combined)):
                figures[rule, name] = units.mean(np.isin(guessed, wanted), guesses.weights * np.isin(truth, wanted))
        return figures


def _tabulate(study: Study, folds: list[_RuleFold], rates: _Rates) -> pd.DataFrame:
    held_out = _Guesses(*(np.hstack(parts) for parts in zip(*(fold.held_out for fold in folds), strict=True)))
    everyone = np.unique(study.units[study.rows])
    trained = [placed_among(everyone, study.units[fold.trained.rows], rates.measure(fold.trained)) for fold in folds]
    is_probed = np.isin(np.unique(study.units[held_out.rows]), everyone)
    ratio = sum(len(fold.trained.rows) for fold in folds) / len(held_out.rows)
    figures = across_folds(rates.measure(held_out), trained, is_probed, ratio)
    table, df = pd.DataFrame({"rule": _ROWS}), pd.DataFrame([fold.df for fold in folds])
    for name in _RATES:
        table[name] = [figures[rule, name].value for rule in _ROWS]
        table[f"{name}_se"] = [figures[rule, name].std_error for rule in _ROWS]
    table["df"], table["df_se"] = df.mean(), df.sem()
    for name in _RATES:
        table[f"{name}_difference_se"] = [(figures[rule, name] - figures["cv", name]).std_error for rule in _ROWS]
    return table


def _compare_in_fold(study: Study, split: Split, weights: Array, plan: PenaltySearch) -> _RuleFold:
    visits = study.arrange(np.append(split[1], split[0][weights[split[0]] > 0]))
    study = reweighted(study, split[0], weights)
    target = study.target
    assert isinstance(target, ClassTarget)
    tuning = tune(study, plan)
    chosen = [choice_at(tuning.results, choose(tuning.results, rule)) for rule in RULES]
    rows, guesses, df = visits.rows, {}, {}
    for terms in {choice.terms for choice in chosen}:
        alike = sorted(
            {choice for choice in chosen if choice.terms == terms}, key=lambda own: own.lambdas, reverse=True
        )
        problem = Problem(alike[0].applied(study))
        design = prepared(problem, visits).design
        for choice in alike:
            coef = refit(problem, choice.lambdas)
            guesses[choice] = class_log_probabilities(design.linear_predictor(coef), target.base).argmax(axis=0)
            df[choice] = count_parameters(problem, coef)
    majority = np.bincount(target.codes[study.rows], weights[study.rows]).argmax()
    classes = np.array([*(guesses[choice] for choice in chosen), np.full(len(rows), majority)], dtype=np.int16)
    is_held_out = np.isin(rows, split[1])
    held_out, trained = (
        _Guesses(rows[side], weights[rows[side]], classes[:, side]) for side in (is_held_out, ~is_held_out)
    )
    return _RuleFold(held_out, trained, [*(df[choice] for choice in chosen), 0])
