"""Held-out predictions against what happened."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from timefuse.compiled import Array
from timefuse.errors import InputError
from timefuse.estimators.options import check_count
from timefuse.estimators.targets import SurvivalTarget
from timefuse.inference.evaluation import Evaluation
from timefuse.plots.canvas import GREY, add_key, axes_for, line_style, set_title
from timefuse.plots.text import class_name, shortened
from timefuse.spelling import find_class

_FEWEST_ROWS_IN_BIN, _FEWEST_CASES_IN_BIN = 20, 5
_RISK_GROUPS = ("Lowest third of risk", "Middle third", "Highest third")


def plot_calibration(
    evaluation: Evaluation, y: Any, *, for_class: Any = None, n_bins: int = 10, ax: Axes | None = None
) -> Axes:
    """Draw how often a class occurred against its held-out probability. On the diagonal, they agree.

    Parameters
    ----------
    evaluation : Evaluation
        The result of `evaluate` for a model of classes.
    y : sequence of labels
        The outcome that `evaluate` was given.
    for_class : label, optional
        None draws all classes.
    n_bins : int
        Rows are sorted by probability into this many equal groups, or fewer to keep 20 rows in each
        and, on average, 5 of the class.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> from timefuse import MultinomialFusedLasso, evaluate, plots, simulate_cohort
    >>> visits, _ = simulate_cohort(100)
    >>> X, y = visits.drop(columns="status"), visits["status"]
    >>> evaluation = evaluate(MultinomialFusedLasso(lambda0=1, time="age", subject="id"), X, y)
    >>> plots.plot_calibration(evaluation, y, for_class="dementia").get_ylabel()
    'Observed share'
    """
    truth = np.asarray(y, dtype=object).reshape(len(y), -1)[:, 0]
    predictions, known = _held_out(evaluation, len(truth), cox=False)
    classes = list(predictions) if for_class is None else [find_class(predictions, for_class, "for_class")]
    n_bins = min(check_count(n_bins, 1, "n_bins"), len(predictions) // _FEWEST_ROWS_IN_BIN)
    ax = axes_for(ax, (4, 4) if len(classes) == 1 else (6.5, 4))
    lines: list[Any] = []
    for rank, label in enumerate(classes):
        rows = pd.DataFrame({"predicted": predictions[label].to_numpy(), "observed": truth[known] == label})
        n_groups = max(min(n_bins, rows["observed"].sum() // _FEWEST_CASES_IN_BIN), 1)
        means = rows.groupby(_equal_groups(rows["predicted"], n_groups)).mean()
        lines += ax.plot(*means.to_numpy().T, marker="o", markersize=3.5, clip_on=False, **line_style(rank))
    top = min(1.08 * max(np.max(line.get_xydata()) for line in lines), 1.0)
    ax.plot([0, top], [0, top], color=GREY, linewidth=0.8, linestyle="--", zorder=1)
    ax.set(xlim=(0, top), ylim=(0, top), xlabel="Predicted probability", ylabel="Observed share")
    ax.locator_params(nbins=5 if top > 0.1 else 3, steps=[1, 2, 5, 10])  # small shares have long labels
    if len(classes) == 1:
        ax.set_box_aspect(1)  # beside a key, this would keep the layout from making room for it
        short = dict(zip(predictions, shortened(map(class_name, predictions), 20), strict=True))
        set_title(ax, short[classes[0]])
    else:
        add_key(ax, lines, [class_name(label) for label in classes])
    return ax


def plot_risk_groups(evaluation: Evaluation, y: Any, *, ax: Axes | None = None) -> Axes:
    """Draw Kaplan–Meier curves for the visits in each third of a Cox model's held-out risk scores.

    Parameters
    ----------
    evaluation : Evaluation
        The result of `evaluate` for a Cox model.
    y : data frame or array with two columns
        The durations and events that `evaluate` was given.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> import numpy as np
    >>> from timefuse import CoxFusedLasso, evaluate, plots
    >>> rng = np.random.default_rng(0)
    >>> X = rng.standard_normal((200, 1))
    >>> y = np.column_stack([rng.exponential(np.exp(-X[:, 0])), np.ones(200)])
    >>> len(plots.plot_risk_groups(evaluate(CoxFusedLasso(), X, y), y).lines)
    3
    """
    predictions, known = _held_out(evaluation, len(y), cox=True)
    outcomes = pd.DataFrame(SurvivalTarget.read(y).values[known], columns=["duration", "event"])
    groups = _equal_groups(predictions["risk_score"], len(_RISK_GROUPS))
    ax = axes_for(ax, (7, 3.5))
    lines: list[Any] = []
    names = []
    for group, rows in outcomes.groupby(groups):
        ends = rows.groupby("duration")["event"].agg(["sum", "size"])
        survival = (1 - ends["sum"] / ends["size"].iloc[::-1].cumsum()).cumprod()
        style = line_style((0, 3, 1)[group])
        lines += ax.step([0, *survival.index], [1, *survival], where="post", linewidth=1.7, **style)
        names.append(_RISK_GROUPS[group] if groups.min() < groups.max() else "All visits")
    ax.set(xlim=(0, None), ylim=(0, 1.02), xlabel="Time since the visit", ylabel="Share free of the event")
    add_key(ax, lines, names)
    return ax


def _held_out(evaluation: Evaluation, n_rows: int, cox: bool) -> tuple[pd.DataFrame, Array]:
    """The predictions that there are, and their rows."""
    if not isinstance(evaluation, Evaluation):
        raise InputError(f"evaluation must be the result of evaluate, not a {type(evaluation).__name__}.")
    if cox != ("concordance" in evaluation.scores):
        raise InputError("Use plot_calibration for a model of classes, and plot_risk_groups for a Cox model.")
    if len(evaluation.predictions) != n_rows:
        raise InputError(f"y has {n_rows:,} rows, but the evaluation has {len(evaluation.predictions):,}.")
    known = evaluation.predictions.notna().all(axis=1).to_numpy()
    return evaluation.predictions[known], known


def _equal_groups(values: pd.Series, n_groups: int) -> Array:
    """0, 1, … from the lowest values up. Equal values stay together."""
    return ((values.rank().to_numpy() - 0.5) * n_groups / len(values)).astype(int)
