"""What inference, plots, the report and the front ends may know of a fitted model."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from timefuse.compiled import Array, read_only
from timefuse.estimators.added_terms import AddedTerm, TermsGain, gain_of_terms, list_added_terms
from timefuse.estimators.classifier import Classifier
from timefuse.estimators.leniency import Leniency, leniency_in
from timefuse.estimators.model import Model
from timefuse.estimators.problem import make_design
from timefuse.estimators.study import Inputs, read_units
from timefuse.estimators.survival import SurvivalModel
from timefuse.estimators.targets import Episodes
from timefuse.features.opening import source_of
from timefuse.features.preprocess import Preprocessor, TimedRows
from timefuse.features.profile import Profile
from timefuse.features.source import Data, Source
from timefuse.features.table import Table
from timefuse.features.terms import ModelColumns
from timefuse.features.timeline import Timeline
from timefuse.reading.column_schema import Column
from timefuse.solver.penalty import Lambdas


@dataclass(frozen=True)
class ModelView:
    """Model column j is named `names[j]`, and comes from the input column `columns[owners[j]]`.

    It is part of the predictor that users are shown as `terms.shown_names[terms.shown[j]]`.
    """

    inputs: Inputs
    timeline: Timeline
    columns: tuple[Column, ...]
    terms: ModelColumns
    owners: Array
    names: Array
    # (model columns, timepoints, outputs), per unit
    trajectories: Array
    # (timepoints, outputs); for a Cox model, what makes the average visit's risk score 0
    intercepts: Array
    # What each model column was divided by
    scale: Array
    lambdas: Lambdas
    trend_order: int
    # Empty for a Cox model
    classes: list[Hashable]
    # The classes other than the base, or "event"
    outputs: list[Hashable]
    # The base's position among all classes; 0 for a Cox model
    base: int
    # "odds_ratio" or "hazard_ratio"
    ratio: str
    efron: bool
    outcome_name: str | None
    # (timepoints, classes): labelled rows, and their summed weights. A Cox model has censored rows, then events.
    counts: Array
    totals: Array
    weighted: bool
    # For each input column, whether later visits may fill it
    invariant: Array
    # (timepoints, input columns): what stands in for a gap; 0 where no coefficient needs it
    fills: Array
    # The mean of each model column, and the predictors' distribution: None in a model of format 1
    means: Array | None
    profile: Profile | None
    preprocessor: Preprocessor
    # None unless tuning compared the model with and without its optional terms
    terms_gain: TermsGain | None
    # The places in `columns` of the predictors that can change a prediction
    used: Array
    # The names of the columns that new visits need: the subject, the time and those predictors
    needed: list[Hashable]
    # None without `relax`
    leniency: Leniency | None

    @property
    def flexible(self) -> bool:
        """Whether the model has columns for curves, gaps, history or products."""
        return bool(self.terms.added.any())

    @property
    def winsorized(self) -> bool:
        """Whether numbers are held within limits."""
        return self.preprocessor.limits is not None

    def added_terms(self) -> list[AddedTerm]:
        """The curves, gaps, history terms and products that have an effect, the largest first."""
        return list_added_terms(self.terms, self.trajectories * self.scale[:, None, None])

    def log_odds_at(self, means: Array) -> Array:
        """(timepoints, outputs) for a visit with these values of the model columns."""
        return self.intercepts + np.tensordot(means, self.trajectories, 1)

    def sizes(self) -> Array:
        """(shown predictors, timepoints, outputs); see `ModelColumns.sizes`."""
        return self.terms.sizes(self.trajectories * self.scale[:, None, None])

    def strengths(self) -> Array:
        """(shown predictors, outputs): the mean size, over rows so that thin times count little."""
        return np.average(self.sizes(), axis=1, weights=self.counts.sum(axis=1))

    def curve(self, shown: int) -> tuple[Array, Array] | None:
        """A bending predictor's usual values, and the log ratio of each to its median: (values, timepoints, outputs).

        The curve is straight between those values. None if the predictor does not bend.
        """
        for curve, own in zip(self.terms.curves, self.terms.of_curves, strict=True):
            if own[0] == shown and self.trajectories[own[1:]].any():
                values = curve.usual_values()
                heights = curve.at(values) - curve.at(np.array([curve.median]))
                return values, np.tensordot(heights.T, self.trajectories[own], 1)
        return None

    def gap(self, shown: int) -> Array | None:
        """(timepoints, outputs): what this predictor's being missing adds. None if it adds nothing."""
        own = self.trajectories[(self.terms.shown == shown) & (self.terms.roles == "gap")]
        return own[0] if own.any() else None


def view(model: Model) -> ModelView:
    trajectories, training = read_only(model._trajectories()), model._training
    terms, is_classifier = training.preprocessor.terms, isinstance(model, Classifier)
    params = getattr(model, "best_params_", None) or model.get_params(deep=False)
    used = model._used_predictors()
    return ModelView(
        inputs=training.inputs,
        timeline=training.timeline,
        columns=terms.columns,
        terms=terms,
        owners=read_only(terms.owners),
        names=read_only(terms.names),
        trajectories=trajectories,
        intercepts=read_only(model._intercepts()),
        scale=read_only(model.scale_),
        lambdas=Lambdas(*(params.get(name, 0.0) for name in Lambdas._fields)),
        trend_order=training.trend_order,
        classes=model.classes_.tolist() if is_classifier else [],
        outputs=model._outputs(),
        base=model._base() if is_classifier else 0,
        ratio=model._ratio,
        efron=isinstance(model, SurvivalModel) and model.ties == "efron",
        outcome_name=training.outcome_name,
        counts=read_only(model.class_counts_ if is_classifier else model.event_counts_),
        totals=read_only(training.totals),
        weighted=training.weighted,
        invariant=read_only(training.preprocessor.invariant),
        fills=read_only(training.preprocessor.fills),
        means=None if training.means is None else read_only(training.means),
        profile=training.profile,
        preprocessor=training.preprocessor,
        terms_gain=gain_of_terms(model.cv_results_, model.best_index_) if hasattr(model, "cv_results_") else None,
        used=used,
        needed=[training.inputs.names[place] for place in training.needed(used)],
        leniency=leniency_in(getattr(model, "cv_results_", {})),
    )


class NewVisits(NamedTuple):
    """Visits as a fitted model sees them, in the order of their rows."""

    # (outputs, rows), intercepts included
    eta: Array
    timepoints: Array
    # Clusters, if the model had them and these visits have too; else subjects
    units: Array
    table: Table


def column_means(model: Model, X: Data, weights: Array) -> Array:
    """The weighted mean of each model column over these visits."""
    table, training = model._read(source_of(X), warn=False), model._training
    visits = TimedRows.arrange(table, table.order, training.timeline)
    return make_design(training.preprocessor, table, visits).moments(weights[visits.rows])[0]


def far_outside(model: Model, X: Data) -> Array | None:
    """For each visit, the predictors in which it lies far outside training. None if the model is too old to know."""
    if model._training.bounds is None:
        return None
    outlying = model._training.outlying(model._read(source_of(X), warn=False))
    return None if outlying is None else outlying.marks()


def read_new(model: Model, X: Data) -> NewVisits:
    source = source_of(X)
    table = model._read(source, warn=False)
    return NewVisits(*model._linear_predictor(table), _units(model, source, table), table)


def read_episodes(model: SurvivalModel, X: Data, y: Data) -> tuple[NewVisits, Array, Episodes]:
    """The labelled rows as episodes in order of timepoint: as the model sees them, their rows, and their outcomes."""
    source = source_of(X)
    table, visits, episodes = model._read_episodes(source, y)
    eta, units = model._predict_visits(table, visits), _units(model, source, table)[visits.rows]
    return NewVisits(eta, visits.timepoints(), units, table), visits.rows, episodes


def _units(model: Model, source: Source, table: Table) -> Array:
    cluster = model._training.cluster_position(source)
    if cluster is None:
        return table.subjects
    return read_units(source.column(cluster), table, np.zeros(len(table), dtype=bool))
