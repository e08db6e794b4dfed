"""Newton steps on a working set: by sweeps, or by polishing where that costs less."""

from functools import partial

import numpy as np

from timefuse.compiled import Array
from timefuse.solver import costs, polish
from timefuse.solver.descent import Descent
from timefuse.solver.iterate import Iterate
from timefuse.solver.penalty import Penalty, Segments
from timefuse.solver.shifts import Shifts, whole_segments

# Per unit of weight. With less curvature, rounding would steer the steps of separated rows.
_LEAST_CURVATURE = 1e-14
# A confidently wrong row has a slope but next to no curvature. This bounds the move that it asks for.
_LONGEST_ROW_STEP = 1e4
# The coefficients can make up for only about this share of the model's error in the rows' slopes.
_REACHABLE_ERROR = 0.2
# A step may sweep for as long as a polish would take, within these bounds.
_FEWEST_SWEEPS, _MOST_SWEEPS = 10, 100
# The working set may be outdated, so a certificate is due after so many steps, or so many times its own cost.
# It is also due after any step that cost more than it does.
_STEPS_PER_CERTIFICATE, _WORK_PER_CERTIFICATE = 15, 10
# Shifts are set up once at least so many sweeps lie ahead, and cost this share of doing so; anew, at twice that.
_SLOW_SWEEPS, _SLOW_SHARE = 4, 0.5
# With more distinct values than this for each whole trajectory, few slow directions are constant in time.
_MOST_LEVELS = 4
# Sweeps over at least this many matrix entries are bound by memory, so single precision pays for its copy of them.
_SINGLE_FROM = 2_500_000
# Single precision is used while the relative progress left is above the first, and is aimed no lower than the second.
_SINGLE_UNTIL, _SINGLE_FLOOR = 1e-9, 1e-11


class NewtonSteps:
    """Moves an iterate under one penalty. `count` is the steps so far, and `exact` whether the last was whole."""

    def __init__(self, point: Iterate, penalty: Penalty, memory: Array, shifts: Shifts | None) -> None:
        self.shifts = None if penalty.grouped else shifts
        self._point, self._penalty, self._memory = point, penalty, memory
        self._least_curvature = _LEAST_CURVATURE * point.loss.weights
        self.objective = point.at.value + penalty.value(point.coef)
        self.count, self.exact, self._shifts_from = 0, False, -1
        # In nanoseconds, as `costs` reckons them. The yield is the last polish's gain for each.
        self._work = self._work_at_polish = self._polish_yield = 0.0
        self._left, self._last_gain, self._last_sweeps = np.inf, np.inf, 0

    @property
    def scale(self) -> float:
        """What gaps and progress are relative to."""
        return max(self.objective, self._point.floor)

    def descend_to(self, aim: float, segments: Segments, max_count: int) -> float:
        """Step until the relative progress left is at most `aim`, or a certificate is due. Returns that progress."""
        certificate_cost = costs.certificate_cost(self._point.design, len(self._point.eta))
        due = self._work + _WORK_PER_CERTIFICATE * certificate_cost
        for _ in range(_STEPS_PER_CERTIFICATE):
            left_before, work_before, objective_before = self._left, self._work, self.objective
            left = self._left = self._step(segments, aim * self.scale) / self.scale
            if self.count >= max_count or left <= aim:
                break
            steps_ahead = 1.0 if left_before == np.inf else np.inf
            if left < left_before < np.inf:
                steps_ahead = np.log(aim / left) / np.log(left / left_before)
            work = self._work - work_before
            # Polishing once the sweeps have cost as much at most doubles the work. It goes on while it pays better.
            overdue = min(self._work - self._work_at_polish, steps_ahead * work) >= self.polish_cost(segments)
            if overdue or (steps_ahead > 1 and self._polish_yield * work > objective_before - self.objective):
                self.polish(segments)
            elif work > certificate_cost or self._work > due:
                break
        return left

    def _step(self, segments: Segments, target: float) -> float:
        """Returns an estimate of the progress still to be made: 0 if none could be, infinite after a part step."""
        point, at = self._point, self._point.at
        curvature = np.maximum(at.curvature + self._least_curvature, np.abs(at.gradient) / _LONGEST_ROW_STEP)
        sweep_cost = costs.sweep_cost(point.design, len(segments.cells), len(point.eta))
        max_sweeps = int(min(max(self.polish_cost(segments) / sweep_cost, _FEWEST_SWEEPS), _MOST_SWEEPS))
        renew = partial(self._renewed_shifts, segments, sweep_cost)
        single, before = self._single_precision_pays(segments), self.objective
        descent = Descent(point, curvature, self._penalty, segments, self._memory, self.scale, single)
        target = max(target, _SINGLE_FLOOR * self.scale) if single else target
        self._last_sweeps, progress = descent.run(target, max_sweeps, self.shifts, renew)
        share, self.objective = point.move_towards(descent.values, segments, self._penalty, self.objective)
        self._last_gain = (before - self.objective) / self.scale
        self._work += costs.step_cost(sweep_cost, self._last_sweeps)
        self.count, self.exact = self.count + 1, share == 1.0
        if not self.exact:
            return np.inf if share > 0 else 0.0
        # Where the model's slope missed the true one, the next step has that much to do.
        missed = point.at.gradient - descent.slopes
        curvature += point.at.curvature
        return max(progress, _REACHABLE_ERROR * float(np.vdot(missed, missed / curvature)))

    def _single_precision_pays(self, segments: Segments) -> bool:
        design = self._point.design
        large = len(segments.cells) * design.n_rows >= _SINGLE_FROM * design.n_times
        far = min(self._left, self._last_gain) > _SINGLE_UNTIL
        return design.offers_single and large and far and self._last_sweeps > 0 and not self._penalty.polynomial

    def _renewed_shifts(self, segments: Segments, sweep_cost: float, sweeps_ahead: float) -> Shifts | None:
        """Set them up, once in a step at most, if they would spare enough sweeps."""
        point, sweeps = self._point, sweeps_ahead / (1 if self.shifts is None else 2)
        if sweeps < _SLOW_SWEEPS or self._penalty.grouped or self._shifts_from == self.count:
            return self.shifts
        whole = whole_segments(segments.table, point.design.n_times)
        if np.count_nonzero(np.diff(point.coef.ravel()[segments.cells])) >= _MOST_LEVELS * len(whole):
            return self.shifts
        sweeps /= 1.0 + costs.sweeps_per_shift(whole)
        if sweeps >= _SLOW_SWEEPS and sweeps * sweep_cost >= _SLOW_SHARE * costs.shifts_cost(point.design, whole):
            self.shifts, self._shifts_from = Shifts(point.design, point.at, segments.table), self.count
        return self.shifts

    def polish(self, segments: Segments) -> None:
        """Take an exact Newton step on the current blocks."""
        point, before = self._point, self.objective
        at = point.at._replace(curvature=point.at.curvature + self._least_curvature)
        way = polish.newton_direction(
            point.design, point.loss, self._penalty, point.coef, point.eta, at, point.gradient
        )
        if way is not None and np.isfinite(way).all():
            values = (point.coef + way).ravel()[segments.cells]
            self.objective = point.move_towards(values, segments, self._penalty, before)[1]
        self._work_at_polish, self.exact = self._work, False
        self._polish_yield = (before - self.objective) / self.polish_cost(segments)

    def polish_cost(self, segments: Segments) -> float:
        return costs.polish_cost(self._point.design, self._point.coef.ravel()[segments.cells])
