"""The predictors as the solver sees them: rows grouped by timepoint, columns centred and scaled."""

import mmap
from collections.abc import Sequence
from contextlib import suppress
from functools import partial

import numpy as np
from scipy.sparse import csr_array

from timefuse.compiled import Array
from timefuse.solver.panel import DensePanel, Panel
from timefuse.solver.products import Cells, add_cells, standardise_cells
from timefuse.solver.sparse_cells import Entries, SparseCells
from timefuse.solver.sparse_panel import SparsePanel
from timefuse.stats.likelihood import sums_by_time
from timefuse.threads import in_threads, spans

# The pool starts with room for this many bytes, and is made anew, this much larger than needed, when it is full.
_FIRST_POOL = 2**28
_HEADROOM = 1.5


class Design:
    """Rows `starts[t]:starts[t + 1]` belong to timepoint t. Column p, after the predictors, is all ones.

    The matrix is never copied whole. A cell (one column at one timepoint) is copied into `pool`,
    contiguous and in its own precision, when the solver first needs it. A `coarse` design copies cells
    standardised and in single precision, which halves their memory and the time to read them.
    The cells of a sparse panel, of which there is one at most, stay sparse and out of the pool.
    """

    def __init__(self, panels: Sequence[Panel | SparsePanel], starts: Array, coarse: bool = False) -> None:
        self.coarse = coarse
        self.panels = [panel for panel in panels if len(panel.target)]
        self.starts = np.array(starts, dtype=np.int64)
        self.sizes = np.diff(self.starts)
        self.n_rows, self.n_times = int(starts[-1]), len(starts) - 1
        self.n_predictors = sum(len(panel.target) for panel in panels)
        self.centre = np.zeros(self.n_predictors + 1)
        self.scale = np.ones(self.n_predictors + 1)
        self._pooled = [panel for panel in self.panels if not isinstance(panel, SparsePanel)]
        sparse = [panel for panel in self.panels if isinstance(panel, SparsePanel)]
        self._sparse = SparseCells(sparse[0], self.starts, self.n_predictors + 1) if sparse else None
        self.is_sparse = self._sparse.holds if self._sparse else np.zeros(self.n_predictors + 1, dtype=bool)
        # Whether all columns are dense and in this process.
        self.dense = all(isinstance(panel, DensePanel) for panel in self.panels)
        self._dtype = np.result_type(np.float32, *(panel.dtype for panel in self._pooled if not coarse))
        # What the sweeps' sums over rows are taken in.
        self.precision: np.dtype[np.floating] = np.dtype(np.float32 if coarse else np.float64)
        self._as_is = (self.centre.copy(), self.scale.copy())
        self._last_products: tuple[Array, Array] | None = None
        self._new_pool(0)

    def _new_pool(self, needed: int) -> None:
        room = max(int(_HEADROOM * (needed + self.n_rows)), _FIRST_POOL // self._dtype.itemsize)
        self.pool = _reserve(min(room, (self.n_predictors + 1) * self.n_rows), self._dtype)
        self.offsets = np.full((self.n_predictors + 1, self.n_times), -1, dtype=np.int64)
        self.pool[: self.n_rows] = 1.0
        self.offsets[-1] = self.starts[:-1]
        self._used = self.n_rows
        # The pool's copy in single precision, and how far it goes
        self._single: Array | None = None
        self._copied = 0

    def moments(self, weights: Array) -> tuple[Array, Array]:
        """Weighted mean and standard deviation of each predictor, in its own units."""
        mean, deviation = np.empty((2, self.n_predictors))
        for panel in self.panels:
            mean[panel.target], deviation[panel.target] = panel.moments(weights)
        return mean, deviation

    def standardise(self, mean: Array, deviation: Array) -> None:
        """From now on, present each column centred and scaled."""
        self.centre[:-1] = mean
        self.scale[:-1] = np.where(deviation > 0, deviation, 1.0)
        self._copied, self._last_products = 0, None

    def products(self, vectors: Array) -> Array:
        """Every column times each vector, within each timepoint: (p + 1, vectors, T)."""
        # A fit that goes on from the one before starts with the gradient that certified it.
        if self._last_products is not None and np.array_equal(self._last_products[0], vectors):
            return self._last_products[1].copy()
        out = np.empty((self.n_predictors + 1, len(vectors), self.n_times))
        for panel in self.panels:
            out[panel.target] = panel.products(self.starts, self.centre, vectors)
        out[-1] = sums_by_time(vectors, self.starts)
        out /= self.scale[:, None, None]
        self._last_products = vectors.copy(), out.copy()
        return out

    def load(self, cells: Array, keep_others: bool = True) -> None:
        """Make sure that the pool holds the cells marked in a (p + 1, T) mask. Others may go, if not to be kept."""
        if self._sparse:
            cells = self._sparse.load(cells)
        new = cells & (self.offsets < 0)
        if not new.any():
            return
        if self._used + new.sum(axis=0) @ self.sizes > len(self.pool):
            # Reading the cells again, not moving them, spares holding two pools at once.
            cells = cells | (self.offsets >= 0) if keep_others else cells
            self._new_pool(int(cells.sum(axis=0) @ self.sizes))
            new = cells & (self.offsets < 0)
        sizes = self.sizes[new.nonzero()[1]]
        self.offsets[new] = self._used + sizes.cumsum() - sizes
        self._used += int(sizes.sum())
        units = (self.centre, self.scale) if self.coarse else self._as_is
        for panel in self._pooled:
            panel.copy_cells(self.starts, new, *units, self.offsets, self.pool)

    @property
    def copied_bytes(self) -> int:
        """What the cells loaded so far take, dense and sparse."""
        return self._used * self.pool.itemsize + (self._sparse.copied_bytes if self._sparse else 0)

    def cells(self, columns: Array, t: int) -> Array:
        """A copy of the given columns at timepoint t, as (columns, rows), as the pool holds them. Load them first."""
        size, pool = int(self.sizes[t]), self.pool
        windows: Array = np.ndarray((len(pool) - size + 1, size), pool.dtype, pool, strides=pool.strides * 2)
        cells: Array = windows[self.offsets[columns, t]]
        if self._sparse:
            cells = cells.astype(np.float64, copy=False)
            self._sparse.write(np.asarray(columns, dtype=np.int64), t, cells)
        return cells

    def block(self, columns: Array, t: int) -> Array:
        """`cells`, centred and scaled."""
        data = self.data
        return (self.cells(columns, t) - data.centre[columns, None]) / data.scale[columns, None]

    def sparse_columns(self, columns: Array) -> csr_array:
        """These sparse columns as (columns, rows), scaled but not centred. Load them first."""
        assert self._sparse is not None
        return self._sparse.whole_columns(columns, self.scale[columns])

    def whole_timepoint(self, t: int, room: Array) -> Array:
        """All predictors of a dense design at timepoint t, centred and scaled, as (columns, rows) within `room`."""
        wanted, size = np.zeros(self.offsets.shape, dtype=bool), int(self.sizes[t])
        wanted[:, t] = True
        offsets = np.broadcast_to(size * np.arange(len(wanted))[:, None], wanted.shape)
        for panel in self._pooled:
            panel.copy_cells(self.starts, wanted, self.centre, self.scale, offsets, room)
        return room[: self.n_predictors * size].reshape(-1, size)

    @property
    def data(self) -> Cells:
        """What the kernels need in order to read cells."""
        units = self._as_is if self.coarse else (self.centre, self.scale)
        if self._sparse and self.coarse:
            units = np.where(self.is_sparse, self.centre, 0.0), np.where(self.is_sparse, self.scale, 1.0)
        return Cells(self.pool, self.offsets, self.starts, *units)

    @property
    def offers_single(self) -> bool:
        """Whether `single_data` would halve the bytes that a sweep reads."""
        return self.pool.dtype == np.float64 and not self._sparse

    def single_data(self) -> Cells:
        """`data` as a coarse design has it, from a second pool. It serves to find a step, never to judge one."""
        if self._single is None:
            self._single = _reserve(len(self.pool), np.dtype(np.float32))
        columns, times = (np.ascontiguousarray(index) for index in np.nonzero(self.offsets >= self._copied))
        work = partial(standardise_cells, self.data, columns, times, self._single)
        in_threads(work, spans(np.append(0, np.cumsum(self.sizes[times]))))
        self._copied = self._used
        return Cells(self._single, self.offsets, self.starts, *self._as_is)

    @property
    def sparse_data(self) -> Entries | None:
        """The same for sparse cells, if there are any."""
        return self._sparse.data() if self._sparse else None

    @property
    def reading_cost(self) -> float:
        """What an average cell takes to read, as a share of a dense one."""
        if not self._sparse:
            return 1.0
        # A scattered read costs several streamed ones.
        return 1.0 + float(self.is_sparse.mean()) * (6.0 * self._sparse.filled - 1.0)

    def linear_predictor(self, coef: Array) -> Array:
        """(outputs, rows) for coefficients (p + 1, outputs, T)."""
        nonzero = coef != 0
        self.load(nonzero.any(axis=1), keep_others=False)
        # The intercept first, as a working set has it, so that the sums are the same to the last bit.
        cells = np.concatenate([np.flatnonzero(nonzero[-1]) + nonzero[:-1].size, np.flatnonzero(nonzero[:-1])])
        return self.effect(cells, coef.ravel()[cells], coef.shape[1])

    def effect(self, cells: Array, values: Array, n_outputs: int) -> Array:
        """The linear predictor of `values` at `cells` of the raveled coefficients. They must be loaded."""
        eta = np.zeros((n_outputs, self.n_rows))
        if self._sparse:
            values = self._sparse.add_effect(cells, values, self.centre, self.scale, eta)
        entries = np.bincount(cells[values != 0] % self.n_times, minlength=self.n_times) * self.sizes
        in_threads(partial(add_cells, self.data, cells, values, eta), spans(np.append(0, np.cumsum(entries))))
        return eta


def _reserve(size: int, dtype: np.dtype) -> Array:
    """Address space. Only the pages that are written take memory."""
    space = mmap.mmap(-1, size * dtype.itemsize, access=mmap.ACCESS_COPY)
    if hasattr(mmap, "MADV_HUGEPAGE") and len(space) > 2**22:
        with suppress(OSError):  # the kernel may lack huge pages; they only save page faults
            space.madvise(mmap.MADV_HUGEPAGE)
    return np.frombuffer(space, dtype=dtype)
