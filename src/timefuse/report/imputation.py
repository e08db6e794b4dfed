"""The imputation of an exposure's confounders, in sentences."""

import math

from timefuse.errors import counted
from timefuse.exposure.results import Exposure, ExposureEstimate, Exposures
from timefuse.findings.results import Ratio
from timefuse.report.wording import Wording, in_turn, interval_text, is_estimable

# A shift of a log ratio by less than this share of its interval's margin does not matter, however sure it is.
_LEAST_SHIFT = 0.25
# Beyond this share of an estimate's variance, the answer leans on the imputations' model.
_MUCH_MISSING = 0.3


def beside_complete_rows(exposure: Exposure, imputed: Ratio, complete: Ratio) -> str:
    lead = f"Confounders were imputed in {counted(exposure.n_incomplete, 'row')}"
    if not is_estimable(complete):
        return f"{lead}; the complete rows alone give no estimate."
    text = f"{lead}; the complete rows alone give {interval_text(complete)}."
    if differ(imputed, complete):
        text += " The two differ, so the complete rows are not typical of the cohort."
    return text


def differ(imputed: Ratio, complete: Ratio) -> bool:
    """By more than chance, and enough to matter. The difference's variance is that of Hausman (1978)."""
    margin, wider = (math.log(ratio.upper / ratio.lower) / 2 for ratio in (imputed, complete))
    by_chance = math.sqrt(max(wider**2 - margin**2, 0.0))
    return abs(math.log(complete.value / imputed.value)) > max(by_chance, _LEAST_SHIFT * margin)


def imputation_notes(
    exposures: Exposures, exposure: Exposure, told: list[ExposureEstimate], words: Wording
) -> list[str]:
    """`told` are the exposure's estimates that answer the question."""
    if exposure.imputation is None:
        return []
    n_imputations, gaps = exposure.imputation
    name, n_rows = words.variable(exposure.name), exposures.n_visits - exposure.n_missing
    most_first = sorted(gaps, key=gaps.__getitem__, reverse=True)
    lacking = in_turn((f"{words.variable(column)} in {gaps[column]:,}" for column in most_first), most=6)
    texts = [
        f"{exposure.n_incomplete:,} of the {n_rows:,} labelled rows with {name} lacked a confounder ({lacking}). "
        f"The adjusted estimates pool {n_imputations:,} imputations, which take the values to be missing at random."
    ]
    share = max((estimate.missing_information for estimate in told if is_estimable(estimate.ratio)), default=0.0)
    if share > _MUCH_MISSING:
        texts.append(f"The gaps account for up to {share:.0%} of an estimate’s variance, so that assumption matters.")
    return texts


def imputation_methods(exposures: Exposures, words: Wording, is_cox: bool) -> list[str]:
    """For a paper. Without imputation, it says that rows with gaps were left out, if any were."""
    imputations = [exposure.imputation for exposure in exposures.exposures if exposure.imputation]
    if not imputations:
        left_out = any(exposure.n_incomplete for exposure in exposures.exposures)
        return ["Rows that lacked a confounder were left out of the adjusted estimates."] * left_out
    names = dict.fromkeys(words.variable(name) for imputation in imputations for name in imputation.gaps)
    given = ["the other confounders", "the exposure", *[words.scale] * words.has_times]
    given += [f"the groups of {words.variable(exposures.by)}"] if exposures.by is not None else []
    given += ["the event", "the Nelson–Aalen cumulative hazard"] if is_cox else ["the outcome"]
    counts = in_turn(map(str, sorted({imputation.n_imputations for imputation in imputations})), "or")
    sentences = [
        f"Missing values of {in_turn(names, most=50)} were taken to be missing at random, and imputed "
        f"{counts} times by chained equations with predictive mean matching and a Bayesian "
        f"bootstrap, from {in_turn(given, most=50)}."
    ]
    if words.row != "subject":
        sentences.append(
            f"The subject’s other {words.row}s entered through their means and a random intercept, and a trait that "
            "never changed was imputed once for each subject."
        )
    joint = ", and joint tests by the D₂ statistic" * (words.has_times or exposures.by is not None)
    sentences.append(
        f"Estimates were pooled by Rubin’s rules{joint}. The estimate from the complete rows is given for comparison. "
        "The exposure and the outcome were not imputed, and these imputations served no other analysis."
    )
    return sentences
