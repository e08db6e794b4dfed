"""Read subjects' ids without changing how they are spelt."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from timefuse.errors import listing, private
from timefuse.issues import Suspected
from timefuse.reading.log import Log
from timefuse.reading.raw import Values
from timefuse.reading.values.cells import Spellings
from timefuse.spelling import fold, tidy

_INTEGER = r"0|-?[1-9]\d{0,17}"


def parse_identifiers(cells: Spellings, log: Log) -> Values:
    """Integers if they all print back as typed, and text otherwise."""
    # One gap makes pandas write every id as 1.0.
    if cells.match(_INTEGER).all() or cells.match(rf"(?:{_INTEGER})[.,]0").all():
        whole = pc.replace_substring_regex(cells.texts, "[.,]0$", "")
        ids = cells.spread(whole.cast(pa.int64()).to_numpy(), 0)
        return pd.arrays.IntegerArray(ids, cells.codes < 0) if (cells.codes < 0).any() else ids
    rounded = cells.match(r"\d[.,]\d+E\+\d\d")
    if rounded.any():
        raise Suspected(
            f"{cells.first(rounded)}: a spreadsheet has rounded the ids, so people may share one. "
            "Export the column again as text.",
            kind="rounded_ids",
        )
    positions, ids = pd.factorize(np.array([tidy(text) for text in cells.texts.to_pylist()], object), sort=True)
    alike = pd.Series(ids).groupby([re.sub(r"^0+|\.0$", "", fold(text)) for text in ids]).transform("size") > 1
    if alike.any():
        log.doubt(
            f"Column {cells.column.name!r} has ids that differ only in letter case or zeros "
            f"({private(listing(map(repr, ids[alike])))}). They count as different subjects; "
            "if they are one, spell them alike.",
            kind="similar_ids",
        )
    return pd.Categorical.from_codes(cells.spread(positions, -1), ids.tolist())
