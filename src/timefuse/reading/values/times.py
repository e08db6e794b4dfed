"""Make the time a number: from the names of visits, or from dates and a date of birth."""

import numpy as np
import pandas as pd

from timefuse.errors import InputError
from timefuse.issues import Fix, Suspected
from timefuse.reading.log import Log
from timefuse.reading.raw import RawColumn, Values
from timefuse.reading.read_options import ReadOptions
from timefuse.reading.values.visit_names import full_years, times_of
from timefuse.spelling import as_text, level_key

_OLDEST = 125
_CALENDAR_YEARS = 1800, 2200


def numbered_visits(column: RawColumn, values: Values, options: ReadOptions, log: Log) -> Values:
    """Visit names as numbers. Other times stay, and so do ordered categories, unless `time_order` lists them."""
    is_text = isinstance(values, pd.Categorical) and not values.ordered
    if values.dtype.kind == "M" or not (is_text or (options.visit_times and not options.wide)):
        return values
    positions, distinct = pd.factorize(values, sort=column.levels is not None)
    listed = set(map(level_key, options.visit_times))
    labels = {code: label for code, label in column.value_labels.items() if level_key(label) in listed}
    names = [labels.get(value, as_text(value)) for value in distinct.tolist()]
    if not is_text and options.recipe is not None and listed.isdisjoint(map(level_key, names)):
        return values
    times = np.array([*times_of(names, f"the visits in column {column.name!r}", options, log), np.nan])[positions]
    how = "`time_order`" if options.visit_times else "the numbers in them"
    log.note(
        f"Column {column.name!r}: the names of {len(names):,} visits were turned into times by {how}.",
        kind="visit_names",
    )
    return times.astype(np.int64) if (times % 1 == 0).all() else times


def suspect_wrapped_years(name: str, values: Values, log: Log) -> None:
    """Years such as 98, 99, 0 and 1 would put the last visits first."""
    if values.dtype.kind not in "iuf" or len(distinct := pd.Series(values).dropna().unique()) > 100:
        return
    short = sorted(distinct.tolist())
    years = full_years(short)
    late = [as_text(year) for year in short if year > 50]
    # A lone 99 is more likely a code for missing, of which the column is then suspected already.
    if years and (len(late) > 1 or late != ["99"]):
        order = Fix("time_order", {as_text(a): int(b) for b, a in sorted(zip(years, short, strict=True))})
        missing, real = Fix("na_values", {name: late}), Fix("as_is", [name])
        log.withdraw(name)
        log.suspect(
            f"Column {name!r} may hold years without their century. If so, give {order}. If its high values mean "
            f"missing, give {missing}; if they are the latest times, {real}.",
            order,
            missing,
            real,
            kind="wrapped_years",
            column=name,
        )


def births_by_subject(column: RawColumn, births: Values, subjects: Values | None, real: bool) -> pd.Series:
    """Each row's date or year of birth, which some exports fill on a subject's first row alone."""
    born = _naive(births)
    if born.dtype.kind not in "Miuf":
        raise InputError(f"`birth_date`: column {column.name!r} holds no dates. If it does, give the `date_format`.")
    if subjects is None:
        return born
    firsts = born.groupby(pd.factorize(subjects)[0]).transform("first").mask(pd.isna(subjects))
    if (differ := (born != firsts) & born.notna() & firsts.notna()).any() and not real:
        as_is = Fix("as_is", [column.name])
        raise Suspected(
            f"{column.cell(int(differ.argmax()))}, but the same subject has another date of birth above. "
            f"Correct it, or give {as_is} to use each row's own.",
            as_is,
            kind="births_differ",
        )
    return born.fillna(firsts)


def as_ages(column: RawColumn, values: Values, born: pd.Series, options: ReadOptions, log: Log) -> Values:
    """Dates or calendar years as ages in years. Other numbers are taken to be ages already."""
    moments = _naive(values)
    ages = None if moments.isna().all() else _ages(moments, born)
    if ages is None and (moments.isna().all() or (moments.dtype.kind in "iuf" and moments.abs().max() <= _OLDEST)):
        if moments.notna().any():
            log.doubt(
                f"Column {column.name!r} holds no dates, so `birth_date` left its numbers as they are.", kind="no_dates"
            )
        return values
    if ages is None:
        raise InputError(
            f"`birth_date` and column {column.name!r} give no ages: both must hold dates or calendar years, or both "
            "numbers of days. If they are dates, give the `date_format`."
        )
    if "%y" in (column.conventions.date_format or ""):
        # A year of birth such as 35 was read as 2035.
        ages = np.where(ages < 0, ages + 100, ages)
    if (odd := (ages < -1) | (ages > _OLDEST)).any() and not options.is_real(column.name):
        real = Fix("as_is", [column.name])
        log.suspect(
            f"{column.cell(int(odd.argmax()))}, which gives an age below 0 or above {_OLDEST} (such rows: "
            f"{odd.sum():,}). Correct it or the date of birth, list a code for missing in `na_values`, or give {real}.",
            real,
            kind="impossible_age",
            column=column.name,
        )
    unborn = int((np.isnan(ages) & moments.notna()).sum())
    log.note(f"Column {column.name!r} was turned into the age in years.", kind="ages")
    if unborn:
        log.doubt(
            f"Column {column.name!r} is missing on rows without a date of birth: {unborn:,}.", kind="no_birth_date"
        )
    return ages


def _ages(moments: pd.Series, born: pd.Series) -> np.ndarray | None:
    if moments.dtype.kind == "M" and _are_years(born):
        born = pd.to_datetime(born.map("{:.0f}-07-01".format), format="%Y-%m-%d", errors="coerce")
    if moments.dtype.kind == born.dtype.kind == "M":
        return _years_between(born.to_numpy("datetime64[us]"), moments.to_numpy("datetime64[us]"))
    if _are_years(moments) and (born.dtype.kind == "M" or _are_years(born)):
        return (moments - (born.dt.year if born.dtype.kind == "M" else born)).to_numpy(float, na_value=np.nan)
    # A spreadsheet's or a package's numbers of days, whose day 0 cancels out.
    if moments.dtype.kind in "iuf" and born.dtype.kind in "iuf" and not _are_years(born):
        days = (moments - born).astype(float)
        return days.to_numpy() / 365.25 if days.median() > 365 and moments.abs().max() > _OLDEST else None
    return None


def _are_years(values: pd.Series) -> bool:
    return values.dtype.kind in "iuf" and bool(values.dropna().between(*_CALENDAR_YEARS).all())


def _naive(values: Values) -> pd.Series:
    series = pd.Series(values)
    return series.dt.tz_localize(None) if isinstance(series.dtype, pd.DatetimeTZDtype) else series


def _years_between(born: np.ndarray, dates: np.ndarray) -> np.ndarray:
    """Whole on each birthday, which a division by 365.25 would miss by up to a day."""
    known = ~np.isnat(born) & ~np.isnat(dates)
    born, dates = born[known], dates[known]
    month = born.astype("datetime64[M]")

    def birthday(age: np.ndarray) -> np.ndarray:
        return (month + 12 * age).astype("datetime64[us]") + (born - month)

    whole = (dates.astype("datetime64[Y]") - born.astype("datetime64[Y]")).astype(int)
    whole -= birthday(whole) > dates
    ages = np.full(len(known), np.nan)
    ages[known] = whole + (dates - birthday(whole)) / (birthday(whole + 1) - birthday(whole))
    return ages
