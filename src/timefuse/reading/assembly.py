"""Choose the columns to read, give each its role, and type them."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from typing import TypeVar

import numpy as np
import pandas as pd

from timefuse.errors import InputError, listing, private
from timefuse.issues import Fix, Suspected
from timefuse.reading.column_schema import Column
from timefuse.reading.formats.frame_columns import is_opaque, is_unchanged
from timefuse.reading.layouts.long_table import TableLayout
from timefuse.reading.log import Log
from timefuse.reading.raw import RawColumn, Values
from timefuse.reading.read_options import NOT_A_PREDICTOR, ReadOptions
from timefuse.reading.recipe import Recipe
from timefuse.reading.values.column_types import ColumnReader, Kind
from timefuse.reading.values.conventions import Ambiguous
from timefuse.reading.values.plain_numbers import plain_columns
from timefuse.reading.values.reference_level import in_order_of_bands, with_reference
from timefuse.spelling import as_names, as_text, find_name, find_names, fold, is_pattern, tidy

_Setting = TypeVar("_Setting")
# Numbers with more distinct values are a measurement, unless they are declared to be categories.
_MOST_NUMBERED_LEVELS = 20
_FEWEST_TO_SHOW_A_CODING = 20


class Roles:
    """Finds the columns that options name. A new file for a fitted model need not have them all."""

    def __init__(self, columns: Sequence[RawColumn], options: ReadOptions, layout: TableLayout) -> None:
        self.options, self.layout = options, layout
        self.names = dict.fromkeys(column.name for column in columns)

    def find(self, names: object, option: str, optional: bool = False) -> list[str]:
        must_be_there = self.layout.has_all_columns or (self.options.recipe is not None and option == "keep")
        asker = "The outcome or the sample" if option == "keep" and self.options.outcome_columns else f"`{option}`"
        return find_names(self.names, names, asker, optional=optional or not must_be_there)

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
    for option, named in options.columns_by_option.items() if roles.layout.has_all_columns else ():
        find_names([*roles.names, *roles.layout.excluded], named, f"`{option}`")
    kinds: dict[str, Kind] = dict.fromkeys(roles.names, "unknown")
    kinds |= dict.fromkeys(roles.find_values(options.categorical, "categorical"), "category")
    kinds |= dict.fromkeys(cluster := roles.find(options.cluster, "cluster"), "category")
    declared = {name for name, kind in kinds.items() if kind == "category"}
    ranges, references = (
        roles.by_column(options.ranges, "valid_range"),
        roles.by_column(options.references, "reference"),
    )
    recodings = roles.by_column(options.recodings, "recode")
    kinds |= dict.fromkeys([*references, *recodings], "category")
    kinds |= dict.fromkeys(time := roles.find(options.time, "time"), "time")
    kinds |= dict.fromkeys(roles.find(options.subject, "subject"), "identifier")
    births = roles.find(options.birth_date, "birth_date")
    # The columns of events are given whether or not they are used, and their own option tells of a wrong name.
    moments = {*time, *births, *roles.find(options.ages, "ages", optional=True)}

    for name in recodings:
        if name in moments or kinds[name] == "identifier":
            raise InputError(f"`recode` is not for ids or times, such as {name!r}. `time_order` numbers visits.")

    known = {} if options.recipe is None else _known_columns(roles.names, options.recipe)
    for name, column in known.items():
        kinds[name] = "time" if name in time and column.kind == "number" else column.kind
    if options.recipe is None:
        log.columns_left_out = dict.fromkeys(roles.layout.excluded, "excluded") | (left_out := roles.left_out())
        chosen = dict.fromkeys(name for name in kinds if name not in left_out)
    else:
        of_outcome = roles.find(options.outcome_columns, "keep", optional=True)
        chosen = dict.fromkeys([*known, *roles.find(options.keep, "keep"), *of_outcome, *cluster, *births])
    by_name, missing_codes = _distinct(columns, chosen, log), options.missing_codes(roles.names)
    codes = {name: missing_codes(name, kind == "identifier") for name, kind in kinds.items()}
    readers = {
        name: ColumnReader(by_name[name], kinds[name], codes[name], options, log, known.get(name), name in moments)
        for name in chosen
    }
    for name, reader in readers.items():
        reader.valid_range, reader.reference = ranges.get(name), references.get(name)
        reader.is_declared, reader.recoding = name in declared, recodings.get(name)
    unused = [
        ColumnReader(by_name[name], "unknown", codes[name], options, Log()) for name in kinds if name not in chosen
    ]
    if options.recipe is not None and (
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
        if reader.is_optional:
            reader.log = Log()
        try:
            with log.about(name):
                values[name] = _with_levels_in_order(reader, read_column(reader))
        except Suspected as error:
            del log.issues[told:]
            if reader.is_optional:
                unreadable.add(name)
                values[name] = np.full(len(reader.column.values), np.nan)
            elif reader.column.conventions.settled or not isinstance(error, Ambiguous):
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
    if not isinstance(values, pd.Categorical) or reader.kind in ("time", "identifier") or reader.known is not None:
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
    return with_reference(values, name, reader.reference, reader.codes)


def read_column(reader: ColumnReader) -> Values:
    """A data frame's column stays as it is, unless a rule changes its values."""
    original = reader.column.original
    if original is not None and is_opaque(original) and reader.recoding is not None:
        raise InputError(f"`recode` does not apply to the {original.dtype} column {reader.column.name!r}.")
    if original is None or reader.recoding is not None:
        return reader.read()
    is_factor = isinstance(original.dtype, pd.CategoricalDtype) and reader.kind != "time" and not reader.is_moment
    has_gaps = reader.na_values or reader.valid_range or "?" in (reader.column.levels or ())
    if is_opaque(original) and reader.valid_range:
        raise InputError(f"`valid_range` does not apply to the {original.dtype} column {reader.column.name!r}.")
    if is_opaque(original) or (is_factor and not has_gaps and reader.known is None):
        return original.array
    values = reader.read()
    has_known_levels = reader.known is not None and reader.kind == "category"
    if has_known_levels or not is_unchanged(original, values, reader.kind == "identifier"):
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


def _known_columns(names: Collection[str], recipe: Recipe) -> dict[str, Column]:
    """The recipe's column behind each of the file's names that it has, in the recipe's order."""
    by_fold: dict[str, list[str]] = {}
    for name in names:
        by_fold.setdefault(fold(name), []).append(name)
    if absent := [column.name for column in recipe.required if fold(column.name) not in by_fold]:
        spare = sorted(set(names) - {tidy(column.name) for column in recipe.columns})
        joining = ", or give their file in `join`" if recipe.read_options.get("join") else ""
        others = f" The file's other columns are {listing(map(repr, spare))}." if spare else ""
        raise Suspected(
            f"The model needs columns that the file lacks: {listing(map(repr, absent))}. Add them{joining}; a column "
            f"may be empty.{others}",
            kind="columns_lacking",
            columns=absent,
        )
    # Of two that are spelt alike, the required one comes last and wins.
    present = [column for column in recipe.columns if fold(column.name) in by_fold]
    name_of = {column.name: find_name(by_fold[fold(column.name)], column.name, "The model") for column in present}
    matched = {name_of[column.name]: column for column in [*present, *recipe.required]}
    if lost := [column.name for column in recipe.required if matched[name_of[column.name]] is not column]:
        raise InputError(f"The model tells {listing(map(repr, lost))} from a column spelt alike; the file does not.")
    return matched


def check_flags(values: Mapping[str, Values], readers: Mapping[str, ColumnReader], recipe: Recipe, log: Log) -> None:
    """A predictor that was 0 or 1 in training is an answer, and its 2 is no larger dose."""
    flags = set(recipe.meanings.flags) - recipe.optional
    for name, reader in readers.items():
        if reader.known is None or reader.known.name not in flags or reader.options.is_real(name):
            continue
        held = pd.Series(values[name]).dropna()
        if held.dtype.kind not in "iuf" or not len(others := held[~held.isin((0, 1))]):
            continue
        shown = private(listing(map(as_text, others.unique())))
        cause = f"Column {name!r} held only 0 and 1 in training, but here {shown}"
        if len(held) >= _FEWEST_TO_SHOW_A_CODING and set(held.unique()) == {1, 2}:
            fixes = Fix("recode", {name: {1: 0, 2: 1}}), Fix("recode", {name: {2: 0}}), Fix("as_is", [name])
            remedy = f"If 2 means yes, give {fixes[0]}; if it means no, {fixes[1]}; if it is an amount, {fixes[2]}."
            log.suspect(f"{cause} and no 0. {remedy}", *fixes, kind="flag_coded_anew", column=name, rows=len(others))
        else:
            remedy = "They count as amounts. If they are codes, give `recode` or `na_values`."
            log.doubt(
                f"{cause} too (rows: {len(others):,}). {remedy}", kind="flag_coded_anew", column=name, rows=len(others)
            )
