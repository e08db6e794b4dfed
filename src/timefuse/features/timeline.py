"""A model's timepoints, and which of them a visit belongs to."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from timefuse.compiled import Array
from timefuse.errors import InputError, listing, private
from timefuse.limits import MAX_TIMEPOINTS
from timefuse.outcomes.time_scale import TimeScale, read_time_scale
from timefuse.spelling import as_text
from timefuse.warning import warn

TimeStep: TypeAlias = float | str | timedelta | np.timedelta64 | None


@dataclass(frozen=True)
class Timeline:
    """`points` are sorted numbers: days for dates, ranks among `levels` for ordered categories.

    For rows at risk from a start to a stop, timepoint t is the interval (points[t], points[t + 1]], and the last
    interval reaches to `end`.
    """

    kind: Literal["numbers", "dates", "durations", "ordered categories"]
    step: float | None
    levels: tuple[Hashable, ...]
    points: Array
    end: float | None = None

    @property
    def intervals(self) -> bool:
        return self.end is not None

    @property
    def ends(self) -> Array:
        """Where each timepoint ends: at itself, unless it is an interval."""
        return self.points if self.end is None else np.append(self.points[1:], self.end)

    def with_points(self, binned: Array) -> "Timeline":
        return replace(self, points=np.unique(binned))

    def index(self, binned: Array) -> Array:
        """Each time's closest earlier timepoint, or the first if there is none."""
        rounding = 1e-12 * np.abs(self.points).max()
        return np.maximum(np.searchsorted(self.points, binned + rounding, side="right") - 1, 0)

    def labels(self) -> Array:
        """The timepoints in the user's own type."""
        if self.kind == "ordered categories":
            return np.array(self.levels, dtype=object)[self.points.astype(int)]
        if self.kind in ("dates", "durations"):
            milliseconds = np.round(self.points * 86_400_000).astype(np.int64)
            return milliseconds.astype("datetime64[ms]" if self.kind == "dates" else "timedelta64[ms]")
        whole = (self.points == np.round(self.points)).all() and np.abs(self.points).max() < 2**53
        return self.points.astype(np.int64) if whole else self.points.copy()

    def end_labels(self) -> Array:
        return replace(self, points=self.ends).labels()

    def read(self, column: pd.Series, asked_for: Array | None = None) -> tuple[Array, Array]:
        """The exact and the binned times of new visits, with a warning for those outside the trained range."""
        if self.kind == "ordered categories":
            values = column.astype(object)
            ranks = pd.Index(self.levels, dtype=object).get_indexer(values)
            if (unknown := (ranks < 0) & values.notna().to_numpy()).any():
                raise InputError(
                    f"`time`: column {column.name!r} holds {private(listing(map(repr, values[unknown].unique())))}, "
                    f"which has no place among the trained times ({listing(self.levels, 12)})."
                )
            time_scale = TimeScale(np.where(ranks < 0, np.nan, ranks), "ordered categories", 1e-9)
        else:
            time_scale = read_time_scale(column, "`time`")
            if time_scale.kind != self.kind and column.notna().any():
                raise InputError(
                    f"`time`: column {column.name!r} holds {time_scale.kind}, but held {self.kind} in training."
                )
        binned = _bin(time_scale, None if self.intervals else self.step)
        slack = max(time_scale.slack, 1e-12 * np.abs(self.points).max())
        counted = binned if asked_for is None else binned[asked_for]
        if outside := int(((counted < self.points[0] - slack) | (counted > self.ends[-1] + slack)).sum()):
            first, last = as_text(self.labels()[0]), as_text(self.end_labels()[-1])
            warn(
                f"{outside:,} of {len(counted):,} rows have {column.name!r} outside the trained range, {first} to "
                f"{last}. They take the coefficients of the nearest end."
            )
        return time_scale.values, binned + (0.0 if self.intervals else time_scale.slack)


def read_times(column: pd.Series, time_step: TimeStep) -> tuple[Timeline, Array, Array]:
    """A timeline that has no points yet, and the exact and the binned time of every training row."""
    time_scale = read_time_scale(column, "`time`")
    step = None if time_step is None else time_scale.span(time_step, "`time_step`")
    levels = tuple(column.cat.categories.tolist()) if time_scale.kind == "ordered categories" else ()
    return Timeline(time_scale.kind, step, levels, np.empty(0)), time_scale.values, _bin(time_scale, step)


def check_timepoints(timeline: Timeline, binned: Array, name: Hashable) -> None:
    """Refuse a time that is in effect continuous: it would give each visit a model of its own."""
    counts = np.unique(binned, return_counts=True)[1]
    thin = (len(counts) > 60 and np.median(counts) <= 2) or len(counts) > max(20, 0.8 * len(binned))
    if thin and timeline.step is None and not timeline.levels:
        raise InputError(
            f"`time`: column {name!r} looks continuous ({len(counts):,} values in {len(binned):,} labelled rows). "
            "Group it with `time_step`, such as 1 for ages in years or 365.25 for days."
        )
    if len(counts) > MAX_TIMEPOINTS:
        raise InputError(
            f"`time`: column {name!r} gives {len(counts):,} timepoints; the limit is {MAX_TIMEPOINTS:,}. "
            "Use a larger `time_step`."
        )


def _bin(time_scale: TimeScale, step: float | None) -> Array:
    return time_scale.values if step is None else time_scale.bins(time_scale.values, step) * step
