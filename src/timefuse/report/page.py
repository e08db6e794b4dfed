"""Write report.html, which needs no other file, and its figures once more as SVG files."""

import base64
import shlex
from collections.abc import Sequence
from pathlib import Path

import jinja2
import numpy as np

from timefuse.errors import counted
from timefuse.estimators.view import view
from timefuse.findings import Effect, Findings
from timefuse.options.study_file import STUDY_FILE
from timefuse.performance.external import Validation
from timefuse.plots.text import printable
from timefuse.report import exposure, figures
from timefuse.report.association_table import association_sentence, association_table
from timefuse.report.checklist import checklist
from timefuse.report.coefficients import coefficient_table, interval_table
from timefuse.report.findings import MOST_SENTENCES, findings_table, headline, leading, relabelled, sentences
from timefuse.report.methods import describe_data, describe_methods, describe_outcome
from timefuse.report.model_section import MOST_PATHS, model_paths, needs_sentence, paths_table
from timefuse.report.model_terms import terms_sentence
from timefuse.report.participants import MOST_GROUPS, characteristics_table, flow_table
from timefuse.report.performance import group_table, score_table, shift_table, verdict
from timefuse.report.run import Run, Scored
from timefuse.report.summary import title
from timefuse.report.wording import Wording, in_turn

# What the main part has room for, in six printed pages.
_MAIN_FINDING_ROWS, _MAIN_SHAPES, _MAIN_CHARACTERISTICS = 22, 6, 14
_MOST_FINDINGS, _MOST_COEFFICIENTS, _MOST_INTERVALS, _MOST_CHARACTERISTICS = 300, 30, 60, 100
_FEW_ROWS, _MOST_ASSOCIATIONS = 30, 60


def write_report(run: Run, folder: Path) -> None:
    words, model = Wording(run), view(run.model)
    strengths, n_characteristics = model.strengths(), len(run.characteristics.table)
    content = _shared(run, words) | _exposures(run, words) | _findings(run, words) | _model(run, words)
    content |= {
        "characteristics": characteristics_table(run.characteristics, words, slice(_MAIN_CHARACTERISTICS)),
        "more_characteristics": n_characteristics > _MAIN_CHARACTERISTICS
        and characteristics_table(run.characteristics, words, slice(_MAIN_CHARACTERISTICS, _MOST_CHARACTERISTICS)),
        "most_groups": MOST_GROUPS,
        "coefficients": coefficient_table(model, words, _MOST_COEFFICIENTS),
        "n_coefficients": int(np.count_nonzero(strengths)),
        "n_selected": int(strengths.any(axis=1).sum()),
        "n_predictors": len(strengths),
        "rare_classes": {words.outcome(name): n for name, n in run.class_counts.items() if n < _FEW_ROWS},
        "intervals": None if run.intervals is None else interval_table(run.intervals, model, words, _MOST_INTERVALS),
        "classes": figures.draw_classes(run),
        "all_classes_drawn": len(figures.drawn_classes(run)) == len(model.outputs),
        "pictures": figures.draw_performance(run) | figures.draw_overall(run),
        "associations": run.associations and association_table(run.associations, words, run.ratio, _MOST_ASSOCIATIONS),
        "terms": terms_sentence(run, words, most=6),
        "volcanoes": figures.draw_volcanoes(run, words),
        "methods": describe_methods(run, words),
        "checklist": checklist(run),
        "command": run.file and f"timefuse fit {shlex.quote(run.file.name)} {run.shown_options.as_flags()} --out run",
        "study_file": STUDY_FILE,
    }
    _write("report.html.jinja", content, folder)


def write_validation(run: Scored, folder: Path) -> None:
    words, validation = Wording(run), run.evaluation
    assert isinstance(validation, Validation)
    content = _shared(run, words) | {
        "groups": None if validation.groups is None else group_table(validation.groups, words),
        "shifts": shift_table(validation.shifts, words),
        "pictures": figures.draw_performance(run),
        "methods": " ".join(describe_data(run, words)),
    }
    _write("validation.html.jinja", content, folder)


def notebook_view(run: Run) -> str:
    """The report's first screen and its table of findings, without styles that would reach the notebook's."""
    words = Wording(run)
    content = _shared(run, words) | _exposures(run, words, figures_too=False) | _findings(run, words, shapes=False)
    return _render("notebook.html.jinja", content, None)


def _shared(run: Scored, words: Wording) -> dict[str, object]:
    return {
        "run": run,
        "words": words,
        "title": title(run, words),
        "flow": flow_table(run.flow, words),
        "outcome": describe_outcome(run, words),
        "verdict": run.evaluation and verdict(run.evaluation, words),
        "scores": run.evaluation and score_table(run.evaluation, words),
    }


def _exposures(run: Run, words: Wording, figures_too: bool = True) -> dict[str, object]:
    if (exposures := run.exposures) is None:
        return {"exposure": None}
    forest, courses = figures.draw_exposures(exposure.relabelled(exposures, words)) if figures_too else (None, [])
    parts = {
        "sentences": exposure.sentences(exposures, words, run.ratio),
        "table": exposure.exposure_table(exposures, words, run.ratio),
        "groups": exposures.by and exposure.group_table(exposures, words, run.ratio),
        "legend": exposure.legend(exposures, words),
    }
    return {"exposure": parts | {"apart": exposure.APART, "forest": forest, "courses": courses}}


def _findings(run: Run, words: Wording, shapes: bool = True) -> dict[str, object]:
    if (findings := run.findings) is None:
        return {"headline": None, "coefficients": coefficient_table(view(run.model), words, MOST_SENTENCES)}
    main = _as_many_as_fit(findings)
    rest = [effect for effect in findings.effects if not any(effect is shown for shown in main)]
    named = relabelled(findings, main, words)
    changes, curves = figures.draw_shapes(named) if shapes else ([], [])
    return {
        "headline": headline(findings, words),
        "sentences": sentences(findings, words, run.ratio),
        "alone": run.associations and association_sentence(run.associations, words, findings),
        "findings": findings_table(main, words, run.ratio),
        "more_findings": findings_table(rest[:_MOST_FINDINGS], words, run.ratio),
        "n_more_findings": len(rest),
        "correlates": [_correlates(effect, words) for effect in main if effect.correlates],
        "disagreements": [_disagreement(effect, words) for effect in main if effect.disagreement],
        "forest": figures.draw_forest(named) if main else None,
        "changes": changes[:_MAIN_SHAPES],
        "curves": curves[: max(_MAIN_SHAPES - len(changes), 0)],
        "more_shapes": [*changes, *curves][_MAIN_SHAPES:],
    }


def _model(run: Run, words: Wording) -> dict[str, object]:
    """Without findings, the figures of importance show the paths."""
    paths = model_paths(run, words, figures.drawn_classes(run)[: figures.MOST_CLASSES])
    if run.findings is None:
        paths = paths._replace(paths=[])
    return {
        "needs": needs_sentence(run, words, MOST_PATHS),
        "paths": paths,
        "paths_picture": figures.draw_model_paths(run, paths) if paths.paths and words.has_times else None,
        "paths_table": paths_table(paths, run.ratio),
    }


def _as_many_as_fit(findings: Findings) -> Sequence[Effect]:
    for most in range(min(len(findings.effects), _MAIN_FINDING_ROWS), 0, -1):
        effects = leading(findings, most)
        if sum(len(effect.stretches) * len(effect.contrasts) for effect in effects) <= _MAIN_FINDING_ROWS:
            return effects
    return ()


def _correlates(effect: Effect, words: Wording) -> str:
    others = in_turn((words.predictor(other) for other, _ in effect.correlates), "or", 3)
    return f"{others} for {words.predictor(effect.predictor)}"


def _disagreement(effect: Effect, words: Wording) -> str:
    responsible = effect.disagreement.responsible if effect.disagreement else ()
    others = in_turn(map(words.predictor, responsible), most=3) or "the others together"
    return f"{others} for {words.predictor(effect.predictor)}"


def _write(template: str, content: dict[str, object], folder: Path) -> None:
    (folder / "figures").mkdir()
    page = _render(template, content, folder / "figures")
    (folder / "report.html").write_text(page, encoding="utf-8", errors="backslashreplace")


def _render(template: str, content: dict[str, object], folder: Path | None) -> str:
    def publish(picture: figures.Picture) -> str:
        """Save a figure that the page shows. As an image, its styles and ids stay its own."""
        if folder is not None:
            (folder / picture.name).write_bytes(picture.svg)
        return "data:image/svg+xml;base64," + base64.b64encode(picture.svg).decode()

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("timefuse.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"counted": counted, "printable": printable, "publish": publish, "in_turn": in_turn}
    return environment.get_template(template).render(content)
