"""The confounders of one exposure, with their gaps filled several times. No such value goes anywhere else.

A confounder is predicted by the other confounders, the exposure, time and the outcome, at the visit and on average over
the subject's visits. For Cox's model the outcome is the event and the cumulative hazard (White and Royston 2009).
"""

from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np

from timefuse.compiled import Array
from timefuse.exposure.adjusted_model import (
    Confounders,
    FitRows,
    count_visits,
    input_name,
    model_columns,
    sides_of,
    time_spline,
)
from timefuse.exposure.exposure_column import ExposureColumn
from timefuse.exposure.imputation_chain import KnownValues, Variable, draw_donors
from timefuse.exposure.imputed_confounders import ImputedConfounders, TermBases
from timefuse.features.preprocess import recode
from timefuse.findings.study_columns import StudyColumns
from timefuse.stats.sandwich import cluster_sums

# Unless told otherwise, confounders are imputed if more than this share of the rows lack one.
_TOLERATED_LOSS = 0.03
FIRST_COUNT, _MOST_COUNT = 10, 50
_FEWEST_DONORS = 10
# The bootstrap of fewer clusters would rest on a handful of them, so it draws subjects.
_FEWEST_CLUSTERS = 30
_TIME_KNOTS, _SUBJECTS_PER_TERM = 4, 20


def count_imputations(requested: int | None, n_incomplete: int, n_rows: int) -> int:
    if requested is None:
        return FIRST_COUNT if n_incomplete > _TOLERATED_LOSS * n_rows else 0
    return requested if n_incomplete else 0


def advised_count(missing_information: float) -> int:
    """The percentage of missing information, rounded up to tens.

    Chance in the imputations then moves an estimate by a tenth of its error at most (White, Royston and Wood 2011).
    """
    return int(np.clip(10 * np.ceil(10 * missing_information), FIRST_COUNT, _MOST_COUNT))


class Imputer:
    """It works on the table's rows, of the subjects who have the exposure at a labelled row.

    Those labelled rows are the `analysed` ones. The others, such as a last visit, still say what a subject is like.
    """

    def __init__(self, columns: StudyColumns, exposure: ExposureColumn, confounders: Confounders) -> None:
        self._columns, self._exposure, self._confounders = columns, exposure, confounders
        table, analysed = columns.study.table, columns.visits.rows[exposure.observed]
        rows = table.rows_of_subjects(analysed)[0]
        self._rows = rows[np.isfinite(table.exact_times[rows])]
        self._subjects = np.unique(table.subjects[self._rows], return_inverse=True)[1]
        places = np.zeros(len(table), dtype=np.int64)
        places[self._rows] = np.arange(len(self._rows))
        # Where each of the study's rows or episodes with the exposure lies among these rows.
        self._places = places[analysed]
        self._n_episodes = np.bincount(self._places, minlength=len(self._rows))
        self._analysed = self._n_episodes > 0
        adjusted = np.flatnonzero(columns.study.settings.adjusted).tolist()
        owners = {input_name(columns, owner): owner for owner in adjusted}
        families = {name: model_columns(columns, owners[name]) for name in confounders.names}
        self._families = {name: family for name, family in families.items() if family}
        self._variables = {name: self._read(family) for name, family in self._families.items()}

    @property
    def gaps(self) -> dict[str, int]:
        """For each confounder with gaps, the number of analysed rows that lack it."""
        counts = {name: count_visits(self._columns, self._lacking(name)) for name in self._families}
        return {name: count for name, count in counts.items() if count}

    def _lacking(self, name: str) -> Array:
        return np.asarray(self._exposure.observed & ~self._columns[self._families[name][0]].observed)

    def obstacle(self) -> str:
        """Why imputed values would be guesses; empty if nothing stands in the way."""
        exposure, sides = self._exposure, sides_of(self._columns)
        kinds = {f"{exposure.name!r} is {level!r}": rows for level, rows in _level_rows(exposure).items()}
        kinds |= {f"the outcome is {side.label!r}": side.events for side in sides}
        kinds["there is no event"] = ~np.any([side.events for side in sides], axis=0)
        for name in self.gaps:
            known = self._analysed & ~self._variables[name].gaps
            if len(np.unique(self._subjects[known])) < _FEWEST_DONORS:
                return f"fewer than {_FEWEST_DONORS} subjects have {name!r}"
            for where, rows in kinds.items():
                places = np.unique(self._places[rows[exposure.observed]])
                if len(places) >= _FEWEST_DONORS and not known[places].any():
                    return f"{name!r} is never recorded where {where}"
        return ""

    def impute(self, groups: Collection[Array], seed: int) -> "Imputations":
        """`groups` are masks over the study's rows, in which the exposure will be estimated too."""
        grouped = self._by_row(np.array([np.any(list(groups), axis=0)]))[0] > 0 if groups else self._analysed
        # Groups that are made from a confounder are unknown where it is, and would pass for a perfect predictor.
        variables = [
            variable._replace(uses_groups=2 * (variable.gaps & grouped).sum() >= (variable.gaps & self._analysed).sum())
            for variable in self._variables.values()
        ]
        chain = draw_donors(variables, self._setting(groups), np.random.default_rng(seed))
        observed = {name: self._columns[family[0]].observed for name, family in self._families.items()}
        bases = TermBases(self._confounders, observed, {name: self._lacking(name) for name in self.gaps})
        return Imputations(self._confounders, bases, map(self._fills, chain))

    def _fills(self, donors: list[Array]) -> dict[str, Array]:
        fills = {}
        for (name, variable), drawn in zip(self._variables.items(), donors, strict=True):
            if (lacking := self._lacking(name)[self._exposure.observed]).any():
                sources = np.arange(len(self._rows))
                sources[variable.gaps] = drawn
                values = variable.values[:, sources[self._places[lacking]]]
                fills[name] = values.astype(bool) if len(values) > 1 else values
        return fills

    def _read(self, family: list[int]) -> Variable:
        """A value far from all others is held at its fence, so that it neither bends a regression nor is copied."""
        columns, table, owner = self._columns, self._columns.study.table, self._columns.owners[family[0]]
        given = table.take(self._rows, np.array([owner]))[0].astype(np.float64)
        if levels := columns.levels(family[0]):
            given = recode(given, table.columns[owner].levels, replace(table.columns[owner], levels=levels))[0]
        known, of_subject = ~np.isnan(given), np.full(self._subjects[-1] + 1, np.nan)
        of_subject[self._subjects[known]] = given[known]
        if fixed := bool((of_subject[self._subjects] == given)[known].all()):
            given = of_subject[self._subjects]
        if not levels:
            return Variable(np.clip(given, *columns.fences(family[0]))[None], fixed)
        return Variable(np.where(np.isnan(given), np.nan, given == np.arange(1, len(levels))[:, None]), fixed)

    def _sums(self, values: Array) -> Array:
        """From (columns, the study's rows) to these rows: over a start–stop row's episodes, and 0 if not analysed."""
        return cluster_sums(values[:, self._exposure.observed].astype(np.float64), self._places, len(self._rows))

    def _by_row(self, values: Array) -> Array:
        return np.asarray(self._sums(values) / np.maximum(self._n_episodes, 1))

    def _setting(self, groups: Collection[Array]) -> KnownValues:
        columns, subjects, analysed = self._columns, self._subjects, self._analysed
        exposure, outcome, time = self._by_row(self._exposure.terms), self._outcome(), self._time()
        terms, n_subjects = [exposure, outcome, time], subjects[-1] + 1
        members = self._by_row(np.array(list(groups))) if groups else np.empty((0, len(subjects)))
        group_terms = [members]
        # What the analysis asks about must be in the imputations, or they would hide it.
        for wanted, products in (
            (group_terms, _products(members[1:], exposure)),
            (terms, _products(time[:1], exposure)),
            (terms, _products(outcome, exposure)),
            (group_terms, _products(members[1:], outcome)),
            (terms, _products(time[:1], outcome)),
        ):
            if sum(map(len, [*terms, *group_terms, products])) * _SUBJECTS_PER_TERM <= n_subjects:
                wanted.append(products)
        # A subject's outcomes tell more as they grow in number.
        of_subject = cluster_sums(np.vstack([outcome, analysed]), subjects, n_subjects)[:, subjects]
        units = np.unique(columns.study.units[self._rows], return_inverse=True)[1]
        events = outcome[: len(columns.study.target.outputs)]
        cells = _codes(events) * (len(exposure) + 1) + (_codes(exposure) if self._exposure.levels else 0)
        return KnownValues(
            subjects=subjects,
            units=units if units.max() + 1 >= _FEWEST_CLUSTERS else subjects,
            weights=self._by_row(columns.weights[None])[0],
            cells=np.where(analysed, cells, cells.max() + 1),
            terms=self._spread(np.vstack(terms)),
            subject_terms=of_subject if n_subjects < len(subjects) else of_subject[:0],
            group_terms=self._spread(np.vstack(group_terms)),
        )

    def _spread(self, terms: Array) -> Array:
        """The rows that are not analysed get the subject's mean over those that are."""
        subjects, analysed = self._subjects, self._analysed
        means = cluster_sums(terms, subjects, subjects[-1] + 1, analysed * 1.0) / np.bincount(subjects, analysed)
        return np.where(analysed, terms, means[:, subjects])

    def _outcome(self) -> Array:
        """An indicator of each class but the base, or of the event with Nelson and Aalen's cumulative hazard."""
        columns, sides = self._columns, sides_of(self._columns)
        events = self._sums(np.array([side.events for side in sides]))
        sample = FitRows.of(columns, sides[0], self._exposure.observed)
        if sample is None or not sample.is_cox:
            return events
        hazard = np.zeros((1, len(columns.weights)))
        hazard[0, sample.rows] = sample.likelihood.at(np.zeros(len(sample.rows))).curvature / sample.likelihood.weights
        return np.vstack([events, self._sums(hazard)])

    def _time(self) -> Array:
        times = self._columns.study.table.exact_times[self._rows]
        return time_spline(times, np.flatnonzero(self._analysed), _TIME_KNOTS, 0.05)


class Imputations:
    """Numbered from 0, and drawn when first asked for. A draw has each confounder's values at the rows that lack it."""

    def __init__(self, given: Confounders, bases: TermBases, draws: Iterator[dict[str, Array]]) -> None:
        self._given, self._bases, self._draws = given, bases, draws
        self._complete = given.complete | np.any(list(bases.lacking.values()), axis=0)
        self._drawn: list[dict[str, Array]] = []

    def confounders(self, number: int) -> ImputedConfounders:
        while len(self._drawn) <= number:
            self._drawn.append(next(self._draws))
        values = dict(self._given.values)
        for name, rows in self._bases.lacking.items():
            values[name] = values[name].copy()
            values[name][:, rows] = self._drawn[number][name]
        return ImputedConfounders(values, self._complete, self._given.far_out, self._bases)


def _level_rows(exposure: ExposureColumn) -> dict[str, Array]:
    codes = _codes(exposure.terms)
    return {level: codes == code for code, level in enumerate(exposure.levels)}


def _codes(indicators: Array) -> Array:
    """0 where none of them holds, and else the number of the one that does, from 1."""
    return np.asarray(np.arange(1, len(indicators) + 1) @ (indicators > 0.5))


def _products(first: Array, second: Array) -> Array:
    return np.asarray(first[:, None] * second).reshape(-1, second.shape[1])
