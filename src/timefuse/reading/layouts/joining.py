"""Add the columns of another file, by subject or by subject and time."""

import numpy as np
import pandas as pd

from timefuse.errors import listing
from timefuse.issues import Fix, Suspected
from timefuse.reading.layouts.matching import NamedTable, combined, first_filled, shared_codes, varies_within
from timefuse.reading.log import Log
from timefuse.reading.raw import RawColumn
from timefuse.reading.read_options import ReadOptions
from timefuse.spelling import fold


def joined(left: NamedTable, right: NamedTable, options: ReadOptions, log: Log) -> NamedTable:
    """Every row of the table with the visits, which is `left` unless `right` alone has times."""
    if left.find(options.time) is None and right.find(options.time) is not None:
        left, right = right, left
    keys = [[table.column(options.subject, f"`join`, in {table.name}") for table in (left, right)]]
    ours, theirs = shared_codes(keys[0], "identifier", options)
    if len(times := [column for table in (left, right) if (column := table.find(options.time))]) == 2:
        keys.append(times)
        ours, theirs = map(combined, (ours, theirs), shared_codes(times, "time", options))
    by = " and ".join(["subject", "time"][: len(keys)])
    known = pd.Index(pd.unique(theirs[theirs >= 0]))
    groups, matches = known.get_indexer(theirs), known.get_indexer(ours)
    if (matches < 0).all():
        raise Suspected(
            f"`join`: no row of {right.name} has the {by} of a row of {left.name}. Spell them alike in both."
            + (" To join by subject alone, rename the time column of that file." if len(keys) == 2 else ""),
            kind="nothing_joined",
        )

    columns, twins = list(left.columns), {fold(column.name): column for column in left.columns}
    unsettled, in_subject = [], twins.keys() & map(fold, options.subject_parts)
    for column in right.columns:
        if any(column in pair for pair in keys) or fold(column.name) in in_subject:
            continue
        rows = first_filled(groups, groups, len(known))
        is_judged = options.wide or options.may_be_returned(column.name)
        if is_judged and len(known) < (groups >= 0).sum():
            codes = shared_codes([column], "unknown", options)[0]
            unsettled += [column] * bool(len(varies_within(codes, groups)) and not options.is_real(column.name))
            rows = np.where((filled := first_filled(codes, groups, len(known))) < 0, rows, filled)
        added = column.take(np.append(rows, -1)[matches])
        if (twin := twins.get(fold(column.name))) is None:
            columns.append(added)
        elif is_judged:
            _check_agree(twin, added, options, log)
    if unsettled:
        _suspect_repeats(unsettled, right.name, by, options, log)

    lacking = int((matches < 0).sum())
    are_moments = options.time_step is not None and len(keys) == 2  # of measurements, which few others share
    tell = log.doubt if lacking > len(matches) / 2 and not are_moments else log.note
    tell(
        f"Joined {right.name} by {by}. Rows without a match there, whose new columns are empty: {lacking:,}.",
        kind="joined",
    )
    log.skip(f"rows of {right.name} without a match", int((~np.isin(groups, matches[matches >= 0])).sum()))
    rows = np.append(first_filled(groups, groups, len(known)), -1)[matches]
    return NamedTable(left.name, columns, left.aside + [column.take(rows) for column in right.aside])


def _check_agree(kept: RawColumn, other: RawColumn, options: ReadOptions, log: Log) -> None:
    ours, theirs = shared_codes([kept, other], "unknown", options)
    differ = np.flatnonzero((ours != theirs) & (theirs >= 0))
    if len(differ) and not options.is_real(kept.name) and options.recipe is None:
        real = Fix("as_is", [kept.name])
        log.suspect(
            f"Two files have a column {kept.name!r}, and they differ (rows: {len(differ):,}, the first on "
            f"{other.place(int(differ[0]))}). Rename one, `exclude` it, or give {real} to take it from the "
            "file with the visits.",
            real,
            Fix("exclude", [kept.name]),
            kind="files_disagree",
        )
    else:
        log.note(
            f"Two files have a column {kept.name!r}. It was taken from the one with the visits.",
            kind="column_in_two_files",
        )


def _suspect_repeats(columns: list[RawColumn], file: str, by: str, options: ReadOptions, log: Log) -> None:
    names = [column.name for column in columns]
    remedy = f"If the rows are visits, name their time column {options.time!r}. " * (by == "subject")
    log.halt(
        f"`join`: {file} has several rows for one {by}, which differ in {listing(map(repr, names))}. {remedy}"
        "For a row per measurement, give `pivot`. Else `exclude` those columns, or name them in `as_is` to take "
        "the first value.",
        Fix("exclude", names),
        Fix("as_is", names),
        kind="joined_rows_repeat",
    )
