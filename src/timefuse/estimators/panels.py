"""Hand encoded columns to the solver as they lie, so that a fold needs no copy of them."""

from scipy.sparse import issparse

from timefuse.compiled import Array
from timefuse.features.encoding import Encoded
from timefuse.solver.panel import DensePanel, Fills
from timefuse.solver.sparse_panel import SparsePanel


def panel_of(part: Encoded, starts: Array) -> DensePanel | SparsePanel:
    if issparse(part.matrix):
        return SparsePanel(part.matrix, part.rows, part.source, part.target)
    fills = None if part.fills is None else Fills(part.fills, starts)
    return DensePanel(part.matrix, part.rows, part.source, part.target, part.limits, fills)
