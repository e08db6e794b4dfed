"""A user's data and options, checked and ready for any number of fits."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from timefuse.compiled import Array
from timefuse.errors import DataWarning, InputError, listing
from timefuse.estimators.options import Predictors, check_between, check_choice, check_count
from timefuse.estimators.targets import Target
from timefuse.features.source import Source
from timefuse.features.table import Table
from timefuse.features.timeline import Timeline, check_timepoints, read_times
from timefuse.reading.schema import Column
from timefuse.solver.penalty import MAX_ORDER
from timefuse.spelling import as_names


@dataclass(frozen=True)
class Inputs:
    """The columns of the training `X`, and the positions of those that are not predictors."""

    names: tuple[Any, ...]
    by_name: bool
    time: int | None
    subject: int | None

    def predictor_positions(self) -> list[int]:
        return [j for j in range(len(self.names)) if j not in (self.time, self.subject)]


@dataclass(frozen=True)
class Settings:
    """The options that every fit shares. Arrays and keys are per input predictor."""

    weighting: str
    standardize: bool
    factors: Array
    groups: Array
    invariance: dict[int, bool]
    trend_order: int
    intercept_order: int
    symmetric: bool
    tol: float
    max_iter: int


@dataclass(frozen=True)
class Study:
    """`rows` are the labelled rows to train on, in an order that does not depend on the input's."""

    table: Table
    inputs: Inputs
    timeline: Timeline
    target: Target
    weights: Array
    settings: Settings
    rows: Array

    @property
    def units(self) -> Array:
        """For each row of the table, what folds keep together and standard errors take as independent."""
        return self.table.subjects

    def trained_on(self, rows: Array) -> "Study":
        """The study as if these were the only labelled rows."""
        return replace(self, rows=rows, target=self.target.trained_on(rows, self.weights))

    def with_trend_order(self, order: int) -> "Study":
        return replace(self, settings=replace(self.settings, trend_order=order))

    def part(self, rows: Array) -> "Study":
        """Some of the rows, perhaps repeated, with the same classes and base so that coefficients compare."""
        return replace(self, rows=rows)


def read_study(options: dict[str, Any], X: Any, target: Target, sample_weight: Any) -> Study:
    """Check everything that a fit needs. `options` are an estimator's parameters."""
    source = Source(X)
    if len(target.labelled) != len(source):
        raise InputError(f"X has {len(source):,} rows but y has {len(target.labelled):,}; they must match.")
    time, subject = (
        None if options[key] is None else source.position(options[key], key) for key in ("time", "subject")
    )
    if time is not None and time == subject:
        raise InputError(f"time and subject both name column {source.names[time]!r}.")
    if time is None and options["time_step"] is not None:
        raise InputError("time_step needs time, the column to bin.")
    inputs = Inputs(tuple(source.names), source.is_frame, time, subject)
    positions = inputs.predictor_positions()
    if not positions:
        raise InputError("X has no predictor: its only columns are the time and the subject.")
    predictors = Predictors(source.names, positions)
    settings = _read_settings(options, predictors)
    declared = {predictors.find(name, "categorical") for name in as_names(options["categorical"])}
    columns: dict[int, Column] = {place: source.describe(place, j in declared) for j, place in enumerate(positions)}

    weights = read_weights(sample_weight, len(source))
    used = target.labelled & (weights > 0)
    if not used.any():
        raise InputError("No row has both a label and a weight above zero, so there is nothing to fit.")
    time_column = pd.Series(np.zeros(len(source))) if time is None else source.column(time)
    timeline, exact, binned = read_times(time_column, options["time_step"])
    for key, position in (("time", time), ("subject", subject)):
        if position is not None:
            _check_placed(source.column(position), used, key)
    check_timepoints(timeline, binned[used], time_column.name)

    table = Table(source, columns, subject, exact, binned, (target.values, weights))
    rows = table.order[used[table.order]]
    return Study(table, inputs, timeline, target, weights, settings, rows).trained_on(rows)


def _read_settings(options: dict[str, Any], predictors: Predictors) -> Settings:
    check_choice(options["weighting"], ("per_time", "sum", "equal"), "weighting")
    check_choice(options["standardize"], (True, False), "standardize")
    symmetric = options.get("symmetric", False)
    check_choice(symmetric, (True, False), "symmetric")
    intercept_order = options.get("intercept_order", 0)
    for option, order in (("trend_order", options["trend_order"]), ("intercept_order", intercept_order)):
        check_choice(order, range(MAX_ORDER + 1), option)
    return Settings(
        options["weighting"],
        bool(options["standardize"]),
        predictors.factors(options["penalty_factor"]),
        predictors.groups(options["groups"]),
        predictors.invariance(options["time_invariant"]),
        int(options["trend_order"]),
        int(intercept_order),
        bool(symmetric),
        check_between(options["tol"], 0, 1, "tol"),
        check_count(options["max_iter"], 1, "max_iter"),
    )


def read_weights(sample_weight: Any, n_rows: int) -> Array:
    if sample_weight is None:
        return np.ones(n_rows)
    try:
        weights = np.asarray(sample_weight).astype(np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"sample_weight must hold numbers: {error}") from None
    if weights.ndim == 0:
        weights = np.full(n_rows, weights)
    if weights.shape != (n_rows,):
        raise InputError(f"sample_weight needs one number for each of {n_rows:,} rows, but has shape {weights.shape}.")
    if (wrong := ~(np.isfinite(weights) & (weights >= 0))).any():
        raise InputError(
            f"sample_weight must be finite and not negative, but row {wrong.argmax()} has {weights[wrong][0]}."
        )
    return weights


def _check_placed(column: pd.Series, used: Array, option: str) -> None:
    """Rows without a time or subject cannot be used, and must not vanish unnoticed."""
    missing = column.isna().to_numpy()
    if (missing & used).any():
        raise InputError(
            f"{option}: column {column.name!r} is missing in the labelled rows "
            f"{listing(column.index[missing & used])}. Fill it in or drop those rows."
        )
    if missing.any():
        message = (
            f"{int(missing.sum()):,} unlabelled rows have no {column.name!r}, so they lend no values to other visits."
        )
        warnings.warn(message, DataWarning, stacklevel=2)
