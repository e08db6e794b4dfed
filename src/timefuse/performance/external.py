"""Score a fitted model in another cohort, without refitting."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from timefuse.compiled import Array
from timefuse.errors import InputError, counted, listing, private
from timefuse.estimators.model import Model
from timefuse.estimators.study import read_units, read_weights
from timefuse.estimators.survival import SurvivalModel
from timefuse.estimators.targets import ClassTarget, class_log_probabilities
from timefuse.estimators.view import ModelView, NewVisits, read_episodes, read_new, view
from timefuse.features.opening import source_of
from timefuse.features.source import Data, Source, sorted_codes
from timefuse.performance import score_tables
from timefuse.performance.class_measures import ClassMeasures, match_classes
from timefuse.performance.covariate_shift import shift_table
from timefuse.performance.evaluation import Evaluation, tabulate
from timefuse.performance.score_tables import MODEL, TIME_ONLY, Measures
from timefuse.performance.scored_rows import ScoredRows, survival_truth
from timefuse.performance.survival_measures import SurvivalMeasures
from timefuse.performance.time_only import forecast_without_predictors
from timefuse.reading.lazy_table import computed
from timefuse.resampling.weighting import SampleWeight, Weights
from timefuse.spelling import as_text
from timefuse.stats.influence import FEWEST_SUBJECTS
from timefuse.warning import warn

_MISSING, _SMALL = "(missing)", "(small groups)"
_FORMAT_1 = (
    "The model's file does not describe its training data. Only the spread of numbers, the medians of the continuous "
    "predictors that it uses, and new categories could be compared; its baselines take all training rows alike."
)


@dataclass(frozen=True, kw_only=True)
class Validation(Evaluation):
    """An `Evaluation` of one fitted model. Its baselines, "majority" and "time_only", are those of training too.

    Attributes
    ----------
    groups : DataFrame or None
        For each `group` of `by`: `n_subjects`, `n_rows`, the model's measures as in `scores`, and `log_loss_gain`
        over time alone. Groups of fewer than 10 subjects are pooled without their names.
    shifts : DataFrame
        For each `predictor`, and each `level` of a category, a `statistic` in `training` and in the `new` rows,
        their standardised `difference`, the `spread_ratio` of standard deviations, the shares `missing_training`
        and `missing_new`, and whether any of these `differs` notably.
    notes : tuple of str
        What could not be scored or compared. They quote no cell.
    n_rows, n_subjects : int
        How many were scored.

    Examples
    --------
    >>> from timefuse import MultinomialFusedLasso, simulate_cohort
    >>> from timefuse.performance.external import validate_model
    >>> visits, _ = simulate_cohort(200)
    >>> old, new = visits[visits["id"] % 2 == 0], visits[visits["id"] % 2 == 1]
    >>> model = MultinomialFusedLasso(0.02, 0.1, lambda0=0.1, time="age", subject="id")
    >>> validate_model(model.fit(old.drop(columns="status"), old["status"]), new, new["status"]).n_subjects
    100
    """

    groups: pd.DataFrame | None
    shifts: pd.DataFrame
    notes: tuple[str, ...]
    n_rows: int
    n_subjects: int


def validate_model(
    model: Model,
    X: Data,
    y: ArrayLike,
    *,
    sample_weight: SampleWeight = None,
    cluster: Hashable | ArrayLike = None,
    by: Hashable | ArrayLike = None,
) -> Validation:
    """Score a fitted model's own predictions of new visits.

    `cluster` and `by` are each a column of `X` or a value for each row. Without `cluster`, standard errors are
    clustered as in training if `X` has that column, and otherwise by subject.
    """
    if not isinstance(model, Model):
        raise InputError(f"`model` must be a fitted timefuse estimator, not a {type(model).__name__}.")
    fitted, source = view(model), source_of(X)
    visits, rows, truth, notes = _read_labelled(model, fitted, X, computed(y))
    if isinstance(X, pd.DataFrame) and isinstance(y, pd.Series | pd.DataFrame) and not X.index.equals(y.index):
        warn("The index of y is not that of X. Rows are paired by position.")
    weights = read_weights(computed(Weights.read(sample_weight).values()), len(source))[rows]
    if not (used := weights > 0).any():
        raise InputError("No row has both a label and a weight above zero, so there is nothing to score.")
    rows, subjects, units = rows[used], visits.table.subjects[rows[used]], visits.units[used]
    if cluster is not None:
        is_scored = np.bincount(rows, minlength=len(source)) > 0
        units = read_units(_column(source, cluster, "cluster"), visits.table, is_scored)[rows]
    if len(np.unique(units)) == 1:  # a model trained across sites, tried at one
        units = subjects
    sample = ScoredRows(truth[used], weights[used], units, visits.timepoints[used], np.zeros_like(rows), rows)

    measures, forecasts = _forecast(model, fitted, visits.eta[:, used], visits.table.times[rows], sample)
    figures = score_tables.measure_models(measures, sample, forecasts)
    score_tables.warn_if_worse_than_time(figures, "Check that the predictors are coded and scaled as in training.")
    if absent := [repr(label) for k, label in enumerate(fitted.classes) if k not in sample.truth]:
        notes.append(f"No row has the class {listing(absent)}, so it has no AUC or calibration slope.")
    if len(sample.units) < FEWEST_SUBJECTS:
        notes.append(f"With only {len(sample.units)} independent subjects or clusters, the standard errors are rough.")
    if fitted.profile is None:
        notes.append(_FORMAT_1)
    shifts = shift_table(fitted, visits.table, rows[sample.opens_row], sample.timepoints[sample.opens_row])
    if fitted.inputs.by_name and source.is_frame:  # new data need not have the columns that the model does without
        lacking = [str(column.name) for column in fitted.columns if column.name not in source.names]
        shifts = shifts[~shifts["predictor"].isin(lacking)].reset_index(drop=True)
    groups = None
    if by is not None:
        members = _group_rows(_column(source, by, "by").iloc[rows], subjects)
        groups = pd.DataFrame([_score_group(*group, measures, sample, forecasts, subjects) for group in members])
        if members[-1][0] == _SMALL:
            notes.append(f"Groups of fewer than {FEWEST_SUBJECTS} subjects are pooled, and not scored if still so few.")
    return Validation(
        **vars(tabulate(measures, sample, forecasts, figures, source.index, False, fitted.outcome_name)),
        groups=groups,
        shifts=shifts,
        notes=tuple(notes),
        n_rows=int(sample.opens_row.sum()),
        n_subjects=len(np.unique(subjects)),
    )


def _read_labelled(model: Model, fitted: ModelView, X: Data, y: ArrayLike) -> tuple[NewVisits, Array, Array, list[str]]:
    """The visits or episodes that can be scored, their rows of X, their outcomes, and a note on the others."""
    if isinstance(model, SurvivalModel):
        visits, rows, episodes = read_episodes(model, X, y)
        return visits, rows, survival_truth(episodes), []
    visits = read_new(model, X)
    codes, notes = _read_classes(fitted, len(visits.table), y)
    rows = np.flatnonzero(codes >= 0)
    return (
        NewVisits(visits.eta[:, rows], visits.timepoints[rows], visits.units[rows], visits.table),
        rows,
        codes[rows],
        notes,
    )


def _read_classes(fitted: ModelView, n_rows: int, y: ArrayLike) -> tuple[Array, list[str]]:
    """Each row's position among the model's classes, or −1, and a note on labels that the model lacks."""
    target = ClassTarget.read(y, None)
    if len(target.codes) != n_rows:
        raise InputError(f"X has {counted(n_rows, 'row')} but y has {len(target.codes):,}; they must match.")
    places = match_classes(pd.Series(target.classes), fitted.classes)
    codes = np.append(places, -1)[target.codes]
    if not (n_new := int((target.labelled & (codes < 0)).sum())):
        return codes, []
    found, known = private(listing(map(repr, target.classes[places < 0].tolist()))), listing(map(repr, fitted.classes))
    if len(np.unique(codes[codes >= 0])) < 2:  # scores of one class would say nothing
        raise InputError(f"The outcome holds {found}, but the model predicts {known}. Code it as in training.")
    note = f"Rows of a class that the model cannot predict were not scored, which flatters it: {n_new:,}."
    warn(f"{note} They hold {found}; the model knows {known}.")
    return codes, [note]


def _column(source: Source, given: Hashable | ArrayLike, option: str) -> pd.Series:
    if not pd.api.types.is_list_like(given):
        return source.column(source.position(given, f"`{option}`"))
    if np.shape(np.asarray(given, dtype=object)) != (len(source),):
        raise InputError(f"`{option}` must name a column of X, or hold one value for each of its {len(source):,} rows.")
    return given if isinstance(given, pd.Series) else pd.Series(np.asarray(given, dtype=object), name=option)


def _forecast(
    model: Model, fitted: ModelView, eta: Array, times: Array, sample: ScoredRows
) -> tuple[Measures, dict[str, Array]]:
    if fitted.classes:
        totals = fitted.totals * (fitted.counts.sum() / fitted.totals.sum())
        baselines = forecast_without_predictors(fitted.timeline.points, totals, times)
        return ClassMeasures(fitted.classes, fitted.base), {
            MODEL: class_log_probabilities(eta, fitted.base)
        } | baselines
    measures, steps = SurvivalMeasures.of(sample.episodes, sample.weights, fitted.efron), model.baseline_hazard_
    timepoints = pd.Index(model.times_).get_indexer(steps["time"])
    baseline = (timepoints, steps["duration"].to_numpy(), np.log(steps["cumulative_hazard"].to_numpy()))
    own = measures.forecast(eta[0], sample.timepoints, sample.episodes, baseline)
    # The model does not keep the hazard that it would have had without predictors.
    level = np.full_like(own, np.nan)
    level[0] = 0.0
    return measures, {MODEL: own, "majority": level, TIME_ONLY: level}


def _group_rows(column: pd.Series, subjects: Array) -> list[tuple[str, Array]]:
    codes, levels = sorted_codes(column)
    codes, names = np.where(codes < 0, len(levels), codes), [*map(as_text, levels), _MISSING]
    large = np.bincount(np.unique([codes, subjects], axis=1)[0]) >= FEWEST_SUBJECTS
    groups = [(names[code], np.flatnonzero(codes == code)) for code in np.flatnonzero(large)]
    return groups if large[codes].all() else [*groups, (_SMALL, np.flatnonzero(~large[codes]))]


def _score_group(
    name: str, rows: Array, measures: Measures, sample: ScoredRows, forecasts: Mapping[str, Array], subjects: Array
) -> dict[str, str | float]:
    sample, n_subjects = sample.take(rows), len(np.unique(subjects[rows]))
    if len(sample.units) == 1:  # the group is a cluster
        sample = replace(sample, unit_codes=subjects[rows])
    figures = score_tables.measure_models(
        measures, sample, {own: forecasts[own][:, rows] for own in (MODEL, TIME_ONLY)}
    )
    gain = score_tables.gain(figures, TIME_ONLY, "log_loss")
    scores = score_tables.with_intervals(figures, MODEL) | gain.columns("log_loss_gain")
    if n_subjects < FEWEST_SUBJECTS:
        scores = dict.fromkeys(scores, np.nan)
    return {"group": name, "n_subjects": n_subjects, "n_rows": int(sample.opens_row.sum()), **scores}
