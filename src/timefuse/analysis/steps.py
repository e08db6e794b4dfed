"""Fit the model, find the effects, and measure performance, importance and stability."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from timefuse.analysis.alarms import alarms
from timefuse.analysis.as_trained import keep_recipe
from timefuse.analysis.claims import Claims, begin_claims
from timefuse.analysis.cohort import Cohort, prepare
from timefuse.analysis.estimator import choose_estimator, name_columns, suit_folds
from timefuse.analysis.notices import Notices
from timefuse.analysis.request import Request
from timefuse.analysis.workers import workers
from timefuse.errors import InputError, listing
from timefuse.estimators.model import Model, study_of
from timefuse.estimators.multinomial import MultinomialFusedLasso
from timefuse.estimators.study import Study
from timefuse.estimators.view import view
from timefuse.loading import load
from timefuse.options.catalogue import Options, RunSettings
from timefuse.options.model_options import Convergence, PaperSteps
from timefuse.performance.evaluation import Evaluation, evaluate_and_rank, quickly_nested
from timefuse.progress import announce
from timefuse.report.characteristics import Characteristics, describe_subjects
from timefuse.report.run import Run
from timefuse.report.term_names import terms_by_name
from timefuse.resampling.block_intervals import confidence_intervals
from timefuse.resampling.stability import bootstrap_stability, importance_in_study
from timefuse.selection.parallel import threads_pay
from timefuse.selection.tuned import fit_study
from timefuse.spelling import inert
from timefuse.threads import rare_collection
from timefuse.warm_up import compile_ahead
from timefuse.warning import warn

_MOST_SHOWN = 50


class _Modelled(NamedTuple):
    """As in `Run`."""

    model: Model
    evaluation: Evaluation | None
    importance: pd.DataFrame
    ranked_in_folds: bool
    intervals: pd.DataFrame | None
    stability: pd.DataFrame | None


@rare_collection
def run_steps(request: Request) -> Run:
    options, notices, plan = request.options, Notices(), RunSettings.of(request.options)
    estimator = choose_estimator(options)
    start = load(options.start) if options.start else None
    with workers(options):
        is_first_run = compile_ahead(plan.jobs)
        with notices.stage("Reading the data"):
            prepared = prepare(request.data, options)
            cohort = prepared.labelled()
            name_columns(estimator, cohort, options)
            study = study_of(estimator, cohort.source, cohort.y, cohort.sample_weight)
        options = suit_folds(estimator, study, options)
        _show_predictors(cohort)
        search = begin_claims(study, cohort, options, notices)
        modelling = partial(_model, estimator, study, cohort, options, start)
        # A first run searches while the solver compiles.
        if threads_pay(study) and not is_first_run:
            inference, modelled = notices.side_by_side(search, modelling, plan.jobs)
        else:
            inference, modelled = search(notices), modelling(notices)
    model, evaluation, importance = modelled.model, modelled.evaluation, modelled.importance
    keep_recipe(model, prepared.recipe)
    strongest = list(dict.fromkeys(importance.sort_values("importance", ascending=False, kind="stable")["predictor"]))
    with notices.stage("Checking the results"):
        too_good = alarms(inference, evaluation, strongest, options.outcome)
        for message in too_good:
            warn(message)
    return Run(
        file=request.file,
        options=options,
        flow=cohort.flow,
        censoring=cohort.censoring,
        labels=cohort.labels,
        warnings=notices.messages,
        y=cohort.chosen_y,
        people=cohort.people,
        event=cohort.event,
        evaluation=evaluation and cohort.of_chosen(evaluation),
        model=model,
        estimator=estimator,
        characteristics=_describe(cohort, inference, model, strongest),
        exposures=inference.exposures,
        findings=inference.findings,
        associations=inference.associations,
        alarms=too_good,
        importance=importance,
        ranked_in_folds=modelled.ranked_in_folds,
        intervals=modelled.intervals,
        stability=modelled.stability,
    )


def _model(
    estimator: Model, study: Study, cohort: Cohort, options: Options, start: Model | None, notices: Notices
) -> _Modelled:
    plan = RunSettings.of(options)
    with notices.stage("Fitting" if options.fixes_penalties else "Choosing the penalties"):
        model = fit_study(estimator, study)
        if options.solver == "paper":
            model = _refit_as_in_paper(estimator, cohort, options, start)
    scored = estimator
    if plan.nested is None and (quick := quickly_nested(estimator, study, plan.outer_folds)) is not None:
        scored, plan = quick, plan._replace(nested=True)
    with notices.stage("Predicting held-out subjects"):
        evaluation, importance = _evaluate(scored, study, cohort, plan) if plan.outer_folds else (None, None)
    # The folds' training sets serve as the subsamples, unless others were asked for.
    tuned_otherwise = options.retune is not None and options.retune != bool(plan.nested)
    subsampled = options.paper or options.subsamples or options.subsample_fraction or tuned_otherwise
    ranked_in_folds = importance is not None and not subsampled
    if importance is None or subsampled:
        with notices.stage("Ranking predictors in subsamples"):
            importance = importance_in_study(
                estimator, study, plan.subsamples, plan.subsample_fraction, plan.retune, plan.seed, plan.jobs
            )
    data = (estimator, cohort.X, cohort.y)
    intervals = stability = None
    if options.intervals:
        with notices.stage("Estimating confidence intervals"):
            intervals = confidence_intervals(
                *data, level=plan.level, random_state=plan.seed, sample_weight=cohort.weights
            )
    if plan.bootstrap:
        with notices.stage("Refitting to bootstrap resamples"):
            stability = bootstrap_stability(
                *data,
                n_resamples=plan.bootstrap,
                level=plan.level,
                sample_weight=cohort.weights,
                random_state=plan.seed,
                n_jobs=plan.jobs,
            )
    return _Modelled(model, evaluation, importance, ranked_in_folds, intervals, stability)


def _show_predictors(cohort: Cohort) -> None:
    names = [inert(str(name)) for name in cohort.X if name not in (cohort.subject, cohort.time, cohort.cluster)]
    announce(f"Predictors ({len(names):,}): {listing(names, _MOST_SHOWN)}")


def _describe(cohort: Cohort, inference: Claims, model: Model, strongest: list[str]) -> Characteristics:
    """With the confounders of an exposure first, then the findings, then what the model leans on."""
    exposure = inference.exposures.exposures[0] if inference.exposures else None
    found = [effect.column for effect in inference.findings.effects] if inference.findings else []
    terms = terms_by_name(view(model).columns)
    leaned_on = [terms[name].column for name in strongest if name in terms]
    leading = [*(exposure.confounders if exposure else ()), *found, *leaned_on]
    keys = (cohort.subject, cohort.time, cohort.cluster)
    return describe_subjects(cohort.X, cohort.y, cohort.used, *keys, leading, exposure)


def _evaluate(
    estimator: Model, study: Study, cohort: Cohort, plan: RunSettings
) -> tuple[Evaluation | None, pd.DataFrame | None]:
    """The scores, and the importance in the same fits. A cohort too small to be split still gets its model."""
    try:
        cohort.check_folds(plan.outer_folds)
        index = cohort.X.index if isinstance(cohort.X, pd.DataFrame) else None
        return evaluate_and_rank(
            estimator, study, cohort.weights, index, bool(plan.nested), plan.outer_folds, plan.seed, plan.jobs
        )
    except InputError as error:
        warn(f"Held-out performance could not be measured. {error.marked}")
        return None, None


def _refit_as_in_paper(fitted: Model, cohort: Cohort, options: Options, start: Model | None) -> Model:
    params = getattr(fitted, "best_params_", None) or fitted.get_params()
    descent = options.only(PaperSteps).keywords() | options.only(Convergence).keywords()
    model = MultinomialFusedLasso(**(params | descent | {"solver": options.solver}))
    data = (cohort.source, cohort.y, cohort.sample_weight)
    if start is None:
        return model.fit(*data)
    for name in ("classes_", "base_class_", "predictors_", "times_"):
        if not np.array_equal(getattr(start, name, ()), getattr(fitted, name)):
            raise InputError(
                f"`start`: {options.start} differs in its {name.replace('_', ' ').strip()}. "
                "Start from a model of the same columns, outcome and timepoints."
            )
    return model.fit(*data, coef_init=start.coef_, intercept_init=start.intercept_)
