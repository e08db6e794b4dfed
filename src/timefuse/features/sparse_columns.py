"""Complete numeric predictors that are mostly zero."""

from collections.abc import Iterator
from dataclasses import dataclass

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
        return np.asarray(self.matrix[:, self.places[columns]][rows].T.toarray())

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
