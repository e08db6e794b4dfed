"""Recognise the columns that say whether an endpoint happened, by their values or by where they are blank."""

from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.stats import hypergeom, rankdata

from timefuse.outcomes.screening.endpoint_times import EndpointTime
from timefuse.outcomes.screening.subject_sample import ColumnBlock, SubjectSample
from timefuse.reading.endpoint_names import is_event_name, share_a_stem
from timefuse.spelling import level_key

_FEWEST_SUBJECTS = 5
# Small enough for tens of thousands of columns.
_LEVEL = 1e-8
# A column marks a group if it sets apart this share of it, and no more than that share of the others.
_MARKED, _STRAY = 0.95, 0.005
# The chi-squared statistic from which a flag is taken to go with a time, if nothing else speaks for it.
_ASSOCIATED = 16.0
# The squared correlation with an early time that identifies a flag, though some without the event were lost early too.
_AGREEING = 0.5


class Indicators(NamedTuple):
    """Yes-or-no views of columns: each is true where its column has one value, or where it is filled in."""

    columns: list[Hashable]
    values: np.ndarray  # (subjects, indicators)
    of_gaps: np.ndarray
    known: np.ndarray  # where the column is filled in

    def pick(self, chosen: np.ndarray) -> "Indicators":
        columns = [self.columns[j] for j in np.flatnonzero(chosen)]
        return Indicators(columns, self.values[:, chosen], self.of_gaps[chosen], self.known[:, chosen])

    @classmethod
    def joined(cls, parts: list["Indicators"]) -> "Indicators":
        columns, values, of_gaps, known = zip(*parts, strict=True)
        return cls([name for own in columns for name in own], np.hstack(values), np.hstack(of_gaps), np.hstack(known))


def indicators(block: ColumnBlock, later: np.ndarray) -> Indicators:
    """Those of the columns that are the same at a `later` visit, as whatever describes all of follow-up is."""
    values, filled = block.values, ~np.isnan(block.values)
    fixed = ((values != later) & filled & ~np.isnan(later)).mean(axis=0) <= _STRAY
    lowest, highest = np.fmin.reduce(values, axis=0), np.fmax.reduce(values, axis=0)
    between = np.where((values > lowest) & (values < highest), values, np.nan)
    few = fixed & (lowest < highest) & ~(np.fmin.reduce(between, axis=0) < np.fmax.reduce(between, axis=0))
    # Of two or three values, the lowest is taken for no event, unless a word for that is among them.
    for j in np.flatnonzero(few) if block.levels else ():
        keys = [level_key(level) for level in (block.levels or [])[j]]
        lowest[j] = next((code for code, key in enumerate(keys) if key in ("0", "alive", "censored")), lowest[j])
    gappy = fixed & filled.any(axis=0) & ~filled.all(axis=0)
    return Indicators(
        [*block.names[few], *block.names[gappy]],
        np.hstack([filled[:, few] & (values[:, few] != lowest[few]), filled[:, gappy]]),
        np.repeat([False, True], [few.sum(), gappy.sum()]),
        np.hstack([filled[:, few], np.ones_like(filled[:, gappy])]),
    )


def marks_event(values: np.ndarray, sample: SubjectSample) -> np.ndarray:
    """Whether each column sets apart those with the event, or with one kind of event, by a value or a gap."""
    kinds, marks = np.unique(sample.event[sample.cases]), np.zeros(values.shape[1], dtype=bool)
    values = np.nan_to_num(values, nan=np.inf)
    for cases in (sample.cases, *(sample.event == kind for kind in kinds if len(kinds) > 1)):
        for group in (cases, ~cases) if min(cases.sum(), (~cases).sum()) >= 2 * _FEWEST_SUBJECTS else ():
            unusual = values != np.sort(values[~group][:9], axis=0)[4]
            marks |= (unusual[group].mean(axis=0) >= _MARKED) & (unusual[~group].mean(axis=0) <= _STRAY)
    return marks


def tied_to_event(flags: Indicators, sample: SubjectSample) -> Iterator[tuple[int, str]]:
    """Flags whose two-by-two table with the event has an empty cell, far beyond chance by Fisher's exact test.

    A competing event never occurs with the outcome, a composite always does, and a cause of death only does.
    """
    for group, who in ((sample.cases, "with"), (~sample.cases, "without")):
        n, n_group = flags.known.sum(axis=0), flags.known[group].sum(axis=0)
        for level in (flags.values, flags.known & ~flags.values):
            for j in np.flatnonzero(~level[group].any(axis=0) & (level.sum(axis=0) >= 2 * _FEWEST_SUBJECTS)):
                if hypergeom.pmf(0, n[j], level[:, j].sum(), n_group[j]) < _LEVEL:
                    state = "filled in" if flags.values[group, j].any() else "blank"
                    yield int(j), f"is {state if flags.of_gaps[j] else 'the same'} for everyone {who} the event"


def measured_later(flags: Indicators, sample: SubjectSample) -> list[Hashable]:
    """Columns that are blank for all whose follow-up ended before some time, since they were recorded after it."""
    order = np.argsort(sample.end - sample.time, kind="stable")
    gaps = flags.pick(flags.of_gaps)
    filled = gaps.values[order]
    n_early = filled.argmax(axis=0)
    # Censored subjects do not count: short follow-up and a gap may both come of a late entry.
    early_cases = np.append(0, sample.cases[order].cumsum())[n_early]
    sure = (1 - filled.mean(axis=0)) ** early_cases < _LEVEL
    sure &= (1 - gaps.values[sample.cases].mean(axis=0)) ** early_cases < 1e-3 if sample.cases.any() else False
    # Once some are sure, those of the first weeks are of their kind, though few had left by then.
    alike = sure.any() & (n_early > 0) & (n_early >= 0.5 * (~filled).sum(axis=0))
    return [gaps.columns[j] for j in np.flatnonzero(sure | alike)]


def named_pairs(times: dict[Hashable, np.ndarray], flags: Indicators) -> Iterator[tuple[Hashable, Hashable]]:
    """Endpoints that were followed apart from the outcome, so that only their names pair them.

    Their values must agree: without the event the time is longer, whereas the length of an exposure would be 0.
    """
    for j, flag in enumerate(flags.columns if times else ()):
        for name, values in times.items() if is_event_name(flag) and not flags.of_gaps[j] else ():
            both = flags.known[:, j] & (values >= 0)
            if not share_a_stem(flag, name) or both.sum() < 4 * _FEWEST_SUBJECTS:
                continue
            if np.sqrt(both.sum()) * _phi(flags.values[both, j, None], rankdata(values[both]))[0] < -3:
                yield name, flag


def flags_of(
    times: list[EndpointTime], flags: Indicators, sample: SubjectSample, positions: dict[Hashable, int]
) -> dict[Hashable, list[int]]:
    """For each column of times, the indicators that go with it. The likeliest flag comes first."""
    last_contact = np.fmax.reduce([sample.end, *(time.end for time in times)], axis=0)
    found: dict[Hashable, list[int]] = {time.column: [] for time in times}
    free = np.array([name not in found for name in flags.columns], dtype=bool)
    proposals = []
    for time in times:
        filled = ~np.isnan(time.end)
        # A second clock for the outcome is blank for those who missed its start, as much else is.
        is_second_clock = time.is_copy and filled[sample.cases].any() and filled[~sample.cases].any()
        if not is_second_clock and min(filled.sum(), (~filled).sum()) >= _FEWEST_SUBJECTS:
            found[time.column] += np.flatnonzero(free & (_phi(flags.values, filled) ** 2 > 0.8)).tolist()
        if not time.is_copy:
            strength = _strength(time, flags, sample, last_contact, positions)
            proposals += [(strength[j], time.column, j) for j in np.argsort(-strength)[: len(times)] if strength[j]]
    settled = set()
    for _, column, j in sorted(proposals, key=lambda proposal: -proposal[0]):
        if free[j] and column not in settled:
            found[column] = [int(j), *(other for other in found[column] if other != j)]
            free[j] = False
            settled.add(column)
    return {column: sorted(own, key=lambda j: flags.of_gaps[j]) for column, own in found.items()}


def _strength(
    time: EndpointTime,
    flags: Indicators,
    sample: SubjectSample,
    last_contact: np.ndarray,
    positions: dict[Hashable, int],
) -> np.ndarray:
    """The evidence that each indicator is this time's flag, or 0 where it is too weak.

    A time before the last contact must be an event's, which identifies the flag. Death is itself the last contact,
    so its flag shows only by its association with the time and with the outcome.
    """
    filled = ~np.isnan(time.end)
    values, n = flags.values[filled], filled.sum()
    possible = ~flags.of_gaps & ((flags.known == filled[:, None]).mean(axis=0) > 0.9)
    # Names and places only break ties, and the user is shown the choice.
    named = [is_event_name(name) or share_a_stem(name, time.column) for name in flags.columns]
    beside = [abs(positions[name] - positions[time.column]) == 1 for name in flags.columns]
    weight = np.where(named, 4, 1) * np.where(beside, 2, 1)
    with_time, with_outcome = (
        n * _phi(values, own) ** 2 for own in (rankdata((time.end - sample.time)[filled]), sample.cases[filled])
    )
    is_last = np.mean((time.end < sample.end - time.tolerance - 0.002 * (sample.end - sample.entry))[filled]) < 0.1
    associated = possible & (weight * with_time >= _ASSOCIATED) & (is_last | np.array(named, dtype=bool))
    strength = np.where(associated, weight * (with_time + with_outcome), 0.0)
    for contact in (last_contact, sample.end):
        early = (time.end < contact - time.tolerance - 0.002 * (contact - sample.entry))[filled]
        if min(early.sum(), (~early).sum()) >= _FEWEST_SUBJECTS:
            agreement, share = _phi(values, early) ** 2, values[early].mean(axis=0)
            is_close = (np.abs(share - 0.5) >= 0.47) | (agreement > _AGREEING)
            exact = possible & is_close & (agreement > max(0.2, _ASSOCIATED / n))
            strength = np.where(exact, np.maximum(strength, 1e9 * agreement), strength)
    return strength


def _phi(flags: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Pearson's correlation of each flag with `other`, or 0 where either is constant."""
    centred, share = other - other.mean(), flags.mean(axis=0)
    covariance = np.einsum("i,ij->j", centred, flags) / len(other)
    return covariance / np.maximum(np.sqrt(share * (1 - share)) * centred.std(), 1e-12)
