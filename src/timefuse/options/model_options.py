"""The options of the model, and of its tuning."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated as A

from timefuse.limits import MAX_ORDER
from timefuse.options.group import Group
from timefuse.options.kinds import (
    Auto,
    AutoOrNames,
    Count,
    Factors,
    File,
    Groups,
    Names,
    OneOf,
    Positive,
    Strengths,
    Switch,
    Text,
)
from timefuse.spelling import as_text
from timefuse.vocabulary import RULES

Lambda = str | float | list[float] | None
# The estimators' defaults: the tuned one's, then the plain one's if that differs. The help must not load them.
DEFAULTS: dict[str, tuple[object, ...]] = {
    "cv": (5,),
    "intercept_order": (1, 0),
    "lambda0": ("auto", 0.0),
    "lambda_group": (0.0,),
    "lambda_ridge": ("auto", 0.0),
    "max_iter": (1000,),
    "random_state": (0,),
    "scoring": ("log_loss",),
    "shrink": (0.6,),
    "step": (20.0,),
    "stopping": ("objective",),
    "symmetric": (True, False),
    "ties": ("efron",),
    "tol": (1e-06,),
    "trend_order": (0,),
    "weighting": ("equal", "per_time"),
}


def default_of(name: str) -> str:
    tuned, *fixed = map(as_text, DEFAULTS[name])
    return f"Default: {tuned}; with fixed penalties or --paper, {fixed[0]}." if fixed else f"Default: {tuned}."


@dataclass(frozen=True, kw_only=True)
class CoxOptions(Group):
    """Cox model"""

    cox: A[bool | None, Switch("", "Model the time to an event, not classes. --horizon, if given, censors.")] = None
    event_of_interest: A[str | None, Text("EVENT", "Which of several events; the others count as censoring.")] = None
    ties: A[str | None, OneOf("NAME", f"efron or breslow. {default_of('ties')}", ("efron", "breslow"))] = None


@dataclass(frozen=True, kw_only=True)
class Penalties(Group):
    """Penalties (VALUES is a number, a comma list to try, or auto)"""

    lambda1: A[Lambda, Strengths("VALUES", "More gives fewer predictors. Default: auto.")] = None
    lambda2: A[
        Lambda,
        Strengths(
            "VALUES",
            "More gives fewer change points. Default: auto. One number for each of these two fixes the penalties, "
            "and the defaults below become the paper's model.",
        ),
    ] = None
    lambda0: A[Lambda, Strengths("VALUES", f"More gives smoother intercepts. {default_of('lambda0')}")] = None
    lambda_group: A[Lambda, Strengths("VALUES", f"More drops whole predictors. {default_of('lambda_group')}")] = None
    lambda_ridge: A[
        Lambda, Strengths("VALUES", f"More shares an effect among correlated predictors. {default_of('lambda_ridge')}")
    ] = None


@dataclass(frozen=True, kw_only=True)
class ModelRoles(Group):
    """Model"""

    adjust_for: A[list[str] | None, Names("COLS", "Confounders: always in, and not shrunk.", common=True)] = None
    base_class: A[
        str | None, Text("CLASS", "The class to compare with. Default: no event, or else the most frequent.")
    ] = None
    groups: A[
        dict[str, list[str]] | None,
        Groups("NAME=COLS", "Predictors that --lambda-group keeps or drops together. Repeatable."),
    ] = None
    penalty_factor: A[
        dict[str, float] | None, Factors("COL=F", "Multiply a predictor's penalties. For confounders use --adjust-for.")
    ] = None


@dataclass(frozen=True, kw_only=True)
class Shape(Group):
    """Model"""

    terms: A[
        str | None,
        OneOf(
            "NAME",
            "linear, or flexible: predictors may bend, and gaps predict. Default: flexible in a tuned fit, where "
            "that pays; with fixed penalties or --paper, linear.",
            ("linear", "flexible"),
        ),
    ] = None
    history: A[
        bool | str | list[str] | None,
        AutoOrNames(
            "WHICH", "Use earlier visits: auto (the default), true, false, or COLS, which the findings then try too."
        ),
    ] = None
    interactions: A[
        bool | str | None, Auto("WHEN", "Use products of two predictors: auto (the default), true or false.")
    ] = None
    trend_order: A[
        int | None,
        Count("K", f"Pieces of effects: 0 constant up to 3 cubic. {default_of('trend_order')}", 0, MAX_ORDER),
    ] = None
    intercept_order: A[
        int | None, Count("K", f"The same for the intercepts. {default_of('intercept_order')}", 0, MAX_ORDER)
    ] = None
    weighting: A[
        str | None,
        OneOf(
            "NAME",
            f"per_time (timepoints count alike), equal (rows do) or sum (rows do, unscaled). {default_of('weighting')}",
            ("per_time", "equal", "sum"),
        ),
    ] = None
    standardize: A[bool | None, Switch("", "Penalise per standard deviation (the default), or per unit.", True)] = None
    symmetric: A[
        bool | None, Switch("", f"Penalise the base class like the others. {default_of('symmetric')}", True)
    ] = None


@dataclass(frozen=True, kw_only=True)
class Convergence(Group):
    """Model"""

    tol: A[float | None, Positive("GAP", f"The relative duality gap to stop at. {default_of('tol')}")] = None
    max_iter: A[int | None, Count("N", f"The most iterations. {default_of('max_iter')}", 1)] = None


@dataclass(frozen=True, kw_only=True)
class TuningOptions(Group):
    """Tuning (unless every penalty is one number)"""

    paper: A[
        bool | None,
        Switch(
            "", "The paper's protocol and account: per_time weighting, free intercepts, 4 folds, misclassification."
        ),
    ] = None
    scoring: A[
        str | None,
        OneOf(
            "NAME",
            f"The held-out loss: log_loss, misclassification or brier. {default_of('scoring')}",
            ("log_loss", "misclassification", "brier"),
        ),
    ] = None
    folds: A[
        int | None,
        Count(
            "N",
            f"Folds of subjects. {default_of('cv')} In a very large study: 3. In compare or with --paper: 4.",
            2,
        ),
    ] = None


@dataclass(frozen=True, kw_only=True)
class Rule(Group):
    """Choosing among the penalties"""

    relax: A[
        bool | str | None,
        Auto(
            "WHEN",
            "Choose the predictors first, then tune on those alone: auto (the default) if the folds favour that, true "
            "or false. With --paper, the default is false.",
        ),
    ] = None
    criterion: A[
        str | None,
        OneOf(
            "RULE",
            f"{', '.join(RULES)}, or auto (the default), which is cv but lets effects change only for a clear gain.",
            ("auto", *RULES),
        ),
    ] = None
    search: A[
        str | None,
        OneOf("NAME", "auto (the default) walks downhill; grid covers the plane of λ1 and λ2.", ("auto", "grid")),
    ] = None


@dataclass(frozen=True, kw_only=True)
class PaperSteps(Group):
    """The paper's algorithm"""

    step: A[float | None, Positive("S", f"Its first step. {default_of('step')}", math.inf)] = None
    shrink: A[float | None, Positive("F", f"The factor that shortens a step. {default_of('shrink')}")] = None
    stopping: A[
        str | None,
        OneOf(
            "NAME", f"Whose change stops it: objective or iterates. {default_of('stopping')}", ("objective", "iterates")
        ),
    ] = None


@dataclass(frozen=True, kw_only=True)
class DescentOptions(PaperSteps):
    """The paper's algorithm"""

    solver: A[
        str | None,
        OneOf(
            "NAME",
            "auto (the default), or paper: the final fit by the paper's slower algorithm, to which --tol and "
            "--max-iter then apply. Writes history.csv.",
            ("auto", "paper"),
        ),
    ] = None
    start: A[Path | None, File("MODEL", "A saved model to start from. Default: zero.")] = None
