"""Choose rows by `where`, and change nothing else.

A chosen subject's other visits stay in the table as context. They get no label, but they tell when follow-up began
and how it ended, give the later status, and lend their values. Rows of another series under the same id, such as
those of a second endpoint, are no context.
"""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from timefuse.errors import InputError, listing
from timefuse.reading.layouts.conditions import is_range, rows_meeting, with_plain_cells
from timefuse.reading.layouts.matching import NamedTable, combined, first_filled, shared_codes, varies_within
from timefuse.reading.log import Log
from timefuse.reading.raw import RawColumn, Values
from timefuse.reading.read_options import ReadOptions
from timefuse.reading.values.column_types import ColumnReader, Kind
from timefuse.reading.values.times import numbered_visits
from timefuse.spelling import find_names, fold

# A trait changes within no more than this share of the subjects.
_SLIPS = 0.02
# Rows are another series if this share of them repeat a chosen row's time, or that share end follow-up otherwise.
_SAME_TIME, _OTHER_END = 0.5, 0.1


class _Meeting(NamedTuple):
    """The rows that meet a condition, how many do so by a trait from an earlier row, and how many have no value."""

    rows: np.ndarray
    n_filled: int
    n_blank: int


class RowChoice:
    """The conditions are the user's, or else training's. Those choose the rows to score, and predictions keep all."""

    def __init__(self, options: ReadOptions, log: Log) -> None:
        self._options, self._log = options, log
        self.conditions = options.conditions or options.population
        self._is_given = bool(options.conditions)
        self._keeps_all = not (self._is_given or options.outcome_columns)
        self._seen: set[str] = set()
        self._settled: set[str] = set()
        # The columns of which one value is kept
        self.constant: list[str] = []

    def before_reshaping(self, table: NamedTable, is_main: bool) -> np.ndarray:
        """The rows of one file that are worth pivoting, stacking or joining."""
        options, kept = self._options, np.ones(len(table), dtype=bool)
        if not (options.pivot or options.wide or options.joined):
            return kept
        rows = _Rows(table, options)
        # The visits of a table of people are still to be joined, and would then merely lack a match.
        has_visits = is_main and (rows.has_time or options.wide or not options.joined)
        for name in filter(table.find, self.conditions):
            column = table.column(name, "`where`")
            if options.time_step is not None and fold(name) == fold(options.time):
                continue  # it chooses among the steps
            is_stacked = rows.repeat and not rows.has_time and not rows.are_measurements
            if rows.tells_measurements_apart(column) or (is_stacked and not (is_main and self._keeps_all)):
                useful = meets = self._meeting(rows, name).rows
            elif has_visits and not self._keeps_all:
                meets = self._meeting(rows, name).rows
                useful = meets | rows.of_subjects_with(meets)
            else:
                continue
            if (useful == meets).all():
                self._settled.add(name)
            self._skip(column, kept & ~useful)
            kept &= useful
        return kept

    def of_visits(self, table: NamedTable) -> tuple[np.ndarray, np.ndarray]:
        """Which rows of the long table are chosen, and which are their context."""
        rows = _Rows(table, self._options)
        failed = np.zeros(len(table), dtype=np.int64)  # a bit for each condition
        names = [name for name in self.conditions if self._is_in(table, name)]
        for bit, name in enumerate(names):
            meets, n_filled, n_blank = self._meeting(rows, name)
            if self._keeps_all:
                self._doubt_others(name, int((~meets).sum()))
                continue
            if n_filled:
                self._log.note(
                    f"`where`: rows on which {name!r} is blank took the subject's earlier value: {n_filled:,}.",
                    kind="trait_filled",
                    column=name,
                    rows=n_filled,
                )
            if n_blank:
                message = f"`where`: rows on which {name!r} is blank are among those left out: {n_blank:,}."
                self._log.note(message, kind="blank_choice", column=name, rows=n_blank)
            self._skip(table.column(name, "`where`"), (failed == 0) & ~meets)
            failed[~meets] |= 1 << bit
        if failed.all():
            chosen_by = "`where` keeps" if self._is_given else "the model was fitted to"
            remedy = "Check them." if self._is_given else "Give `where` with those to use."
            raise InputError(f"No row has the values of {listing(map(repr, names))} that {chosen_by}. {remedy}")
        return failed == 0, self._context(rows, failed)

    def _is_in(self, table: NamedTable, name: str) -> bool:
        if table.find(name) or name in self._settled:
            return bool(table.find(name))
        if self._is_given:
            table.column(name, "`where`")
        self._log.note(
            f"There is no column {name!r} by which to choose rows as in training, so all count.",
            kind="population_unknown",
            column=name,
        )
        return False

    def _meeting(self, rows: "_Rows", name: str) -> _Meeting:
        column, wanted = with_plain_cells(rows.table.column(name, "`where`")), self.conditions[name]
        recoding = next((new for key, new in self._options.recodings.items() if fold(key) == fold(name)), {})
        is_first_look = name not in self._seen
        self._seen.add(name)
        has_range = any(map(is_range, wanted))
        if len(wanted) == 1 and not has_range:
            self.constant.append(column.name)
        # Under value labels, a range is one of the codes.
        typed = rows.typed(replace(column, value_labels={}, levels=None) if has_range else column, "unknown")
        meets = rows_meeting(column, typed, wanted, recoding, required=self._is_given and is_first_look)
        holding = rows.holding_trait(typed)
        by_trait = meets[holding] & ~meets
        is_blank = np.asarray(pd.isna(typed))[holding] & ~meets
        return _Meeting(meets | by_trait, int(by_trait.sum()), int(is_blank.sum()))

    def _skip(self, column: RawColumn, rows: np.ndarray) -> None:
        self._log.skip(f"rows with other values of {column.name!r}", int(rows.sum()))

    def _doubt_others(self, name: str, n_rows: int) -> None:
        if n_rows:
            self._log.doubt(
                f"The model was fitted only to rows with certain values of {name!r}. Rows with others are "
                f"predicted too: {n_rows:,}. Give `where` to leave them out.",
                kind="outside_population",
                column=name,
                rows=n_rows,
            )

    def _context(self, rows: "_Rows", failed: np.ndarray) -> np.ndarray:
        chosen = failed == 0
        if chosen.all() or not rows.has_time:
            return np.zeros_like(chosen)
        candidates = ~chosen & rows.of_subjects_with(chosen)
        if not candidates.any():
            return candidates
        same_time = np.isin(rows.visits, rows.visits[chosen & (rows.visits >= 0)])
        other_end = rows.contradicting(chosen)
        other_series: list[int] = []
        for conditions in sorted(np.unique(failed[candidates]).tolist(), key=int.bit_count):
            group = candidates & (failed == conditions)
            lies_in_another = any(conditions & series == series for series in other_series)
            if lies_in_another or same_time[group].mean() >= _SAME_TIME or other_end[group].mean() >= _OTHER_END:
                other_series.append(conditions)
        context = candidates & ~same_time & ~other_end & ~np.isin(failed, other_series)
        if n_apart := int((candidates & ~context).sum()):
            self._log.note(
                "Rows that `where` leaves out, and that repeat a chosen row's time or end follow-up otherwise, were "
                f"taken for another series and not used at all: {n_apart:,}.",
                kind="other_series",
                rows=n_apart,
            )
        return context


class _Rows:
    """Whose the rows of an untyped table are, and when. Faults in their cells are told when the table is typed."""

    def __init__(self, table: NamedTable, options: ReadOptions) -> None:
        self.table, self._options = table, options
        self._subject, self._time = table.find(options.subject), table.find(options.time)
        self.has_time = self._time is not None
        self.are_measurements = bool(options.pivot) and all(map(table.find, options.pivot or ()))

    @cached_property
    def subjects(self) -> np.ndarray:
        if self._subject is None:
            return np.arange(len(self.table))
        return pd.factorize(self.typed(self._subject, "identifier"))[0]

    @property
    def repeat(self) -> bool:
        return bool(self.subjects.max() + 1 < (self.subjects >= 0).sum())

    @cached_property
    def visits(self) -> np.ndarray:
        """A code for each pair of a subject and a time."""
        if self._time is None:
            return self.subjects
        return combined(self.subjects, pd.factorize(self.typed(self._time, "time"))[0])

    def typed(self, column: RawColumn, kind: Kind) -> Values:
        codes = self._options.missing_codes([column.name])(column.name, kind == "identifier")
        apart = replace(column, conventions=replace(column.conventions, settled=True))
        reader = ColumnReader(apart, kind, codes, self._options, Log(), is_moment=kind == "time")
        try:
            return reader.read()
        except InputError:
            return reader.as_text()

    def of_subjects_with(self, flagged: np.ndarray) -> np.ndarray:
        return np.isin(self.subjects, self.subjects[flagged & (self.subjects >= 0)])

    def tells_measurements_apart(self, column: RawColumn) -> bool:
        """Whether a column of a table to be pivoted is about single measurements, and not about their visit."""
        if not self.are_measurements:
            return False
        named, valued = (self.table.column(name, "`pivot`") for name in self._options.pivot or ())
        codes, measures = (shared_codes([x], "category", self._options)[0] for x in (column, named))
        follows_measure = codes.max() > 0 and not len(varies_within(codes, measures))
        return bool(column is valued or follows_measure or len(varies_within(codes, self.visits)))

    def holding_trait(self, typed: Values) -> np.ndarray:
        """For each row, the row that holds its value: itself, or for a blank trait the subject's latest with one.

        A column with one value is a mark, whose blanks mean no. Later rows lend nothing, as they are the future.
        """
        codes, itself = pd.factorize(typed)[0], np.arange(len(typed))
        if (codes >= 0).all() or codes.max() < 1 or not self.repeat:
            return itself
        n_changing = len(np.unique(self.subjects[varies_within(codes, self.subjects)]))
        if n_changing > _SLIPS * (self.subjects.max() + 1):
            return itself
        order = np.lexsort((codes < 0, self._ranks_in_time()))
        order = order[self.subjects[order] >= 0]
        filled = pd.Series(np.where(codes[order] >= 0, order, np.nan))
        holding = itself.copy()
        holding[order] = filled.groupby(self.subjects[order]).ffill().fillna(pd.Series(order)).to_numpy(dtype=int)
        return holding

    def contradicting(self, chosen: np.ndarray) -> np.ndarray:
        """The rows that differ from their subject's chosen ones in a column which has one value for a subject."""
        differ = np.zeros_like(chosen)
        for name in find_names(self.table.names, self._options.fixed_columns, "", optional=True):
            codes = pd.factorize(self.typed(self.table.column(name, ""), "unknown"))[0]
            first = first_filled(np.where(chosen, codes, -1), self.subjects, self.subjects.max() + 1)[self.subjects]
            differ |= (codes >= 0) & (first >= 0) & (codes != codes[first])
        return differ

    def _ranks_in_time(self) -> np.ndarray:
        """Rows without a time come last. Where the times have no order, that of the file counts."""
        if self._time is not None:
            with suppress(InputError):
                times = numbered_visits(self._time, self.typed(self._time, "time"), self._options, Log())
                ranks = pd.factorize(times, sort=True)[0]
                return np.where(ranks < 0, len(ranks), ranks)
        return np.arange(len(self.table))
