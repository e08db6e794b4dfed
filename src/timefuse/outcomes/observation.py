"""How far each visit's outcome was followed, and the ways in which it could have been lost."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from timefuse.outcomes.columns import in_time_order
from timefuse.outcomes.time_scale import TimeScale

# Deaths count as unknown after dropout where under a third of those expected were recorded, out of at least five.
_FEW_DEATHS, _ENOUGH_DEATHS = 1 / 3, 5


@dataclass(frozen=True)
class Loss:
    """One way to lose an outcome. Each row is open to it `until` so long after the visit, and is `lost` then or not."""

    until: np.ndarray
    lost: np.ndarray


@dataclass(frozen=True, eq=False)
class Observation:
    """Per row, what became of the outcome at the horizon."""

    subjects: np.ndarray
    time: TimeScale
    horizon: float
    at_risk: np.ndarray
    known: np.ndarray
    ended: np.ndarray  # by an event or an absorbing class, within the horizon
    remaining: np.ndarray  # to the event or absorbing class, or else to the subject's last record
    ever_ends: np.ndarray
    status: pd.Series | None = None  # the present status, where the outcome is seen at visits

    @property
    def survived(self) -> np.ndarray:
        return self.known & ~self.ended

    @property
    def censored(self) -> np.ndarray:
        return self.at_risk & ~self.known

    @cached_property
    def order(self) -> np.ndarray:
        return in_time_order(self.subjects, self.time.values)

    @cached_property
    def elapsed(self) -> np.ndarray:
        """The time since the subject's first visit."""
        return self.time.values - pd.Series(self.time.values).groupby(self.subjects).transform("min").to_numpy()

    @cached_property
    def gap(self) -> np.ndarray:
        """The time since the subject's previous visit."""
        gap = np.full(len(self.subjects), np.nan)
        gap[self.order] = pd.Series(self.time.values[self.order]).groupby(self.subjects[self.order]).diff()
        return gap

    def losses(self, rows: np.ndarray, room: np.ndarray) -> list[Loss]:
        """How outcomes were lost, judging by `rows`, after each of which the study went on for `room`."""
        if self.status is None:
            return [self._dropout(self.remaining, self.censored)]
        gaps = self.gap[rows & (self.gap > self.time.slack)]
        if not len(gaps) or self._deaths_are_followed(rows, room, float(np.quantile(gaps, 0.9))):
            return [self._missed_visit(self.censored, self.survived)]
        # Those who stopped coming left, on average, halfway to the next visit.
        until = self.remaining + np.where(self.ever_ends, 0, np.median(gaps) / 2)
        gone = self.censored & ~self.ever_ends & (until < self.horizon)
        return [self._dropout(until, gone), self._missed_visit(self.censored & ~gone, self.survived)]

    def _dropout(self, until: np.ndarray, lost: np.ndarray) -> Loss:
        # Rounded, so that an event ties with a censoring at the same time, and comes first.
        grain = max(4 * self.time.slack, 1e-9 * self.horizon)
        return Loss(np.where(lost | self.ended, np.round(until / grain) * grain, np.inf), lost)

    def _missed_visit(self, missed: np.ndarray, seen: np.ndarray) -> Loss:
        return Loss(np.select([missed, seen], [self.horizon, np.inf], 0.0), missed)

    def _deaths_are_followed(self, rows: np.ndarray, room: np.ndarray, interval: float) -> bool:
        """Whether an absorbing class is still recorded for those who stopped coming, at anything like its rate."""
        visits = self.order[self.at_risk[self.order]]
        is_last = np.diff(self.subjects[visits], append=-1) != 0
        wait = np.where(self.ever_ends[visits], self.remaining[visits], np.inf)
        wait = np.where(is_last, wait, np.diff(self.time.values[visits], append=np.inf))
        dies, counted = is_last & self.ever_ends[visits], rows[visits]
        soon = wait <= interval + 2 * self.time.slack
        rate = (dies & soon & counted).sum() / max(np.minimum(wait, interval)[counted].sum(), interval)
        lapsed = is_last & ~soon & counted
        expected = -np.expm1(-rate * np.maximum(room[visits][lapsed] - interval, 0)).sum()
        return bool(expected < _ENOUGH_DEATHS or (dies & lapsed).sum() >= _FEW_DEATHS * expected)
