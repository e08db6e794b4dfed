"""The design's columns where the rows are spread over a cluster: each answer is put together from the shards'."""

from dataclasses import dataclass
from itertools import pairwise
from typing import cast

import numpy as np

from timefuse.compiled import Array
from timefuse.estimators.panels import panel_of
from timefuse.features.encoding import Encoded, encode
from timefuse.features.preprocess import Preprocessor, TimedRows
from timefuse.features.spread_table import SpreadTable
from timefuse.features.table import LocalTable
from timefuse.features.tasks import fetch, fetch_in_turn, keep, shared, task
from timefuse.solver.panel import Panel

# Workers add up the shards' products in groups of this size, always the same ones, until as few are left.
_ADDED_AT_ONCE = 16


class SpreadPanel:
    """All of a preprocessor's columns for these visits."""

    def __init__(self, preprocessor: Preprocessor, table: SpreadTable, visits: TimedRows) -> None:
        self.target, self.dtype = np.arange(len(preprocessor.owners)), table.dtype
        located, learned = table.locate(visits.rows), shared(preprocessor)
        # For each shard: which of the visits it has, and where each timepoint starts among those.
        self._chosen = [chosen for chosen, _ in located.values()]
        self._starts = [np.searchsorted(chosen, visits.starts) for chosen in self._chosen]
        shards = [table.shards[shard] for shard in located]
        own = [TimedRows(rows, starts) for (_, rows), starts in zip(located.values(), self._starts, strict=True)]
        encoded = keep([task(_encode, [shard, learned], part) for shard, part in zip(shards, own, strict=True)])
        self._inputs = list(zip(shards, encoded, strict=True))

    def products(self, starts: Array, centre: Array, vectors: Array) -> Array:
        pairs, origin = zip(self._inputs, self._chosen, strict=True), shared(centre)
        tasks = [task(_products, [*inputs, origin], vectors.take(chosen, axis=1)) for inputs, chosen in pairs]
        while len(tasks) > _ADDED_AT_ONCE:
            firsts = range(0, len(tasks), _ADDED_AT_ONCE)
            tasks = [task(sum, [tasks[first : first + _ADDED_AT_ONCE]]) for first in firsts]
        return np.asarray(sum(fetch(tasks)))

    def moments(self, weights: Array) -> tuple[Array, Array]:
        shares = np.array([weights[chosen].sum() for chosen in self._chosen]) / weights.sum()
        tasks = [task(_moments, self._inputs[s], weights[self._chosen[s]]) for s in np.flatnonzero(shares)]
        means, deviations = np.stack(fetch(tasks), axis=1)
        shares = shares[shares > 0]
        with np.errstate(over="ignore", invalid="ignore"):  # the caller names such a column
            mean = means[0] + shares @ (means - means[0])  # exact for a constant column
            return mean, np.sqrt(shares @ (deviations**2 + (means - mean) ** 2))

    def copy_cells(self, starts: Array, wanted: Array, origin: Array, unit: Array, offsets: Array, pool: Array) -> None:
        request = shared((wanted, origin, unit))
        tasks = [task(_cells, [*inputs, request], pool.dtype) for inputs in self._inputs]
        n_bytes = int(wanted.sum(axis=0) @ np.diff(starts)) * pool.itemsize
        firsts = [offsets[wanted[:, t], t, None] - starts[t] for t in range(len(starts) - 1)]
        for chosen, own_starts, cells in zip(self._chosen, self._starts, fetch_in_turn(tasks, n_bytes), strict=True):
            used = 0
            for own_firsts, (low, high) in zip(firsts, pairwise(own_starts), strict=True):
                places = (own_firsts + chosen[low:high]).ravel()
                pool[places] = cells[used : used + len(places)]
                used += len(places)


@dataclass(frozen=True)
class _Encoding:
    """A shard's visits as the model's columns. The first two parts lack their matrices: those are the shard's own."""

    parts: list[Encoded]
    starts: Array

    def __sizeof__(self) -> int:
        return sum(part.matrix.nbytes + part.rows.nbytes for part in self.parts)

    @property
    def n_columns(self) -> int:
        return sum(len(part.target) for part in self.parts)

    def panels(self, shard: LocalTable) -> list[Panel]:
        plain, imputable, *built = self.parts
        parts = [plain._replace(matrix=shard.numbers), imputable._replace(matrix=shard.history.carried), *built]
        return [cast(Panel, panel_of(part, self.starts)) for part in parts if len(part.target)]


def _encode(shard: LocalTable, preprocessor: Preprocessor, visits: TimedRows) -> _Encoding:
    parts = encode(preprocessor, shard, visits, dense=True)
    return _Encoding([*(part._replace(matrix=np.empty(0)) for part in parts[:2]), *parts[2:]], visits.starts)


def _products(shard: LocalTable, encoding: _Encoding, centre: Array, vectors: Array) -> Array:
    out = np.empty((encoding.n_columns, len(vectors), len(encoding.starts) - 1))
    for panel in encoding.panels(shard):  # copies are writable however they arrived, so Numba compiles once
        out[panel.target] = panel.products(encoding.starts.copy(), centre, vectors.copy())
    return out


def _moments(shard: LocalTable, encoding: _Encoding, weights: Array) -> Array:
    out = np.empty((2, encoding.n_columns))
    for panel in encoding.panels(shard):
        out[:, panel.target] = panel.moments(weights)
    return out


def _cells(shard: LocalTable, encoding: _Encoding, request: tuple[Array, Array, Array], dtype: np.dtype) -> Array:
    """The shard's rows of the wanted cells, timepoint by timepoint and column by column."""
    wanted, origin, unit = request
    sizes = wanted.T * np.diff(encoding.starts)[:, None]
    offsets, cells = (np.cumsum(sizes).reshape(sizes.shape) - sizes).T, np.empty(sizes.sum(), dtype=dtype)
    for panel in encoding.panels(shard):
        panel.copy_cells(encoding.starts.copy(), wanted, origin, unit, offsets, cells)
    return cells
