"""Explanations for a table of visits, which go with its predictions row by row."""

import pandas as pd

from timefuse.analysis.predictions import in_training_order, key_names, rows_with_a_time
from timefuse.compiled import Array
from timefuse.estimators.explanation import row_names
from timefuse.estimators.model import Model
from timefuse.progress import stage
from timefuse.warning import warn


def explain_table(model: Model, visits: pd.DataFrame, chosen: Array, by_position: bool = False) -> pd.DataFrame:
    """Of the `chosen` visits. `row` is their label in the table of predictions, or else their position there."""
    names = pd.RangeIndex(chosen.sum()) if by_position else row_names(visits.index[chosen])
    time, visits = key_names(model)[1], visits.reset_index(drop=True)
    timed = rows_with_a_time(visits, time, "explained")
    if untimed := len(visits) - len(timed):
        warn(f"Rows without {time!r} have no prediction to explain: {untimed:,}.")
    with stage("Explaining"):
        table = model.explain(in_training_order(model, timed))
    table = table[chosen[table["row"]]].reset_index(drop=True)
    return table.assign(row=names[chosen.cumsum()[table["row"]] - 1])
