"""What was known at each visit, as numbers for the model of censoring."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from timefuse.outcomes.observation import Observation

_BLOCK_CELLS = 1_000_000
_FEWEST_SUBJECTS, _MOST_LEVELS = 5, 50
# In standard deviations. Beyond it, one wild value would set a weight.
_FARTHEST = 3.0


@dataclass(frozen=True)
class Covariates:
    """The columns of `frame` at `positions`, and the subject's present status and time since the last visit."""

    frame: pd.DataFrame
    positions: Sequence[int]
    seen: Observation

    def blocks(self, rows: np.ndarray) -> Iterator[np.ndarray]:
        """A few columns at a time: filled from the past and standardised on `rows`, and where they had gaps."""
        for values in self._raw_blocks(rows):
            gaps = np.isnan(values)
            gappy = gaps.any(axis=0)
            if gappy.any():
                values[:, gappy] = carried_forward(values[:, gappy], self.seen)
                values = np.hstack([values, gaps[:, gappy]])
            yield standardised(values, rows)

    def _raw_blocks(self, rows: np.ndarray) -> Iterator[np.ndarray]:
        dtypes = list(self.frame.dtypes)
        numeric = [j for j in self.positions if is_number(dtypes[j])]
        width = _BLOCK_CELLS // len(self.frame) + 1
        for start in range(0, len(numeric), width):
            yield numbers(self.frame.iloc[:, numeric[start : start + width]])
        for j in self.positions:
            if not is_number(dtypes[j]) and dtypes[j].kind not in "mM":
                yield self._other(self.frame.iloc[:, j], rows)
        if self.seen.status is not None:
            yield self._levels(self.seen.status, rows)
            yield self.seen.gap[:, None].copy()

    def _other(self, column: pd.Series, rows: np.ndarray) -> np.ndarray:
        if pd.api.types.infer_dtype(column, skipna=True) in ("floating", "integer", "mixed-integer-float", "decimal"):
            return numbers(column.to_frame())
        return self._levels(column, rows)

    def _levels(self, column: pd.Series, rows: np.ndarray) -> np.ndarray:
        """A column for each common level, which leaves none for ids and free text."""
        try:
            codes, levels = pd.factorize(column)
        except TypeError:  # lists in cells
            codes, levels = pd.factorize(column.astype(str))
        holders = subjects_per_level(codes[rows], self.seen.subjects[rows], len(levels))
        common = np.argsort(-holders, kind="stable")[:_MOST_LEVELS]
        common = common[holders[common] >= _FEWEST_SUBJECTS]
        return np.where(codes[:, None] < 0, np.nan, codes[:, None] == common)


def subjects_per_level(codes: np.ndarray, subjects: np.ndarray, n_levels: int) -> np.ndarray:
    filled = codes >= 0
    pairs = pd.unique(subjects[filled].astype(np.int64) * n_levels + codes[filled])
    return np.bincount(pairs % max(n_levels, 1), minlength=n_levels)


def is_number(dtype: np.dtype) -> bool:
    return dtype.kind in "biuf"


def numbers(frame: pd.DataFrame) -> np.ndarray:
    """A dense copy, with NaN for gaps and infinities."""
    if all(isinstance(dtype, np.dtype) and is_number(dtype) for dtype in set(frame.dtypes)):
        values = frame.to_numpy(dtype=float, copy=True)
    else:
        values = np.array([column.to_numpy(dtype=float, na_value=np.nan) for _, column in frame.items()]).T
    values[np.isinf(values)] = np.nan
    return values


def carried_forward(values: np.ndarray, seen: Observation) -> np.ndarray:
    filled = values.copy()
    filled[seen.order] = pd.DataFrame(values[seen.order]).groupby(seen.subjects[seen.order]).ffill()
    return filled


def standardised(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The columns that vary in `rows`, with mean 0 and deviation 1 there. Gaps become 0."""
    learned = values[rows]
    varies = np.fmax.reduce(learned) > np.fmin.reduce(learned)
    if not varies.all():
        values, learned = values[:, varies], learned[:, varies]
    gaps = np.isnan(values)
    mean, deviation = (np.nanmean, np.nanstd) if gaps.any() else (np.mean, np.std)
    scaled = (values - mean(learned, axis=0)) / deviation(learned, axis=0)
    scaled[gaps] = 0
    return np.clip(scaled, -_FARTHEST, _FARTHEST, out=scaled)
