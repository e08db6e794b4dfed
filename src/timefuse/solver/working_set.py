"""Choosing the coefficients that the sweeps work on; all others stay at zero."""

import numpy as np

from timefuse.compiled import Array
from timefuse.solver.penalty import Penalty
from timefuse.solver.prox import ORDER

# Coefficients that would enter under this share of the penalty are taken in too, to save a later round.
_MARGIN = 0.9
_FEWEST_NEW = 150
# Sweeping this share of all trajectories costs less than the pass over the data that a further round needs.
_CHEAP_SHARE = 0.07


def choose_working_set(
    kept: Array, penalty: Penalty, coef: Array, gradient: Array, excess: Array, memory: Array
) -> tuple[Array, bool]:
    """Mask the `kept` coefficients, the nonzero ones, and those that the gradient would move off zero.

    Far from the optimum most of those will not stay, so the set is allowed to triple at most, the
    strongest first. Also returns whether all were taken.
    """
    mask = (coef != 0) | kept
    wanted = excess != 0
    inside = mask.any(axis=2)
    strength = penalty.group_sums(np.einsum("jkt,jkt->jk", excess, excess)) * ~inside
    room = max(_FEWEST_NEW, int(_CHEAP_SHARE * inside.size), 2 * int(coef.any(axis=2).sum()))
    complete = np.count_nonzero(strength) <= room or penalty.lambdas.lambda2 == 0 == penalty.lambdas.lambda_group
    if not complete:
        wanted[(strength < np.partition(strength, -room, axis=None)[-room]) & ~inside] = False
    elif not penalty.polynomial:  # for polynomials the second look costs more than it saves
        wanted |= penalty.prox(-gradient, _MARGIN, memory) != 0
    mask |= wanted

    # A group's norm, and a polynomial piece, reach across all timepoints.
    whole = penalty.grouped | (penalty.strengths[:, ORDER, None] > 0)
    if whole.any():
        mask[(penalty.group_sums(np.asarray(mask.any(axis=2))) > 0) & whole] = True
    return mask, bool(complete)
