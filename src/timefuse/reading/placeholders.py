"""Warn of values that likely stand for "missing", but were not declared so."""

import numpy as np

from timefuse.errors import listing
from timefuse.reading.raw import Log, RawColumn
from timefuse.spelling import as_text

_USUAL_CODES = (-7, -8, -9, -77, -88, -99, -777, -888, -999, -9999)
# Among fewer other values, a lone -9 is as likely a change score.
_FEWEST_OTHERS = 10
_FAR_DATES = np.datetime64("2200-01-01")
_FIX = "If it means missing, list it in `na_values`."


def doubt_negative_codes(column: RawColumn, numbers: np.ndarray, log: Log) -> None:
    negative = numbers[numbers < 0]
    # The first value settles most columns.
    if not len(negative) or negative[0] not in _USUAL_CODES:
        return
    if np.isin(negative, _USUAL_CODES).all() and (numbers >= 0).sum() >= _FEWEST_OTHERS:
        log.doubt(
            f"Column {column.name!r} has no negative value but {listing(map(as_text, np.unique(negative)))}, "
            f"which was read as a number. {_FIX}"
        )


def doubt_far_dates(column: RawColumn, dates: np.ndarray, log: Log) -> None:
    if (far := dates >= _FAR_DATES).any():
        log.doubt(f"{column.cell(int(far.argmax()))}, which was read as a date. {_FIX}")
