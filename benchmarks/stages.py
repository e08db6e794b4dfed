"""Where a default run spends its time, and so what bounds it: `python -m benchmarks.stages paper paquid stays`.

Each stage is timed on one core and on all. The findings then run beside the model, so stages overlap.
"""

import sys
import warnings
from contextlib import contextmanager
from functools import partial
from time import perf_counter
from unittest.mock import patch

import pandas as pd

from benchmarks.whole_analysis import analyse_and_save, hospital_stays, paper_size, public_table
from timefuse.progress import stage

WHOLE = "The whole run"


def paquid():
    options = {"subject": "ID", "time": "age", "time_step": 1, "event_time": "agedem", "event": "dem", "horizon": 5}
    return partial(analyse_and_save, public_table("paquid.csv"), **options)


WORK = {"paper": paper_size, "paquid": paquid, "stays": hospital_stays}


def seconds_by_stage(work, jobs):
    seconds = {}

    @contextmanager
    def timed(description):
        start = perf_counter()
        with stage(description):
            yield
        seconds[description] = perf_counter() - start

    with patch("timefuse.analysis.notices.stage", timed), patch("timefuse.analysis.saving.stage", timed), timed(WHOLE):
        work(jobs=jobs)
    return seconds


def table(name, turns=2):
    """Each stage's quickest turn, after a run that loads and compiles all that it needs."""
    work = WORK[name]()
    work()
    runs = [{"cores": jobs} | seconds_by_stage(work, jobs) for _ in range(turns) for jobs in (1, -1)]
    quickest = pd.DataFrame(runs).groupby("cores", sort=False).min()
    return quickest.set_axis(["one core", "all cores"]).T.round(1)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name in sys.argv[1:] or WORK:
        print(f"{name}\n{table(name).to_string()}\n", flush=True)
