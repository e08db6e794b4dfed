"""Find the columns that were filled in once follow-up had ended: other endpoints, and copies of the outcome.

They stand at every visit as if known then. With a horizon none of them determines the label, so they would pass for
strong predictors.
"""

from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from timefuse.outcomes.column_batches import in_time_order
from timefuse.outcomes.labels.labelling import Rows
from timefuse.outcomes.screening.endpoint_flags import (
    Indicators,
    flags_of,
    indicators,
    marks_event,
    measured_later,
    named_pairs,
    tied_to_event,
)
from timefuse.outcomes.screening.endpoint_times import END, EndpointTime, TimeUnit, derived_from, endpoint_times
from timefuse.outcomes.screening.subject_sample import ColumnBlock, column_blocks, first_and_last_at_risk
from timefuse.outcomes.screening.subject_sample import Ending as Ending
from timefuse.reading.endpoint_names import is_end_name, is_event_name, namesakes
from timefuse.reading.row_numbers import numbers_rows
from timefuse.spelling import is_id_name

# Fewer subjects than this show no pattern, and are not searched.
FEWEST_SUBJECTS = 20
# Another endpoint competes if it ends follow-up for this many of the censored, and for this share of them.
_FEWEST_ENDED, _SHARE_ENDED = 5, 0.05
_MOST_ROWS, _MOST_CLASSES, _MOST_KEPT = 3000, 6, 100


class Endpoint(NamedTuple):
    """Columns that belong together: a time, if there is one, and its likely flags."""

    time: Hashable | None
    flags: list[Hashable]
    evidence: str

    @property
    def columns(self) -> list[Hashable]:
        return self.flags if self.time is None else [self.time, *self.flags]


class Competitor(NamedTuple):
    """An endpoint at whose time follow-up ends for a `share` of the censored. No `time` means the outcome's own."""

    flag: Hashable | None
    time: Hashable | None
    share: float
    clock: TimeUnit | None


class OtherEndpoints(NamedTuple):
    endpoints: list[Endpoint]
    competitors: list[Competitor]
    # Times that everyone has, and whose flag was not recognised; and the columns that could be it.
    unflagged: list[Hashable]
    possible_flags: list[Hashable]


class HindsightSearch:
    """Takes a table's columns a few at a time, since a time and its flag need not come together.

    Each subject is judged at the first visit at risk, and at the last, where rows that run from a start to a stop
    hold the end of follow-up.
    """

    def __init__(self, rows: Rows, ending: Ending) -> None:
        self._first, self._last = first_and_last_at_risk(rows, ending)
        self._times: list[EndpointTime] = []
        self._flags: list[Indicators] = []
        self._on_last_row: list[Endpoint] = []
        self._copies: dict[Hashable, str] = {}
        self._amounts: dict[Hashable, np.ndarray] = {}  # some of the numbers that are fixed for a subject
        self._positions: dict[Hashable, int] = {}

    def look_at(self, frame: pd.DataFrame) -> dict[Hashable, str]:
        """Returns the columns that only restate the outcome, each with what it tells."""
        first, last, copies = self._first, self._last, dict[Hashable, str]()
        if len(first.rows) < FEWEST_SUBJECTS:
            return {}
        repeated = bool((first.rows != last.rows).any())
        self._positions |= {name: len(self._positions) + j for j, name in enumerate(frame.columns)}
        positions = np.concatenate([first.rows, last.rows]) if repeated else first.rows
        for both in column_blocks(frame, positions):
            block = both._replace(values=both.values[: len(first.rows)])
            later = both._replace(values=both.values[-len(first.rows) :])
            times = [] if block.levels else endpoint_times(block, first, True, frame.shape[1])
            # In a file that is sorted by the length of follow-up, so are the numbers of the rows.
            times = [time for time in times if not (is_id_name(time.column) or numbers_rows(frame[time.column]))]
            copies |= dict.fromkeys(block.names[marks_event(block.values, first)], "tells who has the event")
            copies |= {time.column: f"tells {time.tells}" for time in times if time.is_copy}
            changes = ((block.values != later.values) & ~np.isnan(later.values)).any(axis=0)
            at_the_end = self._look_at_last_rows(later, changes & ~block.names.isin(copies))
            self._times += [time for time in times if time.tells == END and time.column not in at_the_end]
            self._flags.append(indicators(block, later.values))
            for j in () if block.levels else np.flatnonzero(~changes):
                if len(self._amounts) < _MOST_KEPT * (2 if is_end_name(block.names[j]) else 1):
                    self._amounts[block.names[j]] = block.values[:, j].copy()
        self._copies |= copies
        return copies

    def _look_at_last_rows(self, block: ColumnBlock, chosen: np.ndarray) -> set[Hashable]:
        """Returns the columns of times that were found there."""
        later = ColumnBlock(block.names[chosen], block.values[:, chosen])
        times = [] if block.levels else endpoint_times(later, self._last, False, len(self._positions))
        self._on_last_row += [Endpoint(time.column, [], f"on a subject's last row {time.evidence}") for time in times]
        for name in later.names[marks_event(later.values, self._last)]:
            self._on_last_row.append(Endpoint(None, [name], "tells on a subject's last row who has the event"))
        return {time.column for time in times}

    def other_endpoints(self) -> OtherEndpoints:
        """What has been found in all the columns together."""
        if not self._flags:
            return OtherEndpoints([], [], [], [])
        flags = Indicators.joined(self._flags)
        flags = flags.pick(np.array([name not in self._copies for name in flags.columns], dtype=bool))
        times = [time for time in self._times if not self._is_planned_end(time)]
        paired = flags_of(times, flags, self._first, self._positions)
        endpoints, competitors, unflagged = [], [], []
        for time in times:
            own = paired[time.column]
            names = list(dict.fromkeys(flags.columns[j] for j in own))
            if names or not time.is_copy:
                endpoints.append(Endpoint(time.column, names, time.evidence))
            if own and not flags.of_gaps[own[0]]:
                competitors += self._competing(time, flags.columns[own[0]], flags.values[:, own[0]])
            elif np.isnan(time.end).mean() >= 0.1 and not (time.is_copy and self._in_cases_too(time)):
                competitors += self._competing(time, None, ~np.isnan(time.end))
            elif not time.is_copy:
                unflagged.append(time.column)
        for j, _ in tied_to_event(flags, self._first):
            is_exclusive = not (flags.of_gaps[j] or flags.values[self._first.cases, j].any())
            if is_exclusive and (share := self._share_of_censored(flags.values[:, j])):
                competitors += (
                    []
                    if any(j in own for own in paired.values())
                    else [Competitor(flags.columns[j], None, share, None)]
                )
        listed = {*self._copies, *(name for endpoint in endpoints for name in endpoint.columns)}
        for endpoint in self._further_endpoints(times, flags, listed):
            if new := [name for name in endpoint.flags if name not in listed]:
                endpoints.append(endpoint._replace(flags=new))
                listed.update(endpoint.columns)
        possible = [name for name in flags.pick(~flags.of_gaps).columns if name not in listed]
        return OtherEndpoints(
            endpoints + self._on_last_row,
            sorted(competitors, key=lambda competitor: -competitor.share),
            unflagged,
            sorted(possible, key=is_event_name, reverse=True),
        )

    def _further_endpoints(
        self, times: list[EndpointTime], flags: Indicators, listed: set[Hashable]
    ) -> Iterator[Endpoint]:
        """Those whose times do not match the outcome's. The caller adds each to `listed` in turn."""
        named = {name: own for name, own in self._amounts.items() if is_end_name(name) and name not in listed}
        for name, flag in named_pairs(named, flags):
            yield Endpoint(name, [flag], "is named like the time of an event, and is shorter with one")
        yield Endpoint(None, measured_later(flags, self._first), "blank for all whose follow-up ended early")
        for j, evidence in tied_to_event(flags, self._first):
            yield Endpoint(None, [flags.columns[j]], evidence)
        for name, original in namesakes(listed, [*flags.columns, *self._amounts]):
            yield Endpoint(None, [name], f"is named like {original!r}")
        for time in (time for time in times if not time.is_copy):
            derived = [
                name
                for name, values in self._amounts.items()
                if name not in listed and derived_from(time, values, self._first)
            ]
            yield Endpoint(None, derived, f"rises with {time.column!r}")

    def _competing(self, time: EndpointTime, flag: Hashable | None, happened: np.ndarray) -> list[Competitor]:
        """Nobody is followed beyond a competing event."""
        at_end, before = (happened & own for own in self._against_end(time))
        share = self._share_of_censored(at_end) if before.sum() <= 0.1 * happened.sum() else 0.0
        return [Competitor(flag, time.column, share, time.clock)] if share else []

    def _in_cases_too(self, time: EndpointTime) -> bool:
        return bool((~np.isnan(time.end[self._first.cases])).any())

    def _is_planned_end(self, time: EndpointTime) -> bool:
        """The date on which a study closes is known in advance. Unlike an endpoint, it comes early for no one."""
        left = time.end - self._first.time
        if time.is_copy or np.isnan(left).any() or self._against_end(time)[1].any():
            return False
        return bool(np.sort(left)[2] > 0.3 * np.median(left))

    def _against_end(self, time: EndpointTime) -> tuple[np.ndarray, np.ndarray]:
        gap, tolerance = time.end - self._first.end, time.tolerance + 0.002 * (self._first.end - self._first.entry)
        return np.abs(gap) <= tolerance, gap < -tolerance

    def _share_of_censored(self, ended: np.ndarray) -> float:
        """0 unless they are many."""
        own = ended[~self._first.cases]
        return float(own.mean()) if own.sum() >= max(_FEWEST_ENDED, _SHARE_ENDED * len(own)) else 0.0


def recorded_for_one_class(X: pd.DataFrame, y: pd.Series) -> dict[Hashable, str]:
    """Without a horizon: the columns that are filled in for one class and for no other, as a date of death is."""
    codes = pd.factorize(y)[0]
    rows = np.random.default_rng(0).permutation(np.flatnonzero(codes >= 0))[:_MOST_ROWS]
    counts = np.bincount(codes[rows])
    classes = np.flatnonzero(np.minimum(counts, len(rows) - counts) >= FEWEST_SUBJECTS)
    found: dict[Hashable, str] = {}
    for block in column_blocks(X, rows) if len(classes) else ():
        filled = ~np.isnan(block.values)
        for inside in (codes[rows] == own for own in classes):
            only = (filled[inside].mean(axis=0) >= 0.95) & (filled[~inside].mean(axis=0) <= 0.005)
            found |= dict.fromkeys(block.names[only], "is filled in for one class alone")
    return found


def summaries_of_status(X: pd.DataFrame, status: pd.Series, rows: Rows) -> dict[Hashable, str]:
    """The columns that, at a subject's first visit, already tell how often a status is seen, or the last one."""
    codes, classes = pd.factorize(status)
    order = in_time_order(rows.subjects, rows.time_scale().values)
    order = order[codes[order] >= 0]
    seen = pd.DataFrame(codes[order, None] == np.arange(min(len(classes), _MOST_CLASSES))).groupby(rows.subjects[order])
    first = order[np.diff(rows.subjects[order], prepend=-1) != 0]
    chosen = np.random.default_rng(0).permutation(len(first))[:_MOST_ROWS]
    now = seen.first().to_numpy(float)[chosen]
    figures = [own.to_numpy(float)[chosen] for own in (seen.sum(), seen.mean(), seen.max(), seen.last())]
    summaries = np.hstack([own[:, ((own > 0) != now).sum(axis=0) >= FEWEST_SUBJECTS] for own in figures])
    found: dict[Hashable, str] = {}
    for block in column_blocks(X, first[chosen]) if summaries.size else ():
        agree = [np.abs(_correlations(block.values, own)).max(axis=1) for own in (summaries, now)]
        found |= dict.fromkeys(block.names[(agree[0] > 0.98) & (agree[1] < 0.9)], "tells the status at later visits")
    return found


def _correlations(values: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Of each column of `values`, where it is filled in, with each of `others`; 0 if too few rows or no spread."""
    filled = ~np.isnan(values)
    n = np.maximum(filled.sum(axis=0), 1)[:, None]
    centred = np.where(filled, values - np.nansum(values, axis=0) / n.T, 0.0)
    weights = filled.T.astype(float)
    spread = (centred**2).sum(axis=0)[:, None] * (weights @ others**2 - (weights @ others) ** 2 / n)
    return np.where((spread > 1e-9) & (n >= 2 * FEWEST_SUBJECTS), centred.T @ others / np.sqrt(spread.clip(1e-9)), 0.0)
