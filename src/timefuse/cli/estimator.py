"""Choose the estimator that the flags ask for, and refuse flags that would have no effect on it."""

from typing import Any

from timefuse import CoxFusedLasso, CoxFusedLassoCV, MultinomialFusedLasso, MultinomialFusedLassoCV
from timefuse.cli.flags import flag, items, numbers, refuse, span
from timefuse.errors import InputError
from timefuse.estimators.options import check_between
from timefuse.report.analysis import Cohort
from timefuse.solver.penalty import Lambdas
from timefuse.spelling import find_column, fold

_AS_TYPED = "trend_order intercept_order weighting standardize symmetric ties scoring criterion search"
_RENAMED = {"folds": "cv", "seed": "random_state", "jobs": "n_jobs"}
_OPEN_RANGES = {"tol": 1, "level": 1, "subsample_fraction": 1, "shrink": 1, "step": float("inf")}


def choose_estimator(options: dict[str, Any], always_tuned: bool = False) -> Any:
    """The estimator, still without its columns, so that a bad flag is caught before the file is read."""
    penalties = {name: _penalty(options[name], name) for name in Lambdas._fields if name in options}
    fixed = {"lambda1", "lambda2"} <= set(penalties) and all(isinstance(v, float) for v in penalties.values())
    if fixed and always_tuned:
        raise InputError("The rules need penalties to choose from. Give --lambda1 or --lambda2 a list, or auto.")
    _check_combinations(options, fixed)
    params = penalties | {name: options[name] for name in _AS_TYPED.split() if name in options}
    if options.get("solver") != "paper":
        params |= {name: options[name] for name in ("tol", "max_iter") if name in options}
    estimator: Any
    if fixed:
        estimator = (CoxFusedLasso if "cox" in options else MultinomialFusedLasso)(**params)
    else:
        params |= {theirs: options[ours] for ours, theirs in _RENAMED.items() if ours in options}
        classifier: Any = MultinomialFusedLassoCV.paper if "paper" in options else MultinomialFusedLassoCV
        estimator = (CoxFusedLassoCV if "cox" in options else classifier)(**params)
    for penalty, dependent in (("lambda_group", "groups"), ("lambda0", "intercept_order")):
        if getattr(estimator, penalty, None) == 0:
            refuse(options, dependent, f"has no effect while {flag(penalty)} is 0. Give that a value, or auto.")
    return estimator


def name_columns(estimator: Any, cohort: Cohort, options: dict[str, Any]) -> None:
    """Set the parameters that name columns or classes, spelt as the file has them."""

    def column(name: str, option: str) -> Any:
        for left_out, reason in cohort.columns_left_out.items():
            if fold(left_out) == fold(name) and name not in cohort.X:
                raise InputError(f"{flag(option)}: column {name!r} is not a predictor ({reason}).")
        return find_column(cohort.X, name, flag(option))

    params = {"subject": cohort.subject, "time": cohort.time, "time_step": span(options.get("time_step"))}
    if "cox" not in options:
        params["base_class"] = cohort.base_class
    invariant = items(options.get("time_invariant", ["auto"]))
    if invariant != ["auto"]:
        names = [] if invariant == ["none"] else invariant
        params["time_invariant"] = [column(name, "time_invariant") for name in names]
    groups: dict[str, list[Any]] = {}
    for text in options.get("groups", ()):
        name, equals, members = text.partition("=")
        if not (equals and items([members])):
            raise InputError(f"--groups must look like lipids=hdl,ldl, but is {text!r}.")
        groups.setdefault(name, []).extend(column(member, "groups") for member in items([members]))
    factors = {}
    for text in items(options.get("penalty_factor")):
        name, _, factor = text.rpartition("=")
        if not name:
            raise InputError(f"--penalty-factor must look like sex=0,bmi=2, but holds {text!r}.")
        factors[column(name, "penalty_factor")] = numbers(factor, "penalty_factor", "a number after the =")[0]
    estimator.set_params(**params, groups=groups or None, penalty_factor=factors or None)


def _penalty(text: str, name: str) -> str | float | list[float]:
    if text == "auto":
        return text
    values = numbers(text, name, "a number, a comma list of numbers, or auto")
    return values[0] if len(values) == 1 else values


def _check_combinations(options: dict[str, Any], fixed: bool) -> None:
    for name, top in _OPEN_RANGES.items():
        if name in options:
            check_between(options[name], 0, top, flag(name))
    if "cox" in options:
        of_classes = "outcome absorbing keep_status base_class lambda0 intercept_order symmetric scoring paper"
        refuse(options, of_classes, "is for a model of classes, so does not go with --cox.")
        if options.get("solver") == "paper":
            raise InputError("--solver paper is for a model of classes, so does not go with --cox.")
        if not {"event_time", "event"} <= set(options):
            raise InputError("--cox needs --event-time and --event.")
    else:
        refuse(options, "ties event_of_interest", "needs --cox.")
    if options.get("solver") != "paper":
        refuse(options, "step shrink stopping start", "needs --solver paper.")
    if fixed:
        reason = "is about tuning, but every penalty is fixed. Drop it, or give a penalty a list or auto."
        refuse(options, "criterion scoring folds search nested retune", reason)
    if not {"intervals", "bootstrap"} & set(options):
        refuse(options, "level", "needs --intervals or --bootstrap.")
    if options.get("outer_folds") == 0:
        refuse(options, "nested", "does not go with --outer-folds 0, which skips held-out performance.")
    if options.get("outer_folds") == 1:
        raise InputError("--outer-folds must be 2 or more, or 0 to skip held-out performance.")
