"""All that is known of one run, for the report, the summary and run.json to tell. It holds no predictor's rows."""

from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd

from timefuse.errors import shareable, spell_options
from timefuse.estimators.model import Model
from timefuse.estimators.survival import SurvivalModel
from timefuse.estimators.view import view
from timefuse.exposure.results import Associations, Exposures
from timefuse.findings import Findings
from timefuse.issues import Note
from timefuse.options.catalogue import Options, RunSettings
from timefuse.options.group import as_flag
from timefuse.outcomes.censoring.weights import CensoringSummary
from timefuse.performance.evaluation import Evaluation
from timefuse.report.characteristics import Characteristics
from timefuse.solver.penalty import Lambdas
from timefuse.spelling import as_names, as_text


@dataclass(frozen=True)
class Flow:
    """`rows_skipped` were no visits, so are not among `rows_read`; `rows_left_out` are.

    `yes_no_columns` held yes and no, or true and false, which were read as 1 and 0.
    """

    subjects_read: int
    subjects_used: int
    rows_read: int
    rows_used: int
    rows_left_out: dict[str, int]
    rows_skipped: dict[str, int]
    columns_left_out: dict[str, str]
    notes: list[Note]
    yes_no_columns: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Scored:
    """A model and a cohort that it was scored on. `warnings` are marked, and `labels` are the variables'.

    `people` counts the subjects with each outcome on some row, and `event` is the value that is a Cox model's event.
    """

    file: Path | None
    options: Options
    flow: Flow
    censoring: CensoringSummary | None
    labels: dict[str, str]
    warnings: list[str]
    y: pd.Series | pd.DataFrame
    people: dict[str, int]
    event: str | None
    model: Model
    evaluation: Evaluation | None

    @property
    def is_cox(self) -> bool:
        return isinstance(self.model, SurvivalModel)

    @property
    def ratio(self) -> str:
        return view(self.model).ratio.replace("_", " ")

    @property
    def class_counts(self) -> dict[str, int]:
        """Labelled rows, whatever their weight."""
        labels = self.y["event"].map({0: "censored", 1: "event"}) if self.is_cox else self.y.dropna().map(as_text)
        names = ["censored", "event"] if self.is_cox else map(as_text, self.model.classes_)
        counts = labels.value_counts()
        return {name: int(counts.get(name, 0)) for name in names}

    @property
    def shown_options(self) -> Options:
        """Those that shape the result."""
        return replace(self.options, out=None, overwrite=None)

    @property
    def shareable_warnings(self) -> list[str]:
        return [spell_options(shareable(message), as_flag) for message in self.warnings]


@dataclass(frozen=True, kw_only=True)
class Run(Scored):
    """`estimator` is the fitted procedure, and also the `model` unless the paper's algorithm refitted it.

    `alarms` are those of the warnings that belong on the first screen.
    """

    estimator: Model
    characteristics: Characteristics
    exposures: Exposures | None
    findings: Findings | None
    associations: Associations | None
    alarms: list[str]
    importance: pd.DataFrame
    ranked_in_folds: bool
    intervals: pd.DataFrame | None
    stability: pd.DataFrame | None
    simulated: bool = False

    @property
    def plan(self) -> RunSettings:
        return RunSettings.of(self.options)

    @property
    def shown_alarms(self) -> list[str]:
        return [spell_options(message, as_flag) for message in self.alarms]

    @property
    def confounders(self) -> list[str]:
        """As the file spells them."""
        return [str(name) for name in as_names(self.estimator.adjust_for)]

    @property
    def searched(self) -> bool:
        """Whether the search had any predictor to try besides the exposures and the confounders."""
        stated = {own.name for own in self.exposures.exposures} if self.exposures else set()
        stated |= set(self.confounders)
        return self.findings is not None and any(column.name not in stated for column in view(self.model).columns)

    @property
    def is_tuned(self) -> bool:
        return not self.options.fixes_penalties

    @property
    def has_several_classes(self) -> bool:
        """Apart from the base."""
        return len(view(self.model).outputs) > 1

    @property
    def penalties(self) -> dict[str, float]:
        params = self.estimator.best_params_ if self.is_tuned else self.estimator.get_params()
        return {name: params[name] for name in Lambdas._fields if name in params}

    @property
    def penalties_in_use(self) -> dict[str, float]:
        """The two that define the method, and any other that is not 0."""
        return {name: value for name, value in self.penalties.items() if value or name in ("lambda1", "lambda2")}
