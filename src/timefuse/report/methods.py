"""The outcome and the methods in prose, from the settings that the run really had."""

from importlib.metadata import version

from timefuse.errors import listing
from timefuse.estimators.view import view
from timefuse.plots.periods import time_name
from timefuse.plots.selection import SCORE_NAMES
from timefuse.plots.text import class_name
from timefuse.report.analysis import Analysis
from timefuse.spelling import as_text

_SHAPES = ("constant", "linear", "quadratic", "cubic")
_UNITS = ("hour", "day", "week", "month", "year", "wave")
_SYMBOLS = {
    "lambda1": "lasso λ1",
    "lambda2": "fusion λ2",
    "lambda0": "intercept fusion λ0",
    "lambda_group": "group lasso λ",
    "lambda_ridge": "ridge λ",
}
_WEIGHTINGS = {
    "per_time": "The loss was averaged within each timepoint, so that all timepoints counted alike.",
    "equal": "All rows had the same weight, the number of timepoints divided by the number of rows.",
    "sum": "The loss was the plain sum over rows.",
}
_RULES = {
    "auto": "the lowest {loss} in {folds}, but a fusion penalty that was tuned automatically was lowered from its "
    "largest value only if that clearly reduced the loss",
    "cv": "the lowest {loss} in {folds}",
    "cv_1se": "the fewest nonzero blocks within one standard error of the lowest {loss} in {folds}",
    "aic": "the lowest AIC",
    "bic": "the lowest BIC",
    "aic_misclass": "the lowest AIC with the count of misclassified rows as its loss",
    "bic_misclass": "the lowest BIC with the count of misclassified rows as its loss",
}


def describe_outcome(analysis: Analysis) -> str:
    options, horizon = analysis.options, analysis.options.get("horizon")
    if horizon and horizon.replace(".", "", 1).isdecimal():
        in_days = view(analysis.model).timeline.kind in ("dates", "durations")
        horizon += " " + _unit("day" if in_days else time_name(analysis.model), plural=float(horizon) != 1)
    if analysis.is_cox:
        event = analysis.event if "event_of_interest" in options else f"the event in “{options['event']}”"
        competing = "; other events counted as censoring" if "event_of_interest" in options else ""
        limit = f", censored after {horizon}" if horizon else ""
        return f"The outcome was the time from each visit to {event}{limit}{competing}."
    if "event" in options:
        return (
            f"Each visit was followed for {horizon}. The outcome was the event recorded in “{options['event']}” if "
            "it came in that time, and “no event” if follow-up lasted that long without one."
        )
    when = f"{horizon} later" if horizon else "at that visit"
    absorbing = f", with {listing(options['absorbing'])} as final once reached" if "absorbing" in options else ""
    kept = " The present status was a predictor." if "keep_status" in options else ""
    return f"The outcome of a visit was the subject’s “{options['outcome']}” {when}{absorbing}.{kept}"


def _unit(time: str, plural: bool) -> str:
    """A column's name tells its unit only if it is one: an age may be in months."""
    singular, ending = time.lower().removesuffix("s"), "s" if plural else ""
    return singular + ending if singular in _UNITS else f"unit{ending} of “{time}”"


def describe_methods(analysis: Analysis) -> list[str]:
    """Paragraphs for a paper."""
    return [" ".join(part(analysis)) for part in (_data, _model, _checks)]


def _data(analysis: Analysis) -> list[str]:
    cohort, model = analysis.cohort, analysis.model
    bins = "" if model.time_step is None else f", in bins of {as_text(model.time_step)}"
    later = "" if model.time_invariant == [] else " (for time-invariant predictors, also from a later one)"
    timepoints = "one timepoint" if len(model.times_) == 1 else f"{len(model.times_):,} timepoints"
    return [
        f"We analysed {cohort.rows_used:,} visits of {cohort.subjects_used:,} subjects at {timepoints} of "
        f"“{time_name(model)}”{bins}.",
        describe_outcome(analysis),
        f"A missing predictor was carried forward from the subject’s last visit{later}, or else replaced "
        "by the median or commonest category at its timepoint.",
        f"The predictors ({len(model.predictors_):,}, with categories coded as indicators) were "
        + ("standardised for the fit." if model.standardize else "not standardised."),
    ]


def _model(analysis: Analysis) -> list[str]:
    model, estimator, penalties = analysis.model, analysis.estimator, analysis.penalties
    if analysis.is_cox:
        kind = f"a Cox model stratified by timepoint, with {model.ties.capitalize()}’s method for ties,"
    else:
        kind = f"a multinomial logit model for each timepoint, with “{class_name(model.base_class_)}” as the base,"
    sentences = [
        f"We fitted {kind} under the fused lasso penalty (Adhikari et al., “High-dimensional Longitudinal "
        f"Classification with the Multinomial Fused Lasso”), using timefuse {version('timefuse')}.",
        f"Coefficients were piecewise {_SHAPES[model.trend_order]} in time."
        if penalties["lambda2"]
        else "Coefficients were free to differ between timepoints.",
    ]
    if not analysis.is_cox:
        shape = f"piecewise {_SHAPES[model.intercept_order]}" if penalties["lambda0"] else "not penalised"
        sentences.append(f"Intercepts were {shape}.")
        if model.symmetric and len(model.classes_) > 2:
            sentences.append("Every class had penalised coefficients; those shown are differences from the base’s.")
    sentences.append(_WEIGHTINGS[model.weighting])
    values = ", ".join(f"{_SYMBOLS[name]} = {value:.6g}" for name, value in analysis.penalties_in_use.items())
    if analysis.is_tuned:
        loss = "loss in log partial likelihood" if analysis.is_cox else SCORE_NAMES[estimator.scoring]
        folds = f"{estimator.cv}-fold cross-validation over subjects (preprocessing repeated in each fold)"
        rule = _RULES[estimator.criterion].format(loss=loss, folds=folds)
        sentences.append(f"The penalties ({values}) were chosen for {rule}.")
    else:
        sentences.append(f"The penalties were fixed at {values}.")
    if model.groups:
        groups = "; ".join(f"{name}: {listing(members, 20)}" for name, members in model.groups.items())
        sentences.append(f"The group lasso took these predictors together: {groups}.")
    if model.penalty_factor:
        factors = listing((f"{factor:g} for {name}" for name, factor in model.penalty_factor.items()), 20)
        sentences.append(f"Penalties were multiplied by {factors}.")
    if model is not estimator:
        sentences.append(
            f"The final fit used the paper’s proximal gradient descent (first step {model.step:g}, shrinkage "
            f"{model.shrink:g}, stopping on a relative change of {model.tol:g} in the {model.stopping})."
        )
    return sentences


def _checks(analysis: Analysis) -> list[str]:
    plan, sentences = analysis.resampling, []

    def penalties(retuned: bool) -> str:
        if not analysis.is_tuned:
            return ""
        return ", choosing the penalties again in each" if retuned else ", at the penalties chosen on all subjects"

    if analysis.evaluation:
        sentences.append(f"Performance was measured in {plan.outer_folds} folds of subjects{penalties(plan.nested)}.")
    sentences.append(
        f"Importance is the mean absolute standardised coefficient over timepoints and {plan.subsamples} "
        f"subsamples of {100 * plan.subsample_fraction:g}% of the subjects{penalties(plan.retune)}."
    )
    if analysis.intervals is not None:
        sentences.append(
            f"For {100 * plan.level:g}% confidence intervals, the model was selected on half of the "
            "subjects and refitted without penalty on the others, with standard errors clustered by subject."
        )
    if plan.bootstrap:
        sentences.append(
            f"Stability bands hold the central {100 * plan.level:g}% of the estimates in {plan.bootstrap:,} "
            f"bootstrap resamples of subjects{penalties(False)}."
        )
    return [*sentences, f"The random seed was {plan.seed}."]
