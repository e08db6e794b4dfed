"""Give a number to each name of a visit: "baseline", "m24", "year_2_arm_1"."""

import re
from collections.abc import Mapping, Sequence
from itertools import pairwise

from timefuse.errors import listing, private
from timefuse.issues import Fix, Suspected
from timefuse.reading.log import Log
from timefuse.reading.read_options import ReadOptions
from timefuse.spelling import fold, level_key

BASELINE = r"base[-_ ]?line|base|bl|bsl|enrol+ment|entry|inclusion|randomi[sz]ation"
_DAYS_IN = {r"days?|d": 1, r"weeks?|wks?|w": 7, r"months?|mths?|mos?|m": 365.25 / 12, r"years?|yrs?|y": 365.25}
DURATION = "|".join(_DAYS_IN)
# These count visits, and mean the same as a bare number.
COUNTER = r"wave|w|visit|vis|v|timepoint|time|tp|t|round|r|sweep|cycle|exam|e|session|phase|instance|i|age"

_BEFORE_BASELINE = re.compile(r"scr|sc$|pre(?![a-z])|run.?in")
_NUMBER = re.compile(r"((?:(?<!\S)-)?\d+(?:\.\d+)?)")
_FILLER = re.compile(r"[\W_]+|(?<![a-z])(?:follow[-_ ]?up|fu|visit|post|at|s?t|[nr]d|th)(?![a-z])")
_RANGE = re.compile(r"^(\d+) ?[-–/] ?(\d+)$")
_INTERVAL = re.compile(r"^[\[(](\d+(?:\.\d+)?) ?[-–,] ?(?:\d+(?:\.\d+)?|inf)[\])]$")
_MOST_SUGGESTED = 30


def times_of(names: Sequence[str], what: str, options: ReadOptions, log: Log) -> list[float]:
    """The time of each name, which are given in the file's order. `what` says whose names they are."""
    given = {level_key(name): time for name, time in options.visit_times.items()}
    # The list may say 1 where the file says w1.
    bare = {level_key(name): level_key("".join(_NUMBER.findall(name))) for name in names}
    if len(set(bare.values())) == len(names) and given.keys() >= set(bare.values()) and not given.keys() & bare.keys():
        return [given[bare[level_key(name)]] for name in names]
    unlisted = [name for name in names if level_key(name) not in given]
    if not unlisted:
        return [given[level_key(name)] for name in names]
    everyone = [*options.visit_times, *unlisted]
    inferred = _by_numbers(everyone)
    # A new file may bring a later visit, whose name goes on from those of training.
    agrees = inferred is not None and inferred[: len(given)] == list(given.values())
    if inferred is not None and (not given or (agrees and options.recipe is not None)):
        times = dict(zip(everyone, map(_plain, inferred), strict=True))
        if any(level_key(name) != level_key(time) for name, time in times.items()):
            log.settled["time_order"] = times
        return [times[name] if name in times else given[level_key(name)] for name in names]
    if given:
        raise Suspected(
            f"`time_order` lacks {private(listing(map(repr, unlisted)))}, found in {what}. "
            "Add each, or declare it missing with `na_values`.",
            kind="visit_order",
        )
    message = f"The order of {what} is not clear: {private(listing(map(repr, names)))}. "
    message += "List them all in `time_order`, the earliest first; an item such as 'month 6=6' also gives its time. "
    fixes = [_suggestion(names)] if len(names) <= _MOST_SUGGESTED else []
    message += "".join(f"A guess is {private(fix)}. " for fix in fixes)
    raise Suspected(message + "If one means missing, list it in `na_values`.", *fixes, kind="visit_order")


def full_years(years: Sequence[float]) -> list[float] | None:
    """The years behind 96, 98, 0 and 2, if these numbers run across the end of a century."""
    ordered = sorted(set(years))
    if len(ordered) < 2 or ordered[0] < 0 or ordered[-1] > 99 or any(year % 1 for year in ordered):
        return None
    *steps, widest = sorted(after - before for before, after in pairwise(ordered))
    if widest <= 50 or ordered[0] + 100 - ordered[-1] > max([5, *steps]):
        return None
    first = next(after for before, after in pairwise(ordered) if after - before == widest)
    return [year + (1900 if year >= first else 2000) for year in years]


def _by_numbers(names: Sequence[str]) -> list[float] | None:
    """The numbers in the names, if those settle the order and the distances."""
    texts = [re.sub(r"[_ ]*\(?arm[_ ]\d+.*", "", fold(name)) for name in names]
    texts = [_INTERVAL.sub(r"\1", _RANGE.sub(_start_of_range, text)) for text in texts]
    is_baseline = [bool(re.fullmatch(BASELINE, _FILLER.sub("", text))) for text in texts]
    pieces = [_NUMBER.split(text) for text, baseline in zip(texts, is_baseline, strict=True) if not baseline]
    if any(len(piece) != 3 for piece in pieces):
        return None
    numbers = [float(number) for _, number, _ in pieces]
    units = [_FILLER.sub("", f"{before} {after}") for before, _, after in pieces]
    days = [next((n for unit, n in _DAYS_IN.items() if re.fullmatch(unit, text)), 0) for text in units]
    if len(set(units)) > 1 and all(days):
        numbers = [round(number * length / min(days), 6) for number, length in zip(numbers, days, strict=True)]
    elif len(set(units) - {""}) > 1 and not all(re.fullmatch(f"{COUNTER}|y|year|", unit) for unit in units):
        return None
    elif len({(unit, number) for unit, number in zip(units, numbers, strict=True)}) < len(set(texts)) - sum(
        is_baseline
    ):
        # "Visit 1" and "Follow-up 1"
        return numbers if all(text.replace(".", "").isdecimal() for text in texts) else None
    if not any(is_baseline) and all(len(piece[1]) == 2 for piece in pieces) and (years := full_years(numbers)):
        # Where 00 comes before 96, these may be months.
        return None if numbers == sorted(numbers) else years
    if any(is_baseline) and numbers and not 0 < min(numbers) < 1000:
        return None
    later = iter(numbers)
    return [0.0 if baseline else next(later) for baseline in is_baseline]


def _start_of_range(match: re.Match[str]) -> str:
    """The 60 of ages 60-64 and the 2009 of the survey 2009-10, but nothing of the month 01/2020."""
    first, last = match.groups()
    is_range = (len(first) == len(last) > 1 and first < last) or last == f"{(int(first) + 1) % 100:02}"
    return first if is_range else match[0]


def _suggestion(names: Sequence[str]) -> Fix:
    early = [name for name in names if _BEFORE_BASELINE.match(fold(name))]
    rest = [name for name in names if name not in early]
    if all(map(str.isdecimal, names)) and (years := full_years([float(name) for name in names])):
        return Fix("time_order", _in_order(dict(zip(names, years, strict=True))))
    if len(early) == 1 and rest and (numbers := _by_numbers(rest)):
        return Fix("time_order", _in_order({early[0]: min(numbers) - 1, **dict(zip(rest, numbers, strict=True))}))
    if all(map(_NUMBER.search, rest)):
        rest.sort(key=lambda name: [float(number) for number in _NUMBER.findall(name)])
    return Fix("time_order", early + rest)


def _in_order(times: Mapping[str, float]) -> dict[str, float]:
    return {name: _plain(times[name]) for name in sorted(times, key=times.__getitem__)}


def _plain(number: float) -> float:
    return int(number) if number % 1 == 0 else number
