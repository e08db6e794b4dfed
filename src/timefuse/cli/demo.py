"""`timefuse demo`."""

import shlex
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from timefuse.cli import terminal
from timefuse.cli.fit import destination, show_result
from timefuse.files import write_csv
from timefuse.options.catalogue import Options, Output

_VISITS, _TRUTH = "simulated.csv", "truth.csv"
_STUDY = Options(subject="id", time="age", outcome="status", horizon=10, absorbing=["death"], base_class="normal")


def demo(options: Output) -> None:
    """Run the whole job on a simulated ageing cohort.

    Predicts who is normal, has dementia or has died ten years on. The folder, by default timefuse-demo, gets all
    that fit writes, the visits as simulated.csv, and the effects that they were drawn with as truth.csv.
    """
    from timefuse.analysis.request import Origin, Request
    from timefuse.analysis.saving import result_folder, write_results
    from timefuse.analysis.steps import run_steps
    from timefuse.simulate import demo_cohort

    out, tables = destination(options, "timefuse-demo"), dict(zip((_VISITS, _TRUTH), demo_cohort(), strict=True))
    origin = Origin(out / _VISITS, _STUDY)
    folder = result_folder(out, bool(options.overwrite), Origin(None, _STUDY), more=tables)
    terminal.say("This cohort is simulated: no real person is in it.")
    terminal.announce_compilation()
    with TemporaryDirectory() as scratch:  # through a file, so that the command shown below repeats the run
        write_csv(tables[_VISITS], Path(scratch, _VISITS))
        run = run_steps(Request(Path(scratch, _VISITS), _STUDY))
    run = replace(run, file=out / _VISITS, simulated=True)
    write_results(run, origin, folder, more=tables)
    show_result(run, out)
    terminal.say(f"The true effects are in {out / _TRUTH}. This command does the same for any file:")
    terminal.show_command(f"timefuse fit {shlex.quote(str(run.file))} {_STUDY.as_flags()} --out run")
