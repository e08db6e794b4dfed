"""What the gaps in one predictor do to the ratios of the others."""

from dataclasses import dataclass

import numpy as np

from timefuse.compiled import Array
from timefuse.stats.likelihood import Derivatives, Likelihood, RowDerivatives

# A group skips a question if it answers at most this share as often as the group that answers most.
_HARDLY = 0.02
# It must hold this share of the rows, and be short of this many answers.
_COMMON_GROUP, _ANSWERS_LACKING = 0.02, 20
# (16·√3 / 15π)², which matches the logistic curve with the normal one.
_LOGISTIC_TO_NORMAL = 0.346


def is_skipped(answered: Array, groups: Array) -> bool:
    """Whether a whole group lacks a value that others have, as those who never smoked lack an age at quitting.

    Both have an entry for each row. `groups` count from 0, and are −1 where unknown.
    """
    known = groups >= 0
    sizes = np.bincount(groups[known])
    rates = np.bincount(groups[known], answered[known]) / np.maximum(sizes, 1)
    is_common = sizes >= _COMMON_GROUP * sizes.sum()
    usual = rates[is_common].max(initial=0.0)
    return bool((is_common & (rates <= _HARDLY * usual) & (sizes * usual >= _ANSWERS_LACKING)).any())


@dataclass(frozen=True)
class Attenuated:
    """A logistic likelihood in which each row's log odds lack a normal term with the variance `unknown`.

    Averaged over that term, the log odds are η / √(1 + 0.346·variance) (Zeger, Liang and Albert 1988). A fit that
    ignores this draws every ratio towards 1.
    """

    plain: Likelihood
    unknown: Array

    @property
    def events(self) -> Array:
        return self.plain.events

    @property
    def weights(self) -> Array:
        return self.plain.weights

    def at(self, eta: Array) -> Derivatives:
        factors = 1 / np.sqrt(1 + _LOGISTIC_TO_NORMAL * self.unknown)
        local = self.plain.at(factors * eta)
        return RowDerivatives(local.loss, factors * local.residuals, factors**2 * local.curvature)
