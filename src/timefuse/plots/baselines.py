"""What changes over time apart from the effects: the rows at hand, and the baseline risk."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from timefuse.compiled import Array
from timefuse.errors import InputError
from timefuse.estimators.classifier import Classifier
from timefuse.estimators.model import Model
from timefuse.estimators.survival import SurvivalModel
from timefuse.estimators.view import column_means, view
from timefuse.plots.canvas import GREY, PALE, add_key, axes_for, label_lines, line_style, name_rows
from timefuse.plots.periods import period, shown_timeline, time_name
from timefuse.plots.scaled_coefficients import check_model
from timefuse.plots.text import AS_TYPED, class_names, shortened
from timefuse.plots.time_axis import TimeAxis

_MOST_STACKED, _MOST_HAZARDS = 6, 6


def plot_class_counts(model: Model, *, ax: Axes | None = None) -> Axes:
    """Draw the rows used at each timepoint by class: stacked, or as a heat map if there are many classes.

    Parameters
    ----------
    model : fitted estimator
        For a Cox model, the classes are censored rows and events.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> from timefuse import MultinomialFusedLasso, plots
    >>> X, y = [[70, 0.1], [70, 0.9], [71, 0.2], [71, 0.8]], ["well", "ill", "well", "ill"]
    >>> plots.plot_class_counts(MultinomialFusedLasso(time=0).fit(X, y)).get_ylabel()
    'Rows'
    """
    check_model(model)
    if isinstance(model, SurvivalModel):
        names, counts = ["event", "censored"], model.event_counts_.T[::-1]
    else:
        order = np.arange(len(model.classes_))
        if len(order) <= _MOST_STACKED:
            # The base goes on top, so that the rarer classes stand on the axis and can be read off it.
            order = np.argsort(order == view(model).base, kind="stable")
        names, counts = np.array([*class_names(view(model)).values()])[order].tolist(), model.class_counts_.T[order]
    ax = axes_for(ax, (7, max(3.2, 1 + 0.19 * len(names))))
    time = TimeAxis.of(model, ax)
    if len(names) > _MOST_STACKED:
        mesh = time.cells(counts, "viridis_r", LogNorm(1, max(counts.max(), 10)))
        name_rows(ax, names)
        ticks = LogLocator(subs=(1, 3))
        bar = ax.figure.colorbar(mesh, ax=ax, label="Rows (blank: none)", pad=0.02, ticks=ticks, format="%d")
        bar.ax.yaxis.set_minor_formatter(NullFormatter())
        return ax
    colours = [
        *colormaps["viridis"](np.linspace(0.1, 0.7, len(names) - 1)),
        PALE,
    ]  # from dark to light, to tell in grey
    bars = [
        ax.bar(time.edges[:-1], own, time.widths, top - own, align="edge", color=colour)
        for own, top, colour in zip(counts, counts.cumsum(axis=0), colours, strict=True)
    ]
    for bar_of_one_time in ax.patches:
        bar_of_one_time.set(edgecolor="white", linewidth=0.4 if counts.shape[1] <= 100 else 0)
    ax.set(ylabel="Rows", ylim=(0, 1.05 * counts.sum(axis=0).max()))
    ax.yaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
    add_key(ax, bars[::-1], names[::-1])
    return ax


def plot_intercepts(model: Model, X: Any = None, y: Any = None, *, ax: Axes | None = None) -> Axes:
    """Draw each class's log odds against the base class over time.

    With `lambda0` at 0 the log odds are infinite where a class or the base has no row, so the line has a gap.

    Parameters
    ----------
    model : fitted multinomial estimator
    X, y : optional
        The training data. With them the log odds are those of a visit with average predictors, as in the
        paper. Without, they are `intercept_`, for predictors at 0, which jumps wherever an effect does.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> from timefuse import MultinomialFusedLasso, plots
    >>> X, y = [[70, 0.1], [70, 0.9], [71, 0.2], [71, 0.8]], ["well", "ill", "well", "ill"]
    >>> plots.plot_intercepts(MultinomialFusedLasso(time=0).fit(X, y), X, y).get_ylabel()
    'Log odds vs ill\\nat average predictors'
    """
    check_model(model, Classifier, "a model of classes; for a Cox model use plot_baseline_hazard")
    means = None
    if X is not None:
        labelled = np.ones(len(X)) if y is None else pd.notna(np.asarray(y, dtype=object)).astype(float)
        if labelled.shape != (len(X),):
            raise InputError("X and y must be the data that the model was fitted to.")
        means = column_means(model, X, labelled)
    return draw_intercepts(model, means, ax)


def draw_intercepts(model: Model, means: Array | None, ax: Axes | None) -> Axes:
    """At these values of the model's columns, or at zero."""
    shown = view(model)
    values, names = shown.intercepts if means is None else shown.log_odds_at(means), class_names(shown)
    if not shown.lambdas.lambda0:
        seen = shown.counts > 0
        finite = np.delete(seen, shown.base, axis=1) & seen[:, [shown.base]]
        values = np.where(finite | ~finite.any(axis=0), values, np.nan)  # a line that is all gap has no label
    ax = axes_for(ax, (7, max(3.5, 1 + 0.22 * values.shape[1])))
    time = TimeAxis.of(model, ax)
    ax.axhline(0, color=GREY, linewidth=0.6)
    lines = [time.line(own, model.intercept_order, **line_style(k)) for k, own in enumerate(values.T)]
    base = shortened([names[model.base_class_]], 20)[0]
    ax.set_ylabel(f"Log odds vs {base}\nat {'zero' if means is None else 'average'} predictors", **AS_TYPED)
    label_lines(ax, lines, [names[label] for label in shown.outputs])
    return ax


def plot_baseline_hazard(model: Model, *, ax: Axes | None = None) -> Axes:
    """Draw the cumulative hazard of an average visit, for up to six timepoints spread over the events.

    Parameters
    ----------
    model : fitted Cox estimator
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> from timefuse import CoxFusedLasso, plots
    >>> model = CoxFusedLasso(0.1).fit([[0.1], [0.9], [0.5], [0.8]], [[5, 0], [1, 1], [2, 1], [3, 1]])
    >>> plots.plot_baseline_hazard(model).get_ylabel()
    'Cumulative hazard'
    """
    check_model(model, SurvivalModel, "a Cox model; for a model of classes use plot_intercepts")
    events = model.event_counts_[:, 1]
    shares = (np.arange(_MOST_HAZARDS) + 0.5) / _MOST_HAZARDS
    shown = np.flatnonzero(events)
    if len(shown) > _MOST_HAZARDS:
        shown = np.unique(np.searchsorted(events.cumsum(), shares * events.sum()))
    ax = axes_for(ax, (7, 3.5))
    hazards = model.baseline_hazard_
    lines: list[Any] = []
    for t, colour in zip(shown, colormaps["viridis"](np.linspace(0, 0.85, len(shown))), strict=True):
        steps = np.vstack([(0, 0), hazards.loc[hazards["time"] == model.times_[t]].iloc[:, 1:]])
        lines += ax.step(*steps.T, where="post", color=colour, linewidth=1.7)
    scale = "Time" if view(model).timeline.intervals else "Time since the visit"
    ax.set(xlabel=scale, ylabel="Cumulative hazard", xlim=(0, None), ylim=(0, None))
    # The curves end at different durations, so a key serves better than labels at the edge.
    add_key(ax, lines, [period(shown_timeline(model), t, t) for t in shown.tolist()], title=time_name(model))
    return ax
