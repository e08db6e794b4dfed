"""Read and screen a folder of Parquet files, or a Dask data frame, of which only the keys are held in this process."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from timefuse.analysis.reading import named_by_role, read_options
from timefuse.errors import InputError
from timefuse.issues import Note, stop_at
from timefuse.options.catalogue import Options
from timefuse.options.data_options import FileOptions
from timefuse.outcomes.screening.checks import require_predictors
from timefuse.reading.lazy_table import Spread, learn_recoding
from timefuse.reading.log import Log
from timefuse.reading.read_options import NOT_A_PREDICTOR, ReadOptions
from timefuse.reading.visits import Visits
from timefuse.spelling import as_names, find_name, find_names, fold


class Screened(NamedTuple):
    """The predictors that are fit for use, why each other one is not, and notes."""

    X: pd.DataFrame | Spread
    left_out: dict[Hashable, str]
    notes: list[Note]


def row_digest(frames: Iterable[pd.DataFrame], n_rows: int) -> np.ndarray:
    """One number for each row, which differs between rows that differ in any of these frames."""
    digest = np.zeros(n_rows, dtype=np.uint64)
    for frame in frames:
        digest = pd.util.hash_array(digest) + pd.util.hash_pandas_object(frame, index=False).to_numpy()
    return digest


class SpreadVisits:
    """`visits` has the columns that define the outcome and the design. The others pass through a batch at a time.

    Each batch is read and screened by the rules for a table in memory. What those rules change in a column is noted
    value by value, and the workers do the same. A row's label in an index is its position in the whole table.
    """

    def __init__(self, data: object, options: Options, log: Log) -> None:
        from timefuse.reading.pipeline import labels_by_column  # loads PyArrow

        layout = replace(options.only(FileOptions), decimal=None, date_format=None)
        layout_options = Options(wide_pattern=options.wide_pattern, pivot=options.pivot).overridden_by(layout)
        layout_options.refuse("does not go with a folder or a Dask data frame. Prepare one long table first.")
        self._log, self._options = log, read_options(options)
        lazy = self._open(data)
        names = list(lazy.columns)
        key_names, left_out = _keys(names, options, self._options), _unread(names, self._options)
        self._all, self._n_columns = Spread.of(lazy), len(names) - len(left_out)
        self._stored_keys = self._all.stored([name for name in names if name in key_names])
        visits = self._read(self._stored_keys, self._options, log)
        stop_at(log.issues)
        self._keys = visits.frame
        log.columns_left_out = {**left_out, **log.columns_left_out}  # type: ignore[dict-item]
        self._unread = tuple(log.columns_left_out)
        columns = dict.fromkeys([*(name for name in names if name not in log.columns_left_out), *self._keys])
        self._all = replace(self._all, columns=tuple(columns), held=self._keys[[]])
        self._others = replace(self._all, held=self._keys)
        self._subject_and_time = find_names(self._keys, [*filter(None, (options.subject, options.time))], "")
        labels = visits.labels | labels_by_column(list(columns), self._options)
        self.visits = replace(visits, labels=labels, unused=self._unused_columns)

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

    def _read(self, stored: pd.DataFrame, options: ReadOptions, log: Log) -> Visits:
        from timefuse.reading.pipeline import Batch, read_table

        return read_table(Batch(stored, self._n_columns), options, log)

    def _read_batch(self, names: Sequence[Hashable], rows: pd.Index, log: Log) -> tuple[pd.DataFrame, pd.DataFrame]:
        """These columns at some rows, as stored and as read. The subject and time let the reader judge."""
        stored, beside = self._all.stored(names), self._keys[self._subject_and_time]
        if self._options.subject is not None:
            beside.isetitem(0, pd.factorize(beside.iloc[:, 0])[0])
        options = replace(self._options, birth_date=None, ages=None, time_order=None, where=None, cluster=None)
        read = self._read(pd.concat([beside, stored], axis=1), options, log).frame
        return stored.loc[rows], read[list(names)].loc[rows]

    def screen(self, X: pd.DataFrame, keys: list[str], screen_part: Callable[[pd.DataFrame], Screened]) -> Screened:
        """`X` is what is left of `visits` once the outcome is made, and `keys` are its subject and time."""
        held, log = X[keys], Log()

        def parts() -> Iterator[tuple[pd.DataFrame, pd.DataFrame]]:
            yield self._stored_keys.loc[X.index], X.drop(columns=keys)
            for names in self._others.batches():
                yield self._read_batch(names, X.index, log)

        kept, recodings, notes = set[Hashable](keys), {}, list[Note]()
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
        self._log.issues += [issue for issue in log.issues if issue not in self._log.issues]
        self._log.settled = log.settled | self._log.settled
        stop_at(log.issues)
        require_predictors(len(kept) - len(keys) + len(left_out), left_out)
        columns = tuple(name for name in dict.fromkeys([*self._all.columns, *keys]) if name in kept)
        return Screened(Spread(self._all.lazy, columns, held, recodings), left_out, notes)

    def other_columns(self, rows: pd.Index) -> Iterator[pd.DataFrame]:
        """All but those of `visits`, as read."""
        return (self._read_batch(names, rows, Log())[1] for names in self._others.batches())

    def stored_columns(self, rows: pd.Index) -> Iterator[pd.DataFrame]:
        """The same, as stored."""
        return (self._all.stored(names).loc[rows] for names in self._others.batches())

    def _unused_columns(self) -> Iterator[pd.DataFrame]:
        unused = replace(self._all, columns=self._unread)
        options = ReadOptions(na_values=self._options.na_values, as_is="*")
        return (self._read(unused.stored(names), options, Log()).frame for names in unused.batches())


def _keys(names: list[Hashable], options: Options, reading: ReadOptions) -> set[Hashable]:
    """The columns that choose the rows, and that define the outcome and the design."""
    is_whole = fold(options.subject) in map(fold, names) or not reading.subject_parts
    roles = [("subject", name) for name in (as_names(options.subject) if is_whole else reading.subject_parts)]
    roles += [("time", name) for name in as_names(options.time)] + [("where", name) for name in reading.conditions]
    roles += [(role, name) for role, name in named_by_role(options, names) if fold(name) != fold(options.subject)]
    if reading.cluster_parts and fold(options.cluster) not in map(fold, names):
        roles = [pair for pair in roles if pair[0] != "cluster"] + [("cluster", name) for name in reading.cluster_parts]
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
