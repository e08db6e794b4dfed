"""Every option of an analysis. A group's docstring heads its part of the help."""

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated as A
from typing import Self

import pandas as pd

from timefuse.estimators.cox import CoxFusedLasso
from timefuse.estimators.multinomial import MultinomialFusedLasso
from timefuse.options.group import Group, kinds_of
from timefuse.options.values import (
    Choice,
    Codes,
    Count,
    Factors,
    File,
    Groups,
    NamedColumns,
    Names,
    Numbers,
    Penalty,
    Positive,
    Span,
    Switch,
    Tables,
    Text,
    Texts,
)
from timefuse.selection.criteria import RULES
from timefuse.selection.multinomial_cv import MultinomialFusedLassoCV
from timefuse.solver.penalty import MAX_ORDER
from timefuse.spelling import as_text, fold

Lambda = str | float | list[float] | None


def _default(name: str, plain: Callable[..., object] = MultinomialFusedLasso) -> str:
    """The estimators own their defaults."""
    fixed, tuned = (inspect.signature(kind).parameters.get(name) for kind in (plain, MultinomialFusedLassoCV))
    if fixed and tuned and fixed.default != tuned.default:
        return f"Default: {as_text(tuned.default)}; with fixed penalties or --paper, {as_text(fixed.default)}."
    return f"Default: {as_text(next(own.default for own in (fixed, tuned) if own))}."


@dataclass(frozen=True, kw_only=True)
class Columns(Group):
    """Columns (COLS is a comma list)"""

    subject: A[str | None, Text("COL", "The column that identifies a person.", common=True)] = None
    time: A[str | None, Text("COL", "The age, wave or date of a visit.", common=True)] = None
    time_step: A[float | str | None, Span("S", "Bin the times; for dates, days or text like 26W.", common=True)] = None
    exclude: A[list[str] | None, Names("COLS", "Columns to leave out. All others are predictors.", common=True)] = None
    categorical: A[list[str] | None, Names("COLS", "Columns whose numbers are categories.", common=True)] = None
    time_invariant: A[
        list[str] | None,
        Names("COLS", "Predictors whose gaps a later visit may fill. Default: none; with --paper, detected."),
    ] = None


@dataclass(frozen=True, kw_only=True)
class Labels(Group):
    """Outcome: --outcome, or an event with --horizon"""

    outcome: A[str | None, Text("COL", "The class of a visit; with --horizon, a later one's.", common=True)] = None
    absorbing: A[list[str] | None, Names("CLASSES", "Classes, such as death, that never end.", common=True)] = None
    event_time: A[str | None, Text("COL", "Or: when follow-up ended, on the scale of --time.", common=True)] = None
    event: A[str | None, Text("COL", "Why it ended: 0 is censoring, others name events.", common=True)] = None
    horizon: A[float | str | None, Span("H", "How far ahead to predict, in the unit of --time.", common=True)] = None
    censored: A[list[str] | None, Names("VALUES", "The values of --event that mean censoring.")] = None
    follow_up: A[str | None, Text("COL", "In place of --event-time: the time since the first visit.")] = None
    follow_up_unit: A[
        str | None, Choice("UNIT", "That of --follow-up: days, months or years.", ("days", "months", "years"))
    ] = None
    events: A[
        dict[str, str] | None,
        NamedColumns("NAME=COL", "In place of --event: each event's column of times. The first to happen counts."),
    ] = None
    last_seen: A[str | None, Text("COL", "With --events: when follow-up ended for those without any.")] = None
    keep_status: A[bool | None, Switch("", "Use the present status to predict the later one.")] = None
    censoring_weights: A[
        bool | None,
        Switch("", "Weight visits for the chance that their outcome is known. Default: on but for --paper.", True),
    ] = None

    @property
    def event_times(self) -> list[str]:
        """The columns that say when follow-up ended."""
        return [name for name in (self.event_time, self.last_seen, *(self.events or {}).values()) if name is not None]


@dataclass(frozen=True, kw_only=True)
class Sampling(Group):
    """How the sample was drawn"""

    weights: A[str | None, Text("COL", "Survey weights.")] = None
    cluster: A[str | None, Text("COL", "A family or site, which folds and standard errors keep together.")] = None
    repeated: A[
        str | None, Choice("WHAT", "keep or drop exact repeats of a row. Needed if there are any.", ("keep", "drop"))
    ] = None


@dataclass(frozen=True, kw_only=True)
class Cox(Group):
    """Cox model"""

    cox: A[bool | None, Switch("", "Model the time to an event, not classes. --horizon, if given, censors.")] = None
    event_of_interest: A[str | None, Text("EVENT", "Which of several events; the others count as censoring.")] = None
    ties: A[
        str | None, Choice("NAME", f"efron or breslow. {_default('ties', CoxFusedLasso)}", ("efron", "breslow"))
    ] = None


@dataclass(frozen=True, kw_only=True)
class Reading(Group):
    """Reading the file (detected unless given)"""

    na_values: A[
        dict[str, list[str]] | None,
        Codes("CODES", "Codes for a missing value: -9,-8 in all columns, or mmse=99 in one. Repeatable."),
    ] = None
    limits: A[
        list[str] | None,
        Names("RULE", "How to read <3 or 78+: half (the default), limit or missing; or by column, as in crp=limit."),
    ] = None
    as_is: A[list[str] | None, Names("COLS", "Columns whose suspicious values or names are real.")] = None
    wide: A[bool | None, Switch("", "One row per subject, with columns like mmse_65.", True)] = None
    wide_pattern: A[
        list[str] | None, Texts("PATTERN", "How wide columns are named, such as r{time}{name}. Repeatable.")
    ] = None
    pivot: A[list[str] | None, Names("NAME,VALUE", "One row per measurement, named and valued in these columns.")] = (
        None
    )
    join: A[
        list[Path | pd.DataFrame] | None,
        Tables("FILE", "Add a file's columns, by subject or by subject and time. Repeatable."),
    ] = None
    birth_date: A[str | None, Text("COL", "Turn the dates of visits and events into ages in years.")] = None
    time_order: A[list[str] | None, Names("NAMES", "The names of the visits, from the first to the last.")] = None
    sheet: A[str | None, Text("NAME", "The sheet of a workbook, by name or number from 1.")] = None
    table: A[str | None, Text("NAME", "The table in an R or xpt file that holds several.")] = None
    header: A[int | None, Count("N", "The line or row with the columns' names, from 1.", 1)] = None
    encoding: A[str | None, Text("NAME", "The encoding of a text file, such as cp1252.")] = None
    delimiter: A[str | None, Text("CHAR", "The character between the cells of a text file.")] = None
    decimal: A[str | None, Text("CHAR", "The decimal mark: a point or a comma.")] = None
    date_format: A[str | None, Text("FORMAT", "How dates are written, such as %d/%m/%Y.")] = None

    @property
    def joined_files(self) -> list[Path]:
        return [table for table in self.join or () if isinstance(table, Path)]


@dataclass(frozen=True, kw_only=True)
class Penalties(Group):
    """Penalties (VALUES is a number, a comma list to try, or auto)"""

    lambda1: A[Lambda, Penalty("VALUES", "More gives fewer predictors. Default: auto.")] = None
    lambda2: A[
        Lambda,
        Penalty(
            "VALUES",
            "More gives fewer change points. Default: auto. One number for each of these two fixes the penalties, "
            "and the defaults below become the paper's model.",
        ),
    ] = None
    lambda0: A[Lambda, Penalty("VALUES", f"More gives smoother intercepts. {_default('lambda0')}")] = None
    lambda_group: A[Lambda, Penalty("VALUES", f"More drops whole predictors. {_default('lambda_group')}")] = None
    lambda_ridge: A[
        Lambda, Penalty("VALUES", f"More shares an effect among correlated predictors. {_default('lambda_ridge')}")
    ] = None


@dataclass(frozen=True, kw_only=True)
class Shape(Group):
    """Model"""

    adjust_for: A[list[str] | None, Names("COLS", "Confounders: always in, and not shrunk.", common=True)] = None
    base_class: A[
        str | None, Text("CLASS", "The class to compare with. Default: no event, or else the most frequent.")
    ] = None
    terms: A[
        str | None,
        Choice(
            "NAME",
            "linear, or flexible: predictors may bend, and gaps predict. Default: flexible in a tuned fit, where "
            "that pays; with fixed penalties or --paper, linear.",
            ("linear", "flexible"),
        ),
    ] = None
    trend_order: A[
        int | None, Count("K", f"Pieces of effects: 0 constant up to 3 cubic. {_default('trend_order')}", 0, MAX_ORDER)
    ] = None
    intercept_order: A[
        int | None, Count("K", f"The same for the intercepts. {_default('intercept_order')}", 0, MAX_ORDER)
    ] = None
    weighting: A[
        str | None,
        Choice(
            "NAME",
            f"per_time (timepoints count alike), equal (rows do) or sum (rows do, unscaled). {_default('weighting')}",
            ("per_time", "equal", "sum"),
        ),
    ] = None
    standardize: A[bool | None, Switch("", "Penalise per standard deviation (the default), or per unit.", True)] = None
    symmetric: A[bool | None, Switch("", f"Penalise the base class like the others. {_default('symmetric')}", True)] = (
        None
    )
    groups: A[
        dict[str, list[str]] | None,
        Groups("NAME=COLS", "Predictors that --lambda-group keeps or drops together. Repeatable."),
    ] = None
    penalty_factor: A[
        dict[str, float] | None, Factors("COL=F", "Multiply a predictor's penalties. For confounders use --adjust-for.")
    ] = None
    tol: A[float | None, Positive("GAP", f"The relative duality gap to stop at. {_default('tol')}")] = None
    max_iter: A[int | None, Count("N", f"The most iterations. {_default('max_iter')}", 1)] = None


@dataclass(frozen=True, kw_only=True)
class Tuning(Group):
    """Tuning (unless every penalty is one number)"""

    paper: A[
        bool | None,
        Switch(
            "", "The paper's protocol and account: per_time weighting, free intercepts, 4 folds, misclassification."
        ),
    ] = None
    scoring: A[
        str | None,
        Choice(
            "NAME",
            f"The held-out loss: log_loss, misclassification or brier. {_default('scoring')}",
            ("log_loss", "misclassification", "brier"),
        ),
    ] = None
    folds: A[int | None, Count("N", f"Folds of subjects. {_default('cv')} In compare or with --paper: 4.", 2)] = None


@dataclass(frozen=True, kw_only=True)
class Rule(Group):
    """Choosing among the penalties"""

    criterion: A[
        str | None,
        Choice(
            "RULE",
            f"{', '.join(RULES)}, or auto (the default), which is cv but lets effects change only for a clear gain.",
            ("auto", *RULES),
        ),
    ] = None
    search: A[
        str | None,
        Choice("NAME", "auto (the default) walks downhill; grid tries all pairs of λ1 and λ2.", ("auto", "grid")),
    ] = None


@dataclass(frozen=True, kw_only=True)
class Checks(Group):
    """Findings, performance and stability"""

    fdr: A[float | None, Positive("F", "The false discovery rate of the findings. Default: 0.05.")] = None
    nested: A[bool | None, Switch("", "Tune again in each outer fold: slower, but scores are not optimistic.")] = None
    outer_folds: A[int | None, Count("N", "Folds for held-out performance; 0 skips it. Default: 5.", 0)] = None
    subsamples: A[int | None, Count("N", "Subsamples for importance. Default: 4.", 1)] = None
    subsample_fraction: A[float | None, Positive("F", "The share of subjects in each. Default: 0.75.")] = None
    retune: A[bool | None, Switch("", "Tune again in each subsample. Default: only with --paper.", True)] = None
    intervals: A[
        bool | None,
        Switch("", "Intervals for the model's own blocks, by splitting the subjects. Writes intervals.csv."),
    ] = None
    bootstrap: A[int | None, Count("N", "Stability bands from N resamples, say 200. Writes stability.csv.", 2)] = None
    level: A[float | None, Positive("F", "The level of those intervals and bands. Default: 0.95.")] = None


@dataclass(frozen=True, kw_only=True)
class Descent(Group):
    """The paper's algorithm"""

    solver: A[
        str | None,
        Choice(
            "NAME",
            "auto (the default), or paper: the final fit by the paper's slower algorithm, to which --tol and "
            "--max-iter then apply. Writes history.csv.",
            ("auto", "paper"),
        ),
    ] = None
    step: A[float | None, Positive("S", f"Its first step. {_default('step')}", math.inf)] = None
    shrink: A[float | None, Positive("F", f"The factor that shortens a step. {_default('shrink')}")] = None
    stopping: A[
        str | None,
        Choice(
            "NAME", f"Whose change stops it: objective or iterates. {_default('stopping')}", ("objective", "iterates")
        ),
    ] = None
    start: A[Path | None, File("MODEL", "A saved model to start from. Default: zero.")] = None


@dataclass(frozen=True, kw_only=True)
class Running(Group):
    """Running"""

    seed: A[int | None, Count("N", f"Seeds all splits of subjects. {_default('random_state')}", 0, 2**32 - 1)] = None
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
class Modelling(Output, Running, Tuning, Penalties, Reading, Sampling, Shape, Labels, Columns):
    """What `fit` and `compare` share."""


@dataclass(frozen=True, kw_only=True)
class Options(Descent, Checks, Rule, Cox, Modelling):
    """All that `analyse` and `timefuse fit` take."""

    @property
    def fixes_penalties(self) -> bool:
        names = self.given(Penalties)
        return {"lambda1", "lambda2"} <= set(names) and all(isinstance(getattr(self, name), float) for name in names)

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
class Predicting(Reading):
    """Predicting"""

    durations: A[
        list[float] | None, Numbers("VALUES", "For a Cox model: survival this long after each visit.", common=True)
    ] = None


@dataclass(frozen=True, kw_only=True)
class Validating(Output, Reading, Sampling, Labels):
    """Validating"""

    by: A[str | None, Text("COL", "Also score each group of this column, such as sex.", common=True)] = None
    event_of_interest: A[str | None, kinds_of(Cox)["event_of_interest"]] = None
