"""The folder that `fit` and `demo` write."""

import json
import math
import platform
from collections.abc import Collection
from contextlib import AbstractContextManager
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from timefuse.cli import terminal
from timefuse.errors import InputError, listing
from timefuse.files import atomic_directory, write_csv
from timefuse.report.analysis import FIGURE_NAME, Analysis

_TABLES = ("coefficients.csv", "importance.csv", "intervals.csv", "stability.csv", "history.csv")
_ENTRIES = (*_TABLES, "model.tfz", "report.html", "run.json", "figures")
_PACKAGES = ("timefuse", "numpy", "scipy", "pandas", "scikit-learn", "numba", "matplotlib")


def result_folder(out: Path, overwrite: bool, more: Collection[str] = ()) -> AbstractContextManager[Path]:
    """Enter this before the long work, so that a destination that cannot be used is found at once."""
    names = (*_ENTRIES, *more)
    # The folder is replaced whole, and "figures" is a name that people use for their own work too.
    strangers = [path.name for path in out.glob("figures/[!.]*") if not FIGURE_NAME.fullmatch(path.name)]
    if strangers:
        raise InputError(
            f"{out / 'figures'} holds files that timefuse did not write ({listing(sorted(strangers))}). "
            "Move them, or choose another `out`."
        )
    return atomic_directory(out, overwrite, names)


def write_results(analysis: Analysis, folder: Path) -> None:
    from timefuse.report.page import write_report  # loads Matplotlib, which other commands can do without

    model = analysis.model
    model.save(folder / "model.tfz")
    history = getattr(model, "history_", None)
    if history is not None:
        history = history.set_axis(range(1, len(history) + 1)).reset_index(names="iteration")
    tables = (model.summary(), analysis.importance, analysis.intervals, analysis.stability, history)
    for name, table in zip(_TABLES, tables, strict=True):
        if table is not None:
            write_csv(table, folder / name)
    with terminal.stage("Drawing the report"):
        write_report(analysis, folder)
    record = json.dumps(_as_json(_run_record(analysis)), indent=2, allow_nan=False)
    (folder / "run.json").write_text(record + "\n", encoding="utf-8")


def _run_record(analysis: Analysis) -> dict[str, Any]:
    cohort, model, evaluation = analysis.cohort, analysis.model, analysis.evaluation
    performance = evaluation and {
        "optimistic": evaluation.optimistic,
        "scores": evaluation.scores.set_index("model").to_dict("index"),
    }
    return {
        "file": analysis.file,
        "simulated": analysis.simulated,
        "options": analysis.options,
        "versions": {"python": platform.python_version()} | {name: version(name) for name in _PACKAGES},
        "estimator": type(analysis.estimator).__name__,
        "params": analysis.estimator.get_params(),
        "resampling": analysis.resampling._asdict(),
        "penalties": analysis.penalties,
        "base_class": getattr(model, "base_class_", None),
        "class_counts": analysis.class_counts,
        "subjects_used": cohort.subjects_used,
        "rows_read": cohort.rows_read,
        "rows_used": cohort.rows_used,
        "rows_left_out": cohort.rows_left_out,
        "rows_skipped": cohort.rows_skipped,
        "columns_left_out": cohort.columns_left_out,
        "objective": model.objective_,
        "gap": model.gap_,
        "n_iter": model.n_iter_,
        "df": model.df_,
        "performance": performance,
        "notes": cohort.notes,
        "warnings": analysis.warnings,
    }


def _as_json(value: Any) -> Any:
    """Strict JSON, which has no NaN."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, dict):
        return {str(key): _as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_as_json(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, str | int) else str(value)
