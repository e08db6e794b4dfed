"""The outcome and the methods in prose, from the settings that the run really had."""

from importlib.metadata import version

from timefuse.errors import listing
from timefuse.estimators.view import view
from timefuse.plots.periods import time_name
from timefuse.plots.selection import SCORE_NAMES
from timefuse.report.run import Run, Scored
from timefuse.report.wording import Wording, counted, in_turn
from timefuse.spelling import as_text

_SHAPES = ("constant", "linear", "quadratic", "cubic")
_SYMBOLS = {
    "lambda1": "lasso λ1",
    "lambda2": "fusion λ2",
    "lambda0": "intercept fusion λ0",
    "lambda_group": "group lasso λ",
    "lambda_ridge": "ridge λ",
}
_WEIGHTINGS = {
    "per_time": "The loss was averaged within each timepoint, so that all timepoints counted alike.",
    "equal": "The loss was the mean over visits, times the number of timepoints.",
    "sum": "The loss was the sum over visits.",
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


def describe_outcome(run: Scored, words: Wording) -> str:
    options = run.options
    if run.is_cox:
        competing = "; other events counted as censoring" if options.event_of_interest else ""
        limit = f", counted only {words.horizon()}" if options.horizon else ""
        return f"The outcome was the time from each visit to {words.outcome('event')}{limit}{competing}."
    if words.has_events:
        first = "the first event" if len(view(run.model).outputs) > 1 else "the event"
        return (
            f"The outcome of a visit was {first} ({in_turn(map(words.outcome, view(run.model).outputs), 'or')}) "
            f"{words.horizon()}, or no event if follow-up lasted that long without one."
        )
    absorbing = f", with {in_turn(options.absorbing)} as final once reached" if options.absorbing else ""
    kept = " The present status was a predictor." if options.keep_status else ""
    column = words.variable(str(options.outcome))
    return f"The outcome of a visit was the subject’s “{column}” {words.horizon()}{absorbing}.{kept}"


def describe_methods(run: Run, words: Wording) -> list[str]:
    """Paragraphs for a paper."""
    return [text for part in (describe_data, _findings, _model, _checks) if (text := " ".join(part(run, words)))]


def describe_data(run: Scored, words: Wording) -> list[str]:
    flow, options = run.flow, run.options
    sentences = [
        f"We analysed {counted(flow.rows_used, 'visit')} of {counted(flow.subjects_used, 'subject')} with timefuse "
        f"{version('timefuse')}.",
        describe_outcome(run, words),
    ]
    if run.censoring is not None:
        sentences.append(run.censoring.methods)
    elif not run.is_cox and not options.weights_for_censoring and options.horizon is not None:
        sentences.append("Visits with an unknown outcome were left out unweighted, which can overstate risks.")
    if options.weights:
        joined = ", multiplied by the censoring weights," if run.censoring else ""
        sentences.append(f"The survey weights in “{words.variable(options.weights)}”{joined} were used throughout.")
    if options.clusters:
        cluster = words.variable(str(options.cluster))
        sentences.append(f"Subjects with the same “{cluster}” formed a cluster, taken as the independent unit.")
    return sentences


def _units(run: Run) -> str:
    return "clusters" if run.options.clusters else "subjects"


def _unit(run: Run, words: Wording) -> str:
    return f"“{words.variable(str(run.options.cluster))}”" if run.options.clusters else "subject"


def _findings(run: Run, words: Wording) -> list[str]:
    if (findings := run.findings) is None:
        return []
    if run.is_cox:
        kind = "a Cox model stratified by timepoint"
    else:
        each = "of each outcome against the base, " if run.has_several_classes else ""
        kind = f"a logistic model {each}with a spline in {words.scale}"
    adjusted = f", always adjusting for {in_turn(map(words.variable, run.options.adjust_for or ()), most=50)}"
    return [
        f"Associations were selected stepwise in {kind}{adjusted if run.options.adjust_for else ''}, by score tests "
        f"that allow for dependence within {_units(run)}.",
        f"Each association found was tested for curvature, and for a stepwise or gradual change {words.over_time}.",
        f"The false discovery rate was set at {100 * findings.fdr:g}% (Benjamini–Hochberg) among the "
        f"{findings.n_candidates:,} candidate associations, and again among the changes of those found.",
        f"{run.ratio.capitalize()}s come from the selected model without penalty, with 95% confidence intervals "
        f"clustered by {_unit(run, words)} and not corrected for selection.",
    ]


def _predictors(run: Run, words: Wording) -> list[str]:
    model, shown = run.model, view(run.model)
    bins = "" if model.time_step is None else f" in bins of {as_text(model.time_step)}"
    filled = [words.variable(column.name) for column, own in zip(shown.columns, shown.invariant, strict=True) if own]
    later = f" (for {in_turn(filled)}, also from a later one)" if filled else ""
    sentences = [
        f"Time was “{words.variable(time_name(model))}”{bins}, with {counted(len(model.times_), 'timepoint')}.",
        f"The {counted(len(shown.columns), 'candidate predictor')} were {'' if model.standardize else 'not '}"
        "standardised, with categories coded as indicators.",
        f"A missing value was carried forward from the subject’s last visit{later}, or else replaced by the median "
        "or commonest category at its timepoint.",
    ]
    if shown.flexible:
        sentences.append("Continuous predictors could bend, and a missing value could itself be a predictor.")
    elif run.estimator.terms == "flexible" and run.is_tuned:
        sentences.append("Predictors entered linearly, since letting them bend did not clearly predict better.")
    if run.options.adjust_for:
        sentences.append("The adjustment variables were not shrunk.")
    return sentences


def _model(run: Run, words: Wording) -> list[str]:
    model, estimator, penalties = run.model, run.estimator, run.penalties
    if run.is_cox:
        kind = f"a Cox model stratified by timepoint, with {model.ties.capitalize()}’s method for ties,"
    else:
        kind = f"a multinomial logit model for each timepoint, with “{words.base}” as the base,"
    sentences = [
        f"For prediction we fitted {kind} under the fused lasso penalty (Adhikari et al., “High-dimensional "
        "Longitudinal Classification with the Multinomial Fused Lasso”).",
        f"Coefficients were piecewise {_SHAPES[model.trend_order]} in time."
        if penalties["lambda2"]
        else "Coefficients were free to differ between timepoints.",
    ]
    if not run.is_cox:
        shape = f"piecewise {_SHAPES[model.intercept_order]}" if penalties["lambda0"] else "not penalised"
        sentences.append(f"Intercepts were {shape}.")
        if model.symmetric and len(model.classes_) > 2:
            sentences.append("Every class had penalised coefficients; those shown are differences from the base’s.")
    sentences += [*_predictors(run, words), _WEIGHTINGS[model.weighting]]
    values = ", ".join(f"{_SYMBOLS[name]} = {value:.4g}" for name, value in run.penalties_in_use.items())
    if run.is_tuned:
        loss = "loss in log partial likelihood" if run.is_cox else SCORE_NAMES[estimator.scoring]
        folds = f"{estimator.cv}-fold cross-validation over {_units(run)} (preprocessing repeated in each fold)"
        rule = _RULES[estimator.criterion].format(loss=loss, folds=folds)
        sentences.append(f"The penalties ({values}) were chosen for {rule}.")
    else:
        sentences.append(f"The penalties were fixed at {values}.")
    if run.options.groups:
        groups = "; ".join(f"{name}: {listing(members, 20)}" for name, members in run.options.groups.items())
        sentences.append(f"The group lasso took these predictors together: {groups}.")
    if run.options.penalty_factor:
        factors = listing((f"{factor:g} for {name}" for name, factor in run.options.penalty_factor.items()), 20)
        sentences.append(f"Penalties were multiplied by {factors}.")
    if model is not estimator:
        sentences.append(
            f"The final fit used the paper’s proximal gradient descent (first step {model.step:g}, shrinkage "
            f"{model.shrink:g}, stopping on a relative change of {model.tol:g} in the {model.stopping})."
        )
    return sentences


def _checks(run: Run, words: Wording) -> list[str]:
    plan, sentences, units = run.plan, [], _units(run)

    def penalties(retuned: bool) -> str:
        if not run.is_tuned:
            return ""
        return ", choosing the penalties again in each" if retuned else ", at the penalties chosen on all subjects"

    if run.evaluation:
        learned = " Censoring weights were learned again in each fold." if run.censoring else ""
        sentences.append(
            f"Performance was measured on the held-out visits of {plan.outer_folds} folds of {units}"
            f"{penalties(plan.nested)}, and compared with a model of {words.scale} alone; intervals are clustered by "
            f"{_unit(run, words)}.{learned}"
        )
    sentences.append(
        f"Importance is the mean size of a standardised effect over timepoints and {plan.subsamples} "
        f"subsamples of {100 * plan.subsample_fraction:g}% of the {units}{penalties(plan.retune)}."
    )
    if run.intervals is not None:
        sentences.append(
            f"For {100 * plan.level:g}% intervals of the prediction model’s blocks, it was selected on half of the "
            f"{units} and refitted without penalty on the others."
        )
    if plan.bootstrap:
        sentences.append(
            f"Stability bands hold the central {100 * plan.level:g}% of the estimates in {plan.bootstrap:,} "
            f"bootstrap resamples of {units}{penalties(False)}."
        )
    return [*sentences, f"The random seed was {plan.seed}."]
