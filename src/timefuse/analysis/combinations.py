"""Refuse options that are missing, or that would have no effect beside the others."""

from dataclasses import replace

from timefuse.errors import InputError
from timefuse.options.catalogue import Options
from timefuse.options.model_options import DescentOptions
from timefuse.options.outcome_options import StatusOptions


def check_combinations(options: Options) -> None:
    _check_keys(options)
    if options.cox:
        of_classes = Options(
            base_class=options.base_class,
            lambda0=options.lambda0,
            intercept_order=options.intercept_order,
            symmetric=options.symmetric,
            scoring=options.scoring,
            paper=options.paper,
        )
        of_classes.overridden_by(options.only(StatusOptions)).refuse(
            "is for a model of classes, so does not go with `cox`."
        )
        if options.solver == "paper":
            raise InputError("`solver='paper'` is for a model of classes, so does not go with `cox`.")
        if options.censoring_weights:
            Options(censoring_weights=options.censoring_weights).refuse(
                "does not go with `cox`: a Cox model allows for censoring itself."
            )
        if not (options.events or (options.event and (options.event_time or options.follow_up or options.stop))):
            raise InputError("`cox` needs `event_time` and `event`; or `stop` and `event`; or `events`.")
    else:
        Options(ties=options.ties, event_of_interest=options.event_of_interest).refuse("needs `cox`.")
    if options.solver != "paper":
        replace(options.only(DescentOptions), solver=None).refuse("needs `solver='paper'`.")
    if options.fixes_penalties:
        reason = "is about tuning, but every penalty is fixed. Drop it, or give a penalty a list or auto."
        Options(
            criterion=options.criterion,
            scoring=options.scoring,
            folds=options.folds,
            search=options.search,
            relax=options.relax or None,
            nested=options.nested or None,
            retune=options.retune,
        ).refuse(reason)
    if not (options.intervals or options.bootstrap):
        Options(level=options.level).refuse("needs `intervals` or `bootstrap`.")
    if options.outer_folds == 0:
        Options(nested=options.nested or None).refuse(
            "does not go with `outer_folds=0`, which skips held-out performance."
        )
    if options.outer_folds == 1:
        raise InputError("`outer_folds` must be 2 or more, or 0 to skip held-out performance.")
    if options.exposure is None:
        Options(by=options.by).refuse("needs `exposure`: the effect to estimate in each group.")
    if options.imputations and not (options.exposure and options.adjust_for):
        Options(imputations=options.imputations).refuse("needs `exposure` and `adjust_for`, whose gaps it fills.")


def _check_keys(options: Options) -> None:
    """Whether a table has one row for each person, and so needs no `subject`, is checked once it is read."""
    later_status = options.outcome is not None and options.horizon is not None
    if options.subject is None and later_status:
        raise InputError(
            "`subject` is required to find a later status: the column that identifies a person. "
            "'timefuse inspect FILE' suggests one."
        )
    if options.time is not None:
        return
    on_its_scale = options.event_time or (options.last_seen and not options.follow_up_unit)
    if later_status or on_its_scale or options.wide or options.wide_pattern:
        instead = " If follow-up counts from 0 for everyone, name its end in `follow_up`." if on_its_scale else ""
        raise InputError(
            f"`time` is required: the column that dates a visit. 'timefuse inspect FILE' suggests one.{instead}"
        )
    if not options.cox:
        Options(time_step=options.time_step).refuse("needs `time`, the column to bin.")
