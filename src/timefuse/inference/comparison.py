"""The paper's nested comparison of its six rules for choosing penalties."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from timefuse.compiled import Array
from timefuse.errors import InputError
from timefuse.estimators.model import count_parameters
from timefuse.estimators.problem import Problem
from timefuse.estimators.study import Study
from timefuse.estimators.targets import ClassTarget, class_log_probabilities
from timefuse.selection.criteria import RULES, choose
from timefuse.selection.folds import Split, make_folds
from timefuse.selection.multinomial_cv import MultinomialFusedLassoCV
from timefuse.selection.parallel import job_runner
from timefuse.selection.plan import Search, plan_of
from timefuse.selection.tuning import tune
from timefuse.spelling import as_names, find_class

_MEASURES = ("misclassification", "tpr", "combined_tpr", "df")


def compare_rules(
    estimator: MultinomialFusedLassoCV,
    X: Any,
    y: Any,
    *,
    positive_class: Any = None,
    combined_classes: Any = None,
    cv: Any = 5,
    random_state: Any = 0,
    n_jobs: int | None = -1,
) -> pd.DataFrame:
    """Compare the six rules on held-out subjects, each choosing its penalties without them.

    Parameters
    ----------
    estimator : MultinomialFusedLassoCV
        Sets the model, the grid and the inner folds. The paper's is `MultinomialFusedLassoCV.paper(...)`.
    X, y
        As for the estimator's `fit`.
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
        A row for each `rule` and one for the "majority" class. `misclassification`, `tpr`, `combined_tpr` and
        `df` are means over the outer folds, each with its standard error in a column ending in `_se`.
        `attrs` holds the `positive_class` and `combined_classes` used.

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
    study = estimator._read_study(X, y)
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
    assert isinstance(plan, Search)
    folds = make_folds(study, cv, random_state)
    with job_runner(study, n_jobs) as run:
        figures = run(_compare_in_fold, [(split, replace(plan, search="grid"), sets) for split in folds])
    table = summarise_folds(np.array(figures), "rule", [*RULES, "majority"], _MEASURES)
    table.attrs = {"positive_class": positive_class, "combined_classes": combined}
    return table


def summarise_folds(figures: Array, key: str, names: list[str], measures: tuple[str, ...]) -> pd.DataFrame:
    """Means and standard errors from figures (folds, names, measures), skipping folds where one is undefined."""
    table = pd.DataFrame({key: names})
    for index, measure in enumerate(measures):
        by_fold = pd.DataFrame(figures[:, :, index])
        table[measure], table[f"{measure}_se"] = by_fold.mean(), by_fold.sem()
    return table


def _compare_in_fold(study: Study, split: Split, plan: Search, sets: list[list[int]]) -> list[list[float]]:
    study = study.trained_on(split[0])
    target = study.target
    assert isinstance(target, ClassTarget)
    tuning = tune(study, plan)
    problem = Problem(study)
    held_out = problem.held_out(split[1])
    truth = target.codes[held_out.visits.rows]

    def measures(predicted: Array, df: float) -> list[float]:
        hits = [np.isin(predicted, wanted)[np.isin(truth, wanted)] for wanted in sets]
        return [np.mean(predicted != truth), *(found.mean() if len(found) else np.nan for found in hits), df]

    chosen = [choose(tuning.results, rule) for rule in RULES]
    by_index = {}
    for index in sorted(set(chosen)):
        coef = problem.solve(tuning.lambdas(index)).coef
        logs = class_log_probabilities(held_out.design.linear_predictor(coef), target.base)
        by_index[index] = measures(logs.argmax(axis=0), count_parameters(problem, coef))
    majority = np.bincount(target.codes[study.rows]).argmax()
    return [*(by_index[index] for index in chosen), measures(np.full(len(truth), majority), 0)]
