"""Where the solver reads predictors from."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from timefuse.compiled import Array, read_only
from timefuse.solver import products
from timefuse.threads import in_threads, spans

# A fixed number, so that sums do not depend on how many threads share them.
_ROW_BLOCKS = 16


class Panel(Protocol):
    """Some columns of a design, however they are stored. Rows `starts[t]:starts[t + 1]` belong to timepoint t.

    Arguments that go by column cover the whole design. Results cover the panel's own columns, as `target` lists them.
    """

    @property
    def target(self) -> Array:
        """The design's columns that this panel holds."""

    @property
    def dtype(self) -> np.dtype:
        """The precision that its cells need."""

    def products(self, starts: Array, centre: Array, vectors: Array) -> Array:
        """Centred columns times each of the (vectors, rows), within each timepoint: (columns, vectors, T)."""

    def moments(self, weights: Array) -> tuple[Array, Array]:
        """Weighted mean and standard deviation. A constant column's is exactly 0."""

    def copy_cells(self, starts: Array, wanted: Array, origin: Array, unit: Array, offsets: Array, pool: Array) -> None:
        """Copy each `wanted[j, t]` cell to `pool[offsets[j, t]:]`, measured from `origin[j]` in `unit[j]`."""


class Fills(NamedTuple):
    """What takes the place of a gap: `values[t]` in the rows `starts[t]:starts[t + 1]`."""

    values: Array
    starts: Array


class DensePanel:
    """Some predictors, read in place from a contiguous matrix: `matrix[rows][:, source]` holds `target`.

    As a value is read, it is filled if it is a gap, and clipped to `limits` (2, target). With `fills`, the matrix must
    lie by row.
    """

    def __init__(
        self,
        matrix: Array,
        rows: Array,
        source: Array,
        target: Array,
        limits: Array | None = None,
        fills: Fills | None = None,
    ) -> None:
        self.matrix = read_only(matrix)
        self.rows = np.array(rows, dtype=np.int64)
        self.source, self.target = source, target
        self.dtype = matrix.dtype
        self.by_row = matrix.flags.c_contiguous
        self._limits = np.array([[-np.inf], [np.inf]]).repeat(matrix.shape[1], axis=1)
        if limits is not None:  # in the precision of the cells, which must equal what a pass reads
            self._limits[:, source] = limits.astype(matrix.dtype)
        self._fills = np.zeros((1 if fills is None else len(fills.values), matrix.shape[1]))
        # Blocks of rows that share their fills
        self._blocks = np.arange(_ROW_BLOCKS + 1) * len(rows) // _ROW_BLOCKS
        if fills is not None:
            self._fills[:, source] = fills.values.astype(matrix.dtype)
            self._blocks = np.array(fills.starts, dtype=np.int64)

    def _by_row(self, compiled: Callable[..., None], starts: Array, *arguments: Array) -> None:
        table = (self.matrix, self.rows, self._limits, self._fills, starts)
        in_threads(partial(compiled, *table, *arguments), spans(starts * self.matrix.shape[1]))

    def _row(self, place: int) -> Array:
        """One of the rows, as the kernels read it."""
        values, block = self.matrix[self.rows[place]], int(np.searchsorted(self._blocks, place, side="right")) - 1
        fills = self._fills[min(block, len(self._fills) - 1)]
        return np.asarray(np.clip(np.where(np.isnan(values), fills, values), *self._limits))

    def _by_source(self, values: Array) -> Array:
        spread = np.zeros(self.matrix.shape[1])
        spread[self.source] = values[self.target]
        return spread

    def _by_column(self, compiled: Callable[..., None], *arguments: Array) -> None:
        fours = np.arange(0, self.matrix.shape[1] + 4, 4) * len(self.matrix)
        in_threads(partial(compiled, self.matrix.T, self.rows, self._limits, *arguments), spans(fours))

    def products(self, starts: Array, centre: Array, vectors: Array) -> Array:
        n_times, width = len(starts) - 1, self.matrix.shape[1]
        centre = self._by_source(centre)
        if self.by_row:
            out = np.zeros((n_times, len(vectors), width))
            self._by_row(products.products_by_row, starts, centre, vectors, out)
            return out.T[self.source]
        out = np.empty((width, len(vectors), n_times))
        self._by_column(products.products_by_column, starts, centre, vectors, out)
        return out[self.source]

    def moments(self, weights: Array) -> tuple[Array, Array]:
        origin = self._row(int(weights.argmax()))  # against cancellation
        share = weights / weights.sum()
        if self.by_row:
            blocks = np.zeros((len(self._blocks) - 1, 2, len(origin)))
            self._by_row(products.moments_by_row, self._blocks, share, origin, blocks)
            out = blocks.sum(axis=0)
        else:
            out = np.zeros((2, len(origin)))
            self._by_column(products.moments_by_column, share, origin, out)
        offset, square = out[:, self.source]
        with np.errstate(over="ignore", invalid="ignore"):  # the caller names such a column
            return origin[self.source] + offset, np.sqrt(np.maximum(square - offset**2, 0.0))

    def copy_cells(self, starts: Array, wanted: Array, origin: Array, unit: Array, offsets: Array, pool: Array) -> None:
        times, which = np.nonzero(wanted[self.target].T)
        if not len(which):
            return
        n_rows, width = self.matrix.shape
        row_step, column_step = (width, 1) if self.by_row else (1, n_rows)
        cell_starts = np.searchsorted(times, np.arange(len(starts)))
        work = partial(
            products.copy_cells,
            self.matrix.ravel(order="K"),
            self.rows * row_step,
            starts,
            cell_starts,
            self.source[which] * column_step,
            self._limits.take(self.source[which], axis=1),
            self._fills[np.minimum(times, len(self._fills) - 1), self.source[which]],
            origin[self.target[which]],
            1.0 / unit[self.target[which]],
            offsets[self.target[which], times],
            pool,
        )
        # A scattered read costs several streamed ones.
        in_threads(work, spans(4 * np.concatenate([[0], np.cumsum(np.diff(cell_starts) * np.diff(starts))])))
