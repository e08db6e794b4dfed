"""The outcome and the methods in prose, from the settings that the run really had."""

from importlib.metadata import version

from timefuse.errors import counted, listing
from timefuse.estimators.view import view
from timefuse.plots.periods import time_name
from timefuse.plots.selection import SCORE_NAMES
from timefuse.reading.layouts.conditions import is_range
from timefuse.report.imputation import imputation_methods
from timefuse.report.model_section import relaxing_sentences
from timefuse.report.model_terms import terms_sentence
from timefuse.report.run import Run, Scored
from timefuse.report.wording import Wording, in_turn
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
    "equal": "The loss was the mean over rows, times the number of timepoints.",
    "sum": "The loss was the sum over rows.",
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
        outcome = f"The outcome was the time to {words.defined('event')}{limit}{competing}."
        if options.stop:
            return f"{outcome} Each row was at risk from its start to its stop."
        if words.row == "subject":
            return outcome
        return f"The outcome was the time from each visit to {words.defined('event')}{limit}{competing}."
    if words.has_events:
        outputs = view(run.model).outputs
        events = in_turn(map(words.defined, outputs), "or")
        first = f"the first event ({events})" if len(outputs) > 1 else events
        return (
            f"The outcome of each {words.row} was {first} {words.horizon()}, or no event if follow-up lasted that "
            "long without one."
        )
    absorbing = f", with {in_turn(options.absorbing)} as final once reached" if options.absorbing else ""
    kept = " The present status was a predictor." if options.keep_status else ""
    column = words.variable(str(options.outcome))
    return f"The outcome was the subject’s “{column}” {words.horizon()}".rstrip() + f"{absorbing}.{kept}"


def describe_methods(run: Run, words: Wording) -> list[str]:
    """Paragraphs for a paper."""
    parts = (describe_data, _exposures, _findings, _model, _checks)
    return [text for part in parts if (text := " ".join(part(run, words)))]


def describe_data(run: Scored, words: Wording) -> list[str]:
    options = run.options
    sentences = [f"We analysed {words.who()} with timefuse {version('timefuse')}.", describe_outcome(run, words)]
    if options.where:
        allowed = {name: in_turn(map(_condition, values), "or") for name, values in options.where.items()}
        kept = (f"“{words.variable(name)}” was {values}" for name, values in allowed.items())
        sentences.append(f"Only rows in which {in_turn(kept)} were used.")
    for name, new_values in (options.recode or {}).items():
        changes = in_turn((f"{old} as {new}" for old, new in new_values.items()), most=20)
        sentences.append(f"“{words.variable(name)}” was recoded: {changes}.")
    if options.valid_range:
        sentences.append(f"Values outside these ranges were taken as missing: {in_turn(options.valid_range, most=20)}.")
    if run.censoring is not None:
        sentences.append(run.censoring.methods)
    elif not run.is_cox and not options.weights_for_censoring and options.horizon is not None:
        sentences.append("Rows with an unknown outcome were left out unweighted, which can overstate risks.")
    if options.weights:
        joined = ", multiplied by the censoring weights," if run.censoring else ""
        sentences.append(f"The survey weights in “{words.variable(options.weights)}”{joined} were used throughout.")
    if options.clusters:
        cluster = words.variable(str(options.cluster))
        sentences.append(f"Subjects with the same “{cluster}” formed a cluster, taken as the independent unit.")
    return sentences


def _condition(value: str) -> str:
    """A value of `where`, which may be a range."""
    if not is_range(value):
        return value
    low, high = (end.strip() for end in value.split(":"))
    return f"from {low} to {high}" if low and high else f"at least {low}" if low else f"at most {high}"


def _units(run: Run) -> str:
    return "clusters" if run.options.clusters else "subjects"


def _unit(run: Run, words: Wording) -> str:
    return f"“{words.variable(str(run.options.cluster))}”" if run.options.clusters else "subject"


def _regression(run: Run, words: Wording) -> str:
    if run.is_cox:
        return "a Cox model" + " stratified by timepoint" * words.against_time
    each = " of each outcome against the base" * run.has_several_classes
    return f"a logistic model{each}" + f" with a spline in {words.scale}" * words.has_times


def _exposures(run: Run, words: Wording) -> list[str]:
    if (exposures := run.exposures) is None:
        return []
    names = in_turn(words.variable(own.name) for own in exposures.exposures)
    confounders = dict.fromkeys(words.variable(name) for own in exposures.exposures for name in own.confounders)
    given = f"without and with adjustment for {in_turn(confounders, most=50)}" if confounders else "with no confounders"
    sentences = [
        f"The {run.ratio} of {names}, named before the analysis, was estimated in {_regression(run, words)}, {given}.",
        f"No other variable entered, and none was selected. Intervals and tests were clustered by {_unit(run, words)}.",
    ]
    sentences += imputation_methods(exposures, words, run.is_cox)
    if any(own.bending for own in exposures.estimates):
        sentences.append("Continuous confounders could bend, as restricted cubic splines.")
    if words.has_times:
        sentences.append(f"A change {words.over_time} was tested by the exposure’s interaction with {words.scale}.")
    if any(estimate.periods for estimate in exposures.estimates):
        sentences.append("A ratio that changed is also given by period, cut where a step fitted best.")
    if any(exposure.far_out for exposure in exposures.exposures):
        sentences.append("Values far from all others were kept, and the estimates were repeated without them.")
    if not run.is_cox:
        sentences.append("Risks were standardised over the cohort’s own distribution of the model’s other variables.")
    if exposures.by is not None:
        sentences.append(f"This was repeated in each group of {words.variable(exposures.by)}, and the groups compared.")
    return sentences


def _findings(run: Run, words: Wording) -> list[str]:
    if (findings := run.findings) is None or not findings.n_candidates:
        return []
    confounders = in_turn(map(words.variable, run.confounders), most=50)
    adjusted = confounders and f", always adjusting for {confounders}"
    change = f", and for a stepwise or gradual change {words.over_time}" * words.has_times
    again = ", and again among the changes of those found" * words.has_times
    on_gaps = "Odds ratios were corrected for their attenuation by missing values in the other selected predictors."
    return [
        f"Associations were selected stepwise in {_regression(run, words)}{adjusted}, by score tests that allow for "
        f"dependence within {_units(run)}.",
        f"Each association found was tested for curvature{change}.",
        f"The false discovery rate was set at {100 * findings.fdr:g}% (Benjamini–Hochberg) among the "
        f"{counted(findings.n_candidates, 'candidate association')}{again}.",
        f"{run.ratio.capitalize()}s come from the selected model without penalty, with 95% confidence intervals "
        f"clustered by {_unit(run, words)} and not corrected for selection"
        + (", but for that of a change." if words.has_times else "."),
        *[on_gaps] * findings.allows_for_gaps,
        "Each predictor was also tested on its own, without the others that were selected, at the same rate.",
    ]


def _predictors(run: Run, words: Wording) -> list[str]:
    model, shown = run.model, view(run.model)
    bins = "" if model.time_step is None else f" in bins of {as_text(model.time_step)}"
    filled = [words.variable(column.name) for column, own in zip(shown.columns, shown.invariant, strict=True) if own]
    later = f" (for {in_turn(filled)}, also from a later one)" if filled else ""
    sentences = [
        f"The {counted(len(shown.columns), 'candidate predictor')} {'was' if len(shown.columns) == 1 else 'were'} "
        f"{'' if model.standardize else 'not '}standardised, with categories coded as indicators.",
        "A missing value was replaced by the median or the commonest category."
        if words.row == "subject"
        else f"A missing value was carried forward from the subject’s last {words.row}{later}, or else replaced by the "
        "median or commonest category at its timepoint.",
    ]
    if words.has_times and words.timeline.intervals:
        sentences.insert(0, f"Time was cut into {counted(len(model.times_), 'interval')}.")
    elif words.has_times:
        time = words.variable(time_name(model))
        sentences.insert(0, f"Time was “{time}”{bins}, with {counted(len(model.times_), 'timepoint')}.")
    if shown.winsorized:
        sentences.append("Numbers far from all others were held at a limit (winsorised).")
    if shown.terms_gain is not None:
        sentences.append(f"Score tests in each training set proposed {in_turn(_optional_terms(run, words))}.")
    sentences += filter(None, [terms_sentence(run, words, most=8)])
    if run.options.adjust_for:
        sentences.append("The adjustment variables were not shrunk.")
    return sentences


def _optional_terms(run: Run, words: Wording) -> list[str]:
    estimator = run.estimator
    tried = {
        "curves": estimator.terms == "flexible",
        "indicators of missing values": estimator.terms == "flexible",
        "summaries of the subject’s earlier values": estimator.history and words.row != "subject",
        "products of two predictors": estimator.interactions,
    }
    return [name for name, was_tried in tried.items() if was_tried]


def _model(run: Run, words: Wording) -> list[str]:
    model, estimator, penalties = run.model, run.estimator, run.penalties
    if run.is_cox:
        kind = f"{_regression(run, words)}, with {model.ties.capitalize()}’s method for ties,"
    else:
        kind = f"a multinomial logit model{' for each timepoint' * words.has_times}, with “{words.base}” as the base,"
    sentences = [
        f"For prediction we fitted {kind} under the fused lasso penalty (Adhikari et al., “High-dimensional "
        "Longitudinal Classification with the Multinomial Fused Lasso”).",
    ]
    if words.has_times and penalties["lambda2"]:
        sentences.append(f"Coefficients were piecewise {_SHAPES[model.trend_order]} in time.")
    elif words.has_times:
        sentences.append("Coefficients were free to differ between timepoints.")
    if words.has_times and not run.is_cox:
        shape = f"piecewise {_SHAPES[model.intercept_order]}" if penalties["lambda0"] else "not penalised"
        sentences.append(f"Intercepts were {shape}.")
    if not run.is_cox and model.symmetric and len(model.classes_) > 2:
        sentences.append("Every class had penalised coefficients; those shown are differences from the base’s.")
    sentences += _predictors(run, words) + [_WEIGHTINGS[model.weighting]] * words.has_times
    sentences += relaxing_sentences(run, words)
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
        tuning = penalties(not run.evaluation.optimistic)
        sentences.append(
            f"Performance was measured in {plan.outer_folds} held-out folds of {units}"
            f"{tuning}, and compared with a model with {words.baseline}; intervals are clustered by "
            f"{_unit(run, words)}.{learned}"
        )
    share = f"{100 * plan.subsample_fraction:g}% of the {units}"
    samples = f"{counted(plan.subsamples, 'subsample')} of {share}{penalties(plan.retune)}"
    sentences.append(
        "Importance is the mean size of a standardised effect over timepoints and "
        f"{'the training sets of those folds' if run.ranked_in_folds else samples}."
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
