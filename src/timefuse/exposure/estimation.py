"""The way in: from a study and the names of its exposures to their estimates."""

from collections.abc import Hashable, Iterator, Sequence
from itertools import product

import numpy as np
import pandas as pd

from timefuse.compiled import Array
from timefuse.errors import InputError, listing
from timefuse.estimators.parameter_checks import Predictors
from timefuse.estimators.study import Study
from timefuse.exposure.adjusted_model import (
    Confounders,
    FitRows,
    Side,
    as_columns,
    count_visits,
    outcome_of,
    sides_of,
)
from timefuse.exposure.exposure_column import ExposureColumn
from timefuse.exposure.exposure_model import FEWEST_UNITS, Change, ExposureModel
from timefuse.exposure.groups import Subgroups, is_one_cluster, p_groups, units_within
from timefuse.exposure.results import (
    Adjustment,
    Exposure,
    ExposureEstimate,
    Exposures,
    StandardisedRisks,
    Tally,
)
from timefuse.exposure.standardisation import Population, standardise
from timefuse.findings.results import Ratio, counted
from timefuse.findings.study_columns import StudyColumns
from timefuse.spelling import as_text
from timefuse.threads import serial_blas

_FEW_UNITS = 30


def estimate_exposures(
    study: Study | StudyColumns, exposures: Sequence[Hashable], by: pd.Series | None = None
) -> Exposures:
    """Each exposure's ratios given time alone, and given time and the study's `adjust_for`, and nothing else.

    One exposure is adjusted for another only if `adjust_for` names that, and never for itself. `by` has a value for
    each row of X, and repeats the estimates in each of its groups.
    """
    with serial_blas:
        columns = as_columns(study)
        study, inputs = columns.study, columns.study.inputs
        predictors = Predictors(list(inputs.names), inputs.predictor_positions())
        owners = dict.fromkeys(predictors.find(name, "exposure") for name in exposures)
        groups = None if by is None else Subgroups.read(columns, by)
        estimated = tuple(_estimate(columns, owner, groups) for owner in owners)
    n_units = len(np.unique(study.units[study.rows]))
    ratio_name, base_class = outcome_of(study)
    return Exposures(
        exposures=estimated,
        by=groups.name if groups else None,
        groups=tuple(groups.members) if groups else (),
        timeline=columns.timeline,
        time_name=str(inputs.names[inputs.time]) if inputs.time is not None and inputs.by_name else "time",
        ratio_name=ratio_name,
        base_class=base_class,
        n_visits=len(study.rows),
        n_units=n_units,
        notes=tuple(_notes(columns, estimated, groups, n_units)),
    )


def _estimate(columns: StudyColumns, owner: int, groups: Subgroups | None) -> Exposure:
    exposure, confounders = ExposureColumn.read(columns, owner), Confounders.read(columns, besides=owner)
    if groups and groups.name == exposure.name:
        raise InputError(f"`by` and `exposure` both name column {exposure.name!r}, so no group has anyone to compare.")
    by_adjustment = []
    for given in [None, confounders] if confounders.names else [None]:
        whole = _GroupModels(columns, exposure, given, exposure.observed, None)
        members = groups.members if groups else {}
        parts = {
            name: _GroupModels(columns, exposure, given, whole.chosen & own, whole) for name, own in members.items()
        }
        by_adjustment.append((whole, parts))
    estimates = []
    n_classes = len(columns.study.target.outputs)
    for k, place, (whole, parts) in product(range(n_classes), range(len(exposure.terms)), by_adjustment):
        p = p_groups([part.models[k] for part in parts.values() if k in part.models], place)
        estimates += [own.estimate(k, place, name, p) for name, own in [(None, whole), *parts.items()]]
    far_out = {exposure.name: exposure.far_out, **confounders.far_out}
    return Exposure(
        name=exposure.name,
        levels=exposure.levels,
        confounders=confounders.names,
        n_missing=count_visits(columns, ~exposure.observed),
        n_incomplete=count_visits(columns, exposure.observed & ~confounders.complete),
        far_out=tuple(name for name, rows in far_out.items() if (rows & exposure.observed).any()),
        estimates=tuple(estimates),
    )


class _GroupModels:
    """The models of all classes under one adjustment, in the cohort or in one group of it.

    A group's confounders bend as in the `whole` cohort, which shows a bend more surely.
    """

    def __init__(
        self,
        columns: StudyColumns,
        exposure: ExposureColumn,
        confounders: Confounders | None,
        chosen: Array,
        whole: "_GroupModels | None",
    ) -> None:
        self._columns, self._exposure, self.sides = columns, exposure, sides_of(columns)
        self._adjustment: Adjustment = "confounders" if confounders else "time"
        self.chosen = chosen & confounders.complete if confounders else chosen
        self._units = units_within(columns, self.chosen)
        self.models: dict[int, ExposureModel] = {}
        for k, side in enumerate(self.sides):
            if sample := FitRows.of(columns, side, self.chosen, self._units):
                bending = whole.models[k].bending if whole else None
                self.models[k] = ExposureModel(columns, side, sample, exposure, confounders, bending)
        self._changes = {k: model.changes(with_periods=whole is None) for k, model in self.models.items()}
        self._risks = self._standardised()
        self._n_far_out, self._trimmed = (0, {}) if whole else self._without_far_out(confounders)

    def _without_far_out(self, confounders: Confounders | None) -> tuple[int, dict[int, ExposureModel]]:
        """The number of rows with a value far from all others, and the models without them, if there are any."""
        columns, exposure = self._columns, self._exposure
        confounders = confounders and confounders.without_far_out()
        kept = self.chosen & ~exposure.far_out & (confounders.complete if confounders else True)
        n_far_out, models = count_visits(columns, self.chosen & ~kept), {}
        for k in self.models if n_far_out else ():
            if sample := FitRows.of(columns, self.sides[k], kept, self._units):
                models[k] = ExposureModel(columns, self.sides[k], sample, exposure, confounders, None)
        return n_far_out, models

    def _standardised(self) -> dict[int, list[StandardisedRisks]]:
        models, columns, rows = list(self.models.values()), self._columns, np.flatnonzero(self.chosen)
        if not models or models[0].sample.is_cox:
            return {}
        weights, units = columns.weights[rows], self._units[rows]
        risks = standardise(models, Population(rows, weights / weights.sum(), units), self._exposure.settings(rows))
        return dict(zip(self.models, risks, strict=True))

    def estimate(self, k: int, place: int, group: str | None, p_between: float) -> ExposureEstimate:
        exposure, side, model = self._exposure, self.sides[k], self.models.get(k)
        exposed, reference = exposure.holders(place)
        ratio = model.ratio(place) if model else Ratio(np.nan, np.nan, np.nan)
        estimable = bool(np.isfinite(ratio.value))
        change = self._changes[k][place] if model else Change(np.nan, None)
        return ExposureEstimate(
            predictor=exposure.name,
            outcome=side.label,
            contrast=exposure.contrasts[place],
            level=exposure.levels[place + 1] if exposure.levels else None,
            adjustment=self._adjustment,
            group=group,
            exposed=self._tally(side, exposed),
            reference=None if reference is None else self._tally(side, reference),
            ratio=ratio,
            p=model.p(place) if model else np.nan,
            p_change=change.p,
            p_groups=p_between,
            over_time=change.band,
            risks=self._risks[k][place] if estimable and self._risks else None,
            bending=model.bending if model else (),
            obstacle="" if estimable else self._why_not(k, place),
            periods=change.periods,
            n_far_out=self._n_far_out,
            without_far_out=self._trimmed[k].ratio(place) if k in self._trimmed else None,
        )

    def _tally(self, side: Side, holders: Array) -> Tally:
        columns, counts = self._columns, []
        for rows in (self.chosen & holders, self.chosen & holders & side.events):
            subjects = columns.study.table.subjects[columns.visits.rows[rows]]
            counts += [len(np.unique(subjects)), count_visits(columns, rows)]
        return Tally(*counts)

    def _why_not(self, k: int, place: int) -> str:
        side, exposure, model = self.sides[k], self._exposure, self.models.get(k)
        names = (exposure.levels[place + 1], exposure.levels[0]) if exposure.levels else (None, None)
        for level, holders in zip(names, exposure.holders(place), strict=True):
            if holders is None:
                continue
            own, where = self.chosen & holders, "" if level is None else f" at level {level!r}"
            if not own.any():
                return f"there are no rows{where}"
            if not (own & side.events).any():
                return f"there is no event{where}"
            if not (model and model.sample.is_cox) and not (own & side.compared & ~side.events).any():
                return f"no row{where} is of the base class"
        if model and (n_units := len(model.sample.unit_codes)) < FEWEST_UNITS:
            return f"its rows are those of only {_units(self._columns, n_units)}"
        if model and np.isfinite(model.p(place)):
            return "the outcomes are separated, or too few rows bear on it"
        return "the exposure does not vary at equal time" + " and confounders" * (self._adjustment == "confounders")


def _notes(
    columns: StudyColumns, exposures: Sequence[Exposure], groups: Subgroups | None, n_units: int
) -> Iterator[str]:
    n_rows = len(columns.study.rows)
    for exposure in exposures:
        name = exposure.name
        if exposure.n_missing:
            yield f"{exposure.n_missing:,} of {n_rows:,} labelled rows had no {name!r}, so could not be used."
        if exposure.n_incomplete:
            yield (
                f"{exposure.n_incomplete:,} of the {n_rows - exposure.n_missing:,} labelled rows with {name!r} lacked "
                "a confounder, so could not be used for the estimates given confounders."
            )
        if lacking := dict.fromkeys(_describe(estimate) for estimate in exposure.estimates if estimate.obstacle):
            yield f"Some ratios of {name!r} cannot be estimated: {listing(lacking)}."
    if groups:
        yield from _group_notes(columns, groups)
    if n_units < _FEW_UNITS:
        yield f"With only {_units(columns, n_units)}, the exposure's intervals are rough."


def _group_notes(columns: StudyColumns, groups: Subgroups) -> Iterator[str]:
    if n_outside := count_visits(columns, ~np.any(list(groups.members.values()), axis=0)):
        yield f"{n_outside:,} of {len(columns.study.rows):,} labelled rows had no {groups.name!r}, so joined no group."
    if single := [name for name, rows in groups.members.items() if is_one_cluster(columns, rows)]:
        which = "each group" if len(single) == len(groups.members) else f"each of {listing(map(repr, single))}"
        yield (
            f"In {groups.name!r}, {which} is one cluster. Its interval takes its subjects as independent, so holds for "
            "that cluster alone."
        )


def _units(columns: StudyColumns, count: int) -> str:
    return counted(count, "subject" if columns.study.inputs.cluster is None else "cluster")


def _describe(estimate: ExposureEstimate) -> str:
    group = "" if estimate.group is None else f" in group {estimate.group!r}"
    return f"{estimate.contrast.words} for {as_text(estimate.outcome)!r}{group} ({estimate.obstacle})"
