"""Find a column that identifies people with several rows each, in a table that is said to have one row for each."""

from collections.abc import Hashable, Sequence
from typing import Literal

import numpy as np
import pandas as pd

from timefuse.outcomes.column_batches import level_codes
from timefuse.spelling import is_id_name

_MOST_COLUMNS = 60
# The most rows that a person has on average, going by the values alone, or with a name like an id.
_MOST_ROWS, _MOST_ROWS_IF_NAMED = 20, 200
# A pattern counts if chance would have broken it this often, and it is broken in at most this share of those.
_EXPECTED_BREAKS, _MOST_BROKEN = 20, 0.02
# A column that changes smoothly from one value to the next is a function of it, as a band is of the age.
_SMOOTH = 0.5
# With fewer values, one trait may just be a coarser grouping, as the region is of a hospital.
_MANY_VALUES = 50


def likely_columns(table: pd.DataFrame, most: int = _MOST_COLUMNS) -> pd.DataFrame:
    """An id is looked for among the first columns, and among all that are named like one."""
    return table.iloc[:, [j for j, name in enumerate(table) if j < most or is_id_name(name)]]


def find_repeating_id(table: pd.DataFrame, names: Sequence[Hashable]) -> Hashable:
    """The one of `names` with the most values, among those that look like such an id; or None.

    Between the rows of one person, some trait always stays the same or the visit always differs.
    """
    table = likely_columns(table, 2 * _MOST_COLUMNS)
    codes = {name: _sorted_codes(table[name]) for name in table}
    for name in sorted((name for name in names if name in codes), key=lambda name: -codes[name].max()):
        column, n_rows, n_values = table[name], (codes[name] >= 0).sum(), codes[name].max() + 1
        fractional = column.dtype.kind == "f" and (column.dropna() % 1 != 0).any()
        if n_values == n_rows or n_rows < 0.9 * len(table) or column.dtype.kind in "mM" or fractional:
            continue
        if is_id_name(name) and n_values >= max(3, n_rows / _MOST_ROWS_IF_NAMED):
            return name
        if n_values >= max(10, n_rows / _MOST_ROWS):
            order = np.argsort(codes[name], kind="stable")[len(table) - n_rows :]
            same = np.diff(codes[name][order]) == 0
            patterns = [_pattern(codes[other][order], same) for other in codes if other != name]
            if "visit" in patterns or patterns.count("trait") >= (1 if n_values >= _MANY_VALUES else 2):
                return name
    return None


def _sorted_codes(column: pd.Series) -> np.ndarray:
    try:
        return pd.factorize(column, sort=True)[0]
    except TypeError:  # values that have no order
        return level_codes(column)[0]


def _pattern(codes: np.ndarray, same_person: np.ndarray) -> Literal["visit", "trait"] | None:
    """What a column is to the supposed id, in whose order its `codes` are."""
    known = (codes[1:] >= 0) & (codes[:-1] >= 0)
    pairs, neighbours = known & same_person, known & ~same_person
    if pairs.sum() < _EXPECTED_BREAKS or not neighbours.any():
        return None
    steps, shares = np.diff(codes), np.bincount(codes[codes >= 0]) / (codes >= 0).sum()
    equal, equal_by_chance = (steps[pairs] == 0).sum(), pairs.sum() * (shares @ shares)
    unequal, unequal_by_chance = pairs.sum() - equal, pairs.sum() - equal_by_chance
    is_visit = equal_by_chance >= _EXPECTED_BREAKS and equal <= _MOST_BROKEN * equal_by_chance
    is_trait = unequal_by_chance >= _EXPECTED_BREAKS and unequal <= _MOST_BROKEN * unequal_by_chance
    autocorrelation = 1 - np.mean(steps[neighbours] ** 2.0) / (2 * codes[codes >= 0].var() + 1e-12)
    return "visit" if is_visit else "trait" if is_trait and autocorrelation < _SMOOTH else None
