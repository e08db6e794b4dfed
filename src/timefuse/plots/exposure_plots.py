"""A stated exposure, by group and over time, and the associations of all predictors one at a time."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from matplotlib import rcParams
from matplotlib.axes import Axes

from timefuse.errors import InputError
from timefuse.exposure.results import ExposureEstimate, Exposures
from timefuse.plots.canvas import COLOURS, GREY, PALE, axes_for, show_nothing
from timefuse.plots.ratios import (
    RATIO_NAMES,
    ForestLine,
    draw_band,
    draw_forest,
    height_for,
    ratio_axes,
    ratio_ticks,
)
from timefuse.plots.text import AS_TYPED, shortened
from timefuse.plots.time_axis import TimeAxis

_MOST_NAMED = 6
# The last of these that a table has answers the question.
_ADJUSTMENTS = {"time": "unadjusted", "confounders": "adjusted", "imputed": "adjusted, imputed"}
# Grey points beyond this number lie on each other, and would only swell a vector file.
_MOST_GREY_POINTS = 3000


def plot_exposure(exposure: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Draw a forest plot of a stated exposure: adjusted and in each group; hollow if unadjusted or not imputed.

    Parameters
    ----------
    exposure : DataFrame
        `Analysis.exposure`, or some of its rows, or exposure.csv as read by pandas.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> import timefuse
    >>> visits, _ = timefuse.simulate_cohort(100, 12)
    >>> study = {"subject": "id", "time": "age", "outcome": "status", "lambda1": 0.05, "lambda2": 1, "outer_folds": 0}
    >>> result = timefuse.analyse(visits, exposure="gait_speed", by="sex", **study)
    >>> timefuse.plots.plot_exposure(result.exposure).get_xlabel()
    'Odds ratio (95% interval)'
    """
    ratio = _ratio_of(exposure, "exposure", ["adjustment", "group"])
    return draw_forest(list(_lines(exposure, ratio)), ratio, ax)


def exposure_height(exposure: pd.DataFrame, points: float = 7.0) -> float:
    """The inches that `plot_exposure` needs, with text of this size."""
    return height_for(len(list(_lines(exposure, _ratio_of(exposure, "exposure", [])))), points)


def _ratio_of(table: pd.DataFrame, name: str, needed: Sequence[str]) -> str:
    columns = {*table} if isinstance(table, pd.DataFrame) else set()
    if not ({"predictor", "class", "contrast", "lower", "upper", *needed} <= columns and RATIO_NAMES.keys() & columns):
        raise InputError(f"`{name}` must be the data frame `Analysis.{name}`.")
    return next(ratio for ratio in RATIO_NAMES if ratio in columns)


def _lines(table: pd.DataFrame, ratio: str) -> Iterator[ForestLine]:
    several = table["class"].nunique() > 1
    for (predictor, label, contrast), own in table.groupby(["predictor", "class", "contrast"], sort=False):
        parts = [predictor, contrast, *([label] if several else [])]
        yield ForestLine(", ".join(shortened(parts, 24)), heading=True)
        present = [adjustment for adjustment in _ADJUSTMENTS if (own["adjustment"] == adjustment).any()]
        names = _ADJUSTMENTS | ({"confounders": "complete rows"} if "imputed" in present else {})
        shown = own[(own["adjustment"] == present[-1]) | (own["group"] == "all")]
        shown = shown.sort_values("group", key=lambda groups: groups != "all", kind="stable")
        for name, row in zip(shortened(shown["group"], 24), shown.to_dict("records"), strict=True):
            whole = "all" if present == ["time"] else names[row["adjustment"]]
            limits, aside = (row[ratio], row["lower"], row["upper"]), row["adjustment"] != present[-1]
            yield ForestLine(whole if name == "all" else name, limits, part=name != "all", hollow=aside)


def plot_exposure_over_time(
    exposures: Exposures, estimate: ExposureEstimate, title: str, ax: Axes | None = None
) -> Axes:
    """Draw the ratio over time with its 95% band, and as a dashed line the ratio that holds if nothing changes."""
    band = estimate.over_time
    assert band is not None
    ax = ratio_axes(ax, exposures.ratio_name, estimate.contrast.brief, shortened([title], 44)[0], np.array(band[1:]))
    draw_band(TimeAxis(exposures.timeline, exposures.time_name, ax), band, 1, color=COLOURS[0])
    ax.axhline(estimate.ratio.value, color=COLOURS[1], linewidth=0.9, linestyle=(0, (4, 1.2)))
    return ax


def plot_associations(associations: pd.DataFrame, *, fdr: float = 0.05, ax: Axes | None = None) -> Axes:
    """Draw a volcano plot: each predictor's ratio against its p-value. The surest are numbered, and named beside it.

    Parameters
    ----------
    associations : DataFrame
        `Analysis.associations`, or its rows of one class, or associations.csv as read by pandas.
    fdr : float
        Associations whose q-value is at most this are coloured.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> import timefuse
    >>> visits, _ = timefuse.simulate_cohort(100, 12)
    >>> study = {"subject": "id", "time": "age", "outcome": "status", "lambda1": 0.05, "lambda2": 1, "outer_folds": 0}
    >>> timefuse.plots.plot_associations(timefuse.analyse(visits, **study).associations).get_xlabel()
    'Odds ratio'
    """
    ratio = _ratio_of(associations, "associations", ["p", "q"])
    table = associations.dropna(subset=[ratio, "p"]).sort_values("p", kind="stable")
    ax = axes_for(ax, (6.5, 4))
    ax.set(xlabel=RATIO_NAMES[ratio], ylabel="−log10 p")
    if table.empty:
        return show_nothing(ax, "No ratio could be estimated")
    ax.set_xscale("log")
    limits = ax.set_xlim(ratio_ticks(ax.xaxis, table[ratio].to_numpy(float), 5))
    x, y = table[ratio].clip(*limits).to_numpy(float), -np.log10(table["p"].clip(lower=1e-300).to_numpy(float))
    passed = (table["q"] <= fdr).to_numpy()
    grey = np.flatnonzero(~passed)
    grey = np.union1d(grey[: _MOST_GREY_POINTS // 2], grey[:: 1 + 2 * len(grey) // _MOST_GREY_POINTS])
    ax.plot(x[grey], y[grey], "o", color=PALE, markersize=2.2, markeredgewidth=0)
    ax.plot(x[passed], y[passed], "o", color=COLOURS[0], markersize=3, markeredgewidth=0)
    ax.axvline(1, color=GREY, linewidth=0.8, zorder=0)
    ax.set_ylim(0, 1.1 * max(y.max(), 2))
    named = np.flatnonzero(passed)[:_MOST_NAMED]
    small = {"size": rcParams["ytick.labelsize"], **AS_TYPED}
    for number, (place, name) in enumerate(zip(named, shortened(table["predictor"].iloc[named], 22), strict=True), 1):
        # Numbers on alternate sides stay apart where points are close.
        side = 1 if number % 2 else -1
        point = x[place], y[place]
        ax.annotate(str(number), point, (5 * side, 0), textcoords="offset points", ha="center", va="center", **small)
        ax.annotate(f"{number} {name}", (1, 1), (5, -11 * number), "axes fraction", "offset points", **small)
    return ax
