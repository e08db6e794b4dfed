"""Linear splines of one predictor: the columns that let its effect bend, and its normal scores."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from timefuse.compiled import Array
from timefuse.features.typical import FEWEST_SUBJECTS, widely_held
from timefuse.stats.splines import interpolate

# The quantiles at which knots lie. Saved models rely on them.
_LOWER_HALF = np.array([0.005, 0.025, 0.05, 0.1, 0.175, 0.25, 0.375])
LEVELS = np.concatenate([_LOWER_HALF, [0.5], 1 - _LOWER_HALF[::-1]])
# The share of the values that each knot stands for.
_MASS = np.diff((LEVELS[1:] + LEVELS[:-1]) / 2, prepend=0, append=1)
_USUAL = (0.05, 0.95)
_FEWEST_VALUES = 5
# Beyond this many SDs, the score of a number with few values is level.
_MOST_DEVIATIONS = 4.0
# The first bends of a full curve.
RANK, U_SHAPE = 0, 1
# Bowley's skewness, between the usual quantiles, above which a predictor counts as skewed.
_SKEWED = 0.15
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
        return interpolate(values, self.knots, self.heights)

    def usual_values(self) -> Array:
        """The knots that span the middle 90% of the training values, or all if those are one value."""
        usual = np.unique(self.knots[(_USUAL[0] <= LEVELS) & (_USUAL[1] >= LEVELS)])
        return usual if len(usual) > 1 else np.unique(self.knots)

    @property
    def median(self) -> float:
        return float(self.knots[len(LEVELS) // 2])

    @property
    def skewed(self) -> bool:
        low, high = np.interp(_USUAL, LEVELS, self.knots)
        return bool(abs(high + low - 2 * self.median) >= _SKEWED * (high - low))

    def nearest_slopes(self) -> Array:
        """The least-squares slope of each model column in the predictor, as far as the knots tell."""
        covariances = np.cov(self.at(np.interp(_EVEN_SHARES, LEVELS, self.knots)))[0]
        return np.asarray(covariances / covariances[0])

    def correlation(self) -> Array:
        """Of the model columns over the training values, as far as the knots tell."""
        return np.corrcoef(self.at(np.interp(_EVEN_SHARES, LEVELS, self.knots)))


@dataclass(frozen=True)
class Scores:
    """Column `column` of the linear model, with mean 0 and about unit variance: `heights` at `knots`, flat beyond.

    A continuous predictor gets its normal scores, which no outlier or skew can stretch.
    """

    column: int
    knots: Array
    heights: Array

    def at(self, values: Array) -> Array:
        return interpolate(values, self.knots, self.heights[None])[0]


def learn_scores(column: int, knots: Array | None, values: Array, weights: Array, subjects: Array) -> Scores | None:
    """From `learn_knots`, or else by standardising. None if too few subjects lie on one side of the mean."""
    if not (known := ~np.isnan(values)).any():
        return None
    values, weights = values[known], weights[known] / weights[known].sum()
    if knots is not None:
        heights = ndtri(_ranks(knots))
        return Scores(column, knots, heights - weights @ Scores(column, knots, heights).at(values))
    mean = weights @ values
    if not widely_held(np.array([values < mean, values > mean]), subjects[known]).all():
        return None
    heights = np.array([-_MOST_DEVIATIONS, _MOST_DEVIATIONS])
    knots = mean + heights * np.sqrt(weights @ np.square(values - mean))
    return Scores(column, knots, heights - weights @ Scores(column, knots, heights).at(values))


def learn_knots(values: Array, weights: Array, subjects: Array) -> Array | None:
    """Each is the mean of the values around a quantile, from enough subjects that it is nobody's own.

    None unless the `values`, which are NaN where missing, are continuous.
    """
    heaviest = float(np.sort(np.bincount(subjects, weights))[-FEWEST_SUBJECTS:].sum())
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


def full_curve(column: int, knots: Array) -> Curve:
    """With every bend on offer.

    They are the rank, which undoes skew; the size of the normal score, a U shape; and a hinge at each inner knot k,
    which is (x − k)₊ above the median and (k − x)₊ below it, so that it leaves most values alone.
    """
    ranks, inner = _ranks(knots), np.unique(knots)[1:-1, None]
    hinges = np.maximum(np.where(inner < knots[len(knots) // 2], inner - knots, knots - inner), 0.0)
    return Curve(column, knots, np.vstack([ranks, np.abs(ndtri(ranks)), hinges / hinges.max(axis=1, keepdims=True)]))


def _ranks(knots: Array) -> Array:
    """Between 0 and 1. Tied knots share their mean rank."""
    ties = np.unique(knots, return_inverse=True)[1]
    return (np.bincount(ties, LEVELS * _MASS) / np.bincount(ties, _MASS))[ties]
