"""Notice values that likely stand for "missing", but were not declared so."""

import re

import numpy as np
import pandas as pd

from timefuse.spelling import fold

# With fewer other values than this, nothing is far from the rest.
_FEWEST_OTHERS = 10
# Among this many distinct values, one that keeps recurring is out of place.
_MANY_DISTINCT = 15
_MOST_CODES = 8
# A value that is expected so often is absent by chance once in 20,000 columns.
_SURELY_SEEN = 10

_RUNS = [str(digit) * length for digit in (5, 6, 7, 8, 9) for length in range(2, 11)]
_RUNS += ["9" * length + str(last) for length in range(1, 10) for last in range(5 if length == 1 else 0, 9)]
_RUNS += [digit * length + last for digit in "78" for length in range(2, 10) for last in "6789"]
# 99, 888 and 9997, the same with decimals, and the largest values of integer types.
_FRACTIONS = [number for run in _RUNS for number in (int(run) / 10, int(run) / 100) if 9.85 < number < 1e5]
_WHOLE = [7, 8, 9, 333, 444, 1111, 2222, 3333, 4444, 255, 32767, 65535, 2**31 - 1, *map(int, _RUNS)]
# Single precision holds 99.9 as 99.90000153.
_CODE_SHAPED = np.unique(np.concatenate([_WHOLE, _FRACTIONS, np.array(_FRACTIONS, dtype=np.float32)]))

_LAST_REAL_DATE = np.datetime64("2200-01-01")
# The day 0 of spreadsheets, databases and statistics packages, and the "never" of registries.
_USUAL_DATES = np.array(
    [
        *("0001-01-01", "1582-10-14", "1753-01-01", "1800-01-01", "1899-12-30", "1899-12-31", "1900-01-01"),
        *("1901-01-01", "1904-01-01", "1960-01-01", "1970-01-01", "2099-01-01", "2099-12-31", "2100-01-01"),
    ],
    dtype="datetime64[D]",
)

_NO_ANSWER = re.compile(
    r"refus(ed|al|es)?( to (answer|say|respond))?|declined?( to \w+)?|prefers? not to \w+|(do not|don.?t|does not) know"
    r"|dk|rf|no (answer|response|reply|data|information)|non-? ?response|(\w+ )?missing( \w+)?"
    r"|(in)?valid skip|skip(ped)?"
    r"|not (answered|asked|ascertained|stated|recorded|reported|measured|available|obtained|collected|assessed|done)"
    r"|keine angabe|wei(ss|ß) nicht|verweigert|ne sait pas|manquant|no sabe|no contesta|weet niet"
)
_MAYBE_NO_ANSWER = re.compile(
    r"unknown|not known|not sure|unsure|n/a|(\w+ )?(not |in|non-?)applicable|does not apply|niu|not in universe"
    r"|unbekannt|inconnue?|desconocido|onbekend|trifft nicht zu"
)


def is_code_shaped(values: np.ndarray) -> np.ndarray:
    """Which values are spelt as codes are, whatever their sign."""
    sizes = np.abs(values)
    return _CODE_SHAPED.take(np.searchsorted(_CODE_SHAPED, sizes), mode="clip") == sizes


def may_hold_codes(rows: np.ndarray, least: np.ndarray, most: np.ndarray) -> np.ndarray:
    """Which rows of a matrix, with these extremes, are worth a look by `number_codes`."""
    suspect = is_code_shaped(most) | ((least < 0) & ((least % 1 == 0) | is_code_shaped(least)))
    if suspect.all():
        return suspect
    third = (most - least) / 3
    below_most = (rows > (least + third)[:, None]) & (rows < most[:, None])
    above_least = (rows < (most - third)[:, None]) & (rows > least[:, None])
    apart = ~below_most.any(axis=1) | ~above_least.any(axis=1)
    return suspect | (apart & (most - least > 2))


def number_codes(numbers: np.ndarray, is_time: bool) -> list[float]:
    """The values at either end of a column that stand apart as codes for "missing" do."""
    row = numbers[None]
    if len(numbers) <= _FEWEST_OTHERS or not may_hold_codes(row, np.fmin.reduce(row, 1), np.fmax.reduce(row, 1))[0]:
        return []
    tally = pd.Series(numbers, copy=False).value_counts(sort=False).sort_index()
    distinct, counts = tally.index.to_numpy(numbers.dtype), tally.to_numpy()
    values = distinct.astype(float)
    # Negative codes would stretch the range against which high ones are measured.
    first = int((values < 0).sum()) if (values < 0).sum() <= _MOST_CODES else 0
    stop = len(values) - _n_high_codes(values[first:], counts[first:], is_time)
    start = _n_negative_codes(values[:stop], counts[:stop], is_time)
    start = start or _n_high_codes(-values[:stop][::-1], counts[:stop][::-1], is_time) * (not is_time)
    if start and stop == len(values):
        stop -= _n_high_codes(values[start:], counts[start:], is_time)
    if not is_time:
        stop -= _is_far_pile(values[start:stop], counts[start:stop])
        start += _is_far_pile(-values[start:stop][::-1], counts[start:stop][::-1])
    codes = [float(str(code)) for code in (*distinct[:start], *distinct[stop:])]
    return [int(code) if code.is_integer() else code for code in codes]


def _n_high_codes(values: np.ndarray, counts: np.ndarray, is_time: bool) -> int:
    for size in range(min(_MOST_CODES, len(values) - 2), 0, -1):
        codes, rest, held = values[-size:], values[:-size], counts[:-size]
        if codes[0] < 0 or held.sum() < _FEWEST_OTHERS or not is_code_shaped(codes).all():
            continue
        gap, span, pile = codes[0] - rest[-1], rest[-1] - rest[0], counts[-size:].max()
        if codes[0] <= 9 and len(rest) < _MANY_DISTINCT:
            # A scale such as 1 to 5 ends abruptly, while a count thins out before it reaches 9.
            expected_next = held[-1] * min(1, held[-1] / held[-2])
            is_plain = gap >= 2 and expected_next >= _SURELY_SEEN
            is_abrupt = is_plain or (gap >= 3 and held[-1] >= max(5, held.sum() / 50))
            is_pile = gap >= 2 and pile >= max(10, 4 * held[-1])
            is_scale = (np.diff(rest) == 1).all() and rest[0] in (0, 1) and not is_time
            is_rare = (is_plain or pile >= 3) and pile < held.min() / 2
            far = is_scale and (is_abrupt or is_pile) and (codes[-1] >= 9 or is_rare)
        elif counts[-size] < 3 and codes[-1] > 5 * codes[0]:
            far = False  # a real 99 beside the code 999
        elif len(rest) < _MANY_DISTINCT and codes[0] < 1.2 * rest[-1]:
            far = False
        elif pile < 3:
            far = gap > 2 * span and codes[-1] >= 99 and (len(rest) >= _MANY_DISTINCT or gap > 10 * span)
        else:
            stands_out = pile >= 5 * held[-3:].mean() and gap > max(span / 8, _middle_half(rest, held))
            far = gap > span / 2 or stands_out
        if far:
            return size
    return 0


def _n_negative_codes(values: np.ndarray, counts: np.ndarray, is_time: bool) -> int:
    size = int((values < 0).sum())
    codes, rest, held = values[:size], values[size:], counts[size:]
    if not 0 < size <= _MOST_CODES or len(rest) < 2 or held.sum() < _FEWEST_OTHERS:
        return 0
    usual = is_code_shaped(codes)
    if not (usual | ((codes % 1 == 0) & ((codes >= -20) | (size == 1)))).all():
        return 0
    pile, gap = counts[:size].max(), rest[0] - codes[-1]
    if is_time:
        # Visits before the baseline have negative times.
        nines = size == 1 and set(f"{-codes[0]:g}") == {"9"}
        return size * bool(nines or (rest[0] >= 1 and gap > (rest[-1] - rest[0]) / 2))
    if np.isin(-codes, rest).all() and len(rest) <= 2 * size + 1 and codes[0] == -rest[-1]:
        # A scale with two sides, unless one side is all but unused.
        return size * bool(3 <= counts[:size].sum() < held.min() / 4)
    if usual.all() and gap >= 7:
        return size
    if (rest % 1 != 0).mean() > 0.5 or rest[0] > 1:
        # Fractions or large values, which have no business at a few whole numbers below 0.
        return size * bool(pile >= 3 or gap > 2 * _middle_half(rest, held) > 0)
    if pile < 3:
        return 0
    # A difference fades out below 0, and reaches about as far down as up. Codes skip values, or end at once.
    skips = np.diff(np.append(codes, rest[0])) > np.diff(rest[:4]).max() * (1 if size <= 2 or rest[0] > 0 else 3)
    ends_at_once = counts[0] >= max(5, counts.sum() / 100) and rest[-1] >= -4 * codes[0]
    return size * bool((counts[:size][skips] >= 3).any() or ends_at_once)


def _is_far_pile(values: np.ndarray, counts: np.ndarray) -> bool:
    """Whether the last value, however it is spelt, recurs far from all others. A pile at 0 is common and real."""
    if len(values) <= _MANY_DISTINCT or values[-1] == 0 or counts[-1] < max(5, counts.sum() / 1000):
        return False
    return bool(values[-1] - values[-2] > 2 * (values[-2] - values[0]))


def _middle_half(values: np.ndarray, counts: np.ndarray) -> float:
    """The interquartile range."""
    lower, upper = values[np.searchsorted(counts.cumsum(), counts.sum() * np.array([0.25, 0.75]))]
    return float(upper - lower)


def date_codes(dates: np.ndarray) -> list[str]:
    """The dates that lie centuries ahead, or recur far from all others."""
    days, counts = np.unique(dates[~np.isnat(dates)].astype("datetime64[D]"), return_counts=True)
    codes = days >= _LAST_REAL_DATE
    real = np.flatnonzero(~codes)
    if len(real) > 2:
        for end, rest in ((real[0], real[1:]), (real[-1], real[:-1])):
            years = np.abs(days[rest] - days[end]).astype(float) / 365.25
            gap, span = years.min(), np.ptp(years)
            if days[end] in _USUAL_DATES:
                codes[end] = gap > max(span, 10) or (counts[end] >= 3 and len(rest) >= _MANY_DISTINCT and gap > 5)
            else:
                codes[end] = counts[end] >= 3 and len(rest) >= _MANY_DISTINCT and gap > max(2 * span, 25)
    return np.datetime_as_string(days[codes]).tolist()


def says_no_answer(label: str) -> bool:
    """Whether a value label, such as "-8. Don't know", says that no answer was had."""
    return all(_NO_ANSWER.fullmatch(part) for part in _parts(label))


def may_say_no_answer(label: str) -> bool:
    """The same, or a label such as "unknown", which may also be a category in its own right."""
    return all(_NO_ANSWER.fullmatch(part) or _MAYBE_NO_ANSWER.fullmatch(part) for part in _parts(label))


def _parts(label: str) -> list[str]:
    words = re.sub(r"^(\W*\d+|\.[a-z])?\W*|\s*\(.*\)$|\W+$", "", fold(label))
    return re.split(r" ?[/,;] ?(?!a$)| or ", words)
