"""From one or more files of any layout to the untyped columns of a long table."""

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from timefuse.errors import InputError, listing
from timefuse.reading.formats.frame_columns import from_frame
from timefuse.reading.formats.frames import as_pandas
from timefuse.reading.formats.reticulate import with_r_gaps
from timefuse.reading.layouts.combined_key import combined_key
from timefuse.reading.layouts.joining import joined
from timefuse.reading.layouts.matching import NamedTable
from timefuse.reading.layouts.pivot import pivoted
from timefuse.reading.layouts.row_choice import RowChoice
from timefuse.reading.layouts.saved_as import read_file
from timefuse.reading.layouts.steps import with_moments_of
from timefuse.reading.layouts.wave_checks import suspect_wide
from timefuse.reading.layouts.wide import stack
from timefuse.reading.log import Log
from timefuse.reading.raw import RawColumn
from timefuse.reading.read_options import ReadOptions, Source
from timefuse.reading.values.cells import Spellings
from timefuse.reading.values.conventions import Conventions
from timefuse.reading.values.numbers import restore_stored_numbers
from timefuse.spelling import as_names, find_names, fold, tidy


class TableLayout:
    def __init__(self, options: ReadOptions, log: Log, is_batch: bool = False) -> None:
        """A batch has some columns of a wider table, and need not have those that the options name."""
        self.options, self.log = options, log
        self.has_all_columns = options.recipe is None and not is_batch
        # The series of a wide table, once it is stacked
        self.stacked: list[str] = []
        # That of a data frame, whose rows keep their labels unless they are rearranged
        self.index: pd.Index | None = None
        self.excluded: list[str] = []
        self.aside: list[RawColumn] = []
        # The columns that only identify the subject or the cluster or choose the rows, and which of these
        self.auxiliary: dict[str, str] = {}
        # False for the rows that `where` leaves out, and that stay as context
        self.chosen = np.ones(0, dtype=bool)
        self._choice = RowChoice(options, log)
        self._to_choose_by = list(self._choice.conditions)
        self._pivoted = False
        # The folded names of the columns that `pivot` made
        self.measures: set[str] = set()
        # Whether the rows are moments of measurement, still to be gathered into steps
        self.has_moments = False
        # Where measurements were joined to visits, which rows are the visits
        self.is_visit: np.ndarray | None = None

    def columns(self, source: Source) -> list[RawColumn]:
        options = self.options
        tables = self._load_all(source)
        if options.pivot and not self._pivoted and options.recipe is None:
            for name in options.pivot:
                tables[0].column(name, "`pivot`")
        if options.wide and (options.recipe is None or self._is_wide_again(tables)):
            tables = self._stack(tables)
        self.has_moments = self._pivoted and options.time_step is not None
        table = self._chosen_rows(self._join(self._with_all_moments(tables) if self.has_moments else tables))
        self._add_cluster(table)
        table = self._excluding(table)
        if options.time is not None and options.subject is not None and options.recipe is None and not options.wide:
            with self.log.step():
                suspect_wide(table, options)
        self._check_excluded(table)
        if self._pivoted and (absent := _absent(options.required, [table])):
            self.log.doubt(
                f"No row measures {listing(map(repr, absent))}, so those columns are empty.", kind="not_measured"
            )
            table.columns += [RawColumn(name, pa.nulls(len(table))) for name in absent]
        for column in table.columns:
            restore_stored_numbers(column)
        self.aside = table.aside
        return table.columns

    def _load_all(self, source: Source) -> list[NamedTable]:
        """For a later table, a file is joined only if it has columns that are lacking."""
        options, tables = self.options, [self._load(source, None)]
        of_training = [] if options.joined else as_names(options.in_training("join"))
        for number, other in enumerate(options.joined or of_training, start=1):
            if options.recipe is None:
                tables.append(self._load_joined(other, number))
                continue
            lacking = self._lacking(tables)
            if not lacking or (of_training and not _split_part(Path(str(other)))[0].is_file()):
                continue
            table = self._load_joined(other, number)
            still_lacking = self._lacking([*tables, table])
            if supplied := [name for name in lacking if name not in still_lacking]:
                tables.append(table)
                if of_training:
                    self._doubt_join(table, supplied)
        return tables

    def _doubt_join(self, table: NamedTable, supplied: list[str]) -> None:
        self.log.doubt(
            f"The data lack {listing(map(repr, dict.fromkeys(supplied)))}, which were taken by id from {table.name}, "
            "as in training. That is right only for the same people. For others, give their own file in `join`.",
            kind="training_file_joined",
            column=supplied[0],
        )

    def _load_joined(self, source: Source, number: int) -> NamedTable:
        is_file = isinstance(source, str | os.PathLike)
        with self.log.within(Path(str(source)).name if is_file else f"joined frame {number}"):
            return self._load(source, number)

    def _load(self, source: Source, number: int | None) -> NamedTable:
        """A file's table, pivoted and without the excluded columns. `number` counts the files to join."""
        options, log, is_main = self.options, self.log, number is None
        if not is_main:
            # Each file shows its own format.
            options = replace(options, sheet=None, table=None, delimiter=None, header=None)
            log = replace(log, how={})
        if isinstance(source, str | os.PathLike):
            path = Path(source).expanduser()
            path, part = (path, None) if is_main else _split_part(path)
            raw, name = read_file(path, options, log, part, is_main), path.name + (f"#{part}" if part else "")
        else:
            frame = with_r_gaps(_as_frame(source), log)
            raw, name = from_frame(frame, options), "the data frame" if is_main else f"joined frame {number}"
            log.how["format"] = "data frame"
            if is_main:
                self.index = frame.index
        conventions = Conventions(
            options.decimal,
            options.date_format,
            raw.delimiter,
            raw.fractions,
            usual_decimal=None if raw.delimiter == "," else options.in_training("decimal"),
            keeps_date_order=options.recipe is not None,
        )
        for column in raw.columns:
            column.conventions = conventions
            if not is_main:
                column.place = _in_file(column.place, name)
        table = NamedTable(name, _named(raw.columns, log))
        if options.subject_parts and table.find(options.subject) is None:
            table.columns.insert(0, combined_key(table, "subject", options.subject_parts, options, log))
            self.auxiliary |= {table.column(part, "").name: "part of the subject" for part in options.subject_parts}
        table = self._excluding(self._with_rows(table, self._choice.before_reshaping(table, is_main), is_main))
        if options.pivot and all(map(table.find, options.pivot)):
            self._pivoted = True
            if is_main:
                self.index = None
            before, table = set(map(fold, table.names)), pivoted(table, options, log, is_joined=not is_main)
            self.measures |= set(map(fold, table.names)) - before
            table = self._excluding(table)
        return table

    def _with_all_moments(self, tables: list[NamedTable]) -> list[NamedTable]:
        """The first table with times gets a row for each moment of the others, so that joining loses none."""
        timed = [table for table in tables if table.find(self.options.time)]
        if not timed:
            self.has_moments = False
            return tables
        whole, are_visits = timed[0], self.measures.isdisjoint(map(fold, timed[0].names))
        for other in timed[1:]:
            whole = with_moments_of(other, whole, self.options)
        if are_visits:
            self.is_visit = np.arange(len(whole)) < len(timed[0])
        self.index = None
        return [whole if table is timed[0] else table for table in tables]

    def choose_among(self, columns: Callable[[], list[RawColumn]], n_rows: int) -> tuple[np.ndarray, np.ndarray]:
        """Which rows of steps `where` chooses, and which are their context."""
        if not self._choice.conditions:
            return np.ones(n_rows, dtype=bool), np.zeros(n_rows, dtype=bool)
        return self._choice.of_visits(NamedTable("the steps", columns()))

    def _chosen_rows(self, table: NamedTable) -> NamedTable:
        if self.has_moments:
            chosen, context = np.ones(len(table), dtype=bool), np.zeros(len(table), dtype=bool)
        else:
            chosen, context = self._choice.of_visits(table)
        self.chosen = chosen[chosen | context]
        self.auxiliary |= dict.fromkeys(self._choice.constant, "chooses the rows")
        self._to_choose_by = []
        return self._with_rows(table, chosen | context, is_main=True)

    def _with_rows(self, table: NamedTable, kept: np.ndarray, is_main: bool) -> NamedTable:
        if kept.all():
            return table
        if not kept.any():
            raise InputError(f"No row of {table.name} has the values that `where` keeps, or kept in training.")
        if is_main and self.index is not None:
            self.index = self.index[kept]
        return table.take(np.flatnonzero(kept))

    def _add_cluster(self, table: NamedTable) -> None:
        """Its parts may come from several files, and may be excluded. A later table need not have training's."""
        options, whole = self.options, NamedTable(table.name, table.columns + table.aside)
        if not options.cluster_parts or table.find(options.cluster):
            return
        if options.cluster in as_names(options.keep) or all(map(whole.find, options.cluster_parts)):
            table.columns.append(combined_key(whole, "cluster", options.cluster_parts, options, self.log))
            self.auxiliary |= {whole.column(part, "").name: "part of the cluster" for part in options.cluster_parts}

    def _is_wide_again(self, tables: list[NamedTable]) -> bool:
        """Whether a later table needs stacking, as training's did."""
        has_flat_table = any(table.find(self.options.time) is None for table in tables)
        return has_flat_table and bool(_absent(self.options.required, tables))

    def _stack(self, tables: list[NamedTable]) -> list[NamedTable]:
        """The tables with a row per subject become one long table."""
        flat = [table for table in tables if table.find(self.options.time) is None] or tables[:1]
        table = self._join(flat)
        with self.log.step():
            columns, self.stacked = stack(table.columns, self.options, self.log)
            if self.stacked:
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

    def _lacking(self, tables: Sequence[NamedTable]) -> list[str]:
        """What a joined file could add. Scores use all the model's columns, to compare them with training."""
        options = self.options
        wanted = [*(options.needed if options.outcome_columns else options.required), *as_names(options.birth_date)]
        lacking = _absent([*wanted, *options.conditions], tables)
        if not options.wide:
            return lacking
        # A wide table has its series inside longer names.
        names = {fold(name) for table in tables for name in table.names}
        lacking = [name for name in lacking if fold(name) != fold(options.time)]
        return [name for name in lacking if not any(fold(name) in other for other in names)]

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
        names -= set(find_names(present, self._to_choose_by, "`where`", optional=True))
        self.excluded = list(dict.fromkeys([*self.excluded, *(name for name in present if name in names)]))
        if len(names) == len(present):
            raise InputError("`exclude` leaves no column.")
        aside = table.aside + [column for column in table.columns if column.name in names]
        return NamedTable(table.name, [column for column in table.columns if column.name not in names], aside)

    def _check_excluded(self, table: NamedTable) -> None:
        if self.excluded:
            self.log.note(f"Excluded {listing(map(repr, self.excluded), 12)}.", kind="excluded")
        if self.has_all_columns:
            find_names([*table.names, *self.excluded], self.options.exclude, "`exclude`")


def _in_file(place: Callable[[int], str], file: str) -> Callable[[int], str]:
    return lambda row: f"{place(row)} of {file}"


def _absent(names: Sequence[str], tables: Sequence[NamedTable]) -> list[str]:
    present = {fold(name) for table in tables for name in table.names}
    return [name for name in names if fold(name) not in present]


def _split_part(path: Path) -> tuple[Path, str | None]:
    """The file, and the sheet or data set that follows a #."""
    if "#" not in path.name or path.exists():
        return path, None
    name, _, part = path.name.rpartition("#")
    return path.with_name(name), part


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
