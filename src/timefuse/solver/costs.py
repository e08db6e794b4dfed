"""Rough nanoseconds for the solver's moves. It chooses by these, never by a clock, so that fits repeat exactly."""

import numpy as np

from timefuse.compiled import Array
from timefuse.solver.design import Design
from timefuse.solver.polish import MAX_PARAMETERS
from timefuse.solver.prox import COLUMN

# Shifts keep a copy of their dense columns.
_MOST_SHIFT_ENTRIES = 10_000_000


def _rows_per_cell(design: Design) -> float:
    return max(design.n_rows / design.n_times, 100)


def sweep_cost(design: Design, n_cells: int, n_outputs: int) -> float:
    rows = _rows_per_cell(design)
    return n_cells * (0.3 * rows * design.reading_cost + 50) + 8.0 * n_outputs * rows * design.n_times


def step_cost(per_sweep: float, n_sweeps: int) -> float:
    """Measuring the curvature and searching the line cost about a sweep each."""
    return (n_sweeps + 2) * per_sweep + 3e5


def certificate_cost(design: Design, n_outputs: int) -> float:
    rows = 25.0 * n_outputs * design.n_rows
    return (
        1e6
        + rows
        + design.n_predictors * (0.5 * design.n_rows * design.reading_cost + 20.0 * n_outputs * design.n_times)
    )


def shifts_cost(design: Design, whole: Array) -> float:
    """Of their Hessian, for these segments."""
    dense = whole[~design.is_sparse[whole[:, COLUMN]], COLUMN]
    if len(np.unique(dense)) * design.n_rows > _MOST_SHIFT_ENTRIES or len(whole) > MAX_PARAMETERS // 2:
        return np.inf
    width = len(whole) * design.reading_cost
    return 5e5 + design.n_rows * width * (0.4 + 0.005 * len(dense)) * design.precision.itemsize + 30 * len(whole) ** 2


def sweeps_per_shift(whole: Array) -> float:
    """A shift reads each column twice, however many outputs it acts on."""
    return 2.0 * len(np.unique(whole[:, COLUMN])) / len(whole)


def polish_cost(design: Design, values: Array) -> float:
    """`values` are those of the working set."""
    width, parameters = np.count_nonzero(values) / design.n_times, np.count_nonzero(values[1:] != values[:-1]) + 1.0
    if parameters > 2 * MAX_PARAMETERS:
        return np.inf
    hessian = design.n_times * (1e5 + _rows_per_cell(design) * width * (12 + 0.06 * width) + 25 * width**2)
    return float(2e6 + 1.3 * hessian + 0.02 * parameters**3 + 40 * parameters**2)
