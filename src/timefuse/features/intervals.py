"""For rows at risk from a start to a stop: the intervals of the time axis, and the rows' episodes in them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from timefuse.compiled import Array
from timefuse.errors import InputError
from timefuse.features.preprocess import TimedRows
from timefuse.features.timeline import Timeline
from timefuse.limits import MAX_TIMEPOINTS, check_memory

_MOST_INTERVALS, _EVENTS_PER_INTERVAL = 10, 15
# The default takes fewer intervals rather than make more episodes than both of these allow.
_EPISODES_PER_ROW, _EPISODES_ALWAYS_ALLOWED = 4, 200_000
# How far a cut may move from its quantile to reach a round number, as a share of the events in an interval
_LEEWAY = 0.3
# About what a fit holds for each episode, besides the predictors
_BYTES_PER_EPISODE = 300


def cut_into_intervals(timeline: Timeline, starts: Array, stops: Array, events: Array) -> Timeline:
    """The timeline with its intervals: multiples of its step, or else with about as many events in each."""
    earliest, latest, dates = float(starts.min()), float(stops.max()), timeline.kind == "dates"
    margin = (latest - earliest) / 50
    end = _roundest(latest, latest, latest + margin, dates)
    if timeline.step is not None:
        points = _multiples(timeline.step, np.union1d(starts, stops))
        return replace(timeline, points=points[:-1], end=min(end, float(points[-1])))
    origin = _roundest(earliest, max(earliest - margin, 0.0) if earliest >= 0 else earliest - margin, earliest, dates)
    event_times, allowed = np.sort(stops[events]), max(_EPISODES_PER_ROW * len(starts), _EPISODES_ALWAYS_ALLOWED)
    for n_intervals in range(min(max(len(event_times) // _EVENTS_PER_INTERVAL, 1), _MOST_INTERVALS), 0, -1):
        points = np.append(origin, _near_quantiles(event_times, n_intervals, dates))
        if _crossed(points, starts, stops)[1].sum() <= allowed:
            break
    return replace(timeline, points=points, end=end)


def occupied(timeline: Timeline, starts: Array, stops: Array) -> Timeline:
    """Without the intervals in which none of these rows is at risk."""
    first, counts = _crossed(timeline.points, starts, stops)
    entering, leaving = (np.bincount(t, minlength=len(timeline.points) + 1) for t in (first, first + counts))
    return replace(timeline, points=timeline.points[np.cumsum(entering - leaving)[:-1] > 0])


def split_into_episodes(timeline: Timeline, rows: Array, starts: Array, stops: Array) -> TimedRows:
    """Each row once for every interval that its (start, stop] meets."""
    first, counts = _crossed(timeline.points, starts, stops)
    n_episodes = int(counts.sum())
    check_memory(_BYTES_PER_EPISODE * n_episodes, f"{n_episodes:,} episodes of follow-up", "Use a larger `time_step`.")
    timepoints = np.arange(n_episodes) + np.repeat(first - (np.cumsum(counts) - counts), counts)
    episodes = TimedRows.grouped(np.repeat(rows, counts), timepoints, len(timeline.points))
    return episodes._replace(cuts=timeline.points[1:])


def _crossed(points: Array, starts: Array, stops: Array) -> tuple[Array, Array]:
    """Each row's first interval, and how many it meets. The outer intervals have no outer end."""
    first = np.searchsorted(points[1:], starts, side="right")
    return first, np.maximum(np.searchsorted(points[1:], stops, side="left") - first, 0) + 1


def _multiples(step: float, times: Array) -> Array:
    """Those that span the sorted `times`. One that is a time but for rounding becomes that time."""
    first, last = np.floor(times[0] / step + 1e-9), np.ceil(times[-1] / step - 1e-9)
    if last - first > MAX_TIMEPOINTS:
        raise InputError(
            f"`time_step` gives {last - first:,.0f} intervals; the limit is {MAX_TIMEPOINTS:,}. Use a larger one."
        )
    points = np.array([_tidy(k * step) for k in np.arange(first, max(last, first + 1) + 1)])
    nearest = times[np.searchsorted(times, points - 1e-9 * step).clip(max=len(times) - 1)]
    return np.where(np.abs(nearest - points) <= 1e-9 * step, nearest, points)


def _near_quantiles(event_times: Array, n_intervals: int, dates: bool) -> Array:
    """Cuts between the intervals, each of which has an event."""
    if n_intervals == 1:
        return np.empty(0)
    levels = (np.arange(1, n_intervals)[:, None] + [0, -_LEEWAY, _LEEWAY]) / n_intervals
    choices = np.quantile(event_times, levels, method="inverted_cdf").tolist()
    cuts = np.unique([_roundest(quantile, low, high, dates) for quantile, low, high in choices])
    so_far = np.searchsorted(event_times, cuts, side="right")
    return np.asarray(cuts[(np.diff(so_far, prepend=0) > 0) & (so_far < len(event_times))])


def _roundest(near: float, low: float, high: float, dates: bool) -> float:
    """The roundest time from `low` to `high`, and of those the closest to `near`."""
    for neighbours in _round_neighbours(near, dates):
        if allowed := [value for value in neighbours if low <= value <= high]:
            return min(allowed, key=lambda value: abs(value - near))
    return near


def _round_neighbours(time: float, dates: bool) -> Iterator[list[float]]:
    """The round times below and above this one, from the coarsest pair to the finest."""
    if dates:
        for unit in "YMD":
            below = np.datetime64(int(np.floor(time)), "D").astype(f"datetime64[{unit}]")
            yield (below + np.arange(2)).astype("datetime64[D]").astype(float).tolist()
        return
    magnitude = int(np.ceil(np.log10(abs(time) or 1.0)))
    for power in range(magnitude, magnitude - 12, -1):
        for step in (10.0**power, 10.0**power / 2):
            yield [_tidy((np.floor(time / step) + k) * step) for k in range(2)]


def _tidy(value: float) -> float:
    """0.3 for 0.30000000000000004."""
    return float(f"{value:.14g}")
