"""`timefuse predict`."""

from pathlib import Path
from typing import Annotated, Any

import pandas as pd
import typer

from timefuse import load
from timefuse.cli import terminal
from timefuse.cli.flags import numbers, option
from timefuse.cli.options import File, Overwrite, Reading
from timefuse.cli.reading import read_like
from timefuse.errors import InputError
from timefuse.estimators.survival import SurvivalModel
from timefuse.estimators.view import view
from timefuse.files import check_free, write_csv
from timefuse.spelling import as_text

EXAMPLES = "timefuse predict run/model.tfz new_visits.csv --out predictions.csv"


def predict(
    model: Annotated[Path, typer.Argument(metavar="MODEL", help="A model.tfz that fit wrote.", show_default=False)],
    file: File,
    *,
    out: Annotated[Path, option(None, "CSV", "The file for the predictions.")],
    overwrite: Overwrite = False,
    durations: Annotated[
        str | None,
        option(None, "VALUES", "For a Cox model: also give survival this long after each visit. A comma list."),
    ] = None,
    reading: Reading,
) -> None:
    """Predict for each visit in a file, keeping its rows, order and ids.

    Gives each class's probability, or for a Cox model a risk score. Include each subject's earlier \
visits, since they fill gaps. The file is read as in training, with the same --na-values; flags given \
here add codes and override the rest.
    """
    check_free(out, overwrite)
    if out.is_dir():
        raise InputError(f"{out} is a folder. Give --out the name of a file, such as predictions.csv.")
    if out.is_file() and any(source.exists() and out.samefile(source) for source in (model, file)):
        raise InputError(f"{out} is an input of this command. Choose another `out`.")
    fitted = load(model)
    if durations is not None and not isinstance(fitted, SurvivalModel):
        raise InputError(f"--durations needs a Cox model, but {model} is a model of classes.")
    spans = [] if durations is None else numbers(durations, "durations")
    inputs = view(fitted).inputs
    subject, time = (None if place is None else inputs.names[place] for place in (inputs.subject, inputs.time))

    with terminal.plain_warnings():
        visits = read_like(fitted, file, reading)
        for reason, count in visits.attrs["left_out"].items():
            terminal.notify(f"Skipped {reason}: {count:,}.")
        timed = visits if time is None else visits[visits[time].notna()]
        if timed.empty:
            raise InputError(f"Column {time!r} has no value on any row, so nothing can be predicted.")
        if untimed := len(visits) - len(timed):
            terminal.notify(f"Rows without {time!r} are kept, with empty predictions: {untimed:,}.")
        with terminal.stage("Predicting"):
            predictions = _predictions(fitted, timed[list(inputs.names)], spans)
    # Nullable types keep whole numbers whole beside a gap.
    keys = visits[[name for name in (subject, time) if name is not None]].convert_dtypes()
    write_csv(pd.concat([keys, predictions.reindex(visits.index)], axis=1), out)
    terminal.notify(f"Wrote {len(visits):,} rows to {out}.")


def _predictions(model: Any, visits: pd.DataFrame, durations: list[float]) -> pd.DataFrame:
    if isinstance(model, SurvivalModel):
        columns = {"risk_score": model.predict(visits)}
        if durations:
            curves = model.predict_survival(visits, durations).T
            columns |= {f"survival_{as_text(d)}": curve for d, curve in zip(durations, curves, strict=True)}
    else:
        probabilities = model.predict_proba(visits)
        columns = {"predicted_class": model.classes_.astype(object)[probabilities.argmax(axis=1)]}
        columns |= {
            f"probability_{as_text(label)}": share for label, share in zip(model.classes_, probabilities.T, strict=True)
        }
    return pd.DataFrame(columns, index=visits.index)
