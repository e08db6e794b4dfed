"""What the model and its baselines, all fitted to one training set, predict for other rows."""

from typing import NamedTuple

import numpy as np

from timefuse.compiled import Array
from timefuse.estimators.model import Model
from timefuse.estimators.problem import HeldOut, Problem
from timefuse.estimators.study import Study
from timefuse.estimators.targets import ClassTarget, class_log_probabilities
from timefuse.features.preprocess import TimedRows
from timefuse.performance.score_tables import MODEL, TIME_ONLY, Measures
from timefuse.performance.survival_measures import SurvivalMeasures
from timefuse.performance.time_only import forecast_without_predictors
from timefuse.resampling.importance import EffectSizes
from timefuse.resampling.refitting import is_large, prepared, refit, rough_problem
from timefuse.selection.fold_fits import FoldFits
from timefuse.selection.grid import LAMBDA2
from timefuse.selection.plan import Choice, PenaltySearch, choice_at, plan_of
from timefuse.selection.tuning import choose_model, tune


class Choices(NamedTuple):
    model: Choice
    constant: Choice


# A search is left for each fold to make.
Plans = Choices | PenaltySearch


def plans_for(estimator: Model, study: Study, retune: bool) -> Plans:
    plan = plan_of(estimator)
    if isinstance(plan, Choice):
        return Choices(plan, plan.constant_in_time())
    if retune:
        return plan
    if hasattr(estimator, "cv_results_"):
        return _choices(study, plan, estimator.cv_results_, estimator.best_index_)
    tuning = tune(study, plan)
    return _choices(study, plan, tuning.results, tuning.best)


def _choices(study: Study, plan: PenaltySearch, results: dict[str, Array], best: int) -> Choices:
    """The baseline gets its own best penalties. An automatic search has tried them: it starts without changes."""
    chosen = choice_at(results, best)
    if plan.axes[LAMBDA2] is not None or study.settings.trend_order:
        return Choices(chosen, choose_model(study.with_trend_order(0), plan.constant_in_time()))
    unchanging = results["lambda2"] == results["lambda2"].max()
    if not unchanging[best]:
        best = int(np.where(unchanging, results["mean_loss"], np.inf).argmin())
    return Choices(chosen, choice_at(results, best).constant_in_time())


def forecast_fold(
    study: Study, plans: Plans, measures: Measures, visits: TimedRows
) -> tuple[dict[str, Array], EffectSizes]:
    """Each model's forecast for `visits`, learned from the rows of the study alone, and the model's effect sizes.

    No fit starts from the one to all subjects, since a rough fit would keep a trace of the held-out ones. It may go on
    from one that tuning made to the very same rows and weights.
    """
    if isinstance(plans, Choices):
        chosen, constant = plans
        narrow = chosen.with_its_predictors(study)
    else:
        study = study.without_tuning()  # its shortlists were drawn with the weights of all subjects
        tuning = tune(study, plans)
        chosen, constant = _choices(study, plans, tuning.results, tuning.best)
        narrow = tuning.study.narrowed()
    narrow = chosen.with_its_terms(narrow)
    known = study.fold_fits.get(study.training_digest())
    if known is None or known.leniency != chosen.leniency:
        known = FoldFits(chosen.leniency, {}, {})
    problem = rough_problem(narrow, learned=known.learned.get(narrow.settings.terms))
    held_out = prepared(problem, visits)

    def fit(choice: Choice) -> Array:
        return refit(problem, choice.lambdas, known.start_for(problem, choice.lambdas) if is_large(problem) else None)

    def forecast(coef: Array) -> Array:
        return _forecast(problem, coef, held_out, visits, measures)

    same_predictors = constant.leniency == chosen.leniency
    baseline = (constant.with_its_terms(narrow) if same_predictors else constant.applied(study)).with_trend_order(0)
    same_columns = same_predictors and baseline.settings.terms == problem.study.settings.terms
    alike = same_columns and not study.settings.trend_order
    # The constant fit is quick, and the model's is much quicker from there than from zero.
    constant_coef = fit(constant) if alike and is_large(problem) else None
    coef = fit(chosen)
    forecasts, sizes = {MODEL: forecast(coef)}, EffectSizes.of(problem, coef)
    if constant == chosen.constant_in_time() and (coef[:-1] == coef[:-1, :, :1]).all():
        forecasts["constant"] = forecasts[MODEL]
    elif constant_coef is not None:
        forecasts["constant"] = forecast(constant_coef)
    else:
        if not alike:
            held_out = prepared(problem := rough_problem(baseline), visits)
        forecasts["constant"] = forecast(refit(problem, constant.lambdas))

    if not isinstance(study.target, ClassTarget):
        return forecasts | dict.fromkeys(("majority", TIME_ONLY), forecast(np.zeros(problem.shape))), sizes
    weights = problem.sample_weights
    # Scaled to the effective number of rows, (Σw)²/Σw², which decides how closely the curve may follow them.
    totals = problem.totals(weights * (weights.sum() / (weights @ weights)))
    return forecasts | forecast_without_predictors(
        problem.timeline.points, totals, study.table.times[visits.rows]
    ), sizes


def _forecast(problem: Problem, coef: Array, held_out: HeldOut, visits: TimedRows, measures: Measures) -> Array:
    target, eta = problem.study.target, held_out.design.linear_predictor(coef)
    if isinstance(target, ClassTarget):
        return class_log_probabilities(eta, target.base)
    assert isinstance(measures, SurvivalMeasures)
    # As the estimator has them: relative to each timepoint's average training visit.
    trained, timepoints = problem.design.linear_predictor(coef), problem.visits.timepoints()
    average = np.bincount(timepoints, trained[0]) / np.bincount(timepoints)
    baseline = target.loss(problem.visits, problem.weights).log_baseline_hazard(trained - average[timepoints])
    timepoints = held_out.visits.timepoints()
    return measures.forecast(eta[0] - average[timepoints], timepoints, target.episodes(visits), baseline)
