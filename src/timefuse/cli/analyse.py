"""Fit the model, then measure its performance, importance and uncertainty."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from timefuse import (
    Evaluation,
    MultinomialFusedLasso,
    bootstrap_stability,
    confidence_intervals,
    evaluate,
    load,
    stability_importance,
)
from timefuse.cli import terminal
from timefuse.cli.estimator import name_columns
from timefuse.cli.flags import as_typed, default_of
from timefuse.cli.options import Running
from timefuse.errors import DataWarning, InputError
from timefuse.report.analysis import Analysis, Cohort, Resampling


def analyse(
    file: Path, cohort: Cohort, estimator: Any, options: dict[str, Any], running: Running, warned: list[str]
) -> Analysis:
    name_columns(estimator, cohort, options)
    start = load(options["start"]) if "start" in options else None
    tuned, plan = hasattr(estimator, "criterion"), _plan(options)
    data = (estimator, cohort.X, cohort.y)
    shared: dict[str, Any] = running.arguments()

    terminal.announce_compilation()
    with terminal.stage("Choosing the penalties" if tuned else "Fitting"):
        model = estimator.fit(cohort.X, cohort.y)
    if options.get("solver") == "paper":
        with terminal.stage("Fitting by the paper's algorithm"):
            model = _refit_as_in_paper(estimator, cohort, options, start)
    with terminal.stage("Predicting held-out subjects"):
        evaluation = _evaluate(estimator, cohort, plan, shared) if plan.outer_folds else None
    with terminal.stage("Ranking predictors in subsamples"):
        importance = stability_importance(
            *data,
            n_subsamples=plan.subsamples,
            fraction=plan.subsample_fraction,
            retune=plan.retune,
            **shared,
        )
    intervals = stability = None
    if "intervals" in options:
        with terminal.stage("Estimating confidence intervals"):
            intervals = confidence_intervals(*data, level=plan.level, random_state=plan.seed)
    if plan.bootstrap:
        with terminal.stage("Refitting to bootstrap resamples"):
            stability = bootstrap_stability(*data, n_resamples=plan.bootstrap, level=plan.level, **shared)
    return Analysis(
        file=file,
        options=options,
        flags=as_typed(options),
        cohort=cohort,
        estimator=estimator,
        model=model,
        resampling=plan,
        evaluation=evaluation,
        importance=importance,
        intervals=intervals,
        stability=stability,
        warnings=warned,
    )


def _plan(options: dict[str, Any]) -> Resampling:
    defaults = {
        "nested": False,
        "outer_folds": default_of(evaluate, "cv"),
        "subsamples": default_of(stability_importance, "n_subsamples"),
        "subsample_fraction": default_of(stability_importance, "fraction"),
        "retune": "paper" in options,
        "bootstrap": 0,
        "level": default_of(confidence_intervals, "level"),
        "seed": default_of(evaluate, "random_state"),
    }
    return Resampling(**{name: options.get(name, default) for name, default in defaults.items()})


def _evaluate(estimator: Any, cohort: Cohort, plan: Resampling, shared: dict[str, int]) -> Evaluation | None:
    """A cohort too small to be split still gets its model."""
    try:
        cohort.check_folds(plan.outer_folds)
        return evaluate(estimator, cohort.X, cohort.y, retune=plan.nested, cv=plan.outer_folds, **shared)
    except InputError as error:
        warnings.warn(f"Held-out performance could not be measured. {error}", DataWarning, stacklevel=2)
        return None


def _refit_as_in_paper(fitted: Any, cohort: Cohort, options: dict[str, Any], start: Any) -> Any:
    own = {name: options[name] for name in ("step", "shrink", "stopping", "tol", "max_iter") if name in options}
    params = getattr(fitted, "best_params_", None) or fitted.get_params()
    model = MultinomialFusedLasso(**(params | own | {"solver": "paper"}))
    if start is None:
        return model.fit(cohort.X, cohort.y)
    for name in ("classes_", "base_class_", "predictors_", "times_"):
        if not np.array_equal(getattr(start, name, ()), getattr(fitted, name)):
            raise InputError(
                f"--start: {options['start']} differs in its {name.replace('_', ' ').strip()}. "
                "Start from a model of the same columns, outcome and timepoints."
            )
    return model.fit(cohort.X, cohort.y, coef_init=start.coef_, intercept_init=start.intercept_)
