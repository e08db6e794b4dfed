"""Write report.html, which needs no other file, and its figures once more as SVG files."""

import base64
import math
import shlex
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from timefuse.estimators.view import view
from timefuse.plots.coefficients import strengths
from timefuse.plots.periods import period, time_name
from timefuse.plots.text import class_name, printable
from timefuse.report.analysis import Analysis
from timefuse.report.figures import Picture, draw_classes, draw_overall
from timefuse.report.findings import find_effects, naming_classes, over_time, ratio_text
from timefuse.report.methods import describe_methods, describe_outcome

_MOST_EFFECTS, _MOST_INTERVALS = 30, 60
_FEW_ROWS = 30
_MEASURES = {
    "log_loss": ("Log loss", "lower"),
    "brier": ("Brier score", "lower"),
    "misclassification": ("Misclassification", "lower"),
    "auc": ("AUC", "higher"),
    "concordance": ("Concordance", "higher"),
}


def write_report(analysis: Analysis, folder: Path) -> None:
    (folder / "figures").mkdir()

    def publish(picture: Picture) -> str:
        """Save a figure that the page shows. As an image, its styles and ids stay its own."""
        (folder / "figures" / picture.name).write_bytes(picture.svg)
        return "data:image/svg+xml;base64," + base64.b64encode(picture.svg).decode()

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("timefuse.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "count": "{:,}".format,
        "score": _score,
        "share": _share,
        "class_name": class_name,
        "printable": printable,
        "publish": publish,
    }
    with naming_classes(analysis.options):
        page = environment.get_template("report.html.jinja").render(_content(analysis))
    (folder / "report.html").write_text(page, encoding="utf-8", errors="backslashreplace")


def _content(analysis: Analysis) -> dict[str, Any]:
    model, evaluation = analysis.model, analysis.evaluation
    selected, coef = strengths(model) > 0, view(model).trajectories
    return {
        "run": analysis,
        "cohort": analysis.cohort,
        "model": model,
        "time": time_name(model),
        "times": period(model, 0, -1),
        "over_time": over_time(model),
        "outcome": describe_outcome(analysis),
        "effects": find_effects(analysis, _MOST_EFFECTS),
        "n_effects": int(selected.sum()),
        "n_selected": int(selected.any(axis=1).sum()),
        "n_changing": int(np.ptp(coef, axis=1).any(axis=1).sum()),
        "idle_classes": [label for label, own in zip(view(model).outputs, selected.T, strict=True) if not own.any()],
        "rare_classes": {label: rows for label, rows in analysis.class_counts.items() if rows < _FEW_ROWS},
        "scores": evaluation and evaluation.scores.set_index("model").to_dict("index"),
        "measures": evaluation and {name: m for name, m in _MEASURES.items() if name in evaluation.scores},
        "intervals": None if analysis.intervals is None else _interval_rows(analysis),
        "classes": draw_classes(analysis),
        "figures": draw_overall(analysis),
        "methods": describe_methods(analysis),
        "command": f"timefuse fit {shlex.quote(analysis.file.name)} {analysis.flags} --out run",
        "params": analysis.estimator.get_params(),
    }


def _interval_rows(analysis: Analysis) -> list[dict[str, Any]]:
    """The blocks of the strongest predictors, if there are too many to show all."""
    assert analysis.intervals is not None
    model = analysis.model
    times: Any = pd.Index(model.times_)
    strength = dict(zip(model.predictors_, strengths(model).max(axis=1), strict=True))
    blocks = sorted(analysis.intervals.to_dict("records"), key=lambda row: -strength.get(row["predictor"], 0))
    return [
        row
        | {"period": period(model, times.get_loc(row["from"]), times.get_loc(row["to"]))}
        | {name: ratio_text(row[name]) for name in ("coefficient", "lower", "upper") if not row["note"]}
        for row in blocks[:_MOST_INTERVALS]
    ]


def _share(fraction: float) -> str:
    return "under 0.1%" if 0 < fraction < 0.0005 else f"{fraction:.1%}"


def _score(value: float) -> str:
    return f"{value:.3f}" if math.isfinite(value) else "–"
