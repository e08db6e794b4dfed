"""`timefuse predict`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from timefuse.cli import terminal
from timefuse.cli.flags import argument
from timefuse.errors import InputError
from timefuse.files import check_free, local_path, write_csv
from timefuse.options.catalogue import Predicting
from timefuse.options.kinds import File, Switch

EXAMPLE = "timefuse predict run/model.tfz new_visits.csv --out predictions.csv"


@dataclass(frozen=True, kw_only=True)
class _PredictFlags(Predicting):
    """Output"""

    out: Annotated[Path | None, File("CSV", "The file for the predictions. Required.", common=True)] = None
    explain: Annotated[
        Path | None, File("CSV", "Also write what each predictor adds to each prediction.", common=True)
    ] = None
    overwrite: Annotated[bool | None, Switch("", "Replace that file if it exists.", common=True)] = None


def predict(
    model: Annotated[Path, argument("MODEL")], file: Annotated[Path, argument("FILE")], options: _PredictFlags
) -> None:
    """Predict for each visit in FILE, keeping its rows, order and ids.

    Gives each class's probability, or for a Cox model a risk score. Include each subject's earlier visits, since
    they fill gaps. The file is read as in training; flags given here add codes and override the rest.
    """
    from timefuse.analysis.as_trained import over_trained_reading, recipe_of
    from timefuse.analysis.explanations import explain_table
    from timefuse.analysis.predictions import predictions_for, read_new_visits
    from timefuse.loading import load

    if options.out is None:
        raise InputError("`out` is required: the file for the predictions, such as predictions.csv.")
    model, file = local_path(model), local_path(file)
    fitted = load(model)
    joined = over_trained_reading(options, recipe_of(fitted)).joined_files
    if options.explain is not None and options.explain.resolve() == options.out.resolve():
        raise InputError("`explain` and `out` name the same file. Give each its own.")
    for target in filter(None, (options.out, options.explain)):
        check_free(target, bool(options.overwrite), [model, file, *joined])
    visits, chosen = read_new_visits(fitted, file, options, terminal.notify)
    table = predictions_for(fitted, visits, chosen, options)
    write_csv(table, options.out)
    terminal.notify(f"Wrote {len(table):,} {'row' if len(table) == 1 else 'rows'} to {options.out}.")
    if options.explain is not None:
        # The terminal shows a warning once, although explaining gives those of predicting again.
        write_csv(explain_table(fitted, visits, chosen, by_position=True), options.explain)
        terminal.notify(f"Wrote their explanations to {options.explain}.")
