"""`X` as a SciPy sparse matrix, or as a frame with sparse columns."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from timefuse.compiled import Array
from timefuse.errors import InputError
from timefuse.features.source import Source
from timefuse.features.sparse_columns import SparseColumns

# A fuller column is quicker to read dense, and could lose digits if it were centred only after a product.
_FULLEST = 0.5
_ENTRIES_AT_ONCE = 2**22


class SparseMatrixSource(Source):
    """Compressed rows are read in place. Other formats are converted once."""

    is_sparse = True

    def __init__(self, X: Any) -> None:
        if X.ndim != 2:
            raise InputError(f"X must have 2 dimensions, but has {X.ndim}. Reshape your data to one row per visit.")
        if X.dtype.kind == "c":
            raise InputError("Complex data not supported: X.")
        self._matrix = csr_array(X, dtype=np.float64 if X.dtype.itemsize > 8 else None)
        if not self._matrix.has_canonical_format:
            self._matrix = self._matrix.copy()
            self._matrix.sum_duplicates()
        # Zeros that take no memory give the names, the types and the index.
        super().__init__(np.broadcast_to(np.zeros((), self._matrix.dtype), X.shape))

    def column(self, position: int) -> pd.Series:
        return pd.Series(self._matrix[:, [position]].toarray()[:, 0], name=position)

    def numbers(self, positions: list[int]) -> tuple[Array, Array]:
        precision = np.float32 if self._matrix.dtype == np.float32 else np.float64
        return self._matrix[:, positions].astype(precision).toarray(order="C"), np.arange(len(positions))

    def sparse_columns(self, positions: Array, is_numeric: Array) -> SparseColumns | None:
        matrix = self._matrix
        counts, finite = np.zeros(matrix.shape[1], dtype=np.int64), np.ones(matrix.shape[1], dtype=bool)
        for first in range(0, matrix.nnz, _ENTRIES_AT_ONCE):
            columns, values = (part[first : first + _ENTRIES_AT_ONCE] for part in (matrix.indices, matrix.data))
            counts += np.bincount(columns, minlength=len(counts))
            finite[columns[~np.isfinite(values)]] = False
        stays = is_numeric & (finite & (counts <= _FULLEST * len(self)))[positions]
        return SparseColumns(matrix, np.where(stays, positions, -1)) if stays.any() else None


class SparseFrameSource(Source):
    """The sparse columns are copied once, into compressed rows."""

    is_sparse = True

    def __init__(self, X: pd.DataFrame) -> None:
        super().__init__(X)
        self._stored_sparse = np.array([isinstance(dtype, pd.SparseDtype) for dtype in self.dtypes])
        self.dtypes = [dtype.subtype if isinstance(dtype, pd.SparseDtype) else dtype for dtype in self.dtypes]

    def column(self, position: int) -> pd.Series:
        column = super().column(position)
        return column.sparse.to_dense() if self._stored_sparse[position] else column

    def sparse_columns(self, positions: Array, is_numeric: Array) -> SparseColumns | None:
        entries, counts = {}, np.zeros(len(self) + 1, dtype=np.int64)
        for j in np.flatnonzero(is_numeric & self._stored_sparse[positions]).tolist():
            if self.dtypes[positions[j]].kind in "fiub":
                rows, values = _entries(self.frame.iloc[:, positions[j]].array)
                if len(rows) <= _FULLEST * len(self) and np.isfinite(values).all():
                    entries[j] = rows, values
                    counts[1:][rows] += 1
        if not entries:
            return None
        # Filled column by column: going through compressed columns would take another copy.
        bounds: Array = np.cumsum(counts, dtype=np.int32 if counts.sum() < 2**31 else np.int64)
        precision = np.result_type(np.float32, *{values.dtype for _, values in entries.values()})
        columns, data = np.empty(bounds[-1], dtype=bounds.dtype), np.empty(bounds[-1], dtype=precision)
        places, cursors = np.full(len(positions), -1), bounds[:-1].copy()
        for place, (j, (rows, values)) in enumerate(entries.items()):
            at = cursors[rows]
            places[j], columns[at], data[at], cursors[rows] = place, place, values, at + 1
        return SparseColumns(csr_array((data, columns, bounds), shape=(len(self), len(entries))), places)


def _entries(array: Any) -> tuple[Array, Array]:
    """The rows and values of a pandas sparse array that are not zero. What it leaves out may be any value, or NaN."""
    if pd.notna(array.fill_value) and array.fill_value == 0:
        return array.sp_index.to_int_index().indices, array.sp_values
    values = np.asarray(array.to_dense(), dtype=np.float64) if array.sp_index.ngaps else array.sp_values
    rows = np.flatnonzero(values)
    return rows, values[rows]
