"""The folder that an analysis writes."""

import shutil
from collections.abc import Callable, Collection, Mapping
from functools import partial
from pathlib import Path

import pandas as pd

from timefuse.analysis.record import RECORD, fit_entries, read_record, write_record
from timefuse.analysis.request import Origin, Request
from timefuse.errors import InputError
from timefuse.files import Folder, is_input, write_csv
from timefuse.options.catalogue import RunSettings
from timefuse.options.study_file import STUDY_FILE, read_study_file, study_text
from timefuse.progress import stage
from timefuse.report.run import Run
from timefuse.threads import rare_collection
from timefuse.warning import warn


def open_folder(out: Path, overwrite: bool, inputs: list[Path], command: str, names: Collection[str]) -> Folder:
    """Call this before the long work, so that a destination that cannot be used is found at once."""
    earlier, own = read_record(out)
    if earlier not in (None, command):
        raise InputError(
            f"{out} holds a result of 'timefuse {earlier}', which this would replace. Choose another `out`."
        )
    folder = Folder(out, overwrite, inputs, own)
    folder.check([*names, RECORD, "report.html"])
    return folder


def result_folder(out: Path, overwrite: bool, origin: Origin, more: Collection[str] = ()) -> Folder:
    options = origin.options
    written = {
        **dict.fromkeys(("model.tfz", "coefficients.csv", "importance.csv", "cohort.csv", *more), True),
        **dict.fromkeys(("exposure.csv", "exposure_details.csv"), options.exposure),
        **dict.fromkeys(("findings.csv", "associations.csv"), RunSettings.of(options).fdr),
        "intervals.csv": options.intervals,
        "stability.csv": options.bootstrap,
        "history.csv": options.solver == "paper",
        STUDY_FILE: not _repeats_itself(origin, out),
    }
    return open_folder(out, overwrite, origin.inputs, "fit", list(filter(written.get, written)))


def write_results(run: Run, origin: Origin, folder: Folder, more: Mapping[str, pd.DataFrame] | None = None) -> None:
    """A report that fails costs nothing else: the rest is saved, and a warning says so."""
    history = getattr(run.model, "history_", None)
    if history is not None:
        history = history.set_axis(range(1, len(history) + 1)).reset_index(names="iteration")
    details = None if run.exposures is None else run.exposures.details
    tables = {
        "findings.csv": run.findings and run.findings.table,
        "exposure.csv": run.exposures and run.exposures.table,
        "exposure_details.csv": details if details is not None and len(details) else None,
        "associations.csv": run.associations and run.associations.table,
        "cohort.csv": run.characteristics.table,
        "coefficients.csv": run.model.summary(),
        "importance.csv": run.importance,
        "intervals.csv": run.intervals,
        "stability.csv": run.stability,
        "history.csv": history,
        **(more or {}),
    }
    with stage("Drawing the report"), folder.staging() as draft:
        run.model.save(draft / "model.tfz")
        for name, table in tables.items():
            if table is not None:
                write_csv(table, draft / name)
        if not _repeats_itself(origin, folder.path):
            text = study_text(origin.file, origin.options, folder.path)
            (draft / STUDY_FILE).write_text(text, encoding="utf-8", errors="backslashreplace")
        failure = try_report(partial(_write_report, run), draft)
        write_record(fit_entries(run), draft)
    warn_of_failed_report(failure, f"The model and its tables are saved in {folder.path}")


def _write_report(run: Run, draft: Path) -> None:
    from timefuse.report.page import write_report  # loads Matplotlib, which other commands can do without

    write_report(run, draft)


@rare_collection
def try_report(write: Callable[[Path], None], draft: Path) -> Exception | None:
    """A report that fails costs no table. A full disk still stops the whole write, and leaves any earlier result."""
    try:
        write(draft)
    except OSError:
        raise
    except Exception as error:
        shutil.rmtree(draft / "figures", ignore_errors=True)
        return error
    return None


def warn_of_failed_report(failure: Exception | None, what_is_saved: str) -> None:
    if failure is not None:
        message = (
            f"{what_is_saved}, but the report could not be written "
            f"({type(failure).__name__}: {failure}). That is a fault in timefuse, and not in the data."
        )
        warn(message, RuntimeWarning)


def _repeats_itself(origin: Origin, out: Path) -> bool:
    """Whether the folder's study file is the one being run, with nothing overridden. It then stays as it is."""
    if origin.study_file is None or not is_input(out / STUDY_FILE, [origin.study_file]):
        return False
    written = Request(*read_study_file(origin.study_file)).origin
    return study_text(written.file, written.options, out) == study_text(origin.file, origin.options, out)
