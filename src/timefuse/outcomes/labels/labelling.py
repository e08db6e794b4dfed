"""Keep account of the visits that get no label, and of why."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from timefuse.errors import InputError
from timefuse.issues import Note
from timefuse.outcomes.time_scale import TimeScale, Unit, read_time_scale
from timefuse.reading.recipe import Codes, Meanings, OutcomeValues
from timefuse.reading.visits import Visits
from timefuse.spelling import find_column

HORIZON = "`horizon`"
NO_SUBJECT, NO_TIME = "no subject", "no time"


class Rows:
    """The visits, and which of them can still be labelled. A row counts under its first reason only.

    Rows that are not `chosen` get no label and are not counted, but what they record holds for their subject.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        subject: Hashable,
        time: Hashable,
        time_unit: Any = None,
        *,
        codes: Mapping[Hashable, Codes] | None = None,
        chosen: np.ndarray | None = None,
    ) -> None:
        self.frame = frame
        self.subject = None if subject is None else find_column(frame, subject, "`subject`")
        self.time = None if time is None else find_column(frame, time, "`time`")
        self.time_unit: Unit | None = time_unit
        self.codes = codes or {}
        self.subjects = np.arange(len(frame)) if subject is None else pd.factorize(frame[self.subject])[0]
        self.chosen = np.ones(len(frame), dtype=bool) if chosen is None else chosen
        self.labelled = self.chosen.copy()
        self.notes: list[Note] = []
        # Training's decisions, which are then not made anew; and those made here.
        self.trained: Meanings | None = None
        self.outcomes: dict[str, OutcomeValues] = {}
        self.follow_up_factor: float | None = None
        self.starts_at_zero = False
        self._first_times: pd.Series | None = None
        self._reasons: dict[str, np.ndarray] = {}
        untimed = np.zeros(len(frame), dtype=bool) if time is None else frame[self.time].isna().to_numpy()
        self.placed = (self.subjects >= 0) & ~untimed
        self.leave_out(self.subjects < 0, NO_SUBJECT)
        self.leave_out(untimed, NO_TIME)

    @classmethod
    def of_visits(
        cls, visits: Visits, subject: Hashable, time: Hashable, time_unit: str | None, trained: Meanings | None
    ) -> "Rows":
        rows = cls(visits.frame, subject, time, time_unit, codes=visits.codes, chosen=visits.chosen)
        rows.trained, rows._first_times = trained, visits.first_times
        return rows

    def learned(self) -> Meanings:
        return Meanings(
            outcomes=self.outcomes, follow_up_factor=self.follow_up_factor, starts_at_zero=self.starts_at_zero
        )

    def trained_values(self, role: str) -> OutcomeValues | None:
        return self.trained.outcomes.get(role) if self.trained else None

    def note(self, message: str, kind: str) -> None:
        self.notes.append(Note.of(message, kind))

    def earliest_times(self, time: TimeScale) -> np.ndarray:
        """Each row's time, or the earlier one that it had before an option changed it or made it missing."""
        if self._first_times is None:
            return time.values
        return np.fmin(time.values, read_time_scale(self._first_times, "`time`").values)

    def entries(self, time: TimeScale) -> np.ndarray:
        """For each row, the time of its subject's first visit, whether or not that is used."""
        subjects = np.where(self.subjects < 0, np.nan, self.subjects)
        return pd.Series(self.earliest_times(time)).groupby(subjects).transform("min").to_numpy()

    def time_scale(self) -> TimeScale:
        if self.time is None:
            return TimeScale(np.zeros(len(self.frame)), "numbers", 0.0).in_unit(self.time_unit)
        return read_time_scale(self.frame[self.time], "`time`").in_unit(self.time_unit)

    def defining_column(self, name: Hashable, option: str) -> Hashable:
        column = find_column(self.frame, name, option)
        if column in (self.subject, self.time):
            raise InputError(f"{option}: column {column!r} is already the subject or the time.")
        return column

    def leave_out(self, rows: np.ndarray, reason: str) -> None:
        if (leaving := rows & self.labelled).any():
            self._reasons[reason] = leaving
            self.labelled &= ~rows

    def left_out_for(self, reason: str) -> np.ndarray:
        return self._reasons.get(reason, np.zeros(len(self.frame), dtype=bool))

    @property
    def left_out(self) -> dict[str, int]:
        return {reason: int(rows.sum()) for reason, rows in self._reasons.items()}

    def require_some(self, cause: str, hint: str) -> None:
        if not self.labelled.any():
            reasons = "; ".join(f"{reason}: {count:,}" for reason, count in self.left_out.items())
            raise InputError(f"{cause} leaves no labelled row ({reasons or 'the table is empty'}).{hint}")


def has_label(y: pd.Series | pd.DataFrame) -> np.ndarray:
    return pd.DataFrame(y).notna().all(axis=1).to_numpy()
