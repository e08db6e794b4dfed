"""On a machine's first run, compile the solver in a second process while this one reads and searches.

A thread would not do: Numba compiles under one lock. Nothing waits for that process. What it has not put in the cache
by the time it is needed is compiled here, as it would be without it.
"""

import atexit
import gc
import os
import subprocess
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from timefuse.compiled import is_cached
from timefuse.solver.design import Design
from timefuse.solver.multinomial_loss import MultinomialLoss
from timefuse.solver.newton import Solver
from timefuse.solver.panel import DensePanel
from timefuse.solver.penalty import Lambdas, Layout, Penalty
from timefuse.solver.sweeps import sweep
from timefuse.threads import has_spare_core


def compile_ahead(n_jobs: int | None = None) -> bool:
    """Start on the solver if a core is free for that. Returns whether it has yet to be compiled."""
    if is_cached(sweep):
        return False
    # In a web server or a bundled application, the executable is another program.
    is_python = Path(sys.executable or "").name.lower().startswith("python") and not hasattr(sys, "frozen")
    if is_python and sweep.stats.cache_path is not None and has_spare_core(n_jobs):
        _start_process()
    return True


@cache
def _start_process() -> None:
    command = [sys.executable, "-P", "-m", __name__]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path)), "OMP_NUM_THREADS": "1"}
    nowhere = subprocess.DEVNULL
    with suppress(OSError):
        process = subprocess.Popen(command, env=environment, stdin=nowhere, stdout=nowhere, stderr=nowhere)
        atexit.register(process.wait)
        atexit.register(process.kill)  # the last to be registered runs first


def _solve_small_problem() -> None:
    """The slowest kernels come first, before the time that it takes to import pandas and scikit-learn."""
    rows, columns, starts = np.arange(60), np.arange(3), np.arange(0, 61, 10)
    design = Design([DensePanel(np.sin(np.outer(rows, columns + 1)), rows, columns, columns)], starts)
    loss = MultinomialLoss(rows % 3, np.ones(len(rows)), starts, 3, "per_time")
    layout = Layout(np.arange(design.n_times), loss.n_outputs, np.ones(len(columns)), columns, 0, 0)
    penalty, start = Penalty(layout, Lambdas(0.01, 0.01)), np.zeros(layout.shape)
    penalty.prox(start, 1.0, penalty.new_memory())  # every sweep needs it, whatever its precision
    Solver(design, loss, start).solve(penalty, 1e-9, 50)


def _tune_small_model() -> None:
    import timefuse

    keys: dict[str, Any] = {"subject": "id", "time": "age"}
    visits, _ = timefuse.simulate_cohort(300, 12)
    cohort = timefuse.make_outcome(visits, outcome="status", horizon=10, absorbing="death", **keys)
    model = timefuse.MultinomialFusedLassoCV(lambda1=[0.002], lambda2=[0.1], cv=2, terms="flexible", **keys)
    timefuse.evaluate(model.fit(cohort.X, cohort.y), cohort.X, cohort.y, cv=2)


if __name__ == "__main__":
    gc.disable()  # collecting takes a sixth of the compiler's time, and this process is short-lived
    _solve_small_problem()
    _tune_small_model()
