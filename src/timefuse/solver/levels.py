"""The loss as a function of one number for each trajectory: its level, the same at all timepoints."""

from itertools import combinations_with_replacement, pairwise

import numpy as np

from timefuse.compiled import Array
from timefuse.solver.design import Design
from timefuse.solver.loss import Expansion
from timefuse.solver.prox import COLUMN, OUTPUT

# Rows of the data that go into the Hessian at a time: few enough to stay in the cache.
_CHUNK = 2048


class Levels:
    """The columns of some whole `trajectories`, dense or sparse as the design has them."""

    def __init__(self, design: Design, trajectories: Array) -> None:
        self._outputs = trajectories[:, OUTPUT]
        columns, self._places = np.unique(trajectories[:, COLUMN], return_inverse=True)
        is_sparse = design.is_sparse[columns]
        order, self._n_dense = np.argsort(is_sparse, kind="stable"), np.count_nonzero(~is_sparse)
        columns, self._places = columns[order], np.argsort(order)[self._places]
        dense, sparse = columns[: self._n_dense], columns[self._n_dense :]
        self._dense = np.empty((len(dense), design.n_rows), design.precision)
        for t, (low, high) in enumerate(pairwise(design.starts)):
            self._dense[:, low:high] = design.cells(dense, t) if design.coarse else design.block(dense, t)
        self._sparse = design.sparse_columns(sparse) if len(sparse) else None
        # Sparse columns are held uncentred, so these are taken off afterwards.
        self._centres = design.centre[sparse] / design.scale[sparse]
        self._intercepts = np.flatnonzero(trajectories[:, COLUMN] == design.n_predictors)

    @property
    def size(self) -> int:
        """About the entries that a sweep over these trajectories reads."""
        return 4 * self._dense.size + (0 if self._sparse is None else 24 * self._sparse.nnz)

    def products(self, slopes: Array) -> Array:
        """Each trajectory's column times its output's `slopes`."""
        found = slopes.astype(self._dense.dtype, copy=False) @ self._dense.T
        if self._sparse is not None:
            of_sparse = [self._sparse @ own - self._centres * own.sum() for own in slopes]
            found = np.hstack([found, of_sparse])
        return found[self._outputs, self._places]

    def effect(self, steps: Array, n_outputs: int) -> Array:
        """On the linear predictor, of a step in each trajectory."""
        by_column = np.zeros((n_outputs, self._n_dense + len(self._centres)))
        by_column[self._outputs, self._places] = steps
        effect = by_column[:, : self._n_dense].astype(self._dense.dtype) @ self._dense
        if self._sparse is not None:
            effect = effect + [own @ self._sparse - own @ self._centres for own in by_column[:, self._n_dense :]]
        return effect

    def hessian(self, at: Expansion) -> Array:
        """Of the loss, in the trajectories' levels."""
        dense = np.flatnonzero(self._places < self._n_dense)
        block = np.zeros((len(dense), len(dense)), self._dense.dtype)
        firsts = np.searchsorted(self._outputs[dense], np.arange(len(at.gradient) + 1))
        for low in range(0, self._dense.shape[1], _CHUNK):
            rows = slice(low, low + _CHUNK)
            block += _hessian(
                self._dense[self._places[dense], rows], at.curvature[:, rows], at.coupling[:, rows], firsts
            )
        if self._sparse is None:
            return block
        hessian = np.empty((len(self._places),) * 2)
        hessian[np.ix_(dense, dense)] = block
        self._add_sparse(hessian, at)
        return hessian

    def _add_sparse(self, hessian: Array, at: Expansion) -> None:
        """Fill in the rows and columns of the sparse trajectories."""
        assert self._sparse is not None
        is_sparse, dense = self._places >= self._n_dense, np.ascontiguousarray(self._dense.T)
        by_row = self._sparse.T.tocsr()
        for k, other in combinations_with_replacement(range(len(at.gradient)), 2):
            weighted = self._sparse.copy()
            weighted.data *= (at.curvature[k] if k == other else -at.coupling[k] * at.coupling[other])[weighted.indices]
            edge = np.hstack([weighted.astype(dense.dtype) @ dense, (weighted @ by_row).toarray()])
            for a, b in {(k, other), (other, k)}:
                left, right = np.flatnonzero(is_sparse & (self._outputs == a)), np.flatnonzero(self._outputs == b)
                part = edge[np.ix_(self._places[left] - self._n_dense, self._places[right])]
                hessian[np.ix_(left, right)], hessian[np.ix_(right, left)] = part, part.T
        centres, ones = (
            self._centres[self._places[is_sparse] - self._n_dense],
            self._intercepts[self._outputs[is_sparse]],
        )
        hessian[is_sparse] -= centres[:, None] * hessian[ones]
        hessian[:, is_sparse] -= centres * hessian[:, ones]


def _hessian(columns: Array, curvature: Array, coupling: Array, firsts: Array) -> Array:
    """Output k has the `columns[firsts[k]:firsts[k + 1]]`, which are overwritten."""
    within = []
    for k in range(len(curvature)):
        own = columns[firsts[k] : firsts[k + 1]]
        within.append((own * curvature[k].astype(own.dtype)) @ own.T)
        own *= coupling[k].astype(own.dtype)
    if len(within) == 1:
        return within[0]
    hessian = -(columns @ columns.T)
    for k, block in enumerate(within):
        hessian[firsts[k] : firsts[k + 1], firsts[k] : firsts[k + 1]] = block
    return hessian
