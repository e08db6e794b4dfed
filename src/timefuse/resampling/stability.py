"""How a fit changes when the subjects do: the paper's importance, and a bootstrap of trajectories."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from timefuse import progress
from timefuse.compiled import Array
from timefuse.estimators.block_table import find_breaks
from timefuse.estimators.model import Model
from timefuse.estimators.parameter_checks import check_between, check_count
from timefuse.estimators.problem import Problem
from timefuse.estimators.study import Study
from timefuse.estimators.view import ModelView, view
from timefuse.features.preprocess import Preprocessor
from timefuse.features.source import Data
from timefuse.features.timeline import Timeline
from timefuse.resampling.importance import EffectSizes, ShownPredictor, aligned, importance_table, shown_predictors
from timefuse.resampling.refitting import Seed, refit, rough_problem
from timefuse.resampling.weighting import SampleWeight, weighted_study
from timefuse.selection.folds import draw_bootstrap, draw_subsample, read_seed
from timefuse.selection.parallel import placed
from timefuse.selection.plan import Choice, Plan
from timefuse.selection.tuning import choose_model, settled_plan

Result = TypeVar("Result")


def stability_importance(
    estimator: Model,
    X: Data,
    y: ArrayLike,
    *,
    sample_weight: SampleWeight = None,
    n_subsamples: int = 4,
    fraction: float = 0.75,
    retune: bool = False,
    random_state: Seed = 0,
    n_jobs: int | None = -1,
) -> pd.DataFrame:
    """Rank predictors by their mean absolute standardised coefficient over timepoints and subsamples.

    A predictor is ranked as one with its curve, its gaps, its history terms and half of each of its products, by the
    standard deviation of all that they add to the log odds. For a straight line that is the size of its standardised
    coefficient. Each subsample chooses those terms for itself.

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
    study = weighted_study(estimator, X, y, sample_weight)[0]
    return importance_in_study(estimator, study, n_subsamples, fraction, retune, random_state, n_jobs)


def importance_in_study(
    estimator: Model,
    study: Study,
    n_subsamples: int,
    fraction: float,
    retune: bool,
    random_state: Seed,
    n_jobs: int | None,
) -> pd.DataFrame:
    """`stability_importance`, for data that have been read already."""
    check_between(fraction, 0, 1, "fraction")
    random = read_seed(random_state)
    samples = [draw_subsample(study, fraction, random)[0] for _ in range(check_count(n_subsamples, 1, "n_subsamples"))]
    whole = _Whole.of(estimator, study, retune)
    fits = _run(_measure_sizes, study, samples, whole, n_jobs)
    return importance_table(whole.preprocessor.terms, study.target.outputs, fits)


def bootstrap_stability(
    estimator: Model,
    X: Data,
    y: ArrayLike,
    *,
    sample_weight: SampleWeight = None,
    n_resamples: int = 200,
    level: float = 0.95,
    retune: bool = False,
    random_state: Seed = 0,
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
        With flexible terms the coefficient is the slope of the straight line nearest to the predictor's curve,
        and `bend_frequency` is the share of resamples in which that curve is not straight. History terms and
        products count towards the frequencies, but not towards the coefficient. Each resample chooses its own terms.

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
    whole = _Whole.of(estimator, study, retune)
    fits = _run(_trace_effects, study, samples, whole, n_jobs)
    names, places = aligned(whole.preprocessor.terms, [fit.predictors for fit in fits])
    selected = np.unique(np.concatenate(places))
    names, places = names[selected], [np.searchsorted(selected, own) for own in places]
    draws = np.zeros((len(fits), len(names), len(study.target.outputs), len(whole.timeline.points)))
    counts = np.zeros((3, *draws.shape[1:]))
    for draw, own, fit in zip(draws, places, fits, strict=True):
        draw[own] = fit.slopes
        counts[:, own] += fit.indicators
    lower, median, upper = np.quantile(draws, [tail, 0.5, 1 - tail], axis=0).reshape(3, -1)
    figures = {"median": median, "stability_lower": lower, "stability_upper": upper}
    has_curves = any(fit.has_curves for fit in fits)
    for name, count in zip(("selection", "change", "bend")[: 2 + has_curves], counts, strict=False):
        figures[f"{name}_frequency"] = count.ravel() / len(fits)
    levels = [names, study.target.outputs, whole.timeline.labels()]
    return (
        pd.MultiIndex.from_product(levels, names=["predictor", "class", "time"]).to_frame(index=False).assign(**figures)
    )


class _Whole(NamedTuple):
    """What resamples take from all subjects, so that their coefficients compare: levels and timepoints."""

    plan: Plan
    preprocessor: Preprocessor
    timeline: Timeline
    # The model of all subjects, to start from. Nobody is held out here.
    fitted: ModelView | None

    @classmethod
    def of(cls, estimator: Model, study: Study, retune: bool) -> "_Whole":
        plan, linear = settled_plan(estimator, study, retune), Problem(study.with_terms("linear"))
        fitted = view(estimator) if isinstance(plan, Choice) and hasattr(estimator, "coef_") else None
        if fitted and not (fitted.outputs == study.target.outputs and np.array_equal(fitted.counts, linear.totals())):
            fitted = None
        return cls(plan, linear.preprocessor, linear.timeline, fitted)

    def start(self, problem: Problem) -> Array | None:
        """The fitted model's coefficients for the columns of the same name, and its log odds at the mean visit."""
        if self.fitted is None or self.fitted.means is None:
            return None
        times, known = (
            self.timeline.index(problem.timeline.points),
            {name: j for j, name in enumerate(self.fitted.names)},
        )
        columns = np.array([known.get(name, -1) for name in problem.preprocessor.names], dtype=np.int64)
        slopes = self.fitted.trajectories[columns][:, times] * (columns >= 0)[:, None, None]
        at_mean = self.fitted.log_odds_at(self.fitted.means)[times]
        return problem.from_own_units(slopes, at_mean - np.tensordot(problem.moments[0], slopes, 1))


class _Effects(NamedTuple):
    """`slopes` is (selected predictors, outputs, T). `indicators` say alike which are nonzero, change, and bend."""

    predictors: list[ShownPredictor]
    slopes: Array
    indicators: Array
    has_curves: bool


def _run(
    job: Callable[[Study, Array, _Whole], Result], study: Study, samples: list[Array], whole: _Whole, n_jobs: int | None
) -> list[Result]:
    progress.expect(len(samples))
    with placed(study, n_jobs) as run:
        return run(job, [(rows, whole) for rows in samples])


def _fit_sample(study: Study, rows: Array, whole: _Whole, exact: bool) -> tuple[Problem, Array, Array]:
    """The sample's problem, its solution, and its nearest timepoint to each of those of all subjects."""
    study = study.part(rows)
    choice = choose_model(study, whole.plan)
    problem = (Problem if exact else rough_problem)(choice.applied(study), like=whole.preprocessor)
    start = whole.start(problem)
    coef = problem.solve(choice.lambdas, start).coef if exact else refit(problem, choice.lambdas, start)
    return problem, coef, problem.timeline.index(whole.timeline.points)


def _measure_sizes(study: Study, rows: Array, whole: _Whole) -> EffectSizes:
    return EffectSizes.of(*_fit_sample(study, rows, whole, exact=False))


def _trace_effects(study: Study, rows: Array, whole: _Whole) -> _Effects:
    """These fits are exact, because their spread is the result."""
    problem, coef, timepoints = _fit_sample(study, rows, whole, exact=True)
    terms, deviations = problem.preprocessor.terms, problem.moments[1]
    slopes = problem.to_own_units(coef)[0][:, timepoints].transpose(0, 2, 1)
    # A product counts for both its factors.
    columns = np.append(np.arange(len(slopes)), np.flatnonzero(terms.roles == "product"))
    shown, selected = np.append(terms.shown, terms.shown[terms.partners]), np.asarray(slopes.any(axis=(1, 2)))[columns]
    columns, (predictors, places) = columns[selected], np.unique(shown[selected], return_inverse=True)
    nonzero, changing = slopes[columns] != 0, np.zeros(slopes[columns].shape, dtype=bool)
    changing[..., 1:] = find_breaks(slopes[columns], whole.timeline.points, study.settings.trend_order)
    indicators = np.zeros((3, len(predictors), *slopes.shape[1:]), dtype=bool)
    curved = nonzero & (terms.roles[columns] == "bend")[:, None, None]
    for indicator, found in zip(indicators, (nonzero, changing, curved), strict=True):
        np.logical_or.at(indicator, places, found)
    # The least-squares slope of a curve Σ βₖ·bₖ(x) is Σ βₖ·cov(bₖ, x) / var(x).
    for curve, own in zip(terms.curves, terms.of_curves, strict=True):
        if deviations[own[0]] > 0:
            slopes[own[0]] = np.tensordot(curve.correlation()[0] * deviations[own] / deviations[own[0]], slopes[own], 1)
    leaders, named = np.unique(terms.shown, return_index=True)[1], shown_predictors(terms)
    return _Effects([named[j] for j in predictors], slopes[leaders[predictors]], indicators, bool(terms.curves))
