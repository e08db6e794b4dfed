"""Rows that each cover the time from a start to a stop, with what happened at the stop."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from timefuse.errors import InputError, listing, private
from timefuse.outcomes.column_batches import in_time_order
from timefuse.outcomes.labels.end_columns import EndColumns
from timefuse.outcomes.labels.end_times import SEVERAL
from timefuse.outcomes.labels.event_codes import CENSORED, read_event_codes
from timefuse.outcomes.labels.event_options import EventOptions
from timefuse.outcomes.labels.followup import FollowUp
from timefuse.outcomes.labels.labelling import Rows
from timefuse.spelling import as_text

# No rounding is as large as this share of a typical row's length.
_SHARE_OF_A_ROW = 1e-4


@dataclass(frozen=True)
class StartStop(FollowUp):
    """With each row's own stop, and the event at it."""

    stop: np.ndarray
    event_at_stop: np.ndarray


def read_start_stop(rows: Rows, options: EventOptions) -> StartStop:
    options.check()
    stop_column, column = rows.defining_column(options.stop, "`stop`"), rows.defining_column(options.event, "`event`")
    if column == stop_column:
        raise InputError(f"`stop` and `event` both name column {column!r}.")
    ends = EndColumns(rows, options, [stop_column], "`stop`")
    stop, time = ends.of_rows(stop_column, "`stop`").copy(), ends.time
    codes = read_event_codes(rows, column, options.censored)
    event = codes.with_blanks(codes.positions)

    order = in_time_order(rows.subjects, time.values)
    order = order[~np.isnan(stop[order] + event[order])]
    order = order[np.lexsort((stop[order], time.values[order], rows.subjects[order]))]
    order = _without_faulty_context(rows, order, time.values, stop, time.slack)
    # From a row's stop to the start of its subject's next row
    gaps = np.where(np.diff(rows.subjects[order]) == 0, time.values[order[1:]] - stop[order[:-1]], np.inf)
    rounding = max(time.slack, _rounding(stop[order], time.values[order]))
    backward = rows.chosen & (stop - time.values < -time.slack)
    _check_intervals(rows, stop_column, backward, order[1:][gaps < -rounding])
    _check_events_vary(rows.subjects[order], event[order], column)
    touching = np.abs(gaps) <= rounding
    stop[order[:-1][touching]] = time.values[order[1:][touching]]
    rows.leave_out(stop - time.values <= time.slack, "not at risk: the row stops when it starts")

    # Follow-up runs on through a subject's next rows, until an event or a gap.
    runs_on = (event[order[:-1]] == CENSORED) & (touching | _next_day(gaps, time.slack))
    run_ends = np.flatnonzero(np.append(~runs_on, True)[: len(order)])
    last = np.arange(len(stop))
    last[order] = order[run_ends[np.searchsorted(run_ends, np.arange(len(order)))]]
    remaining, columns = stop[last] - time.values, [stop_column, column]
    return StartStop(remaining, event[last], codes.names, time, column, stop_column, columns, stop, event)


def _without_faulty_context(
    rows: Rows, order: np.ndarray, starts: np.ndarray, stops: np.ndarray, slack: float
) -> np.ndarray:
    """Rows that `where` leaves out carry follow-up on, unless they run backwards or their subject's rows overlap."""
    if rows.chosen.all():
        return order
    order = order[rows.chosen[order] | (stops[order] >= starts[order] - slack)]
    subjects, rounding = rows.subjects[order], max(slack, _rounding(stops[order], starts[order]))
    overlaps = (np.diff(subjects) == 0) & (starts[order[1:]] < stops[order[:-1]] - rounding)
    return order[rows.chosen[order] | ~np.isin(subjects, subjects[1:][overlaps])]


def _rounding(stops: np.ndarray, starts: np.ndarray) -> float:
    """By how much a stop and the next start may differ, and be one moment that was computed or saved in two ways."""
    if not len(stops):
        return 0.0
    of_seven_digits = 1e-6 * max(np.abs(stops).max(), 10)
    return float(min(of_seven_digits, _SHARE_OF_A_ROW * np.median(stops - starts)))


def _next_day(gaps: np.ndarray, slack: float) -> np.ndarray:
    """Rows such as days 0 to 30 and 31 to 60 follow on, where that is how nearly all of them are written."""
    by_one = np.abs(gaps - 1) <= slack
    return by_one & (by_one.sum() >= max(SEVERAL, 0.9 * np.isfinite(gaps).sum()))


def _check_intervals(rows: Rows, stop_column: object, backward: np.ndarray, overlapping: np.ndarray) -> None:
    start = "0" if rows.time is None else repr(rows.time)
    if backward.any():
        raise InputError(
            f"`stop`: column {stop_column!r} is before the row's start ({start}) in data rows "
            f"{listing(np.flatnonzero(backward) + 1)}. Correct them. If it is the time since the subject's first "
            "visit, give its `follow_up_unit`."
        )
    if len(overlapping):
        ids = private(listing(map(as_text, rows.frame[rows.subject].iloc[overlapping].unique())))
        remedy = (
            "Name the start of each row in `time`."
            if rows.time is None
            else f"If {stop_column!r} is the end of the subject's whole follow-up, give it as `event_time`."
        )
        raise InputError(
            f"`stop`: the rows of subject {ids} overlap, as they run from {start} to {stop_column!r} (data rows "
            f"{listing(np.sort(overlapping) + 1)}). {remedy} If each row is about another endpoint, choose one with "
            "`where`."
        )


def _check_events_vary(subjects: np.ndarray, event: np.ndarray, column: object) -> None:
    """A subject's final status, copied to every row, would count one death many times."""
    by_subject = pd.Series(event).groupby(subjects).agg(["min", "max", "size"])
    repeated = by_subject[by_subject["size"] > 1]
    cases = int((repeated["min"] >= 0).sum())
    if (repeated["min"] == repeated["max"]).all() and min(cases, len(repeated) - cases) >= SEVERAL:
        raise InputError(
            f"`event`: column {column!r} is the same on all of a subject's rows, so {cases:,} subjects would have an "
            "event at the end of each. With `stop`, it must say what happened at that row's stop. For the end of the "
            "subject's whole follow-up, use `event_time`."
        )
