"""A table as it was read: one row for each visit, with what is known about it beside the cells."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np
import pandas as pd

from timefuse.reading.recipe import Codes


@dataclass(frozen=True, eq=False)
class Visits:
    frame: pd.DataFrame
    # False for the rows that `where` leaves out, and that stay as the context of their subject's other rows
    chosen: np.ndarray
    # Of the variables
    labels: dict[Hashable, str]
    codes: dict[Hashable, Codes]
    # Reads the columns that the options leave out, at the same rows and a few at a time. Nothing in them is a fault.
    unused: Callable[[], Iterable[pd.DataFrame]]
    # The columns that could not be typed, and hold their text
    unreadable: set[str]
    # Each row's time before an option changed it or made it missing, if one did. Follow-up counts from the earliest.
    first_times: pd.Series | None = None
    # Where the cells of the time showed it
    time_unit: Literal["hours"] | None = None

    def take(self, kept: np.ndarray) -> Self:
        """With the rows of a mask."""
        if kept.all():
            return self
        return replace(
            self,
            frame=self.frame[kept],
            chosen=self.chosen[kept],
            unused=lambda: (part[kept] for part in self.unused()),
            first_times=None if self.first_times is None else self.first_times[kept],
        )

    def only_chosen(self) -> pd.DataFrame:
        """The table without its context, and without the levels that only the context has."""
        if self.chosen.all():
            return self.frame
        frame = self.frame[self.chosen].copy(deep=False)
        for name in frame.select_dtypes("category"):
            levels = frame[name].cat.categories
            only_in_context = levels.isin(self.frame[name]) & ~levels.isin(frame[name])
            frame[name] = frame[name].cat.remove_categories(levels[only_in_context])
        return frame
