"""The second stage of `prepare`: check whose the rows are, and settle exact repeats."""

from collections.abc import Iterable
from itertools import islice
from typing import NamedTuple

import numpy as np
import pandas as pd

from timefuse.analysis.spread_visits import SpreadVisits, row_digest
from timefuse.analysis.supplied_keys import KeyColumns
from timefuse.issues import Suspected
from timefuse.options.catalogue import Options
from timefuse.outcomes.screening.checks import screen_rows
from timefuse.outcomes.screening.shared_ids import Identities, check_ids
from timefuse.reading.log import Log
from timefuse.reading.read_options import ReadOptions
from timefuse.reading.visits import Visits
from timefuse.spelling import find_names, items, level_key

# The site and a person's fixed traits are looked for among this many columns from each end of a table.
_OUTER_COLUMNS = 60
_DIGEST = "(a digest of the other columns)"


class Placed(NamedTuple):
    """Rows without a subject or a time are counted in `left_out`, but stay until their events have been read."""

    visits: Visits
    left_out: dict[str, int]
    rows_read: int
    subjects_read: int


def place_rows(visits: Visits, keys: KeyColumns, options: Options, spread: SpreadVisits | None, log: Log) -> Placed:
    if keys.subject is not None and not ReadOptions(as_is=options.as_is).is_literal(keys.subject):
        visits = _of_distinct_people(visits, keys, options, spread, log)
    rows_read = int(visits.chosen.sum())
    subjects_read = len(np.setdiff1d(keys.subjects(visits.frame)[visits.chosen], [-1]))
    is_repeat, left_out = _find_repeats(visits, keys, options, spread)
    return Placed(visits.take(~is_repeat), left_out, rows_read, subjects_read)


def _of_distinct_people(
    visits: Visits, keys: KeyColumns, options: Options, spread: SpreadVisits | None, log: Log
) -> Visits:
    """Where ids are reused, as in each site, the rows that `where` leaves out are other people's and no context."""
    try:
        _check_ids(visits, keys, options, spread)
        return visits
    except Suspected:
        if visits.chosen.all():
            raise
    log.note(
        "The rows that `where` leaves out seem to be other people's under the same ids, and were not used at all.",
        kind="other_series",
        rows=int((~visits.chosen).sum()),
    )
    return _of_distinct_people(visits.take(visits.chosen), keys, options, spread, log)


def _check_ids(visits: Visits, keys: KeyColumns, options: Options, spread: SpreadVisits | None) -> None:
    frame, (subject, time) = keys.added_to(visits.frame), keys.names
    if frame[subject].is_unique:
        return
    ends = [options.event_time, options.follow_up, options.last_seen, *options.columns_of_events(frame)]
    if options.time is None:
        ends.append(options.stop)
    if options.time is None or options.stop is None:
        ends.append(options.event)
    event_columns = find_names(frame, [name for name in ends if name], "", optional=True)
    key = items(subject) if len(items(options.subject or "")) > 1 else [subject]

    others = islice(spread.other_columns(frame.index), 1) if spread else ()
    parts = [
        frame[list(dict.fromkeys([subject, time, *event_columns]))],
        *map(_outer_columns, [frame, *others, *islice(visits.unused(), 1)]),
    ]
    columns = {name: part[name].array for part in parts for name in part if name not in key}
    table = pd.DataFrame({subject: frame[subject].array} | columns)
    placed = keys.are_placed(frame)
    death = _in_absorbing_class(frame, placed, options)
    check_ids(table[placed], Identities(subject, time, key, event_columns, death, options.absorbing or ()))


def _in_absorbing_class(frame: pd.DataFrame, rows: np.ndarray, options: Options) -> np.ndarray | None:
    """1, 0, or NaN without a status."""
    for status in find_names(frame, options.outcome if options.absorbing else None, "", optional=True):
        codes, classes = pd.factorize(frame[status][rows])
        absorbing = set(map(level_key, options.absorbing or ()))
        return np.array([*(level_key(name) in absorbing for name in classes), np.nan])[codes]
    return None


def _outer_columns(frame: pd.DataFrame) -> pd.DataFrame:
    positions = np.arange(frame.shape[1])
    return frame.iloc[:, np.minimum(positions, positions[::-1]) < _OUTER_COLUMNS]


def _find_repeats(
    visits: Visits, keys: KeyColumns, options: Options, spread: SpreadVisits | None
) -> tuple[np.ndarray, dict[str, int]]:
    """The chosen rows that are copies to drop, and the count of all rows to leave out by reason."""
    subject, time = keys.names
    table = keys.added_to(visits.frame)
    placed = visits.chosen & keys.are_placed(table)
    if options.repeated == "keep" or not table[[subject, time]][placed].duplicated().any():
        table = table[[subject, time]]
    else:
        # Rows that differ in a column which is not at hand are no copies of each other.
        absent: Iterable[pd.DataFrame] = ()
        if spread:
            absent = spread.stored_columns(table.index)
        elif options.predictors:
            absent = (part for part in visits.unused() if part.shape[1])
        table[_DIGEST] = row_digest(absent, len(table))
    table.index = pd.RangeIndex(len(table))
    if not visits.chosen.all():
        table = table[visits.chosen]
    repeated = Options(repeated=options.repeated).keywords()
    kept, left_out = screen_rows(table, subject=subject, time=time, **repeated)
    return placed & ~np.isin(np.arange(len(placed)), kept.index), left_out
