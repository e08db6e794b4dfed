"""Columns that let the effect of a continuous predictor bend."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from timefuse.compiled import Array, kernel
from timefuse.features.typical import FEWEST_SUBJECTS

# The quantiles at which knots lie. Saved models rely on them.
_LOWER_HALF = np.array([0.005, 0.025, 0.05, 0.1, 0.175, 0.25, 0.375])
LEVELS = np.concatenate([_LOWER_HALF, [0.5], 1 - _LOWER_HALF[::-1]])
# The share of the values that each knot stands for.
_MASS = np.diff((LEVELS[1:] + LEVELS[:-1]) / 2, prepend=0, append=1)
_USUAL = (0.05, 0.95)
_FEWEST_VALUES = 5
# More rows than this would hardly move a knot.
_SAMPLE = 10_000
# A bend with less of its variance left by the columns before it adds nothing, and would slow the solver.
_LEAST_NEW = 0.02
_EVEN_SHARES = (np.arange(200) + 0.5) / 200


@dataclass(frozen=True)
class Curve:
    """The model columns of input predictor `column`: each is linear between `knots`, and flat beyond them.

    The first is the predictor itself. `bends` (bends, knots) holds the heights of the others.
    """

    column: int
    knots: Array
    bends: Array

    @cached_property
    def heights(self) -> Array:
        return np.vstack([self.knots, self.bends])

    def at(self, values: Array) -> Array:
        """(model columns, values)."""
        out = np.empty((len(self.heights), len(values)))
        _interpolate(np.array(values, dtype=np.float64), self.knots, self.heights, out)
        return out

    def usual_values(self) -> Array:
        """The knots that span the middle 90% of the training values, or all if those are one value."""
        usual = np.unique(self.knots[(_USUAL[0] <= LEVELS) & (_USUAL[1] >= LEVELS)])
        return usual if len(usual) > 1 else np.unique(self.knots)

    @property
    def median(self) -> float:
        return float(self.knots[len(LEVELS) // 2])

    def correlation(self) -> Array:
        """Of the model columns over the training values, as far as the knots tell."""
        return np.corrcoef(self.at(np.interp(_EVEN_SHARES, LEVELS, self.knots)))


def sample_of(rows: Array) -> Array:
    """Positions among these rows that are enough to place knots."""
    return np.arange(0, len(rows), -(-len(rows) // _SAMPLE))


def learn_curves(columns: Array, values: Array, weights: Array, subjects: Array) -> tuple[Curve, ...]:
    """A curve for each row of `values` (columns × visits, NaN where missing) that is continuous."""
    heaviest = float(np.sort(np.bincount(subjects, weights))[-FEWEST_SUBJECTS:].sum())
    curves = []
    for column, own in zip(columns.tolist(), values, strict=True):
        knots = _knots(own, weights, heaviest)
        if knots is not None and len(bends := _bends(knots)):
            curves.append(Curve(column, knots, bends))
    return tuple(curves)


def _knots(values: Array, weights: Array, heaviest: float) -> Array | None:
    """Each is the mean of the values around a quantile, from enough subjects that it is nobody's own."""
    order = np.argsort(values)[: np.count_nonzero(~np.isnan(values))]
    values, reached = values[order].astype(np.float64), np.append(0.0, np.cumsum(weights[order]))
    width = max(heaviest, 2 * LEVELS[0] * reached[-1])
    if 4 * width > reached[-1] or np.count_nonzero(np.diff(values)) + 1 < _FEWEST_VALUES:
        return None
    low = np.clip(LEVELS * reached[-1] - width / 2, 0, reached[-1] - width)
    # Summed outwards from the middle, so that an outlier costs the other knots no digits.
    middle = len(values) // 2
    parts = (values - values[middle]) * weights[order]
    sums = np.concatenate([-np.cumsum(parts[:middle][::-1])[::-1], [0.0], np.cumsum(parts[middle:])])
    means = values[middle] + (np.interp(low + width, reached, sums) - np.interp(low, reached, sums)) / width
    # Where all of those values are equal, rounding must not tell the knots apart.
    first, last = values[np.searchsorted(reached, [low + 1e-9 * width, low + (1 - 1e-9) * width]) - 1]
    knots = np.maximum.accumulate(np.clip(means, first, last))
    return knots if len(np.unique(knots)) > 2 else None


def _bends(knots: Array) -> Array:
    """The rank, which undoes skew, and the size of the normal score, which gives thresholds and U shapes."""
    ties = np.unique(knots, return_inverse=True)[1]
    ranks = (np.bincount(ties, LEVELS * _MASS) / np.bincount(ties, _MASS))[ties]
    heights = np.stack([(knots - knots[0]) / (knots[-1] - knots[0]), ranks, np.abs(ndtri(ranks))])
    spread = (heights - heights @ _MASS[:, None]) * np.sqrt(_MASS)
    new = np.diag(np.linalg.qr(spread.T, mode="r")) ** 2
    return heights[1:][(new > _LEAST_NEW * np.square(spread).sum(axis=1))[1:]]


@kernel()
def _interpolate(values: Array, knots: Array, heights: Array, out: Array) -> None:
    slopes = np.zeros(heights.shape)
    for k in range(len(knots) - 1):
        if knots[k + 1] > knots[k]:
            for line in range(len(heights)):
                slopes[line, k] = (heights[line, k + 1] - heights[line, k]) / (knots[k + 1] - knots[k])
    for i in range(len(values)):
        value, k = min(max(values[i], knots[0]), knots[-1]), 0
        for later in range(1, len(knots)):  # counting has no branch to mispredict
            k += value >= knots[later]
        for line in range(len(heights)):
            out[line, i] = heights[line, k] + slopes[line, k] * (value - knots[k])
