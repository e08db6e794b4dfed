"""Judge the times at which follow-up ends by the times of the visits: are they on one scale, and in one unit?"""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from timefuse.errors import InputError, counted
from timefuse.issues import Fix, Suspected
from timefuse.outcomes.time_scale import DAYS_IN, OLDEST_AGE, TimeScale, Unit, unit_in_name

# Fewer subjects than this make no pattern.
SEVERAL = 5
# Of two units that could be confused, the longer is over four times the shorter.
_UNIT_RATIO = 4.0


@dataclass(frozen=True)
class VisitSpans:
    """Per subject: the row of the first visit, and the time from it to the last."""

    time: TimeScale
    rows: np.ndarray
    span: np.ndarray
    interval: float  # the median of the subjects' mean times between visits

    @classmethod
    def of(cls, subjects: np.ndarray, time: TimeScale) -> "VisitSpans":
        placed = (subjects >= 0) & ~np.isnan(time.values)
        groups = pd.Series(time.values)[placed].groupby(subjects[placed])
        span = groups.max() - groups.min()
        interval = (span / (groups.size() - 1))[span > 0].median()
        return cls(time, groups.idxmin().to_numpy(dtype=int), span.to_numpy(), interval)

    def coverage(self, lengths: np.ndarray) -> float:
        """The median ratio of these lengths of follow-up to the span of the visits; NaN if too few can tell."""
        telling = (self.span > self.time.slack) & ~np.isnan(lengths)
        return float(np.median(lengths[telling] / self.span[telling])) if telling.sum() >= SEVERAL else np.nan


def follow_up_factor(
    lengths: TimeScale, unit: Unit | None, longest: np.ndarray, visits: VisitSpans, option: str
) -> tuple[float, str]:
    """What turns a length of follow-up into the unit of the time column, and a note of what was assumed."""
    time = visits.time
    if time.kind == "ordered categories":
        raise InputError(f"{option} needs times that can be added to, but {time.name!r} holds only their order.")
    if lengths.kind not in ("numbers", "durations"):
        remedy = "Use `event_time` for it." if option == "`follow_up`" else "Leave `follow_up_unit` out."
        raise InputError(f"{option}: column {lengths.name!r} holds {lengths.kind}. {remedy}")
    unit = "days" if lengths.kind == "durations" else unit or unit_in_name(lengths.name)
    read = f"{lengths.name!r} was read as the time since the subject's first visit"
    if not (time.name or (unit and time.unit)):
        return 1.0, f"{read}. Its unit is that of all times, and of any horizon."
    if unit and time.unit:
        scale = repr(time.name) if time.name else "the horizon"
        return DAYS_IN[unit] / DAYS_IN[time.unit], f"{read} in {unit}, and {scale} as {time.unit}."
    if unit:
        raise Suspected(
            f"{lengths.name!r} is in {unit}, but the unit of the time column {time.name!r} is not clear. "
            f"Give it in `time_unit`, as in `time_unit={unit!r}`.",
            Fix("time_unit", unit),
            kind="time_unit",
            columns=[time.name],
        )
    if time.unit and not 0.9 <= visits.coverage(longest) < _UNIT_RATIO:
        raise InputError(
            f"{option}: the visits do not show that {lengths.name!r} is in {time.unit}, as {time.name!r} is. "
            "Say what it is in with `follow_up_unit`."
        )
    return 1.0, f"{read}, in the unit of {time.name!r}."


def check_scale(
    visits: VisitSpans, remaining: np.ndarray, event: np.ndarray, option: str, column: Hashable, from_first_visit: bool
) -> None:
    """Stop if the ends of follow-up cannot be on the scale of the visits."""
    time = visits.time
    if time.kind != "numbers" and not from_first_visit:
        return
    sign = _sign_of_another_scale(visits, remaining[visits.rows], event[visits.rows])
    if not time.name:
        remedy = "Without `time` it must count from 0. If a code stands for no time, name it in `na_values`."
    elif from_first_visit:
        taken = f"{time.name!r} is taken to be in {time.unit}" if time.unit else "both are taken to be in one unit"
        remedy = f"Check `follow_up_unit`; {taken}, unless `time_unit` says otherwise."
    else:
        named = unit_in_name(column)
        if named and time.unit and named != time.unit:
            sign = f"by its name it is in {named}, and {time.name!r} is in {time.unit}"
        how = "its `follow_up_unit`" if option == "`events`" else "it as `follow_up`, with `follow_up_unit`"
        remedy = (
            f"It must be on the scale of {time.name!r}. If it is the time since the subject's first visit, give {how}. "
            "If a code stands for no time, name it in `na_values`."
        )
    if sign:
        raise InputError(f"{option}: column {column!r} does not fit the visits: {sign}. {remedy}")


def _sign_of_another_scale(visits: VisitSpans, lengths: np.ndarray, event: np.ndarray) -> str | None:
    time, timed = visits.time, ~np.isnan(lengths)
    first = time.values[visits.rows]
    ends, early = first + lengths, lengths < -time.slack
    cases, censored = timed & (event >= 0), timed & (event < 0)

    def many(flagged: np.ndarray, among: np.ndarray, share: float) -> bool:
        return bool((flagged & among).sum() >= max(SEVERAL, share * among.sum()))

    if many(early, censored, 0.2):
        return f"follow-up ends before the first visit for {early[timed].mean():.0%} of the subjects"
    # Events before the first visit may be prevalent cases, but then the other ends go with the last visit.
    if many(early, cases, 0.25) and not _go_together(ends[censored], (first + visits.span)[censored]):
        return f"{early[cases].mean():.0%} of the events come before the subject's first visit"
    if time.unit:
        years = (ends if time.is_age else lengths) * DAYS_IN[time.unit] / DAYS_IN["years"]
        if many(years > OLDEST_AGE, timed, 0.02):
            return f"{counted((years > OLDEST_AGE).sum(), 'subject')} would be followed beyond {OLDEST_AGE} years"
    if visits.coverage(np.where(censored, lengths, np.nan)) < 1 / _UNIT_RATIO:
        return "for most subjects without an event, follow-up ends long before their visits do"
    return None


def _go_together(ends: np.ndarray, last_visits: np.ndarray) -> bool:
    if len(ends) < SEVERAL:
        return False
    if not (np.ptp(ends) and np.ptp(last_visits)):
        return bool((ends >= last_visits).all())
    # Where the study closes on one date, the ends say nothing of the visits, but they all come after them.
    closes = np.mean(ends == ends.max()) > 0.5 and ends.max() - last_visits.max() <= np.ptp(last_visits)
    return bool(closes or np.corrcoef(ends, last_visits)[0, 1] > 0.4)
