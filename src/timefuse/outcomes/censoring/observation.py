"""How far each visit's outcome was followed, and the mechanisms that could have censored it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from timefuse.outcomes.column_batches import in_time_order
from timefuse.outcomes.time_scale import TimeScale

# The ratio of observed to expected deaths after dropout where none are recorded, and where all are. The first is
# above 0 because some subjects had only missed a visit; the second allows for those who leave being healthier.
_NONE_RECORDED, _ALL_RECORDED = 0.25, 0.95


@dataclass(frozen=True)
class CensoringProcess:
    """Dropout or a missed visit. A row is at risk of it `until` so long after the visit, and may be `censored` then."""

    until: np.ndarray
    censored: np.ndarray


@dataclass(frozen=True)
class Mechanism:
    """An outcome is known if it escapes all the `processes`. `share` is the mechanism's weight in a mixture."""

    share: float
    processes: list[CensoringProcess]
    records_deaths: bool = True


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
    attended: np.ndarray | None = None  # with a status, the visits at risk and those of them that `where` left out

    def take(self, kept: np.ndarray) -> "Observation":
        """With the rows of a mask."""
        offset = self.time.utc_offset
        return Observation(
            pd.factorize(self.subjects[kept])[0],
            replace(self.time, values=self.time.values[kept], utc_offset=None if offset is None else offset[kept]),
            self.horizon,
            self.at_risk[kept],
            self.known[kept],
            self.ended[kept],
            self.remaining[kept],
            self.ever_ends[kept],
            None if self.status is None else self.status[kept],
            None if self.attended is None else self.attended[kept],
        )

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

    def mechanisms(self, rows: np.ndarray, time_left: np.ndarray) -> list[Mechanism]:
        """How outcomes were censored, judging by `rows`, after each of which the study went on for `time_left`.

        With event times there is only dropout. With a status, either deaths are recorded whoever attends, so that
        only survivors are censored, by missing the visit; or dropout censors deaths and survivors alike.
        """
        if self.status is None:
            return [Mechanism(1.0, [self._dropout(self.remaining, self.censored)])]
        missed = [self._missed_visit(self.censored)]
        gaps = self.gap[rows & (self.gap > self.time.slack)]
        if not len(gaps):
            return [Mechanism(1.0, missed)]
        ratio = self._mortality_ratio_after_dropout(rows, time_left, float(np.quantile(gaps, 0.9)))
        recorded = float(np.interp(ratio, [_NONE_RECORDED, _ALL_RECORDED], [0, 1]))
        # Those who stopped coming left, on average, halfway to the next visit.
        until = self.remaining + np.where(self.ever_ends, 0, np.median(gaps) / 2)
        dropped_out = self.censored & ~self.ever_ends & (until < self.horizon)
        both = [self._dropout(until, dropped_out), self._missed_visit(self.censored & ~dropped_out)]
        mixture = (Mechanism(recorded, missed), Mechanism(1 - recorded, both, records_deaths=False))
        return [mechanism for mechanism in mixture if mechanism.share]

    def _dropout(self, until: np.ndarray, censored: np.ndarray) -> CensoringProcess:
        # Rounded, so that an event ties with a censoring at the same time, and comes first.
        grain = max(4 * self.time.slack, 1e-9 * self.horizon)
        return CensoringProcess(np.where(censored | self.ended, np.round(until / grain) * grain, np.inf), censored)

    def _missed_visit(self, missed: np.ndarray) -> CensoringProcess:
        return CensoringProcess(np.select([missed, self.survived], [self.horizon, np.inf], 0.0), missed)

    def _mortality_ratio_after_dropout(self, rows: np.ndarray, time_left: np.ndarray, interval: float) -> float:
        """(O + √E) / E, for the deaths observed and expected among those who stopped coming.

        E = Σ (1 − exp(−rate·(time_left − interval))), at the death rate within `interval` of a visit.
        """
        attended = self.at_risk if self.attended is None else self.attended
        visits = self.order[attended[self.order]]
        is_last = np.diff(self.subjects[visits], append=-1) != 0
        wait = np.where(self.ever_ends[visits], self.remaining[visits], np.inf)
        wait = np.where(is_last, wait, np.diff(self.time.values[visits], append=np.inf))
        dies, counted = is_last & self.ever_ends[visits], rows[visits]
        soon = wait <= interval + 2 * self.time.slack
        rate = (dies & soon & counted).sum() / max(np.minimum(wait, interval)[counted].sum(), interval)
        lapsed = is_last & ~soon & counted
        expected = -np.expm1(-rate * np.maximum(time_left[visits][lapsed] - interval, 0)).sum()
        # A standard deviation is added, so that a small cohort is not doubted by chance.
        return float(((dies & lapsed).sum() + np.sqrt(expected)) / expected) if expected > 1 else 1.0
