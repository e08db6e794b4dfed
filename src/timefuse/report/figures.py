"""Lay out the report's figures, and turn them into SVG."""

import io
import re
import threading
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.collections import QuadMesh
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from timefuse import plots
from timefuse.estimators.view import view
from timefuse.exposure.results import Exposures
from timefuse.findings import Effect, Findings
from timefuse.plots.baselines import draw_intercepts
from timefuse.plots.canvas import set_title
from timefuse.plots.effects import heatmap_height
from timefuse.plots.exposure_plots import exposure_height, plot_exposure_over_time
from timefuse.plots.finding_plots import forest_height, plot_curve, plot_effect_over_time, plot_findings
from timefuse.plots.model_paths import draw_paths, paths_height
from timefuse.plots.scaled_coefficients import ClassCoefficients
from timefuse.plots.text import class_names
from timefuse.report.exposure import answers
from timefuse.report.model_section import ModelPaths
from timefuse.report.run import Run, Scored
from timefuse.report.wording import Wording
from timefuse.spelling import as_text
from timefuse.warning import quieten

# Inches: one column of a journal's page.
_COLUMN = 3.5
_SVG_DPI = 72
_MOST_ROWS, _MOST_BARS, _MOST_PANELS = 30, 12, 6
# Of many classes, the commonest get figures of their own.
MOST_CLASSES = 3
_SHORT_NAME = 16
_STYLE = {
    "font.size": 7.5,
    "font.sans-serif": ["Arial", "Liberation Sans", "Helvetica", "DejaVu Sans"],
    "xtick.labelsize": 7,
    "ytick.labelsize": 7,
    "legend.fontsize": 7,
    "axes.linewidth": 0.6,
    "axes.titley": 1.0,  # nothing stands above the axes, so titles need no measuring
    "hatch.linewidth": 0.5,
    "svg.fonttype": "none",  # text stays text, for searching and editing
    "svg.hashsalt": "timefuse",  # the same figure gives the same file
}
# Matplotlib's style and its caches belong to the whole process.
_one_at_a_time = threading.Lock()


class Picture(NamedTuple):
    name: str
    svg: bytes


class ClassPictures(NamedTuple):
    label: object
    importance: Picture
    heatmap: Picture
    curves: list[Picture]
    stability: list[Picture]


def _draw(name: str, height: float, plot: Callable[[Figure], object], longest_name: int = 0) -> Picture:
    """Only long names make a figure wider than a column."""
    width = _COLUMN + 0.055 * int(np.clip(longest_name - _SHORT_NAME, 0, 26))
    quieten(UserWarning, re.escape(__name__))  # Matplotlib's remarks on a layout are nothing that a user could act on
    # The viewer draws the text, with fonts of its own.
    warnings.filterwarnings("ignore", r"Glyph \d+|Matplotlib currently does not support", module=re.escape(__name__))
    with _one_at_a_time, style.context(["default", _STYLE]):
        layout, buffer = ConstrainedLayoutEngine(), io.BytesIO()
        figure = FigureCanvasSVG(Figure(figsize=(width, height), dpi=_SVG_DPI, layout=layout)).figure
        plot(figure)
        for bar in (drawn for ax in figure.axes for drawn in ax.collections if isinstance(drawn, QuadMesh)):
            # Matplotlib would put a colour bar in as pixels.
            bar.set(rasterized=False, edgecolor=bar.get_edgecolor() if len(bar.get_edgecolor()) else "face")
        # Left to `savefig`, the layout would cost a second drawing.
        layout.execute(figure)
        figure.set_layout_engine(None)
        figure.savefig(buffer, format="svg", metadata={"Date": None})
    return Picture(f"{name}.svg", buffer.getvalue())


def _panel(
    name: str, height: float, plot: Callable[..., object], *of: object, longest: int = 0, **how: object
) -> Picture:
    return _draw(name, height, lambda figure: plot(*of, ax=figure.subplots(), **how), longest)


def _file_name(number: int, *names: object) -> str:
    """The number keeps apart names that differ only in characters unfit for a file's."""
    return "-".join(filter(None, [str(number), *(re.sub(r"\W+", "_", as_text(n), flags=re.A)[:30] for n in names)]))


def save_comparison(table: pd.DataFrame, path: Path) -> None:
    picture = _draw(path.stem, 7, lambda figure: plots.plot_comparison(table, axes=figure.subplots(4)))
    path.write_bytes(picture.svg)


def draw_forest(findings: Findings) -> Picture:
    longest = max(len(effect.predictor) for effect in findings.effects)
    return _panel("findings", forest_height(findings), plot_findings, findings, longest=longest)


def draw_shapes(findings: Findings) -> tuple[list[Picture], list[Picture]]:
    """The effects that change, over time, and those that are curved."""
    changes = [effect for effect in findings.effects if effect.kind != "constant"]
    curves = [effect for effect in findings.effects if effect.curve is not None]

    def each(kind: str, plot: Callable[..., object], effects: list[Effect]) -> list[Picture]:
        numbered = enumerate(effects, start=1)
        return [_panel(f"{kind}-{_file_name(n, e.predictor)}", 1.85, plot, findings, e) for n, e in numbered]

    return each("change", plot_effect_over_time, changes), each("curve", plot_curve, curves)


def draw_exposures(exposures: Exposures) -> tuple[Picture, list[Picture]]:
    """The forest, and each of the first few estimates over time."""
    table = exposures.table.assign(contrast=[estimate.contrast.brief for estimate in exposures.estimates])
    told = [estimate for _, estimate in answers(exposures)]
    forest = _panel("exposure", exposure_height(table), plots.plot_exposure, table, longest=_SHORT_NAME + 12)
    courses = []
    for number, own in enumerate([own for own in told if own.over_time is not None][:_MOST_PANELS], start=1):
        name, title = f"exposure-{_file_name(number, own.predictor)}", f"{own.predictor}: {own.outcome}"
        courses.append(_panel(name, 1.85, plot_exposure_over_time, exposures, own, title))
    return forest, courses


def draw_volcanoes(run: Run, words: Wording) -> list[Picture]:
    """One for each drawn class, if there are too many predictors for a table."""
    if run.associations is None or run.associations.table["predictor"].nunique() <= _MOST_ROWS:
        return []
    table = run.associations.table

    def volcano(label: object, ax: Axes) -> None:
        own = table[table["class"] == label]
        named = [words.predictor(name) if place < _MOST_PANELS else name for place, name in enumerate(own["predictor"])]
        plots.plot_associations(own.assign(predictor=named), fdr=run.plan.fdr or 0.0, ax=ax)
        set_title(ax, words.outcome(label))

    classes = enumerate(drawn_classes(run)[:MOST_CLASSES], start=1)
    return [_panel(f"volcano-{_file_name(n, label)}", 2.5, volcano, label, longest=30) for n, label in classes]


def drawn_classes(run: Scored) -> list[object]:
    """The classes other than the base, or the commonest of them. The paper's account has all."""
    model = view(run.model)
    if run.is_cox or run.options.paper:
        return list(model.outputs)
    counts = np.delete(model.counts.sum(axis=0), model.base)
    return [model.outputs[k] for k in sorted(np.argsort(-counts, kind="stable")[:MOST_CLASSES])]


def draw_performance(run: Scored) -> dict[str, Picture]:
    if (evaluation := run.evaluation) is None or view(run.model).timeline.intervals:
        return {}
    classes = drawn_classes(run)[:MOST_CLASSES]
    if evaluation.decision_curve is not None and len(view(run.model).timeline.points) == 1:
        # Without time, that line only repeats those of everyone and nobody.
        evaluation = replace(evaluation, decision_curve=evaluation.decision_curve.assign(time_only=np.nan))

    def by_class(name: str, plot: Callable[..., object], *of: object) -> Picture:
        def panels(figure: Figure) -> None:
            for label, ax in zip(classes, figure.subplots(len(classes), squeeze=False)[:, 0], strict=True):
                plot(evaluation, *of, ax=ax, for_class=None if run.is_cox else label)
                ax.set_box_aspect(None)

        return _draw(name, 2.5 if len(classes) == 1 else 1.6 * len(classes), panels)

    if run.is_cox:
        pictures = {"risk_groups": _panel("risk_groups", 2.5, plots.plot_risk_groups, evaluation, run.y)}
    else:
        pictures = {"calibration": by_class("calibration", plots.plot_calibration, run.y)}
    if evaluation.decision_curve is not None and len(evaluation.decision_curve):
        pictures["decision_curve"] = by_class("decision_curve", plots.plot_decision_curve)
    return pictures


def draw_classes(run: Run) -> list[ClassPictures]:
    """The model's effects on each drawn class for which something is selected."""
    every = (ClassCoefficients(run.model, label) for label in drawn_classes(run))
    return [_draw_class(run, effects) for effects in every if len(effects.selected)]


def _draw_class(run: Run, effects: ClassCoefficients) -> ClassPictures:
    model, label, suffix = run.model, effects.label, _file_name(effects.output + 1, effects.label)
    longest = max(len(effects.names[j]) for j in effects.selected[:_MOST_ROWS])

    def importance(figure: Figure) -> None:
        axes = [part.subplots() for part in figure.subfigures(2, squeeze=False).flat]
        plots.plot_importance(model, run.importance, for_class=label, top=_MOST_BARS, axes=axes)

    def each(kind: str, shown: Sequence[int], plot: Callable[[str, Axes], object]) -> list[Picture]:
        names = enumerate((effects.predictors[j] for j in shown[:_MOST_PANELS]), start=1)
        return [_panel(f"{kind}-{suffix}-{_file_name(n, name)}", 1.85, plot, name) for n, name in names]

    def curve(name: str, ax: Axes) -> None:
        plots.plot_predictor(model, name, for_class=label, ax=ax)

    def bands(name: str, ax: Axes) -> None:
        plots.plot_trajectories(
            model, predictors=name, for_class=label, stability=run.stability, standardize=False, ax=ax
        )

    height, selected = heatmap_height(min(len(effects.selected), _MOST_ROWS)), effects.selected.tolist()
    return ClassPictures(
        label,
        _draw(f"importance-{suffix}", 4.2, importance, longest),
        _panel(
            f"heatmap-{suffix}", height, plots.plot_heatmap, model, longest=longest, for_class=label, top=_MOST_ROWS
        ),
        each(
            "bend", [j for j in selected if j in effects.curved][: _MOST_PANELS // len(drawn_classes(run)) or 1], curve
        ),
        each("stability", [] if run.stability is None else [j for j in selected if j not in effects.composite], bands),
    )


def draw_model_paths(run: Run, shown: ModelPaths) -> Picture:
    draw = partial(draw_paths, run.model, shown.paths, shown.outcomes, run.ratio)
    return _draw("model", paths_height(len(shown.paths)), draw)


def draw_overall(run: Run) -> dict[str, Picture]:
    """The model's figures that are not of one class, by name."""
    model, height = run.model, max(2.3, 1.0 + 0.16 * len(run.class_counts))
    longest = max(map(len, class_names(view(model)).values()), default=0)
    pictures = [_panel("class_counts", height, plots.plot_class_counts, model, longest=longest)]
    if run.is_cox:
        pictures.append(_panel("baseline_hazard", height, plots.plot_baseline_hazard, model))
    else:
        pictures.append(_panel("intercepts", height, draw_intercepts, model, view(model).means, longest=longest))
    if run.is_tuned:
        pictures.append(_panel("tuning", 2.8, plots.plot_tuning, run.estimator))
    return {picture.name.removesuffix(".svg"): picture for picture in pictures}
