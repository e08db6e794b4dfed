"""From forecasts and what happened to the tables of an `Evaluation`."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from timefuse.compiled import Array
from timefuse.performance.class_measures import ClassMeasures
from timefuse.performance.scored_rows import ScoredRows
from timefuse.performance.survival_measures import SurvivalMeasures
from timefuse.stats.influence import UNBOUNDED, Estimate, Interval, Range
from timefuse.warning import warn

Measures = ClassMeasures | SurvivalMeasures
# Keyed by the measure and whose it is: a model's name, or for the model's calibration a class's position.
Figures = dict[tuple[str | int, str], Estimate]

MODEL, TIME_ONLY = "timefuse", "time_only"
_LOWER_IS_BETTER: dict[str, Range] = {"log_loss": (0, np.inf), "misclassification": (0, 1), "brier": (0, 2)}
_HIGHER_IS_BETTER: dict[str, Range] = dict.fromkeys(("auc", "auc_same_time", "concordance"), (0, 1))
_RANGES = _LOWER_IS_BETTER | _HIGHER_IS_BETTER
# Finer at the low end, which is all that a rare class reaches.
_THRESHOLDS = np.append(np.arange(1, 10) / 1000, np.arange(1, 100) / 100)


def measure_models(measures: Measures, sample: ScoredRows, forecasts: Mapping[str, Array]) -> Figures:
    figures: Figures = {}
    measured: list[tuple[Array, dict[str, Estimate]]] = []
    for model, forecast in forecasts.items():
        # A baseline often coincides with the model, or with another baseline.
        same = next((found for earlier, found in measured if np.array_equal(earlier, forecast, equal_nan=True)), None)
        measured.append((forecast, same or measures.measure(sample, forecast)))
        figures |= {(model, name): found for name, found in measured[-1][1].items()}
    for position, of_class in enumerate(measures.calibrate(sample, forecasts[MODEL])):
        figures |= {(position, name): found for name, found in of_class.items()}
    return figures


def score_table(figures: Figures) -> pd.DataFrame:
    models = [owner for owner, name in figures if name == "log_loss"]
    table = pd.DataFrame([{"model": model} | with_intervals(figures, model) for model in models])
    return table[sorted(table, key=lambda name: name.endswith(("_lower", "_upper")))]


def gain_table(figures: Figures) -> pd.DataFrame:
    rows = []
    for other, name in figures:
        if other != MODEL and name in _RANGES:
            relative = relative_gain(figures, other, name)
            rows.append((other, name, *gain(figures, other, name), relative.value, relative.lower, relative.upper))
    columns = [
        "against",
        "measure",
        "gain",
        "se",
        "lower",
        "upper",
        "relative_gain",
        "relative_lower",
        "relative_upper",
    ]
    return pd.DataFrame(rows, columns=columns)


def gain(figures: Figures, other: str | int, name: str) -> Interval:
    """The paired difference from a baseline, above 0 where the model is better, within what the measure allows."""
    pair = figures[MODEL, name], figures[other, name]
    # A baseline without error, such as an AUC of 0.5, leaves the difference only the model's own range.
    ranges = _RANGES[name], _RANGES[name] if pair[1].std_error > 1e-12 else (pair[1].value, pair[1].value)
    first, second = (1, 0) if name in _LOWER_IS_BETTER else (0, 1)
    within = ranges[first][0] - ranges[second][1], ranges[first][1] - ranges[second][0]
    return (pair[first] - pair[second]).interval(within)


def relative_gain(figures: Figures, other: str | int, name: str) -> Interval:
    """The share of a baseline's loss that the model removes. The interval is that of the log of their ratio."""
    if name not in _LOWER_IS_BETTER:
        return Interval(*[np.nan] * 4)
    return figures[MODEL, name].reduction_from(figures[other, name]).interval((-np.inf, 1))


def calibration_table(measures: Measures, sample: ScoredRows, forecast: Array, figures: Figures) -> pd.DataFrame:
    shares = sample.weights / sample.weights[sample.opens_row].sum()
    observed, predicted = measures.outcomes(sample) @ shares, measures.risks(forecast) @ shares
    rows = [
        {"class": label, "observed": observed[k], "predicted": predicted[k]} | with_intervals(figures, k)
        for k, label in enumerate(measures.classes)
    ]
    return _with_duration(pd.DataFrame(rows).rename(columns=lambda name: name.removeprefix("calibration_")), measures)


def decision_table(measures: Measures, sample: ScoredRows, forecasts: Mapping[str, Array]) -> pd.DataFrame | None:
    """Net benefit at the threshold t: (true positives − false positives · t/(1 − t)) / n (Vickers and Elkin 2006)."""
    if isinstance(measures, SurvivalMeasures) and measures.duration is None:
        return None
    risks = {model: measures.risks(forecasts[model]) for model in (MODEL, TIME_ONLY)}
    risks["everyone"] = np.ones_like(risks[MODEL])
    outcomes, shares = measures.outcomes(sample), sample.weights / sample.weights.sum()
    parts = [
        pd.DataFrame({"class": [label] * len(_THRESHOLDS), "threshold": _THRESHOLDS}).assign(
            **{model: _net_benefits(own[k], outcomes[k], shares) for model, own in risks.items()}
        )
        for k, label in enumerate(measures.classes)
    ]
    return _with_duration(pd.concat(parts, ignore_index=True), measures)


def warn_if_worse_than_time(figures: Figures, remedy: str) -> None:
    ours, theirs = figures[MODEL, "log_loss"], figures[TIME_ONLY, "log_loss"]
    if ours.value > theirs.value * (1 + 1e-9):
        clearly = relative_gain(figures, TIME_ONLY, "log_loss").upper < 0
        certainty = "" if clearly else ", though the difference may be chance"
        time_tells = figures["majority", "log_loss"].value != theirs.value
        rival = "time alone does" if time_tells else "one without predictors"
        warn(
            f"The model predicts new subjects worse than {rival}: its log loss is {ours.value:.4g} against "
            f"{theirs.value:.4g}{certainty}. {remedy}"
        )


def _net_benefits(risks: Array, cases: Array, shares: Array) -> Array:
    if np.isnan(risks).any():
        return np.full(len(_THRESHOLDS), np.nan)
    passed = np.searchsorted(_THRESHOLDS, risks, side="right")
    found, flagged = (
        np.cumsum(np.bincount(passed, part, len(_THRESHOLDS) + 1)[::-1])[-2::-1] for part in (shares * cases, shares)
    )
    return found - (flagged - found) * _THRESHOLDS / (1 - _THRESHOLDS)


def with_intervals(figures: Figures, owner: str | int) -> dict[str, float]:
    columns: dict[str, float] = {}
    for (whose, name), estimate in figures.items():
        if whose == owner:
            columns |= estimate.interval(_RANGES.get(name, UNBOUNDED)).columns(name)
    return columns


def _with_duration(table: pd.DataFrame, measures: Measures) -> pd.DataFrame:
    duration = measures.duration if isinstance(measures, SurvivalMeasures) else None
    return table if duration is None else table.assign(duration=duration)
