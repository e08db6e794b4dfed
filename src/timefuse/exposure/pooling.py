"""One answer from the analyses of several imputations. A single analysis is its own answer."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, fdtrc, stdtr, stdtrit

from timefuse.compiled import Array

_TINY = 1e-300


class Estimated(NamedTuple):
    """Arrays of one shape. An estimate over its error follows Student's t with `freedom` degrees of freedom."""

    estimate: Array
    std_error: Array
    freedom: Array

    def at(self, index: int | list[int]) -> "Estimated":
        return Estimated(*(part[index] for part in self))

    @property
    def margins(self) -> Array:
        """Half the width of each 95% interval."""
        return np.asarray(stdtrit(self.freedom, 0.975) * self.std_error)

    @property
    def limits(self) -> Array:
        """The estimates, their lower and their upper 95% limits."""
        return np.array([self.estimate, self.estimate - self.margins, self.estimate + self.margins])

    @property
    def p(self) -> Array:
        """Wald's test of 0, which agrees with the interval."""
        return np.asarray(2 * stdtr(self.freedom, -np.abs(self.estimate) / (self.std_error + _TINY)))


def pool_estimates(analyses: Sequence[Estimated]) -> Estimated:
    """By Rubin's (1987) rules, with the degrees of freedom of Barnard and Rubin (1999). NaN if any analysis has NaN.

    The variance is T = W + (1 + 1/m)·B, for the mean variance W within the m analyses and the variance B between them.
    With λ = 1 − W/T and ν degrees of freedom in complete data, 1/freedom = λ²/(m − 1) + (ν + 3)/((ν + 1)·ν·(1 − λ)).
    """
    if len(analyses) == 1:
        return analyses[0]
    estimates, errors, freedoms = np.swapaxes(analyses, 0, 1)
    share, complete = missing_information(analyses), freedoms.mean(axis=0)
    variance = np.square(errors).mean(axis=0) + _added_variance(estimates)
    observed = (complete + 1) / (complete + 3) * complete * (1 - share)
    freedom = 1 / (share**2 / (len(analyses) - 1) + 1 / (observed + _TINY))
    return Estimated(estimates.mean(axis=0), np.sqrt(variance), freedom)


def missing_information(analyses: Sequence[Estimated]) -> Array:
    """λ, the share of each pooled variance that comes of the gaps."""
    estimates, errors, _ = np.swapaxes(analyses, 0, 1)
    added = _added_variance(estimates)
    return np.asarray(added / (np.square(errors).mean(axis=0) + added + _TINY))


def _added_variance(estimates: Array) -> Array:
    return np.asarray((1 + 1 / len(estimates)) * estimates.var(axis=0, ddof=1))


class JointTest(NamedTuple):
    """That so many coefficients are all 0. `p` is NaN if there is no test."""

    p: float
    n_coefficients: int


NO_TEST = JointTest(np.nan, 0)


def pool_tests(tests: Sequence[JointTest]) -> float:
    """The p-value of D₂ (Li, Meng, Raghunathan and Rubin 1991), from the χ² statistics d that the tests' p stand for.

    For k coefficients and r = (1 + 1/m)·var √d, D₂ = (mean d / k − r·(m + 1)/(m − 1)) / (1 + r) is referred to F with
    k and k^(−3/m)·(m − 1)·(1 + 1/r)² degrees of freedom.
    """
    p, m, k = np.array([test.p for test in tests]), len(tests), max(test.n_coefficients for test in tests)
    if np.isnan(p).any():
        return np.nan
    if m == 1:
        return float(p[0])
    statistics = chdtri(k, np.clip(p, _TINY, 1.0))
    increase = max(float(_added_variance(np.sqrt(statistics))), 1e-4)
    pooled = (statistics.mean() / k - increase * (m + 1) / (m - 1)) / (1 + increase)
    return float(fdtrc(k, k ** (-3 / m) * (m - 1) * (1 + 1 / increase) ** 2, max(pooled, 0.0)))
