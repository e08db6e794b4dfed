"""The options that each command takes. The docstring of a group heads its part of the help."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated as A
from typing import NamedTuple, Self

from timefuse.options.data_options import ColumnOptions, ReadingOptions
from timefuse.options.group import Group, kinds_of
from timefuse.options.kinds import (
    Count,
    File,
    Names,
    Numbers,
    Positive,
    Switch,
    Text,
)
from timefuse.options.model_options import (
    Convergence,
    CoxOptions,
    DescentOptions,
    ModelRoles,
    Penalties,
    Rule,
    Shape,
    TuningOptions,
    default_of,
)
from timefuse.options.outcome_options import OutcomeOptions, Sampling
from timefuse.spelling import fold


@dataclass(frozen=True, kw_only=True)
class Question(Group):
    """A question stated in advance"""

    exposure: A[list[str] | None, Names("COLS", "Estimate these, given time and --adjust-for alone.", common=True)] = (
        None
    )
    by: A[str | None, Text("COL", "Also estimate --exposure in each group of this column.")] = None
    imputations: A[
        int | None,
        Count(
            "N",
            "Imputations of confounders; 0 turns it off. Default: 10 to 50 if over 3% of rows have a gap.",
            0,
            1000,
        ),
    ] = None


@dataclass(frozen=True, kw_only=True)
class Checks(Group):
    """Findings, performance and stability"""

    fdr: A[float | None, Positive("F", "The false discovery rate of the findings. Default: 0.05.")] = None
    nested: A[
        bool | None,
        Switch(
            "",
            "Tune again in each outer fold, for scores to publish. Default: in a small study, on 3 folds.",
            True,
        ),
    ] = None
    outer_folds: A[
        int | None, Count("N", "Folds for held-out performance; 0 skips it. Default: 5, or 3 in a very large study.", 0)
    ] = None
    subsamples: A[
        int | None, Count("N", "Subsamples for importance. Default: the held-out folds' training sets, or else 4.", 1)
    ] = None
    subsample_fraction: A[float | None, Positive("F", "The share of subjects in each. Default: 0.75.")] = None
    retune: A[bool | None, Switch("", "Tune again in each subsample. Default: only with --paper.", True)] = None
    intervals: A[
        bool | None,
        Switch("", "Intervals for the model's own blocks, by splitting the subjects. Writes intervals.csv."),
    ] = None
    bootstrap: A[int | None, Count("N", "Stability bands from N resamples, say 200. Writes stability.csv.", 2)] = None
    level: A[float | None, Positive("F", "The level of those intervals and bands. Default: 0.95.")] = None


@dataclass(frozen=True, kw_only=True)
class Running(Group):
    """Running"""

    seed: A[int | None, Count("N", f"Seeds all splits of subjects. {default_of('random_state')}", 0, 2**32 - 1)] = None
    jobs: A[int | None, Count("N", "Fits to run at once. Default: all cores. The result is the same.")] = None
    scheduler: A[str | None, Text("ADDRESS", "Run on this Dask cluster, such as tcp://HOST:8786.")] = None

    def for_resampling(self) -> dict[str, int]:
        """Under the names of the estimators and of the functions that refit them."""
        named = {"random_state": self.seed, "n_jobs": self.jobs}
        return {name: value for name, value in named.items() if value is not None}


@dataclass(frozen=True, kw_only=True)
class Output(Group):
    """Output"""

    out: A[Path | None, File("DIR", "The folder for the results.", common=True)] = None
    overwrite: A[bool | None, Switch("", "Replace an earlier result.")] = None


# A dataclass lists the fields of its last base first.
@dataclass(frozen=True, kw_only=True)
class Modelling(
    Output,
    Running,
    TuningOptions,
    Penalties,
    ReadingOptions,
    Sampling,
    Convergence,
    Shape,
    ModelRoles,
    OutcomeOptions,
    ColumnOptions,
):
    """What `fit` and `compare` share."""


@dataclass(frozen=True, kw_only=True)
class Options(DescentOptions, Checks, Rule, CoxOptions, Question, Modelling):
    """All that `analyse` and `timefuse fit` take."""

    @property
    def fixes_penalties(self) -> bool:
        names = self.given(Penalties)
        return {"lambda1", "lambda2"} <= set(names) and all(isinstance(getattr(self, name), float) for name in names)

    @property
    def role_columns(self) -> dict[str, str]:
        """The columns that define the outcome and the sample, by their option."""
        roles = Options(
            outcome=self.outcome,
            event_time=self.event_time,
            event=self.event,
            follow_up=self.follow_up,
            last_seen=self.last_seen,
            stop=self.stop,
            weights=self.weights,
            cluster=self.cluster,
            birth_date=self.birth_date,
        )
        return roles.keywords()

    @property
    def weights_for_censoring(self) -> bool:
        return not (self.paper or self.cox) if self.censoring_weights is None else self.censoring_weights

    def with_paths(self, change: Callable[[Path], Path]) -> Self:
        """With every path changed. A joined data frame is named by a word, so that its rows are not kept."""
        tables = [change(table) if isinstance(table, Path) else Path("(a data frame)") for table in self.join or ()]
        start, out = (path and change(path) for path in (self.start, self.out))
        return replace(self, join=list(tables) or None, start=start, out=out)

    @property
    def clusters(self) -> bool:
        """Whether anything larger than a subject is kept together."""
        return self.cluster is not None and fold(self.cluster) != fold(self.subject)


@dataclass(frozen=True, kw_only=True)
class Predicting(ReadingOptions):
    """Predicting"""

    durations: A[
        list[float] | None, Numbers("VALUES", "For a Cox model: survival this long after each visit.", common=True)
    ] = None


@dataclass(frozen=True, kw_only=True)
class Validating(Output, ReadingOptions, Sampling, OutcomeOptions):
    """Validating"""

    by: A[str | None, Text("COL", "Also score each group of this column, such as sex.", common=True)] = None
    event_of_interest: A[str | None, kinds_of(CoxOptions)["event_of_interest"]] = None


class RunSettings(NamedTuple):
    """The options of the same names, with their defaults. There are no findings where `fdr` is None."""

    fdr: float | None = 0.05
    # None leaves it to the size of the study.
    nested: bool | None = None
    outer_folds: int = 5
    subsamples: int = 4
    subsample_fraction: float = 0.75
    retune: bool = False
    bootstrap: int = 0
    level: float = 0.95
    seed: int = 0
    jobs: int = -1

    @classmethod
    def of(cls, options: Options) -> "RunSettings":
        usual = cls(fdr=None, nested=False, retune=True) if options.paper else cls()
        return usual._replace(**{name: value for name, value in options.keywords().items() if name in cls._fields})
