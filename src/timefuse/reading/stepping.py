"""The last stage in reading a row per measurement with a `time_step`.

It follows typing, so that a code for missing never counts as the last value, and so that steps may be years of age.
"""

from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pyarrow as pa

from timefuse.errors import InputError
from timefuse.reading.layouts.long_table import TableLayout
from timefuse.reading.layouts.matching import varies_within
from timefuse.reading.layouts.steps import TimeSteps, step_length
from timefuse.reading.raw import RawColumn
from timefuse.reading.visits import Visits
from timefuse.spelling import find_column, fold


def in_steps(visits: Visits, columns: list[RawColumn], layout: TableLayout) -> Visits:
    """One row for each subject and step; or for each visit, where the measurements were joined to visits."""
    options, frame = layout.options, visits.frame
    subject, time = (find_column(frame, name, "") for name in (options.subject, options.time))
    times = _times(frame[time])
    if layout.is_visit is None:
        steps = _of_time_step(frame[subject], times, visits.time_unit, layout)
        origins = times if visits.first_times is None else visits.first_times.to_numpy()
        first_times = pd.Series(origins).groupby(pd.factorize(frame[subject])[0]).transform("min").to_numpy()
        first_times = first_times[steps.first_rows]
    else:
        steps = TimeSteps.up_to_visits(frame[subject].array, times, layout.is_visit)
        first_times = None if visits.first_times is None else visits.first_times.to_numpy()[layout.is_visit]
    last_rows = _row_finder(steps, pd.factorize(frame[subject])[0], layout)

    def stepped(part: pd.DataFrame) -> pd.DataFrame:
        values = {name: column.array.take(last_rows(column), allow_fill=True) for name, column in part.items()}
        return pd.DataFrame(values, index=pd.RangeIndex(len(steps.ends)))

    @cache
    def unused() -> list[pd.DataFrame]:
        return list(map(stepped, visits.unused()))

    def cells(column: RawColumn) -> RawColumn:
        if fold(column.name) == fold(time):
            return RawColumn(column.name, pa.array(steps.times))
        for part in (frame, *(() if column.name in frame else visits.unused())):
            if column.name in part:
                return column.take(last_rows(part[column.name]))
        return column.take(steps.order[steps.ends])

    rows = stepped(frame)
    rows[time] = steps.times
    chosen, context = layout.choose_among(lambda: list(map(cells, [*columns, *layout.aside])), len(rows))
    origins_of_rows = None if first_times is None else pd.Series(first_times)
    gathered = replace(visits, frame=rows, chosen=chosen, unused=unused, first_times=origins_of_rows)
    return gathered.take(chosen | context)


def _times(column: pd.Series) -> np.ndarray:
    if column.dtype.kind == "M":
        return column.dt.tz_localize(None).to_numpy("datetime64[us]")
    if column.dtype.kind not in "iuf":
        raise InputError(f"`time_step` with `pivot` needs numbers or dates in {column.name!r}. Give the `time_order`.")
    return column.to_numpy(dtype=float, na_value=np.nan) if column.hasnans else np.asarray(column.to_numpy())


def _of_time_step(subjects: pd.Series, times: np.ndarray, unit: str | None, layout: TableLayout) -> TimeSteps:
    log = layout.log
    length = step_length(layout.options.time_step or 0, "days" if times.dtype.kind == "M" else unit)
    log.settled["time_step"] = length
    steps = TimeSteps.of_length(subjects.array, times, length)
    log.note(
        f"Made a row for each subject and `time_step` in which something was measured: {len(steps.ends):,}. A row's "
        "time is the end of its step, and it holds the last values up to then.",
        kind="steps",
    )
    return steps


def _row_finder(steps: TimeSteps, subjects: np.ndarray, layout: TableLayout) -> Callable[[pd.Series], np.ndarray]:
    """A function from a column to the old rows that hold its new values."""
    of_outcome = set(map(fold, layout.options.outcome_columns))

    def is_carried(name: Hashable, column: pd.Series) -> bool:
        if fold(name) in of_outcome:  # a status that was not seen again is unknown
            return not len(varies_within(pd.factorize(column)[0], subjects))
        return layout.is_visit is None or fold(name) in layout.measures

    return lambda column: steps.last_rows(column.notna().to_numpy(), carried=is_carried(column.name, column))
