"""Proximal Newton (Lee, Sun and Saunders 2014) on a working set, stopping on the duality gap."""

from typing import NamedTuple

import numpy as np

from timefuse.compiled import Array, serial_blas
from timefuse.solver import costs, polish
from timefuse.solver.certificate import certify, unshrunk_columns
from timefuse.solver.descent import descend
from timefuse.solver.design import Design
from timefuse.solver.loss import Loss
from timefuse.solver.penalty import Penalty, Segments
from timefuse.solver.working_set import grow_working_set

# With separable data the optimum is 0, so gaps are relative to at least this much loss per unit of weight.
_SMALLEST_OBJECTIVE = 1e-3
_STEPS_PER_CERTIFICATE = 15
_DEAREST_CONFIRMATION = 3e9


class Solution(NamedTuple):
    """Coefficients (p + 1, outputs, T), the intercept last, with their objective and relative gap."""

    coef: Array
    objective: float
    gap: float
    n_iter: int


class Solver:
    """Holds a point, with its linear predictor and gradient, from one penalty to the next."""

    def __init__(self, design: Design, loss: Loss, coef: Array) -> None:
        self.design, self.loss = design, loss
        self._floor = _SMALLEST_OBJECTIVE * float(loss.weights.sum())
        self._least_curvature = 1e-14 * loss.weights  # or rounding would steer the steps of separated rows
        self._memory: Array | None = None
        self._spread: Array | None = None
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

    def solve(self, penalty: Penalty, tol: float, max_iter: int) -> Solution:
        """Descend until the relative gap is at most `tol`, or for `max_iter` Newton steps."""
        with serial_blas:
            return self._solve(penalty, tol, max_iter)

    def _solve(self, penalty: Penalty, tol: float, max_iter: int) -> Solution:
        memory = self._trend_memory(penalty)
        unshrunk = unshrunk_columns(self.loss, penalty)
        mask = np.zeros(self.coef.shape, dtype=bool)
        mask[unshrunk] = True
        excess = penalty.prox(-self.gradient, 1.0, memory, rough=True)
        self._objective = self.at.value + penalty.value(self.coef)
        self._work = self._work_at_polish = self._polish_yield = 0.0
        # The gap falls like the square root of a sweep's progress; a failed certificate corrects the factor.
        goal = (0.3 * tol) ** 2
        n_iter, stalled, best_gap = 0, 0, np.inf
        # A small gradient can hide a long, shallow valley among unpenalised predictors. Newton's method sees it.
        confirmed = not unshrunk[:-1].any()
        while True:
            complete = grow_working_set(mask, penalty, self.coef, self.gradient, excess, memory)
            self.design.load(np.asarray(mask.any(axis=1)), keep_others=False)
            segments = penalty.layout.segments(mask, penalty.grouped)
            aim = goal if complete else max(goal, 3e-3)
            before = self._objective
            left, target, exact, steps = self._descend_to(aim, penalty, segments, memory, max_iter - n_iter)
            n_iter += steps

            excess = penalty.prox(-self.gradient, 1.0, memory)
            solution = self._certified(penalty, excess, tol, n_iter)
            outside = bool(excess[~mask].any())
            advancing = solution.gap < 0.9 * best_gap or before - self._objective > tol * max(before, self._floor)
            stalled = 0 if outside or advancing else stalled + 1
            best_gap = min(best_gap, solution.gap)
            done = solution.gap <= tol and exact
            if (done and confirmed) or n_iter >= max_iter or stalled >= 8:
                return solution
            if done:
                before = self._objective
                if self._polish_cost(segments) > _DEAREST_CONFIRMATION:
                    return solution
                self._polish(penalty, segments)
                confirmed = before - self._objective <= tol * max(before, self._floor)
                stalled, best_gap = 0, np.inf
            elif complete and not outside and left <= target:
                reached = min(goal, left / max(self._objective, self._floor))
                goal = max(reached * np.clip((0.3 * tol / solution.gap) ** 2, 1e-6, 0.1), 1e-31)
                if stalled:
                    self._polish(penalty, segments)

    def _descend_to(
        self, aim: float, penalty: Penalty, segments: Segments, memory: Array, max_steps: int
    ) -> tuple[float, float, bool, int]:
        """Newton steps on one working set. Returns the progress left, its target, exactness, and the steps taken."""
        left, first_objective, first_work = np.inf, self._objective, self._work
        dear = 10 * costs.certificate_cost(self.design, self.loss.n_outputs)
        for steps in range(1, _STEPS_PER_CERTIFICATE + 1):
            scale = max(self._objective, self._floor)
            left_before, work_before, objective_before = left, self._work, self._objective
            left, exact = self._newton_step(penalty, segments, memory, aim * scale)
            if steps >= max_steps or (left <= aim * scale and exact) or left == 0:
                break
            steps_ahead = 1.0 if left_before == np.inf else np.inf
            if left < left_before < np.inf:
                steps_ahead = np.log(aim * scale / left) / np.log(left / left_before)
            work = self._work - work_before
            # Polishing once the sweeps have cost as much at most doubles the work. It goes on while it pays better.
            overdue = min(self._work - self._work_at_polish, steps_ahead * work) >= self._polish_cost(segments)
            if overdue or (steps_ahead > 1 and self._polish_yield * work > objective_before - self._objective):
                self._polish(penalty, segments)
                continue
            # Before paying dearly for the last digits, make sure that the working set still holds.
            outdated = left < 1e-5 * scale < first_objective - self._objective
            if outdated and steps > 1 and self._work - first_work > dear:
                break
        return left, aim * scale, exact, steps

    def gap_of(self, objective: float, penalty: Penalty) -> float:
        """The relative gap of an objective that was reached by other means."""
        best = self.solve(penalty, 1e-8, 1000)
        lowest = best.objective - best.gap * max(best.objective, self._floor)
        return (objective - lowest) / max(lowest, self._floor)

    def _trend_memory(self, penalty: Penalty) -> Array:
        if self._memory is None:
            self._memory = penalty.new_memory()
        return self._memory

    def _certified(self, penalty: Penalty, excess: Array, tol: float, n_iter: int) -> Solution:
        objective = self._objective
        point = (self.coef, self.eta, self.at, objective, self.gradient)
        gap, unpenalised = certify(self.loss, penalty, *point, excess, self._reach(penalty))
        scale = max(objective, self._floor)
        if unpenalised > max(1e-3, tol) * scale:
            gap = objective  # too far out to trust the charge; the optimum is at least 0
        coef = self.coef.copy()
        coef[-1], added = self.loss.finite_intercept(coef[-1], self.eta, 1e-3 * tol * scale)
        gap = min(gap, objective)
        return Solution(coef, objective + added, (gap + added) / max(objective - gap, self._floor), n_iter)

    def _reach(self, penalty: Penalty) -> Array:
        """How far each coefficient must move to change the linear predictor by about 1."""
        reach = np.ones(len(self.coef))
        if unshrunk_columns(self.loss, penalty)[:-1].any():
            if self._spread is None:
                self._spread = self.design.moments(self.loss.weights)[1] / self.design.scale[:-1]
            np.divide(1.0, self._spread, out=reach[:-1], where=self._spread > 0)
        return reach

    def _newton_step(self, penalty: Penalty, segments: Segments, memory: Array, target: float) -> tuple[float, bool]:
        """One step. Returns an estimate of the progress still to be made, and whether it was a full step."""
        # A confidently wrong row has a slope but next to no curvature, which would make the step astronomic.
        curvature = np.maximum(self.at.curvature + self._least_curvature, 1e-4 * np.abs(self.at.gradient))
        sweep_cost = costs.sweep_cost(self.design, len(segments.cells), self.loss.n_outputs)
        values, slopes, sweeps, progress = descend(
            self.design,
            self.at._replace(curvature=curvature),
            penalty,
            segments,
            memory,
            self.coef.ravel()[segments.cells],
            target,
            max(self._objective, self._floor),
            int(min(max(self._polish_cost(segments) / sweep_cost, 10), 100)),
        )
        self._work += (sweeps + 2) * sweep_cost + 3e5
        share = self._line_search(penalty, segments, values)
        if share < 1.0:
            return (np.inf if share > 0 else 0.0), False
        # Where the model's slope missed the true one, the next step has that much to do.
        missed = np.square(self.at.gradient - slopes) / (curvature + self.at.curvature)
        return max(progress, 0.2 * float(missed.sum()), 1e-300), True

    def _line_search(self, penalty: Penalty, segments: Segments, values: Array) -> float:
        """Go towards `values` by halving (Armijo's rule), and return the share of the way gone."""
        before = self.coef.ravel()[segments.cells]
        # Computed afresh, so that no rounding from the sweeps can reach the certificate.
        full_eta, full_penalty = (
            self.design.effect(segments.cells, values, len(self.eta)),
            penalty.value_of(values, segments),
        )
        moved = full_eta - self.eta
        promised = float(np.vdot(self.at.gradient, moved)) + full_penalty - (self._objective - self.at.value)
        rounding = 1e-13 * max(self._objective, self._floor)
        # Where classes separate the loss is flat, and would let the coefficients run off in one step.
        longest = max(moved.max(), -moved.min())
        allowed = 50.0 + max(self.eta.max(), -self.eta.min())
        share = min(1.0, allowed / longest) if longest > 0 else 1.0
        for _ in range(40):
            trial, eta = (
                (values, full_eta) if share == 1.0 else (before + share * (values - before), self.eta + share * moved)
            )
            at = self.loss.expand(eta)
            objective = at.value + (full_penalty if share == 1.0 else penalty.value_of(trial, segments))
            if objective <= self._objective + 1e-4 * share * min(promised, 0.0) + rounding:
                self.coef.ravel()[segments.cells] = trial
                self.eta, self.at, self._objective, self._gradient = eta, at, objective, None
                return share
            share *= 0.5
        return 0.0

    def _polish(self, penalty: Penalty, segments: Segments) -> None:
        self._work_at_polish = self._work
        before = self._objective
        at = self.at._replace(curvature=self.at.curvature + self._least_curvature)
        direction = polish.newton_direction(self.design, self.loss, penalty, self.coef, self.eta, at, self.gradient)
        if direction is not None and np.isfinite(direction).all():
            self._line_search(penalty, segments, (self.coef + direction).ravel()[segments.cells])
        self._polish_yield = (before - self._objective) / self._polish_cost(segments)

    def _polish_cost(self, segments: Segments) -> float:
        return costs.polish_cost(self.design, self.coef.ravel()[segments.cells])
