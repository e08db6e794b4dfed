"""Choose the estimator that the options ask for, and refuse options that would have no effect on it."""

from timefuse.analysis.cohort import Cohort
from timefuse.errors import InputError
from timefuse.estimators.cox import CoxFusedLasso
from timefuse.estimators.model import Model
from timefuse.estimators.multinomial import MultinomialFusedLasso
from timefuse.options.catalogue import Options, Penalties
from timefuse.selection.cox_cv import CoxFusedLassoCV
from timefuse.selection.multinomial_cv import MultinomialFusedLassoCV
from timefuse.spelling import find_column, fold

_SHAPE = "trend_order intercept_order weighting standardize symmetric terms ties scoring criterion search"


def choose_estimator(options: Options) -> Model:
    """The estimator, still without its columns, so that a bad option is caught before the file is read."""
    _check_combinations(options)
    params = options.arguments(" ".join([*options.given(Penalties), _SHAPE]))
    if options.solver != "paper":
        params |= options.arguments("tol max_iter")
    estimator: Model
    if options.fixes_penalties:
        estimator = (CoxFusedLasso if options.cox else MultinomialFusedLasso)(**params)
    else:
        params |= options.for_resampling() | ({} if options.folds is None else {"cv": options.folds})
        if options.paper:
            estimator = MultinomialFusedLassoCV.paper(**params)
        else:
            params.setdefault("terms", "flexible")
            estimator = (CoxFusedLassoCV if options.cox else MultinomialFusedLassoCV)(**params)
    for penalty, dependent in (("lambda_group", "groups"), ("lambda0", "intercept_order")):
        if getattr(estimator, penalty, None) == 0:
            options.refuse(dependent, f"has no effect while `{penalty}` is 0. Give that a value, or auto.")
    return estimator


def name_columns(estimator: Model, cohort: Cohort, options: Options) -> None:
    """Set the parameters that name columns or classes, spelt as the file has them."""

    def columns(names: list[str], option: str) -> list[str]:
        for name in names:
            for left_out, reason in cohort.flow.columns_left_out.items():
                if fold(left_out) == fold(name) and name not in cohort.X:
                    raise InputError(f"`{option}`: column {name!r} is not a predictor ({reason}).")
        return [find_column(cohort.X, name, f"`{option}`") for name in names]

    factors = options.penalty_factor or {}
    estimator.set_params(
        subject=cohort.subject,
        time=cohort.time,
        time_step=options.time_step,
        cluster=cohort.cluster,
        adjust_for=columns(options.adjust_for or [], "adjust_for") or None,
        groups={name: columns(members, "groups") for name, members in (options.groups or {}).items()} or None,
        penalty_factor=dict(zip(columns(list(factors), "penalty_factor"), factors.values(), strict=True)) or None,
    )
    if not options.cox:
        estimator.set_params(base_class=cohort.base_class)
    if options.time_invariant not in (None, ["auto"]):
        names = [] if options.time_invariant == ["none"] else options.time_invariant
        estimator.set_params(time_invariant=columns(names or [], "time_invariant"))
    elif options.paper:
        estimator.set_params(time_invariant="detect")


def _check_combinations(options: Options) -> None:
    if options.subject is None or options.time is None:
        missing, what = ("subject", "identifies a person") if options.subject is None else ("time", "dates a visit")
        raise InputError(f"`{missing}` is required: the column that {what}. 'timefuse inspect FILE' suggests one.")
    if options.cox:
        of_classes = "outcome absorbing keep_status base_class lambda0 intercept_order symmetric scoring paper"
        options.refuse(of_classes, "is for a model of classes, so does not go with `cox`.")
        if options.solver == "paper":
            raise InputError("`solver='paper'` is for a model of classes, so does not go with `cox`.")
        if options.censoring_weights:
            options.refuse("censoring_weights", "does not go with `cox`: a Cox model allows for censoring itself.")
        if not (options.events or (options.event and (options.event_time or options.follow_up))):
            raise InputError("`cox` needs `event_time` and `event`.")
    else:
        options.refuse("ties event_of_interest", "needs `cox`.")
    if options.solver != "paper":
        options.refuse("step shrink stopping start", "needs `solver='paper'`.")
    if options.fixes_penalties:
        reason = "is about tuning, but every penalty is fixed. Drop it, or give a penalty a list or auto."
        options.refuse("criterion scoring folds search nested retune", reason)
    if not (options.intervals or options.bootstrap):
        options.refuse("level", "needs `intervals` or `bootstrap`.")
    if options.outer_folds == 0:
        options.refuse("nested", "does not go with `outer_folds=0`, which skips held-out performance.")
    if options.outer_folds == 1:
        raise InputError("`outer_folds` must be 2 or more, or 0 to skip held-out performance.")
