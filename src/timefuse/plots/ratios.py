"""What all plots of odds and hazard ratios share: a logarithmic axis, a forest, and a band over time."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import FixedLocator, NullLocator, StrMethodFormatter

from timefuse.findings.results import RatioBand
from timefuse.plots.canvas import COLOURS, GREY, PALE, axes_for, set_title, show_nothing
from timefuse.plots.text import AS_TYPED, shortened
from timefuse.plots.time_axis import TimeAxis

RATIO_NAMES = {"odds_ratio": "Odds ratio", "hazard_ratio": "Hazard ratio"}
BAND_OPACITY = 0.2
# An axis ends at this ratio and its inverse, so that one wild interval does not flatten the others.
_FURTHEST = 1000.0


class ForestLine(NamedTuple):
    """A line of the forest: a class's heading, the name above an effect's parts, or a ratio with its limits."""

    text: str
    ratio: tuple[float, float, float] | None = None
    heading: bool = False
    part: bool = False
    hollow: bool = False


def draw_forest(lines: Sequence[ForestLine], ratio_name: str, ax: Axes | None) -> Axes:
    ax = axes_for(ax, (6.5, height_for(len(lines), 10.0)))
    ax.set_xlabel(f"{RATIO_NAMES[ratio_name]} (95% interval)")
    if not lines:
        ax.set_xticks([])
        return show_nothing(ax, "No effect was found")
    for place, line in enumerate(lines):
        if place and not (line.part or lines[place - 1].heading):
            ax.axhline(place - 0.5, color=GREY if line.heading else PALE, linewidth=0.4, zorder=0)
        if line.ratio is None:
            continue
        value, lower, upper = line.ratio
        text = "not estimable" if np.isnan(value) else f"{_figure(value)} ({_figure(lower)}–{_figure(upper)})"
        ax.annotate(
            text,
            (1, place),
            (5, 0),
            ("axes fraction", "data"),
            "offset points",
            va="center",
            size=rcParams["ytick.labelsize"],
        )
        ax.plot([lower, upper], [place, place], color=COLOURS[0], linewidth=1.2)
        ax.plot(value, place, "s", color=COLOURS[0], markersize=3.5, mfc="white" if line.hollow else COLOURS[0])
    ax.axvline(1, color=GREY, linewidth=0.8, zorder=0)
    ax.set_xscale("log")
    ax.set_xlim(ratio_ticks(ax.xaxis, np.array([line.ratio for line in lines if line.ratio]), 5))
    ax.set_yticks(range(len(lines)), [line.text for line in lines], **AS_TYPED)
    for label, line in zip(ax.get_yticklabels(), lines, strict=True):
        label.set(fontweight="bold" if line.heading else "normal", fontstyle="italic" if line.part else "normal")
    ax.set_ylim(len(lines) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    return ax


def height_for(n_lines: int, points: float) -> float:
    """The inches that a forest needs, with text of this size."""
    return (max(n_lines, 4) + 4) * 1.5 * points / 72


def ratio_axes(ax: Axes | None, ratio_name: str, contrast: str, title: str, limits: np.ndarray) -> Axes:
    """Axes with the ratio upright."""
    axes: Axes = axes_for(ax, (5, 3.2))
    axes.axhline(1, color=GREY, linewidth=0.8, zorder=0)
    axes.set_yscale("log")
    axes.set_ylim(ratio_ticks(axes.yaxis, limits, 7))
    axes.set_ylabel(shortened([f"{RATIO_NAMES[ratio_name]} {contrast}".strip()], 36)[0], **AS_TYPED)
    set_title(axes, title)
    return axes


def draw_band(axis: TimeAxis, band: RatioBand, order: int, **style: Any) -> None:
    """In steps if `order` is 0. Timepoints without an estimate stay blank."""
    value, lower, upper = full = np.full((3, len(axis.centres)), np.nan)
    full[:, band.at] = band[1:]
    axis.band(lower, upper, order, color=style["color"], alpha=BAND_OPACITY)
    axis.line(value, order, **style)


def _figure(ratio: float) -> str:
    return f"{ratio:.2g}" if ratio < 0.1 else f"{ratio:.2f}" if ratio < 10 else f"{ratio:.0f}"


def ratio_ticks(axis: Axis, limits: np.ndarray, most_ticks: int) -> tuple[float, float]:
    """Put round ticks on a log axis, and give a range that holds 1 and these limits."""
    low, high = np.nanmin(limits, initial=0.9), np.nanmax(limits, initial=1.1)
    low, high = max(low, 1 / _FURTHEST), min(high, _FURTHEST)
    margin = (high / low) ** 0.05
    low, high = low / margin, high * margin
    powers = 10.0 ** np.arange(-12, 13)
    for choice in (
        np.arange(1, 40) / 10,
        np.arange(1, 20) / 5,
        np.array([0.2, 0.3, 0.5, 0.7, 1, 1.5, 2, 3, 5, 7]),
        *(np.outer(powers, digits).ravel() for digits in ((1, 2, 5), (1, 3))),
        *(powers[::every] for every in (1, 2, 3, 6)),
    ):
        ticks = choice[(choice >= low) & (choice <= high)]
        if len(ticks) <= most_ticks and choice[0] <= low and high <= choice[-1]:
            break
    axis.set(major_locator=FixedLocator(ticks.tolist()), minor_locator=NullLocator())
    axis.set_major_formatter(StrMethodFormatter("{x:g}"))
    return low, high
