"""An exposure's models of all classes, under one adjustment, in one group and one imputation."""

from copy import copy
from typing import NamedTuple

import numpy as np

from timefuse.compiled import Array
from timefuse.errors import counted
from timefuse.exposure.adjusted_model import Confounders, FitRows, Side, count_visits, sides_of
from timefuse.exposure.exposure_column import ExposureColumn
from timefuse.exposure.exposure_model import FEWEST_UNITS, Change, ExposureModel
from timefuse.exposure.groups import units_within
from timefuse.exposure.pooling import NO_TEST, Estimated, JointTest
from timefuse.exposure.results import Tally
from timefuse.exposure.standardisation import Population, standardise
from timefuse.findings.study_columns import StudyColumns


class ContrastFit(NamedTuple):
    """What the models say of one contrast for one class. Without a log ratio there is an `obstacle`."""

    log_ratio: Estimated
    obstacle: str = ""
    score_test: JointTest = NO_TEST
    change: Change | None = None
    risks: Estimated | None = None
    without_far_out: Estimated | None = None


class GroupModels:
    """A group's confounders bend as in the `whole` cohort, which shows a bend more surely.

    The whole cohort is also fitted without the `n_far_out` rows that have a value far from all others.
    """

    def __init__(
        self,
        columns: StudyColumns,
        exposure: ExposureColumn,
        confounders: Confounders | None,
        chosen: Array,
        whole: "GroupModels | None",
    ) -> None:
        self._columns, self._exposure, self._confounders, self.sides = columns, exposure, confounders, sides_of(columns)
        self.chosen = chosen & confounders.complete if confounders else chosen
        self._units = units_within(columns, self.chosen)
        self.models: dict[int, ExposureModel] = self._fit(self.chosen, confounders, whole.models if whole else {})
        self._summarise()
        self.n_far_out, self._trimmed = 0, dict[int, ExposureModel]()
        if whole is None:
            confounders = confounders and confounders.without_far_out()
            kept = self.chosen & ~exposure.far_out & (confounders.complete if confounders else True)
            self.n_far_out = count_visits(columns, self.chosen & ~kept)
            if self.n_far_out:
                self._trimmed = self._fit(kept, confounders, {})

    def refitted(self, confounders: Confounders) -> "GroupModels":
        """The same models in another imputation."""
        other = copy(self)
        other.models = {k: model.refitted(confounders) for k, model in self.models.items()}
        other._trimmed = {k: model.refitted(confounders) for k, model in self._trimmed.items()}
        other._summarise()
        return other

    def _summarise(self) -> None:
        self._changes = {k: model.changes() for k, model in self.models.items()}
        self._risks = self._standardised()

    def _fit(
        self, chosen: Array, confounders: Confounders | None, like: dict[int, ExposureModel]
    ) -> dict[int, ExposureModel]:
        models = {}
        for k, side in enumerate(self.sides):
            if sample := FitRows.of(self._columns, side, chosen, self._units):
                bending = like[k].bending if k in like else None
                models[k] = ExposureModel(self._columns, side, sample, self._exposure, confounders, bending)
        return models

    def _standardised(self) -> dict[int, list[Estimated]]:
        models, columns, rows = list(self.models.values()), self._columns, np.flatnonzero(self.chosen)
        if not models or models[0].sample.is_cox:
            return {}
        weights, units = columns.weights[rows], self._units[rows]
        risks = standardise(models, Population(rows, weights / weights.sum(), units), self._exposure.settings(rows))
        return dict(zip(self.models, risks, strict=True))

    def contrast(self, k: int, place: int) -> ContrastFit:
        if k not in self.models:
            return ContrastFit(Estimated(*np.full(3, np.nan)), self._why_not(k, place))
        log_ratio = self.models[k].log_ratios.at(place)
        trimmed = self._trimmed[k].log_ratios.at(place) if k in self._trimmed else None
        if np.isnan(log_ratio.estimate):
            test = self.models[k].score_test(place)
            return ContrastFit(log_ratio, self._why_not(k, place), test, without_far_out=trimmed)
        risks = self._risks[k][place] if self._risks else None
        return ContrastFit(log_ratio, change=self._changes[k].get(place), risks=risks, without_far_out=trimmed)

    def tally(self, side: Side, holders: Array) -> Tally:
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
            return f"its rows are those of only {units_text(self._columns, n_units)}"
        if model and np.isfinite(model.score_test(place).p):
            return "the outcomes are separated, or too few rows bear on it"
        return "the exposure does not vary at equal time" + " and confounders" * bool(self._confounders)


def units_text(columns: StudyColumns, count: int) -> str:
    return counted(count, "subject" if columns.study.inputs.cluster is None else "cluster")
