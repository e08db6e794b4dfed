"""The penalty of a problem: its strengths, its value, and its proximal map."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from timefuse.compiled import Array
from timefuse.limits import MAX_ORDER
from timefuse.solver.prox import (
    GROUP,
    L1,
    L2,
    ORDER,
    RIDGE,
    ROUGH,
    UNIT,
    new_work,
    penalty_value,
    prox_blocks,
)
from timefuse.solver.prox_trend import ROUNDING
from timefuse.threads import in_threads, spans

# A strength that no gradient overcomes.
_RIGID = 1e30


class Lambdas(NamedTuple):
    """The strengths that are tuned."""

    lambda1: float = 0.0
    lambda2: float = 0.0
    lambda0: float = 0.0
    lambda_group: float = 0.0
    lambda_ridge: float = 0.0


class Segments(NamedTuple):
    """Stretches of trajectories as the kernels take them; see `prox`. `cells` index the raveled coefficients."""

    table: Array
    blocks: Array
    cells: Array


class Layout:
    """What the penalty is made of apart from its strengths. Coefficients are (p + 1, outputs, T).

    Predictor j has penalty factor `factors[j]` and belongs to group `groups[j]`; the intercept comes last.
    An infinite factor holds it at zero, whatever λ1 is. Its changes over time have `fusion_factors[j]`, by default the
    same. An infinite one holds it constant, whatever λ2 and `order` are. `least_fusion` and `least_ridge` are floors
    under a predictor's strengths; one with a floor under its fusion changes in steps.
    """

    def __init__(
        self,
        positions: Array,
        n_outputs: int,
        factors: Array,
        groups: Array,
        order: int,
        intercept_order: int,
        fusion_factors: Array | None = None,
        least_fusion: Array | None = None,
        least_ridge: Array | None = None,
    ) -> None:
        self.shape = (len(factors) + 1, n_outputs, len(positions))
        self.excluded = np.isinf(np.append(factors, 0.0))
        self.factors = np.where(self.excluded, 1.0, np.append(factors, 0.0))
        self.fusion_factors = self.factors if fusion_factors is None else np.append(fusion_factors, 0.0)
        self.fusion_factors = np.where(self.excluded, 1.0, self.fusion_factors)
        self.constant = np.isinf(self.fusion_factors)
        self.least_fusion, self.least_ridge = (
            np.zeros(len(self.factors)) if least is None else np.append(least, 0.0)
            for least in (least_fusion, least_ridge)
        )
        self.least_fusion[self.constant] = _RIGID
        self.groups = np.append(groups, groups.max(initial=-1) + 1)
        self.orders = np.append(np.where(self.least_fusion[:-1] > 0, 0, order), intercept_order)
        gaps = np.diff(positions)
        self.positions = (positions - positions[0]) / (np.median(gaps) if len(gaps) else 1.0)
        self.bands = _difference_bands(self.positions)
        self._whole: dict[bool, tuple[Array, Array, Array | slice]] = {}
        self._matrices: dict[int, Array] = {}
        self._powers: dict[int, Array] = {}

    def differences(self, values: Array, order: int) -> Array:
        """Differences of order `order + 1` along the last axis."""
        n = max(self.shape[2] - order - 1, 0)
        terms = [self.bands[order, :n, a] * values[..., a : a + n] for a in range(order + 2)]
        return np.sum(terms, axis=0)

    def difference_matrix(self, order: int) -> Array:
        if order not in self._matrices:
            self._matrices[order] = self.differences(np.eye(self.shape[2]), order).T
        return self._matrices[order]

    def knots(self, values: Array, order: int) -> Array:
        """Which differences are not zero."""
        rounding = ROUNDING * np.abs(values).sum(axis=-1, keepdims=True) if order else 0.0
        return np.abs(self.differences(values, order)) > rounding

    def undo_differences(self, values: Array, order: int) -> tuple[Array, Array]:
        """Split `values` into a polynomial, which differences cannot see, and Dᵀw. Returns it and w."""
        x = self.positions
        if order not in self._powers:
            self._powers[order] = np.linalg.qr(np.vander((x - x.mean()) / max(x[-1], 1.0), order + 1))[0]
        polynomial = values @ self._powers[order] @ self._powers[order].T
        w = -np.cumsum(values - polynomial, axis=-1)[..., :-1]
        for k in range(1, order + 1):
            w = -np.cumsum(w * (x[k:] - x[:-k]) / k, axis=-1)[..., :-1]
        return polynomial, w

    def segments(self, mask: Array, grouped: bool, last: Array | bool = False) -> Segments:
        """The runs of a mask over the coefficients, output by output, the intercept first in each.

        Unless they are grouped, the columns marked in `last` follow the others.
        """
        n_columns, n_outputs, n_times = self.shape
        owners = self.groups if grouped else np.arange(n_columns) + n_columns * last
        columns = np.append(n_columns - 1, np.argsort(owners[:-1], kind="stable"))
        outputs, which = np.nonzero(np.asarray(mask.any(axis=2))[columns].T)
        columns = columns[which]
        padded = np.zeros((len(columns), n_times + 2), dtype=bool)
        padded[:, 1:-1] = mask[columns, outputs]
        runs, edges = np.divmod(np.flatnonzero(padded[:, 1:] != padded[:, :-1]), n_times + 1)
        columns, outputs, first, stop = columns[runs[::2]], outputs[runs[::2]], edges[::2], edges[1::2]
        lengths = stop - first
        cell = np.cumsum(lengths) - lengths
        cells = np.repeat((columns * n_outputs + outputs) * n_times + first - cell, lengths)
        blocks = np.arange(len(columns) + 1)
        if grouped:
            key = owners[columns] * n_outputs + outputs
            blocks = np.flatnonzero(np.diff(key, prepend=-1, append=-1))
        table = np.stack([columns, outputs, first, stop, cell], axis=1).astype(np.int64)
        return Segments(table, blocks.astype(np.int64), cells + np.arange(len(cells)))

    def whole(self, grouped: bool) -> tuple[Array, Array, Array | slice]:
        """Every trajectory as one segment, laid out as `Segments`. Without groups the cells stay in place."""
        if grouped not in self._whole:
            self._whole[grouped] = self.segments(np.ones(self.shape, dtype=bool), True) if grouped else self._in_place()
        return self._whole[grouped]

    def _in_place(self) -> tuple[Array, Array, slice]:
        n_columns, n_outputs, n_times = self.shape
        each = np.arange(n_columns * n_outputs, dtype=np.int64)
        table = np.stack([*np.divmod(each, n_outputs), 0 * each, 0 * each + n_times, each * n_times], axis=1)
        return table, np.append(each, len(each)), slice(None)


@dataclass(frozen=True)
class Penalty:
    """The sum of these terms, for each output.

    For each predictor, factor·(λ1‖β‖₁ + λ_ridge‖β‖²/2) + fusion_factor·λ2‖Dβ‖₁. For each group of d predictors,
    their mean factor·λ_group·√(d·T)·‖β‖₂. For the intercept, λ0‖Dβ0‖₁.
    """

    layout: Layout
    lambdas: Lambdas

    @property
    def grouped(self) -> bool:
        return self.lambdas.lambda_group > 0

    @cached_property
    def strengths(self) -> Array:
        """A row for each column of the design; see `prox`."""
        layout, lambdas, n_times = self.layout, self.lambdas, self.layout.shape[2]
        table = np.zeros((len(layout.factors), 5))
        table[:, L1] = np.where(layout.excluded, _RIGID, lambdas.lambda1 * layout.factors)
        fusion = lambdas.lambda2 * np.where(layout.constant, 0.0, layout.fusion_factors)
        table[:, L2] = np.maximum(fusion, layout.least_fusion)
        table[:, RIDGE] = np.maximum(lambdas.lambda_ridge * layout.factors, layout.least_ridge)
        if self.grouped:
            sizes = np.bincount(layout.groups, ~layout.excluded).clip(min=1)[layout.groups]
            factors = np.bincount(layout.groups, layout.factors * ~layout.excluded)[layout.groups] / sizes
            table[:, GROUP] = lambdas.lambda_group * factors * np.sqrt(sizes * n_times)
        table[-1, L2] = lambdas.lambda0
        table[layout.orders + 1 >= n_times, L2] = 0.0  # too few timepoints for one difference
        table[:, ORDER] = np.where(table[:, L2] > 0, layout.orders, 0)
        return table

    @property
    def polynomial(self) -> bool:
        """Whether any predictor's pieces are lines or curves."""
        return bool(self.strengths[:-1, ORDER].any())

    @property
    def free_intercept(self) -> bool:
        """Whether each timepoint's intercepts are unpenalised."""
        return bool(self.strengths[-1, L2] == 0)

    def with_lambdas(self, **lambdas: float) -> "Penalty":
        return replace(self, lambdas=self.lambdas._replace(**lambdas))

    def new_memory(self) -> Array:
        """Where trend filtering keeps its dual variables between calls."""
        n_columns, n_outputs, n_times = self.layout.shape
        return np.zeros((n_columns, n_outputs, 2, 2 * n_times))

    def value_of(self, values: Array, segments: Segments) -> float:
        """The penalty of coefficients that are `values` on the segments and zero elsewhere."""
        return float(penalty_value(values, segments.table, segments.blocks, self.strengths, self.layout.bands))

    def value(self, coef: Array) -> float:
        table, blocks, cells = self.layout.whole(self.grouped)
        return float(penalty_value(coef.ravel()[cells], table, blocks, self.strengths, self.layout.bands))

    def prox(self, point: Array, times: float, memory: Array, rough: bool = False) -> Array:
        """The proximal map of `times` the penalty, less its ridge term.

        At minus the gradient this is the excess that no subgradient at zero absorbs: it vanishes
        on a block exactly when zero is optimal for that block. `rough` may overstate it.
        """
        table, blocks, cells = self.layout.whole(self.grouped)
        strengths = self.strengths * np.array([times, times, 0.0, times, 1.0])
        linear, values = point.ravel()[cells], np.zeros(point.size)
        mode, terms = ROUGH if rough else UNIT, (strengths, self.layout.bands, memory)

        def some_blocks(first: int, stop: int) -> None:
            prox_blocks(linear, mode, table, blocks[first : stop + 1], *terms, values, new_work(point.shape[2]))

        # In matrix entries, which is how `spans` counts work.
        in_threads(some_blocks, spans(blocks * point.shape[2] * (1000 if self.polynomial else 40)))
        if self.grouped:
            values[cells] = values.copy()
        return values.reshape(point.shape)

    def group_sums(self, per_trajectory: Array) -> Array:
        """Give each trajectory (p + 1, outputs) the sum over its block."""
        if not self.grouped:
            return per_trajectory
        sums = np.zeros(per_trajectory.shape)
        np.add.at(sums, self.layout.groups, per_trajectory)
        return sums[self.layout.groups]


def _difference_bands(positions: Array) -> Array:
    """bands[k, i] is row i, from column i on, of the difference operator of order k + 1 (Tibshirani 2014)."""
    n = len(positions)
    bands = np.zeros((MAX_ORDER + 1, n, MAX_ORDER + 2))
    bands[0, : n - 1, :2] = -1.0, 1.0
    for k in range(1, min(MAX_ORDER + 1, n - 1)):
        scaled = bands[k - 1, : n - k] * (k / (positions[k:] - positions[:-k]))[:, None]
        bands[k, : n - k - 1] = np.roll(scaled[1:], 1, axis=1) - scaled[:-1]
    return bands
