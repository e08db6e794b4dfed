"""Lay out the report's figures, and turn them into SVG."""

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib import style
from matplotlib.figure import Figure

from timefuse import plots
from timefuse.estimators.view import view
from timefuse.plots.canvas import TITLE, set_title
from timefuse.plots.coefficients import ClassCoefficients
from timefuse.plots.effects import heatmap_height
from timefuse.report.analysis import Analysis
from timefuse.spelling import as_text

_WIDTH = 7.5
_MOST_ROWS, _MOST_BARS, _MOST_BANDS = 30, 15, 6
_SHORT_NAME = 20
_STYLE = {
    "font.size": 9,
    "font.sans-serif": ["Arial", "Liberation Sans", "Helvetica", "DejaVu Sans"],
    "xtick.labelsize": 8.5,
    "ytick.labelsize": 8.5,
    "axes.linewidth": 0.7,
    "svg.fonttype": "none",  # text stays text, for searching and editing
    "svg.hashsalt": "timefuse",  # the same figure gives the same file
}


class Picture(NamedTuple):
    name: str
    svg: bytes


class ClassPictures(NamedTuple):
    title: str
    label: str
    importance: Picture
    heatmap: Picture
    stability: Picture | None


@contextmanager
def _house_style() -> Iterator[None]:
    with style.context(["default", _STYLE]), warnings.catch_warnings():
        # The viewer draws the text, with fonts of its own.
        warnings.filterwarnings("ignore", r"Glyph \d+|Matplotlib currently does not support")
        yield


def _figure(height: float, width: float = _WIDTH) -> Figure:
    return Figure(figsize=(width, height), layout="constrained")


def _picture(name: str, axes: Any) -> Picture:
    buffer = io.BytesIO()
    np.ravel(axes)[0].figure.savefig(buffer, format="svg", dpi=200, metadata={"Date": None})
    return Picture(f"{name}.svg", buffer.getvalue())


def _panels(count: int, columns: int, height: float) -> list[Any]:
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = _figure(rows * height, min(_WIDTH, 3.4 * columns))
    return [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def save_comparison(table: pd.DataFrame, path: Path) -> None:
    with _house_style():
        axes = plots.plot_comparison(table, axes=_figure(4.6).subplots(2, 2, sharey=True))
        path.write_bytes(_picture(path.stem, axes).svg)


def draw_classes(analysis: Analysis) -> list[ClassPictures]:
    """The effects on each class for which something is selected."""
    model = analysis.model
    classes = list(enumerate((ClassCoefficients(model, label) for label in view(model).outputs), start=1))
    with _house_style():
        return [_draw_class(analysis, *pair) for pair in classes if len(pair[1].selected)]


def _draw_class(analysis: Analysis, number: int, effects: ClassCoefficients) -> ClassPictures:
    model, label = analysis.model, effects.label
    # The number keeps apart classes that differ only in characters unfit for a file name.
    suffix = "-".join(filter(None, [str(number), re.sub(r"\W+", "_", as_text(label), flags=re.A)[:30]]))
    names = [effects.names[j] for j in effects.selected]
    # Long names stand on both sides of the two panels, and need a wider sheet.
    width = _WIDTH + 0.1 * np.clip(max(map(len, names[:_MOST_BARS])) - _SHORT_NAME, 0, 12)
    pair = _figure(3.3, width).subplots(1, 2, width_ratios=(1, 2.4))
    plots.plot_importance(model, analysis.importance, for_class=label, top=_MOST_BARS, axes=pair)
    cells = _figure(heatmap_height(min(len(names), _MOST_ROWS))).subplots()
    plots.plot_heatmap(model, for_class=label, top=_MOST_ROWS, ax=cells)
    stability = None
    if analysis.stability is not None:
        stability = _picture(f"stability-{suffix}", _draw_bands(analysis, effects))
    return ClassPictures(
        effects.full_title,
        as_text(label),
        _picture(f"importance-{suffix}", pair),
        _picture(f"heatmap-{suffix}", cells),
        stability,
    )


def _draw_bands(analysis: Analysis, effects: ClassCoefficients) -> list[Any]:
    model, shown = analysis.model, effects.selected[:_MOST_BANDS]
    narrow = max(len(effects.names[j]) for j in shown) <= _SHORT_NAME
    panels = _panels(len(shown), 3 if narrow else 2, 2.2)
    shared: dict[str, Any] = {"for_class": effects.label, "stability": analysis.stability, "standardize": False}
    for j, ax in zip(shown, panels, strict=True):
        plots.plot_trajectories(model, predictors=model.predictors_[j], ax=ax, **shared)
        set_title(ax, effects.names[j])  # the class is named once, above all panels
    panels[0].figure.suptitle(effects.title, **TITLE)
    return panels


def draw_overall(analysis: Analysis) -> dict[str, Picture]:
    """The figures that are not of one class, by name."""
    model, cohort, evaluation = analysis.model, analysis.cohort, analysis.evaluation
    height = max(2.8, 1.2 + 0.19 * len(analysis.class_counts))
    with _house_style():
        axes: dict[str, Any] = {"class_counts": plots.plot_class_counts(model, ax=_figure(height).subplots())}
        baseline = _figure(height).subplots()
        if analysis.is_cox:
            axes["baseline_hazard"] = plots.plot_baseline_hazard(model, ax=baseline)
        else:
            axes["intercepts"] = plots.plot_intercepts(model, cohort.X, cohort.y, ax=baseline)
        if analysis.is_tuned:
            axes["tuning"] = plots.plot_tuning(analysis.estimator, ax=_figure(3.5).subplots())
        if evaluation and analysis.is_cox:
            axes["risk_groups"] = plots.plot_risk_groups(evaluation, cohort.y, ax=_figure(3).subplots())
        elif evaluation:
            # Of two classes, one mirrors the other.
            classes = view(model).outputs if len(model.classes_) == 2 else model.classes_.tolist()
            panels = _panels(len(classes), 4, {1: 3.1, 3: 2.6}.get(len(classes), 1.9))
            for label, ax in zip(classes, panels, strict=True):
                plots.plot_calibration(evaluation, cohort.y, for_class=label, ax=ax)
            axes["calibration"] = panels
        return {name: _picture(name, drawn) for name, drawn in axes.items()}
