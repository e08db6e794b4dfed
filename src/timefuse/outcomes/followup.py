"""Each subject's end of follow-up: when it came, and by which event."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from timefuse.errors import DataWarning, InputError, listing
from timefuse.outcomes.time_scale import TimeScale, read_time_scale
from timefuse.spelling import as_text, fold, level_key

NO_EVENT = "none"
_CENSORING_WORDS = {NO_EVENT, "no event", "censored", "censor", "alive"}


@dataclass(frozen=True)
class FollowUp:
    """Per row: the time left until follow-up ends, and what ends it. Both are NaN where unknown."""

    remaining: np.ndarray
    event: np.ndarray  # position in `events`, or -1 for censoring
    events: list[str]
    slack: float


def read_follow_up(
    frame: pd.DataFrame, subject: Any, subjects: np.ndarray, time_scale: TimeScale, event_time: Any, event: Any
) -> FollowUp:
    """Read the two event columns, which need to be filled in on only one row of a subject."""
    ends = read_time_scale(frame[event_time], "`event_time`")
    if ends.kind != time_scale.kind:
        raise InputError(
            f"`event_time`: column {event_time!r} holds {ends.kind}, but the time column holds "
            f"{time_scale.kind}. Both must be on one scale, such as age or calendar date."
        )
    slack = max(time_scale.slack, ends.slack)
    positions, events = _event_positions(frame[event], frame.attrs.get("codes", {}).get(event, {}))

    def per_subject(values: np.ndarray, column: Any, option: str, tolerance: float) -> np.ndarray:
        groups = pd.Series(values).groupby(np.where(subjects < 0, np.nan, subjects))
        lowest, highest = groups.transform("min").to_numpy(), groups.transform("max").to_numpy()
        differing = highest - lowest > tolerance
        if differing.any():
            seen = frame[column][subjects == subjects[differing.argmax()]].dropna().unique()
            raise InputError(
                f"{option}: column {column!r} differs within subject "
                f"{listing(map(as_text, frame[subject][differing].unique()))} (the first has "
                f"{listing(map(as_text, seen))}). It must describe the end of the subject's follow-up, the "
                "same on each row. For a status that changes from visit to visit, use `outcome`."
            )
        return lowest

    end = per_subject(ends.values, event_time, "`event_time`", slack)
    return FollowUp(end - time_scale.values, per_subject(positions, event, "`event`", 0), events, slack)


def _event_positions(column: pd.Series, file_codes: dict[str, Any]) -> tuple[np.ndarray, list[str]]:
    codes, values = pd.factorize(column)
    names = ["1" if value is True or value is np.True_ else as_text(value) for value in values]
    if column.dtype.kind in "fM" and len(names) > 2 and not all(name.lstrip("-").isdecimal() for name in names):
        raise InputError(
            f"`event`: column {column.name!r} holds values such as {listing(names, 3)}, not kinds of event. "
            "It takes the column with 0 for censored; times belong in `event_time`."
        )
    censoring = {name for name in names if file_codes.get(name) == 0}
    censoring = censoring or {name for name in names if level_key(name) == "0"}
    censoring = censoring or {name for name in names if fold(name) in _CENSORING_WORDS}
    events = sorted(set(names) - censoring)
    if NO_EVENT in map(fold, events):
        raise InputError(
            f"`event`: column {column.name!r} marks censoring with {listing(map(repr, censoring))} "
            f"and also has an event called {NO_EVENT!r}, which is the name of the class without an event. "
            "Rename that event, or code it as censored."
        )
    if not events:
        raise InputError(f"`event`: column {column.name!r} holds no event; 0 means censored.")
    if not censoring and list(map(level_key, events)) != ["1"]:
        warnings.warn(
            f"Column {column.name!r} has no 0, so nobody counts as censored and each of {listing(events)} is "
            "an event. If one of them means censored, recode it as 0.",
            DataWarning,
            stacklevel=6,
        )
    position = {name: index for index, name in enumerate(events)}
    return np.array([position.get(name, -1) for name in names] + [np.nan])[codes], events
