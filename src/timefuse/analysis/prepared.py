"""What `prepare` returns."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from timefuse.errors import InputError
from timefuse.features.opening import source_of
from timefuse.features.source import Source
from timefuse.issues import Issue, stop_at, warn_of
from timefuse.outcomes.censoring.weights import CensoringSummary
from timefuse.performance.evaluation import Evaluation
from timefuse.reading.lazy_table import Spread
from timefuse.reading.recipe import Recipe
from timefuse.reading.visits import Visits
from timefuse.report.run import Flow
from timefuse.resampling.weighting import Weights
from timefuse.spelling import find_names, fold

_Evaluation = TypeVar("_Evaluation", bound=Evaluation)


@dataclass(frozen=True)
class Cohort:
    """`used` marks the rows that have a label and a weight. `labels` are what to call the columns.

    Rows that are not `chosen` were left out by `where`. They only lend their values, and results do not list them.

    Without a `subject` each row is another person, and without a `time` all rows start at 0. `people` counts the
    subjects with each class on some labelled row, or for a Cox model those with the `event` and the others.
    """

    X: pd.DataFrame | Spread
    y: pd.Series | pd.DataFrame
    subject: str | None
    time: str | None
    cluster: str | None
    base_class: str | None
    weights: Weights
    used: np.ndarray
    chosen: np.ndarray
    censoring: CensoringSummary | None
    flow: Flow
    labels: dict[Any, str]
    people: dict[str, int]
    event: str | None
    exposures: list[str]
    by: pd.Series | None
    time_step: float | str | None = None  # by which the model is to group the times

    @property
    def source(self) -> Source:
        """`X` with its labels, for an estimator to keep."""
        source = source_of(self.X)
        source.labels, source.asked_for = self.labels, self.used
        return source

    @property
    def sample_weight(self) -> np.ndarray | None:
        return None if (values := self.weights.values()) is None else np.asarray(values)

    @property
    def chosen_y(self) -> pd.Series | pd.DataFrame:
        return self.y[self.chosen]

    def of_chosen(self, evaluation: _Evaluation) -> _Evaluation:
        """With predictions for the rows of `chosen_y`."""
        weights = None if evaluation.weights is None else evaluation.weights[self.chosen]
        return replace(evaluation, predictions=evaluation.predictions[self.chosen], weights=weights)

    def check_folds(self, outer_folds: int) -> None:
        """The library's own message would name the inner folds."""
        if self.flow.subjects_used < outer_folds:
            raise InputError(
                f"`outer_folds` is {outer_folds}, but only {self.flow.subjects_used} subjects have a labelled row."
            )

    def predictors_named(self, wanted: list[str] | None, option: str) -> list[str]:
        """The predictors that an option's names and patterns stand for, or an error that says why one is none."""
        keys = {self.subject: "the subject", self.time: "the time", self.cluster: "the cluster"}
        predictors = [name for name in self.X if name not in keys]
        reasons = {fold(name): reason for name, reason in (keys | self.flow.columns_left_out).items() if name}
        if option == "adjust_for":  # every estimate is given the time already
            wanted = [name for name in wanted or () if self.time is None or fold(name) != fold(self.time)]
        for name in wanted or ():
            if fold(name) in reasons and fold(name) not in map(fold, predictors):
                raise InputError(f"`{option}`: column {name!r} is not a predictor ({reasons[fold(name)]}).")
        return find_names(predictors, wanted, f"`{option}`")


class Prepared(NamedTuple):
    """After a severe issue there is no cohort and no recipe. Without an outcome, the cohort is the bare visits."""

    cohort: Cohort | Visits | None
    recipe: Recipe | None
    issues: list[Issue]

    def labelled(self) -> Cohort:
        """The cohort, after raising the first severe issues as one error, or else the warnings."""
        self._tell()
        if not isinstance(self.cohort, Cohort):
            raise InputError("Define the outcome: either by `outcome`, or by `event_time`, `event` and `horizon`.")
        return self.cohort

    def unlabelled(self) -> Visits:
        """The same for options without an outcome."""
        self._tell()
        assert isinstance(self.cohort, Visits)
        return self.cohort

    def _tell(self) -> None:
        stop_at(self.issues)
        warn_of(self.issues)
