"""Medians and modes that ignore missing values, and in which weight 2 equals a repeated row."""

import numpy as np

from timefuse.compiled import Array

# A figure from fewer subjects comes too close to one person's value to be kept in a model or a report.
FEWEST_SUBJECTS = 5


def widely_held(present: Array, subjects: Array) -> Array:
    """For each row of `present` (columns × visits), whether it is true for enough subjects."""
    counts = np.count_nonzero(present, axis=1)
    enough = counts >= FEWEST_SUBJECTS * np.bincount(subjects).max()
    for j in np.flatnonzero(~enough & (counts >= FEWEST_SUBJECTS)):
        enough[j] = len(np.unique(subjects[present[j]])) >= FEWEST_SUBJECTS
    return enough


def medians(values: Array, weights: Array) -> Array:
    """The median of each row of `values` (columns × visits), or NaN. Sorts `values` in place."""
    lines = np.arange(len(values))
    if (weights == weights[0]).all():
        values.sort(axis=1)
        counts = np.full(len(values), values.shape[1])
        if np.isnan(values[:, -1]).any():
            counts -= np.count_nonzero(np.isnan(values), axis=1)
        lower, upper = values[lines, np.maximum(counts - 1, 0) // 2], values[lines, counts // 2]
    else:
        order = np.argsort(values, axis=1)
        values = np.take_along_axis(values, order, axis=1)
        reached = np.cumsum(np.where(np.isnan(values), 0.0, weights[order]), axis=1)
        half = reached[:, -1:] / 2
        lower = values[lines, (reached >= half * (1 - 1e-12)).argmax(axis=1)]
        upper = values[lines, (reached > half * (1 + 1e-12)).argmax(axis=1)]
    return lower.astype(np.float64) / 2 + upper / 2


def modes(codes: Array, weights: Array) -> Array:
    """The commonest code in each row of `codes`, the lowest of those that tie, or NaN."""
    line, visit = np.nonzero(~np.isnan(codes))
    found = codes[line, visit].astype(np.int64)
    n_levels = int(found.max(initial=0)) + 1
    counts = np.bincount(line * n_levels + found, weights[visit], len(codes) * n_levels).reshape(-1, n_levels)
    return np.where(counts.any(axis=1), counts.argmax(axis=1), np.nan)
