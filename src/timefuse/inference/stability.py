"""How a fit changes when the subjects do: the paper's importance, and a bootstrap of trajectories."""

from typing import Any

import numpy as np
import pandas as pd

from timefuse.compiled import Array
from timefuse.estimators.model import Model
from timefuse.estimators.options import check_between, check_count
from timefuse.estimators.problem import Problem
from timefuse.estimators.study import Study
from timefuse.estimators.summary import find_breaks
from timefuse.inference.refitting import refit
from timefuse.inference.weighting import SampleWeight, weighted_study
from timefuse.selection.folds import draw_bootstrap, draw_subsample, read_seed
from timefuse.selection.parallel import job_runner
from timefuse.selection.plan import Plan
from timefuse.selection.tuning import choose_model, settled_plan


def stability_importance(
    estimator: Model,
    X: Any,
    y: Any,
    *,
    sample_weight: SampleWeight = None,
    n_subsamples: int = 4,
    fraction: float = 0.75,
    retune: bool = False,
    random_state: Any = 0,
    n_jobs: int | None = -1,
) -> pd.DataFrame:
    """Rank predictors by their mean absolute standardised coefficient over timepoints and subsamples.

    Parameters
    ----------
    estimator : any timefuse estimator
        It is not changed.
    X, y
        As for its `fit`.
    sample_weight : array or Outcome, optional
        Weights for every fit.
    n_subsamples : int
        The paper's R.
    fraction : float
        The share of the subjects in each subsample.
    retune : bool
        Whether a CV estimator chooses its penalties again inside each subsample, as in the paper. If not,
        those chosen on all subjects are used.
    random_state, n_jobs
        The seed of the subsamples, and how many run at once.

    Returns
    -------
    DataFrame
        For each `class`, every `predictor` from the most important down: `importance`, `relative_importance`
        (the class's highest is 100) and `selection_frequency`, the share of subsamples in which it is not zero.

    Examples
    --------
    >>> from timefuse import MultinomialFusedLasso, make_outcome, simulate_cohort, stability_importance
    >>> visits, _ = simulate_cohort(200)
    >>> data = make_outcome(visits, subject="id", time="age", outcome="status", horizon=10, absorbing="death")
    >>> estimator = MultinomialFusedLasso(0.02, 0.1, time="age", subject="id")
    >>> float(stability_importance(estimator, data.X, data.y)["relative_importance"].max())
    100.0
    """
    check_between(fraction, 0, 1, "fraction")
    study, random = weighted_study(estimator, X, y, sample_weight)[0], read_seed(random_state)
    samples = [draw_subsample(study, fraction, random)[0] for _ in range(check_count(n_subsamples, 1, "n_subsamples"))]
    problem, fits = _refit(estimator, study, samples, retune, n_jobs, standardised=True)
    n_columns, n_outputs, _ = problem.shape
    importance, frequency = np.zeros((2, n_outputs, n_columns - 1))
    for columns, coef in fits:
        importance[:, columns] += np.abs(coef).mean(axis=1).T / len(fits)
        frequency[:, columns] += coef.any(axis=1).T
    highest = importance.max(axis=1, keepdims=True, initial=0.0)
    table = pd.DataFrame(
        {
            "predictor": np.tile(problem.preprocessor.names, n_outputs),
            "class": np.repeat(pd.Series(study.target.outputs).to_numpy(), n_columns - 1),
            "importance": importance.ravel(),
            "relative_importance": (100 * (importance / np.where(highest > 0, highest, 1.0))).ravel(),
            "selection_frequency": frequency.ravel() / len(fits),
        }
    )
    order = np.lexsort((-importance.ravel(), np.repeat(np.arange(n_outputs), n_columns - 1)))
    return table.iloc[order].reset_index(drop=True)


def bootstrap_stability(
    estimator: Model,
    X: Any,
    y: Any,
    *,
    sample_weight: SampleWeight = None,
    n_resamples: int = 200,
    level: float = 0.95,
    retune: bool = False,
    random_state: Any = 0,
    n_jobs: int | None = -1,
) -> pd.DataFrame:
    """Show how trajectories and change points vary when subjects are drawn again with replacement.

    The bands show stability, not confidence: penalised estimates are shrunk towards zero, and so are the
    bands. For intervals with a stated coverage use `confidence_intervals`.

    Parameters
    ----------
    estimator : any timefuse estimator
        It is not changed.
    X, y
        As for its `fit`.
    sample_weight : array or Outcome, optional
        Weights for every fit.
    n_resamples : int
    level : float
        The share of the resamples that a band holds.
    retune, random_state, n_jobs
        As in `stability_importance`.

    Returns
    -------
    DataFrame
        A row for each `predictor`, `class` and `time`, for the predictors that any resample selected:
        the `median` coefficient per unit, `stability_lower` and `stability_upper`, `selection_frequency`,
        and `change_frequency`, the share of resamples in which a new block starts or the effect ends there.

    Examples
    --------
    >>> from timefuse import MultinomialFusedLasso, bootstrap_stability, make_outcome, simulate_cohort
    >>> visits, _ = simulate_cohort(200)
    >>> data = make_outcome(visits, subject="id", time="age", outcome="status", horizon=10, absorbing="death")
    >>> estimator = MultinomialFusedLasso(0.02, 0.1, time="age", subject="id")
    >>> bands = bootstrap_stability(estimator, data.X, data.y, n_resamples=10)
    >>> bool((bands["stability_lower"] <= bands["stability_upper"]).all())
    True
    """
    tail = (1 - check_between(level, 0, 1, "level")) / 2
    study, random = weighted_study(estimator, X, y, sample_weight)[0], read_seed(random_state)
    samples = [draw_bootstrap(study, random) for _ in range(check_count(n_resamples, 2, "n_resamples"))]
    problem, fits = _refit(estimator, study, samples, retune, n_jobs, standardised=False)
    selected = np.unique(np.concatenate([columns for columns, _ in fits]))
    _, n_outputs, n_times = problem.shape
    draws = np.zeros((len(fits), len(selected), n_outputs, n_times))
    changes = np.zeros(draws.shape[1:])
    for draw, (columns, coef) in zip(draws, fits, strict=True):
        draw[np.searchsorted(selected, columns)] = coef.transpose(0, 2, 1)
        changes[..., 1:] += find_breaks(draw, problem.timeline.points, study.settings.trend_order)
    lower, median, upper = np.quantile(draws, [tail, 0.5, 1 - tail], axis=0).reshape(3, -1)
    levels = [
        problem.preprocessor.names[selected],
        study.target.outputs,
        problem.timeline.labels(),
    ]
    figures = {
        "median": median,
        "stability_lower": lower,
        "stability_upper": upper,
        "selection_frequency": (draws != 0).mean(axis=0).ravel(),
        "change_frequency": changes.ravel() / len(fits),
    }
    return (
        pd.MultiIndex.from_product(levels, names=["predictor", "class", "time"]).to_frame(index=False).assign(**figures)
    )


def _refit(
    estimator: Model, study: Study, samples: list[Array], retune: bool, n_jobs: int | None, standardised: bool
) -> tuple[Problem, list[tuple[Array, Array]]]:
    """The problem of all rows, and for each sample its selected columns with their (T, outputs) coefficients."""
    plan = settled_plan(estimator, study, retune)
    problem = Problem(study)
    shared = (plan, problem.preprocessor.columns, problem.timeline.points, standardised)
    with job_runner(study, n_jobs) as run:
        return problem, run(_fit_sample, [(rows, *shared) for rows in samples])


def _fit_sample(
    study: Study, rows: Array, plan: Plan, columns: Any, points: Array, standardised: bool
) -> tuple[Array, Array]:
    study = study.part(rows)
    choice = choose_model(study, plan)
    problem = Problem(choice.applied(study), columns=columns)
    coef = problem.to_own_units(refit(problem, choice.lambdas))[0]
    if standardised:
        coef *= problem.design.moments(problem.sample_weights)[1][:, None, None]
    selected = np.flatnonzero(coef.any(axis=(1, 2)))
    return selected, coef[selected][:, problem.timeline.index(points)]
