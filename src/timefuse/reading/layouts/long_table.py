"""From one or more files of any layout to the untyped columns of a long table."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from timefuse.errors import InputError, listing
from timefuse.reading.formats.detection import read_raw
from timefuse.reading.formats.frame_columns import from_frame
from timefuse.reading.formats.frames import as_pandas
from timefuse.reading.layouts.joining import joined
from timefuse.reading.layouts.matching import NamedTable
from timefuse.reading.layouts.pivot import pivoted
from timefuse.reading.layouts.row_choice import rows_with
from timefuse.reading.layouts.subject_key import subject_column
from timefuse.reading.layouts.wave_checks import suspect_wide
from timefuse.reading.layouts.wide import stack
from timefuse.reading.log import Log
from timefuse.reading.raw import RawColumn
from timefuse.reading.read_options import ReadOptions, Source
from timefuse.reading.values.cells import Spellings
from timefuse.reading.values.conventions import Conventions
from timefuse.reading.values.numbers import restore_stored_numbers
from timefuse.spelling import as_names, find_names, fold, tidy


@dataclass
class TableLayout:
    options: ReadOptions
    log: Log
    # The series of a wide table, once it is stacked
    stacked: list[str] = field(default_factory=list)
    # Those of a data frame, whose rows keep their labels unless they are rearranged
    index: pd.Index | None = None
    codes: dict[str, dict[str, float | str]] = field(default_factory=dict)
    excluded: list[str] = field(default_factory=list)
    aside: list[RawColumn] = field(default_factory=list)
    # The columns that only identify the subject or choose the rows, and which of the two
    auxiliary: dict[str, str] = field(default_factory=dict)
    _unmet: dict[str, list[str]] = field(default_factory=dict)
    _pivoted: bool = False

    def columns(self, source: Source) -> list[RawColumn]:
        options, self._unmet = self.options, dict(self.options.conditions)
        tables = [self._load(source, None)]
        for number, other in enumerate(options.joined, start=1):
            if options.like is None:
                tables.append(self._load(other, number))
            elif lacking := self._lacking(tables):
                table = self._load(other, number)
                tables += [table] * (self._lacking([*tables, table]) != lacking)
        if options.pivot and not self._pivoted and options.like is None:
            for name in options.pivot:
                tables[0].column(name, "`pivot`")
        if options.wide and (options.like is None or self._lacking(tables, exactly=True)):
            tables = self._stack(tables)
        table = self._excluding(self._chosen_rows(self._join(tables)))
        self._check_conditions_met(table)
        if options.time is not None and options.subject is not None and options.like is None and not options.wide:
            with self.log.step():
                suspect_wide(table, options)
        self._check_excluded(table)
        if self._pivoted and (absent := self._lacking([table], exactly=True)):
            self.log.doubt(
                f"No row measures {listing(map(repr, absent))}, so those columns are empty.", kind="not_measured"
            )
            table.columns += [RawColumn(name, pa.nulls(len(table))) for name in absent]
        for column in table.columns:
            restore_stored_numbers(column)
        self.aside = table.aside
        return table.columns

    def _load(self, source: Source, number: int | None) -> NamedTable:
        """A file's table, pivoted and without the excluded columns. `number` counts the files to join."""
        options, log = self.options, self.log
        if number is not None:
            # Each file shows its own format.
            options = replace(options, sheet=None, table=None, delimiter=None, header=None)
            log = replace(log, how={})
        if isinstance(source, str | os.PathLike):
            path, part = Path(source).expanduser(), None
            if number is not None and "#" in path.name and not path.exists():
                name, _, part = path.name.rpartition("#")
                path = path.with_name(name)
            raw, name = read_raw(path, options, log, part), path.name + (f"#{part}" if part else "")
        else:
            frame = _as_frame(source)
            raw, name = from_frame(frame, options), "the data frame" if number is None else f"joined frame {number}"
            log.how["format"] = "data frame"
            self.codes |= frame.attrs.get("codes", {})
            self.index = frame.index if number is None else self.index
        conventions = Conventions(options.decimal, options.date_format, raw.delimiter, raw.fractions)
        for column in raw.columns:
            column.conventions = conventions
        table = NamedTable(name, _named(raw.columns, log))
        if options.subject_parts and table.find(options.subject) is None:
            table.columns.insert(0, subject_column(table, options, log))
            self.auxiliary |= {table.column(part, "").name: "part of the subject" for part in options.subject_parts}
        table = self._excluding(table if number else self._chosen_rows(table))
        if options.pivot and all(map(table.find, options.pivot)):
            self._pivoted, self.index = True, self.index if number else None
            table = self._excluding(pivoted(table, options, log))
        return table

    def _chosen_rows(self, table: NamedTable) -> NamedTable:
        """The rows that meet those conditions of `where` whose columns this table is the first to have."""
        trained = self.options.trained_where
        for name in [name for name in self._unmet if table.find(name)]:
            column, values = table.column(name, "`where`"), self._unmet.pop(name)
            chosen = rows_with(column, values, required=trained is None)
            if trained == "count":
                if not chosen.all():
                    self.log.doubt(
                        f"The model was fitted only to rows with certain values of {name!r}. Rows with others are "
                        f"predicted too: {(~chosen).sum():,}. Give `where` to leave them out.",
                        kind="outside_population",
                    )
                continue
            if not chosen.any():
                raise InputError(
                    f"No row has the values of {name!r} that the model was fitted to. Give `where` with those to use."
                )
            if len(values) == 1:
                self.auxiliary[column.name] = "chooses the rows"
            self.log.skip(f"rows with other values of {column.name!r}", int((~chosen).sum()))
            rows = np.flatnonzero(chosen)
            table = table.take(rows)
            self.index = None if self.index is None else self.index[rows]
        return table

    def _check_conditions_met(self, table: NamedTable) -> None:
        for name in self._unmet:
            if self.options.trained_where is None:
                table.column(name, "`where`")
            self.log.note(
                f"There is no column {name!r} by which to choose rows as in training, so all count.",
                kind="population_unknown",
            )

    def _stack(self, tables: list[NamedTable]) -> list[NamedTable]:
        """The tables with a row per subject become one long table."""
        flat = [table for table in tables if table.find(self.options.time) is None] or tables[:1]
        table = self._join(flat)
        with self.log.step():
            columns, self.stacked = stack(table.columns, self.options, self.log)
            table, self.index = self._excluding(NamedTable(table.name, columns)), None
        return [table if other is flat[0] else other for other in tables if other is flat[0] or other not in flat]

    def _join(self, tables: list[NamedTable]) -> NamedTable:
        table = tables[0]
        for other in tables[1:]:
            with self.log.step():
                if table.find(self.options.time) is None and other.find(self.options.time) is not None:
                    self.index = None
                table = joined(table, other, self.options, self.log)
        return table

    def _lacking(self, tables: Sequence[NamedTable], exactly: bool = False) -> list[str]:
        """What a fitted model needs and the tables lack. A wide table has its series inside longer names."""
        options, names = self.options, {fold(column.name) for table in tables for column in table.columns}
        needed = options.needed + as_names(options.birth_date) * (not exactly)
        if options.wide and not exactly:
            needed = [name for name in needed if fold(name) != fold(options.time)]
            return [name for name in needed if not any(fold(name) in other for other in names)]
        return [name for name in needed if fold(name) not in names]

    def _excluding(self, table: NamedTable) -> NamedTable:
        """`exclude` may name a column of any file, a measurement, or a whole series by its stem."""
        if not (unwanted := as_names(self.options.exclude)):
            return table
        present = dict.fromkeys(table.names)
        # The new time column of a wide table may take the place of an excluded one.
        replaced = {fold(self.options.time)} & set(map(fold, self.excluded)) if self.stacked else set()
        candidates = [name for name in present if fold(name) not in replaced]
        roles = [*self.options.role_columns, *as_names(self.options.pivot)]
        names = set(find_names(candidates, unwanted, "`exclude`", optional=True, spared=roles))
        names -= set(find_names(present, list(self._unmet), "`where`", optional=True))
        self.excluded = list(dict.fromkeys([*self.excluded, *(name for name in present if name in names)]))
        if len(names) == len(present):
            raise InputError("`exclude` leaves no column.")
        aside = table.aside + [column for column in table.columns if column.name in names]
        return NamedTable(table.name, [column for column in table.columns if column.name not in names], aside)

    def _check_excluded(self, table: NamedTable) -> None:
        if self.excluded:
            self.log.note(f"Excluded {listing(map(repr, self.excluded), 12)}.", kind="excluded")
        if not self.options.may_lack_columns:
            find_names([*table.names, *self.excluded], self.options.exclude, "`exclude`")


def _as_frame(source: object) -> pd.DataFrame:
    try:
        return as_pandas(source)
    except InputError:
        raise InputError(f"Expected a file's path or a data frame, but got a {type(source).__name__}.") from None


def _named(columns: list[RawColumn], log: Log) -> list[RawColumn]:
    """Tidy the names. A column without one is called as pandas would, or dropped if it is empty too."""
    kept = []
    for position, column in enumerate(columns):
        column.name = tidy(column.name)
        if column.name or len(Spellings.of(column, {""}).texts):
            column.name = column.name or f"Unnamed: {position}"
            kept.append(column)
    if len(kept) < len(columns):
        log.note(f"Skipped columns without a name or a value: {len(columns) - len(kept)}.", kind="nameless_columns")
    if not kept or not len(kept[0].values):
        raise InputError("The table has no rows of data.")
    return kept
