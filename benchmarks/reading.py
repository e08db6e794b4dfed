"""The time that `read_cohort` takes on clean CSV files, with all its checks, against `pandas.read_csv`."""

import tempfile
from functools import partial
from pathlib import Path
from time import perf_counter, process_time

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv

from benchmarks.truths import panel
from timefuse import read_cohort


def write_cohort(path, n_rows, n_columns):
    """Measurements with gaps, counts, zeros and ones, and a few categories."""
    rng = np.random.default_rng(0)
    rows = np.arange(n_rows)
    columns = {"id": 1000 + rows // 5, "age": 60 + rows % 5 * 2 + rows // 5 % 15}
    for j in range(n_columns - 2):
        if j < 3:
            values = pa.array(rng.choice(["never", "former", "current"], n_rows))
        elif j % 5 == 0:
            values = rng.integers(0, 2, n_rows)
        elif j % 5 == 1:
            values = rng.poisson(20, n_rows)
        else:
            values = pa.array(rng.normal(50 * (j % 3), 10, n_rows).round(j % 5), mask=rng.random(n_rows) < 0.05)
        columns[f"x{j}"] = values
    csv.write_csv(pa.table(columns), path, csv.WriteOptions(quoting_style="none"))


def write_panel(path):
    panel(8000, p=200)[0].round(3).to_csv(path, index=False)


def seconds(work):
    """On the clock, and summed over threads, by which Arrow's gain nothing."""
    start = perf_counter(), process_time()
    work()
    return perf_counter() - start[0], process_time() - start[1]


def compare(path, repeats):
    readers = (lambda: pd.read_csv(path), lambda: read_cohort(path, subject="id", time="age"))
    return np.min([[seconds(reader) for reader in readers] for _ in range(repeats)], axis=0)


def run(out, repeats=2):
    writers = {"panel(8000, p=200), 3 digits": write_panel}
    for n_rows, n_columns in [(590_000, 50), (1_000, 20_000), (200, 20_000)]:
        writers[f"{n_rows:,} rows, {n_columns:,} columns"] = partial(write_cohort, n_rows=n_rows, n_columns=n_columns)
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "visits.csv")
        for name, write in writers.items():
            write(path)
            theirs, ours = compare(path, repeats)
            figures = (f"{figure:.2f}" for figure in (theirs[0], ours[0], *(ours / theirs)))
            rows.append((name, round(path.stat().st_size / 1e6), *figures))
    columns = ["file", "MB", "pandas.read_csv, s", "read_cohort, s", "ratio", "ratio of processor time"]
    return pd.DataFrame(rows, columns=columns)
