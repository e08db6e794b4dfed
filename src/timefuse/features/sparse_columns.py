"""Complete numeric predictors that are mostly zero."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from timefuse.compiled import Array

_ENTRIES_AT_ONCE = 1_000_000


@dataclass(frozen=True)
class SparseColumns:
    """Predictor j is column `places[j]` of `matrix`, which is often the user's own, or is elsewhere if that is −1."""

    matrix: csr_array
    places: Array

    def take(self, rows: Array, columns: Array) -> Array:
        """(columns, rows), dense."""
        few_rows = 4 * len(rows) < self.matrix.shape[0]
        part = self.matrix[rows][:, self.places[columns]] if few_rows else self.matrix[:, self.places[columns]][rows]
        return np.asarray(part.T.toarray())

    def narrowed(self, columns: Array) -> "SparseColumns | None":
        """As if these were the only predictors. None if none of them is sparse."""
        is_sparse = self.places[columns] >= 0
        if not is_sparse.any():
            return None
        matrix = self.matrix[:, self.places[columns[is_sparse]]]
        return SparseColumns(matrix, np.where(is_sparse, np.cumsum(is_sparse) - 1, -1))

    def pieces(self, rows: Array, columns: Array) -> Iterator[csr_array]:
        """These rows and columns, a few rows at a time."""
        size = max(_ENTRIES_AT_ONCE * self.matrix.shape[0] // max(self.matrix.nnz, 1), 1)
        for first in range(0, len(rows), size):
            yield self.matrix[rows[first : first + size]][:, self.places[columns]]

    def moments(self, rows: Array, columns: Array) -> Array:
        """The mean and the standard deviation, (2, columns)."""
        sums = np.zeros((2, len(columns)))
        for piece in self.pieces(rows, columns):
            values = piece.data.astype(np.float64)
            sums += [np.bincount(piece.indices, powers, len(columns)) for powers in (values, values**2)]
        mean, square = sums / len(rows)
        return np.array([mean, np.sqrt(np.maximum(square - mean**2, 0.0))])

    def ranges(self, rows: Array, columns: Array) -> Array:
        """The lowest and the highest value, (2, columns), with 0 counted in."""
        found = np.zeros((2, len(columns)))
        for piece in self.pieces(rows, columns):
            values = piece.data.astype(np.float64)
            np.minimum.at(found[0], piece.indices, values)
            np.maximum.at(found[1], piece.indices, values)
        return found

    def within(self, limits: Array) -> "SparseColumns":
        """With the entries held within `limits` (2, predictors), which must span 0."""
        own, matrix = np.array([[-np.inf], [np.inf]]).repeat(self.matrix.shape[1], axis=1), self.matrix
        own[:, self.places[self.places >= 0]] = limits[:, self.places >= 0]
        data = matrix.data.astype(np.result_type(np.float32, matrix.dtype))
        for first in range(0, len(data), _ENTRIES_AT_ONCE):
            part = slice(first, first + _ENTRIES_AT_ONCE)
            np.clip(data[part], *own[:, matrix.indices[part]], out=data[part], casting="same_kind")
        return replace(self, matrix=csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape))
