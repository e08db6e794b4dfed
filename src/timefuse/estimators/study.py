"""A user's data and options, checked and ready for any number of fits."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from hashlib import blake2b
from typing import Any, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from timefuse.compiled import Array
from timefuse.errors import InputError, counted, listing, private
from timefuse.estimators.parameter_checks import (
    Predictors,
    StudyParameters,
    Terms,
    Weighting,
    check_between,
    check_choice,
    check_count,
)
from timefuse.estimators.targets import SurvivalTarget, Target
from timefuse.features.history_columns import with_history_columns
from timefuse.features.keys import GivenKeys
from timefuse.features.opening import source_of, table_of
from timefuse.features.preprocess import TimedRows
from timefuse.features.source import Data, sorted_codes, unmasked
from timefuse.features.table import Table
from timefuse.features.timeline import Timeline, check_timepoints, read_times
from timefuse.limits import MAX_ORDER
from timefuse.reading.column_schema import Column
from timefuse.spelling import as_names
from timefuse.warning import warn


@dataclass(frozen=True)
class Inputs:
    """The columns of the training `X`, and the positions of those that are not predictors."""

    names: tuple[Hashable, ...]
    by_name: bool
    time: int | None
    subject: int | None
    cluster: int | None = None

    def predictor_positions(self) -> list[int]:
        return [j for j in range(len(self.names)) if j not in (self.time, self.subject, self.cluster)]


@dataclass(frozen=True)
class Extras:
    """What a model may have beyond straight lines. Arrays are per input predictor.

    Terms of the kinds "curves" (with gaps), "history" and "interactions" are screened by their scores: the `required`
    kinds always, the `optional` ones unless tuning does better without. The predictors in `history_of` get their
    history terms untested. Those in `history_named` were named one by one, which the findings follow.
    """

    optional: frozenset[str]
    required: frozenset[str]
    history_of: Array
    history_named: Array
    winsorize: bool


@dataclass(frozen=True)
class FitSettings:
    """The options that every fit shares. Arrays are per input predictor."""

    weighting: Weighting
    standardize: bool
    # Whether the optional extras are used.
    terms: Terms
    extras: Extras
    adjusted: Array
    # An infinite factor leaves a predictor out.
    factors: Array
    fusion_factors: Array
    groups: Array
    # None has them detected.
    invariant: Array | None
    trend_order: int
    intercept_order: int
    symmetric: bool
    tol: float
    max_iter: int

    @property
    def screened(self) -> frozenset[str]:
        """The kinds of term to screen."""
        return self.extras.required | (self.extras.optional if self.terms == "flexible" else frozenset())


@dataclass(frozen=True)
class Study:
    """`rows` are the labelled rows to train on, in an order that does not depend on the input's.

    `units` number, for each row of the table, what folds keep together and standard errors take as
    independent: its cluster, or else its subject. `shortlists` are the predictors that tuning chose in its training
    sets, by `rows_digest`, and `fold_fits` what it fitted there, by `training_digest`. All parts of a study share both.
    """

    table: Table
    inputs: Inputs
    timeline: Timeline
    target: Target
    weights: Array
    settings: FitSettings
    rows: Array
    units: Array
    shortlists: dict[bytes, Any] = field(default_factory=dict)
    fold_fits: dict[bytes, Any] = field(default_factory=dict)

    def trained_on(self, rows: Array) -> "Study":
        """The study as if these were the only labelled rows."""
        return replace(self, rows=rows, target=self.target.trained_on(rows, self.weights))

    def rows_digest(self) -> bytes:
        return blake2b(self.rows.tobytes()).digest()

    def training_digest(self) -> bytes:
        """Equal for parts of a study that have the same rows, weights and classes."""
        classes = repr(self.target.outputs).encode(errors="backslashreplace")
        return blake2b(self.rows.tobytes() + self.weights[self.rows].tobytes() + classes).digest()

    def without_tuning(self) -> "Study":
        """With nothing of what tuning has learned in the study's folds."""
        return replace(self, shortlists={}, fold_fits={})

    def with_trend_order(self, order: int) -> "Study":
        return replace(self, settings=replace(self.settings, trend_order=order))

    def with_terms(self, terms: Terms) -> "Study":
        return replace(self, settings=replace(self.settings, terms=terms))

    def with_factors(self, factors: Array, fusion_factors: Array) -> "Study":
        return replace(self, settings=replace(self.settings, factors=factors, fusion_factors=fusion_factors))

    def narrowed(self) -> "Study":
        """Without the columns that are left out. It gives the same fits more quickly, but no model to keep."""
        old, kept = self.settings, np.flatnonzero(np.isfinite(self.settings.factors))
        if len(kept) == len(old.factors):
            return self
        settings = replace(
            old,
            extras=replace(
                old.extras, history_of=old.extras.history_of[kept], history_named=old.extras.history_named[kept]
            ),
            adjusted=old.adjusted[kept],
            factors=old.factors[kept],
            fusion_factors=old.fusion_factors[kept],
            groups=old.groups[kept],
            invariant=None if old.invariant is None else old.invariant[kept],
        )
        return replace(self, table=self.table.narrowed(kept), settings=settings).without_tuning()

    def for_inference(self, history: bool = True) -> "Study":
        """With straight lines through the values as they are, whatever the model has.

        With `history`, the mean so far and the change of each column named in that option are further predictors.
        """
        old, named = self.settings, np.flatnonzero(self.settings.extras.history_named & history)
        table = with_history_columns(self.table, named) if len(named) else self.table
        n_new, nothing = len(table.columns) - len(self.table.columns), np.zeros(len(table.columns), dtype=bool)
        settings = replace(
            old,
            terms="linear",
            extras=Extras(frozenset(), frozenset(), nothing, nothing, winsorize=False),
            adjusted=np.pad(old.adjusted, (0, n_new)),
            factors=np.append(old.factors, np.ones(n_new)),
            fusion_factors=np.append(old.fusion_factors, np.ones(n_new)),
            groups=np.append(old.groups, old.groups.max() + 1 + np.arange(n_new)),
            invariant=None if old.invariant is None else np.pad(old.invariant, (0, n_new)),
        )
        return replace(self, table=table, settings=settings)

    def part(self, rows: Array) -> "Study":
        """Some of the rows, perhaps repeated, with the same classes and base so that coefficients compare."""
        return replace(self, rows=rows)

    def own_timeline(self) -> Timeline:
        """With the timepoints at which the study has rows."""
        if isinstance(self.target, SurvivalTarget) and self.timeline.intervals:
            return self.target.occupied(self.timeline, self.rows)
        return self.timeline.with_points(self.table.times[self.rows])

    def arrange(self, rows: Array, timeline: Timeline | None = None) -> TimedRows:
        """These rows by timepoint, of `own_timeline` by default. Start–stop rows become episodes."""
        timeline = timeline or self.own_timeline()
        if isinstance(self.target, SurvivalTarget) and timeline.intervals:
            return self.target.split(timeline, rows)
        return TimedRows.arrange(self.table, rows, timeline)


def read_study(options: StudyParameters, X: Data, target: Target, sample_weight: ArrayLike | None) -> Study:
    """Check everything that a fit needs."""
    source = source_of(X)
    if len(target.labelled) != len(source):
        raise InputError(f"X has {counted(len(source), 'row')} but y has {len(target.labelled):,}; they must match.")
    keys = {"time": options.time, "subject": options.subject, "cluster": options.cluster}
    time, subject, cluster = (None if name is None else source.position(name, key) for key, name in keys.items())
    for other, position in (("subject", subject), ("cluster", cluster)):
        if time is not None and time == position:
            raise InputError(f"`time` and `{other}` both name column {source.names[time]!r}.")
    cluster = None if cluster == subject else cluster
    if time is None and options.time_step is not None and target.entries is None:
        raise InputError("`time_step` needs `time`, the column to bin.")
    inputs = Inputs(tuple(source.names), source.is_frame, time, subject, cluster)
    positions = inputs.predictor_positions()
    if not positions:
        raise InputError("X has no predictor: its only columns are the time, the subject or the cluster.")
    predictors = Predictors(source.names, positions)
    settings = _read_settings(options, predictors)
    if settings.extras.history_of.any() and (subject is None or (time is None and target.entries is None)):
        raise InputError("`history` needs `subject` and `time`, which say which visits came earlier.")
    declared = {predictors.find(name, "categorical") for name in as_names(options.categorical)}
    columns: dict[int, Column] = {place: source.describe(place, j in declared) for j, place in enumerate(positions)}

    weights = read_weights(sample_weight, len(source), target.labelled)
    used = target.labelled & (weights > 0)
    if not used.any():
        raise InputError("No row has both a label and a weight above zero, so there is nothing to fit.")
    time_column = pd.Series(np.zeros(len(source))) if time is None else source.column(time)
    timeline, exact, binned = read_times(time_column, options.time_step)
    for key, position in (("time", time), ("subject", subject)):
        if position is not None:
            _check_placed(source.column(position), used, key)
    if isinstance(target, SurvivalTarget) and target.entries is not None:
        exact = binned = target.start_times(None if time is None else exact, time_column.name, timeline.kind == "dates")
        timeline = target.intervals(timeline, used)
    else:
        check_timepoints(timeline, binned[used], time_column.name)

    clusters = () if cluster is None else (sorted_codes(source.column(cluster))[0],)
    given = GivenKeys.of(source, subject, time, exact, binned, (target.values, weights, *clusters))
    table = table_of(source, columns, given)
    units = table.subjects if cluster is None else read_units(source.column(cluster), table, used)
    rows = table.order[used[table.order]]
    return Study(table, inputs, timeline, target, weights, settings, rows, units).trained_on(rows)


def read_units(column: pd.Series, table: Table, used: Array) -> Array:
    """Each row's cluster. An unlabelled row may lack one: it takes its subject's, or else stands apart."""
    clusters = sorted_codes(column)[0]
    known = clusters >= 0
    _refuse_missing(column, used & ~known, "cluster")
    of_subject = clusters.max() + 1 + np.arange(table.subjects.max() + 1)
    of_subject[table.subjects[known]] = clusters[known]
    units = of_subject[table.subjects]
    if (moved := known & (units != clusters)).any():
        own = column[known & (table.subjects == table.subjects[moved.argmax()])]
        raise InputError(
            f"`cluster`: {len(np.unique(table.subjects[moved])):,} subjects are in more than one cluster of "
            f"{column.name!r}, such as the one in {private(listing(map(repr, own.unique().tolist())))}. "
            "Give each subject one cluster, for example their first."
        )
    if len(np.unique(units[used])) == 1:
        raise InputError(f"`cluster`: all labelled rows are in one cluster of {column.name!r}; several are needed.")
    return units


def _read_settings(options: StudyParameters, predictors: Predictors) -> FitSettings:
    check_choice(options.weighting, get_args(Weighting), "weighting")
    check_choice(options.standardize, (True, False), "standardize")
    check_choice(options.terms, get_args(Terms), "terms")
    check_choice(options.symmetric, (True, False), "symmetric")
    for option, order in (("trend_order", options.trend_order), ("intercept_order", options.intercept_order)):
        check_choice(order, range(MAX_ORDER + 1), option)
    extras = _read_extras(options, predictors)
    adjusted = predictors.chosen(options.adjust_for, "adjust_for")
    factors, fusion_factors = predictors.factors(options.penalty_factor)
    if np.isinf(factors[adjusted]).any():
        raise InputError("An infinite `penalty_factor` leaves a predictor out, so that cannot be in `adjust_for`.")
    if np.isinf(factors).all():
        raise InputError("Every `penalty_factor` is infinite, which leaves no predictor.")
    return FitSettings(
        options.weighting,
        bool(options.standardize),
        "flexible" if extras.optional else "linear",
        extras,
        adjusted,
        factors,
        fusion_factors,
        predictors.groups(options.groups),
        predictors.invariant(options.time_invariant),
        int(options.trend_order),
        int(options.intercept_order),
        bool(options.symmetric),
        check_between(options.tol, 0, 1, "tol"),
        check_count(options.max_iter, 1, "max_iter"),
    )


def _read_extras(options: StudyParameters, predictors: Predictors) -> Extras:
    check_choice(options.interactions, ("auto", True, False), "interactions")
    check_choice(options.winsorize, (True, False), "winsorize")
    history = options.history
    is_auto, is_switch = isinstance(history, str) and history == "auto", isinstance(history, bool | np.bool_)
    named = predictors.matching(None if is_auto or is_switch else history, "history")
    optional = {
        "curves": options.terms == "flexible",
        "history": is_auto,
        "interactions": options.interactions == "auto",
    }
    return Extras(
        frozenset(kind for kind, wanted in optional.items() if wanted),
        frozenset(["interactions"] if options.interactions and not optional["interactions"] else []),
        named | (is_switch and bool(history)),
        named,
        bool(options.winsorize),
    )


def read_weights(sample_weight: ArrayLike | None, n_rows: int, labelled: Array | None = None) -> Array:
    """A weight for each row. Only an unlabelled row may lack one."""
    if sample_weight is None:
        return np.ones(n_rows)
    try:
        weights = np.array(unmasked(sample_weight), dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"`sample_weight` must hold numbers: {private(error)}") from None
    if weights.ndim == 0:
        weights = np.full(n_rows, weights)
    if weights.shape != (n_rows,):
        raise InputError(
            f"`sample_weight` needs one number for each of {n_rows:,} rows, but has shape {weights.shape}."
        )
    if labelled is not None:
        weights[np.isnan(weights) & ~labelled] = 0.0
    if (wrong := ~(np.isfinite(weights) & (weights >= 0))).any():
        raise InputError(
            f"`sample_weight` must be finite and not negative, but row {wrong.argmax()} has "
            f"{private(weights[wrong][0])}."
        )
    return weights


def _refuse_missing(column: pd.Series, missing: Array, option: str) -> None:
    if missing.any():
        raise InputError(
            f"`{option}`: column {column.name!r} is missing in the labelled rows "
            f"{private(listing(column.index[missing]))}. Fill it in or drop those rows."
        )


def _check_placed(column: pd.Series, used: Array, option: str) -> None:
    """Rows without a time or subject cannot be used, and must not vanish unnoticed."""
    missing = column.isna().to_numpy()
    _refuse_missing(column, missing & used, option)
    if missing.any():
        message = (
            f"{int(missing.sum()):,} unlabelled rows have no {column.name!r}, so they lend no values to other visits."
        )
        warn(message)
