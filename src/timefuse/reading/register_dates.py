"""Recognise a register: one row for each person, with the dates of entry and exit, and those of what happened."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from timefuse.reading.later_columns import calendar_years

_NEARLY_ALL = 0.98
_FEWEST_EVENTS = 10
_MOST_COLUMNS = 30
# A date that is usually nearer to entry than this, in years, is more likely that of a diagnosis than of birth.
_LEAST_MEDIAN_AGE = 15


class Register(NamedTuple):
    birth: str | None
    entry: str
    exit: str
    events: list[str]  # the dates at which follow-up ends, blank for the others


def register_of(table: pd.DataFrame) -> Register | None:
    """By the values alone: the last two dates that everyone has are entry and exit, and an event is an exit."""
    years = {str(name): found for name, column in table.items() if (found := calendar_years(column.array)) is not None}
    complete = [name for name in years if np.mean(~np.isnan(years[name])) >= _NEARLY_ALL]
    if len(complete) < 2 or len(years) > _MOST_COLUMNS:
        return None
    *earlier, entry, end = sorted(complete, key=lambda name: np.nanmean(years[name]))
    if np.mean(years[entry] <= years[end]) < _NEARLY_ALL:
        return None
    birth = earlier[0] if earlier and _are_ages(years[entry] - years[earlier[0]]) else None
    events = [name for name in years if name not in complete and _ends_follow_up(years[name], years[end])]
    return Register(birth, entry, end, events) if events else None


def _are_ages(years: np.ndarray) -> bool:
    return bool(np.nanmedian(years) > _LEAST_MEDIAN_AGE and np.mean(years >= 0) >= _NEARLY_ALL)


def _ends_follow_up(years: np.ndarray, exits: np.ndarray) -> bool:
    happened = ~np.isnan(years)
    return bool(happened.sum() >= _FEWEST_EVENTS and np.mean(years[happened] == exits[happened]) >= _NEARLY_ALL)
