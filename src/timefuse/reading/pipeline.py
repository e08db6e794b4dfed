"""The steps of reading, in order. Each leaves its notes and suspicions in the log."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from timefuse.errors import InputError
from timefuse.issues import Suspected
from timefuse.reading.assembly import Roles, check_flags, column_readers, read_column, typed_columns
from timefuse.reading.formats.frames import without_attrs
from timefuse.reading.later_columns import suspect_later_columns
from timefuse.reading.layouts.long_table import TableLayout
from timefuse.reading.layouts.pivot import suspect_unpivoted
from timefuse.reading.layouts.wave_checks import rows_with_a_visit, suspect_wave_columns
from timefuse.reading.log import Log
from timefuse.reading.plausibility import stray_times, suspect_values
from timefuse.reading.raw import RawColumn, Values
from timefuse.reading.read_options import ReadOptions, Source
from timefuse.reading.stepping import in_steps
from timefuse.reading.values.column_types import ColumnReader
from timefuse.reading.values.numbers import restore_stored_numbers
from timefuse.reading.values.times import as_ages, births_by_subject, numbered_visits, suspect_wrapped_years
from timefuse.reading.values.zones import zoned_dates
from timefuse.reading.visits import Visits
from timefuse.spelling import as_names, check_not_excluded, find_names, tidy

_MOST_SEPARATE_COLUMNS = 60


class Batch(NamedTuple):
    """Some columns of a table that has `n_columns` to read in all."""

    frame: pd.DataFrame
    n_columns: int


@dataclass
class _Typed:
    values: dict[str, Values]
    readers: dict[str, ColumnReader]
    unreadable: set[str]
    unused: Callable[[], dict[str, Values]]
    first_times: Values | None = None


def read_table(source: Source | Batch, options: ReadOptions, log: Log, share: bool = False) -> Visits:
    """With `share`, the result may hold the very arrays of a data frame, and must not be written to."""
    # In a wide table, time may name a new column that takes the place of an excluded one.
    needed = {"subject": options.subject, "time": None if options.wide else options.time}
    check_not_excluded(as_names(options.exclude), needed | {"birth_date": options.birth_date})
    source, n_columns = source if isinstance(source, Batch) else (source, None)
    layout = TableLayout(options, log, is_batch=n_columns is not None)
    columns = layout.columns(source)
    roles = Roles(columns, options, layout)
    if log.suspicions and not roles.find(options.time, "time", optional=True):
        # The step that would have made the time column was passed over.
        roles.options = replace(options, time=None, birth_date=None, wide=False, wide_pattern=None)
    typed = _typed_with_context(columns, roles, log, n_columns)
    values, readers = typed.values, typed.readers
    values |= zoned_dates(values, {name: reader.column for name, reader in readers.items()})
    visited = rows_with_a_visit(values, [name for name in layout.stacked if name in values], roles.one("time"), log)

    names = {name: _name(readers[name]) for name in values}
    named = {names[name]: column for name, column in values.items()}
    frame = _view(source, named) if share and isinstance(source, pd.DataFrame) else None
    if frame is None:
        frame = _frame(named, borrowed=layout.index is not None)
    if layout.index is not None:
        frame.index = layout.index
    index = frame.index

    def read_unused() -> list[pd.DataFrame]:
        table = _frame(typed.unused(), borrowed=False)
        return [pd.DataFrame(index=index) if table.empty else table.set_axis(index)]

    labels = {name: tidy(label) for name in values if (label := readers[name].column.label)}
    labels |= labels_by_column(list(values), options)
    log.columns_left_out = {name: why for name, why in log.columns_left_out.items() if name not in values}
    categories = [name for name in values if isinstance(values[name], pd.Categorical)]
    visits = Visits(
        frame,
        layout.chosen,
        labels={names[name]: label for name, label in labels.items()},
        codes={names[name]: codes for name in categories if (codes := readers[name].codes)},
        unused=read_unused,
        unreadable=typed.unreadable,
        first_times=None if typed.first_times is None else pd.Series(typed.first_times, index=index),
        time_unit="hours" if any(reader.is_elapsed and reader.kind == "time" for reader in readers.values()) else None,
    )
    if layout.has_moments and not {roles.one("subject"), roles.one("time")} & {None, *typed.unreadable}:
        return in_steps(visits, columns, layout)
    if visited is None:
        return visits
    visits = visits.take(visited)
    visits.frame.index = pd.RangeIndex(len(visits.frame))
    return visits


def labels_by_column(names: list[Any], options: ReadOptions) -> dict[Any, str]:
    """Those that `labels` gives to these columns."""
    given = options.column_labels
    return {name: given[key] for key in given for name in find_names(names, key, "`labels`", optional=True)}


def _typed_with_context(columns: list[RawColumn], roles: Roles, log: Log, n_columns: int | None) -> _Typed:
    """A fault in a row that `where` leaves out is no reason to stop: such rows then lend that column nothing.

    They cannot be done without in the time and the outcome, unless it is only their visits' names that have no order.
    """
    chosen, first = roles.layout.chosen, len(log.issues)
    typed = _typed(columns, roles, log, n_columns)
    if chosen.all():
        return typed
    of_outcome = set(roles.find([*as_names(roles.options.time), *roles.options.outcome_columns], "", optional=True))
    stops = [issue for issue in log.issues[first:] if issue.is_severe]
    faulty = {issue.column for issue in stops if issue.column not in of_outcome or issue.kind == "visit_order"}
    faulty -= {None, roles.one("subject")}
    if not faulty:
        return typed

    del log.issues[first:]
    rows = np.where(chosen, np.arange(len(chosen)), -1)
    typed = _typed([x.take(rows) if x.name in faulty else x for x in columns], roles, log, n_columns)
    for name in [column.name for column in columns if column.name in faulty]:
        message = f"Column {name!r} was read as missing on the rows that `where` leaves out, since it has faults there."
        if name in of_outcome:
            log.doubt(f"{message} Those visits do not count for follow-up.", kind="context_unread", column=name)
        else:
            log.note(message, kind="context_unread", column=name)
    return typed


def _typed(columns: list[RawColumn], roles: Roles, log: Log, n_columns: int | None) -> _Typed:
    options = roles.options
    readers, unused = column_readers(columns, roles, log)
    values, unreadable = typed_columns(readers, unused, log)

    @cache
    def unused_values() -> dict[str, Values]:
        return _without_faults([*(reader.column for reader in unused), *roles.layout.aside], options)

    subject, time = roles.one("subject"), roles.one("time")
    if options.recipe is not None:
        check_flags(values, readers, options.recipe, log)
    else:
        suspect_values(values, readers, unused_values, options, log, n_columns or len(readers))
        if time in values and options.outcome_columns:
            suspect_later_columns(values, time, options, log)
        if subject in values and time in values and not options.pivot:
            suspect_unpivoted(values, subject, time, options, log)
        if subject in values and time in values and not options.wide:
            suspect_wave_columns(values, subject, options, log)
    typed = _Typed(values, readers, unreadable, unused_values)
    if time in values and time not in unreadable:
        typed.first_times = _times_before_range(readers[time])
        try:
            _convert_times(typed, roles, log)
        except Suspected as error:
            log.issues.append(replace(error.issue, columns=(time,)))
    return typed


def _times_before_range(reader: ColumnReader) -> Values | None:
    """A visit outside `valid_range` was still a visit, unless its time is a code or a slip."""
    if reader.valid_range is None:
        return None
    unbounded = replace(reader, valid_range=None, log=Log())
    with suppress(InputError):
        if isinstance(times := unbounded.read(), np.ndarray) and times.dtype.kind in "iuf":
            return np.where(np.isin(times, unbounded.suspected_codes) | stray_times(times), np.nan, times)
    return None


def _without_faults(columns: list[RawColumn], options: ReadOptions) -> dict[str, Values]:
    """Those of the columns that can be typed."""
    options, values = replace(options, as_is="*"), {}
    missing_codes = options.missing_codes(column.name for column in columns)
    for column in columns:
        restore_stored_numbers(column)
        reader = ColumnReader(column, "unknown", missing_codes(column.name, False), options, Log())
        with suppress(InputError):
            values[column.name] = read_column(reader)
    return values


def _convert_times(typed: _Typed, roles: Roles, log: Log) -> None:
    values, readers = typed.values, typed.readers
    options, time, birth = roles.options, str(roles.one("time")), roles.one("birth_date")
    reader = readers[time]
    if reader.kind == "time" and birth is None:
        if options.recipe is None and not (options.visit_times or options.wide or options.is_real(time)):
            suspect_wrapped_years(time, values[time], log)
        values[time] = numbered_visits(reader.column, values[time], options, log)
        if options.visit_times and not options.wide:  # the numbers were only names
            typed.first_times = None
    if birth is not None:
        dated = [name for name in dict.fromkeys([time, *roles.find(options.ages, "ages", True)]) if name in values]
        if any(suspicion.column in (birth, *dated) for suspicion in log.suspicions):
            return
        subjects = values.get(str(roles.one("subject")))
        born = births_by_subject(readers[birth].column, values.pop(birth), subjects, options.is_real(birth))
        for name in dated:
            values[name] = as_ages(readers[name].column, values[name], born, options, log)
        if typed.first_times is not None:
            typed.first_times = as_ages(reader.column, typed.first_times, born, options, Log())
        reader.column.label = "Age (years)"
    if reader.known is not None and reader.known.kind == "number" and values[time].dtype.kind == "M":
        raise Suspected(
            f"Column {time!r} holds dates, but the model was fitted on numbers there. For ages, give `birth_date`, "
            "and add that column.",
            kind="dates_for_numbers",
        )


def _frame(columns: dict[str, Values], borrowed: bool) -> pd.DataFrame:
    """Copying is slow, but a user's frame must not share its data, and pandas warns of 100 separate columns."""
    if borrowed or len(columns) > _MOST_SEPARATE_COLUMNS:
        return pd.DataFrame(columns)
    # Arrow's arrays are read-only.
    own = {name: np.require(x, requirements="W") if isinstance(x, np.ndarray) else x for name, x in columns.items()}
    return pd.DataFrame(own, copy=False)


def _view(source: pd.DataFrame, columns: dict[str, Values]) -> pd.DataFrame | None:
    """These columns as a shallow copy of a wide `source`, if reading has changed only a few of them."""
    few = _MOST_SEPARATE_COLUMNS
    if not few < len(columns) <= source.shape[1] < len(columns) + few or source.columns.nlevels > 1:
        return None
    frame = without_attrs(source).copy(deep=False)
    if [name for name in frame if name in columns] != list(columns):
        return None
    changed = {name: x for name, x in columns.items() if not _is_same_array(frame[name], x)}
    if len(changed) > few or any(len(x) != len(frame) for x in changed.values()):
        return None
    frame.index, frame.columns = pd.RangeIndex(len(frame)), frame.columns.rename(None)
    for name in [name for name in frame if name not in columns]:
        del frame[name]
    for name, x in changed.items():
        frame[name] = x
    return frame


def _is_same_array(column: pd.Series, values: Values) -> bool:
    if not isinstance(values, np.ndarray) or column.dtype != values.dtype:
        return False
    given = column.to_numpy()
    return (given.ctypes.data, given.shape, given.strides) == (values.ctypes.data, values.shape, values.strides)


def _name(reader: ColumnReader) -> str:
    """As the model or the data frame has it, which need not be text."""
    if reader.known is not None:
        return reader.known.name
    return reader.column.name if reader.column.original is None else reader.column.original.name
