"""A regression's columns and their information matrix, held so that a model with a few other columns costs little."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import TypeAlias

import numpy as np
from scipy import sparse

from timefuse.compiled import Array, kernel
from timefuse.stats.likelihood import Derivatives, RowDerivatives
from timefuse.threads import in_threads

# (columns, rows). Sparse columns are for likelihoods that are sums over rows.
Columns: TypeAlias = Array | sparse.csr_array

# Rows are multiplied in batches of this many numbers, which stay in the processor's cache.
_IN_CACHE = 200_000
_MOST_BLOCKS = 4
# Threads share the rows in parts of this size, so that sums do not depend on how many threads there are.
_PART = 12_288


@dataclass(frozen=True)
class ModelMatrix:
    """Column i of the model is column `places[i]` of the `blocks`, taken one after another. Models share blocks.

    A dense block may be held in single precision, which halves the time to read it. The information is
    always summed in double, as rounding could make it indefinite.
    """

    blocks: tuple[Columns, ...]
    places: Array

    @classmethod
    def of(cls, terms: Sequence[Columns], precision: type = np.float64) -> "ModelMatrix":
        is_sparse = [sparse.issparse(term) for term in terms]
        blocks: list[Columns] = []
        if not all(is_sparse):
            dense: Array = np.vstack([term for term in terms if not sparse.issparse(term)], dtype=precision)
            blocks.append(np.ascontiguousarray(dense))
        if any(is_sparse):
            blocks.append(sparse.vstack([term for term in terms if sparse.issparse(term)], format="csr"))
        order = np.argsort(np.repeat(is_sparse, [term.shape[0] for term in terms]), kind="stable")
        return cls(tuple(blocks), np.argsort(order))

    def __len__(self) -> int:
        return len(self.places)

    @property
    def _width(self) -> int:
        return sum(block.shape[0] for block in self.blocks)

    def joined(self, other: "ModelMatrix") -> "ModelMatrix":
        return ModelMatrix(self.blocks + other.blocks, np.append(self.places, self._width + other.places))

    def take(self, columns: Array) -> "ModelMatrix":
        return replace(self, places=self.places[columns])

    @property
    def is_fragmented(self) -> bool:
        """Whether `packed` would pay."""
        return len(self.blocks) > _MOST_BLOCKS or self._width > 1.2 * len(self)

    def packed(self, precision: type) -> "ModelMatrix":
        """The same columns in at most two blocks, without those that are not used."""
        terms, numbers = zip(*self._used(), strict=True)
        packed = ModelMatrix.of([block[own] for block, own in terms], precision)
        return packed.take(np.argsort(np.concatenate(numbers)))

    def _used(self) -> Iterator[tuple[tuple[Columns, Array], Array]]:
        """Each block with the places of its columns that are used, and their numbers in the model."""
        first = 0
        for block in self.blocks:
            numbers = np.flatnonzero((self.places >= first) & (self.places < first + block.shape[0]))
            yield (block, self.places[numbers] - first), numbers
            first += block.shape[0]

    def at_rows(self, rows: Array) -> "ModelMatrix":
        blocks = (block[:, rows] if sparse.issparse(block) else block.take(rows, axis=1) for block in self.blocks)
        return replace(self, blocks=tuple(blocks))

    def products(self, vectors: Array) -> Array:
        """Each vector times each column: from (vectors, rows) to (vectors, columns)."""
        return np.concatenate([_products(block, vectors) for block in self.blocks])[self.places].T

    def products_by_group(self, vector: Array, starts: Array) -> Array:
        """(groups, columns): the vector times each column, within the rows `starts[g]:starts[g + 1]`."""
        parts, n_groups = [], len(starts) - 1
        for block in self.blocks:
            if isinstance(block, np.ndarray):
                own = vector.astype(block.dtype, copy=False)
                parts.append(np.array([block[:, low:high] @ own[low:high] for low, high in pairwise(starts)]))
            else:
                owners = np.repeat(np.arange(block.shape[0]), np.diff(block.indptr))
                cells = np.repeat(np.arange(n_groups), np.diff(starts))[block.indices] * block.shape[0] + owners
                sums = np.bincount(cells, block.data * vector[block.indices], n_groups * block.shape[0])
                parts.append(sums.reshape(n_groups, -1))
        return np.hstack(parts)[:, self.places]

    def combine(self, coef: Array) -> Array:
        """Linear predictors: from (vectors, columns) to (vectors, rows). A coefficient of 0 costs nothing."""
        full = np.zeros((len(coef), self._width))
        full[:, self.places] = coef
        total, first = np.zeros((len(coef), self.blocks[0].shape[1])), 0
        for block in self.blocks:
            own, first = full[:, first : first + block.shape[0]].copy(), first + block.shape[0]
            if isinstance(block, np.ndarray):
                _add_combination(block, own, total)
            else:
                _add_sparse(block.indptr, block.indices, block.data, own, total)
        return total

    def batches(self, size: int) -> Iterator[tuple[Array, Array]]:
        """Some of the columns' numbers at a time, with their values."""
        for (block, own), numbers in self._used():
            for low in range(0, len(own), size):
                values = block[own[low : low + size]]
                values = values.astype(np.float64, copy=False) if isinstance(values, np.ndarray) else values.toarray()
                yield numbers[low : low + size], values

    def information(self, local: Derivatives, other: "ModelMatrix | None" = None) -> Array:
        """XᵀWZ, where Z is the `other` matrix or else X."""
        second = self if other is None else other
        if not isinstance(local, RowDerivatives):
            full = np.vstack([self.products(local.hessian_times(block)) for block in second.blocks])
            return full[second.places].T
        parts: dict[tuple[int, int], Array] = {}
        for a, left in enumerate(self.blocks):
            for b, right in enumerate(second.blocks):
                parts[a, b] = parts[b, a].T if other is None and b < a else _weighted(left, local.curvature, right)
        full = np.block([[parts[a, b] for b in range(len(second.blocks))] for a in range(len(self.blocks))])
        return full[np.ix_(self.places, second.places)]


def _products(block: Columns, vectors: Array, weights: Array | None = None) -> Array:
    """(columns, vectors). `weights` are for a sparse block's rows."""
    if isinstance(block, np.ndarray):
        return _summed(partial(_multiply_dense, block, np.ascontiguousarray(vectors)), block, len(vectors))
    values = block.data if weights is None else block.data * weights[block.indices]
    products = np.empty((block.shape[0], len(vectors)))
    _multiply_sparse(block.indptr, block.indices, values, np.ascontiguousarray(vectors), products)
    return products


def _row_parts(block: Array) -> list[tuple[slice]]:
    return [(slice(low, low + _PART),) for low in range(0, max(block.shape[1], 1), _PART)]


def _summed(work: Callable[[slice], Array], block: Array, n_vectors: int) -> Array:
    return np.sum(in_threads(work, _row_parts(block), entries=block.size * n_vectors), axis=0)


def _multiply_dense(block: Array, vectors: Array, rows: slice) -> Array:
    return (block[:, rows] @ vectors[:, rows].astype(block.dtype, copy=False).T).astype(np.float64, copy=False)


def _add_combination(block: Array, coef: Array, totals: Array) -> None:
    if not (n_nonzero := int(np.count_nonzero(coef))):
        return
    if 3 * n_nonzero > coef.size:

        def add(rows: slice) -> None:
            totals[:, rows] += coef.astype(block.dtype) @ block[:, rows]
    else:
        padded = np.hstack([coef, np.zeros((len(coef), 3))])
        nonzero_first = np.argsort(padded == 0, axis=1, kind="stable")
        used, factors = nonzero_first % len(block), np.take_along_axis(padded, nonzero_first, axis=1)

        def add(rows: slice) -> None:
            _add_dense(block, used, factors, totals, rows.start, min(rows.stop, block.shape[1]))

    in_threads(add, _row_parts(block), entries=block.shape[1] * n_nonzero)


def _weighted(left: Columns, weights: Array, right: Columns) -> Array:
    """left · diag(weights) · rightᵀ."""
    if not isinstance(left, np.ndarray) and not isinstance(right, np.ndarray):
        weighted = sparse.csr_array((right.data * weights[right.indices], right.indices, right.indptr), right.shape)
        return (left @ weighted.T).toarray()
    if sparse.issparse(left):
        return _products(left, right, weights)
    if sparse.issparse(right):
        return _products(right, left, weights).T
    if len(left) < len(right):
        return _weighted(right, weights, left).T
    size = _IN_CACHE // max(len(left), len(right), 1) + 1
    # A matrix times its own transpose takes BLAS half the time.
    roots = np.sqrt(weights) if left is right and (weights >= 0).all() else None

    def of_part(part: slice) -> Array:
        total, stop = np.zeros((len(left), len(right))), min(part.stop, len(weights))
        for low in range(part.start, stop, size):
            rows = slice(low, min(low + size, stop))
            if roots is not None:
                scaled = left[:, rows] * roots[rows]
                total += scaled @ scaled.T
            else:
                total += left[:, rows].astype(np.float64, copy=False) @ (right[:, rows] * weights[rows]).T
        return total

    return _summed(of_part, left, len(right))


@dataclass(frozen=True)
class Information:
    """`matrix` is XᵀWX for the `columns` X, with the W of `local`."""

    columns: ModelMatrix
    local: Derivatives
    matrix: Array

    @classmethod
    def at(cls, columns: ModelMatrix, local: Derivatives) -> "Information":
        return cls(columns, local, columns.information(local))

    def joined(self, other: ModelMatrix) -> "Information":
        columns = self.columns.joined(other)
        edge = columns.information(self.local, other)
        return Information(columns, self.local, np.block([[self.matrix, edge[: len(self.matrix)]], [edge.T]]))

    def take(self, columns: Array) -> "Information":
        return Information(self.columns.take(columns), self.local, self.matrix[np.ix_(columns, columns)])

    def updated(self, local: Derivatives, slack: float) -> "Information":
        """With each row's weight within the share `slack` of that in `local`. Only rows that are further off are read.

        Every quadratic form in the matrix is then within that share of its true value.
        """
        held = self.local.curvature
        rows = np.flatnonzero(np.abs(local.curvature - held) > slack * local.curvature)
        if not len(rows):
            return self
        if not isinstance(local, RowDerivatives) or 4 * len(rows) > len(held):
            return Information.at(self.columns, local)
        weights = held.copy()
        weights[rows] = local.curvature[rows]
        change = self.columns.at_rows(rows).information(replace(local, curvature=weights[rows] - held[rows]))
        return Information(self.columns, replace(local, curvature=weights), self.matrix + change)


@kernel(vectorise=True)
def _multiply_sparse(starts: Array, rows: Array, values: Array, vectors: Array, products: Array) -> None:
    """SciPy would transpose the vectors first, which costs more than the product."""
    for k in range(len(vectors)):
        vector = vectors[k]
        for j in range(len(starts) - 1):
            total = 0.0
            for entry in range(np.uint64(starts[j]), np.uint64(starts[j + 1])):
                total += values[entry] * vector[np.uint64(rows[entry])]
            products[j, k] = total


@kernel(vectorise=True)
def _add_dense(block: Array, used: Array, factors: Array, totals: Array, first: int, stop: int) -> None:
    """Total k takes the columns `used[k]` times `factors[k]`, four at a time, until only zeros are left."""
    for low in range(first, stop, 2048):
        rows = slice(low, min(low + 2048, stop))
        for k in range(len(totals)):
            total, own, factor = totals[k, rows], used[k], factors[k]
            for n in range(0, len(own) - 3, 4):
                if factor[n] == 0.0:
                    break
                x0, x1 = block[own[n], rows], block[own[n + 1], rows]
                x2, x3 = block[own[n + 2], rows], block[own[n + 3], rows]
                f0, f1, f2, f3 = factor[n], factor[n + 1], factor[n + 2], factor[n + 3]
                for i in range(len(total)):
                    total[i] += f0 * x0[i] + f1 * x1[i] + f2 * x2[i] + f3 * x3[i]


@kernel()
def _add_sparse(starts: Array, rows: Array, values: Array, coef: Array, totals: Array) -> None:
    for k in range(len(coef)):
        total = totals[k]
        for j in range(len(starts) - 1):
            factor = coef[k, j]
            if factor != 0.0:
                for entry in range(np.uint64(starts[j]), np.uint64(starts[j + 1])):
                    total[np.uint64(rows[entry])] += factor * values[entry]
