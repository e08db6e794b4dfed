"""Read and screen a folder of Parquet files, or a Dask data frame, of which only the keys are held in this process."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from timefuse.analysis.reading import named_by_role, reader_arguments
from timefuse.errors import InputError
from timefuse.issues import stop_at, warn_of
from timefuse.options.catalogue import Options
from timefuse.options.data_options import FileOptions
from timefuse.outcomes.screening.checks import require_predictors, screen_rows
from timefuse.reading.lazy_table import Spread, learn_recoding
from timefuse.reading.log import Log
from timefuse.reading.read_options import NOT_A_PREDICTOR, ReadOptions
from timefuse.spelling import as_names, find_name, find_names, fold


class Screened(NamedTuple):
    """The predictors that are fit for use, why each other one is not, and notes."""

    X: pd.DataFrame | Spread
    left_out: dict[Hashable, str]
    notes: list[str]


def row_digest(frames: Iterable[pd.DataFrame], n_rows: int) -> np.ndarray:
    """One number for each row, which differs between rows that differ in any of these frames."""
    digest = np.zeros(n_rows, dtype=np.uint64)
    for frame in frames:
        digest = pd.util.hash_array(digest) + pd.util.hash_pandas_object(frame, index=False).to_numpy()
    return digest


class SpreadVisits:
    """`keys` has the columns that define the outcome and the design. The others pass through a batch at a time.

    Each batch is read and screened by the rules for a table in memory. What those rules change in a column is noted
    value by value, and the workers do the same.
    """

    def __init__(self, data: object, options: Options) -> None:
        layout = replace(options.only(FileOptions), decimal=None, date_format=None)
        layout_options = Options(wide_pattern=options.wide_pattern, pivot=options.pivot).overridden_by(layout)
        layout_options.refuse("does not go with a folder or a Dask data frame. Prepare one long table first.")
        self._log, self._options = Log(), ReadOptions(**reader_arguments(options))
        lazy = self._open(data)
        names = list(lazy.columns)
        keys, left_out = _keys(names, options, self._options), _unread(names, self._options)
        self._all, self._width = Spread.of(lazy), len(names) - len(left_out)
        self._stored_keys = self._all.stored([name for name in names if name in keys])
        self.keys = self._read(self._stored_keys, self._options, self._log)
        stop_at(self._log.issues)
        warn_of(self._log.issues)
        self.keys.attrs["columns_left_out"] = left_out = left_out | self.keys.attrs["columns_left_out"]
        columns = dict.fromkeys([*(name for name in names if name not in left_out), *self.keys])
        self._all = replace(self._all, columns=tuple(columns), held=self.keys[[]])
        self._others = replace(self._all, held=self.keys)
        self._subject_and_time = find_names(self.keys, [*filter(None, (options.subject, options.time))], "")
        self._rows, self._held = self.keys.index, self._subject_and_time

    def _open(self, data: Any) -> Any:
        from timefuse.reading.formats.folder import open_folder

        lazy, notes = open_folder(data) if isinstance(data, Path) else (data, [])
        if not hasattr(lazy, "columns"):
            raise InputError(f"Expected a table with named columns, but got a Dask {type(lazy).__name__}.")
        for note in notes:
            self._log.note(note, kind="folder")
        indexed = lazy.index.name is not None and lazy.index.name not in lazy.columns
        keys = map(fold, (self._options.subject, *self._options.subject_parts, self._options.time))
        return lazy.reset_index() if indexed and fold(lazy.index.name) in keys else lazy

    def _read(self, stored: pd.DataFrame, options: ReadOptions, log: Log) -> pd.DataFrame:
        from timefuse.reading.pipeline import read_table  # loads PyArrow

        return read_table(stored, replace(options, whole_width=self._width), log).frame

    def _read_batch(self, names: Sequence[Hashable], log: Log) -> tuple[pd.DataFrame, pd.DataFrame]:
        """These columns at the rows that count, as stored and as read. The subject and time let the reader judge."""
        stored, beside = self._all.stored(names), pd.DataFrame(self.keys)[self._subject_and_time]
        if self._options.subject is not None:
            beside.isetitem(0, pd.factorize(beside.iloc[:, 0])[0])
        options = replace(self._options, birth_date=None, ages=None, time_order=None, where=None)
        read = self._read(pd.concat([beside, stored], axis=1), options, log)
        return stored.loc[self._rows], read[list(names)].loc[self._rows]

    def screen_rows(
        self,
        visits: pd.DataFrame,
        *,
        subject: Hashable,
        time: Hashable,
        repeated: Literal["keep", "drop"] | None = None,
    ) -> tuple[pd.DataFrame, dict[str, int]]:
        """As `checks.screen_rows`. Rows with the same keys are told apart by a digest of the rest."""
        may_repeat = repeated != "keep" and visits.dropna(subset=[subject, time]).duplicated([subject, time]).any()
        digest = row_digest(map(self._all.stored, self._others.batches()) if may_repeat else (), len(visits))
        name = "_" * (1 + max(len(str(name)) for name in visits)) + "digest"
        rows, left_out = screen_rows(visits.assign(**{name: digest}), subject=subject, time=time, repeated=repeated)
        self._rows, self._held = rows.index, [subject, time]
        return rows.drop(columns=name), left_out

    def screen(self, X: pd.DataFrame, screen_part: Callable[[pd.DataFrame], Screened]) -> Screened:
        """`X` is what is left of `keys` once the outcome is made."""
        held, log = X[self._held], Log()

        def parts() -> Iterator[tuple[pd.DataFrame, pd.DataFrame]]:
            yield self._stored_keys.loc[self._rows], X.drop(columns=list(held))
            for names in self._others.batches():
                yield self._read_batch(names, log)

        kept, recodings, notes = set(held), {}, list[str]()
        left_out: dict[Hashable, str] = {}
        for stored, read in parts():
            if log.suspicions or read.empty:  # read on, to tell of all suspicions at once
                continue
            part = screen_part(pd.concat([held, read], axis=1))
            left_out, notes = left_out | part.left_out, notes + part.notes
            for name in (name for name in part.X if name not in held):
                kept.add(name)
                if (recoding := learn_recoding(stored[name], part.X[name])) is not None:
                    recodings[name] = recoding
        stop_at(log.issues)
        warn_of(log.issues)
        require_predictors(len(kept) - len(held.columns) + len(left_out), left_out)
        self.keys.attrs["settled"] = log.settled | self.keys.attrs["settled"]
        columns = tuple(name for name in dict.fromkeys([*self._all.columns, *held]) if name in kept)
        return Screened(Spread(self._all.lazy, columns, held, recodings), left_out, [*dict.fromkeys(log.notes), *notes])

    def unused_columns(self) -> Iterator[pd.DataFrame]:
        """Those that the options leave out, at the rows of `keys`. Nothing in them is a fault."""
        unused = replace(self._all, columns=tuple(self.keys.attrs["columns_left_out"]))
        options = ReadOptions(na_values=self._options.na_values, as_is="*")
        return (self._read(unused.stored(names), options, Log()) for names in unused.batches())

    def other_columns(self) -> Iterator[pd.DataFrame]:
        """All but the keys, as read, for the model of censoring."""
        return (self._read_batch(names, Log())[1] for names in self._others.batches())


def _keys(names: list[Hashable], options: Options, reading: ReadOptions) -> set[Hashable]:
    """The columns that choose the rows, and that define the outcome and the design."""
    is_whole = fold(options.subject) in map(fold, names) or not reading.subject_parts
    roles = [("subject", name) for name in (as_names(options.subject) if is_whole else reading.subject_parts)]
    roles += [("time", name) for name in as_names(options.time)] + [("where", name) for name in reading.conditions]
    roles += [(role, name) for role, name in named_by_role(options, names) if fold(name) != fold(options.subject)]
    return {find_name(names, name, f"`{role}`") for role, name in roles}


def _unread(names: list[Hashable], options: ReadOptions) -> dict[Hashable, str]:
    """The columns to leave out, with the reasons. No batch has all columns, so the options' names are checked here."""
    for option, named in options.columns_by_option.items():
        find_names(names, named, f"`{option}`")
    left_out = dict.fromkeys(find_names(names, options.exclude, "`exclude`", spared=options.role_columns), "excluded")
    if options.predictors is None:
        return left_out
    read = set(find_names(names, [*as_names(options.predictors), *options.role_columns], "", optional=True))
    return {name: NOT_A_PREDICTOR for name in names if name not in read} | left_out
