"""Read text as dates, never guessing between day and month."""

import re

import numpy as np
import pandas as pd

from timefuse.errors import InputError
from timefuse.reading.cells import MISSING_SIGNS, Cells
from timefuse.reading.conventions import Ambiguous, Conventions

_OPTION = "`date_format`"
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]*\.?"
_CLOCK = r"(?:(?:,? |t|:)\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[ap]m)? ?(?:z|utc|[+-]\d\d(?::?\d\d)?)?)?"
_YEAR_FIRST = r"\d{4}[-/.]\d\d?[-/.]\d\d?|(?:19|20)\d\d-(?:0\d|1[012])"
_YEAR_LAST = r"\d\d?[-/.]\d\d?[-/.]\d{4}"
_WORDED = rf"\d\d?[-/. ]*{_MONTH}[-/, ]*\d{{4}}|{_MONTH} \d\d?,? \d{{4}}|{_MONTH}[- ]\d{{4}}"
_SHORT_YEAR = rf"\d\d?[-/]\d\d?[-/]\d\d|\d\d\.\d\d\.\d\d|\d\d?[-/ ]?{_MONTH}[-/ ]?\d\d"
_STORED = r"\d{4}-\d\d-\d\d(?: [\d:.]+)?"


def parse_dates(cells: Cells, conventions: Conventions, expected: bool) -> np.ndarray | None:
    """The date of each row, or None if this is no column of dates. `expected` says that it must be one."""
    cells = cells.without(cells.match(MISSING_SIGNS))
    if not expected and _are_seasons(cells):
        return None
    texts = pd.Series(cells.texts.to_pylist(), dtype=object)
    dates = None
    if conventions.date_format is not None:
        # A sheet's true dates arrive in ISO form, beside those that were typed as text.
        stored = _by_format(texts.where(cells.match(_STORED)), "ISO8601").astype("datetime64[us]")
        dates = _by_format(texts, conventions.date_format).astype("datetime64[us]").fillna(stored)
    if dates is None or cells.share(dates.notna().to_numpy()) < 0.5:
        dates = _by_shape(cells, texts, conventions)
    if dates is None and not expected:
        return None
    strays = np.ones(len(texts), bool) if dates is None else dates.isna().to_numpy()
    if strays.any():
        raise InputError(
            f"{cells.first(strays)}, which cannot be read as a date. Correct it, declare it missing with "
            f"`na_values`, give the {_OPTION}, or `exclude` the column."
        )
    return cells.spread(pd.Series(dates).to_numpy(dtype="datetime64[us]"), "NaT")


def fits_format(cells: Cells, date_format: str | None) -> bool:
    """Whether digits such as 20240131 are all dates in the user's format, which takes all of its width."""
    if date_format is None or not re.fullmatch("(%[Yymd]){2,3}", date_format):
        return False
    width = len(date_format) + 2 * ("%Y" in date_format)
    if not len(cells.texts) or not cells.match(rf"\d{{{width}}}").all():
        return False
    return bool(_by_format(pd.Series(cells.texts.to_pylist()), date_format).notna().all())


def _are_seasons(cells: Cells) -> bool:
    """Whether 2009-10 and 2010-11 are survey or school years, and not October and November."""
    if len(cells.texts) < 2 or not cells.match(r"\d{4}-\d\d").all():
        return False
    return all((int(text[:4]) + 1) % 100 == int(text[5:]) for text in cells.texts.to_pylist())


def _by_format(texts: pd.Series, date_format: str) -> pd.Series:
    try:
        return pd.to_datetime(texts, format=date_format, errors="coerce", utc=True).dt.tz_localize(None)
    except (ValueError, re.error) as error:
        raise InputError(f"{_OPTION}: {error}. An example is '%d/%m/%Y'.") from None


def _by_shape(cells: Cells, texts: pd.Series, conventions: Conventions) -> pd.Series | None:
    year_first, year_last, worded, short_year = (
        cells.match(f"(?i:(?:{shape}){_CLOCK})") for shape in (_YEAR_FIRST, _YEAR_LAST, _WORDED, _SHORT_YEAR)
    )
    if cells.share(year_first | year_last | worded | short_year) < 0.5:
        return None
    if short_year.any():
        raise InputError(
            f"{cells.first(short_year)}, a date without its century. Give the {_OPTION}, such as '%d/%m/%y' "
            "(which reads 69 to 99 as 1969 to 1999), or `exclude` the column."
        )
    # The day on the clinic's wall counts, so offsets from UTC are dropped.
    texts = texts.str.replace(r"(?i)(:\d\d(?:\.\d+)?) ?(?:z|utc|[+-]\d\d(?::?\d\d)?)$", r"\1", regex=True)
    texts = texts.str.replace(r"(?<=\d{4})[:,] ?(?=\d\d?:)", " ", regex=True)

    def with_year_last_as(order: str) -> pd.Series:
        iso = texts.str.replace(r"^(\d\d?)[-/.](\d\d?)[-/.](\d{4})", order, regex=True)
        dates = _by_format(iso.where(year_first | year_last), "ISO8601").astype("datetime64[us]")
        # The lenient parser would swap an impossible month with the day, so it only gets possible ones.
        rest = dates.isna() & (worded | iso.str.match(r"(?i)\d{4}\D(0?[1-9]|1[012])\D.*[ap]m$"))
        return dates.fillna(_by_format(iso.where(rest), "mixed").astype("datetime64[us]"))

    day_first = with_year_last_as(r"\3-\2-\1")
    if not year_last.any():
        return day_first
    readings = {True: day_first, False: with_year_last_as(r"\3-\1-\2")}
    valid = {order: int(dates.count()) for order, dates in readings.items()}
    if valid[True] != valid[False]:
        conventions.day_first_seen.add(order := valid[True] > valid[False])
        return readings[order]
    twofold = (day_first != readings[False]).to_numpy() & day_first.notna().to_numpy()
    # Nobody who writes 01.02.2024 puts the month first.
    if not twofold.any() or cells.match(r"\d+\..*")[year_last].all():
        return day_first
    if conventions.settled and len(conventions.day_first_seen) == 1:
        return readings[next(iter(conventions.day_first_seen))]
    raise Ambiguous(
        f"{cells.first(twofold)}, in which the day or the month may come first. "
        f"Give the {_OPTION}, such as '%d/%m/%Y' or '%m/%d/%Y'."
    )
