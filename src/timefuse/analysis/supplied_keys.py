"""Tables with one row for each person, which need no `subject` and often no `time`."""

from dataclasses import dataclass
from itertools import chain

import numpy as np
import pandas as pd

from timefuse.analysis.spread_visits import SpreadVisits
from timefuse.errors import InputError, listing, private
from timefuse.issues import Fix, Suspected
from timefuse.options.catalogue import Options
from timefuse.outcomes.repeating_ids import find_repeating_id, likely_columns
from timefuse.reading.read_options import ReadOptions
from timefuse.reading.visits import Visits
from timefuse.spelling import as_text, find_column, fold, items

_ROW, _ONE_TIME = "(row)", "(time)"


@dataclass(frozen=True)
class KeyColumns:
    """The columns of the subject and the time. Without them, each row is a subject, and all are at time 0."""

    subject: str | None
    time: str | None

    @classmethod
    def of(cls, visits: pd.DataFrame, options: Options) -> "KeyColumns":
        given = {"`subject`": options.subject, "`time`": options.time}
        return cls(*(None if name is None else find_column(visits, name, option) for option, name in given.items()))

    @property
    def names(self) -> tuple[str, str]:
        """Both, as `added_to` names them."""
        return _ROW if self.subject is None else self.subject, _ONE_TIME if self.time is None else self.time

    def added_to(self, table: pd.DataFrame) -> pd.DataFrame:
        """With the columns that are lacking, for code that needs both. No other data are copied."""
        table = table.copy(deep=False)
        if self.subject is None:
            table[_ROW] = np.arange(len(table))
        if self.time is None:
            table[_ONE_TIME] = 0
        return table

    @property
    def supplied(self) -> list[str]:
        return [name for name in self.names if name not in (self.subject, self.time)]

    def subjects(self, table: pd.DataFrame) -> np.ndarray:
        """Each row's subject as a number, or -1."""
        return np.arange(len(table)) if self.subject is None else pd.factorize(table[self.subject])[0]

    def are_placed(self, table: pd.DataFrame) -> np.ndarray:
        """Which rows have a subject and a time."""
        return table[[name for name in (self.subject, self.time) if name is not None]].notna().all(axis=1).to_numpy()

    def check_subjects_differ(self, visits: Visits, spread: SpreadVisits | None, options: Options) -> None:
        """One person's rows, taken for several people, would make every interval too narrow."""
        if self.subject is not None:
            return
        parts = chain([visits.frame], spread.other_columns(visits.frame.index) if spread else (), visits.unused())
        table = pd.concat([likely_columns(part).reset_index(drop=True) for part in parts], axis=1)
        table = table.loc[:, ~table.columns.duplicated()]
        roles = set(
            map(
                fold,
                [
                    options.time,
                    *options.role_columns.values(),
                    *options.columns_of_events(),
                    *items(options.cluster or ""),
                ],
            )
        )
        vouched = ReadOptions(as_is=options.as_is).is_literal
        names = [name for name in table if fold(name) not in roles and not vouched(str(name))]
        if (name := find_repeating_id(table, names)) is not None:
            person, family, neither = (Fix(option, str(name)) for option in ("subject", "cluster", "as_is"))
            raise Suspected(
                f"`subject` is required, since column {name!r} looks like an id that repeats "
                f"({table[name].nunique():,} values in {len(table):,} rows). If it identifies a person, give "
                f"{person}; if a family or site, {family}; if neither, {neither}.",
                person,
                family,
                neither,
                kind="repeating_id",
                columns=[name],
            )

    def check_rows_have_an_order(self, table: pd.DataFrame, placed: np.ndarray, options: Options) -> None:
        """Without a time, a subject's later row could fill the gaps of an earlier one."""
        if self.subject is None or self.time is not None or options.stop is not None:
            return
        subjects = table[self.subject][placed]
        if (again := subjects.duplicated()).any():
            ids = private(listing(map(as_text, subjects[again].unique())))
            raise InputError(
                f"`time` is required, since subject {ids} has several rows. Name the column that puts them in order. "
                "If each row is about another endpoint, choose one with `where`."
            )
