"""Choose a raw table's columns, type each, and put them together as a data frame."""

from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import pandas as pd

from timefuse.errors import InputError, listing
from timefuse.reading.cells import Cells
from timefuse.reading.columns import ColumnReader, Kind
from timefuse.reading.conventions import Ambiguous, Conventions
from timefuse.reading.raw import Log, RawColumn
from timefuse.reading.schema import Column
from timefuse.spelling import as_names, find_name, fold, tidy


def named(columns: list[RawColumn], log: Log) -> list[RawColumn]:
    """Tidy the names. A column without one is called as pandas would, or dropped if it is empty too."""
    kept = []
    for position, column in enumerate(columns):
        column.name = tidy(column.name)
        if column.name or len(Cells.of(column, {""}).texts):
            column.name = column.name or f"Unnamed: {position}"
            kept.append(column)
    if len(kept) < len(columns):
        log.notes.append(f"Skipped columns without a name or a value: {len(columns) - len(kept)}.")
    if not kept or not len(kept[0].values):
        raise InputError("The table has no rows of data.")
    return kept


def excluding(columns: list[RawColumn], names: list[Any], log: Log) -> tuple[list[RawColumn], list[Any]]:
    """The columns that `names` does not name, and the names that name no column."""
    present = dict.fromkeys(column.name for column in columns)
    folded = set(map(fold, present))
    excluded = [find_name(present, name, "`exclude`") for name in names if fold(name) in folded]
    if excluded:
        log.notes.append(f"Excluded {listing(map(repr, excluded), 12)}.")
    kept = [column for column in columns if column.name not in excluded]
    if not kept:
        raise InputError("`exclude` leaves no column.")
    return kept, [name for name in names if fold(name) not in folded]


def check_distinct(columns: Sequence[RawColumn]) -> None:
    repeated = [name for name, count in Counter(column.name for column in columns).items() if count > 1]
    if repeated:
        raise InputError(
            f"Column names are repeated: {listing(map(repr, repeated))}. Rename the columns, or `exclude` them."
        )


def trained_columns(columns: list[RawColumn], trained: Sequence[Column]) -> dict[str, Column]:
    """The model's column behind each of the file's names that it uses, in the model's order."""
    names = dict.fromkeys(column.name for column in columns)
    folded = set(map(fold, names))
    absent = [column.name for column in trained if fold(column.name) not in folded]
    if absent:
        spare = set(names) - {tidy(column.name) for column in trained}
        raise InputError(
            f"The model needs columns that the file lacks: {listing(map(repr, absent))}. Add them; a column "
            "may be empty." + (f" The file's other columns are {listing(map(repr, sorted(spare)))}." if spare else "")
        )
    matched = {
        column.name if column.name in names else find_name(names, column.name, "The model's columns"): column
        for column in trained
    }
    if len(matched) < len(trained):
        lost = [column.name for column in trained if column not in matched.values()]
        raise InputError(f"The model tells {listing(map(repr, lost))} from a column spelt alike; the file does not.")
    return matched


def missing_codes(na_values: Any, kinds: Mapping[str, Kind]) -> dict[str, list[Any]]:
    """The user's missing codes for each column."""
    general, specific = as_names(na_values), {}
    if isinstance(na_values, Mapping):
        general = as_names(na_values.get(None))
        specific = {
            find_name(kinds, name, "`na_values`"): as_names(codes)
            for name, codes in na_values.items()
            if name is not None
        }
    # A code such as 99 is also somebody's id.
    for_ids = [code for code in general if not str(code).removesuffix(".0").isdecimal()]
    return {
        name: (for_ids if kind == "identifier" else general) + specific.get(name, []) for name, kind in kinds.items()
    }


def typed_frame(
    readers: list[ColumnReader], unused: list[ColumnReader], conventions: Conventions, log: Log
) -> pd.DataFrame:
    """Type the columns, the ambiguous ones last. `unused` ones only show how the file writes its values."""
    values, waiting = {}, []
    for reader in readers:
        n_notes = len(log.notes)
        try:
            values[reader.column.name] = reader.read()
        except Ambiguous:
            del log.notes[n_notes:]
            waiting.append(reader)
    for reader in unused if waiting else []:
        with suppress(InputError):
            reader.read()
    conventions.settled = True
    values |= {reader.column.name: reader.read() for reader in waiting}
    if len(seen := conventions.decimals_seen) > 1:
        log.doubt(
            f"Column {seen['.']!r} was read with a decimal point, but {seen[',']!r} with a decimal comma. "
            "If one of them holds lists or codes, name it in `categorical` and give the "
            "decimal `mark`."
        )

    frame, labels, codes = {}, {}, {}
    for reader in readers:
        name = reader.trained.name if reader.trained else reader.column.name
        frame[name] = values[reader.column.name]
        if label := tidy(reader.column.label or ""):
            labels[name] = label
        if reader.column.value_labels and isinstance(frame[name], pd.Categorical):
            codes[name] = reader.codes()
    result = pd.DataFrame(frame)
    result.attrs = {"labels": labels, "codes": codes}
    return result
