"""The steps of reading, in order. Each leaves its notes and suspicions in the log."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd

from timefuse.errors import InputError
from timefuse.issues import Suspected
from timefuse.reading.assembly import Roles, column_readers, read_column, typed_columns
from timefuse.reading.formats.frames import without_attrs
from timefuse.reading.layouts.long_table import TableLayout
from timefuse.reading.layouts.pivot import suspect_unpivoted
from timefuse.reading.layouts.wave_checks import rows_with_a_visit, suspect_wave_columns
from timefuse.reading.log import Log
from timefuse.reading.plausibility import suspect_values
from timefuse.reading.raw import RawColumn, Values
from timefuse.reading.read_options import ReadOptions, Source
from timefuse.reading.values.column_types import ColumnReader
from timefuse.reading.values.numbers import restore_stored_numbers
from timefuse.reading.values.times import as_ages, births_by_subject, numbered_visits, suspect_wrapped_years
from timefuse.reading.values.value_labels import codes_by_label
from timefuse.reading.values.zones import zoned_dates
from timefuse.spelling import as_names, check_not_excluded, tidy

_MOST_SEPARATE_COLUMNS = 60


@dataclass
class TypedTable:
    frame: pd.DataFrame
    # Columns that could not be typed, and hold their text. `read_cohort` never returns any.
    unreadable: set[str]
    # Reads the columns that the options leave out, at the same rows. Nothing in them is a fault.
    unused: Callable[[], pd.DataFrame]


def read_table(source: Source, options: ReadOptions, log: Log, share: bool = False) -> TypedTable:
    """With `share`, the result may hold the very arrays of a data frame, and must not be written to."""
    # In a wide table, time may name a new column that takes the place of an excluded one.
    needed = {"subject": options.subject, "time": None if options.wide else options.time}
    check_not_excluded(as_names(options.exclude), needed | {"birth_date": options.birth_date})
    layout = TableLayout(options, log)
    columns = layout.columns(source)
    roles = Roles(columns, options, layout)
    if log.suspicions and not roles.find(options.time, "time", optional=True):
        # The step that would have made the time column was passed over.
        options = roles.options = replace(options, time=None, birth_date=None, wide=False, wide_pattern=None)
    readers, unused = column_readers(columns, roles, log)
    values, unreadable = typed_columns(readers, unused, log)

    @cache
    def unused_values() -> dict[str, Values]:
        return _leniently([*(reader.column for reader in unused), *layout.aside], options)

    if options.like is None:
        suspect_values(values, readers, unused_values, options, log)
    subject, time = roles.one("subject"), roles.one("time")
    if subject in values and time in values and options.like is None:
        if not options.pivot:
            suspect_unpivoted(values, subject, time, options, log)
        if not options.wide:
            suspect_wave_columns(values, subject, options, log)
    if time in values and time not in unreadable:
        try:
            _convert_times(values, readers, roles, log)
        except Suspected as error:
            log.issues.append(replace(error.issue, columns=(time,)))

    values |= zoned_dates(values, {name: reader.column for name, reader in readers.items()})
    visited = rows_with_a_visit(values, [name for name in layout.stacked if name in values], time, log)
    names = {name: _name(readers[name]) for name in values}
    named = {names[name]: column for name, column in values.items()}
    frame = _view(source, named) if share and isinstance(source, pd.DataFrame) else None
    frame = _frame(named, borrowed=layout.index is not None) if frame is None else frame
    if visited is not None:
        frame = frame[visited].reset_index(drop=True)
    elif layout.index is not None:
        frame.index = layout.index
    categories = [name for name in values if isinstance(values[name], pd.Categorical)]
    frame.attrs = {
        "labels": {names[name]: tidy(label) for name in values if (label := readers[name].column.label)},
        "codes": {
            names[name]: codes
            for name in categories
            if (codes := codes_by_label(readers[name].column) or layout.codes.get(name))
        },
        "notes": list(log.notes),
        "left_out": log.left_out,
        "columns_left_out": {name: why for name, why in log.columns_left_out.items() if name not in values},
        "settled": log.settled,
    }
    index = frame.index

    def read_unused() -> pd.DataFrame:
        table = _frame(unused_values(), borrowed=False)
        if table.empty:
            return pd.DataFrame(index=index)
        return (table if visited is None else table[visited]).set_axis(index)

    return TypedTable(frame, unreadable, read_unused)


def _leniently(columns: list[RawColumn], options: ReadOptions) -> dict[str, Values]:
    """Those of the columns that can be typed."""
    options, values = replace(options, as_is="*"), {}
    missing_codes = options.missing_codes(column.name for column in columns)
    for column in columns:
        restore_stored_numbers(column)
        reader = ColumnReader(column, "unknown", missing_codes(column.name, False), options, Log())
        with suppress(InputError):
            values[column.name] = read_column(reader)
    return values


def _convert_times(values: dict[str, Values], readers: dict[str, ColumnReader], roles: Roles, log: Log) -> None:
    options, time, birth = roles.options, str(roles.one("time")), roles.one("birth_date")
    reader = readers[time]
    if reader.kind == "time" and birth is None:
        if options.like is None and not (options.visit_times or options.wide or options.is_real(time)):
            suspect_wrapped_years(time, values[time], log)
        values[time] = numbered_visits(reader.column, values[time], options, log)
    if birth is not None:
        dated = [name for name in dict.fromkeys([time, *roles.find(options.ages, "ages", True)]) if name in values]
        if any(suspicion.column in (birth, *dated) for suspicion in log.suspicions):
            return
        subjects = values.get(str(roles.one("subject")))
        born = births_by_subject(readers[birth].column, values.pop(birth), subjects, options.is_real(birth))
        for name in dated:
            values[name] = as_ages(readers[name].column, values[name], born, options, log)
        reader.column.label = "Age (years)"
    if reader.trained is not None and reader.trained.kind == "number" and values[time].dtype.kind == "M":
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
    if reader.trained is not None:
        return reader.trained.name
    return reader.column.name if reader.column.original is None else reader.column.original.name
