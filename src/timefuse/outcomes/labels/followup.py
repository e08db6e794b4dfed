"""Each subject's end of follow-up: when it came, and by which event."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np

from timefuse.errors import InputError, listing, private
from timefuse.issues import Fix, Suspected, warn
from timefuse.outcomes.labels.end_columns import EndColumns
from timefuse.outcomes.labels.end_times import SEVERAL, VisitSpans, check_scale
from timefuse.outcomes.labels.event_codes import CENSORED, read_event_codes
from timefuse.outcomes.labels.event_options import WAYS, EventOptions, event_columns
from timefuse.outcomes.labels.labelling import Rows
from timefuse.outcomes.labels.rounded_times import move_ends_to_visits
from timefuse.outcomes.time_scale import TimeScale
from timefuse.spelling import as_names, as_text, find_column


@dataclass(frozen=True)
class FollowUp:
    """Per row: the time left until the next event or the end of follow-up, and which it is. NaN where unknown."""

    remaining: np.ndarray
    event: np.ndarray  # position in `events`, or CENSORED
    events: list[str]
    time: TimeScale  # with the slack of the coarsest column
    event_column: Hashable  # None where each event has its own
    end_column: Hashable
    columns: list[Hashable]  # all that define the outcome


def read_follow_up(rows: Rows, options: EventOptions) -> FollowUp:
    """Read the event columns, which need to be filled in on only one row of a subject."""
    options.check()
    follow_up, visits = _column_for_each(rows, options) if options.events else _one_column(rows, options)
    _check_blanks(follow_up, visits)
    option = next(iter(options.ends), "`events`")
    check_scale(visits, follow_up.remaining, follow_up.event, option, follow_up.end_column, options.from_first_visit)
    return replace(follow_up, remaining=move_ends_to_visits(rows, follow_up.time, follow_up.remaining, follow_up.event))


def _one_column(rows: Rows, options: EventOptions) -> tuple[FollowUp, VisitSpans]:
    ((option, name),) = options.ends.items()
    end_column, column = rows.defining_column(name, option), rows.defining_column(options.event, "`event`")
    if column == end_column:
        raise InputError(f"{option} and `event` both name column {column!r}.")
    ends = EndColumns(rows, options, [end_column], option)
    remaining = ends.of_subjects(end_column, option) - ends.time.values
    codes = read_event_codes(rows, column, options.censored)
    event = codes.with_blanks(ends.per_subject(codes.positions, column, "`event`"))
    return FollowUp(remaining, event, codes.names, ends.time, column, end_column, [end_column, column]), ends.visits


def _column_for_each(rows: Rows, options: EventOptions) -> tuple[FollowUp, VisitSpans]:
    """The first event counts. Without one, a subject is censored at the earliest time up to which one was ruled out."""
    given = {
        as_text(name): [rows.defining_column(column, "`events`") for column in event_columns(entry, rows.frame)]
        for name, entry in (options.events or {}).items()
    }
    last = {option: _last_seen_column(rows, name, option) for option, name in options.ends.items()}
    _check_event_columns(list(given.values()), list(last.values()), options)
    timing = [*last.values(), *(columns[-1] for columns in given.values())]
    ends = EndColumns(rows, options, timing, next(iter(last), "`events`"))

    of_each = [_flag_and_time(ends, name, columns, options.censored) for name, columns in given.items()]
    flags, times = np.stack(of_each, axis=2)
    happened = np.where(flags == 1, times, np.nan)
    first = np.fmin.reduce(happened, axis=1)
    if np.isnan(first).all():
        raise InputError(f"`events`: there is no event in {listing(repr(columns[0]) for columns in given.values())}.")
    ruled_out = [*np.where(flags == 0, times, np.nan).T, *(ends.of_subjects(last[option], option) for option in last)]
    last_seen = np.fmin.reduce(ruled_out)
    # Of two events at one time, the one listed first counts.
    event = np.where(np.isnan(first), CENSORED, (happened <= first[:, None] + ends.time.slack).argmax(axis=1))
    _doubt_last_seen(first - last_seen, event, ends, timing[0] if last else None)

    remaining = np.where(np.isnan(first), last_seen, first) - ends.time.values
    remaining[((flags == 1) & np.isnan(times)).any(axis=1)] = np.nan
    # An event without a time is still a case, for the check of blanks.
    event = np.where((event == CENSORED) & (flags == 1).any(axis=1), (flags == 1).argmax(axis=1), event)
    unknown = np.isnan(flags).any(axis=1) & (event == CENSORED)
    defining = dict.fromkeys([*(column for columns in given.values() for column in columns), *last.values()])
    columns = [column for column in defining if column != rows.time]
    follow_up = FollowUp(remaining, np.where(unknown, np.nan, event), list(given), ends.time, None, timing[0], columns)
    return follow_up, ends.visits


def _last_seen_column(rows: Rows, name: Hashable, option: str) -> Hashable:
    """The last visit may be all that is known of when a subject was last seen."""
    by_last_visit = option == "`last_seen`" and find_column(rows.frame, name, option) == rows.time
    return rows.time if by_last_visit else rows.defining_column(name, option)


def _check_event_columns(given: list[list[Hashable]], last: list[Hashable], options: EventOptions) -> None:
    flagged = [columns for columns in given if len(columns) == 2]
    if not (flagged or last):
        raise InputError(f"An outcome made from events needs {WAYS}.")
    if as_names(options.censored) and not flagged:
        raise InputError("`censored` goes with `event`, or with flags. A subject without any of `events` is censored.")
    # Flags may share a column of times, as those for death and transplant share the end of follow-up.
    own, shared = [columns[0] for columns in given], {*last, *(columns[1] for columns in flagged)}
    if len(set(own) - shared) < len(own):
        raise InputError(f"{' and '.join(['`events`', *options.ends])} must each name a different column.")


def _flag_and_time(ends: EndColumns, event: str, columns: list[Hashable], censored: object) -> np.ndarray:
    """For each row, whether its subject had one event (1, 0 or NaN), and the time of that or of the last look."""
    frame, name = ends.rows.frame, columns[-1]
    if set(map(as_text, frame[name].dropna().unique()[:3])) in ({"0", "1"}, {"True", "False"}):
        raise InputError(
            f"`events`: column {name!r} holds only yes and no, not times. Give the flag and then the column with its "
            f"time, as in {Fix('events', {'event': str(name) + ':TIME'})}."
        )
    times = np.full(len(frame), np.nan) if frame[name].isna().all() else ends.of_subjects(name, "`events`")
    if len(columns) == 1:
        if len(ends.visits.rows) >= 4 * SEVERAL and not np.isnan(times[ends.visits.rows]).any():
            raise InputError(
                f"`events`: column {name!r} has a value for every subject, but must be blank for those without the "
                "event. If a code stands for no event, name it in `na_values`. If another column says who had the "
                f"event, give both, as in {Fix('events', {'event': 'FLAG:' + str(name)})}."
            )
        return np.stack([~np.isnan(times), times])
    codes = read_event_codes(ends.rows, columns[0], censored, event)
    if len(codes.names) > 1:
        raise InputError(
            f"`events`: column {columns[0]!r} is no flag, as it has several events ({private(listing(codes.names))}). "
            "Name it in `event`, or list the values that mean no event in `censored`."
        )
    return np.stack([codes.with_blanks(ends.per_subject(codes.positions, columns[0], "`events`")) + 1, times])


def _doubt_last_seen(delays: np.ndarray, event: np.ndarray, ends: EndColumns, column: Hashable) -> None:
    delays, event = delays[ends.visits.rows], event[ends.visits.rows]
    late = int((delays > np.fmax(ends.visits.interval, ends.time.slack)).sum())
    if late >= max(SEVERAL, 0.1 * (event >= 0).sum()) and (event == CENSORED).any():
        end = "follow-up for another event has ended" if column is None else repr(column)
        warn(
            f"{late:,} events come more than a visit after {end}, while those without an event are censored then, so "
            "risks will be too high. If events come from a register, follow-up should end where the register's cover "
            "of each subject does.",
            kind="events_after_last_seen",
            events=late,
        )


def _check_blanks(follow_up: FollowUp, visits: VisitSpans) -> None:
    """Registries often fill these columns in for cases alone, and a cohort of cases overstates every risk."""
    event, untimed = follow_up.event[visits.rows], np.isnan(follow_up.remaining[visits.rows])
    case, unknown = event >= 0, np.isnan(event)
    if not case.any() or case.all():
        return
    end, what = follow_up.end_column, follow_up.event_column
    if (unknown | untimed)[~case].all() and (~case).mean() >= 0.1 and not untimed[case].all():
        remedy = f"For those without an event, put the end of follow-up in {end!r}"
        fixes = [] if untimed[unknown].all() else [Fix("censored", "blank")]
        if fixes:
            remedy = f"If a blank means no event, use {fixes[0]}"
        elif unknown.any():
            remedy += f" and 0 in {what!r}"
        raise Suspected(
            f"Only subjects with an event would be left, and every risk too high: {end!r}"
            f"{'' if what is None else f' or {what!r}'} is blank for all {(~case).sum():,} others. {remedy}.",
            *fixes,
            kind="only_cases",
            columns=[end],
            subjects=int((~case).sum()),
        )
    without = event == CENSORED
    if min(case.sum(), without.sum()) >= SEVERAL and abs(untimed[case].mean() - untimed[without].mean()) > 0.5:
        raise InputError(
            f"Column {end!r} is blank for {untimed[case].mean():.0%} of the subjects with an event and "
            f"{untimed[without].mean():.0%} of those without, so leaving them out would distort every risk. Fill it "
            "in, or if the events' times are in other columns, use `events` and `last_seen`."
        )
