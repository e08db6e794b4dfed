"""The rows of `speed` and `scale` that users wait for, and the whole command on nlswork, in a few minutes."""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import pandas as pd

from benchmarks import cohorts, scale, speed, workloads
from benchmarks.timing import best_time, one_pass

_NLSWORK = "--subject idcode --time age --outcome occ_code --horizon 2 --categorical race,ind_code"


def whole_command(unit):
    with tempfile.TemporaryDirectory() as folder:
        table = Path(folder, "nlswork.csv")
        cohorts.public("sampleSelection", "nlswork").dropna(subset="age").to_csv(table, index=False)
        command = [sys.executable, "-m", "timefuse", "fit", table, *_NLSWORK.split(), "--out", Path(folder, "run")]
        seconds = best_time(partial(subprocess.run, command, stdout=subprocess.DEVNULL, check=True), 1)[0]
    return speed.row("`timefuse fit` on nlswork, with findings", seconds, f"{seconds / unit:,.0f} passes", "")


def run(out):
    workload = workloads.cohort()
    unit = one_pass(workload[0])
    rows = [
        speed.row("one pass over `cohort()`", unit, "1 pass", ""),
        speed.tuning_row("nlswork", cohorts.nlswork(), unit)[0],
        whole_command(unit),
        speed.tuning_row("`cohort()`", cohorts.as_array(workload), unit)[0],
        *speed.dear_fits(unit),
        *(
            speed.row(name, seconds, figure, "")
            for name, seconds, figure, _ in scale.grown_fits(["10× the predictors"])
        ),
        *speed.lasso_paths(),
    ]
    return pd.DataFrame(rows)
