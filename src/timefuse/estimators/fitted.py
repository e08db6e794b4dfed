"""What a fitted model keeps besides its public attributes, and how it reads new visits by that."""

from dataclasses import dataclass, replace

import numpy as np

from timefuse.compiled import Array
from timefuse.errors import InputError, listing, private, unknown_name
from timefuse.estimators.problem import Problem
from timefuse.estimators.study import Inputs
from timefuse.features.keys import GivenKeys
from timefuse.features.opening import table_of
from timefuse.features.outlying import Outlying, learn_bounds
from timefuse.features.preprocess import Preprocessor
from timefuse.features.profile import Profile
from timefuse.features.source import Source
from timefuse.features.table import Table
from timefuse.features.timeline import Timeline
from timefuse.warning import warn


@dataclass(frozen=True)
class Training:
    """What was learned from the training rows before the solver. The fits of one path share it."""

    inputs: Inputs
    timeline: Timeline
    preprocessor: Preprocessor
    trend_order: int
    # (timepoints, classes): sums of sample weights. A Cox model has censored rows, then events.
    totals: Array
    weighted: bool
    outcome_name: str | None
    # Format 1 has neither the weighted mean of each model column nor the profile.
    means: Array | None
    profile: Profile | None
    # (2, input columns): beyond these a value is far outside training. Formats 1 and 2 have none.
    bounds: Array | None

    @classmethod
    def of(cls, problem: Problem, used: Array) -> "Training":
        """For solutions that are zero outside the (model columns, T) mask `used`."""
        study, weights = problem.study, problem.sample_weights
        weighted, preprocessor = bool((weights != weights[0]).any()), _final_preprocessor(problem, used)
        means, known = problem.moments[0], np.full((2, len(study.table.columns)), np.nan)
        if not weighted and preprocessor.limits is None:
            known[:, preprocessor.owners] = problem.moments
            known[:, preprocessor.owners[preprocessor.terms.added]] = np.nan
        profile = Profile.of(study.table, study.rows, known)
        order, totals = study.settings.trend_order, problem.totals(weights)
        inputs = preprocessor.terms.inputs_of(np.asarray(used.any(axis=1)))
        numbers = inputs[study.table.may_bend[inputs]]  # not sparse ones, which would have to be made dense
        summaries = (study.target.name, means, profile, learn_bounds(study.table, study.rows, numbers, profile))
        return cls(study.inputs, problem.timeline, preprocessor, order, totals, weighted, *summaries)

    def outlying(self, table: Table) -> Outlying | None:
        """What in these visits is far from training, among the numbers that the model uses."""
        if self.bounds is None or self.profile is None:
            return None
        return Outlying.find(table, self.bounds, self.profile)

    def needed(self, used: Array) -> list[int]:
        """The positions in training of the subject, the time and these predictors."""
        keys = [place for place in (self.inputs.subject, self.inputs.time) if place is not None]
        return [*keys, *np.array(self.inputs.predictor_positions())[used].tolist()]

    def read(self, source: Source, model_name: str, used: Array, starts: Array | None = None) -> Table:
        """New visits, with the training columns. A frame may lack all but the `used` predictors, and they are empty.

        The `starts` of start–stop rows stand in for a time column.
        """
        places, inputs = self._locate(source, model_name, used), self.inputs
        exact = binned = np.zeros(len(source)) if starts is None else starts
        if inputs.time is not None:
            column = source.column(places[inputs.time])
            if column.isna().any():
                raise InputError(
                    f"`time`: column {column.name!r} is missing in the rows "
                    f"{private(listing(column.index[column.isna()]))}. Fill it in or drop those rows."
                )
            exact, binned = self.timeline.read(column, source.asked_for)
        columns = [replace(column, levels=()) if column.levels else column for column in self.preprocessor.columns]
        positions = inputs.predictor_positions()
        predictors = {places[j]: column for j, column in zip(positions, columns, strict=True) if j in places}
        subject, time = (None if key is None else places[key] for key in (inputs.subject, inputs.time))
        if self.timeline.intervals and time is None and starts is None:
            subject = None  # nothing says which of a subject's rows came first
        table = table_of(source, predictors, GivenKeys.of(source, subject, time, exact, binned))
        if len(predictors) < len(columns):
            table = table.padded(columns, np.isin(positions, list(places)))
        self.preprocessor.warn_of_unseen(table, used)
        return table

    def cluster_position(self, source: Source) -> int | None:
        """Where new data hold the cluster column, if they do."""
        names, cluster = self.inputs.names, self.inputs.cluster
        if cluster is not None and self.inputs.by_name and source.is_frame:
            return source.names.index(names[cluster]) if names[cluster] in source.names else None
        return cluster if len(source.names) == len(names) else None

    def _locate(self, source: Source, model_name: str, used: Array) -> dict[int, int]:
        """Where the training columns lie in new data: by name in frames, else by position."""
        names = self.inputs.names
        wanted = [j for j in range(len(names)) if j != self.inputs.cluster]
        if self.inputs.by_name and source.is_frame:
            places = {name: position for position, name in enumerate(source.names)}
            if missing := [names[j] for j in sorted(self.needed(used)) if names[j] not in places]:
                others = sorted(places.keys() - set(names), key=places.__getitem__)
                hint = f" {unknown_name(missing[0], others, 'X')}" if others else ""
                raise InputError(
                    f"X lacks columns that the model was trained with: {listing(map(repr, missing))}.{hint}"
                )
            return {j: places[names[j]] for j in wanted if names[j] in places}
        named_then, named_now = (all(isinstance(name, str) for name in own) for own in (names, source.names))
        if named_then:  # in scikit-learn's words, which users filter by
            message = f"X does not have valid feature names, but {model_name} was fitted with feature names"
            warn(message)
        elif named_now:
            message = f"X has feature names, but {model_name} was fitted without feature names"
            warn(message)
        if len(source.names) not in (len(names), len(wanted)):
            raise InputError(
                f"X has {len(source.names)} features, but {model_name} is expecting {len(names)} features as input."
            )
        return {j: j if len(source.names) == len(names) else place for place, j in enumerate(wanted)}


def _final_preprocessor(problem: Problem, used: Array) -> Preprocessor:
    """The preprocessor to keep for predictions. Warns of columns that cannot take part."""
    table, preprocessor = problem.study.table, problem.preprocessor
    empty = np.setdiff1d(table.empty_columns(problem.visits.rows), np.flatnonzero(preprocessor.invariant))
    single = np.setdiff1d(np.arange(len(table.columns)), preprocessor.owners)
    if len(idle := np.union1d(empty, single)):
        names = listing(repr(table.columns[j].name) for j in idle)
        message = f"These columns are empty or have one category in the labelled rows, so have no effect: {names}."
        warn(message)
    followed = preprocessor.owners[preprocessor.terms.roles == "change"]
    if len(fixed := np.setdiff1d(np.flatnonzero(problem.study.settings.extras.history_named), followed)):
        names = listing(repr(table.columns[j].name) for j in fixed)
        message = f"`history`: these columns change within too few subjects to have a history: {names}."
        warn(message)
    detect = problem.study.settings.invariant is None
    if problem.timeline.intervals:  # as in training, a row's fill is the same in all intervals
        rows, owners = problem.unsplit.rows, preprocessor.owners
        training = (table, problem.unsplit, problem.study.weights[rows], detect, np.c_[used.any(axis=1)])
        whole = replace(preprocessor, fills=preprocessor.fills[:1])
        return whole.with_fills(*training, lambda columns, _: table.take(rows, owners[columns])).over(used.shape[1])
    # A fill is read from the predictor's own column, even where only a bend of it is used.
    cells = np.vstack([used, np.zeros(used.shape[1], dtype=bool)])
    numeric = np.flatnonzero(preprocessor.terms.added & table.is_numeric[preprocessor.owners])
    np.logical_or.at(cells, preprocessor.terms.first_of(preprocessor.owners[numeric]), used[numeric])
    problem.design.load(cells)
    return preprocessor.with_fills(table, problem.visits, problem.sample_weights, detect, used, problem.design.cells)
