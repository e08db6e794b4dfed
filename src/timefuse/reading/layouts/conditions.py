"""Find the rows of one column that meet a condition of `where`."""

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from timefuse.errors import InputError, listing, private
from timefuse.reading.formats.frame_columns import is_opaque
from timefuse.reading.raw import RawColumn, Values
from timefuse.reading.values.cells import Spellings
from timefuse.spelling import as_text, fold, level_key, level_keys

_MIDNIGHT = r"[ T]00:00:00(\.0+)?$"
_NUMBER, _DATE = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?", r"\d{4}-\d\d-\d\d"
_RANGE = re.compile(rf"(?!\s*:\s*$)\s*(?P<low>{_DATE}|{_NUMBER})?\s*:\s*(?P<high>{_DATE}|{_NUMBER})?\s*")


def is_range(value: str) -> bool:
    return bool(_RANGE.fullmatch(value))


def with_plain_cells(column: RawColumn) -> RawColumn:
    """A data frame's sparse or other unusual column, with its values as text."""
    original = column.original
    if original is not None and is_opaque(original):
        texts = pa.array(list(map(as_text, original)), pa.string(), mask=original.isna().to_numpy())
        return replace(column, values=texts, original=None)
    if pa.types.is_nested(column.values.type) or column.values.type == pa.binary():
        raise InputError(f"`where`: column {column.name!r} holds lists or raw bytes, not single values.")
    return column


def rows_meeting(
    column: RawColumn, typed: Values, wanted: list[str], recoding: Mapping[str, str], required: bool
) -> np.ndarray:
    """Which rows hold one of the values or lie in one of the ranges. A `required` one must be met by some row.

    A value may be a cell, its label, or what `recoding` makes of it. `typed` are the column's values as read.
    """
    cells = _Cells(column)
    meets = np.zeros(len(typed), dtype=bool)
    for value in wanted:
        recoded_from = [old for old, new in recoding.items() if fold(new) == fold(value)]
        rows = np.any([cells.rows_with(spelling) for spelling in recoded_from or [value]], axis=0)
        # A text such as 12:30 is a value where the column has it.
        if is_range(value) and not rows.any():
            rows = _rows_within(column.name, typed, value)
        if required and not rows.any():
            raise InputError(
                f"`where`: no row has {private(repr(value))} in column {column.name!r}. "
                f"It holds {private(listing(sorted(map(as_text, cells.labelled)), 12) or 'nothing')}."
            )
        meets |= rows
    return meets


class _Cells:
    """The distinct cells of a column, in each form that a user may name them by."""

    def __init__(self, column: RawColumn) -> None:
        self._spellings = Spellings.of(column, {""})
        self._texts = pd.Series(self._spellings.texts.to_pylist(), dtype=object).replace(_MIDNIGHT, "", regex=True)
        labels = {level_key(code): label for code, label in column.value_labels.items()}
        self.labelled = self._texts.map(lambda text: labels.get(level_key(text), text))

    def rows_with(self, value: str) -> np.ndarray:
        texts = self._texts
        hits = (texts.map(fold) == fold(value)) | (self.labelled.map(fold) == fold(value))
        same_number = pd.to_numeric(texts, errors="coerce") == pd.to_numeric(value, errors="coerce")
        # 2 is also 2.0, but the code 007 is not 7 where the column has both.
        hits |= same_number & (texts.str.endswith(".0") | (not hits.any()))
        if not hits.any():
            hits = pd.Series(level_keys(texts), dtype=object) == level_key(value)
        return self._spellings.spread(hits.to_numpy(dtype=bool), False)


def _rows_within(name: str, typed: Values, limits: str) -> np.ndarray:
    """Both ends are included, and a date includes its whole day."""
    ends = [end.strip() for end in limits.split(":")]
    are_dates = [bool(re.fullmatch(_DATE, end)) for end in ends if end]
    values = np.asarray(typed)
    parse: Callable[[str], Any]
    if values.dtype.kind == "M" and all(are_dates):
        values, parse = values.astype("datetime64[D]"), np.datetime64
    elif values.dtype.kind in "iuf" and not any(are_dates):
        parse = values.dtype.type if values.dtype.kind == "f" else np.float64
    elif values.dtype.kind in "Miuf":
        held, example = ("dates", "2010-01-01:2015-12-31") if values.dtype.kind == "M" else ("numbers", "50:70")
        raise InputError(f"`where`: column {name!r} holds {held}, so its range must look like {example}.")
    else:
        raise InputError(
            f"`where`: a range such as {private(repr(limits))} needs numbers or dates, but column {name!r} holds text. "
            "List the values to keep, or name any codes for missing in `na_values`."
        )
    try:
        low, high = (parse(end) if end else None for end in ends)
    except ValueError:
        raise InputError(f"`where`: the range of {name!r} has a day that no calendar has.") from None
    if low is not None and high is not None and low > high:
        raise InputError(f"`where`: the range of {name!r} must have its lowest value first.")
    within = np.ones(len(values), dtype=bool)
    if low is not None:
        within &= values >= low
    if high is not None:
        within &= values <= high
    return within
