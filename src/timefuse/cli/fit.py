"""`timefuse fit`."""

from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from timefuse.cli import terminal
from timefuse.cli.flags import argument
from timefuse.options.catalogue import Options, Output

if TYPE_CHECKING:
    from timefuse.report.run import Run

EXAMPLE = """timefuse fit visits.csv --subject id --time age --outcome status \\
    --horizon 10 --absorbing death --out run"""
# The exit status of a run that saved all but its report.
_WITHOUT_REPORT = 1


def fit(file: Annotated[Path, argument("FILE")], options: Options) -> None:
    """Analyse a cohort. FILE has a row for each visit, or is a study.toml.

    It may be CSV, TSV, Excel, Parquet, Stata, SPSS, SAS or R, or a folder of Parquet files. Flags override a study
    file. --out, by default timefuse-run, gets report.html,
    findings.csv, model.tfz, the study.toml that repeats the run, and more.
    """
    from timefuse.analysis.request import read_request
    from timefuse.analysis.saving import result_folder, write_results
    from timefuse.analysis.steps import run_steps

    request = read_request(file, options)
    out = destination(request.options, "timefuse-run")
    folder = result_folder(out, bool(request.options.overwrite), request.origin)
    terminal.announce_compilation(request.options.jobs)
    run = run_steps(request)
    write_results(run, request.origin, folder)
    show_result(run, out)


def destination(options: Output, default: str) -> Path:
    """Without --out or --overwrite, a name that is not taken."""
    return options.out or (Path(default) if options.overwrite else unused(default))


def unused(name: str) -> Path:
    first = Path(name)
    paths = (first.with_stem(f"{first.stem}-{number}") if number > 1 else first for number in count(1))
    return next(path for path in paths if not path.exists())


def show_result(run: "Run", out: Path) -> None:
    from timefuse.report.summary import summary_lines

    for line in summary_lines(run):
        terminal.say(line)
    if not (out / "report.html").exists():
        raise typer.Exit(_WITHOUT_REPORT)
    terminal.say()
    terminal.say(f"Open {out / 'report.html'}. The model and its tables are beside it.")
