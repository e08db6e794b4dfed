"""Read values beyond a limit of detection or a top code, such as <3 and 78+, as numbers."""

from dataclasses import dataclass

import numpy as np
import pyarrow.compute as pc

from timefuse.reading.log import Log
from timefuse.reading.read_options import LimitRule, ReadOptions
from timefuse.reading.values.cells import Spellings
from timefuse.spelling import as_names

_BELOW = r"[<＜]|less than|lt|under|below"
_BEFORE = rf"[<>＜＞]=|=[<>]|[>＞≤≥≦≧⩽⩾]|(?:more|greater) than|gt|over|above|at least|at most|up to|{_BELOW}"
_AFTER = r"\+|plus|(?:or|and|&) (?:more|over|above|older|higher|up|less|fewer|under|below|younger|lower)"
_NUMBER = r"[-−]?[\d.,]*\d(?:e[+-]?\d+)?%?"
_FEW_LEVELS = 10
_FEWEST_MEASURED = 10
_READ_AS = {"half": "half the limit if below one, and else as the limit", "limit": "the limit", "missing": "missing"}


@dataclass
class Bounds:
    """`cells` has the limits without their signs. The masks are over its distinct values."""

    cells: Spellings
    bounded: np.ndarray
    below: np.ndarray


def find_bounds(cells: Spellings, numbers: np.ndarray, must_be_numbers: bool) -> Bounds | None:
    """The limits among numbers. Groups such as <65 and 65+, and grades such as 0, 1+, 2+, are not limits."""
    before, after = cells.match(rf"(?i:(?:{_BEFORE}) ?{_NUMBER})"), cells.match(rf"(?i:{_NUMBER} ?(?:{_AFTER}))")
    if not (before | after).any():
        return None
    measured = numbers[~np.isnan(numbers)]
    graded = not before.any() and len(numbers) <= _FEW_LEVELS and (measured % 1 == 0).all() and (measured < 10).all()
    if not must_be_numbers and (graded or not len(measured)):
        return None
    bare = pc.replace_substring_regex(cells.texts, f"(?i)^(?:{_BEFORE}) ?| ?(?:{_AFTER})$", "")
    texts = pc.if_else(before | after, bare, cells.texts)
    return Bounds(
        Spellings(cells.column, texts, cells.codes), before | after, cells.match(f"(?i:(?:{_BELOW}) ?{_NUMBER})")
    )


def apply_rule(bounds: Bounds, numbers: np.ndarray, options: ReadOptions, is_moment: bool, log: Log) -> np.ndarray:
    """The number for each distinct value, from `numbers`, which holds the limits themselves."""
    name, counts = bounds.cells.column.name, bounds.cells.counts
    halved = bounds.below & (numbers > 0)
    rule = options.limit_rule(name)
    if rule is None:
        rule = "limit" if is_moment or not halved.any() else _default_rule(bounds, numbers, halved)
        if halved.any():
            given = [f"{column}={own}" for column, own in options.limit_rules.items()]
            log.settled["limits"] = [*as_names(log.settled.get("limits", given)), f"{name}={rule}"]
    elif is_moment and rule == "half":
        rule = "limit"
    # Times at a limit put different visits at one timepoint, which deserves a warning.
    tell = log.doubt if is_moment and rule != "missing" else log.note
    tell(
        f"Column {name!r}: values beyond a limit ({counts[bounds.bounded].sum():,}) were read as {_READ_AS[rule]}. "
        "`limits` changes that.",
        kind="limits",
    )
    if rule == "missing":
        return np.where(bounds.bounded, np.nan, numbers)
    return np.where(halved & (rule == "half"), numbers / 2, numbers)


def _default_rule(bounds: Bounds, numbers: np.ndarray, halved: np.ndarray) -> LimitRule:
    """Half suits a concentration, which reaches down to 0. Half a blood pressure of <90 would be an outlier."""
    plain = ~bounds.bounded & ~np.isnan(numbers)
    measured = np.repeat(numbers[plain], bounds.cells.counts[plain])
    if len(measured) < _FEWEST_MEASURED or bounds.cells.share(halved) >= 0.25:
        return "half"
    return "half" if np.quantile(measured, 0.95) >= 2 * numbers[halved].min() else "limit"
