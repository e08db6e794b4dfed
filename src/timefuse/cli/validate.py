"""`timefuse validate`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

from timefuse.cli import terminal
from timefuse.cli.fit import destination
from timefuse.cli.flags import argument
from timefuse.options.catalogue import Validating

EXAMPLE = "timefuse validate run/model.tfz other.csv --by sex --out check"


def validate(
    model: Annotated[Path, argument("MODEL")], file: Annotated[Path, argument("FILE")], options: Validating
) -> None:
    """Score a saved model on another cohort, with no refitting.

    FILE is read and labelled as in training, unless flags say otherwise. The folder, by default timefuse-validation,
    gets report.html, run.json, the scores, and how the predictors differ from training's.
    """
    from timefuse.analysis.validation import run_validation

    out = destination(options, "timefuse-validation")
    for line in repr(run_validation(model, file, replace(options, out=out))).splitlines():
        terminal.say(line)
    terminal.say()
    terminal.say(f"Open {out / 'report.html'}.")
