"""Tell the user of the other endpoints in a table, with the line that settles each."""

from collections.abc import Collection, Hashable, Mapping

from timefuse.errors import listing
from timefuse.issues import Fix, Suspected, warn
from timefuse.options.catalogue import Options
from timefuse.outcomes.screening.endpoint_times import TimeUnit
from timefuse.outcomes.screening.hindsight import Competitor, Endpoint, OtherEndpoints
from timefuse.outcomes.time_scale import DAYS_IN, unit_in_name
from timefuse.reading.adam import AdamTable
from timefuse.spelling import fold

_MOST_SHOWN = 12


def settle_endpoints(
    found: OtherEndpoints, unvouched: Collection[Hashable], options: Options, time_unit: str | None
) -> None:
    """Stop if any of the `unvouched` predictors belongs to another endpoint. Warn of one that competes."""
    offer = _competing_event(found.competitors[0], options, time_unit) if found.competitors else ""
    let_through = [endpoint for endpoint in found.endpoints if any(name in unvouched for name in endpoint.columns)]
    possible = [name for name in found.possible_flags if name in unvouched]
    unsure = ""
    # Where a standard says what a time is, it needs no flag.
    unflagged = [name for name in found.unflagged if not AdamTable([options.subject]).doubt(str(name))]
    if unflagged and possible:
        unsure = (
            f"No flag was recognised for {_quoted(unflagged)}. If one of {_quoted(possible)} says whether that "
            "endpoint happened, `exclude` it too."
        )
    if options.predictors:
        listed = [name for endpoint in let_through for name in endpoint.columns if name in unvouched]
        warn_of_listed(dict.fromkeys(listed, "seems to belong to another endpoint"))
        let_through, unsure = [], ""
    if not let_through:
        if offer:
            warn(offer, kind="competing_event")
        if unsure:
            warn(unsure, kind="possible_flags", columns=possible)
        return
    names = [str(name) for endpoint in let_through for name in endpoint.columns if name in unvouched]
    fix = Fix("exclude", list(dict.fromkeys([*(options.exclude or ()), *names])))
    lines = [f"- {_describe(endpoint, unvouched)}" for endpoint in let_through[:_MOST_SHOWN]]
    if rest := let_through[_MOST_SHOWN:]:
        lines.append(f"- {_quoted([name for endpoint in rest for name in endpoint.columns])}.")
    remedy = (
        f"To leave them out, give {fix}. Or name the columns that were known at each visit in `predictors`. "
        "`as_is` keeps a column that was."
    )
    opening = "Some columns seem to record what happened later, such as other endpoints, and would pass for predictors:"
    raise Suspected(
        "\n".join(filter(None, [opening, *lines, remedy, unsure, offer])), fix, kind="other_endpoints", columns=names
    )


def warn_of_listed(reasons: Mapping[Hashable, str]) -> None:
    """A list of predictors vouches for them, but it may have been written before the outcome was chosen."""
    if reasons:
        warn(
            f"Named in `predictors`, but may not have been known at the visit: "
            f"{listing((f'{name!r} {reason}' for name, reason in reasons.items()), _MOST_SHOWN)}. "
            "Take out any that was not, and name the others in `as_is`.",
            kind="listed_but_later",
            columns=reasons,
        )


def _describe(endpoint: Endpoint, unvouched: Collection[Hashable]) -> str:
    if endpoint.time is None:
        return f"{_quoted(endpoint.flags)}: {endpoint.evidence}."
    time = f"{endpoint.time!r}{'' if endpoint.time in unvouched else ' (no predictor itself)'} {endpoint.evidence}."
    if not endpoint.flags:
        return time
    others = f" Also recorded with it: {_quoted(endpoint.flags[1:])}." if endpoint.flags[1:] else ""
    return f"{time} Its flag seems to be {endpoint.flags[0]!r}.{others}"


def _competing_event(competitor: Competitor, options: Options, time_unit: str | None) -> str:
    columns = [str(name) for name in (competitor.flag, competitor.time) if name is not None]
    message = (
        f"For {competitor.share:.0%} of the subjects who count as censored, follow-up ends with the endpoint in "
        f"{' and '.join(map(repr, columns))}. If it prevents the outcome, as death does, risks come out too high"
        + (", though hazard ratios hold." if options.cox else ".")
    )
    end = options.event_time or options.follow_up or options.stop
    events: dict[str, object] = dict(options.events or {})
    if options.event and end:
        events[options.event] = (options.event, end)
    if not events:
        return f"{message} Make it a class of `outcome`, and name that in `absorbing`."
    unit = options.follow_up_unit or (unit_in_name(options.follow_up) if options.follow_up else None)
    if competitor.time is not None and not _on_outcomes_scale(competitor.clock, options, unit, time_unit):
        return f"{message} Put {competitor.time!r} on the scale of the outcome's time, and give both in `events`."
    outcome = next(iter(events))
    time = competitor.time or end or str(events[outcome]).rpartition(":")[2]
    if competitor.time is None and isinstance(given := events[outcome], tuple):
        time = given[1]
    events[fold(columns[0])] = columns[0] if competitor.flag is None else (columns[0], str(time))
    lines = [str(Fix("events", events))]
    if options.cox and options.event_of_interest is None:
        lines.append(str(Fix("event_of_interest", outcome)))
    replaced = [f"`{name}`" for name in ("event", "event_time", "follow_up", "stop") if getattr(options, name)]
    instead = f" in place of {' and '.join(replaced)}" if options.event else ""
    if options.follow_up and options.time and not options.follow_up_unit:
        instead += f", with `follow_up_unit={unit or time_unit!r}`" if unit or time_unit else ", with `follow_up_unit`"
    return f"{message} To make it a competing event, give {' and '.join(lines)}{instead}, and do not `exclude` it."


def _on_outcomes_scale(clock: TimeUnit | None, options: Options, unit: str | None, time_unit: str | None) -> bool:
    if clock is None or not (clock.from_entry if options.follow_up or unit else clock.same_origin):
        return False
    days = {str(name): length for name, length in DAYS_IN.items()}
    factor = days[time_unit] / days[unit] if unit and time_unit and options.time else 1.0
    return abs(clock.factor / factor - 1) < 0.01


def _quoted(names: Collection[Hashable]) -> str:
    return listing(map(repr, names), _MOST_SHOWN)
