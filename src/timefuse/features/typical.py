"""Medians and modes that ignore missing values, and in which weight 2 equals a repeated row."""

import numpy as np

from timefuse.compiled import Array, kernel
from timefuse.threads import in_threads, spans

# A figure from fewer subjects comes too close to one person's value to be kept in a model or a report.
FEWEST_SUBJECTS = 5


def count_text(count: int) -> str:
    """A count so small could point to the people in it."""
    return f"< {FEWEST_SUBJECTS}" if 0 < count < FEWEST_SUBJECTS else f"{count:,}"


def widely_held(present: Array, subjects: Array) -> Array:
    """For each row of `present` (columns × visits), whether it is true for enough subjects."""
    counts = np.count_nonzero(present, axis=1)
    enough = counts >= FEWEST_SUBJECTS * np.bincount(subjects).max()
    for j in np.flatnonzero(~enough & (counts >= FEWEST_SUBJECTS)):
        enough[j] = len(np.unique(subjects[present[j]])) >= FEWEST_SUBJECTS
    return enough


def medians(values: Array, weights: Array) -> Array:
    """The median of each row of `values` (columns × visits), or NaN."""
    out = np.empty(len(values))
    values, weights = np.require(values, np.float64, ["C", "W"]), np.require(weights, np.float64, ["C", "W"])
    # A median costs about as much as 15 products for each value.
    entries = 15 * len(weights) * np.arange(len(values) + 1)
    in_threads(lambda first, stop: _medians(values[first:stop], weights, out[first:stop]), spans(entries))
    return out


@kernel(vectorise=True)
def _medians(values: Array, weights: Array, out: Array) -> None:
    """Quickselect, by weight: each round keeps the values on the median's side of a pivot. Its loops do not branch."""
    kept, held = np.empty(len(weights)), np.empty(len(weights))
    for j in range(len(values)):
        size, total = np.uint64(0), 0.0
        for i in range(len(weights)):
            kept[size], held[size] = values[j, i], weights[i]
            size += np.uint64(values[j, i] == values[j, i])
        for i in range(size):
            total += held[i]
        out[j], below, next_above = np.nan, 0.0, np.inf
        while size:
            a, b, c = kept[0], kept[size >> np.uint64(1)], kept[size - np.uint64(1)]
            pivot, less, equal = max(min(a, b), min(max(a, b), c)), 0.0, 0.0
            for i in range(size):
                less += held[i] if kept[i] < pivot else 0.0
                equal += held[i] if kept[i] == pivot else 0.0
            out[j], half = pivot, total / 2
            if less > 0 and below + less >= half * (1 - 1e-12):
                side, next_above = -1.0, pivot
            elif below + less + equal < half * (1 - 1e-12):
                side, below = 1.0, below + less + equal
            else:
                if below + less + equal <= half * (1 + 1e-12):  # exactly half of the weight lies above
                    for i in range(size):
                        next_above = kept[i] if pivot < kept[i] < next_above else next_above
                    out[j] = pivot / 2 + next_above / 2 if next_above < np.inf else pivot
                break
            left = np.uint64(0)
            for i in range(size):
                value = kept[i]
                kept[left], held[left] = value, held[i]
                left += np.uint64(side * value > side * pivot)
            size = left


def modes(codes: Array, weights: Array) -> Array:
    """The commonest code in each row of `codes`, the lowest of those that tie, or NaN."""
    counts = (np.bincount(np.fmax(own + 1, 0).astype(np.int64), weights)[1:] for own in codes)  # NaN counts as −1
    return np.array([own.argmax() if own.any() else np.nan for own in counts], dtype=np.float64)
