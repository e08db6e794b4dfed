"""Held-out predictions against what happened."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike

from timefuse.compiled import Array
from timefuse.errors import InputError, counted
from timefuse.estimators.parameter_checks import check_count
from timefuse.estimators.targets import SurvivalTarget
from timefuse.performance.class_measures import match_classes
from timefuse.performance.evaluation import Evaluation
from timefuse.performance.survival_measures import kaplan_meier
from timefuse.plots.canvas import COLOURS, GREY, add_key, axes_for, line_style, set_title, show_nothing
from timefuse.plots.text import class_name, shortened
from timefuse.spelling import find_class

_FEWEST_ROWS_IN_BIN, _FEWEST_CASES_IN_BIN = 20, 5
_RISK_GROUPS = ("Lowest third of risk", "Middle", "Highest")
# Shapes and dashes keep lines apart in grey.
_MARKERS, _DASHES = "os^Dv", ("-", (0, (4, 1.2)), (0, (1, 1)))
# Each column's name in the key, colour, dashes and width
_STRATEGIES = {
    "timefuse": ("Model", COLOURS[0], _DASHES[0], 1.9),
    "time_only": ("Time alone", COLOURS[1], _DASHES[1], 1.4),
    "everyone": ("Everyone", GREY, _DASHES[2], 1.4),
}


def plot_calibration(
    evaluation: Evaluation, y: ArrayLike, *, for_class: object = None, n_bins: int = 10, ax: Axes | None = None
) -> Axes:
    """Draw how often a class occurred against its held-out probability. On the diagonal, they agree.

    Rows count with the weights that they were scored with, so censoring weights correct the observed side too.

    Parameters
    ----------
    evaluation : Evaluation
        The result of `evaluate` or `validate` for a model of classes.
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
    truth = np.asarray(y, dtype=object)
    truth = truth.reshape(len(truth), -1)[:, 0]
    predictions, known, weights = _held_out(evaluation, len(truth), cox=False)
    classes = list(predictions) if for_class is None else [find_class(predictions, for_class, "`for_class`")]
    n_bins = min(check_count(n_bins, 1, "`n_bins`"), len(predictions) // _FEWEST_ROWS_IN_BIN)
    ax = axes_for(ax, (4, 4) if len(classes) == 1 else (6.5, 4))
    codes = match_classes(pd.Series(truth[known]), list(predictions))
    names = _class_names(evaluation, list(predictions))
    lines: list[Line2D] = []
    for rank, label in enumerate(classes):
        predicted, observed = predictions[label].to_numpy(), codes == list(predictions).index(label)
        n_groups = max(min(n_bins, observed.sum() // _FEWEST_CASES_IN_BIN), 1)
        groups = np.unique(_equal_groups(predicted, weights, n_groups), return_inverse=True)[1]
        means = [np.bincount(groups, weights * own) / np.bincount(groups, weights) for own in (predicted, observed)]
        marker = _MARKERS[rank % len(_MARKERS)]
        lines += ax.plot(*means, marker=marker, markersize=3.5, clip_on=False, **line_style(rank))
    top = min(1.08 * max(np.max(line.get_xydata()) for line in lines), 1.0)
    ax.plot([0, top], [0, top], color=GREY, linewidth=0.8, linestyle="--", zorder=1)
    ax.set(xlim=(0, top), ylim=(0, top), xlabel="Predicted probability", ylabel="Observed share")
    ax.locator_params(nbins=5 if top > 0.1 else 3, steps=[1, 2, 5, 10])  # small shares have long labels
    if len(classes) == 1:
        ax.set_box_aspect(1)  # beside a key, this would keep the layout from making room for it
        set_title(ax, shortened(names, 20)[list(predictions).index(classes[0])])
    else:
        add_key(ax, lines, names)
    return ax


def plot_risk_groups(evaluation: Evaluation, y: ArrayLike, *, ax: Axes | None = None) -> Axes:
    """Draw Kaplan–Meier curves for the visits in each third of a Cox model's held-out risk scores.

    Parameters
    ----------
    evaluation : Evaluation
        The result of `evaluate` or `validate` for a Cox model.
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
    predictions, known, weights = _held_out(evaluation, len(np.asarray(y)), cox=True)
    durations, events = SurvivalTarget.read(y).values[known].T
    groups = _equal_groups(predictions["risk_score"].to_numpy(), weights, len(_RISK_GROUPS))
    ax = axes_for(ax, (7, 3.5))
    lines: list[Line2D] = []
    names = []
    for group in np.unique(groups):
        ends, survival = kaplan_meier(*(own[groups == group] for own in (durations, events, weights)))
        style = line_style((0, 3, 1)[group]) | {"linestyle": _DASHES[group]}
        lines += ax.step([0, *ends], [1, *survival], where="post", linewidth=1.7, **style)
        names.append(_RISK_GROUPS[group] if groups.min() < groups.max() else "All visits")
    ax.set(xlim=(0, None), ylim=(0, 1.02), xlabel="Time since the visit", ylabel="Share free of the event")
    ax.legend(lines, names, loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False, fontsize="small")
    return ax


def plot_decision_curve(evaluation: Evaluation, *, for_class: object = None, ax: Axes | None = None) -> Axes:
    """Draw the net benefit of acting on the visits whose predicted risk reaches a threshold.

    The model is of use at the thresholds where its line lies above those of time alone, of acting on everyone,
    and of acting on nobody, which is zero.

    Parameters
    ----------
    evaluation : Evaluation
        The result of `evaluate` or `validate`.
    for_class : label, optional
        None takes the second commonest class.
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
    >>> plots.plot_decision_curve(evaluation, for_class="dementia").get_xlabel()
    'Risk at which to act'
    """
    table = _checked(evaluation).decision_curve
    if table is None:
        raise InputError("This evaluation has no decision curve. Use the result of `evaluate` or `validate`.")
    classes = table["class"].drop_duplicates().tolist()
    curves = [table[table["class"] == label].set_index("threshold") for label in classes]
    if for_class is None:
        place = int(np.argsort([-own["everyone"].iloc[0] for own in curves], kind="stable")[min(1, len(curves) - 1)])
    else:
        place = classes.index(find_class(classes, for_class, "`for_class`"))
    curve, title = curves[place], shortened(_class_names(evaluation, classes), 20)[place]
    ax = axes_for(ax, (3.5, 3.2))
    set_title(ax, f"event within {curve['duration'].iloc[0]:.4g}" if "duration" in curve else title)
    benefits = curve[list(_STRATEGIES)].dropna(axis=1)
    top = benefits.to_numpy().max()
    if not top > 0:
        return show_nothing(ax, "Too few cases")
    for name, own in benefits.items():
        label, colour, dashes, width = _STRATEGIES[name]
        ax.plot(own.index, own.to_numpy(), label=label, color=colour, linestyle=dashes, linewidth=width, zorder=width)
    ax.axhline(0, color=GREY, linewidth=0.6, label="Nobody", zorder=1)
    # Beyond the last threshold at which anything helps, the lines are noise about zero.
    last = benefits.index[benefits.max(axis=1) > 0.03 * top].max()
    ax.set(xlim=(0, min(max(1.2 * last, 0.01), 1)), ylim=(-0.15 * top, 1.4 * top))
    ax.set(xlabel="Risk at which to act", ylabel="Net benefit per visit")
    ax.locator_params(nbins=5 if last > 0.1 else 3, steps=[1, 2, 5, 10])
    ax.legend(loc="upper right", ncols=2, frameon=False, fontsize="small", borderaxespad=0)
    return ax


def _class_names(evaluation: Evaluation, classes: list[object]) -> list[str]:
    return [class_name(label, evaluation.outcome, classes) for label in classes]


def _checked(evaluation: object) -> Evaluation:
    if not isinstance(evaluation, Evaluation):
        raise InputError(f"`evaluation` must be the result of evaluate, not a {type(evaluation).__name__}.")
    return evaluation


def _held_out(evaluation: Evaluation, n_rows: int, cox: bool) -> tuple[pd.DataFrame, Array, Array]:
    """The predictions that there are, their rows and their weights."""
    if cox != ("concordance" in _checked(evaluation).scores):
        raise InputError("Use plot_calibration for a model of classes, and plot_risk_groups for a Cox model.")
    if len(evaluation.predictions) != n_rows:
        raise InputError(f"y has {counted(n_rows, 'row')}, but the evaluation has {len(evaluation.predictions):,}.")
    known = evaluation.predictions.notna().all(axis=1).to_numpy()
    weights = np.ones(n_rows) if evaluation.weights is None else evaluation.weights.to_numpy()
    return evaluation.predictions[known], known, weights[known]


def _equal_groups(values: Array, weights: Array, n_groups: int) -> Array:
    """0, 1, … from the lowest values up, each of about the same weight. Equal values stay together."""
    which = np.unique(values, return_inverse=True)[1]
    totals = np.bincount(which, weights)
    return np.minimum(((np.cumsum(totals) - totals / 2) * n_groups / totals.sum()).astype(int), n_groups - 1)[which]
