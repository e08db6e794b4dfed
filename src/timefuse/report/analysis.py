"""All that is known of one run, for the report and the command line to tell."""

import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from timefuse.errors import InputError
from timefuse.estimators.survival import SurvivalModel
from timefuse.estimators.view import view
from timefuse.inference.evaluation import Evaluation
from timefuse.solver.penalty import Lambdas
from timefuse.spelling import as_text

# Every file that a report puts among its figures.
FIGURE_NAME = re.compile(
    r"((importance|heatmap|stability)-\d+(-\w+)?|calibration|risk_groups|class_counts|intercepts"
    r"|baseline_hazard|tuning)\.svg"
)


@dataclass(frozen=True)
class Cohort:
    """`rows_skipped` were no visits, so are not among `rows_read`; `rows_left_out` are."""

    X: pd.DataFrame
    y: Any
    subject: Any
    time: Any
    base_class: str | None
    rows_read: int
    rows_skipped: dict[str, int]
    rows_left_out: dict[str, int]
    columns_left_out: dict[str, str]
    notes: list[str]

    @cached_property
    def _used_ids(self) -> pd.Series:
        return self.X[self.subject][pd.DataFrame(self.y).notna().all(axis=1).to_numpy()]

    @property
    def rows_used(self) -> int:
        return len(self._used_ids)

    @property
    def subjects_used(self) -> int:
        return int(self._used_ids.nunique())

    def check_folds(self, outer_folds: int) -> None:
        """The library's own message would name --folds."""
        if self.subjects_used < outer_folds:
            raise InputError(
                f"--outer-folds is {outer_folds}, but only {self.subjects_used} subjects have a labelled row."
            )


class Resampling(NamedTuple):
    """The flags of the same names, with their defaults filled in."""

    nested: bool
    outer_folds: int
    subsamples: int
    subsample_fraction: float
    retune: bool
    bootstrap: int
    level: float
    seed: int


@dataclass(frozen=True)
class Analysis:
    """`estimator` is the fitted procedure, and also the `model` unless the paper's algorithm refitted it."""

    file: Path
    options: dict[str, Any]
    flags: str
    cohort: Cohort
    estimator: Any
    model: Any
    resampling: Resampling
    evaluation: Evaluation | None
    importance: pd.DataFrame
    intervals: pd.DataFrame | None
    stability: pd.DataFrame | None
    warnings: list[str]
    simulated: bool = False

    @property
    def is_cox(self) -> bool:
        return isinstance(self.model, SurvivalModel)

    @property
    def is_tuned(self) -> bool:
        return hasattr(self.estimator, "best_params_")

    @property
    def has_several_classes(self) -> bool:
        """Apart from the base."""
        return len(view(self.model).outputs) > 1

    @property
    def event(self) -> str:
        """What a Cox model waits for."""
        code = self.options.get("event_of_interest")
        return "the event" if code is None else f"{self.options['event']} = {code}"

    @property
    def ratio(self) -> str:
        return str(view(self.model).ratio).replace("_", " ")

    @property
    def penalties(self) -> dict[str, float]:
        params = self.estimator.best_params_ if self.is_tuned else self.estimator.get_params()
        return {name: params[name] for name in Lambdas._fields if name in params}

    @property
    def penalties_in_use(self) -> dict[str, float]:
        """The two that define the method, and any other that is not 0."""
        return {name: value for name, value in self.penalties.items() if value or name in ("lambda1", "lambda2")}

    @property
    def class_counts(self) -> dict[str, int]:
        model = self.model
        names = ["censored", "event"] if self.is_cox else map(as_text, model.classes_)
        counts = model.event_counts_ if self.is_cox else model.class_counts_
        return dict(zip(names, counts.sum(axis=0).tolist(), strict=True))
