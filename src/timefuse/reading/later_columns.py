"""Find the dates and calendar years that lie after the visit on whose row they stand. Those were not known at it."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from timefuse.errors import listing
from timefuse.issues import Fix, Issue, Severity
from timefuse.reading.log import Log
from timefuse.reading.raw import Values
from timefuse.reading.read_options import ReadOptions
from timefuse.spelling import as_names, fold

_FIRST_YEAR, _LAST_YEAR = 1700, 2200
# Some files write 0 or 9999 for never.
_NEVER = (0, 9999)
# A few dates may be mistyped.
_FEWEST_ROWS, _OFTEN = 5, 0.05
_NEARLY_ALL = 0.99
# The years in a subject's life lie no farther from those of the visits, unlike most amounts near 2,000.
_MOST_YEARS_BEFORE, _MOST_YEARS_AFTER = 125, 100
_DAY = 1 / 365.2425
_SAMPLE = 100


class LaterColumn(NamedTuple):
    name: str
    share: float  # of its values, that lie after their visit
    flags: list[str]  # the columns that say whether it is filled in


class _Calendar(NamedTuple):
    years: np.ndarray  # with their fractions
    precision: float


def suspect_later_columns(values: Mapping[str, Values], time: str, options: ReadOptions, log: Log) -> None:
    """Stop at each, even if `predictors` names it. The time must not yet have been turned into an age."""
    roles = [options.subject, time, options.birth_date, *as_names(options.ages), *options.outcome_columns]
    taken = set(map(fold, filter(None, roles)))
    predictors = {name: column for name, column in values.items() if fold(name) not in taken}
    found = [later for later in later_columns(values[time], predictors) if not options.is_real(later.name)]
    if not found:
        return
    names = [name for later in found for name in (later.name, *later.flags) if not options.is_real(name)]
    names = list(dict.fromkeys(names))
    exclude = Fix("exclude", [*as_names(options.exclude), *names])
    shares = listing((f"{later.name!r} ({later.share:.0%} of its values)" for later in found), 12)
    flags = [name for name in names if name not in {later.name for later in found}]
    told = f" Whether that happened is told by {listing(map(repr, flags), 12)}." if flags else ""
    message = (
        f"Some dates or years lie after the visit in {time!r}, so they record what happened later and were not known "
        f"at it: {shares}.{told} Give {exclude}. To study a treatment that starts later, split follow-up at its start, "
        "and give `stop`. `as_is` keeps a date that was fixed in advance."
    )
    log.issues.append(Issue("later_column", Severity.STOP, message, (exclude,), tuple(names)))


def later_columns(visit_times: Values, columns: Mapping[str, Values]) -> list[LaterColumn]:
    """Those of `columns` that often lie after the visit, if the visits have dates or calendar years."""
    visits = _on_calendar(visit_times)
    if visits is None:
        return []
    found = []
    for name, values in columns.items():
        moments = _on_calendar(values)
        if moments is not None and (share := _share_after(moments, visits)):
            happened = ~np.isnan(moments.years)
            flags = [other for other in columns if other != name and _says_whether(columns[other], happened)]
            found.append(LaterColumn(name, share, flags))
    return found


def calendar_years(values: Values) -> np.ndarray | None:
    """Dates, or numbers that may be calendar years, as years with their fractions."""
    moments = _on_calendar(values)
    return None if moments is None else moments.years


def _on_calendar(values: Values) -> _Calendar | None:
    if values.dtype.kind == "M":
        dates = pd.DatetimeIndex(values)
        years = dates.year + (dates.day_of_year - 0.5) / (365 + dates.is_leap_year)
        return _Calendar(np.asarray(years, dtype=float), _DAY / 2) if dates.notna().any() else None
    if values.dtype.kind not in "iuf" or isinstance(values.dtype, pd.SparseDtype):
        return None
    # In a table of thousands of columns, the first rows clear nearly all.
    if np.mean(~_may_be_years(_as_floats(values[:_SAMPLE]))) > 0.1:
        return None
    years = _as_floats(values)
    years = np.where(np.isin(years, _NEVER), np.nan, years)
    known = years[~np.isnan(years)]
    if not len(known) or _may_be_years(known).mean() < _NEARLY_ALL:
        return None
    precision = next((unit for unit in (1, 0.1, 0.01) if np.allclose(known / unit, np.round(known / unit), 0)), _DAY)
    return _Calendar(years, precision)


def _as_floats(values: Values) -> np.ndarray:
    return values.astype(float) if isinstance(values, np.ndarray) else values.to_numpy(dtype=float, na_value=np.nan)


def _may_be_years(numbers: np.ndarray) -> np.ndarray:
    return ~((numbers < _FIRST_YEAR) | (numbers > _LAST_YEAR)) | np.isin(numbers, _NEVER)


def _share_after(moments: _Calendar, visits: _Calendar) -> float:
    """0 unless it is often. The year 2003 is not after a visit in June 2003, nor that June after a visit in 2003."""
    ahead = moments.years - visits.years
    ahead = ahead[~np.isnan(ahead)]
    if not len(ahead) or np.mean((ahead > -_MOST_YEARS_BEFORE) & (ahead < _MOST_YEARS_AFTER)) < _NEARLY_ALL:
        return 0.0
    # A fiscal year, or a date that is set a year ahead for everyone, only restates the visit's.
    if np.ptp(ahead) < 3 * _DAY:
        return 0.0
    margin = 0 if moments.precision == 1 > visits.precision else 0.999 * max(moments.precision, visits.precision)
    after = ahead > margin
    return float(after.mean()) if after.sum() >= max(_FEWEST_ROWS, _OFTEN * len(ahead)) else 0.0


def _says_whether(values: Values, happened: np.ndarray) -> bool:
    if min(happened.sum(), (~happened).sum()) < _FEWEST_ROWS or len(pd.unique(values[:_SAMPLE])) > 2:
        return False
    codes = pd.factorize(values)[0]
    return bool(np.array_equal(codes == codes[happened.argmax()], happened))
