"""Put times of any type on one numeric scale, on which a horizon can be added."""

import re
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Literal

import numpy as np
import pandas as pd

from timefuse.errors import InputError, listing, private
from timefuse.vocabulary import DAYS_IN as DAYS_IN
from timefuse.vocabulary import Unit as Unit

Kind = Literal["numbers", "dates", "durations", "ordered categories"]
Span = float | str | timedelta | np.timedelta64

_UNIT_WORDS: dict[Unit, str] = {
    "hours": r"hours?$|^hrs?$",
    "days": r"days?$|^(dy|ady|dys)$",
    "weeks": r"weeks?$|^wks?$",
    "months": r"months?$|^(mo|mos|mon|mths?|agemos?)$",
    "years": r"years?$|yrs?$",
}
OLDEST_AGE = 125
CALENDAR_YEARS = 1850, 2100
_AGE_WORD = re.compile(r"(visit|vis|cur|current|exam)?age(?!n).*|alter|edad|leeftijd")
_DAY = pd.Timedelta(days=1)


@dataclass(frozen=True)
class TimeScale:
    """Times as floats (days for dates, ranks for ordered categories), equal when within `slack`.

    Dates are as a clock on the wall shows them, so that summer time does not move a visit off its day. Where they
    have a time zone, `utc_offset` is how far that clock is ahead, in days.
    """

    values: np.ndarray
    kind: Kind
    slack: float
    name: str = ""
    declared_unit: Unit | None = None
    utc_offset: np.ndarray | None = None

    @property
    def unit(self) -> Unit | None:
        """The unit, where it is declared or the type or name tells it. Ages are in years unless they are too large."""
        if self.kind != "numbers":
            return None if self.kind == "ordered categories" else "days"
        if named := self.declared_unit or unit_in_name(self.name):
            return named
        lowest, highest = np.fmin.reduce(self.values, initial=np.inf), np.fmax.reduce(self.values, initial=0)
        is_year = CALENDAR_YEARS[0] <= lowest <= highest <= CALENDAR_YEARS[1]
        return "years" if is_year or (self.is_age and highest <= OLDEST_AGE) else None

    @property
    def is_age(self) -> bool:
        return self.kind == "numbers" and any(map(_AGE_WORD.fullmatch, words(self.name)))

    def in_unit(self, unit: Unit | None) -> "TimeScale":
        """With the unit that the user declares."""
        if unit not in (None, *DAYS_IN):
            raise InputError(f"`time_unit` must be one of {listing(DAYS_IN)}, but is {unit!r}.")
        if unit and self.kind != "numbers" and unit != self.unit:
            counted = ", which are counted in days" if self.unit else ", which have no unit"
            raise InputError(f"`time_unit` is {unit}, but the time column holds {self.kind}{counted}. Leave it out.")
        return replace(self, declared_unit=unit)

    def as_instants(self) -> "TimeScale":
        """In UTC, where the difference of two times is the time that passed."""
        return self if self.utc_offset is None else replace(self, values=self.values - self.utc_offset, utc_offset=None)

    def span(self, length: Span, option: str) -> float:
        """A positive length of time on this scale."""
        in_days = self.kind in ("dates", "durations")
        try:
            span = np.nan if isinstance(length, timedelta | np.timedelta64) else float(length)
        except (TypeError, ValueError):
            span = np.nan
        if np.isnan(span) and in_days:
            try:
                span = float(pd.Timedelta(length) / _DAY)
            except (TypeError, ValueError):
                span = np.nan
        if not 0 < span < np.inf:
            unit = "of days, or a duration such as '365 days'" if in_days else "in the unit of the time column"
            raise InputError(f"{option} must be a positive number {unit}, but is {length!r}.")
        return span

    def bins(self, times: np.ndarray, step: float) -> np.ndarray:
        """The number of each time's bin; the slack keeps 0.3 / 0.1 out of bin 2."""
        return np.floor((times + self.slack) / step)


def read_time_scale(column: pd.Series, option: str) -> TimeScale:
    """The times in a column of numbers, dates, durations or ordered categories."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        if column.cat.ordered and column.cat.categories.dtype.kind not in "iufmM":
            codes = column.cat.codes.to_numpy()
            return TimeScale(np.where(codes < 0, np.nan, codes), "ordered categories", 1e-9)
        column = column.astype(object)
    content = pd.api.types.infer_dtype(column, skipna=True) if column.dtype == object else ""
    kind: Kind = "numbers"
    name, utc_offset = str(column.name), None
    if column.dtype.kind == "M" or content in ("date", "datetime", "datetime64"):
        mixed_zones = bool(content) and len({str(getattr(date, "tzinfo", None)) for date in column.dropna()}) > 1
        dates = pd.DatetimeIndex(pd.to_datetime(column.astype(object) if content else column, utc=mixed_zones))
        if dates.tz is not None:
            utc_offset = np.asarray((dates.tz_localize(None) - dates.tz_convert(None)) / _DAY)
        column, kind = pd.Series((dates.tz_localize(None) - pd.Timestamp(0).as_unit("s")) / _DAY), "dates"
    elif column.dtype.kind == "m" or content == "timedelta":
        column, kind = pd.Series(pd.TimedeltaIndex(column) / _DAY), "durations"
    numbers = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    unusable = ~np.isfinite(numbers) & column.notna().to_numpy()
    if unusable.any():
        raise InputError(
            f"{option}: column {column.name!r} holds {private(repr(str(column[unusable].iloc[0])))}, "
            "but times must be finite numbers, dates or ordered categories. Correct it, or recode names of visits "
            "as numbers, such as the months since baseline."
        )
    largest = np.abs(numbers[np.isfinite(numbers)]).max(initial=0.0)
    coarse = column.dtype.kind == "f" and getattr(column.dtype, "subtype", column.dtype).itemsize <= 4
    return TimeScale(numbers, kind, float(largest * (2.5e-7 if coarse else 1e-12)), name, utc_offset=utc_offset)


def words(name: object) -> list[str]:
    """The words of a column's name: fu and days in fu_days or FuDays."""
    return re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name)).lower())


def unit_in_name(name: object) -> Unit | None:
    units = [unit for unit, pattern in _UNIT_WORDS.items() if any(re.search(pattern, word) for word in words(name))]
    return units[0] if len(units) == 1 else None
