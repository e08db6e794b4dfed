"""What users wait for, beside an earlier release: whole analyses, the first run, the help, reading and single fits.

`RELEASE_SRC` names the `src` folder of a checkout of that release, and `COHORT_DATA` a folder with diabetes.csv.gz and
paquid.csv. `python -m benchmarks.whole_analysis ROW…` runs only those rows, and prints each as it ends.

The two versions run in turn, from copies with their bytecode compiled, as an installed package has it. Each figure
comes from a process of its own. Work in Python follows a small run that loads the libraries, and is repeated if it had
to compile a kernel.
"""

import compileall
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from time import perf_counter, process_time
from typing import NamedTuple

import pandas as pd
from numba.core.event import install_recorder

import timefuse
from benchmarks import truths, workloads
from benchmarks.reading import write_panel
from benchmarks.timing import best_time, in_new_process

_BYTES_PER_UNIT = 1 if sys.platform == "darwin" else 1024
_PAQUID_FLAGS = "--subject ID --time age --time-step 1 --event-time agedem --event dem --horizon 5"


class Figures(NamedTuple):
    seconds: float
    cores: float
    peak: float | None = None


def public_table(name):
    return Path(os.environ["COHORT_DATA"], name).resolve()


def analyse_and_save(data, **options):
    with tempfile.TemporaryDirectory() as folder:
        timefuse.analyse(data, **options).save(Path(folder, "run"))


def paper_size(n=924, p=1050, **options):
    visits = timefuse.simulate_cohort(n, p)[0]
    keys = {"subject": "id", "time": "age"}
    return partial(analyse_and_save, visits, outcome="status", horizon=10, absorbing="death", **keys, **options)


def hospital_stays():
    keys = {"subject": "patient_nbr", "time": "age", "outcome": "readmitted"}
    unused, ages = ["encounter_id", "diag_1", "diag_2", "diag_3"], [f"[{age}-{age + 10})" for age in range(0, 100, 10)]
    return partial(analyse_and_save, public_table("diabetes.csv.gz"), exclude=unused, time_order=ages, **keys)


def findings():
    visits = truths.panel(5000, p=100, constant=60)[0]
    return partial(timefuse.find_effects, visits.drop(columns="y"), visits["y"], time="age", subject="id")


def single_fit(lambda1, lambda2):
    X, y, time, _ = workloads.cohort()
    visits = pd.DataFrame(X).add_prefix("x").assign(age=time)
    return partial(timefuse.MultinomialFusedLasso(lambda1, lambda2, time="age", standardize=False).fit, visits, y)


def reading(reader):
    path = Path("panel.csv")
    if not path.exists():
        write_panel(path)
    return partial(reader, path)


# What to prepare, and how often to run it. The best of several runs needs no small run before it.
WORK = {
    "paper": (paper_size, 1),
    "stays": (hospital_stays, 1),
    "findings": (findings, 1),
    "fit": (partial(single_fit, 0.019, 0.072), 9),
    "small_lambda": (partial(single_fit, 0.005, 0.02), 5),
    "read_cohort": (partial(reading, lambda path: timefuse.read_cohort(path, subject="id", time="age")), 4),
    "read_csv": (partial(reading, pd.read_csv), 4),
}


def measure(name):
    """Print the seconds, the cores that were busy, the process's peak of memory in GB, and whether to measure again."""
    warnings.simplefilter("ignore")
    prepare, repeats = WORK[name]
    if repeats == 1:
        paper_size(120, 12, outer_folds=0)()
    work = prepare()
    with install_recorder("numba:run_pass") as compiler:
        start = perf_counter(), process_time()
        seconds = best_time(work, repeats)[0]
        cores = (process_time() - start[1]) / (perf_counter() - start[0])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * _BYTES_PER_UNIT
    print(seconds, cores, peak / 1e9, int(repeats == 1 and bool(compiler.buffer)))


class Version:
    """A copy of one version's source. The copy keeps the times of its files, and so its compiled kernels."""

    def __init__(self, source, scratch, name):
        self._scratch, self._copy = scratch, scratch / name
        shutil.copytree(Path(source, "timefuse"), self._copy / "timefuse")
        compileall.compile_dir(self._copy, quiet=2)
        path = os.pathsep.join(map(str, [self._copy, Path(__file__).resolve().parents[1]]))
        self._process = {"cwd": scratch, "env": os.environ | {"PYTHONPATH": path}}
        if "COHORT_DATA" in os.environ:
            self._process["env"]["COHORT_DATA"] = str(public_table(""))

    def python(self, name):
        code = f"from benchmarks.whole_analysis import measure; measure({name!r})"
        *figures, compiled = in_new_process(code, **self._process)
        return Figures(*(in_new_process(code, **self._process)[:3] if compiled else figures))

    def shell(self, *words, status=0, **variables):
        options = self._process | {"env": self._process["env"] | variables}
        before, start = resource.getrusage(resource.RUSAGE_CHILDREN), perf_counter()
        done = subprocess.run([sys.executable, "-m", "timefuse", *words], capture_output=True, text=True, **options)
        seconds, after = perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN)
        if done.returncode != status:
            raise RuntimeError(f"timefuse {' '.join(words)} ended with {done.returncode}:\n{done.stderr}")
        return Figures(seconds, (after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime) / seconds)

    def new_folder(self):
        return tempfile.mkdtemp(dir=self._scratch)


def first_demo(version):
    return version.shell("demo", "--out", version.new_folder(), NUMBA_CACHE_DIR=version.new_folder())


def fit_paquid(version):
    return version.shell("fit", str(public_table("paquid.csv")), *_PAQUID_FLAGS.split(), "--out", version.new_folder())


class Row(NamedTuple):
    title: str
    measure: Callable[[Version], Figures]
    turns: int = 1


ROWS = {
    "paper": Row("`analyse` and `save` on `simulate_cohort(924, 1050)`", lambda version: version.python("paper")),
    "demo": Row("the first `timefuse demo` on a machine", first_demo),
    "help": Row("`timefuse --help`", lambda version: version.shell("--help"), 2),
    "fit_help": Row("`timefuse fit --help`", lambda version: version.shell("fit", "--help"), 2),
    "mistyped": Row("a mistyped flag", lambda version: version.shell("fit", "x.csv", "--horizn", "5", status=2), 2),
    "paquid": Row("`timefuse fit` on paquid", fit_paquid, 2),
    "read_cohort": Row("`read_cohort` on `panel(8000, p=200)`", lambda version: version.python("read_cohort")),
    "read_csv": Row("`pandas.read_csv` on that file", lambda version: version.python("read_csv")),
    "fit": Row("one fit to `cohort()`", lambda version: version.python("fit")),
    "small_lambda": Row("the same with λ = (0.005, 0.02)", lambda version: version.python("small_lambda")),
    "stays": Row("`analyse` and `save` on the hospital stays", lambda version: version.python("stays")),
    "findings": Row("the findings on `panel(5000, p=100, constant=60)`", lambda version: version.python("findings")),
}
_WITH_PUBLIC_TABLES = ("paquid", "stays")


def compared(row, versions):
    """Each version's quickest turn."""
    ours, *others = map(
        min, zip(*([row.measure(version) for version in versions] for _ in range(row.turns)), strict=True)
    )
    line = {"work": row.title} | _columns(ours, "")
    for theirs in others:
        line |= _columns(theirs, "release, ") | {"share of its time": f"{ours.seconds / theirs.seconds:.2f}"}
    return line


def _columns(figures, whose):
    peak = "" if figures.peak is None else f"{figures.peak:.2f}"
    values = {"seconds": f"{figures.seconds:.3g}", "cores busy": f"{figures.cores:.1f}", "peak, GB": peak}
    return {whose + name: value for name, value in values.items()}


def lines(names):
    sources = [Path(timefuse.__file__).parents[1], *filter(None, [os.environ.get("RELEASE_SRC")])]
    with tempfile.TemporaryDirectory() as scratch:
        versions = [Version(source, Path(scratch), f"version{place}") for place, source in enumerate(sources)]
        for name in names or [name for name in ROWS if name not in _WITH_PUBLIC_TABLES or "COHORT_DATA" in os.environ]:
            yield compared(ROWS[name], versions)


def run(out):
    return pd.DataFrame(lines([]))


if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(ROWS):
        sys.exit(f"There is no row {unknown.pop()!r}. Choose from {', '.join(ROWS)}.")
    for number, line in enumerate(lines(sys.argv[1:])):
        for cells in [line.values()] if number else [line, ["---"] * len(line), line.values()]:
            print("|", " | ".join(cells), "|", flush=True)
