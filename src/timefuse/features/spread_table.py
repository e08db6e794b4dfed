"""A table whose predictors stay on the workers of a Dask cluster."""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from operator import getitem

import numpy as np

from timefuse.compiled import Array
from timefuse.features.keys import GivenKeys, Keys
from timefuse.features.partitions import PartitionLayout, deal, hash_rows, marks_of, survey
from timefuse.features.spread_source import SpreadSource
from timefuse.features.table import LocalTable, Result, Table
from timefuse.features.tasks import Lazy, cluster_threads, fetch, fetch_in_turn, keep, of_partitions, shared, task
from timefuse.limits import check_memory
from timefuse.reading.column_schema import Column

# Each step costs a task for each shard, so small partitions are joined, and so are very many.
_SMALLEST_SHARD = 2**25
_FEW_SHARDS, _MOST_SHARDS = 4, 256


class SpreadTable(Table):
    """Each of the `shards` is a `LocalTable` of whole subjects, so that it can fill their gaps by itself.

    Only the keys are in this process. Dask rebuilds a lost shard from the user's partitions.
    """

    is_spread = True

    def __init__(self, source: SpreadSource, predictors: dict[int, Column], given: GivenKeys) -> None:
        if cluster_threads() is None:
            remedy = "Start a distributed.Client, whose workers then hold it (`scheduler`, in an analysis)."
            check_memory(8.0 * len(source) * len(predictors), "Without a cluster, X", remedy)
        columns = tuple(
            replace(column, levels=tuple(source.codes(position)[1])) if column.kind == "category" else column
            for position, column in predictors.items()
        )
        spread, names = source.spread, tuple(source.names[position] for position in predictors)
        keys = tuple(name for name in given.names if name in spread.lazy.columns)
        marks = marks_of(spread.stored(keys) if keys else spread.held[[]])
        parts = keep(
            of_partitions(PartitionLayout(names, columns, spread.recodings, keys).read, spread.lazy[[*keys, *names]])
        )
        surveys = fetch([task(survey, [part]) for part in parts])
        self._firsts = np.cumsum([0, *(found.n_rows for found in surveys)])
        self._positions = spread.held.index.to_numpy()
        self.dtype = np.dtype(f"f{max(found.itemsize for found in surveys)}")
        is_category = [column.kind == "category" for column in columns]
        imputable = np.flatnonzero(np.any([is_category, *(found.gappy for found in surveys)], axis=0))
        super().__init__(given.settle(len(columns), imputable, partial(self._hashes, parts)), columns, imputable)

        n_bytes = len(self) * len(columns) * self.dtype.itemsize
        n_shards = min(len(surveys), _MOST_SHARDS, max(n_bytes // _SMALLEST_SHARD, _FEW_SHARDS))
        self._shard_of = _share_subjects(self.subjects, n_shards)
        self._rows = _groups(self._shard_of)
        self._place = np.empty(len(self), dtype=np.int64)
        for rows in self._rows.values():
            self._place[rows] = np.arange(len(rows))
        self.shards = keep(self._build(parts, marks))
        del parts  # each can go once its rows are in their shards
        fetch([task(len, [shard]) for shard in self.shards])  # bad input is refused now

    def _by_partition(self, rows: Array) -> Iterator[tuple[int, Array, Array]]:
        """For rows in ascending order: each partition that has some, those rows, and their places in it."""
        positions = self._positions[rows]
        cuts = np.searchsorted(positions, self._firsts)
        for p in np.flatnonzero(np.diff(cuts)).tolist():
            yield p, rows[cuts[p] : cuts[p + 1]], positions[cuts[p] : cuts[p + 1]] - self._firsts[p]

    def _hashes(self, parts: list[Lazy], columns: Array, rows: Array) -> Array:
        found = self._by_partition(rows)
        tasks = [task(hash_rows, [parts[p]], columns, own) for p, _, own in found]
        return np.concatenate(fetch(tasks))

    def _build(self, parts: list[Lazy], marks: Array) -> list[Lazy]:
        columns = shared(self.columns)
        pieces: list[list[Lazy]] = [[] for _ in self._rows]
        for p, rows, own in self._by_partition(np.arange(len(self))):
            hands = {shard: own[chosen] for shard, chosen in _groups(self._shard_of[rows]).items()}
            dealt = task(deal, [parts[p], columns], int(self._firsts[p]), hands, marks[rows], self.dtype)
            for shard in hands:
                pieces[shard].append(task(getitem, [dealt], shard))
        orders, shards = self.locate(self.order), []
        for shard, rows in self._rows.items():
            subjects = np.unique(self.subjects[rows], return_inverse=True)[1]
            keys = Keys(subjects, self.has_subject[rows], self.times[rows], self.exact_times[rows], orders[shard][1])
            shards.append(task(_shard, [pieces[shard], columns], keys, self.imputable))
        return shards

    def locate(self, rows: Array) -> dict[int, tuple[Array, Array]]:
        """For each shard that has some of these rows: which of them they are, in order, and their places in it."""
        return {shard: (chosen, self._place[rows[chosen]]) for shard, chosen in _groups(self._shard_of[rows]).items()}

    def _collect(self, method: Callable[..., Array], rows: Array, columns: Array, dtype: np.dtype) -> Array:
        found, located = np.empty((len(columns), len(rows)), dtype=dtype), self.locate(rows)
        tasks = [task(method, [self.shards[shard]], own, columns) for shard, (_, own) in located.items()]
        for (chosen, _), values in zip(located.values(), fetch_in_turn(tasks, found.nbytes), strict=True):
            found[:, chosen] = values
        return found

    def take(self, rows: Array, columns: Array) -> Array:
        return self._collect(LocalTable.take, rows, columns, self.dtype)

    def missing(self, rows: Array, columns: Array) -> Array:
        if not np.isin(columns, self.imputable).any():
            return np.zeros((len(columns), len(rows)), dtype=bool)
        return self._collect(LocalTable.missing, rows, columns, np.dtype(bool))

    def ranges(self, rows: Array, columns: Array) -> Array:
        located = self.locate(rows).items()
        found = np.array(fetch([task(LocalTable.ranges, [self.shards[s]], own, columns) for s, (_, own) in located]))
        return np.array([np.fmin.reduce(found[:, 0]), np.fmax.reduce(found[:, 1])])

    def extended(self, columns: Sequence[Column], derive: Callable[[LocalTable], Array]) -> "SpreadTable":
        imputable = np.append(self.imputable, len(self.columns) + np.arange(len(columns)))
        shards = [task(LocalTable.extended, [shard], columns, derive) for shard in self.shards]
        return self._with_shards(shards, (*self.columns, *columns), imputable)

    def narrowed(self, columns: Array) -> "SpreadTable":
        imputable = np.flatnonzero(np.isin(columns, self.imputable))
        shards = [task(LocalTable.narrowed, [shard], columns) for shard in self.shards]
        return self._with_shards(shards, [self.columns[j] for j in columns], imputable)

    def padded(self, columns: Sequence[Column], is_present: Array) -> "SpreadTable":
        shards = [task(LocalTable.padded, [shard], columns, is_present) for shard in self.shards]
        return self._with_shards(shards, *self._padded_columns(columns, is_present))

    def _with_shards(self, shards: list[Lazy], columns: Sequence[Column], imputable: Array) -> "SpreadTable":
        """The same rows with other columns."""
        other = copy(self)
        vars(other).pop("is_numeric", None)
        Table.__init__(other, self._keys, columns, imputable)
        other.shards = keep(shards)
        return other

    def empty_columns(self, rows: Array) -> Array:
        tasks = [task(LocalTable.empty_columns, [self.shards[s]], own) for s, (_, own) in self.locate(rows).items()]
        return np.flatnonzero(np.bincount(np.concatenate(fetch(tasks))) == len(tasks))

    def by_columns(
        self, function: Callable[..., Result], columns: Array, *arguments: object
    ) -> Iterator[tuple[Array, Result]]:
        """Workers gather each block of columns from all shards. No block is larger than a shard, or than a column."""
        if not len(columns):
            return
        size, at_once = max(len(self.columns) // len(self.shards), 1), cluster_threads() or 1
        blocks = [columns[first : first + size] for first in range(0, len(columns), size)]
        (context,) = keep([shared((self._keys, list(self._rows.values()), arguments))])
        for first in range(0, len(blocks), at_once):
            tasks = []
            for block in blocks[first : first + at_once]:
                pieces = [task(_as_given, [shard], block) for shard in self.shards]
                own = ([self.columns[j] for j in block], np.flatnonzero(np.isin(block, self.imputable)))
                tasks.append(task(_on_block, [pieces, context], function, *own))
            yield from zip(blocks[first : first + at_once], fetch(tasks), strict=True)


def _share_subjects(subjects: Array, n_shards: int) -> Array:
    """Each row's shard. Subjects go in the order in which they appear, so few rows move if they are sorted."""
    _, first_rows, numbers, sizes = np.unique(subjects, return_index=True, return_inverse=True, return_counts=True)
    order, shards = np.argsort(first_rows), np.empty(len(sizes), dtype=np.int64)
    halfway = np.cumsum(sizes[order]) - sizes[order] / 2
    shards[order] = np.unique(halfway * n_shards // len(subjects), return_inverse=True)[1]
    return shards[numbers].astype(np.int16)  # sorted by radix


def _groups(labels: Array) -> dict[int, Array]:
    """The positions of each label that occurs."""
    groups = np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])
    return {label: own for label, own in enumerate(groups) if len(own)}


def _shard(pieces: list[Array], columns: Sequence[Column], keys: Keys, imputable: Array) -> LocalTable:
    values = np.concatenate(pieces) if len(pieces) > 1 else pieces[0]
    complete, places = np.delete(np.arange(values.shape[1]), imputable), np.full(values.shape[1], -1)
    places[complete] = np.arange(len(complete))
    numbers = values.take(complete, axis=1) if len(imputable) else values
    return LocalTable(keys, columns, imputable, values.take(imputable, axis=1), numbers, places)


def _as_given(shard: LocalTable, columns: Array) -> Array:
    return shard.take(np.arange(len(shard)), columns)


def _on_block(
    pieces: list[Array],
    context: tuple[Keys, list[Array], tuple[object, ...]],
    function: Callable[..., Result],
    columns: Sequence[Column],
    imputable: Array,
) -> Result:
    keys, rows_of_shards, arguments = context
    numbers = np.empty((len(keys.times), len(columns)), dtype=pieces[0].dtype)
    for rows, piece in zip(rows_of_shards, pieces, strict=True):
        numbers[rows] = piece.T
    everything = np.arange(len(columns))
    table = LocalTable(keys, columns, imputable, numbers.take(imputable, axis=1), numbers, everything)
    return function(table, everything, *arguments)
