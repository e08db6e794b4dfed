"""Notice events that were recorded at a visit, but seem to follow it because one of the two times is rounded.

A diagnosis at 72.46 seems to come after the visit at which it was made, if that visit's age is 72 in completed years.
The visit would count as at risk, and the symptoms seen at it would become predictors.

Let r be the rounding, and d the time from a subject's last visit to the event. If events come between visits, d falls
in (r, 2r) about as often as in (0, r), wherever the next visit is that far off. If they are recorded at visits, it
falls in (0, r) alone.
"""

import numpy as np
import pandas as pd
from scipy.special import bdtr

from timefuse.outcomes.column_batches import in_time_order
from timefuse.outcomes.labels.event_codes import CENSORED
from timefuse.outcomes.labels.labelling import Rows
from timefuse.outcomes.time_scale import TimeScale

_ROUNDINGS = (1.0, 0.5, 0.1, 0.01)
# Events are at visits if the second window has, at this level, under half of the events expected in it.
_LEVEL, _SHORTFALL = 0.01, 0.5
# Where visits leave under this share of the second window, the two cases look alike, and the user is told so.
_LITTLE_ROOM, _MANY_EVENTS = 0.2, 20


def move_ends_to_visits(rows: Rows, time: TimeScale, remaining: np.ndarray, event: np.ndarray) -> np.ndarray:
    """`remaining`, with such events at the time of their visit. A note says so."""
    order = in_time_order(rows.subjects, time.values)
    order = order[~np.isnan(remaining[order])]
    subjects, times, left = rows.subjects[order], time.values[order], remaining[order]
    gaps = np.diff(times)[(np.diff(subjects) == 0) & (np.diff(times) > time.slack)]
    rounding = max(_rounding(times, time.slack), _rounding(times + left, time.slack))
    if not (len(gaps) and rounding):
        return remaining
    room = float(np.clip(gaps / rounding - 1, 0, 1).mean())
    waits = pd.Series(np.where(left > time.slack, left / rounding, np.nan)).groupby(subjects).min()
    kinds = pd.Series(event[order]).groupby(subjects).first()
    at_visits = [kind for kind in kinds[kinds >= 0].unique() if _are_at_visits(waits[kinds == kind].to_numpy(), room)]
    if not at_visits:
        soon = _in_window(waits[kinds >= 0].to_numpy(), 0)
        if room < _LITTLE_ROOM and len(soon) >= max(_MANY_EVENTS, (kinds >= 0).sum() / 2) and _vary(soon):
            rows.note(
                f"Most events follow a visit by less than the rounding of the times ({rounding:g}), and that visit was "
                "taken to be at risk. If events are recorded at visits, round their times as those of the visits.",
                "rounded_times",
            )
        return remaining
    if _are_at_visits(waits[kinds == CENSORED].to_numpy(), room):
        at_visits.append(CENSORED)

    nearest = order[pd.Series(np.abs(left)).groupby(subjects).idxmin()]
    moved = nearest[np.isin(event[nearest], at_visits) & (np.abs(remaining[nearest]) <= rounding + time.slack)]
    shift = np.zeros(rows.subjects.max() + 1)
    shift[rows.subjects[moved]] = remaining[moved]
    rows.note(
        f"{(event[moved] >= 0).sum():,} events are within the rounding of the times ({rounding:g}) of a visit, far "
        "more than if they came between visits. They were taken to be recorded at that visit, which is not at risk.",
        "events_at_visits",
    )
    return remaining - shift[rows.subjects]


def _rounding(values: np.ndarray, slack: float) -> float:
    """The largest usual step of which all values are multiples, or 0."""
    steps = (step for step in _ROUNDINGS if (np.abs(values - step * np.round(values / step)) <= 4 * slack).all())
    return next(steps, 0.0)


def _in_window(waits: np.ndarray, start: int) -> np.ndarray:
    return waits[(waits > start + 1e-4) & (waits < start + 1 - 1e-4)]


def _vary(waits: np.ndarray) -> bool:
    """One common wait is a convention, such as the midpoint between two visits, and not an error of rounding."""
    return bool(np.unique(waits.round(4), return_counts=True)[1].max() <= len(waits) / 2)


def _are_at_visits(waits: np.ndarray, room: float) -> bool:
    """`waits` are in units of the rounding, and `room` is the share of the second window that precedes a visit."""
    first, second = _in_window(waits, 0), _in_window(waits, 1)
    if not (len(first) and _vary(first)):
        return False
    share = _SHORTFALL * room / (1 + _SHORTFALL * room)
    return bool(bdtr(len(second), len(first) + len(second), share) < _LEVEL)
