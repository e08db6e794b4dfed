"""Label visits by the event that ends follow-up: as a class within the horizon, or as a duration."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from timefuse.errors import DataWarning, InputError, listing
from timefuse.outcomes.followup import NO_EVENT, FollowUp, read_follow_up
from timefuse.outcomes.labelling import HORIZON, Rows
from timefuse.outcomes.observation import Observation
from timefuse.outcomes.time_scale import TimeScale
from timefuse.spelling import find_class

_OF_INTEREST = "`event_of_interest`"


def event_classes(rows: Rows, event_time: Any, event: Any, horizon: Any) -> tuple[pd.Series, Observation]:
    time_scale, follow_up = _at_risk(rows, event_time, event)
    span = time_scale.span(horizon, HORIZON)
    occurs = (follow_up.event >= 0) & (follow_up.remaining <= span + follow_up.slack)
    at_risk = rows.labelled.copy()
    rows.leave_out(~occurs & (follow_up.remaining < span - follow_up.slack), "censored before the horizon")
    rows.require_some(f"A horizon of {horizon}", f" Try a shorter {HORIZON}.")
    names = np.array([*follow_up.events, NO_EVENT, np.nan], dtype=object)
    positions = np.where(rows.labelled, np.where(occurs, follow_up.event, -2), -1).astype(int)
    seen = Observation(
        rows.subjects,
        time_scale,
        span,
        at_risk,
        rows.labelled,
        occurs & at_risk,
        follow_up.remaining,
        follow_up.event >= 0,
    )
    return pd.Series(names[positions], index=rows.frame.index, name=event, dtype=object), seen


def event_durations(rows: Rows, event_time: Any, event: Any, event_of_interest: Any, horizon: Any) -> pd.DataFrame:
    time_scale, follow_up = _at_risk(rows, event_time, event)
    events, chosen = follow_up.events, 0
    if event_of_interest is not None:
        chosen = events.index(_find_event(rows.frame, event, events, event_of_interest))
    elif len(events) > 1:
        raise InputError(
            f"Column {event!r} holds several events ({listing(events)}). "
            f"Choose one with {_OF_INTEREST}; the others then count as censoring."
        )
    duration, occurred = follow_up.remaining, follow_up.event == chosen
    if horizon is not None:
        span = time_scale.span(horizon, HORIZON)
        duration, occurred = np.minimum(duration, span), occurred & (duration <= span + follow_up.slack)
    if not (occurred & rows.labelled).any():
        within = "" if horizon is None else f" within {horizon}. Try a longer {HORIZON}"
        raise InputError(f"No visit is followed by event {events[chosen]!r}{within}.")
    columns = {"duration": duration, "event": occurred}
    return pd.DataFrame(
        {name: np.where(rows.labelled, values, np.nan) for name, values in columns.items()},
        index=rows.frame.index,
    )


def _at_risk(rows: Rows, event_time: Any, event: Any) -> tuple[TimeScale, FollowUp]:
    time_scale = rows.time_scale()
    follow_up = read_follow_up(rows.frame, rows.subject, rows.subjects, time_scale, event_time, event)
    placed = rows.labelled.copy()
    rows.leave_out(np.isnan(follow_up.remaining), "no event time recorded")
    rows.leave_out(np.isnan(follow_up.event), "no event status recorded")
    # Registries often fill these columns in for cases alone, and a cohort of cases overstates every risk.
    lost = placed & ~rows.labelled & ~(follow_up.event >= 0)
    if lost.any() and rows.labelled.any() and (follow_up.event[rows.labelled] >= 0).all():
        warnings.warn(
            f"Only subjects with an event are left, since {event_time!r} or {event!r} is blank for all others "
            f"({int(lost.sum()):,} rows). Risks will be too high. For those without an event, put the end of "
            f"follow-up in {event_time!r} and 0 in {event!r}.",
            DataWarning,
            stacklevel=4,
        )
    rows.leave_out(follow_up.remaining <= follow_up.slack, "not at risk: at or after the event time")
    rows.require_some(f"Column {event_time!r}", " Is it on the same scale as the time column?")
    return time_scale, follow_up


def _find_event(frame: pd.DataFrame, column: Any, events: list[str], name: Any) -> str:
    """An event by its name or, in a value-labelled column, by its code."""
    codes = frame.attrs.get("codes", {}).get(column, {})
    by_code = [label for label in events if label in codes and str(codes[label]) == str(name)]
    return by_code[0] if by_code and name not in events else find_class(events, name, _OF_INTEREST)
