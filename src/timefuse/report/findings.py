"""The findings in words that could go into an abstract, and as a table."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from timefuse.errors import counted
from timefuse.findings.results import OBSTACLES, Disagreement, Effect, Findings, Stretch
from timefuse.report.wording import (
    TextTable,
    Wording,
    capitalised,
    in_turn,
    interval_text,
    is_estimable,
    p_text,
    stated,
)

MOST_SENTENCES = 8


def headline(findings: Findings, words: Wording) -> str:
    rate, found = f"a false discovery rate of {100 * findings.fdr:g}%", findings.found
    if adjusted := dict.fromkeys(effect.column for effect in findings.effects if effect.adjusted):
        rate += f", adjusted for {in_turn(map(words.variable, adjusted), most=6)}"
    if not findings.n_candidates:
        text = "No predictor was left to search" + (", since all are adjusted for." if adjusted else ".")
    elif not found:
        text = (
            f"The search found no association among the {findings.n_candidates:,} tested, at {rate}. This does not "
            "show that there is none: a weak association can be missed in a cohort of this size."
        )
    else:
        text = f"Of {counted(findings.n_candidates, 'possible association')}, {len(found):,} passed at {rate}."
    return " ".join([text, *_on_changes(findings, words)])


def _on_changes(findings: Findings, words: Wording) -> Iterator[str]:
    """Each sentence says whom it speaks of. An exposure's change is told with its estimate, by a test of its own."""
    others = [effect for effect in findings.effects if not words.is_exposure(effect.predictor)]
    found = [effect for effect in others if not effect.adjusted]
    confounders = dict.fromkeys(effect.column for effect in others if effect.adjusted and effect.kind != "constant")
    these = "Of these" if len(found) == len(findings.found) else "Of those other than the exposure’s"
    if findings.found and not found:
        yield "Nothing passed but the exposure."
    elif n_changing := sum(effect.kind != "constant" for effect in found):
        yield f"{these}, {n_changing:,} changed {words.over_time}."
    elif found and words.has_times and (confounders or words.has_exposure):
        yield f"{these}, none clearly changed {words.over_time}, which does not show that none does."
    elif found and words.has_times:
        yield f"No change {words.over_time} was found, which does not show that there is none."
    if confounders:
        names = in_turn(map(words.variable, confounders), most=4)
        yield f"Among the adjustment variables, the association of {names} changed {words.over_time}."


def changing(findings: Findings) -> list[Effect]:
    return [effect for effect in findings.effects if effect.kind != "constant"]


def leading(findings: Findings, most: int) -> list[Effect]:
    """The surest effects, those that change first. They take up to three quarters of the places."""
    steady = [effect for effect in findings.effects if effect.kind == "constant"]
    steady.sort(key=lambda effect: effect.adjusted)
    return [*changing(findings)[: max(3 * most // 4, most - len(steady))], *steady][:most]


def sentences(findings: Findings, words: Wording, ratio: str) -> list[str]:
    """The leading findings. An adjustment variable gets a sentence only if its association changes.

    A stated exposure gets none: given whatever the search found, its ratio would contradict the answer.
    """
    others = (effect for effect in findings.effects if not words.is_exposure(effect.predictor))
    told = replace(findings, effects=tuple(e for e in others if e.kind != "constant" or not e.adjusted))
    texts = [sentence(effect, words, ratio) for effect in leading(told, MOST_SENTENCES)]
    if rest := len(told.effects) - len(texts):
        texts.append(f"The table of findings has {rest:,} more.")
    return texts


def sentence(effect: Effect, words: Wording, ratio: str) -> str:
    parts = [(_constant if effect.kind == "constant" else _changing)(effect, words, ratio)]
    if effect.modifier is not None and effect.kind == "constant":
        modifier = words.predictor(effect.modifier.predictor)
        parts.append(f"At equal {modifier}, it did not clearly change {words.over_time}.")
    if effect.is_narrow_change:
        parts.append(
            "The intervals are widened towards each other, as a change that was searched for can be overstated."
        )
    if effect.follow_ups:
        names = in_turn(map(words.variable, effect.follow_ups), most=3)
        parts.append(
            f"This is not adjusted for {names}, recorded at only some values of {words.variable(effect.column)}."
        )
    if effect.disagreement is not None:
        parts.append(_disagreement(effect, effect.disagreement, words, ratio))
    if effect.correlates:
        others = (f"{words.predictor(other)} (r = {r:.2f})" for other, r in effect.correlates)
        parts.append(f"{in_turn(others, 'or', 3)} would do as well.")
    if effect.n_far_out:
        parts.append(f"This leaves out {counted(effect.n_far_out, 'value')} far from all others.")
    return " ".join(parts)


def _is_one_level(effect: Effect) -> bool:
    return effect.shape == "category" and len(effect.contrasts) == 1


def _name(effect: Effect, words: Wording) -> str:
    if effect.shape != "category":
        return words.predictor(effect.predictor)
    column = words.predictor(effect.column)
    return f"{column} ({words.contrast(effect.column, effect.contrasts[0]).words})" if _is_one_level(effect) else column


def _for_contrast(effect: Effect, place: int, words: Wording) -> str:
    """Follows a ratio."""
    if _is_one_level(effect):
        return ""
    contrast = words.contrast(effect.column, effect.contrasts[place])
    return f" {contrast.words}" if contrast.kind == "step" else f" for {contrast.words}"


def _constant(effect: Effect, words: Wording, ratio: str) -> str:
    name, outcome, ratios = _name(effect, words), words.outcome(effect.outcome), effect.stretches[0].ratios
    if not any(map(is_estimable, ratios)):
        why = f": {OBSTACLES[effect.obstacle]}" if effect.obstacle else ""
        return f"{name} was associated with {outcome}, but its {ratio} is not estimable{why}."
    if effect.modifier is not None:
        modifier = words.predictor(effect.modifier.predictor)
        claim = f"The association of {name} with {outcome} depended on {modifier}, which moves {words.over_time}"
    elif effect.shape == "curve":
        claim = f"The association of {name} with {outcome} was curved"
    elif len(ratios) > 1:
        claim = f"The {words.quantity} of {outcome} differed by {name}"
    else:
        direction = f"{'a ' * (words.quantity == 'hazard')}{'higher' if ratios[0].value > 1 else 'lower'}"
        claim = f"{'Higher ' * (effect.shape == 'linear')}{name} was associated with "
        claim += f"{direction} {words.quantity} of {outcome}"
    places = sorted(range(len(ratios)), key=lambda place: not is_estimable(ratios[place]))
    sizes = (
        interval_text(ratios[place], label=place == places[0]) + _for_contrast(effect, place, words) for place in places
    )
    return f"{claim}: {ratio} {in_turn(sizes, most=4)}."


def _changing(effect: Effect, words: Wording, ratio: str) -> str:
    stretches = effect.stretches
    course = (
        f"{interval_text(own.ratios[effect.leading], label=own is stretches[0])} {words.when(own.first, own.last)}"
        for own in stretches
    )
    return (
        f"The association of {_name(effect, words)} with {words.outcome(effect.outcome)} {_change(effect, words)}: "
        f"the {ratio}{_for_contrast(effect, effect.leading, words)} was {in_turn(course)}."
    )


def _disagreement(effect: Effect, disagreement: Disagreement, words: Wording, ratio: str) -> str:
    stretch = effect.stretches[disagreement.stretch]
    where = _for_contrast(effect, disagreement.contrast, words) * (len(effect.contrasts) > 1)
    where += f" {words.when(stretch.first, stretch.last)}" * (len(effect.stretches) > 1)
    others = in_turn(map(words.predictor, disagreement.responsible), most=4) or "the other findings"
    alone = f"{'an' if ratio.startswith('o') else 'a'} {ratio} of {interval_text(stretch.alone[disagreement.contrast])}"
    if disagreement.kind == "smaller":
        return f"Adjusting for {others} weakens it: {words.on_its_own} it has {alone}{where}."
    how = "points the other way" if disagreement.kind == "direction" else "is much weaker"
    return f"That holds only at equal values of {others}: {words.on_its_own} it {how}, with {alone}{where}."


def findings_table(effects: Sequence[Effect], words: Wording, ratio: str) -> TextTable:
    """A row for each stretch and contrast. What holds for a whole effect stands on its first row."""
    several = len({effect.outcome for effect in effects}) > 1
    rows = []
    for effect in effects:
        name = words.predictor(effect.predictor) + " (adjusted for)" * effect.adjusted + " †" * bool(effect.correlates)
        name += " (not the exposure’s estimate)" * words.is_exposure(effect.predictor)
        for stretch in effect.stretches:
            for place, contrast in enumerate(effect.contrasts):
                first = stretch is effect.stretches[0] and not place
                alone = interval_text(stretch.alone[place]) if stretch.alone else ""
                rows.append(
                    [
                        name * first,
                        words.outcome(effect.outcome) * (first and several),
                        words.contrast(effect.column, contrast).brief * (first or len(effect.contrasts) > 1),
                        words.period(stretch.first, stretch.last) * words.has_times,
                        interval_text(stretch.ratios[place]),
                        alone + " ‡" * (first and effect.disagreement is not None),
                        p_text(effect.q_effect) * first,
                        _change_cell(effect, stretch, place, words) * words.has_times,
                    ]
                )
    header = ["Predictor", "Outcome", "Contrast", capitalised(words.time), f"{capitalised(ratio)} (95% CI)"]
    header += [capitalised(words.on_its_own), "q", f"Change {words.over_time}"]
    return TextTable(header, rows, len(header)).without_empty_columns()


def relabelled(findings: Findings, effects: Sequence[Effect], words: Wording) -> Findings:
    """These effects under the names that the report uses, for drawing."""
    named = [
        replace(
            effect,
            predictor=words.predictor(effect.predictor),
            column=words.predictor(effect.column),
            outcome=words.outcome(effect.outcome),
            contrasts=tuple(words.contrast(effect.column, contrast) for contrast in effect.contrasts),
        )
        for effect in effects
    ]
    base = None if findings.base_class is None else words.base
    return replace(findings, effects=tuple(named), base_class=base, time_name=words.time, timeline=words.timeline)


def _change(effect: Effect, words: Wording) -> str:
    if effect.kind == "drift":
        return f"changed gradually {words.over_time}"
    steps = [f"{words.point(later.first)} ({_window(later, words, '95% CI ')})" for later in effect.stretches[1:]]
    return f"changed at {in_turn(steps)}"


def _window(stretch: Stretch, words: Wording, label: str = "") -> str:
    earliest, latest = stretch.change or (stretch.first, stretch.first)
    if earliest == latest:
        return f"the only {words.scale} in its 95% CI"
    return f"{label}{words.edge(earliest)} to {words.edge(latest)}"


def _change_cell(effect: Effect, stretch: Stretch, place: int, words: Wording) -> str:
    if effect.kind == "constant" and words.is_exposure(effect.predictor):
        return "see the exposure"
    if effect.kind == "constant":
        halves = effect.late_against_early
        if halves is None:
            return "not tested"
        if not is_estimable(ratio := halves.ratios[place]):
            return "none found; too few events to bound one"
        if not ratio.lower <= 1 <= ratio.upper:  # one of many such comparisons, and the change did not pass its test
            return f"possible from {words.start(halves.cut)}, but not established ({stated('q', effect.q_change)})"
        return f"none found; from {words.start(halves.cut)} ×{interval_text(ratio)}"
    if place:
        return ""
    if stretch is effect.stretches[0]:
        return f"{'gradual' if effect.kind == 'drift' else 'in steps'}, {stated('q', effect.q_change)}"
    return f"at {words.start(stretch.first)} ({_window(stretch, words)})" if stretch.change else ""
