"""Scores with standard errors, from how much each independent unit moves them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, TypeVar

import numpy as np
from scipy.special import expit, logit, stdtrit

from timefuse.compiled import Array

# With fewer subjects than this, a clustered standard error is itself mostly noise.
FEWEST_SUBJECTS = 10
_LEVEL = 0.95

Range = Literal["any", "positive", "share"]
Key = TypeVar("Key")


class Interval(NamedTuple):
    value: float
    se: float
    lower: float
    upper: float

    def columns(self, name: str) -> dict[str, float]:
        return dict(zip((name, f"{name}_se", f"{name}_lower", f"{name}_upper"), self, strict=True))


@dataclass(frozen=True)
class Estimate:
    """Leaving out unit u would lower `value` by `influence[u]`, which is the jackknife without refitting.

    In cross-validation, `refitted` is (folds, units): the influences again, under each fit that saw the unit.
    """

    value: float
    influence: Array
    refitted: Array | None = None

    def __sub__(self, other: "Estimate") -> "Estimate":
        """The paired difference."""
        refitted = None if self.refitted is None or other.refitted is None else self.refitted - other.refitted
        return Estimate(self.value - other.value, self.influence - other.influence, refitted)

    @property
    def std_error(self) -> float:
        n_units = len(self.influence)
        if n_units < 2 or np.isnan(self.value):
            return np.nan
        variance = np.square(self.influence).sum() * (n_units - 1) / n_units
        return float(np.sqrt(variance + min(variance, self._shared_variance())))

    def _shared_variance(self) -> float:
        """The covariance between folds: u's score depends on v through the fit, and v's on u in the same way.

        It equals the part of the held-out variance that comes from the fit's own noise, so it can at most
        double that variance, and does so when the predictors are noise. The spread of the fits estimates it.
        """
        if self.refitted is None:
            return 0.0
        seen = self.refitted[:, np.isfinite(self.refitted).sum(axis=0) > 1]
        return float(np.nanvar(seen, axis=0, ddof=1).mean()) if seen.size else np.inf

    def interval(self, within: Range = "any") -> Interval:
        """With t quantiles for the number of units that carry the variance, on a scale that respects the range."""
        value, error = float(self.value), self.std_error
        if not error > 1e-12:
            return Interval(value, error, value - error, value + error)
        squares = np.square(self.influence / error)
        freedom = np.clip(3 * squares.sum() ** 2 / np.square(squares).sum() - 2, 1, len(squares) - 1)
        margins = np.array([-1.0, 1.0]) * stdtrit(freedom, (1 + _LEVEL) / 2) * error
        if within == "share" and 0 < value < 1:
            ends = expit(logit(value) + margins / (value * (1 - value)))
        elif within == "positive" and value > 0:
            ends = value * np.exp(margins / value)
        else:
            ends = value + margins
        return Interval(value, error, *(np.clip(ends, 0, 1) if within == "share" else ends).tolist())


class Units:
    """Which subject or cluster each scored row belongs to."""

    def __init__(self, codes: Array) -> None:
        self.codes, self.numbers, sizes = np.unique(codes, return_inverse=True, return_counts=True)
        self.largest_share = sizes.max() / len(codes)

    def __len__(self) -> int:
        return len(self.codes)

    def total(self, values: Array) -> Array:
        return np.bincount(self.numbers, values, len(self))

    def undefined(self) -> Estimate:
        return Estimate(np.nan, np.full(len(self), np.nan))

    def root(self, value: float, pulls: Array, masses: Array, whole: float | None = None) -> Estimate:
        """The `value` at which the rows' `pulls` sum to zero. Each pull falls by its mass as the value rises by 1."""
        whole = float(masses.sum()) if whole is None else whole
        if not whole > 0:
            return self.undefined()
        others = whole - self.total(masses)
        return Estimate(value, self.total(pulls) / np.where(others > 1e-9 * whole, others, np.nan))

    def mean(self, values: Array, weights: Array) -> Estimate:
        if not weights.any():
            return self.undefined()
        mean = float(np.average(values, weights=weights))
        return self.root(mean, weights * (values - mean), weights)


def influences_among(everyone: Array, codes: Array, figures: Mapping[Key, Estimate]) -> dict[Key, Array]:
    """The influences of the units in `codes` on scores of training rows, placed among `everyone`, or else NaN."""
    places = np.searchsorted(everyone, np.unique(codes))
    influences = {key: np.full(len(everyone), np.nan) for key in figures}
    for key, estimate in figures.items():
        influences[key][places] = estimate.influence * len(places)
    return influences


def across_folds(
    figures: Mapping[Key, Estimate], influences: Sequence[Mapping[Key, Array]], trained_per_scored: float
) -> dict[Key, Estimate]:
    """Held-out scores whose errors allow for the folds' shared training, given each fold's `influences_among`."""
    if len(influences) < 2:
        return dict(figures)
    joined = {}
    for key, estimate in figures.items():
        refitted = np.array([fold[key] for fold in influences])
        joined[key] = replace(estimate, refitted=refitted * np.sqrt(trained_per_scored / len(estimate.influence)))
    return joined
