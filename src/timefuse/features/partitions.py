"""Turn the partitions of a Dask data frame into numbers, on the workers."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from timefuse.compiled import Array
from timefuse.errors import InputError
from timefuse.features.keys import row_hashes
from timefuse.features.source import Source
from timefuse.features.table import refuse_infinities
from timefuse.reading.column_schema import Column
from timefuse.reading.lazy_table import Recodings, recoded


class Part(NamedTuple):
    """A partition's predictors (rows, columns), categories as codes into their levels, and its rows' `marks`."""

    values: Array
    marks: Array


@dataclass(frozen=True)
class PartitionLayout:
    """The predictors by their `names` in the partitions, and the `keys` by which rows can be recognised."""

    names: tuple[Hashable, ...]
    columns: tuple[Column, ...]
    recodings: Recodings
    keys: tuple[Hashable, ...]

    def read(self, partition: pd.DataFrame) -> Part:
        marks = marks_of(partition[list(self.keys)])
        if not len(partition):
            return Part(np.empty((0, len(self.names)), dtype=np.float32), marks)
        source = Source(recoded(partition, self.recodings))
        positions = partition.columns.get_indexer(pd.Index(self.names, dtype=object))
        is_numeric = np.array([column.kind != "category" for column in self.columns], dtype=bool)
        numbers = source.numbers(positions[is_numeric].tolist())[0]
        if is_numeric.all():
            return Part(np.array(numbers, order="C"), marks)  # a view could keep the partition alive
        values = np.empty((len(source), len(self.columns)), dtype=numbers.dtype)
        values[:, is_numeric] = numbers
        for slot in np.flatnonzero(~is_numeric).tolist():
            codes, levels = source.codes(positions[slot])
            known = {level: code for code, level in enumerate(self.columns[slot].levels)}
            everywhere = np.array([*(known.get(level, np.nan) for level in levels), np.nan])
            values[:, slot] = everywhere[np.nan_to_num(codes, nan=-1).astype(int)]
        return Part(values, marks)


class Survey(NamedTuple):
    """Of one partition: `gappy` marks the predictors that are not finite throughout."""

    n_rows: int
    gappy: Array
    itemsize: int


def survey(part: Part) -> Survey:
    return Survey(len(part.marks), np.asarray(~np.isfinite(part.values).all(axis=0)), part.values.itemsize)


def hash_rows(part: Part, columns: Array, rows: Array) -> Array:
    return row_hashes(part.values[np.ix_(rows, columns)])


def deal(
    part: Part, columns: Sequence[Column], first: int, hands: dict[int, Array], marks: Array, dtype: np.dtype
) -> dict[int, Array]:
    """The rows that go to each shard. `first` is the position of the partition's first row.

    Their `marks` are checked here, and so again if the partition has to be computed anew.
    """
    import pyarrow as pa

    pa.default_memory_pool().release_unused()  # or Dask would count it against the worker's limit
    rows = np.sort(np.concatenate(list(hands.values())))
    if rows[-1] >= len(part.marks) or (part.marks[rows] != marks).any():
        raise InputError(
            "The rows of X come in another order each time that Dask computes them, as after a merge or a shuffle, "
            "so they cannot be paired with y. Use X.persist(), or write X to Parquet files and read those."
        )
    dealt = {shard: part.values[own].astype(dtype, copy=False) for shard, own in hands.items()}
    for shard, own in hands.items():
        refuse_infinities(dealt[shard], columns, pd.Index(first + own))
    return dealt


def marks_of(keys: pd.DataFrame) -> Array:
    """A hash of each row that does not depend on how a partition happens to type its columns."""
    marks = np.zeros(len(keys), dtype=np.uint64)
    for _, column in keys.items():
        is_number = column.dtype.kind in "fiub"
        values = column.to_numpy(dtype=np.float64, na_value=np.nan) if is_number else column.to_numpy(dtype=object)
        marks = np.uint64(3) * marks + np.where(column.isna(), np.uint64(0), pd.util.hash_array(values))
    return marks
