"""The error of a whole fitting procedure on held-out subjects, beside three baselines."""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from timefuse import progress
from timefuse.compiled import Array
from timefuse.estimators.model import Model
from timefuse.estimators.study import Study
from timefuse.estimators.targets import ClassTarget
from timefuse.estimators.view import view
from timefuse.features.source import Data
from timefuse.performance import score_tables
from timefuse.performance.class_measures import ClassMeasures
from timefuse.performance.forecasts import Plans, forecast_fold, plans_for
from timefuse.performance.score_tables import MODEL, Figures, Measures
from timefuse.performance.scored_rows import ScoredRows, survival_truth
from timefuse.performance.survival_measures import SurvivalMeasures
from timefuse.resampling.importance import EffectSizes, importance_table
from timefuse.resampling.refitting import Folds, Seed
from timefuse.resampling.weighting import SampleWeight, Weights, reweighted, weighted_study
from timefuse.selection.folds import Split, make_folds
from timefuse.selection.parallel import placed
from timefuse.selection.plan import PenaltySearch, plan_of
from timefuse.stats.cross_validation import across_folds, placed_among

# About this many training rows, or a tenth if that is more, are enough to tell how much the folds' fits differ.
_PROBED_ROWS = 3000
# Tuning's work goes by rows × outputs × (columns + so many). Five times three folds of this much take a few seconds.
_QUICK_INNER_FOLDS, _COLUMNS_PER_ROW, _QUICK_WORK = 3, 200, 15 * 3_000_000
# With fewer subjects, or more columns, the inner folds are too small or their fits too slow.
_FEWEST_NESTED_UNITS, _MOST_NESTED_COLUMNS = 30, 2000


@dataclass(frozen=True)
class Evaluation:
    """The result of `evaluate`. Standard errors are clustered by subject, or by `cluster`; intervals are 95%.

    Attributes
    ----------
    scores : DataFrame
        A row for each `model`: "timefuse"; "constant", the same with effects constant in time; "majority", which
        gives everyone the training share of each class; and "time_only", a smooth model of time alone. For a Cox
        model the last two are the same: one risk for everyone at a timepoint. The measures are `log_loss`,
        `misclassification`, `brier`, `auc` and `auc_same_time`, the AUC among visits of one timepoint; for a Cox
        model `log_loss` (of the partial likelihood) and `concordance`. `calibration_intercept` and
        `calibration_slope`, ideally 0 and 1, are for the risk of any class but the base. Each measure is taken
        over all held-out rows, and has `<measure>_se`, `<measure>_lower` and `<measure>_upper`.
    predictions : DataFrame
        A row for each row of `X`, predicted without its subject: a column for each class, or `risk_score`.
        Unlabelled rows are missing. A start–stop row is scored in the interval in which it starts.
    optimistic : bool
        Whether the held-out subjects had a say in the penalties.
    gains : DataFrame
        By how much the model beats each baseline (`against`) in each `measure`, on the same rows: `gain`, above
        0 where the model is better, with `se`, `lower` and `upper`. For a loss, `relative_gain` is the share of the
        baseline's loss that the model removes, from `relative_lower` to `relative_upper`.
    calibration : DataFrame
        For each `class`, its `observed` and `predicted` share, and the `intercept` and `slope` against all other
        classes. For a Cox model the shares are those with the event by `duration`; for start–stop rows they are
        the events per row.
    decision_curve : DataFrame or None
        For each `class` and `threshold` of risk, the net benefit of acting on the visits that `timefuse` or
        `time_only` puts at or above it, and of acting on `everyone`. None for start–stop rows.
    weights : Series or None
        The weight with which each row was scored, if the rows were weighted.
    outcome : str or None
        The name of `y`.

    Examples
    --------
    >>> from timefuse import Evaluation
    >>> list(Evaluation.__dataclass_fields__)[:4]
    ['scores', 'predictions', 'optimistic', 'gains']
    """

    scores: pd.DataFrame
    predictions: pd.DataFrame
    optimistic: bool
    gains: pd.DataFrame | None = None
    calibration: pd.DataFrame | None = None
    decision_curve: pd.DataFrame | None = None
    weights: pd.Series | None = None
    outcome: str | None = None


def evaluate(
    estimator: Model,
    X: Data,
    y: ArrayLike,
    *,
    sample_weight: SampleWeight = None,
    retune: bool = True,
    cv: Folds = 5,
    random_state: Seed = 0,
    n_jobs: int | None = -1,
) -> Evaluation:
    """Estimate the error on new subjects of fitting an estimator to these data.

    This always refits, in every fold, also a fitted or loaded model and also with `retune=False`. It therefore
    says nothing of how a saved model does in another cohort: use `timefuse.validate` for that.

    Parameters
    ----------
    estimator : any timefuse estimator
        It is not changed.
    X, y
        As for its `fit`.
    sample_weight : array or Outcome, optional
        Weights for the fits and the scores. Given the result of `make_outcome`, its censoring weights are
        learned again from the training subjects of each fold.
    retune : bool
        Whether a CV estimator chooses its penalties again inside each fold, which gives the honest, nested
        estimate. If not, the penalties chosen on all subjects are used: quicker, but optimistic. With `relax`, each
        fold chooses its own predictors either way.
    cv : int, splitter or list of splits
        Folds of subjects.
    random_state, n_jobs
        The seed of the folds, and how many run at once.

    Returns
    -------
    Evaluation

    Warns
    -----
    DataWarning
        If the model's log loss is above that of time alone.

    Examples
    --------
    >>> from timefuse import MultinomialFusedLasso, evaluate, make_outcome, simulate_cohort
    >>> visits, _ = simulate_cohort(200)
    >>> data = make_outcome(visits, subject="id", time="age", outcome="status", horizon=10, absorbing="death")
    >>> estimator = MultinomialFusedLasso(0.02, 0.1, lambda0=0.1, time="age", subject="id")
    >>> evaluate(estimator, data.X, data.y, sample_weight=data).scores["model"].tolist()
    ['timefuse', 'constant', 'majority', 'time_only']
    """
    study, weights = weighted_study(estimator, X, y, sample_weight)
    index = X.index if isinstance(X, pd.DataFrame) else None
    return evaluate_and_rank(estimator, study, weights, index, retune, cv, random_state, n_jobs)[0]


def quickly_nested(estimator: Model, study: Study, n_folds: int) -> Model | None:
    """The estimator with few folds of its own, to be tuned again in each of `n_folds`.

    None unless that takes only a few seconds, to judge by the size of the study.
    """
    plan = plan_of(estimator)
    if not isinstance(plan, PenaltySearch) or plan.covers_grid or study.table.is_spread:
        return None
    n_columns = sum(max(len(column.levels) - 1, 1) for column in study.table.columns)
    work = len(study.arrange(study.rows).rows) * len(study.target.outputs) * (n_columns + _COLUMNS_PER_ROW)
    inner_folds = min(len(make_folds(study, plan.cv, plan.random_state)), _QUICK_INNER_FOLDS)
    splits_twice = len(np.unique(study.units[study.rows])) >= max(_FEWEST_NESTED_UNITS, n_folds * inner_folds)
    is_quick = n_columns <= _MOST_NESTED_COLUMNS and n_folds * inner_folds * work <= _QUICK_WORK
    return copy(estimator).set_params(cv=inner_folds) if splits_twice and is_quick else None


def evaluate_and_rank(
    estimator: Model,
    study: Study,
    weights: Weights,
    index: pd.Index | None,
    retune: bool,
    cv: Folds,
    random_state: Seed,
    n_jobs: int | None,
) -> tuple[Evaluation, pd.DataFrame | None]:
    """`evaluate`, for data that have been read already. `index` is that of X.

    For a fitted estimator it also gives `stability_importance` with the folds' training sets as the subsamples, which
    takes no further fit. That is None if the folds differ in their base class.
    """
    folds = make_folds(study, cv, random_state)
    plans, target = plans_for(estimator, study, retune), study.target
    if isinstance(target, ClassTarget):
        measures: Measures = ClassMeasures(target.classes.tolist(), target.base)
    else:
        visits = study.arrange(study.rows)
        measures = SurvivalMeasures.of(target.episodes(visits), study.weights[visits.rows], target.efron)
    probed = np.unique(study.units[study.rows])
    probed = probed[:: max(min(len(study.rows) // _PROBED_ROWS, len(probed) // 100, 10), 1)]
    progress.expect(len(folds))
    with placed(study, n_jobs) as run:
        learned = weights.in_folds(study, folds, n_jobs)
        jobs = [(number, split, learned[number], plans, measures, probed) for number, split in enumerate(folds)]
        results: list[_ScoredFold] = run(_evaluate_fold, jobs)

    sample = ScoredRows.joined([fold.sample for fold in results])
    forecasts = {model: np.hstack([fold.forecasts[model] for fold in results]) for model in results[0].forecasts}
    figures = across_folds(
        score_tables.measure_models(measures, sample, forecasts),
        [fold.trained for fold in results if fold.trained],
        np.isin(sample.units.codes, probed),
        sum(len(train) for train, _ in folds) / np.count_nonzero(sample.opens_row),
    )
    score_tables.warn_if_worse_than_time(figures, "The predictors may tell nothing, or the penalties may be too small.")
    index = pd.RangeIndex(len(study.table)) if index is None else index
    optimistic = isinstance(plan_of(estimator), PenaltySearch) and not retune
    importance, sizes = None, [fold.sizes for fold in results if fold.sizes is not None]
    if hasattr(estimator, "coef_") and len(sizes) == len(results):
        importance = importance_table(view(estimator).terms, target.outputs, sizes)
    return tabulate(measures, sample, forecasts, figures, index, optimistic, target.name), importance


def tabulate(
    measures: Measures,
    sample: ScoredRows,
    forecasts: Mapping[str, Array],
    figures: Figures,
    index: pd.Index,
    optimistic: bool,
    outcome: str | None,
) -> Evaluation:
    """`index` is that of X. A start–stop row gets the prediction of its first episode."""
    predictions, weights = np.full((len(index), len(measures.columns)), np.nan), np.full(len(index), np.nan)
    first, rows = sample.opens_row, sample.rows[sample.opens_row]
    predictions[rows], weights[rows] = measures.predictions(forecasts[MODEL])[first], sample.weights[first]
    return Evaluation(
        score_tables.score_table(figures),
        pd.DataFrame(predictions, index, measures.columns),
        optimistic,
        score_tables.gain_table(figures),
        score_tables.calibration_table(measures, sample, forecasts[MODEL], figures),
        score_tables.decision_table(measures, sample, forecasts),
        pd.Series(weights, index, name="weight") if np.ptp(sample.weights) else None,
        outcome,
    )


class _ScoredFold(NamedTuple):
    sample: ScoredRows
    forecasts: dict[str, Array]
    trained: Figures
    sizes: EffectSizes | None


def _evaluate_fold(
    study: Study, number: int, split: Split, weights: Array, plans: Plans, measures: Measures, probed: Array
) -> _ScoredFold:
    """Forecast the held-out rows, and score the training rows of the `probed` units for `across_folds`."""
    training = reweighted(study, split[0], weights)
    held_out = split[1][weights[split[1]] > 0]
    visits = study.arrange(np.append(held_out, training.rows[np.isin(study.units[training.rows], probed)]))
    rows, target = visits.rows, study.target
    truth = target.codes[rows] if isinstance(target, ClassTarget) else survival_truth(target.episodes(visits))
    sample = ScoredRows(truth, weights[rows], study.units[rows], visits.timepoints(), np.full(len(rows), number), rows)
    forecasts, sizes = forecast_fold(training, plans, measures, visits)

    def part(kept: Array) -> tuple[ScoredRows, dict[str, Array]]:
        return sample.take(kept), {model: own[:, kept] for model, own in forecasts.items()}

    is_held_out, trained = np.isin(rows, held_out), {}
    if not is_held_out.all():
        figures = score_tables.measure_models(measures, *part(~is_held_out))
        trained = placed_among(probed, sample.unit_codes[~is_held_out], figures)
    return _ScoredFold(*part(is_held_out), trained, sizes if training.target.outputs == target.outputs else None)
