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
from timefuse.reading.schema import Column
from timefuse.reading.spread import Recodings, recoded


@dataclass(frozen=True)
class Recipe:
    """The predictors by their `names` in the partitions, and the `keys` by which rows can be recognised."""

    names: tuple[Hashable, ...]
    columns: tuple[Column, ...]
    recodings: Recodings
    keys: tuple[Hashable, ...]

    def values(self, partition: pd.DataFrame, which: Sequence[int] | Array) -> Array:
        """(rows, columns), categories as codes into their levels."""
        columns = [self.columns[j] for j in which]
        names = [self.names[j] for j in which]
        source = Source(recoded(partition, {name: self.recodings[name] for name in names if name in self.recodings}))
        positions = partition.columns.get_indexer(pd.Index(names, dtype=object))
        is_numeric = np.array([column.kind != "category" for column in columns], dtype=bool)
        numbers = source.numbers(positions[is_numeric].tolist())[0]
        if is_numeric.all():
            return numbers
        values = np.empty((len(source), len(columns)), dtype=numbers.dtype, order="F")
        values[:, is_numeric] = numbers
        for slot in np.flatnonzero(~is_numeric):
            codes, levels = source.codes(positions[slot])
            known = {level: code for code, level in enumerate(columns[slot].levels)}
            everywhere = np.array([*(known.get(level, np.nan) for level in levels), np.nan])
            values[:, slot] = everywhere[np.nan_to_num(codes, nan=-1).astype(int)]
        return values


class Survey(NamedTuple):
    """Of one partition: `gappy` marks the predictors that are not finite throughout."""

    n_rows: int
    gappy: Array
    itemsize: int


def survey(partition: pd.DataFrame, recipe: Recipe) -> Survey:
    if not len(partition):
        return Survey(0, np.zeros(len(recipe.names), dtype=bool), 4)
    values = recipe.values(partition, range(len(recipe.names)))
    return Survey(len(values), np.asarray(~np.isfinite(values).all(axis=0)), values.itemsize)


def hash_rows(partition: pd.DataFrame, recipe: Recipe, columns: Array, rows: Array) -> Array:
    return row_hashes(recipe.values(partition, columns)[rows])


def deal(
    partition: pd.DataFrame, recipe: Recipe, first: int, hands: dict[int, Array], checksum: int, dtype: np.dtype
) -> dict[int, Array]:
    """The rows that go to each shard. `first` is the position of the partition's first row."""
    rows = np.sort(np.concatenate(list(hands.values())))
    if rows[-1] >= len(partition) or checksum_of(partition[list(recipe.keys)].iloc[rows]) != checksum:
        raise InputError(
            "The rows of X come in another order each time that Dask computes them, as after a merge or a shuffle, "
            "so they cannot be paired with y. Use X.persist(), or write X to Parquet files and read those."
        )
    values = recipe.values(partition.set_axis(pd.RangeIndex(first, first + len(partition))), range(len(recipe.names)))
    dealt = {shard: np.ascontiguousarray(values[own], dtype=dtype) for shard, own in hands.items()}
    for shard, own in hands.items():
        refuse_infinities(dealt[shard], recipe.columns, pd.Index(first + own))
    return dealt


def checksum_of(keys: pd.DataFrame) -> int:
    """It depends on the order of the rows, but not on how a partition happens to type its columns."""
    total = np.zeros(len(keys), dtype=np.uint64)
    for _, column in keys.items():
        is_number = column.dtype.kind in "fiub"
        values = column.to_numpy(dtype=np.float64, na_value=np.nan) if is_number else column.to_numpy(dtype=object)
        total += np.where(column.isna(), np.uint64(0), pd.util.hash_array(values))
    return int(total @ np.arange(1, len(keys) + 1, dtype=np.uint64))
