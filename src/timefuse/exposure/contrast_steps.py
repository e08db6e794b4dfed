"""The contrasts of many columns at once. They follow `linear_contrast`, which is too slow to call for thousands."""

import numpy as np
from scipy import sparse

from timefuse.compiled import Array
from timefuse.findings.contrasts import linear_contrast, round_step
from timefuse.findings.fences import outlier_fences
from timefuse.findings.results import Contrast

# A sample stands for its column if it has this many distinct values.
_MANY_VALUES = 30
# No value is far out if all are within this many times the distance from the median to the 2.5% or 97.5% point.
_WELL_INSIDE = 2.5


def put_in_steps(values: Array, is_date: Array, n_sampled: int) -> tuple[list[Contrast], Array]:
    """Divide each of (columns, rows) by its step, and make gaps of any values far out, as the findings do.

    Returns the contrasts, and which columns had such values. About `n_sampled` rows stand for all where they can.
    """
    sample = np.sort(values[:, :: values.shape[1] // n_sampled + 1], axis=1)
    counts = np.count_nonzero(~np.isnan(sample), axis=1)
    places = (np.outer(np.maximum(counts - 1, 0), [0.025, 0.1, 0.5, 0.9, 0.975]) + 0.5).astype(int)
    tail, low, middle, high, top = np.take_along_axis(sample, places, axis=1).T
    plain = ~is_date & (np.count_nonzero(sample[:, 1:] > sample[:, :-1], axis=1) >= _MANY_VALUES) & (high > low)
    plain &= middle - np.fmin.reduce(values, axis=1) <= _WELL_INSIDE * (middle - tail)
    plain &= np.fmax.reduce(values, axis=1) - middle <= _WELL_INSIDE * (top - middle)
    spreads = np.zeros(len(values))
    spreads[plain] = np.minimum(np.nanstd(sample[plain], axis=1), 0.8 * (high - low)[plain])
    whole = ~(sample > np.floor(sample)).any(axis=1)
    contrasts, trimmed = [], np.zeros(len(values), dtype=bool)
    for j, own in enumerate(values):
        if not plain[j]:
            lowest, highest = outlier_fences(own[~np.isnan(own)])
            far_out = (own < lowest) | (own > highest)
            own[far_out], trimmed[j] = np.nan, far_out.any()
        contrasts.append(_per(spreads[j], whole[j]) if plain[j] else contrast_of(own[~np.isnan(own)], is_date[j]))
        own /= contrasts[-1].per
    return contrasts, trimmed


def put_sparse_in_steps(values: sparse.csr_array) -> list[Contrast]:
    """Divide each of (columns, rows) by its step. Among so many zeros no value counts as far out."""
    values.eliminate_zeros()
    spreads = np.sqrt(np.maximum(values.multiply(values).mean(axis=1) - values.mean(axis=1) ** 2, 0.0))
    columns = zip(np.split(values.data, values.indptr[1:-1]), spreads, strict=True)
    contrasts = [_sparse_contrast(nonzero, spread, values.shape[1]) for nonzero, spread in columns]
    values.data /= np.repeat([contrast.per for contrast in contrasts], np.diff(values.indptr))
    return contrasts


def contrast_of(seen: Array, is_date: bool) -> Contrast:
    return linear_contrast(seen, bool(is_date)) if len(seen) else Contrast("step")


def _sparse_contrast(nonzero: Array, spread: float, n_rows: int) -> Contrast:
    if (nonzero == 1).all():
        return Contrast.pair("1", "0")
    if (nonzero == nonzero[0]).all():
        return linear_contrast(np.pad(nonzero, (0, max(n_rows - len(nonzero), 1))), False)
    closest = np.diff(np.unique(np.append(nonzero, 0.0))).min()
    return _per(max(spread, closest), (nonzero == np.round(nonzero)).all())


def _per(spread: float, whole: bool) -> Contrast:
    step = max(round_step(1.25 * (spread or 1.0)), float(whole))
    return Contrast("step", step)
