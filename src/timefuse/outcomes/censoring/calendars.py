"""The time scales on which censoring may depend, among them calendar time as the columns tell it.

Columns are judged by their values alone, so renaming them changes nothing.
"""

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from timefuse.outcomes.censoring.observation import Observation
from timefuse.outcomes.column_batches import in_blocks, is_number, numbers
from timefuse.outcomes.time_scale import CALENDAR_YEARS, DAYS_IN, read_time_scale
from timefuse.stats.carry_forward import carried_forward

# Columns are first judged on so many pairs of successive visits, and so many of them may date the visits.
_PAIRS, _MOST_COLUMNS = 200, 3
# A correlation with the length of follow-up or with censoring counts from here.
_CORRELATION = 0.2


@dataclass(frozen=True, eq=False)
class Clock:
    """When each visit took place, in the unit of the time column. A guessed clock counts only if it shows an end."""

    name: str
    values: np.ndarray
    guessed: bool = False


def find_clocks(frames: Iterable[pd.DataFrame], seen: Observation, rows: np.ndarray) -> list[Clock]:
    """The time, the time since the first visit, and calendars made from the columns, without repeats."""
    own = [Clock("the time of the visit", seen.time.values), Clock("the time since the first visit", seen.elapsed)]
    clocks: list[Clock] = []
    for clock in (*own, *(calendar for frame in frames for calendar in _calendars(frame, seen, rows))):
        values = clock.values[rows]
        filled = np.isfinite(values)
        others = [0.0, *(other.values[rows][filled] for other in clocks)]
        if filled.mean() > 0.8 and all(np.nanstd(values[filled] - other) > 0.01 * seen.horizon for other in others):
            clocks.append(clock)
    return clocks


def _calendars(frame: pd.DataFrame, seen: Observation, rows: np.ndarray) -> Iterator[Clock]:
    """Columns that keep pace with the time, such as the date of the visit; and dates of birth or entry, moved on."""
    order = seen.order[rows[seen.order]]
    steps = np.diff(seen.time.values[order])
    pairs = np.flatnonzero((np.diff(seen.subjects[order]) == 0) & (steps > seen.time.slack))
    pairs = pairs[:: len(pairs) // _PAIRS + 1]
    # With one visit each there is no pace to see, and every column counts as fixed.
    earlier, later, steps = (order[pairs], order[pairs + 1], steps[pairs]) if len(pairs) else (order, order, None)
    sample = frame.iloc[np.concatenate([earlier[:_PAIRS], later[:_PAIRS]])]

    dated = [j for j, dtype in enumerate(frame.dtypes) if _holds_dates(dtype, sample, j)]
    numeric = [j for j, dtype in enumerate(frame.dtypes) if is_number(dtype)]
    positions = np.array(dated + numeric, dtype=int)
    values = np.column_stack([*(_years(sample.iloc[:, j]) for j in dated), numbers(sample.iloc[:, numeric])])
    before, after = np.split(values, 2)
    rising, falling = (after > before).sum(axis=0), (after < before).sum(axis=0)
    lowest, highest, fixed = np.fmin.reduce(values), np.fmax.reduce(values), rising + falling == 0

    def column(j: int) -> np.ndarray:
        return _years(frame.iloc[:, j]) if j in dated else numbers(frame.iloc[:, [j]])[:, 0]

    found = 0
    for place in np.flatnonzero((rising > 0.7 * len(before)) & (falling <= 0.02 * len(before))):
        paces = (after - before)[:, place] / steps
        pace = np.nanmedian(paces)
        if found < _MOST_COLUMNS and np.nanmedian(np.abs(paces - pace)) < 0.1 * pace:
            found += 1
            # A row without the date has it from the last row with one.
            offset = _filled(column(positions[place]) / pace - seen.time.values, seen)
            yield Clock(repr(frame.columns[positions[place]]), offset + seen.time.values)

    is_date = np.isin(positions, dated) | ((lowest >= CALENDAR_YEARS[0]) & (highest <= CALENDAR_YEARS[1]))
    two_digits = (lowest >= 0) & (highest <= 99) & (highest - lowest >= 4) & (np.nansum(values % 1, axis=0) == 0)
    for j in [
        *positions[fixed & is_date],
        *_likeliest_year(frame, positions[fixed & two_digits & ~is_date], seen, rows),
    ]:
        yield from _moved_on(frame.columns[j], _filled(column(j), seen), seen, rows)


def _likeliest_year(frame: pd.DataFrame, positions: np.ndarray, seen: Observation, rows: np.ndarray) -> list[int]:
    """A year of birth or entry with two digits looks like any count. But the later it is, the more is censored.

    Gives the column with the largest partial correlation with censoring, given the time, if that is large enough.
    """
    telling = np.flatnonzero(rows & ~seen.ended)
    if not len(positions) or not seen.censored[telling].any():
        return []
    times = np.column_stack([np.ones(len(telling)), seen.time.values[telling], seen.elapsed[telling]])
    inverse = np.linalg.pinv(times)

    def residuals(values: np.ndarray) -> np.ndarray:
        values = np.nan_to_num(values - np.nanmean(values, axis=0))
        values -= times @ (inverse @ values)
        return values / (np.linalg.norm(values, axis=0) + 1e-6)

    censored = residuals(seen.censored[telling].astype(float))
    blocks = (numbers(frame.iloc[:, block])[telling] for block in in_blocks(positions.tolist(), len(frame)))
    correlations = np.concatenate([censored @ residuals(block) for block in blocks])
    return [positions[correlations.argmax()]] if correlations.max() > _CORRELATION else []


def _moved_on(name: Hashable, years: np.ndarray, seen: Observation, rows: np.ndarray) -> Iterator[Clock]:
    """The calendar, if `years` are those of birth and the time is an age, or if they are those of entry."""
    entry = seen.time.values - seen.elapsed
    for unit in [seen.time.unit] if seen.time.unit else DAYS_IN:
        start = years * DAYS_IN["years"] / DAYS_IN[unit]
        for added, at_entry in (("the time", start + entry), ("the time since the first visit", start)):
            if not _dates_the_exit(at_entry, seen, rows):
                yield Clock(f"{name!r} plus {added} in {unit}", at_entry + seen.elapsed, guessed=True)


def _dates_the_exit(at_entry: np.ndarray, seen: Observation, rows: np.ndarray) -> bool:
    """Those who enter later cannot stay longer. If they seem to, the date is one of leaving, unknown at a visit."""
    earliest = pd.Series(np.where(rows, seen.elapsed, np.inf)).groupby(seen.subjects).transform("min").to_numpy()
    first = rows & np.isfinite(at_entry) & (seen.elapsed == earliest)
    for group in (first, first & seen.ever_ends):
        dates, stays = at_entry[group], (seen.elapsed + seen.remaining)[group]
        varies = len(dates) > 2 and np.ptp(dates) and np.ptp(stays)
        if varies and np.corrcoef(dates, stays)[0, 1] > max(_CORRELATION, 3 / np.sqrt(len(dates))):
            return True
    return False


def _filled(values: np.ndarray, seen: Observation) -> np.ndarray:
    return carried_forward(values[:, None], seen.subjects, seen.order)[:, 0]


def _holds_dates(dtype: np.dtype, sample: pd.DataFrame, j: int) -> bool:
    if not pd.api.types.is_object_dtype(dtype):
        return dtype.kind == "M"
    return pd.api.types.infer_dtype(sample.iloc[:, j], skipna=True) in ("date", "datetime")


def _years(dates: pd.Series) -> np.ndarray:
    return read_time_scale(pd.to_datetime(dates, errors="coerce"), "").values / DAYS_IN["years"]
