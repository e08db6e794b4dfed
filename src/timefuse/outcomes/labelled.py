"""Give each row its outcome. `make_outcome` and the pipeline of an analysis both come here."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from timefuse.errors import InputError
from timefuse.outcomes.censoring.observation import Observation
from timefuse.outcomes.labels.event_codes import NO_EVENT
from timefuse.outcomes.labels.event_options import EventOptions
from timefuse.outcomes.labels.events import choose_event, event_classes, event_durations
from timefuse.outcomes.labels.followup import FollowUp, read_follow_up
from timefuse.outcomes.labels.labelling import HORIZON, Rows
from timefuse.outcomes.labels.start_stop import read_start_stop
from timefuse.outcomes.labels.statuses import status_as_category, status_classes
from timefuse.outcomes.screening.hindsight import Ending
from timefuse.outcomes.time_scale import Span
from timefuse.spelling import as_names


@dataclass(frozen=True, eq=False)
class Labels:
    """`defining` are the columns that the outcome was made of, and that are no predictors."""

    y: pd.Series | pd.DataFrame
    defining: list[Hashable]
    # How each row's follow-up ended, unless the outcome is that of the same visit
    ending: Ending | None = None
    # What was seen at the horizon, for a model of classes
    seen: Observation | None = None
    base_class: str | None = None
    # That of a Cox model: its value in the event column, or its name in `events`
    event: str | None = None

    def take(self, kept: np.ndarray) -> Self:
        """With the rows of a mask."""
        if kept.all():
            return self
        ending = self.ending
        if ending is not None:
            status = None if ending.status is None else ending.status[kept]
            ending = Ending(ending.remaining[kept], ending.event[kept], status)
        return replace(self, y=self.y[kept], ending=ending, seen=self.seen and self.seen.take(kept))


def label_classes(
    rows: Rows,
    events: EventOptions,
    *,
    outcome: Hashable = None,
    horizon: Span | None = None,
    absorbing: object = None,
    time_step: Span | None = None,
    keep_status: bool = False,
) -> Labels:
    """With `keep_status`, the status becomes a category in `rows.frame`."""
    _check_options(outcome, horizon, absorbing, events.given, keep_status)
    if outcome is None:
        if horizon is None:
            raise InputError(f"An outcome made from events needs all of the event, its time and {HORIZON}.")
        followed = _follow(rows, events)
        y, seen = event_classes(rows, followed, horizon)
        return Labels(y, followed.columns, Ending(followed.remaining, followed.event), seen, NO_EVENT)
    outcome = rows.defining_column(outcome, "`outcome`")
    y, later = status_classes(rows, outcome, absorbing, horizon, time_step)
    ending = None if later is None else Ending(later.remaining, np.where(later.ever_ends, 0, -1), rows.frame[outcome])
    if keep_status:
        rows.frame = rows.frame.copy(deep=False)
        rows.frame[outcome] = status_as_category(rows.frame[outcome]).array
    return Labels(y, [] if keep_status else [outcome], ending, later)


def label_survival(rows: Rows, events: EventOptions, event_of_interest: object, horizon: Span | None) -> Labels:
    followed = _follow(rows, events)
    event = choose_event(rows, followed, event_of_interest)
    y = event_durations(rows, followed, event, horizon)
    return Labels(y, followed.columns, Ending(followed.remaining, followed.event), event=event)


def _follow(rows: Rows, options: EventOptions) -> FollowUp:
    return read_follow_up(rows, options) if options.stop is None else read_start_stop(rows, options)


def _check_options(
    outcome: Hashable, horizon: Span | None, absorbing: object, by_events: bool, keep_status: bool
) -> None:
    if (outcome is not None) == by_events:
        raise InputError(
            "Define the outcome in one way: either by `outcome`, or by `event_time`, `event` and `horizon`."
        )
    if by_events and as_names(absorbing):
        raise InputError("`absorbing` goes with `outcome`; an event always absorbs.")
    if keep_status and (by_events or horizon is None):
        raise InputError(f"`keep_status` needs `outcome` and {HORIZON}; otherwise the outcome would predict itself.")
