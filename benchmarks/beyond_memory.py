"""Peak memory when tuning on a sparse matrix and on rows spread over a cluster, and that cluster's traffic.

It needs Linux, 7 GB of memory and 4 GB of temporary disk. Each peak is that of a whole process, Python included.
"""

import json
import os
import signal
import subprocess
import sys
import tempfile
from pathlib import Path
from time import perf_counter

import numpy as np
import pandas as pd
import psutil
from scipy.sparse import csr_array

import timefuse as tf
from timefuse.estimators.spread_panel import SpreadPanel
from timefuse.features.preprocess import Preprocessor
from timefuse.features.spread_table import SpreadTable

VISITS, KEYS = 5, {"time": "visit", "subject": "id"}
SPARSE = {"people": 100_000, "columns": 20_000}
SPREAD = {"people": 16_000, "columns": 5_000, "files": 40}
WORKERS, WORKER_SHARE = 6, 0.48
KILL_AT = 20  # gradients
# Python takes a quarter of so small a limit, so by its defaults Dask would move shards to disk at every step.
SPILLING = {f"distributed.worker.memory.{rule}": 0.88 for rule in ("target", "spill", "pause")}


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


def columns_used(model):
    return int(model.coef_.any(axis=(1, 2)).sum())


def tune_sparse(people, columns):
    X, y = health_records(people, columns)
    start = perf_counter()
    model = tf.MultinomialFusedLassoCV(time=0, subject=1).fit(X, y)
    seconds, size = perf_counter() - start, X.data.nbytes + X.indices.nbytes + X.indptr.nbytes
    return {"size": size, "peak": peak_bytes(), "seconds": seconds, "used": columns_used(model)}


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


def bytes_sent():
    """Over the loopback device, so on every leg between the driver, the scheduler and the workers."""
    return psutil.net_io_counters(pernic=True)["lo"].bytes_sent


def record(owner, name, before=lambda count: None):
    """A list that gets the bytes and seconds of each call of this method."""
    method, calls = getattr(owner, name), []

    def recorded(*arguments):
        before(len(calls))
        sent, start = bytes_sent(), perf_counter()
        result = method(*arguments)
        calls.append((bytes_sent() - sent, perf_counter() - start))
        return result

    setattr(owner, name, recorded)
    return calls


def outcome(model):
    penalties = {name: model.best_params_[name] for name in ("lambda1", "lambda2", "lambda0", "lambda_ridge")}
    return {"penalties": penalties, "objective": model.objective_, "used": columns_used(model)}


def tune_spread(address, folder):
    from distributed import Client

    with Client(address) as client:
        victim = min(client.run(os.getpid).values())
        steps = {
            "sharing out the rows": record(SpreadTable, "__init__"),
            "learning the fills": record(Preprocessor, "learn"),
            "a gradient": record(SpreadPanel, "products", lambda n: n == KILL_AT and os.kill(victim, signal.SIGKILL)),
            "a fetch of cells": record(SpreadPanel, "copy_cells"),
        }
        X, y = read_biobank(folder)
        sent, start = bytes_sent(), perf_counter()
        model = tf.MultinomialFusedLassoCV(**KEYS).fit(X, y)
        found = {"sent": bytes_sent() - sent, "seconds": perf_counter() - start, "peak": peak_bytes(), "steps": steps}
        assert victim not in client.run(os.getpid).values(), "tuning ended before the worker was killed"
        return found | outcome(model) | {"worker peak": max(client.run(peak_bytes).values())}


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
    import dask
    from distributed import LocalCluster

    size, loopback = (
        8 * people * VISITS * columns,
        {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": None},
    )
    with tempfile.TemporaryDirectory() as folder:
        write_biobank(folder, people, columns, files)
        limits = {"n_workers": WORKERS, "threads_per_worker": 1, "memory_limit": int(WORKER_SHARE * size)}
        with dask.config.set(SPILLING), LocalCluster(**limits, **loopback) as cluster:
            found = in_new_process(tune_spread, cluster.scheduler_address, folder)
        expected = in_new_process(tune_in_memory, folder, people, columns)

    work = f"spread, {people * VISITS:,} × {columns:,} ({size / 1e9:.1f} GB), {WORKERS} workers, one killed"
    yield work, "default tuning", f"{found['seconds']:.0f} s; in memory on one core, {expected['seconds']:.0f} s"
    yield work, "the driver's peak memory", f"{found['peak'] / size:.2f}× the data; {found['used']} columns used"
    yield work, "a worker's peak memory", f"{found['worker peak'] / size:.2f}× the data; its limit is {WORKER_SHARE}×"
    apart = max(abs(found["penalties"][name] - own) / (own or 1) for name, own in expected["penalties"].items())
    yield work, "penalties, relative to those in memory", f"differ by {apart:.0e}"
    yield work, "objective, likewise", f"differs by {abs(found['objective'] / expected['objective'] - 1):.0e}"
    yield work, "traffic: all tuning", f"{found['sent'] / 1e6:,.0f} MB"
    for step, calls in found["steps"].items():
        (sent, seconds), total = np.median(calls, axis=0), np.sum(calls, axis=0)[0]
        figures = f"{sent / 1e6:,.1f} MB in {seconds:.2g} s (median); {total / 1e6:,.0f} MB in {len(calls)} calls"
        yield work, f"traffic: {step}", figures


def run(out):
    in_new_process(compile_kernels)
    return pd.DataFrame([*sparse_rows(**SPARSE), *spread_rows(**SPREAD)], columns=["data", "measure", "result"])
