"""Minimise the penalised quadratic model by sweeps, with quicker moves between them."""

from collections.abc import Callable

import numpy as np

from timefuse.compiled import Array
from timefuse.solver.anderson import Mixer
from timefuse.solver.iterate import Iterate
from timefuse.solver.penalty import Penalty, Segments
from timefuse.solver.prox import CELL, COLUMN, WEIGHTED, new_work
from timefuse.solver.quadratic import intercept_hessians, model_slope, move_intercepts
from timefuse.solver.shifts import CommonLevels, Shifts
from timefuse.solver.sweeps import (
    ALL,
    CELL_ROWS,
    MEASURE,
    MOVE_ROWS,
    NONZERO,
    PIECES,
    WEIGHT,
    Position,
    QuadraticModel,
    Scratch,
    Terms,
    sweep,
)

# The first sweeps change which values are zero or fused. Mixing would undo that, and moving whole pieces prevent it.
_UNMIXED = 2
# A timepoint is skipped until the next full sweep once its progress is this share of the mean, or of its part of
# the target. Those with few rows take longest.
_CONVERGED_SHARE = 0.1
# Blocks at zero seldom leave it, so only one sweep in so many visits them.
_FULL_EVERY = 4
# Newton's next error is about this many times the square of this one, and sweeping far below it is wasted.
_NEXT_ERROR = 10.0
# However large that error, the sweeps' progress must fall to this share of the first one's.
_LEAST_FALL = 0.03
# Mixing makes a sweep leave no more than about this share of the progress of the one before.
_SLOWEST_FALL = 0.8
# A shift comes from an older Hessian. It is cut back if it goes this many times as far as is best.
_OVERSHOOT = 1.8
# A change below this share of the objective is rounding.
_ROUNDING = 1e-15


def _visit(count: int) -> int:
    """What sweep number `count` of a step updates."""
    if count == 1:
        return MEASURE
    return ALL if count % _FULL_EVERY == 0 else NONZERO if count <= _UNMIXED else PIECES


class Descent:
    """From an iterate, with this `curvature` for its own. `objective` is the scale of what counts as rounding.

    With `single`, the sweeps work in single precision whatever the design's own.
    """

    def __init__(
        self,
        point: Iterate,
        curvature: Array,
        penalty: Penalty,
        segments: Segments,
        memory: Array,
        objective: float,
        single: bool,
    ) -> None:
        design, at = point.design, point.at
        self._data, real = (design.single_data(), np.dtype(np.float32)) if single else (design.data, design.precision)
        self._design, self._at, self._penalty, self._segments = design, at, penalty, segments
        self._objective = objective
        curvature = np.maximum(curvature, np.finfo(real).tiny, dtype=real)
        self._model = QuadraticModel(at.gradient.astype(real), curvature, at.coupling.astype(real, copy=False))
        table, bands = segments.table, penalty.layout.bands
        intercept_cells = table[table[:, COLUMN] == design.n_predictors, CELL]
        self._terms = Terms(table, segments.blocks, penalty.strengths, bands, memory, intercept_cells)
        # The coefficients, and the model's slope there in the linear predictor.
        self.values, self.slopes = point.coef.ravel()[segments.cells], self._model.gradient.copy()
        self._position = Position(self.values, np.zeros_like(curvature), np.zeros(design.n_rows, real))
        self._change = 0.0
        self._common = CommonLevels(self._terms, len(curvature), design.n_times) if point.loss.symmetric else None

    def run(
        self, target: float, max_sweeps: int, shifts: Shifts | None, renew: Callable[[float], Shifts | None]
    ) -> tuple[int, float]:
        """Sweep until Σ curvature·step² falls below `target`, or the model's own error. Returns the sweeps and that.

        The last move is always a sweep, so the zeros and fused values are exact. Now and then `renew` is told how many
        sweeps seem to lie ahead, and gives the shifts to go on with.
        """
        design, model, position, terms = self._design, self._model, self._position, self._terms
        cells, moves = np.empty((CELL_ROWS, len(self.values))), np.zeros((MOVE_ROWS, design.n_times))
        scratch = Scratch(np.empty((2, design.n_rows), self.slopes.dtype), cells, moves, new_work(design.n_times))
        inverses = self._intercept_inverses() if self._penalty.free_intercept and len(self.slopes) > 1 else None
        data, mixer, unconverged = self._data, Mixer(position), np.ones(design.n_times, dtype=bool)
        progress = np.inf
        for count in range(1, max_sweeps + 1):
            start, by_time = self.values.copy(), np.zeros(design.n_times)
            if self._common is not None:
                self._common.centre(self.values)
            if shifts is not None and count > 1:
                self._shift(shifts)
            if inverses is not None:
                move_intercepts(self.slopes, model.coupling, design.starts, inverses, terms.intercept_cells, position)
            visit = _visit(count)
            sweep(data, design.sparse_data, terms, model, position, scratch, visit, WEIGHTED, unconverged, by_time)
            self._update_slopes()
            before, progress = progress, float(by_time.sum())
            if count == 1:
                target = max(target, progress * min(_LEAST_FALL, _NEXT_ERROR * progress / self._objective))
            if progress <= target or count == max_sweeps:
                break
            if count % _FULL_EVERY == _FULL_EVERY - 1:
                shifts = renew(np.log(target / progress) / np.log(min(progress / before, _SLOWEST_FALL)))
            unconverged = (by_time > _CONVERGED_SHARE * max(target, progress) / design.n_times) | (shifts is not None)
            if count > _UNMIXED and mixer.record(start, cells[WEIGHT]):
                self._mix(mixer)
        return count, progress

    def _update_slopes(self) -> None:
        """Bring the slopes and the model's change up to date. A bound on the Hessian is made to touch it here."""
        self._change, moved = 0.0, self._position.moved
        if self._at.overstatement is not None:
            surplus = self._at.overstatement(moved.astype(np.float64, copy=False))
            np.subtract(self._at.gradient, surplus, out=self._model.gradient)
            self._change = 0.5 * float(np.vdot(surplus, moved))
        self._change += model_slope(self._model, self._position, self.slopes)

    def _model_value(self) -> float:
        """The penalised model's value, up to a constant."""
        return self._change + self._penalty.value_of(self.values, self._segments)

    def _mix(self, mixer: Mixer) -> None:
        before = self._model_value()
        mixer.mix()
        self._update_slopes()
        if not self._model_value() <= before + _ROUNDING * self._objective:
            mixer.undo()
            self._update_slopes()

    def _shift(self, shifts: Shifts) -> None:
        before, shift = self._model_value(), shifts.best(self._terms, self.values, self.slopes)
        if not -np.inf < shift.slope < -_ROUNDING * self._objective:
            return
        shift.apply(self._position, 1.0)
        self._update_slopes()
        overshoot = 2.0 * (self._model_value() - before - shift.slope) / -shift.slope
        if overshoot > _OVERSHOOT:
            shift.apply(self._position, 1.0 / overshoot - 1.0)
            self._update_slopes()

    def _intercept_inverses(self) -> Array:
        hessians = np.empty((self._design.n_times, len(self.slopes), len(self.slopes)))
        intercept_hessians(self._model.curvature, self._model.coupling, self._design.starts, hessians)
        diagonal = np.einsum("tkk->tk", hessians)
        # An absent class makes them singular, and the damping must outweigh the model's rounding.
        damping = max(1e-6, 1e3 * float(np.finfo(self.slopes.dtype).eps))
        diagonal += damping * diagonal + 1e-14 * self._objective / len(hessians)
        return np.ascontiguousarray(np.linalg.inv(hessians))
