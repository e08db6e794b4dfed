"""Each predictor's path in the model, with its findings beside it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from timefuse.compiled import Array
from timefuse.estimators.model import Model
from timefuse.findings.results import RatioBand
from timefuse.plots.canvas import COLOURS, GREY, axes_for
from timefuse.plots.ratios import BAND_OPACITY, ratio_ticks
from timefuse.plots.text import AS_TYPED, shortened
from timefuse.plots.time_axis import TimeAxis

_PANELS_ACROSS = 5
# Inches: the width of a page, the height of a row of panels, and that of the key.
_WIDTH, _ROW, _KEY = 7.2, 1.15, 0.35
_FINDING_DASHES = (0, (2, 1.2))


class Found(NamedTuple):
    """A finding's ratio over time, which `drifts` or else goes in steps."""

    band: RatioBand
    drifts: bool


class PredictorPath(NamedTuple):
    """One contrast of a predictor: the model's log ratios (timepoints, outcomes), and each outcome's finding."""

    name: str
    contrast: str
    log_ratios: Array
    findings: list[Found | None]


def paths_height(n_paths: int) -> float:
    return _ROW * -(-n_paths // _PANELS_ACROSS) + _KEY


def draw_paths(
    model: Model, paths: Sequence[PredictorPath], outcomes: Sequence[str], ratio: str, figure: Figure
) -> None:
    """A panel for each path, and a colour for each outcome."""
    figure.set_figwidth(_WIDTH)
    # Placed by hand, as measuring so many panels would take as long as drawing them.
    height, shape = figure.get_figheight(), (-(-len(paths) // _PANELS_ACROSS), min(max(len(paths), 3), _PANELS_ACROSS))
    grid = figure.add_gridspec(*shape, left=0.07, right=0.98, bottom=0.3 / height, top=1 - 0.52 / height)
    grid.update(hspace=0.72, wspace=0.055 * shape[1])
    for place, (path, name) in enumerate(zip(paths, shortened([path.name for path in paths], 24), strict=True)):
        ax = axes_for(figure.add_subplot(grid[place]), (0, 0))
        ax.set_in_layout(False)
        time, limits = TimeAxis.of(model, ax), [np.exp(path.log_ratios).ravel()]
        ax.axhline(1, color=GREY, linewidth=0.6)
        for colour, log_ratios, found in zip(COLOURS, path.log_ratios.T, path.findings, strict=False):
            if log_ratios.any():
                time.line(np.exp(log_ratios), model.trend_order, color=colour).set_linewidth(1.3)
            if found is not None:
                value, lower, upper = full = np.full((3, len(log_ratios)), np.nan)
                full[:, found.band.at] = found.band[1:]
                time.band(lower, upper, int(found.drifts), color=colour, alpha=BAND_OPACITY * 0.7)
                time.line(value, int(found.drifts), color=colour, linestyle=_FINDING_DASHES).set_linewidth(0.7)
                limits.append(full.ravel())
        ax.set_yscale("log")
        ax.set_ylim(ratio_ticks(ax.yaxis, np.concatenate(limits), 4))
        ax.set_title(f"{name}\n{shortened([path.contrast], 26)[0]}", loc="left", fontsize="small", pad=2, **AS_TYPED)
        ax.tick_params(labelsize="small", length=2, pad=1)
        ax.set_xlabel(ax.get_xlabel() if place // _PANELS_ACROSS == shape[0] - 1 else "", labelpad=1)
    figure.supylabel(ratio.capitalize(), fontsize="medium")
    handles = [Line2D([], [], color=colour, linewidth=1.3) for colour in COLOURS[: len(outcomes)]]
    names, keys = shortened(outcomes, 24), list[Any](handles)
    if any(found for path in paths for found in path.findings):
        band = Patch(color=GREY, alpha=BAND_OPACITY, linewidth=0)
        keys.append((band, Line2D([], [], color=GREY, linewidth=0.7, linestyle=_FINDING_DASHES)))
        names = [*names, "finding, with its 95% band"]
    key = figure.legend(keys, [" "] * len(keys), loc="upper left", ncols=len(keys), frameon=False)
    # Set afterwards, since a legend drops a label that starts with an underscore.
    for text, name in zip(key.get_texts(), names, strict=True):
        text.set(text=name, **AS_TYPED)
