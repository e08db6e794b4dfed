"""Label visits by the event that ends follow-up: as a class within the horizon, or as a duration."""

import numpy as np
import pandas as pd

from timefuse.errors import InputError, listing, private
from timefuse.outcomes.censoring.observation import Observation
from timefuse.outcomes.labels.event_codes import NO_EVENT
from timefuse.outcomes.labels.followup import FollowUp
from timefuse.outcomes.labels.labelling import HORIZON, Rows
from timefuse.outcomes.labels.lost_events import one_for_each_subject, warn_of_lost_events
from timefuse.outcomes.labels.start_stop import StartStop
from timefuse.outcomes.time_scale import Span
from timefuse.spelling import find_class

_OF_INTEREST = "`event_of_interest`"


def event_classes(rows: Rows, follow_up: FollowUp, horizon: Span) -> tuple[pd.Series, Observation]:
    at_risk = _keep_at_risk(rows, follow_up)
    time, remaining, ever = follow_up.time, follow_up.remaining, follow_up.event >= 0
    _warn_of_loss(rows, follow_up, _event_ids(rows, follow_up, ever), remaining)
    span = time.span(horizon, HORIZON)
    occurs = at_risk & ever & (remaining <= span + time.slack)
    rows.leave_out(~occurs & (remaining < span - time.slack), "censored before the horizon")
    rows.require_some(f"A horizon of {horizon}", f" Try a shorter {HORIZON}.")
    names = np.array([*follow_up.events, NO_EVENT, np.nan], dtype=object)
    positions = np.where(rows.labelled, np.where(occurs, follow_up.event, -2), -1).astype(int)
    name = "event" if follow_up.event_column is None else follow_up.event_column
    y = pd.Series(names[positions], index=rows.frame.index, name=name, dtype=object)
    return y, Observation(rows.subjects, time, span, at_risk, rows.labelled, occurs, remaining, ever)


def choose_event(rows: Rows, follow_up: FollowUp, event_of_interest: object) -> str:
    """The event that a Cox model is about."""
    if event_of_interest is not None:
        return _find_event(rows, follow_up, event_of_interest)
    occurring = follow_up.event_at_stop if isinstance(follow_up, StartStop) else follow_up.event
    events = [name for position, name in enumerate(follow_up.events) if (occurring[rows.chosen] == position).any()]
    if len(follow_up.events if rows.chosen.all() else events) > 1:
        raise InputError(
            f"There are several events ({private(listing(follow_up.events))}). "
            f"Choose one with {_OF_INTEREST}; the others then count as censoring."
        )
    return (events or follow_up.events)[0]


def event_durations(rows: Rows, follow_up: FollowUp, event: str, horizon: Span | None) -> pd.DataFrame:
    """The horizon runs from each visit, or for start-stop rows from the subject's first start."""
    _keep_at_risk(rows, follow_up)
    time, position = follow_up.time, follow_up.events.index(event)
    span = np.inf if horizon is None else time.span(horizon, HORIZON)
    if isinstance(follow_up, StartStop):
        latest = rows.entries(time) + span
        is_event = (follow_up.event_at_stop == position) & ~(follow_up.stop > latest + time.slack)
        _warn_of_loss(rows, follow_up, np.where(is_event, np.arange(len(latest)), -1), follow_up.stop - time.values)
        rows.leave_out(time.values >= latest - time.slack, "not at risk: the row starts after the horizon")
        occurred = (follow_up.event_at_stop == position) & (follow_up.stop <= latest + time.slack)
        columns = {"start": time.values, "stop": np.minimum(follow_up.stop, latest), "event": occurred}
    else:
        _warn_of_loss(rows, follow_up, one_for_each_subject(rows, follow_up.event == position), follow_up.remaining)
        occurred = (follow_up.event == position) & (follow_up.remaining <= span + time.slack)
        columns = {"duration": np.minimum(follow_up.remaining, span), "event": occurred}
    if not (occurred & rows.labelled).any():
        within = "" if horizon is None else f" within {horizon}. Try a longer {HORIZON}"
        raise InputError(f"No visit is followed by event {private(repr(event))}{within}.")
    return pd.DataFrame(
        {name: np.where(rows.labelled, values, np.nan) for name, values in columns.items()},
        index=rows.frame.index,
    )


def _event_ids(rows: Rows, follow_up: FollowUp, has_event: np.ndarray) -> np.ndarray:
    """A number for the event that each row leads to. Start–stop rows may lead to several of one subject."""
    ids = one_for_each_subject(rows, has_event)
    if not isinstance(follow_up, StartStop):
        return ids
    when = pd.factorize(np.round(follow_up.time.values + follow_up.remaining, 6), use_na_sentinel=False)[0]
    return np.where(has_event, ids * (when.max() + 1) + when, -1)


def _warn_of_loss(rows: Rows, follow_up: FollowUp, event_ids: np.ndarray, waits: np.ndarray) -> None:
    warn_of_lost_events(rows, event_ids, waits, follow_up.time.slack, follow_up.end_column)


def _keep_at_risk(rows: Rows, follow_up: FollowUp) -> np.ndarray:
    rows.leave_out(np.isnan(follow_up.remaining), "no event time recorded")
    rows.leave_out(np.isnan(follow_up.event), "no event status recorded")
    rows.leave_out(follow_up.remaining <= follow_up.time.slack, "not at risk: at or after the event time")
    hint = " Is it on the same scale as the time column? For the time since the first visit, use `follow_up`."
    rows.require_some(f"Column {follow_up.end_column!r}", hint)
    return rows.labelled.copy()


def _find_event(rows: Rows, follow_up: FollowUp, name: object) -> str:
    """An event by its name or, in a value-labelled column, by its code."""
    codes, events = rows.codes.get(follow_up.event_column, {}), follow_up.events
    if (trained := rows.trained_values("event")) is not None:
        codes = trained.codes
    by_code = [label for label in events if label in codes and str(codes[label]) == str(name)]
    return by_code[0] if by_code and name not in events else find_class(events, name, _OF_INTEREST)
