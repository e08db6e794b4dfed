"""Growth in time and memory, a biobank-sized fit, and the start of a new process. Memory figures need Linux."""

import os
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import timefuse as tf
from benchmarks import cohorts, workloads
from benchmarks.speed import LAMBDAS, plain_fit
from benchmarks.timing import best_time, in_new_process, one_pass

_SMALL_FIT = """
import numpy as np, timefuse
X = np.random.default_rng(0).standard_normal((300, 6))
X[:, 0] = np.arange(300) % 5
timefuse.MultinomialFusedLasso(time=0).fit(X, np.arange(300) % 3)
"""


def _status_bytes(field):
    lines = Path("/proc/self/status").read_text().splitlines()
    return 1024 * int(next(line for line in lines if line.startswith(field)).split()[1])


def peak_memory(work, data_bytes):
    """The data and all that the work adds at its peak, as a multiple of the data."""
    before = _status_bytes("VmRSS")
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    work()
    return 1 + (_status_bytes("VmHWM") - before) / data_bytes


def print_memory(shape, lambdas):
    """For a new process, whose heap has no freed memory to hide the peak in."""
    X, y, keys = cohorts.as_array(workloads.cohort(**shape))
    estimator = tf.MultinomialFusedLasso(*lambdas, **keys) if lambdas else tf.MultinomialFusedLassoCV(**keys)
    tf.MultinomialFusedLasso(**keys, time_step=5).fit(X[::9, :5].copy(), y[::9])  # loads the compiled code
    print(peak_memory(lambda: estimator.fit(X, y), X.nbytes))


def _memory(shape, lambdas):
    return f"{in_new_process(f'from benchmarks.scale import *; print_memory({shape}, {lambdas})')[0]:.2f}× the data"


def _active(model):
    return model.coef_.any(axis=1).mean()


def _penalties_for(data, share):
    """The multiple of `LAMBDAS` that leaves this share of the trajectories active, by bisection."""
    low, high = 0.15, 3.0
    for _ in range(9):
        factor = (low * high) ** 0.5
        lambdas = tuple(factor * strength for strength in LAMBDAS)
        active = _active(plain_fit(data, lambdas, repeats=1)[1])
        if abs(active / share - 1) < 0.05:
            break
        low, high = (factor, high) if active > share else (low, factor)
    return lambdas


SHAPES = {
    "10× the subjects": {"n": 9240},
    "10× the predictors": {"p": 10500, "active": 400},
    "10× the timepoints": {"T": 340},
}


def grown_fits(names):
    """For `cohort()` and each named shape: its name, seconds, time beside the first, and penalties."""
    base_seconds, share = None, 0.0
    for name in ("`cohort()`", *names):
        shape = SHAPES.get(name, {})
        data = cohorts.as_array(workloads.cohort(**shape))
        lambdas = _penalties_for(data, share) if shape else LAMBDAS
        seconds, model = plain_fit(data, lambdas, repeats=3 if shape else 9)
        active = _active(model)
        base_seconds, share = base_seconds or seconds, share or active
        yield name, seconds, f"{seconds / base_seconds:.1f}×, with {active:.0%} of trajectories active", lambdas


def growth():
    for name, seconds, figure, lambdas in grown_fits(SHAPES):
        yield name, seconds, figure, _memory(SHAPES.get(name, {}), lambdas)
    yield "default CV on `cohort()`", np.nan, "", _memory({}, None)


def biobank():
    rng, n, visits, p = np.random.default_rng(0), 200_000, 5, 500
    X = rng.standard_normal((n * visits, p + 2), dtype=np.float32)
    X[:, 1], X[:, 0] = np.divmod(np.arange(n * visits), visits)
    effects = rng.normal(0, 0.3, (2, 25, 2)).astype(np.float32)
    eta = np.where(X[:, :1] < 2, X[:, 2:27] @ effects[0], X[:, 2:27] @ effects[1]) - 2
    y = (np.column_stack([eta, np.zeros(len(eta))]) + rng.gumbel(size=(len(eta), 3))).argmax(axis=1)
    model = tf.MultinomialFusedLasso(0.001, 0.002, time=0, subject=1)
    model.fit(X[:500, :5].copy(), y[:500])  # compiles for float32
    memory = peak_memory(lambda: model.fit(X, y), X.nbytes)
    seconds = best_time(lambda: model.fit(X, y), 1)[0]
    figure = f"{seconds / one_pass(X):.0f} of its own passes; gap {model.gap_:.0e}"
    yield "200,000 subjects × 5 visits × 500 float32 predictors", seconds, figure, f"{memory:.2f}× the data"


def start_up():
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache}
        for name, repeats in (("the first time", 1), ("once compiled", 5)):
            seconds = best_time(lambda: in_new_process(_SMALL_FIT, env=environment), repeats)[0]
            yield f"a new process imports and fits, {name}", seconds, "", ""
    seconds = best_time(lambda: in_new_process("import numba, pandas, sklearn.base"))[0]
    yield "a new process imports only Numba, pandas and scikit-learn", seconds, "", ""


def run(out):
    table = pd.DataFrame([*start_up(), *growth(), *biobank()], columns=["work", "seconds", "time", "peak memory"])
    return table.assign(seconds=table["seconds"].map("{:.3g}".format).replace("nan", ""))
