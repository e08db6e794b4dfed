"""The findings: all of them in a forest, and one at a time over time or over a predictor's values."""

from collections.abc import Hashable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib import rcParams
from matplotlib.axes import Axes

from timefuse.errors import InputError
from timefuse.findings import Effect, Findings
from timefuse.findings.results import Contrast
from timefuse.plots.canvas import COLOURS, GREY, PALE
from timefuse.plots.periods import period
from timefuse.plots.ratios import (
    BAND_OPACITY,
    RATIO_NAMES,
    ForestLine,
    draw_band,
    draw_forest,
    height_for,
    ratio_axes,
)
from timefuse.plots.text import AS_TYPED, class_name, printable, shortened
from timefuse.plots.time_axis import TimeAxis

_NEEDED = ["predictor", "class", "from", "to", "shape", "contrast", "lower", "upper"]
_DASHES = ("-", (0, (4, 1.2)))


def plot_findings(findings: pd.DataFrame | Findings, ax: Axes | None = None) -> Axes:
    """Draw a forest plot: each ratio with its 95% interval, class by class. Adjustments have hollow marks.

    Parameters
    ----------
    findings : DataFrame
        The result of `find_effects`, or some of its rows, or findings.csv as read by pandas.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> from timefuse import find_effects, plots, simulate_cohort
    >>> visits, _ = simulate_cohort(100)
    >>> found = find_effects(visits.drop(columns="status"), visits["status"], time="age", subject="id")
    >>> plots.plot_findings(found).get_xlabel()
    'Odds ratio (95% interval)'
    """
    forest = _forest(findings)
    return draw_forest(list(_lines(forest)), forest.ratio, ax)


def forest_height(findings: pd.DataFrame | Findings, points: float = 7.0) -> float:
    """The inches that `plot_findings` needs, with text of this size."""
    return height_for(len(list(_lines(_forest(findings)))), points)


class _Forest(NamedTuple):
    """`rows` is the table of findings, with `when`, `compared` and `beside_name` in words for the figure."""

    rows: pd.DataFrame
    ratio: str
    time: str
    base: Hashable
    outcome: str | None
    classes: Sequence[Hashable]


def _forest(findings: pd.DataFrame | Findings) -> _Forest:
    if not isinstance(findings, Findings):
        return _forest_of_table(findings)
    texts = [
        (period(findings.timeline, stretch.first, stretch.last), contrast.brief, _beside_name(effect, contrast))
        for effect in findings.effects
        for stretch in effect.stretches
        for contrast in effect.contrasts
    ]
    rows = findings.table.join(pd.DataFrame(texts, columns=["when", "compared", "beside_name"]))
    names = findings.time_name, findings.base_class, findings.outcome_name, findings.classes
    return _Forest(rows, findings.ratio_name, *names)


def _beside_name(effect: Effect, contrast: Contrast) -> str:
    """A level's name holds the level already."""
    if effect.predictor != effect.column:
        return contrast._replace(level="").brief
    return "" if contrast == Contrast.pair("1", "0") else contrast.brief


def _forest_of_table(table: pd.DataFrame) -> _Forest:
    """A caller's table may come from a file, so it has only text, and perhaps no `attrs`."""
    if not (isinstance(table, pd.DataFrame) and {*_NEEDED} <= {*table} and RATIO_NAMES.keys() & {*table}):
        raise InputError("`findings` must be the data frame that find_effects returns.")
    ends = [[printable(end).removesuffix(" 00:00:00") for end in table[name]] for name in ("from", "to")]
    when = [first if first == last else f"{first} to {last}" for first, last in zip(*ends, strict=True)]
    beside_name = list(map(_without_repetition, table["predictor"], table["contrast"]))
    rows = table.assign(when=when, compared=table["contrast"], beside_name=beside_name)
    ratio, about = next(name for name in RATIO_NAMES if name in table), table.attrs
    return _Forest(
        rows, ratio, about.get("time", ""), about.get("base_class"), about.get("outcome"), about.get("classes", ())
    )


def _without_repetition(predictor: object, contrast: str) -> str:
    level, against, reference = contrast.partition(" against ")
    return f"vs {reference}" if against and str(predictor).endswith(level) else contrast


def _lines(forest: _Forest) -> Iterator[ForestLine]:
    table, time = forest.rows, shortened([forest.time], 12)[0]
    names = dict(zip(table["predictor"], shortened(table["predictor"], 24), strict=True))
    for label, of_class in table.groupby("class", sort=False):
        if forest.ratio == "odds_ratio":
            yield ForestLine(_against(label, forest.base, forest.outcome, forest.classes), heading=True)
        for predictor, rows in of_class.groupby("predictor", sort=False):
            first, changes = rows.iloc[0], rows["from"].nunique() > 1
            name, in_parts = names[predictor], rows["contrast"].nunique() > 1 or first["shape"] == "curve"
            if not in_parts and first["beside_name"]:
                name += " " + shortened([first["beside_name"]], 20)[0]
            name += " (drifts)" * (first.get("kind") == "drift")
            adjusted = bool(first.get("adjusted"))
            limits = map(tuple, rows[[forest.ratio, "lower", "upper"]].to_numpy(float))
            if not (changes or in_parts):
                yield ForestLine(name, next(limits), hollow=adjusted)
                continue
            yield ForestLine(name)
            for when, compared, figures in zip(rows["when"], rows["compared"], limits, strict=True):
                parts = [printable(compared)] * in_parts + [f"{time} {when}".strip()] * changes
                yield ForestLine(", ".join(parts), figures, part=True, hollow=adjusted)


def _against(label: Hashable, base: Hashable, outcome: str | None, classes: Sequence[Hashable]) -> str:
    named = [class_name(own, outcome, classes) for own in (label, base) if own is not None]
    return " vs ".join(shortened(named, 20))


def _ratio_axes(findings: Findings, effect: Effect, ax: Axes | None, limits: np.ndarray, step: str) -> Axes:
    title = shortened([effect.predictor], 28)[0]
    if findings.base_class is not None:
        title += ": " + _against(effect.outcome, None, findings.outcome_name, findings.classes)
    return ratio_axes(ax, findings.ratio_name, step, title, limits)


def plot_effect_over_time(findings: Findings, effect: Effect, ax: Axes | None = None) -> Axes:
    """Draw an effect's ratio over time with its 95% band, and shade the interval of each change point."""
    step = effect.contrasts[0].brief if effect.shape == "linear" and len(effect.contrasts) == 1 else ""
    ax = _ratio_axes(findings, effect, ax, np.array([band[2:] for band in effect.over_time]), step)
    axis, order = TimeAxis(findings.timeline, findings.time_name, ax), int(effect.kind == "drift")
    for rank, (band, contrast) in enumerate(zip(effect.over_time, effect.contrasts, strict=True)):
        draw_band(
            axis,
            band,
            order,
            color=COLOURS[rank % len(COLOURS)],
            linestyle=_DASHES[rank % 2],
            label=printable(contrast.brief),
        )
    handles = list(ax.lines[1:]) if len(effect.contrasts) > 1 else []
    spans = []
    for _, stretch in pairwise(effect.stretches):
        if stretch.change:
            earliest, latest = stretch.change
            if findings.timeline.intervals:
                limits = axis.edges[earliest], axis.edges[latest]
            else:  # half a timepoint either side, so that an interval of one change point shows
                limits = axis.centres[earliest - 1], axis.centres[latest]
            spans.append(ax.axvspan(*limits, fc=PALE, ec=GREY, ls=":", lw=0.5, zorder=0, label="change point"))
    if handles or spans:
        ax.legend(handles=[*handles, *spans[:1]], edgecolor="none", fontsize=rcParams["ytick.labelsize"])
    return ax


def plot_curve(findings: Findings, effect: Effect, ax: Axes | None = None) -> Axes:
    """Draw the ratio at each value of a curved predictor, against a middle value, with its 95% band."""
    if effect.curve is None:
        raise InputError(f"The effect of {effect.predictor!r} is not a curve.")
    reference, band = effect.curve
    ax = _ratio_axes(findings, effect, ax, np.array(band[2:]), f"vs {reference:.12g}")
    ax.fill_between(band.at, band.lower, band.upper, color=COLOURS[0], alpha=BAND_OPACITY, linewidth=0)
    ax.plot(band.at, band.value, color=COLOURS[0], linewidth=1.7)
    ax.plot(reference, 1, "o", color=COLOURS[0], markersize=4)
    ax.set_xlim(band.at[0], band.at[-1])
    ax.set_xlabel(shortened([effect.predictor], 40)[0], **AS_TYPED)
    return ax
