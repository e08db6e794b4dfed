"""Choose the columns to read, give each its role, and type them."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from typing import TypeVar

import pandas as pd

from timefuse.errors import InputError, listing
from timefuse.issues import Fix, Suspected
from timefuse.reading.column_schema import Column
from timefuse.reading.formats.frame_columns import is_opaque, is_unchanged
from timefuse.reading.layouts.long_table import TableLayout
from timefuse.reading.log import Log
from timefuse.reading.raw import RawColumn, Values
from timefuse.reading.read_options import NOT_A_PREDICTOR, ReadOptions
from timefuse.reading.values.column_types import ColumnReader, Kind
from timefuse.reading.values.conventions import Ambiguous
from timefuse.reading.values.plain_numbers import plain_columns
from timefuse.reading.values.reference_level import in_order_of_bands, with_reference
from timefuse.reading.values.value_labels import codes_by_label
from timefuse.spelling import as_names, find_name, find_names, fold, is_pattern, tidy

_Setting = TypeVar("_Setting")
# Numbers with more distinct values are a measurement, unless they are declared to be categories.
_MOST_NUMBERED_LEVELS = 20


class Roles:
    """Finds the columns that options name. A new file for a fitted model need not have them all."""

    def __init__(self, columns: Sequence[RawColumn], options: ReadOptions, layout: TableLayout) -> None:
        self.options, self.layout = options, layout
        self.names = dict.fromkeys(column.name for column in columns)

    def find(self, names: object, option: str, optional: bool = False) -> list[str]:
        optional |= self.options.whole_width is not None or (self.options.like is not None and option != "keep")
        return find_names(self.names, names, f"`{option}`", optional=optional)

    def find_values(self, names: object, option: str) -> list[str]:
        """For an option about values. It may name an excluded column, and its patterns pass over ids and times."""
        keys = (self.options.subject, self.options.time, self.options.birth_date, self.options.ages)
        return find_names(self.names, names, f"`{option}`", optional=True, spared=chain(*map(as_names, keys)))

    def by_column(self, settings: Mapping[str, _Setting], option: str) -> dict[str, _Setting]:
        """An option's settings by the columns that they hold for. A column's own wins over that of a pattern."""
        keys = sorted(settings, key=lambda key: not is_pattern(key) or key in self.names)
        return {name: settings[key] for key in keys for name in self.find_values(key, option)}

    def one(self, option: str) -> str | None:
        return next(iter(self.find(getattr(self.options, option), option)), None)

    def left_out(self) -> dict[str, str]:
        """The columns that are not read for a new model, each with the reason."""
        options, auxiliary = self.options, self.layout.auxiliary
        if options.predictors is None and not auxiliary:
            return {}
        needed = {*self.find_values(options.predictors, "predictors")}
        needed.update(self.find(options.role_columns, "keep", optional=True))
        others = {name: NOT_A_PREDICTOR for name in self.names if options.predictors is not None}
        return {name: why for name, why in (others | auxiliary).items() if name in self.names and name not in needed}


def column_readers(
    columns: list[RawColumn], roles: Roles, log: Log
) -> tuple[dict[str, ColumnReader], list[ColumnReader]]:
    """Readers for the columns to return, and for those that only show how the file writes its values."""
    options = roles.options
    for option, named in options.columns_by_option.items() if not options.may_lack_columns else ():
        find_names([*roles.names, *roles.layout.excluded], named, f"`{option}`")
    kinds: dict[str, Kind] = dict.fromkeys(roles.names, "unknown")
    kinds |= dict.fromkeys(roles.find_values(options.categorical, "categorical"), "category")
    declared = {name for name, kind in kinds.items() if kind == "category"}
    ranges, references = (
        roles.by_column(options.ranges, "valid_range"),
        roles.by_column(options.references, "reference"),
    )
    kinds |= dict.fromkeys(references, "category")
    kinds |= dict.fromkeys(time := roles.find(options.time, "time"), "time")
    kinds |= dict.fromkeys(roles.find(options.subject, "subject"), "identifier")
    births = roles.find(options.birth_date, "birth_date")
    # The columns of events are given whether or not they are used, and their own option tells of a wrong name.
    moments = {*time, *births, *roles.find(options.ages, "ages", optional=True)}

    trained = _trained_columns(roles.names, options.trained)
    for name, column in trained.items():
        kinds[name] = "time" if name in time and column.kind == "number" else column.kind
    if options.like is None:
        log.columns_left_out = dict.fromkeys(roles.layout.excluded, "excluded") | (left_out := roles.left_out())
        chosen = dict.fromkeys(name for name in kinds if name not in left_out)
    else:
        chosen = dict.fromkeys([*trained, *roles.find(options.keep, "keep"), *births])
    by_name, missing_codes = _distinct(columns, chosen, log), options.missing_codes(roles.names)
    codes = {name: missing_codes(name, kind == "identifier") for name, kind in kinds.items()}
    readers = {
        name: ColumnReader(by_name[name], kinds[name], codes[name], options, log, trained.get(name), name in moments)
        for name in chosen
    }
    for name, reader in readers.items():
        reader.valid_range, reader.reference = ranges.get(name), references.get(name)
        reader.is_declared = name in declared
    unused = [
        ColumnReader(by_name[name], "unknown", codes[name], options, Log()) for name in kinds if name not in chosen
    ]
    if options.like is not None and (
        spare := [x for x in kinds if x not in chosen and x not in roles.layout.auxiliary]
    ):
        log.note(f"The model does not use {listing(map(repr, spare))}.", kind="unused_columns")
    return readers, unused


def typed_columns(
    readers: Mapping[str, ColumnReader], unused: list[ColumnReader], log: Log
) -> tuple[dict[str, Values], set[str]]:
    """The values of each column, and the names of those that could not be typed and hold their text."""
    for column, plain in plain_columns([reader.column for reader in readers.values() if reader.may_be_plain()]):
        readers[column.name].plain = plain
    values: dict[str, Values] = {}
    unreadable = set()

    def read(name: str) -> None:
        reader, told = readers[name], len(log.issues)
        try:
            with log.about(name):
                values[name] = _with_levels_in_order(reader, read_column(reader))
        except Suspected as error:
            del log.issues[told:]
            if reader.column.conventions.settled or not isinstance(error, Ambiguous):
                log.issues.append(replace(error.issue, columns=(name,)))
                values[name] = reader.as_text()
                unreadable.add(name)

    for name in readers:
        read(name)
    # The ambiguous columns come last, when the others have shown what they can.
    waiting = [name for name in readers if name not in values]
    for reader in unused if waiting else []:
        with suppress(InputError):
            reader.read()
    files = {reader.column.conventions for reader in readers.values()}
    for conventions in files:
        conventions.settled = True
    for name in waiting:
        read(name)

    for seen in (conventions.decimals_seen for conventions in files):
        if len(seen) > 1:
            log.doubt(
                f"Column {seen['.']!r} was read with a decimal point, but {seen[',']!r} with a decimal comma. "
                "If one of them holds lists or codes, name it in `categorical` and give the `decimal` mark.",
                kind="mixed_decimal_marks",
            )
        elif seen:
            log.how.setdefault("decimal", next(iter(seen)))
    forms = {form for conventions in files for form in conventions.date_formats_seen}
    if len(forms) == 1 and not any(conventions.date_format for conventions in files):
        log.settled["date_format"] = log.how["date format"] = forms.pop()
    return {name: values[name] for name in readers}, unreadable


def _with_levels_in_order(reader: ColumnReader, values: Values) -> Values:
    """A predictor's reference level comes first. A fitted model has its own order."""
    name, options = reader.column.name, reader.options
    if reader.reference is not None and (reader.kind != "category" or not isinstance(values, pd.Categorical)):
        raise InputError(f"`reference`: column {name!r} is no predictor with levels.")
    if not isinstance(values, pd.Categorical) or reader.kind in ("time", "identifier") or reader.trained is not None:
        return values
    if fold(name) not in map(fold, options.outcome_columns) and not reader.column.value_labels:
        values = in_order_of_bands(values)
    if reader.reference is None:
        return values
    levels = values.categories
    if levels.dtype.kind in "iuf" and len(levels) > _MOST_NUMBERED_LEVELS and not reader.is_declared:
        raise InputError(
            f"`reference` is for categories, but column {name!r} holds {len(levels):,} different numbers. "
            f"If each is a category, give {Fix('categorical', [name])} too."
        )
    return with_reference(values, name, reader.reference, codes_by_label(reader.column))


def read_column(reader: ColumnReader) -> Values:
    """A data frame's column stays as it is, unless a rule changes its values."""
    original = reader.column.original
    if original is None:
        return reader.read()
    is_factor = isinstance(original.dtype, pd.CategoricalDtype) and reader.kind != "time" and not reader.is_moment
    has_gaps = reader.na_values or reader.valid_range or "?" in (reader.column.levels or ())
    if is_opaque(original) and reader.valid_range:
        raise InputError(f"`valid_range` does not apply to the {original.dtype} column {reader.column.name!r}.")
    if is_opaque(original) or (is_factor and not has_gaps and reader.trained is None):
        return original.array
    values = reader.read()
    as_trained = reader.trained is not None and reader.kind == "category"
    if as_trained or not is_unchanged(original, values, reader.kind == "identifier"):
        return values
    return original.to_numpy() if isinstance(original.array, pd.arrays.NumpyExtensionArray) else original.array


def _distinct(columns: list[RawColumn], chosen: Collection[str], log: Log) -> dict[str, RawColumn]:
    repeated = [name for name, count in Counter(column.name for column in columns).items() if count > 1]
    if repeated := [name for name in repeated if name in chosen]:
        log.halt(
            f"Column names are repeated: {listing(map(repr, repeated))}. Rename the columns, or `exclude` them.",
            Fix("exclude", repeated),
            kind="repeated_names",
        )
    return {column.name: column for column in reversed(columns)}


def _trained_columns(names: Collection[str], trained: Sequence[Column]) -> dict[str, Column]:
    """The model's column behind each of the file's names that it uses, in the model's order."""
    by_fold: dict[str, list[str]] = {}
    for name in names if trained else ():
        by_fold.setdefault(fold(name), []).append(name)
    absent = [column.name for column in trained if fold(column.name) not in by_fold]
    if absent:
        spare = set(names) - {tidy(column.name) for column in trained}
        raise InputError(
            f"The model needs columns that the file lacks: {listing(map(repr, absent))}. Add them; a column "
            "may be empty." + (f" The file's other columns are {listing(map(repr, sorted(spare)))}." if spare else "")
        )
    matched = {find_name(by_fold[fold(column.name)], column.name, "The model's columns"): column for column in trained}
    if len(matched) < len(trained):
        lost = [column.name for column in trained if column not in matched.values()]
        raise InputError(f"The model tells {listing(map(repr, lost))} from a column spelt alike; the file does not.")
    return matched
