"""Read text as dates, never guessing between day and month."""

import re
from typing import Literal, TypeGuard, overload

import numpy as np
import pandas as pd

from timefuse.errors import InputError, listing, private
from timefuse.issues import Fix, Suspected
from timefuse.reading.raw import RawColumn
from timefuse.reading.values.cells import MISSING_SIGNS, Spellings
from timefuse.reading.values.conventions import Ambiguous, Conventions

_OPTION = "`date_format`"
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]*\.?"
_CLOCK = r"(?:(?:,? |t|:)\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[ap]m)? ?(?:z|utc|[+-]\d\d(?::?\d\d)?)?)?"
_YEAR_FIRST = r"\d{4}[-/.]\d\d?[-/.]\d\d?|(?:19|20)\d\d-(?:0\d|1[012])"
_YEAR_LAST = r"\d\d?[-/.]\d\d?[-/.]\d{4}"
_WORDED = rf"\d\d?[-/. ]*{_MONTH}[-/, ]*\d{{4}}|{_MONTH} \d\d?,? \d{{4}}|{_MONTH}[- ]\d{{4}}"
_SHORT_YEAR = rf"\d\d?[-/]\d\d?[-/]\d\d|\d\d\.\d\d\.\d\d|\d\d?[-/ ]?{_MONTH}[-/ ]?\d\d"
_STORED = r"\d{4}-\d\d-\d\d(?: [\d:.]+)?"
# For each way to write a date in digits alone, the divisors that bring its year, month and day to the end.
_DIGITS = {"%Y%m%d": (10_000, 100, 1), "%d%m%Y": (1, 10_000, 1_000_000), "%m%d%Y": (1, 1_000_000, 10_000)}
_YEARS = 1880, 2100
# Fewer distinct numbers than this could all be dates by chance.
_FEWEST_DATES = 5


@overload
def parse_dates(cells: Spellings, expected: Literal[True]) -> np.ndarray: ...
@overload
def parse_dates(cells: Spellings, expected: bool) -> np.ndarray | None: ...
def parse_dates(cells: Spellings, expected: bool) -> np.ndarray | None:
    """The date of each row, or None if this is no column of dates. `expected` says that it must be one."""
    cells, conventions = cells.without(cells.match(MISSING_SIGNS)), cells.column.conventions
    if not expected and _are_seasons(cells):
        return None
    texts = pd.Series(cells.texts.to_pylist(), dtype=object)
    dates = None
    if conventions.date_format is not None:
        # A sheet's true dates arrive in ISO form, beside those that were typed as text.
        stored = _by_format(texts.where(cells.match(_STORED)), "ISO8601").astype("datetime64[us]")
        dates = _by_format(texts, conventions.date_format).astype("datetime64[us]").fillna(stored)
    if dates is None or (cells.share(dates.notna().to_numpy()) < 0.5 and not _must_fit_format(cells, conventions)):
        dates = _by_shape(cells, texts, conventions)
    if dates is None and not expected:
        return None
    strays = np.ones(len(texts), bool) if dates is None else dates.isna().to_numpy()
    if strays.any():
        name, unread = cells.column.name, texts[strays].tolist()
        # Only a code such as 00/00/0000 is sure to be nobody's data.
        codes = [Fix("na_values", {name: unread})] if all(re.fullmatch(r"[0189\W]+", text) for text in unread) else []
        raise Suspected(
            f"{cells.first(strays)}, which cannot be read as a date. Correct it, declare it missing with "
            f"`na_values`, give the {_OPTION}, or `exclude` the column.",
            *codes,
            Fix("exclude", [name]),
            kind="unreadable_date",
        )
    return cells.spread(pd.Series(dates).to_numpy(dtype="datetime64[us]"), "NaT")


def _must_fit_format(cells: Spellings, conventions: Conventions) -> bool:
    """Whether a later file has dates that look like those of training, so that they must mean the same."""
    shape = re.match(r"%[dm]([-/.])%[dm]", conventions.date_format or "")
    return bool(conventions.keeps_date_order and shape and cells.match(rf"\d\d?[{shape[1]}]\d\d?[{shape[1]}].*").any())


def dates_in_digits(column: RawColumn, numbers: np.ndarray, expected: bool) -> np.ndarray | None:
    """Numbers such as 20240325 or 25032024 as dates, or None. An `expected` date may also be a month, 202403."""
    if not np.fmax.reduce(numbers, initial=0) >= (1e5 if expected else 1e6):
        return None
    positions, distinct = pd.factorize(numbers)
    if (distinct % 1 != 0).any() or np.abs(distinct).max() >= 1e8:
        return None
    distinct = distinct.astype(np.int64)
    readings = {form: _from_digits(distinct, *divisors) for form, divisors in _DIGITS.items()}
    if expected:
        readings["%Y%m"] = _from_digits(distinct * 100 + 1, *_DIGITS["%Y%m%d"])
    valid = {form: int((~np.isnat(dates)).sum()) for form, dates in readings.items()}
    best, *others = [form for form in valid if valid[form] == max(valid.values())]
    strays = distinct[np.isnat(readings[best])]
    if valid[best] < (1 if expected else _FEWEST_DATES) or len(strays) > max(valid[best] / 10, 2 * expected):
        return None
    if column.conventions.date_format in others:
        best = column.conventions.date_format
    elif best == "%d%m%Y" != column.conventions.date_format and any(
        not np.array_equal(readings[best], readings[form], equal_nan=True) for form in others
    ):
        forms = Fix("date_format", best), Fix("date_format", others[0])
        raise Suspected(
            f"Column {column.name!r} holds dates in digits, in which the day or the month may come first. "
            f"Give {forms[0]} or {forms[1]}; or {Fix('as_is', [column.name])} if they are numbers.",
            *forms,
            kind="date_order",
        )
    if len(strays):
        missing, real = Fix("na_values", {column.name: sorted(strays.tolist())}), Fix("as_is", [column.name])
        raise Suspected(
            f"Column {column.name!r} holds dates in digits, but also {private(listing(strays))}. Correct that, "
            f"or declare it missing with `na_values`. If the column holds numbers, give {real}.",
            *([missing] if len(strays) <= 3 else []),
            real,
            kind="unreadable_date",
        )
    if not best.startswith("%Y"):
        column.conventions.date_formats_seen.add(best)
    return np.append(readings[best], np.datetime64("NaT", "D"))[positions].astype("datetime64[us]")


def _from_digits(numbers: np.ndarray, to_year: int, to_month: int, to_day: int) -> np.ndarray:
    year, month, day = numbers // to_year % 10_000, numbers // to_month % 100, numbers // to_day % 100
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    dates = months.astype("datetime64[D]") + (day - 1).astype("timedelta64[D]")
    valid = (_YEARS[0] <= year) & (year <= _YEARS[1]) & (month >= 1) & (month <= 12) & (numbers > 0) & (numbers < 1e8)
    return np.where(valid & (dates.astype("datetime64[M]") == months), dates, np.datetime64("NaT", "D"))


def is_compact(date_format: str | None) -> TypeGuard[str]:
    return date_format is not None and bool(re.fullmatch("(%[Yymd]){2,3}", date_format))


def fits_format(cells: Spellings, date_format: str | None) -> bool:
    """Whether digits such as 20240131 are all dates in the user's format, which takes all of its width."""
    if not is_compact(date_format):
        return False
    width = len(date_format) + 2 * ("%Y" in date_format)
    if not len(cells.texts) or not cells.match(rf"\d{{{width}}}").all():
        return False
    return bool(_by_format(pd.Series(cells.texts.to_pylist()), date_format).notna().all())


def _are_seasons(cells: Spellings) -> bool:
    """Whether 2009-10 and 2010-11 are survey or school years, and not October and November."""
    if len(cells.texts) < 2 or not cells.match(r"\d{4}-\d\d").all():
        return False
    return all((int(text[:4]) + 1) % 100 == int(text[5:]) for text in cells.texts.to_pylist())


def _by_format(texts: pd.Series, date_format: str) -> pd.Series:
    try:
        return pd.to_datetime(texts, format=date_format, errors="coerce", utc=True).dt.tz_localize(None)
    except (ValueError, re.error) as error:
        raise InputError(f"{_OPTION}: {error}. An example is '%d/%m/%Y'.") from None


def _by_shape(cells: Spellings, texts: pd.Series, conventions: Conventions) -> pd.Series | None:
    year_first, year_last, worded, short_year = (
        cells.match(f"(?i:(?:{shape}){_CLOCK})") for shape in (_YEAR_FIRST, _YEAR_LAST, _WORDED, _SHORT_YEAR)
    )
    if cells.share(year_first | year_last | worded | short_year) < 0.5:
        return None
    if short_year.any():
        mark = re.sub(r"[^-/. ]", "", texts[short_year].iloc[0])[:1]
        month = "%b" if re.search(_MONTH, texts[short_year].iloc[0].lower()) else "%m"
        forms = [mark.join(order) for order in (("%d", month, "%y"), (month, "%d", "%y"))]
        forms.sort(key=lambda form: -_by_format(texts, form).count())
        raise Suspected(
            f"{cells.first(short_year)}, a date without its century. Give the {_OPTION}, such as {forms[0]!r} "
            "(which reads 69 to 99 as 1969 to 1999), or `exclude` the column.",
            *(Fix("date_format", form) for form in forms),
            kind="date_century",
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
    mark = re.sub(r"\d", "", texts[year_last].iloc[0])[0]
    forms = [mark.join(order) for order in (("%d", "%m", "%Y"), ("%m", "%d", "%Y"))]
    if valid[True] != valid[False]:
        conventions.day_first_seen.add(order := valid[True] > valid[False])
        conventions.date_formats_seen.add(forms[not order])
        return readings[order]
    twofold = (day_first != readings[False]).to_numpy() & day_first.notna().to_numpy()
    # Nobody who writes 01.02.2024 puts the month first.
    if not twofold.any() or cells.match(r"\d+\..*")[year_last].all():
        return day_first
    if conventions.settled and len(conventions.day_first_seen) == 1:
        return readings[next(iter(conventions.day_first_seen))]
    raise Ambiguous(
        f"{cells.first(twofold)}, in which the day or the month may come first. "
        f"Give the {_OPTION}, such as {forms[0]!r} or {forms[1]!r}.",
        *(Fix("date_format", form) for form in forms),
        kind="date_order",
    )
