"""Choose the estimator that the options ask for, and refuse options that would have no effect on it."""

from dataclasses import replace

import numpy as np

from timefuse.analysis.cohort import Cohort
from timefuse.analysis.combinations import check_combinations
from timefuse.estimators.cox import CoxFusedLasso
from timefuse.estimators.model import Model
from timefuse.estimators.multinomial import MultinomialFusedLasso
from timefuse.estimators.study import Study
from timefuse.options.catalogue import Options
from timefuse.options.model_options import Convergence, Penalties, Rule, Shape
from timefuse.selection.cox_cv import CoxFusedLassoCV
from timefuse.selection.multinomial_cv import MultinomialFusedLassoCV

# With so many subjects beyond the commonest outcome, two thirds of them give much the same model as four fifths.
_VERY_LARGE, _FEWER_FOLDS = 10_000, 3


def choose_estimator(options: Options) -> Model:
    """The estimator, still without its columns, so that a bad option is caught before the file is read."""
    check_combinations(options)
    groups = (
        options.only(Penalties),
        options.only(Shape),
        options.only(Rule),
        Options(ties=options.ties, scoring=options.scoring),
    )
    params = {name: value for group in groups for name, value in group.keywords().items()}
    if options.solver != "paper":
        params |= options.only(Convergence).keywords()
    estimator: Model
    if options.fixes_penalties:
        estimator = (CoxFusedLasso if options.cox else MultinomialFusedLasso)(**params)
    else:
        params |= options.for_resampling() | ({} if options.folds is None else {"cv": options.folds})
        if options.paper:
            estimator = MultinomialFusedLassoCV.paper(**params)
        else:
            params.setdefault("relax", "auto")
            if params.setdefault("terms", "flexible") == "flexible":  # who asks for the linear model gets no extras
                params = {"history": "auto", "interactions": "auto"} | params
            estimator = (CoxFusedLassoCV if options.cox else MultinomialFusedLassoCV)(**params)
    dependents = {
        "lambda_group": Options(groups=options.groups),
        "lambda0": Options(intercept_order=options.intercept_order),
    }
    for penalty, dependent in dependents.items():
        if getattr(estimator, penalty, None) == 0:
            dependent.refuse(f"has no effect while `{penalty}` is 0. Give that a value, or auto.")
    return estimator


def suit_folds(estimator: Model, study: Study, options: Options) -> Options:
    """Give a very large study fewer folds, where the options leave that open. Returns the options that it runs with."""
    strata = study.target.strata[study.rows]
    telling = study.rows[strata != np.bincount(strata).argmax()]
    if options.paper or len(np.unique(study.units[telling])) < _VERY_LARGE:
        return options
    if options.folds is None and not options.fixes_penalties:
        estimator.set_params(cv=_FEWER_FOLDS)
    return replace(options, outer_folds=_FEWER_FOLDS) if options.outer_folds is None else options


def name_columns(estimator: Model, cohort: Cohort, options: Options) -> None:
    """Set the parameters that name columns or classes, spelt as the file has them."""
    columns = cohort.predictors_named
    factors = options.penalty_factor or {}
    estimator.set_params(
        subject=cohort.subject,
        time=cohort.time,
        time_step=cohort.time_step,
        cluster=cohort.cluster,
        adjust_for=columns(options.adjust_for or [], "adjust_for") or None,
        groups={name: columns(members, "groups") for name, members in (options.groups or {}).items()} or None,
        penalty_factor={own: factors[name] for name in factors for own in columns([name], "penalty_factor")} or None,
    )
    if isinstance(options.history, list):
        estimator.set_params(history=columns(options.history, "history"))
    if not options.cox:
        estimator.set_params(base_class=cohort.base_class)
    if options.time_invariant not in (None, ["auto"]):
        names = [] if options.time_invariant == ["none"] else options.time_invariant
        estimator.set_params(time_invariant=columns(names or [], "time_invariant"))
    elif options.paper:
        estimator.set_params(time_invariant="detect")
