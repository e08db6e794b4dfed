"""Predictions for a table of visits, with its rows, order and ids."""

from collections.abc import Callable, Hashable

import numpy as np
import pandas as pd

from timefuse.analysis.as_trained import recipe_of
from timefuse.analysis.cohort import prepare
from timefuse.analysis.request import Data
from timefuse.errors import InputError
from timefuse.estimators.model import Model
from timefuse.estimators.survival import SurvivalModel
from timefuse.estimators.view import far_outside, view
from timefuse.features.opening import source_of
from timefuse.features.source import Source
from timefuse.options.catalogue import Options, Predicting
from timefuse.options.data_options import ReadingOptions
from timefuse.progress import announce, stage
from timefuse.spelling import as_text, inert
from timefuse.warning import warn, warnings_to


def predict_table(
    model: Model, data: Data, options: Predicting, tell: Callable[[str], object] = announce
) -> pd.DataFrame:
    """`tell` gets a remark if training's options were used to read the data."""
    return predictions_for(model, *read_new_visits(model, data, options, tell), options)


def predictions_for(model: Model, visits: pd.DataFrame, chosen: np.ndarray, options: Predicting) -> pd.DataFrame:
    subject, time = key_names(model)
    index, visits = visits.index, visits.reset_index(drop=True)
    timed = rows_with_a_time(visits, time, "predicted")
    if untimed := len(visits) - len(timed):
        warn(f"Rows without {time!r} are kept, with empty predictions: {untimed:,}.")
    with stage("Predicting"):
        source = source_of(in_training_order(model, timed))
        source.asked_for = chosen[timed.index]
        predictions = _predictions(model, source, options.durations or [])
    # Nullable types keep whole numbers whole beside a gap.
    keys = visits[[name for name in (subject, time) if name is not None]].convert_dtypes()
    return pd.concat([keys, predictions.reindex(visits.index)], axis=1).set_axis(index)[chosen]


def rows_with_a_time(visits: pd.DataFrame, time: Hashable, done: str) -> pd.DataFrame:
    """`done` ends the error's "nothing can be …"."""
    timed = visits if time is None else visits[visits[time].notna()]
    if timed.empty:
        raise InputError(f"Column {time!r} has no value on any row, so nothing can be {done}.")
    return timed


def read_new_visits(
    model: Model, data: Data, options: Predicting, tell: Callable[[str], object] = announce
) -> tuple[pd.DataFrame, np.ndarray]:
    """The columns that the model uses, and which rows were asked for. The others only lend their values."""
    if options.durations is not None and not isinstance(model, SurvivalModel):
        raise InputError("`durations` needs a Cox model, but this is a model of classes.")
    recipe = recipe_of(model)
    prepared = prepare(data, Options().overridden_by(options.only(ReadingOptions)), recipe)
    visits = prepared.unlabelled()
    for issue in prepared.issues:
        if issue.kind == "as_trained":
            tell(inert(issue.message))
        elif issue.kind == "rows_skipped":
            warn(issue.message)
    return visits.frame[[name for name in visits.frame if name not in recipe.optional]], visits.chosen


def key_names(model: Model) -> tuple[Hashable, Hashable]:
    """The columns of the subject and the time."""
    inputs = view(model).inputs
    subject, time = (None if place is None else inputs.names[place] for place in (inputs.subject, inputs.time))
    return subject, time


def in_training_order(model: Model, visits: pd.DataFrame) -> pd.DataFrame:
    """A model that was fitted to an array finds its columns by position."""
    inputs = view(model).inputs
    return visits if inputs.by_name else visits[list(inputs.names)]


def _predictions(model: Model, visits: Source, durations: list[float]) -> pd.DataFrame:
    if isinstance(model, SurvivalModel):
        columns = {"risk_score": model.predict(visits)}
        if durations:
            curves = model.predict_survival(visits, durations).T
            columns |= {f"survival_{as_text(d)}": curve for d, curve in zip(durations, curves, strict=True)}
    else:
        probabilities = model.predict_proba(visits)
        columns = {"predicted_class": np.asarray(model.classes_, dtype=object)[probabilities.argmax(axis=1)]}
        columns |= {
            f"probability_{as_text(label)}": share for label, share in zip(model.classes_, probabilities.T, strict=True)
        }
    with warnings_to(lambda _: None):  # predicting has given them
        if (marks := far_outside(model, visits)) is not None:
            columns["outside_training"] = marks
    return pd.DataFrame(columns, index=visits.index)
