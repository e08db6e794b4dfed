"""Intervals for estimates that are reported only because a test passed."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import log_ndtr, ndtri

from timefuse.compiled import Array

_TAIL = 0.025
_Z = float(-ndtri(_TAIL))
# A test that barely passed would put the limit very far out, so it is held within so many standard errors, as in the
# hybrid intervals of Andrews, Kitagawa and McCloskey (2019).
_FURTHEST = 3.5


class Selection(NamedTuple):
    """A normal statistic `z` was seen to lie further from 0 than `threshold`."""

    z: float
    threshold: float

    @classmethod
    def of(cls, z: float, p: float, level: float) -> "Selection":
        """For the largest of several statistics, whose `p` had to pass `level`. Such a p falls as exp(−z²/2)."""
        threshold = np.sqrt(max(z * z - 2 * np.log(level / max(p, 1e-300)), _Z**2)) if p > 1e-100 else _Z
        return cls(max(z, threshold), float(threshold))

    @property
    def is_narrow(self) -> bool:
        """Whether a limit may move by more than a twentieth."""
        return self._reach(1.0) > 1.05 * _Z

    def widened(self, limits: Array, correlations: Array) -> Array:
        """95% `limits` (estimate, lower, upper), each with the limit that the selection has drawn in moved out again.

        `correlations` are the estimates' with the statistic. The limit inverts the estimate's truncated normal
        distribution (Lee, Sun, Sun and Taylor 2016), and is the usual one if the test passed by far.
        """
        stretch = np.array([self._reach(abs(correlation)) for correlation in correlations]) / _Z
        estimate, lower, upper = limits
        lower = estimate - (estimate - lower) * np.where(correlations > 0, stretch, 1.0)
        upper = estimate + (upper - estimate) * np.where(correlations < 0, stretch, 1.0)
        return np.array([estimate, lower, upper])

    def _reach(self, correlation: float) -> float:
        """From the estimate to the limit, in standard errors."""
        # No limit lies beyond the one that holds if all of the statistic is chance.
        furthest = min(correlation * self.z + _Z * np.sqrt(max(1 - correlation**2, 0.0)), _FURTHEST)
        if not (correlation > 0 and furthest > _Z):
            return _Z
        # An estimate that was lower by between these would not have been reported.
        least, most = (self.z - self.threshold) / correlation, (self.z + self.threshold) / correlation

        def excess(reach: float) -> float:
            reported = np.logaddexp(log_ndtr(least - reach), log_ndtr(reach - most))
            return float(log_ndtr(-reach) - reported - np.log(_TAIL))

        if excess(_Z) <= 1e-9:
            return _Z
        return float(furthest if excess(furthest) >= 0 else brentq(excess, _Z, furthest, xtol=1e-6))
