"""Proximal Newton (Lee, Sun and Saunders 2014) on a working set, stopping on the duality gap.

At β, with the loss's gradient g and Hessian H, a step d minimises gᵀd + dᵀHd/2 + P(β + d) for the penalty P, and is
halved until Armijo's rule holds. The progress of a sweep over that quadratic model is Σ Hⱼⱼ·(change of dⱼ)².
"""

from typing import NamedTuple

import numpy as np

from timefuse.compiled import Array, unlocked_property
from timefuse.solver.certificate import certify, unshrunk_columns
from timefuse.solver.iterate import Iterate
from timefuse.solver.newton_steps import NewtonSteps
from timefuse.solver.penalty import Penalty, Segments
from timefuse.solver.shifts import Shifts
from timefuse.solver.working_set import choose_working_set
from timefuse.threads import serial_blas

# The steps aim at this share of the tolerance, as a near miss costs another round.
_SAFETY = 0.3
# While the working set lacks coefficients that violate the KKT conditions, more progress than this would be undone.
_ROUGH_AIM = 3e-3
# A failed certificate lowers the aim by a factor between these, but not below the square of the rounding.
_MOST_TIGHTENING, _LEAST_TIGHTENING, _FINEST_AIM = 1e-6, 0.1, 1e-31
# A round stalls unless it cuts the gap to this share or gains the tolerance. After so many, only rounding is left.
_ADVANCE, _MAX_STALLS = 0.9, 8
# Unpenalised directions enter the gap to first order, which holds only while their relative term is below this.
_MAX_KKT_TERM = 1e-3
# The share of the tolerance that is spent on making infinite intercepts finite.
_INTERCEPT_SLACK = 1e-3
# In nanoseconds. An exact Newton step that costs more is not taken merely to confirm a certified fit.
_MAX_CONFIRMATION_COST = 3e9


class Solution(NamedTuple):
    """Coefficients (p + 1, outputs, T), the intercept last, with their objective and relative gap."""

    coef: Array
    objective: float
    gap: float
    n_iter: int


class _Rounds:
    """What the certificates so far say of the next round: the progress to aim at, and how many have stalled."""

    def __init__(self, tol: float, objective: float) -> None:
        self._tol, self._objective, self._best_gap = tol, objective, np.inf
        # The gap falls like the square root of a sweep's progress; a failed certificate corrects the factor.
        self.aim, self.stalls = (_SAFETY * tol) ** 2, 0

    def record(self, gap: float, steps: NewtonSteps, growing: bool) -> None:
        advanced = gap < _ADVANCE * self._best_gap or self._objective - steps.objective > self._tol * steps.scale
        self.stalls = 0 if growing or advanced else self.stalls + 1
        self._objective, self._best_gap = steps.objective, min(self._best_gap, gap)

    def tighten(self, reached: float, gap: float) -> None:
        factor = min(max((_SAFETY * self._tol / gap) ** 2, _MOST_TIGHTENING), _LEAST_TIGHTENING)
        self.aim = max(reached * factor, _FINEST_AIM)

    def forget_stalls(self) -> None:
        self.stalls, self._best_gap = 0, np.inf


class Solver(Iterate):
    """Holds a point, with its linear predictor and gradient, from one penalty to the next."""

    _memory: Array | None = None
    _shifts: Shifts | None = None

    def solve(self, penalty: Penalty, tol: float, max_iter: int) -> Solution:
        """Descend until the relative gap is at most `tol`, or for `max_iter` Newton steps."""
        if self._memory is None:
            self._memory = penalty.new_memory()
        with serial_blas:
            steps = NewtonSteps(self, penalty, self._memory, self._shifts)
            gap = self._descend(steps, penalty, self._memory, tol, max_iter)
        self._shifts = steps.shifts
        return self._solution(steps, gap, tol)

    def accept(
        self, coef: Array, eta: Array, gradient: Array, penalty: Penalty, tol: float, n_iter: int
    ) -> Solution | None:
        """Move to a point that was found elsewhere, with its linear predictor and gradient, if it meets `tol`."""
        if not all(np.isfinite(values).all() for values in (coef, eta, gradient)):
            return None
        before, memory = (self.coef, self.eta, self.at, self._gradient), penalty.new_memory()
        self.coef, self.eta, self.at, self._gradient = coef, eta, self.loss.expand(eta), gradient
        steps = NewtonSteps(self, penalty, memory, None)
        gap = self._gap(penalty, steps, penalty.prox(-gradient, 1.0, memory), tol)
        if gap <= (1.0 - _INTERCEPT_SLACK) * tol:
            return self._solution(steps, gap, tol)._replace(n_iter=n_iter)
        self.coef, self.eta, self.at, self._gradient = before
        return None

    def _solution(self, steps: NewtonSteps, gap: float, tol: float) -> Solution:
        coef, lowest = self.coef.copy(), steps.scale / (1.0 + gap)
        coef[-1], added = self.loss.finite_intercept(coef[-1], self.eta, _INTERCEPT_SLACK * tol * lowest)
        return Solution(coef, steps.objective + added, gap + added / lowest, steps.count)

    def _descend(self, steps: NewtonSteps, penalty: Penalty, memory: Array, tol: float, max_iter: int) -> float:
        """Rounds of steps on a growing working set, each ending in a certificate. Returns the relative gap."""
        unshrunk = unshrunk_columns(self.loss, penalty)
        kept = unshrunk[:, None, None]
        excess = penalty.prox(-self.gradient, 1.0, memory, rough=True)
        rounds, confirmed = _Rounds(tol, steps.objective), not unshrunk[:-1].any()
        while True:
            mask, complete = choose_working_set(kept, penalty, self.coef, self.gradient, excess, memory)
            if penalty.polynomial:  # these get no margin, so a coefficient could go in and out for ever
                kept = mask
            self.design.load(np.asarray(mask.any(axis=1)), keep_others=False)
            # Each turn from sparse columns to dense ones costs a sweep two passes over the rows.
            segments = penalty.layout.segments(mask, penalty.grouped, last=self.design.is_sparse)
            left = steps.descend_to(rounds.aim if complete else max(rounds.aim, _ROUGH_AIM), segments, max_iter)

            excess = penalty.prox(-self.gradient, 1.0, memory)
            gap, growing = self._gap(penalty, steps, excess, tol), bool(excess[~mask].any())
            rounds.record(gap, steps, growing)
            done = gap <= (1.0 - _INTERCEPT_SLACK) * tol and steps.exact
            if steps.count >= max_iter or rounds.stalls >= _MAX_STALLS:
                return gap
            if done and (confirmed or steps.polish_cost(segments) > _MAX_CONFIRMATION_COST):
                return gap
            if done:
                confirmed = self._confirm(steps, segments, tol)
                rounds.forget_stalls()
            elif complete and not growing and left <= rounds.aim:
                rounds.tighten(left, gap)
                if rounds.stalls > 1:  # one alone is often the gap's own noise
                    steps.polish(segments)

    @staticmethod
    def _confirm(steps: NewtonSteps, segments: Segments, tol: float) -> bool:
        """Among nearly collinear unpenalised predictors a small gradient proves little. An exact Newton step tells."""
        before = steps.objective
        steps.polish(segments)
        return before - steps.objective <= tol * steps.scale

    def _gap(self, penalty: Penalty, steps: NewtonSteps, excess: Array, tol: float) -> float:
        unit_steps = self._unit_steps if unshrunk_columns(self.loss, penalty)[:-1].any() else np.ones(len(self.coef))
        gap, kkt_term = certify(self, penalty, steps.objective, excess, unit_steps)
        if kkt_term > max(_MAX_KKT_TERM, tol) * steps.scale or gap > steps.objective:
            gap = steps.objective  # the optimum is at least 0
        return gap / max(steps.objective - gap, self.floor)

    @unlocked_property
    def _unit_steps(self) -> Array:
        """How far each coefficient must move to change the linear predictor by about 1."""
        spread = np.append(self.design.moments(self.loss.weights)[1] / self.design.scale[:-1], 1.0)
        return 1.0 / np.where(spread > 0, spread, 1.0)

    def gap_of(self, objective: float, penalty: Penalty) -> float:
        """The relative gap of an objective that was reached by other means."""
        best = self.solve(penalty, tol=1e-8, max_iter=1000)
        lowest = best.objective - best.gap * max(best.objective, self.floor)
        return (objective - lowest) / max(lowest, self.floor)
