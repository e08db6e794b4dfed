"""Peak memory when tuning on a sparse matrix and on rows spread over a cluster, and that cluster's traffic.

It needs Linux, 7 GB of memory and 4 GB of temporary disk. Each peak is that of a whole process, Python included.
"""

import json
import os
import signal
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path
from time import perf_counter

import numpy as np
import pandas as pd
import psutil
from scipy.sparse import csr_array

import timefuse as tf
from timefuse.estimators.model import study_of
from timefuse.estimators.problem import Problem
from timefuse.estimators.spread_panel import SpreadPanel

VISITS, KEYS = 5, {"time": "visit", "subject": "id"}
SPARSE = {"people": 100_000, "columns": 20_000}
SPREAD = {"people": 16_000, "columns": 5_000, "files": 40}
WORKERS, WORKER_SHARE = 6, 0.48


def peak_bytes():
    lines = Path("/proc/self/status").read_text().splitlines()
    return 1024 * int(next(line for line in lines if line.startswith("VmHWM")).split()[1])


def in_new_process(function, *arguments):
    """A process of its own has no earlier peak."""
    code = f"import json, {__name__} as part; print(json.dumps(part.{function.__name__}(*{arguments!r})))"
    return json.loads(subprocess.run([sys.executable, "-c", code], stdout=subprocess.PIPE, check=True).stdout)


def draw_classes(X, visits, size, random):
    """Three classes from the columns of X. Half of the effects set in at the third visit."""
    effects = np.random.default_rng(0).normal(0, size, (2, X.shape[1], 2))
    effects[0, ::2], effects[1, 1::2] = 0.0, effects[0, 1::2]
    eta = np.where(visits[:, None] < 2, X @ effects[0], X @ effects[1]) - 1.5
    return (np.column_stack([eta, np.zeros(len(eta))]) + random.gumbel(size=(len(eta), 3))).argmax(axis=1)


def health_records(people, columns):
    """The visit, the person, and one code out of every 200, some far commoner than others. 60 codes matter."""
    random, n_rows, width = np.random.default_rng(1), people * VISITS, columns // 200 + 2
    indices, values = np.empty((n_rows, width), dtype=np.int32), np.ones((n_rows, width))
    indices[:, :2], (values[:, 1], values[:, 0]) = [0, 1], np.divmod(np.arange(n_rows), VISITS)
    for chapter in range(width - 2):
        indices[:, 2 + chapter] = 2 + 200 * chapter + (200 * random.random(n_rows) ** 2).astype(int)
    bounds = np.arange(n_rows + 1, dtype=np.int32) * width
    X = csr_array((values.ravel(), indices.ravel(), bounds), shape=(n_rows, columns + 2))
    return X, draw_classes(X[:, 2 + random.choice(columns, 60, replace=False)], values[:, 0], 0.8, random)


def compile_kernels():
    """Compiling takes memory once on each machine, which is no part of a fit's peak."""
    X, y = health_records(2000, 1000)
    for data in (X, X[:, :202].toarray()):
        tf.MultinomialFusedLassoCV(time=0, subject=1, lambda2=0.01).fit(data, y)


def tune_sparse(people, columns):
    X, y = health_records(people, columns)
    start = perf_counter()
    model = tf.MultinomialFusedLassoCV(time=0, subject=1).fit(X, y)
    seconds, size = perf_counter() - start, X.data.nbytes + X.indices.nbytes + X.indptr.nbytes
    return {"size": size, "peak": peak_bytes(), "seconds": seconds, "used": int(model.coef_.any(axis=(1, 2)).sum())}


def sparse_rows(people, columns):
    found = in_new_process(tune_sparse, people, columns)
    work = f"sparse, {people * VISITS:,} × {columns:,}, 0.5% filled ({found['size'] / 1e9:.2f} GB)"
    yield work, "default tuning", f"{found['seconds']:.0f} s; {found['used']} columns used"
    yield work, "peak memory", f"{found['peak'] / found['size']:.2f}× the matrix"


def write_biobank(folder, people, columns, files):
    """Measurements of which 40 matter, and of which every tenth has 10% missing."""
    random, n_rows = np.random.default_rng(2), people // files * VISITS
    for number in range(files):
        X = random.standard_normal((n_rows, columns))
        ids, visits = np.divmod(number * n_rows + np.arange(n_rows), VISITS)
        keys = {"id": ids, "visit": visits, "y": draw_classes(X[:, :40], visits, 0.2, random)}
        X[:, ::10][random.random(X[:, ::10].shape) < 0.1] = np.nan
        frame = pd.DataFrame(X, columns=[f"x{j}" for j in range(columns)]).assign(**keys)
        frame.to_parquet(Path(folder, f"{number:03}.parquet"), compression=None, use_dictionary=False)


def read_biobank(folder):
    import dask.dataframe as dd

    visits = dd.read_parquet(folder)
    return visits.drop(columns="y"), visits["y"].compute().to_numpy()


def traffic(work):
    """The bytes that cross the loopback device, on every leg, the seconds, and the result."""
    before, start = psutil.net_io_counters(pernic=True)["lo"].bytes_sent, perf_counter()
    result = work()
    return psutil.net_io_counters(pernic=True)["lo"].bytes_sent - before, perf_counter() - start, result


def before_each(name, action):
    method = getattr(SpreadPanel, name)
    setattr(SpreadPanel, name, lambda *arguments: (action(name), method(*arguments))[1])


def outcome(model):
    penalties = {name: model.best_params_[name] for name in ("lambda1", "lambda2", "lambda0", "lambda_ridge")}
    return {"penalties": penalties, "objective": model.objective_}


def tune_spread(address, folder):
    from distributed import Client

    calls = Counter()
    for name in ("products", "copy_cells"):
        before_each(name, lambda name: calls.update([name]))
    with Client(address) as client:
        X, y = read_biobank(folder)
        sent, seconds, model = traffic(lambda: tf.MultinomialFusedLassoCV(**KEYS).fit(X, y))
        found = outcome(model) | calls | {"sent": sent, "seconds": seconds, "peak": peak_bytes()}
        found["worker peak"] = max(client.run(peak_bytes).values())
        plain = tf.MultinomialFusedLasso(**model.best_params_)
        found["steps"] = measure_steps(plain, X, y)

        victim, fatal = min(client.run(os.getpid).values()), calls["products"] + 2
        before_each("products", lambda name: calls[name] + 1 == fatal and os.kill(victim, signal.SIGKILL))
        found["objective after a kill"] = plain.fit(X, y).objective_
        assert victim not in client.run(os.getpid).values(), "the fit ended before the worker was killed"
    return found


def measure_steps(estimator, X, y):
    steps = {}
    *steps["reading and sharing out the rows"], study = traffic(lambda: study_of(estimator, X, y))
    *steps["learning the fills and scales"], problem = traffic(lambda: Problem(study))
    design, vectors = problem.design, np.random.default_rng(0).normal(size=(2, len(y)))
    steps["a gradient"] = np.median([traffic(lambda: design.products(vectors))[:2] for _ in range(7)], axis=0).tolist()
    cells = np.zeros((design.n_predictors + 1, design.n_times), dtype=bool)
    cells[:20] = True
    steps["fetching 20 columns"] = traffic(lambda: design.load(cells))[:2]
    return steps


def tune_in_memory(folder, people, columns):
    X, y, first = np.empty((people * VISITS, columns + 2)), [], 0
    for file in sorted(Path(folder).iterdir()):
        frame = pd.read_parquet(file)
        y.append(frame.pop("y"))
        X[first : first + len(frame)], first = frame, first + len(frame)
    start = perf_counter()
    model = tf.MultinomialFusedLassoCV(subject=columns, time=columns + 1, n_jobs=1).fit(X, np.concatenate(y))
    return outcome(model) | {"seconds": perf_counter() - start}


def spread_rows(people, columns, files):
    from distributed import LocalCluster

    size, loopback = (
        8 * people * VISITS * columns,
        {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": None},
    )
    with tempfile.TemporaryDirectory() as folder:
        write_biobank(folder, people, columns, files)
        limits = {"n_workers": WORKERS, "threads_per_worker": 1, "memory_limit": int(WORKER_SHARE * size)}
        with LocalCluster(**limits, **loopback) as cluster:
            found = in_new_process(tune_spread, cluster.scheduler_address, folder)
        expected = in_new_process(tune_in_memory, folder, people, columns)

    def difference(name):
        return f"{abs(found[name] / expected['objective'] - 1):.0e}"

    work = f"spread, {people * VISITS:,} × {columns:,} ({size / 1e9:.1f} GB), {WORKERS} workers"
    yield work, "default tuning", f"{found['seconds']:.0f} s; in memory on one core, {expected['seconds']:.0f} s"
    yield work, "the driver's peak memory", f"{found['peak'] / size:.2f}× the data"
    yield work, "a worker's peak memory", f"{found['worker peak'] / size:.2f}× the data; its limit is {WORKER_SHARE}×"
    apart = max(abs(found["penalties"][name] - own) / (own or 1) for name, own in expected["penalties"].items())
    yield work, "penalties, relative to those in memory", f"differ by {apart:.0e}"
    yield work, "objective, likewise", f"differs by {difference('objective')}"
    yield work, "the same with a worker killed", f"differs by {difference('objective after a kill')}"
    counts = f"{found['products']} gradients and {found['copy_cells']} fetches"
    yield work, "traffic: all tuning", f"{found['sent'] / 1e6:,.0f} MB, in {counts}"
    for step, (sent, seconds) in found["steps"].items():
        yield work, f"traffic: {step}", f"{sent / 1e6:,.1f} MB, in {seconds:.2g} s"


def run(out):
    in_new_process(compile_kernels)
    return pd.DataFrame([*sparse_rows(**SPARSE), *spread_rows(**SPREAD)], columns=["data", "measure", "result"])
