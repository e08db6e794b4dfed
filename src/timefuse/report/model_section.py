"""The prediction model as the paper shows it: the predictors that it keeps, and the path of each over time."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from timefuse.compiled import Array
from timefuse.estimators.leniency import LENIENT_RATE, STRICT_RATE, Leniency
from timefuse.estimators.model_contrasts import ModelContrasts
from timefuse.estimators.view import ModelView, view
from timefuse.features.terms import name_of
from timefuse.findings.contrasts import round_step
from timefuse.findings.results import Contrast, Effect, Ratio
from timefuse.plots.model_paths import Found, PredictorPath
from timefuse.report.run import Run
from timefuse.report.term_names import terms_by_name
from timefuse.report.wording import TextTable, Wording, in_turn, interval_text, ratio_text
from timefuse.spelling import as_text

MOST_PATHS = 20
_MOST_CONTRASTS = 3


class ModelPaths(NamedTuple):
    """For these `outcomes`, the strongest predictors first. `n_left_off` counts the kept ones that found no room.

    A predictor with terms beyond a straight line is marked.
    """

    paths: list[PredictorPath]
    outcomes: list[str]
    n_left_off: int
    any_marked: bool


def needs_sentence(run: Run, words: Wording, most: int) -> str:
    """What must be known of a new subject. At `most` so many predictors are named."""
    model = view(run.model)
    names = [words.variable(name_of(model.columns[j])) for j in _by_strength(model)]
    if not names:
        return "The model uses no predictor."
    if len(model.columns) == 1:
        return f"To predict for a new subject, the model needs its one predictor, {names[0]}."
    every = "both" if len(names) == 2 else f"all {len(names):,}"
    share = every if len(names) == len(model.columns) else f"{len(names):,} of the {len(model.columns):,}"
    return f"To predict for a new subject, the model needs {share} predictors: {in_turn(names, most=most)}."


def relaxing_sentences(run: Run, words: Wording) -> list[str]:
    """For the methods."""
    leniency = view(run.estimator).leniency
    if leniency is None:
        return []
    strict = f"forward selection at a false discovery rate of {100 * STRICT_RATE:g}%"
    associated = f"those of {strict}, and those associated with the outcome on their own at that rate"
    kept = {
        Leniency.STRICT: f"those of {strict}",
        Leniency.ASSOCIATED: associated,
        Leniency.LENIENT: f"{associated}, and those of a further round at {100 * LENIENT_RATE:g}%",
    }
    sentences = []
    if leniency in kept:
        sentences.append(
            "Each training set first ranked the predictors by score tests, and cross-validation chose how many to fit "
            f"(a relaxed lasso); it took {kept[leniency]}."
        )
    if words.has_times:
        sentences.append(
            "A predictor’s fusion penalty was weighted by its evidence of a change (adaptive fused lasso)."
        )
    return sentences


def model_paths(run: Run, words: Wording, outcomes: Sequence[object]) -> ModelPaths:
    model = view(run.model)
    outputs, paths, shown = [model.outputs.index(label) for label in outcomes], list[PredictorPath](), list[int]()
    marked = set(model.terms.inputs_of(model.terms.added & model.trajectories.any(axis=(1, 2))).tolist())
    effects = [effect for effect in run.findings.effects if effect.outcome in outcomes] if run.findings else []
    terms = terms_by_name(model.columns)

    def is_present_value(effect: Effect) -> bool:
        return effect.predictor in terms and terms[effect.predictor].history is None

    for j in _by_strength(model):
        column = name_of(model.columns[j])
        findings = [effect for effect in effects if effect.column == column and is_present_value(effect)]
        contrasts = list(_contrasts(model, j, findings))[:_MOST_CONTRASTS]
        if len(paths) + len(contrasts) > MOST_PATHS:
            break
        shown.append(j)
        name = words.predictor(column) + " *" * (j in marked)
        for contrast, log_ratios in contrasts:
            found = [_found(findings, label, contrast) for label in outcomes]
            paths.append(PredictorPath(name, words.contrast(column, contrast).brief, log_ratios[:, outputs], found))
    names = [words.outcome(label) for label in outcomes]
    return ModelPaths(paths, names, len(model.used) - len(shown), not marked.isdisjoint(shown))


def paths_table(shown: ModelPaths, ratio: str) -> TextTable:
    """In place of the figure, if there is one timepoint."""
    several, rows = len(shown.outcomes) > 1, []
    for path in shown.paths:
        for outcome, log_ratio, found in zip(shown.outcomes, path.log_ratios[0].tolist(), path.findings, strict=True):
            finding = "" if found is None else interval_text(Ratio(*(float(part[0]) for part in found.band[1:])))
            if log_ratio or finding or not path.log_ratios.any():
                rows.append([path.name, path.contrast, *[outcome] * several, ratio_text(log_ratio), finding])
    header = ["Predictor", "Contrast", *["Outcome"] * several, f"The model’s {ratio}", "Finding (95% CI)"]
    return TextTable(header, rows, len(header) - 2).without_empty_columns()


def _by_strength(model: ModelView) -> list[int]:
    """The input columns in use."""
    strengths = np.zeros(len(model.columns))
    np.maximum.at(strengths, model.owners, model.strengths().max(axis=1)[model.terms.shown])
    return model.used[np.argsort(-strengths[model.used], kind="stable")].tolist()


def _found(findings: Sequence[Effect], outcome: object, contrast: Contrast) -> Found | None:
    for effect in findings:
        if effect.outcome == outcome and contrast in effect.contrasts:
            band = effect.over_time[effect.contrasts.index(contrast)]
            return Found(band, effect.kind == "drift") if len(band.at) else None
    return None


def _contrasts(model: ModelView, j: int, findings: Sequence[Effect]) -> Iterable[tuple[Contrast, Array]]:
    """Those of the findings where the model can give them too, and else the model's own; with its log ratios."""
    column = model.columns[j]
    stated = dict.fromkeys(contrast for effect in findings for contrast in effect.contrasts if not contrast.setting)
    if column.kind == "category":
        return _level_contrasts(model, j, list(stated))
    return _number_contrasts(model, j, list(stated))


def _number_contrasts(model: ModelView, j: int, stated: list[Contrast]) -> Iterator[tuple[Contrast, Array]]:
    ratios = ModelContrasts(model)
    for contrast in stated or [_usual_contrast(model, j)]:
        if contrast.kind == "pair" and ratios.bends(j):
            yield contrast, ratios.along_curve(j, float(contrast.reference[0]), contrast.per)
        else:
            yield contrast, ratios.slope(j) * contrast.per


def _usual_contrast(model: ModelView, j: int) -> Contrast:
    assert model.profile is not None
    if (turning := ModelContrasts(model).turning_values(j)) is not None:
        high, low = (float(f"{value:.3g}") for value in turning)
        return Contrast.pair(as_text(high), as_text(low), high - low)
    mean, deviation = model.profile.mean[j], model.profile.deviation[j]
    if np.isclose(deviation**2, mean % 1 * (1 - mean % 1), rtol=1e-4):  # as only two neighbouring codes give
        return Contrast.pair(as_text(int(mean // 1) + 1), as_text(int(mean // 1)))
    per = round_step(1.25 * deviation) if deviation > 0 else 1.0
    return Contrast("step", per, unit="day" if model.columns[j].kind == "date" else "")


def _level_contrasts(model: ModelView, j: int, stated: list[Contrast]) -> list[tuple[Contrast, Array]]:
    assert model.profile is not None
    ratios, shares, found = ModelContrasts(model), model.profile.levels[j], []
    for contrast in stated:
        rest = [level for level in shares if level not in (contrast.level, *contrast.left_out)]
        references = contrast.reference if contrast.kind == "pair" else rest
        if {contrast.level, *references} <= set(shares):
            found.append((contrast, ratios.between_levels(j, contrast.level, references)))
    levels = [level for level in map(as_text, model.columns[j].levels) if level in shares]
    if found or len(levels) < 2:
        return found
    found = [(Contrast.pair(level, levels[0]), ratios.between_levels(j, level, levels[:1])) for level in levels[1:]]
    found.sort(key=lambda pair: -np.abs(pair[1]).mean() * shares[pair[0].level] ** 0.5)
    return [pair for pair in found if pair[1].any()] or found[:1]
