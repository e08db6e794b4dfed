"""Why one visit's risk is high or low."""

from collections.abc import Hashable
from numbers import Real

import numpy as np
import pandas as pd
from matplotlib import rcParams
from matplotlib.axes import Axes

from timefuse.errors import InputError
from timefuse.estimators.explanation import BASELINE
from timefuse.estimators.parameter_checks import check_count
from timefuse.plots.canvas import COLOURS, GREY, PALE, axes_for, name_rows, set_title
from timefuse.plots.ratios import ratio_ticks
from timefuse.plots.text import class_name, printable, shortened
from timefuse.spelling import find_class

_NEEDED = {"row", "class", "predictor", "value", "contribution"}


def plot_explanation(
    explanation: pd.DataFrame, row: Hashable = None, *, for_class: object = None, top: int = 10, ax: Axes | None = None
) -> Axes:
    """Draw by how much each predictor multiplies one visit's odds or hazard, against a typical person's at that time.

    Parameters
    ----------
    explanation : DataFrame
        From `explain`, or the file of `timefuse predict --explain` as read by pandas.
    row : label, optional
        The visit, as in the column `row`. It may be left out if the table has only one.
    for_class : label, optional
        Any class but the base. None takes the first.
    top : int
        So many predictors get a bar, and the others share one.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> import timefuse
    >>> visits, _ = timefuse.simulate_cohort(100, 12)
    >>> study = {"subject": "id", "time": "age", "outcome": "status", "lambda1": 0.05, "lambda2": 1, "outer_folds": 0}
    >>> explanation = timefuse.analyse(visits, **study).explain(visits)
    >>> timefuse.plots.plot_explanation(explanation, row=3).get_yticklabels()[-1].get_text()
    'All together'
    """
    lines = _lines_of(explanation, row, for_class)
    title = f"Row {printable(lines['row'].iloc[0])}: {class_name(lines['class'].iloc[0])}"
    lines = lines[(lines["predictor"] != BASELINE) & (lines["contribution"] != 0)]
    lines = lines.sort_values("contribution", key=np.abs, ascending=False, kind="stable")
    n_shown = len(lines) if len(lines) <= check_count(top, 1, "top") + 1 else top
    shown, rest = lines[:n_shown], lines["contribution"][n_shown:]
    names, sizes = list(map(_name, shortened(shown["predictor"], 22), shown["value"])), shown["contribution"].tolist()
    colours = [COLOURS[1] if size > 0 else COLOURS[0] for size in sizes]
    if len(rest):
        names, sizes, colours = [*names, f"{len(rest):,} others"], [*sizes, rest.sum()], [*colours, PALE]
    ratios = np.exp([*sizes, lines["contribution"].sum()])

    ax = axes_for(ax, (5.5, 1.1 + 0.25 * len(ratios)))
    ax.set_xscale("log")
    ax.barh(range(len(ratios)), ratios - 1, left=1, height=0.65, color=[*colours, GREY])
    ax.set_xlim(ratio_ticks(ax.xaxis, ratios, 5))
    ax.axvline(1, color=GREY, linewidth=0.8)
    for place, ratio in enumerate(ratios):
        beside = ((1, place), (5, 0), ("axes fraction", "data"), "offset points")
        ax.annotate(f"×{ratio:#.3g}".rstrip("."), *beside, va="center", size=rcParams["ytick.labelsize"])
    name_rows(ax, [*names, "All together"])
    ax.get_yticklabels()[-1].set_fontweight("bold")
    ax.spines["left"].set_visible(False)
    ax.set_xlabel("Ratio to a typical person at the same time")
    set_title(ax, shortened([title], 44)[0])
    return ax


def _lines_of(explanation: pd.DataFrame, row: Hashable, for_class: object) -> pd.DataFrame:
    if not isinstance(explanation, pd.DataFrame) or not set(explanation) >= _NEEDED or explanation.empty:
        raise InputError("`explanation` must be the data frame that `explain` gives.")
    if row is None and (n_rows := explanation["row"].nunique()) > 1:
        raise InputError(f"The explanation has {n_rows:,} visits. Choose one with `row`.")
    lines = explanation if row is None else explanation[explanation["row"] == row]
    if lines.empty:
        raise InputError(f"`row`: the explanation has no row {row!r}.")
    classes = lines["class"].unique().tolist()
    chosen = classes[0] if for_class is None else find_class(classes, for_class, "`for_class`")
    return lines[lines["class"] == chosen]


def _name(predictor: str, value: object) -> str:
    """Numbers come as text from a file that also has categories."""
    if pd.isna(value):
        return predictor
    number = pd.to_numeric(value, errors="coerce") if isinstance(value, str) else value
    if isinstance(number, Real) and not isinstance(number, bool) and not pd.isna(number):
        value = f"{number:.4g}" if abs(float(number)) < 1000 else f"{number:.0f}"
    return f"{predictor} = {printable(value).removesuffix(' 00:00:00')}"
