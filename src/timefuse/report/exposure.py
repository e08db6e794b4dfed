"""A stated exposure in sentences, and in the tables of a paper."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby, pairwise

from timefuse.errors import counted
from timefuse.exposure.results import SIGNIFICANT, Adjustment, Exposure, ExposureEstimate, Exposures, Tally
from timefuse.features.typical import count_text
from timefuse.report.imputation import beside_complete_rows, imputation_notes
from timefuse.report.wording import (
    TextTable,
    Wording,
    capitalised,
    in_turn,
    interval_text,
    is_estimable,
    number_text,
    p_text,
    stated,
)

APART = "The search below is another question: it adjusts for whatever predicts, so it does not estimate the exposure."
_MOST_SENTENCES = 8
# Leaving out the values far from all others matters if it moves a log ratio by this share of its interval's width.
_NOTABLE_SHIFT = 0.05


def answers(exposures: Exposures) -> list[tuple[Exposure, ExposureEstimate]]:
    """The estimates that answer the question: those of the whole cohort, adjusted if there are confounders."""
    return [(own, estimate) for own in exposures.exposures for estimate in _chosen(own, own.adjustment)]


def _chosen(exposure: Exposure, adjustment: Adjustment) -> list[ExposureEstimate]:
    return [own for own in exposure.estimates if own.adjustment == adjustment and own.group is None]


def _alike(exposure: Exposure, estimate: ExposureEstimate) -> list[ExposureEstimate]:
    """The estimates of the same class and contrast."""
    return [own for own in exposure.estimates if (own.outcome, own.contrast) == (estimate.outcome, estimate.contrast)]


def _given(adjustment: Adjustment, exposure: Exposure, estimate: ExposureEstimate) -> ExposureEstimate:
    """The whole cohort's estimate for the same class and contrast."""
    alike = _alike(exposure, estimate)
    return next(other for other in alike if other.adjustment == adjustment and other.group is None)


def _in_groups(exposure: Exposure, estimate: ExposureEstimate) -> list[ExposureEstimate]:
    return [
        own for own in _alike(exposure, estimate) if own.adjustment == estimate.adjustment and own.group is not None
    ]


def sentences(exposures: Exposures, words: Wording, ratio: str) -> list[str]:
    told = answers(exposures)
    texts = [" ".join(_sentences(exposures, *own, words, ratio)) for own in told[:_MOST_SENTENCES]]
    if rest := len(told) - len(texts):
        texts.append(f"The table of exposures has {rest:,} more.")
    return texts


def _sentences(
    exposures: Exposures, exposure: Exposure, estimate: ExposureEstimate, words: Wording, ratio: str
) -> Iterator[str]:
    name = words.variable(exposure.name)
    what = f"For {name} ({_contrast(estimate, words)}), the {ratio} of {words.outcome(estimate.outcome)}"
    if not is_estimable(estimate.ratio):
        yield f"{what} could not be estimated: {estimate.obstacle}."
        return
    text = f"{what} was {interval_text(estimate.ratio, label=True, p=estimate.p)}{words.given(exposure.confounders)}"
    if exposure.confounders:
        crude = interval_text(_given("time", exposure, estimate).ratio)
        text += f", and {crude} {words.on_its_own}"
    yield text + "."
    if exposure.imputation:
        yield beside_complete_rows(exposure, estimate.ratio, _given("confounders", exposure, estimate).ratio)
    if _rests_on_far_out(estimate):
        assert estimate.without_far_out is not None
        yield (
            f"Without the {counted(estimate.n_far_out, 'row')} in which {_far_out(exposure, words)} lies far from all "
            f"other values, it was {interval_text(estimate.without_far_out)}."
        )
    if estimate.risks and math.isfinite(estimate.risks.difference.lower):
        exposed, reference = (f"{risk.value:.1%}" for risk in (estimate.risks.exposed, estimate.risks.reference))
        value, lower, upper = (number_text(100 * figure, 1) for figure in estimate.risks.difference)
        if estimate.level is None:
            exposed += f" with everyone’s {name} a step higher,"
            reference += " as it was"
        yield (
            f"Standardised over the cohort, the risk was {exposed} against {reference}, a difference of {value} "
            f"percentage points ({lower} to {upper})."
        )
    if not math.isnan(estimate.p_change):
        verdict = "changed" if estimate.p_change < SIGNIFICANT else "did not clearly change"
        yield f"The ratio {verdict} {words.over_time} ({stated('p', estimate.p_change)}){_course(estimate, words)}."
    if exposures.by is not None and not math.isnan(estimate.p_groups):
        verdict = "differed" if estimate.p_groups < SIGNIFICANT else "did not clearly differ"
        by, groups = words.variable(exposures.by), _in_groups(exposure, estimate)
        ratios = (f"{interval_text(group.ratio)} for {by} = {_group(exposures, group, words)}" for group in groups)
        yield f"The ratio {verdict} by {by} ({stated('p', estimate.p_groups)}): {in_turn(ratios, most=6)}."


def _contrast(estimate: ExposureEstimate, words: Wording) -> str:
    return words.contrast(estimate.predictor, estimate.contrast).words


def _group(exposures: Exposures, estimate: ExposureEstimate, words: Wording) -> str:
    return words.level(str(exposures.by), str(estimate.group))


def _course(estimate: ExposureEstimate, words: Wording) -> str:
    """Continues the sentence on a change."""
    if not (periods := estimate.periods):
        return ""
    told = [f"{interval_text(ratio)} {words.when(first, last)}" for first, last, ratio in periods]
    if not all(is_estimable(period.ratio) for period in periods):
        return f": it was {in_turn(told)}"
    moves = ["rose" if later.ratio.value > earlier.ratio.value else "fell" for earlier, later in pairwise(periods)]
    further = "".join(f", and then {move} to {text}" for move, text in zip(moves[1:], told[2:], strict=True))
    return f", so the first figure is an average: it {moves[0]} from {told[0]} to {told[1]}{further}"


def _rests_on_far_out(estimate: ExposureEstimate) -> bool:
    """Whether the answer is another without the values far from all others."""
    ratio, without = estimate.ratio, estimate.without_far_out
    if without is None or not is_estimable(ratio):
        return False
    if not is_estimable(without) or (without.lower < 1 < without.upper) != (ratio.lower < 1 < ratio.upper):
        return True
    return abs(math.log(without.value / ratio.value)) > _NOTABLE_SHIFT * math.log(ratio.upper / ratio.lower)


def _far_out(exposure: Exposure, words: Wording) -> str:
    return in_turn(map(words.variable, exposure.far_out), "or", most=4)


def notes(exposures: Exposures, words: Wording) -> list[str]:
    """On the rows that were left out, and on the doubtful ones that were kept."""
    texts = list(exposures.notes)
    for exposure in exposures.exposures:
        estimates = _chosen(exposure, exposure.adjustment)
        texts += imputation_notes(exposures, exposure, estimates, words)
        if n_far_out := estimates[0].n_far_out:
            effect = "Check such values" if any(map(_rests_on_far_out, estimates)) else "They hardly move the ratios"
            texts.append(
                f"The estimates of {words.variable(exposure.name)} keep {counted(n_far_out, 'row')} in which "
                f"{_far_out(exposure, words)} lies far from all other values. {effect}."
            )
    return texts


def exposure_table(exposures: Exposures, words: Wording, ratio: str) -> TextTable:
    """For each exposure and class, the reference level and then the others."""
    rows = []
    for exposure in exposures.exposures:
        for label, group in groupby(_chosen(exposure, exposure.adjustment), lambda own: own.outcome):
            estimates = list(group)
            lead = [words.variable(exposure.name), words.outcome(label)]
            if (reference := estimates[0].reference) is not None:
                level, one = words.level(exposure.name, exposure.levels[0]), "1 (reference)"
                rows.append([*lead, level, _events(reference), one, one * bool(exposure.confounders), "", "", ""])
                lead = ["", ""]
            for estimate in estimates:
                level = _contrast(estimate, words)
                if estimate.level is not None:
                    level = words.level(exposure.name, estimate.level)
                crude = interval_text(_given("time", exposure, estimate).ratio)
                rows.append([*lead, level, *_figures(exposure, estimate, crude)])
                lead = ["", ""]
                if exposure.imputation:
                    complete = _given("confounders", exposure, estimate)
                    rows.append([*lead, "(complete rows)", *_figures(exposure, complete, "")])
    header = [
        "Exposure",
        "Outcome",
        "Level",
        "With event / subjects",
        f"{capitalised(ratio)} {words.on_its_own} (95% CI)",
    ]
    header += [f"Adjusted {ratio} (95% CI)", "p", "Risk difference, % (95% CI)", f"p, change {words.over_time}"]
    return _needed(TextTable(header, rows, 3), exposures)


def _figures(exposure: Exposure, estimate: ExposureEstimate, crude: str) -> list[str]:
    adjusted = interval_text(estimate.ratio) * bool(exposure.confounders)
    tests = p_text(estimate.p), _difference(estimate), p_text(estimate.p_change)
    return [_events(estimate.exposed), crude, adjusted, *tests]


def group_table(exposures: Exposures, words: Wording, ratio: str) -> TextTable:
    rows = []
    for exposure, estimate in answers(exposures):
        lead = [f"{words.variable(exposure.name)}, {_contrast(estimate, words)}", words.outcome(estimate.outcome)]
        p_groups = p_text(estimate.p_groups)
        for own in _in_groups(exposure, estimate):
            counts = " vs ".join(_events(tally) for tally in (own.exposed, own.reference) if tally)
            figures = interval_text(own.ratio), p_text(own.p), _difference(own), p_text(own.p_change)
            rows.append([*lead, _group(exposures, own, words), counts, *figures, p_groups])
            lead, p_groups = ["", ""], ""
    header = ["Exposure", "Outcome", words.variable(str(exposures.by)), "With event / subjects"]
    header += [f"{capitalised(ratio)} (95% CI)", "p", "Risk difference, % (95% CI)", f"p, change {words.over_time}"]
    return _needed(TextTable([*header, "p, groups differ"], rows, 3), exposures)


def _needed(table: TextTable, exposures: Exposures) -> TextTable:
    """Without the columns that are empty, nor the outcome's where there is only one."""
    if len({own.outcome for own in exposures.estimates}) == 1:
        table = table._replace(rows=[[row[0], "", *row[2:]] for row in table.rows])
    return table.without_empty_columns()


def _events(tally: Tally) -> str:
    return f"{count_text(tally.subjects_with_event)} / {count_text(tally.subjects)}"


def _difference(estimate: ExposureEstimate) -> str:
    if estimate.risks is None or not math.isfinite(estimate.risks.difference.lower):
        return ""
    return "{} ({} to {})".format(*(number_text(100 * figure, 1) for figure in estimate.risks.difference))


def legend(exposures: Exposures, words: Wording) -> list[str]:
    """What the table is adjusted for, and which rows it leaves out."""
    confounders = _names([name for own in exposures.exposures for name in own.confounders], words)
    bending = _names([name for own in exposures.estimates for name in own.bending], words)
    texts = [
        f"Adjusted for {in_turn([words.time] * words.adjusts_for_time + confounders, most=50)}, and for nothing else."
        if confounders
        else "No confounder was named, so none is adjusted for."
    ]
    if bending:
        texts.append(f"Splines were used for {in_turn(bending)}.")
    if len(exposures.exposures) > 1:
        texts.append("Each exposure has a model of its own, and the p-values are not corrected for their number.")
    return [*texts, *notes(exposures, words)]


def _names(names: Sequence[str], words: Wording) -> list[str]:
    return list(dict.fromkeys(map(words.variable, names)))


def relabelled(exposures: Exposures, words: Wording) -> Exposures:
    """Under the names that the report uses, for drawing."""

    def renamed(estimate: ExposureEstimate) -> ExposureEstimate:
        group = estimate.group and f"{words.variable(str(exposures.by))} = {_group(exposures, estimate, words)}"
        name, contrast = words.variable(estimate.predictor), words.contrast(estimate.predictor, estimate.contrast)
        return replace(
            estimate, predictor=name, outcome=words.outcome(estimate.outcome), contrast=contrast, group=group
        )

    def named(exposure: Exposure) -> Exposure:
        return replace(exposure, estimates=tuple(map(renamed, exposure.estimates)))

    return replace(
        exposures, exposures=tuple(map(named, exposures.exposures)), time_name=words.time, timeline=words.timeline
    )
