"""Recognise by its values a column that holds the time of an endpoint.

Two endpoints of one subject share the end of follow-up. So the time of one equals that of the other for many subjects,
or never passes it. Both counts are compared with a permutation distribution, in which a subject gets the value of
another who was seen at a similar time. Whatever merely keeps pace with the visits therefore shows no excess.
"""

from collections.abc import Hashable, Iterator
from itertools import permutations
from typing import NamedTuple

import numpy as np
from scipy.special import pdtr, pdtrc

from timefuse.outcomes.screening.subject_sample import ColumnBlock, SubjectSample
from timefuse.outcomes.time_scale import DAYS_IN
from timefuse.reading.endpoint_names import is_end_name

END = "when follow-up ends"

# The level of each test is this over the number of columns (Bonferroni), as each is tried in several units.
_LEVEL, _FEWEST_COLUMNS = 2e-4, 20
# The level at which a likely column, one named like a time or blank for many, counts as bounded by the outcome's time.
_LEVEL_OF_LIKELY = 0.004
_FEWEST_SUBJECTS = 10
_FEWEST_VALUES = 4
_PERMUTATIONS = 20
_UNIT_RATIOS = np.array([1.0, *(first / second for first, second in permutations(DAYS_IN.values(), 2))])
# A year may have been taken as 365 days or as 365.25.
_CONVERSION_ERROR = 0.002
# A copy of a time is within this share of the typical time left, for nearly all subjects.
_COPY_ERROR, _NEARLY_ALL = 0.1, 0.99
_COPY_CORRELATION = 0.98
# The most columns whose differences are tried, such as the age at death less the age at entry.
_MOST_PAIRED = 40
_WIDE = 200


class TimeUnit(NamedTuple):
    """A column's units for each unit of the time column, and whether it shares that origin or starts at entry."""

    factor: float
    same_origin: bool
    from_entry: bool


class EndpointTime(NamedTuple):
    column: Hashable
    tells: str
    is_copy: bool  # of the outcome's own time, and not another endpoint's
    evidence: str
    end: np.ndarray  # for each subject, on the scale of the time column; NaN where blank or unknown
    tolerance: float  # on that scale
    clock: TimeUnit | None = None  # None where the column has no simple scale


class _Target(NamedTuple):
    """A time in the subject's future, and the reading of the same clock at the visit."""

    tells: str
    later: np.ndarray
    now: np.ndarray
    order: np.ndarray  # puts subjects who were seen at similar times next to each other


def endpoint_times(block: ColumnBlock, sample: SubjectSample, at_entry: bool, n_columns: int) -> list[EndpointTime]:
    """The columns of numbers that hold such a time. Only `at_entry` is all of a subject's follow-up still to come."""
    ordered = np.sort(block.values, axis=0)
    n_values = 1 + (np.diff(ordered, axis=0) > 0).sum(axis=0)
    possible = (n_values >= _FEWEST_VALUES) & ((ordered > 0).sum(axis=0) >= _FEWEST_SUBJECTS)
    is_positive = (ordered < 0).mean(axis=0) < (0.9 if (sample.time < 0).any() else 0.1)
    origins = np.flatnonzero(is_positive & (n_values >= 2 * _FEWEST_SUBJECTS))[:_MOST_PAIRED]
    if n_columns > _WIDE and possible.any():
        possible &= _correlated(block.values, sample, at_entry) | np.array(list(map(is_end_name, block.names)))
    level, names, values = _LEVEL / max(n_columns, _FEWEST_COLUMNS), block.names, block.values
    chosen = possible & is_positive
    found = dict(_matching(list(names[chosen]), values[:, chosen], sample, at_entry, level))
    if at_entry and possible.any():
        found = dict(_transformed(list(names[possible]), values[:, possible], sample)) | found
        origins = origins[~names[origins].isin(found)]
        for j in origins[possible[origins]]:
            found |= _from_an_origin(
                names[j], values[:, j], ColumnBlock(names[origins], values[:, origins]), sample, level
            )
    return list(found.values())


def _correlated(values: np.ndarray, sample: SubjectSample, at_entry: bool) -> np.ndarray:
    """Whether each column rises with any target, at z > 2.5. In a wide table, only such columns are compared."""
    ranks = np.array([_ranks(target.later) for target in _targets(sample, at_entry)], dtype=float)
    ranks = (ranks - ranks.mean(axis=1, keepdims=True)) / ranks.std(axis=1, keepdims=True).clip(1e-12)
    filled = ~np.isnan(values)
    centred = np.where(filled, values - np.nansum(values, axis=0) / filled.sum(axis=0).clip(1), 0.0)
    return (ranks @ centred).max(axis=0) > 2.5 * np.linalg.norm(centred, axis=0)


def _targets(sample: SubjectSample, at_entry: bool) -> list[_Target]:
    elapsed, zero = sample.time - sample.entry, np.zeros(len(sample.time))
    by_time, by_elapsed = np.argsort(sample.time, kind="stable"), np.lexsort((sample.time, elapsed))
    targets = [
        _Target(END, sample.end, sample.time, by_time),
        _Target(END, sample.end - sample.entry, elapsed, by_elapsed),
        _Target(END, sample.end - sample.time, zero, by_time),
    ]
    if at_entry and (sample.n_visits > 1).any():
        targets += [
            _Target("when the last visit is", sample.last_visit, sample.time, by_time),
            _Target("when the last visit is", sample.last_visit - sample.entry, elapsed, by_elapsed),
            _Target("the number of visits", sample.n_visits.astype(float), zero, by_time),
        ]
    return list({target.later.tobytes(): target for target in reversed(targets)}.values())[::-1]


def _matching(
    names: list[Hashable], values: np.ndarray, sample: SubjectSample, at_entry: bool, level: float
) -> Iterator[tuple[Hashable, EndpointTime]]:
    """Each column that matches a target in some unit, with its best match."""
    if not names:
        return
    grids, matches = _resolution(values), []
    gappy = np.isnan(values).mean(axis=0) > 0.2
    lenient = gappy * level * (_LEVEL_OF_LIKELY / _LEVEL) * _FEWEST_COLUMNS / max(gappy.sum(), 1)
    lenient = np.where(list(map(is_end_name, names)), _LEVEL_OF_LIKELY, lenient)
    for target in _targets(sample, at_entry):
        target_grid = float(_resolution(target.later[:, None])[0])
        origins = [np.allclose(target.later, sample.end - origin) for origin in (0, sample.entry)]
        ordered, later = values[target.order], target.later[target.order, None]
        for factors in _unit_factors(values, target.later):
            tolerance = 0.999 * np.maximum(grids, factors * target_grid)
            for j in np.flatnonzero(_promising(ordered, later * factors, tolerance, factors != 1)):
                bound_level = max(level, lenient[j]) if factors[j] == 1 else level
                comparison = _Comparison(values[:, j], target, factors[j], tolerance[j], level)
                if match := comparison.equality() or (
                    at_entry and target.tells == END and comparison.bound(bound_level)
                ):
                    end = values[:, j] / factors[j] - target.now + sample.time
                    found = names[j], target.tells, match.is_copy, match.evidence, end, tolerance[j] / factors[j]
                    rank = match.is_copy, target.tells == END, factors[j] == 1, match.n_equal
                    if match.is_copy or target.tells == END:
                        matches.append((rank, EndpointTime(*found, TimeUnit(factors[j], *origins))))
    for _, time in sorted(matches, key=lambda match: match[0]):
        yield time.column, time


def _resolution(values: np.ndarray) -> np.ndarray:
    """The decimal place to which each column was rounded."""
    grids = np.full(values.shape[1], 1e-4)
    for grid in (1e-3, 1e-2, 1e-1, 1.0):
        steps = values[:200] / grid
        grids[~(np.abs(steps - steps.round()) > 1e-3).any(axis=0)] = grid
    return grids


def _unit_factors(values: np.ndarray, later: np.ndarray) -> Iterator[np.ndarray]:
    """For each column: the same unit, the calendar unit that gives the same range, and the median ratio."""
    yield np.ones(values.shape[1])
    ranges = np.fmax.reduce(values, axis=0) / max(later.max(), 1e-300)
    yield _UNIT_RATIOS[np.abs(np.log(ranges.clip(1e-300)[:, None] / _UNIT_RATIOS)).argmin(axis=1)]
    ratios = values[:200] / np.where(later[:200] > 0, later[:200], np.nan)[:, None]
    ratios = np.sort(np.where(ratios > 0, ratios, np.nan), axis=0)
    yield np.nan_to_num(ratios[(ratios > 0).sum(axis=0) // 2, np.arange(values.shape[1])], nan=1.0)


def _promising(values: np.ndarray, later: np.ndarray, tolerance: np.ndarray, converted: np.ndarray) -> np.ndarray:
    """A first look at all columns, with one permutation."""
    tolerance = tolerance + np.abs(later) * (_CONVERSION_ERROR * converted)
    counts = []
    for own in (values, np.roll(values, 1, axis=0)):
        gap = own - later
        counts.append(((gap > tolerance).sum(axis=0), (gap < -tolerance).sum(axis=0)))
    (above, below), (above_by_chance, below_by_chance) = counts
    equal_by_chance = ((~np.isnan(values)).sum(axis=0) - above_by_chance - below_by_chance).clip(0)
    excess = above_by_chance + below_by_chance - above - below
    bounded = (10 * above + 3 < above_by_chance) | (10 * below + 3 < below_by_chance)
    return bounded | (excess >= 4 + 3 * np.sqrt(equal_by_chance))


class _Match(NamedTuple):
    is_copy: bool
    n_equal: int
    evidence: str


class _Comparison:
    """One column against one target, for the subjects in whom both lie in the future.

    Row 0 of `gaps` has each subject's own value less the target, and the other rows have other subjects' values.
    """

    def __init__(self, values: np.ndarray, target: _Target, factor: float, tolerance: float, level: float) -> None:
        self.level, self.converted = level, factor != 1
        later, now = factor * target.later, factor * target.now
        ahead = max(tolerance, 0.999 * factor * _resolution(target.now[:, None])[0]) if target.now.any() else 0.0
        used = target.order[((values > now + ahead) & (later > now))[target.order]]
        self.share_ahead = len(used) / max((~np.isnan(values) & (values != 0) & (later > now)).sum(), 1)
        shifts = [sign * shift for shift in range(1, _PERMUTATIONS // 2 + 1) for sign in (1, -1)]
        self.gaps = np.array([np.roll(values[used], shift) for shift in (0, *shifts)]) - later[used]
        self.tolerance = tolerance + self.converted * _CONVERSION_ERROR * np.abs(later[used])
        self.time_left = (later - now)[used]

    def equality(self) -> _Match | None:
        equal = np.abs(self.gaps) <= self.tolerance
        own, chance = equal[0], equal[1:].mean(axis=0)
        if len(own) < _FEWEST_SUBJECTS or self.share_ahead < 0.5:
            return None
        close = np.abs(self.gaps[0]) <= np.maximum(self.tolerance, _COPY_ERROR * np.median(self.time_left))
        is_copy = close.mean() >= _NEARLY_ALL and own.sum() - chance.sum() >= 2 * _FEWEST_SUBJECTS
        # Where many are followed to one closing date, only the others can show an excess.
        telling = chance < 0.25
        observed, expected = own[telling].sum(), chance[telling].sum() + 0.5
        if is_copy or (observed >= 3 * expected and pdtrc(observed - 1, expected) < self.level):
            evidence = f"equals the outcome's time for {own.mean():.0%} of subjects"
            return _Match(bool(is_copy), int(own.sum()), f"{evidence} ({chance.mean():.0%} by chance)")
        return None

    def bound(self, level_after: float) -> _Match | None:
        if self.share_ahead < 0.8 or len(self.time_left) < _FEWEST_SUBJECTS:
            return None
        # A time that is bounded by another also comes near it. In a small enough unit, any predictor is bounded.
        if np.mean(np.abs(self.gaps[0]) < (0.2 if self.converted else 0.5) * self.time_left) < 0.05:
            return None
        for sign, side, level in ((1, "after", level_after), (-1, "before", self.level)):
            passes = sign * self.gaps > self.tolerance
            observed, expected = passes[0].sum(), passes[1:].mean(axis=0).sum()
            if observed <= 0.02 * expected and pdtr(observed, expected) < level:
                share = expected / len(self.time_left)
                return _Match(False, 0, f"hardly ever comes {side} the outcome's time ({share:.0%} would by chance)")
        return None


def _transformed(
    names: list[Hashable], values: np.ndarray, sample: SubjectSample
) -> Iterator[tuple[Hashable, EndpointTime]]:
    """The length of follow-up as its logarithm, or with some error.

    Those with an event must show it too: for the others, it may follow from the date of entry.
    """
    length = sample.end - sample.time
    if sample.cases.sum() < _FEWEST_SUBJECTS:
        return
    ranks, cases = _ranks(length), np.flatnonzero(sample.cases)
    early, late = np.array_split(values[cases[np.argsort(length[cases])]], 2)
    in_order = (late[: len(early)] > early[: len(late)]).sum(axis=0)
    for j in np.flatnonzero((in_order >= 5) & ((late < early[: len(late)]).sum(axis=0) <= 0.05 * in_order)):
        filled = ~np.isnan(values[:, j])
        groups = (filled, filled & sample.cases)
        if groups[1].sum() >= 2 * _FEWEST_SUBJECTS and all(
            _correlation(_ranks(values[own, j]), _ranks(ranks[own])) >= _COPY_CORRELATION for own in groups
        ):
            end = np.where(filled, sample.end, np.nan)
            yield names[j], EndpointTime(names[j], END, True, "rises with the length of follow-up", end, 0.0)


def derived_from(time: EndpointTime, values: np.ndarray, sample: SubjectSample) -> bool:
    """Whether a column follows an endpoint's time more closely than any measurement would, in cases too."""
    left = time.end - sample.time
    both = ~np.isnan(left + values)
    return all(
        rows.sum() >= 2 * _FEWEST_SUBJECTS and _correlation(_ranks(values[rows]), _ranks(left[rows])) > 0.8
        for rows in (both, both & sample.cases)
    )


def _ranks(values: np.ndarray) -> np.ndarray:
    ordered = np.sort(values)
    return np.searchsorted(ordered, values, "left") + np.searchsorted(ordered, values, "right")


def _correlation(first: np.ndarray, second: np.ndarray) -> float:
    return float(np.corrcoef(first, second)[0, 1]) if np.ptp(first) and np.ptp(second) else 0.0


def _from_an_origin(
    name: Hashable, values: np.ndarray, origins: ColumnBlock, sample: SubjectSample, level: float
) -> dict[Hashable, EndpointTime]:
    """An age or a date gives such a time once another column, the age or date at entry, is taken from it."""
    differences = values[:, None] - origins.values
    earlier = (differences < -1).sum(axis=0) < 0.02 * (differences > 0).sum(axis=0)
    matches = _matching(list(origins.names[earlier]), differences[:, earlier], sample, False, level / _MOST_PAIRED)
    for origin, time in reversed(list(matches)):
        # Among many differences of coarse columns, some agree with a coarse time only roughly.
        if time.tolerance < 0.2 * np.median(sample.end - sample.time) or time.is_copy:
            return {name: time._replace(column=name, evidence=f"less {origin!r} {time.evidence}", clock=None)}
    return {}
