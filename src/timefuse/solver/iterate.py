"""Coefficients, with what the loss makes of them."""

import numpy as np

from timefuse.compiled import Array
from timefuse.solver.design import Design
from timefuse.solver.loss import Loss
from timefuse.solver.penalty import Penalty, Segments

# With separable data the optimum is 0, so gaps are relative to at least this much loss per unit of weight.
_SMALLEST_OBJECTIVE = 1e-3
# Where classes separate the loss is flat, and would let the linear predictor run off in one step.
_LONGEST_MOVE = 50.0
# Armijo's rule: a step must gain this share of what its slope promises, give or take the objective's rounding.
_SUFFICIENT, _ROUNDING = 1e-4, 1e-13
# A running sum of nearly equal terms rounds in proportion to their number.
_ROUNDING_PER_ROW = 1e-16
_MAX_HALVINGS = 40


class Iterate:
    """`coef`, its linear predictor `eta`, and the loss's expansion `at` there."""

    def __init__(self, design: Design, loss: Loss, coef: Array) -> None:
        self.design, self.loss = design, loss
        self.floor = _SMALLEST_OBJECTIVE * float(loss.weights.sum())
        self.move_to(coef)

    def move_to(self, coef: Array) -> None:
        """Continue from these coefficients."""
        self.coef = np.array(coef, dtype=np.float64, order="C")
        self.eta = self.design.linear_predictor(self.coef)
        self.at = self.loss.expand(self.eta)
        self._gradient: Array | None = None

    @property
    def gradient(self) -> Array:
        """The loss's gradient in every coefficient: one pass over the data."""
        if self._gradient is None:
            if self.loss.symmetric:
                others = self.design.products(self.at.gradient[:-1])
                self._gradient = np.concatenate([others, -others.sum(axis=1, keepdims=True)], axis=1)
            else:
                self._gradient = self.design.products(self.at.gradient)
        return self._gradient

    def move_towards(
        self, values: Array, segments: Segments, penalty: Penalty, objective: float
    ) -> tuple[float, float]:
        """Halve the way to `values` until it improves on `objective`. Returns the share gone and the new objective."""
        before = self.coef.ravel()[segments.cells]
        # Computed afresh, so that no rounding from the sweeps can reach the certificate.
        eta, cost = self.design.effect(segments.cells, values, len(self.eta)), penalty.value_of(values, segments)
        change, moved = values - before, eta - self.eta
        promised = min(float(np.vdot(self.at.gradient, moved)) + cost - (objective - self.at.value), 0.0)
        longest, allowed = max(moved.max(), -moved.min()), _LONGEST_MOVE + max(self.eta.max(), -self.eta.min())
        share = allowed / longest if longest > allowed else 1.0
        rounding = max(_ROUNDING, _ROUNDING_PER_ROW * self.design.n_rows) * max(objective, self.floor)
        for _ in range(_MAX_HALVINGS):
            if share < 1.0:
                values, eta = before + share * change, self.eta + share * moved
                cost = penalty.value_of(values, segments)
            at = self.loss.expand(eta)
            if at.value + cost <= objective + _SUFFICIENT * share * promised + rounding:
                self.coef.ravel()[segments.cells] = values
                self.eta, self.at, self._gradient = eta, at, None
                return share, at.value + cost
            share *= 0.5
        return 0.0, objective
