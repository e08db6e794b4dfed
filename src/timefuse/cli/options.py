"""The flags, in the groups that commands share. None means not given."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from timefuse import (
    CoxFusedLasso,
    MultinomialFusedLasso,
    MultinomialFusedLassoCV,
    confidence_intervals,
    evaluate,
    stability_importance,
)
from timefuse.cli.flags import default_of, option
from timefuse.selection.criteria import RULES
from timefuse.solver.penalty import MAX_ORDER
from timefuse.spelling import as_text

_columns = partial(option, "Columns (COLS is a comma list)")
_outcome = partial(option, "Outcome: --outcome, or --event-time with --event and --horizon")
_cox = partial(option, "Cox model")
_reading = partial(option, "Reading the file (detected unless given)")
_penalties = partial(option, "Penalties (VALUES is a number, a comma list to try, or auto)")
_model = partial(option, "Model")
_tuning = partial(option, "Tuning (unless every penalty is one number)")
_solver = partial(option, "Solver")
_checks = partial(option, "Performance, importance and uncertainty")
_running = partial(option, "Running")
_plain, _tuned = partial(default_of, MultinomialFusedLasso), partial(default_of, MultinomialFusedLassoCV)


def _defaults(name: str) -> str:
    tuned, plain = as_text(_tuned(name)), as_text(_plain(name))
    return f"Default: {plain}." if tuned == plain else f"Default: {tuned}; with fixed penalties or --paper, {plain}."


File = Annotated[
    Path,
    typer.Argument(
        metavar="FILE",
        help="One row per visit: CSV, TSV, Excel, Parquet, Stata, SPSS, SAS or R.",
        show_default=False,
    ),
]
Overwrite = Annotated[bool, option(None, None, "Replace an earlier result.", "--overwrite")]


@dataclass(frozen=True)
class Columns:
    subject: Annotated[str, _columns("COL", "The column that identifies a person.")]
    time: Annotated[
        str, _columns("COL", "The column with the age, wave or date of a visit. Effects may change along it.")
    ]
    time_step: Annotated[
        str | None, _columns("S", "Group times into bins of this width; for dates, days or text like 26W.")
    ] = None
    categorical: Annotated[list[str] | None, _columns("COLS", "Columns whose numbers stand for categories.")] = None
    exclude: Annotated[list[str] | None, _columns("COLS", "Columns to leave out. All others are predictors.")] = None
    time_invariant: Annotated[
        list[str] | None,
        _columns("COLS", "The predictors whose gaps a later visit may fill, or none. Default: auto."),
    ] = None
    repeated: Annotated[
        str | None,
        _columns(
            "WHAT", "keep or drop exact repeats of a row. Needed only if there are any.", choices=("keep", "drop")
        ),
    ] = None


@dataclass(frozen=True)
class Labels:
    outcome: Annotated[
        str | None, _outcome("COL", "The class of each visit; with --horizon, the status to look up later.")
    ] = None
    horizon: Annotated[
        str | None, _outcome("H", "How far ahead to predict, in the unit of --time (days for dates).")
    ] = None
    absorbing: Annotated[
        list[str] | None, _outcome("CLASSES", "Classes of --outcome, such as death, that never end.")
    ] = None
    keep_status: Annotated[
        bool | None, _outcome(None, "Use the present status to predict the later one.", "--keep-status")
    ] = None
    event_time: Annotated[str | None, _outcome("COL", "When the event or censoring came, on the scale of --time.")] = (
        None
    )
    event: Annotated[str | None, _outcome("COL", "Which it was: 0 is censoring, any other value names an event.")] = (
        None
    )
    base_class: Annotated[
        str | None,
        _outcome("CLASS", "The class to compare with. Default: no event, or else the most frequent."),
    ] = None


@dataclass(frozen=True)
class Cox:
    cox: Annotated[
        bool | None,
        _cox(None, "Model the time to --event instead of classes. --horizon, if given, censors.", "--cox"),
    ] = None
    event_of_interest: Annotated[
        str | None, _cox("EVENT", "Which of several events; the others count as censoring.")
    ] = None
    ties: Annotated[
        str | None,
        _cox(
            "NAME",
            f"efron or breslow. Default: {default_of(CoxFusedLasso, 'ties')}.",
            choices=("efron", "breslow"),
        ),
    ] = None


@dataclass(frozen=True)
class Reading:
    na_values: Annotated[
        list[str] | None,
        _reading("CODES", "Codes for a missing value: -9,-8 in all columns, or mmse=99 in one. Repeatable."),
    ] = None
    wide: Annotated[
        bool | None, _reading(None, "One row per subject, with columns like mmse_65.", "--wide/--no-wide")
    ] = None
    sheet: Annotated[str | None, _reading("NAME", "The sheet of a workbook, by name or number from 1.")] = None
    table: Annotated[str | None, _reading("NAME", "The data frame in an R file that holds several.")] = None
    encoding: Annotated[str | None, _reading("NAME", "The encoding of a text file, such as cp1252.")] = None
    delimiter: Annotated[str | None, _reading("CHAR", "The character between the cells of a text file.")] = None
    decimal: Annotated[str | None, _reading("CHAR", "The decimal mark: a point or a comma.")] = None
    date_format: Annotated[str | None, _reading("FORMAT", "How dates are written, such as %d/%m/%Y.")] = None


@dataclass(frozen=True)
class Penalties:
    lambda1: Annotated[str | None, _penalties("VALUES", "More gives fewer predictors. Default: auto.")] = None
    lambda2: Annotated[
        str | None,
        _penalties(
            "VALUES",
            "More gives fewer change points. Default: auto. One number for each of these two fixes the "
            "penalties, and the defaults below become the paper's model.",
        ),
    ] = None
    lambda0: Annotated[str | None, _penalties("VALUES", f"More gives smoother intercepts. {_defaults('lambda0')}")] = (
        None
    )
    lambda_group: Annotated[
        str | None,
        _penalties("VALUES", f"More drops whole predictors, with all their levels. {_defaults('lambda_group')}"),
    ] = None
    lambda_ridge: Annotated[
        str | None,
        _penalties("VALUES", f"More shares an effect among correlated predictors. {_defaults('lambda_ridge')}"),
    ] = None


@dataclass(frozen=True)
class Shape:
    trend_order: Annotated[
        int | None,
        _model(
            "K",
            f"Pieces of effects: 0 constant, 1 linear, up to 3 cubic. {_defaults('trend_order')}",
            least=0,
            most=MAX_ORDER,
        ),
    ] = None
    intercept_order: Annotated[
        int | None,
        _model("K", f"The same for the intercepts. {_defaults('intercept_order')}", least=0, most=MAX_ORDER),
    ] = None
    weighting: Annotated[
        str | None,
        _model(
            "NAME",
            f"per_time (timepoints count alike), equal (rows do) or sum (rows do, unscaled). {_defaults('weighting')}",
            choices=("per_time", "equal", "sum"),
        ),
    ] = None
    standardize: Annotated[
        bool | None,
        _model(
            None,
            "Penalise effects per standard deviation (the default), or per unit.",
            "--standardize/--no-standardize",
        ),
    ] = None
    symmetric: Annotated[
        bool | None,
        _model(
            None,
            "Penalise the base class like the others, so that predictions do not depend on which it is. "
            "Default: on when tuning, off with fixed penalties or --paper.",
            "--symmetric/--no-symmetric",
        ),
    ] = None
    groups: Annotated[
        list[str] | None,
        _model("NAME=COLS", "Predictors that --lambda-group keeps or drops together. Repeatable."),
    ] = None
    penalty_factor: Annotated[
        list[str] | None,
        _model("COL=F", "Multiply a predictor's penalties; 0 always keeps it in. A comma list."),
    ] = None
    tol: Annotated[float | None, _solver("GAP", f"The relative duality gap to stop at. {_defaults('tol')}")] = None
    max_iter: Annotated[int | None, _solver("N", f"The most iterations. {_defaults('max_iter')}", least=1)] = None


@dataclass(frozen=True)
class Tuning:
    paper: Annotated[
        bool | None,
        _tuning(
            None,
            "The paper's protocol: per_time weighting, free intercepts, 4 folds, misclassification.",
            "--paper",
        ),
    ] = None
    scoring: Annotated[
        str | None,
        _tuning(
            "NAME",
            f"The held-out loss: log_loss, misclassification or brier. Default: {_tuned('scoring')}.",
            choices=("log_loss", "misclassification", "brier"),
        ),
    ] = None
    folds: Annotated[
        int | None,
        _tuning("N", f"Folds of subjects. Default: {_tuned('cv')}; in compare or with --paper, 4.", least=2),
    ] = None


@dataclass(frozen=True)
class Choice:
    criterion: Annotated[
        str | None,
        _tuning(
            "RULE",
            f"The rule that picks the penalties: {', '.join(RULES)}, or auto (the default), which is cv "
            "but lets effects change only for a clear gain.",
            choices=("auto", *RULES),
        ),
    ] = None
    search: Annotated[
        str | None,
        _tuning(
            "NAME",
            "auto (the default) walks downhill; grid tries all pairs of --lambda1 and --lambda2.",
            choices=("auto", "grid"),
        ),
    ] = None


@dataclass(frozen=True)
class Descent:
    solver: Annotated[
        str | None,
        _solver(
            "NAME",
            "auto (the default), or paper: the final fit by the paper's slower algorithm, to which --tol "
            "and --max-iter then apply. Writes history.csv.",
            choices=("auto", "paper"),
        ),
    ] = None
    step: Annotated[float | None, _solver("S", f"The first step of --solver paper. Default: {_plain('step'):g}.")] = (
        None
    )
    shrink: Annotated[
        float | None, _solver("F", f"The factor that shortens a step of --solver paper. Default: {_plain('shrink')}.")
    ] = None
    stopping: Annotated[
        str | None,
        _solver(
            "NAME",
            f"Whose change stops --solver paper: objective or iterates. Default: {_plain('stopping')}.",
            choices=("objective", "iterates"),
        ),
    ] = None
    start: Annotated[str | None, _solver("MODEL", "A saved model for --solver paper to start from. Default: zero.")] = (
        None
    )


@dataclass(frozen=True)
class Checks:
    nested: Annotated[
        bool | None,
        _checks(None, "Tune again in each outer fold: slower, but the scores are not optimistic.", "--nested"),
    ] = None
    outer_folds: Annotated[
        int | None,
        _checks("N", f"Folds for held-out performance; 0 skips it. Default: {default_of(evaluate, 'cv')}.", least=0),
    ] = None
    subsamples: Annotated[
        int | None,
        _checks(
            "N",
            f"Subsamples for importance. Default: {default_of(stability_importance, 'n_subsamples')}.",
            least=1,
        ),
    ] = None
    subsample_fraction: Annotated[
        float | None,
        _checks("F", f"The share of subjects in each. Default: {default_of(stability_importance, 'fraction')}."),
    ] = None
    retune: Annotated[
        bool | None,
        _checks(None, "Tune again in each subsample. Default: only with --paper.", "--retune/--no-retune"),
    ] = None
    intervals: Annotated[
        bool | None,
        _checks(
            None,
            "Confidence intervals: select on half the subjects, estimate on the rest. Writes intervals.csv.",
            "--intervals",
        ),
    ] = None
    bootstrap: Annotated[
        int | None,
        _checks("N", "Stability bands from N resamples of subjects, say 200. Writes stability.csv.", least=2),
    ] = None
    level: Annotated[
        float | None,
        _checks("F", f"The level of the intervals and bands. Default: {default_of(confidence_intervals, 'level')}."),
    ] = None


@dataclass(frozen=True)
class Running:
    seed: Annotated[
        int | None,
        _running("N", f"Seeds all splits of subjects. Default: {_tuned('random_state')}.", least=0, most=2**32 - 1),
    ] = None
    jobs: Annotated[int | None, _running("N", "Fits to run at once. Default: all cores. The result is the same.")] = (
        None
    )
    scheduler: Annotated[
        str | None, _running("ADDRESS", "Run the fits on this Dask cluster, such as tcp://HOST:8786.")
    ] = None

    def arguments(self) -> dict[str, int]:
        """Under the library's names."""
        named = {"random_state": self.seed, "n_jobs": self.jobs}
        return {name: value for name, value in named.items() if value is not None}
