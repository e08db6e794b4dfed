"""The log odds over time that no predictor explains."""

import numpy as np
from scipy import sparse
from scipy.special import chdtrc, logit

from timefuse.compiled import Array
from timefuse.stats.likelihood import Likelihood, Logistic, maximise, sums_by_time
from timefuse.stats.splines import natural_spline, quantile_knots

_EVENTS_PER_COEFFICIENT, _MOST_KNOTS = 15, 7
# The level at which the spline gives way to an intercept for each timepoint.
_JUMPS_LEVEL = 0.001


def _n_coefficients(events: Array) -> int:
    """As many as the rows of the rarer outcome can carry."""
    return int(min(events.sum(), (~events).sum())) // _EVENTS_PER_COEFFICIENT


def smooth_baseline(events: Array, time: Array) -> Array:
    """A natural spline in each row's time, with its constant, orthonormal: (terms, rows)."""
    n_knots = int(np.clip(_n_coefficients(events), 2, _MOST_KNOTS))
    basis = [np.ones(len(time)), *([time] if np.ptp(time) else [])]
    basis += list(natural_spline(time, quantile_knots(time, n_knots, 0.01)))
    return np.ascontiguousarray(np.linalg.qr(np.transpose(basis))[0].T) * np.sqrt(len(time))


def free_baseline(likelihood: Likelihood, smooth: Array, starts: Array) -> sparse.csr_array | None:
    """An indicator of each timepoint, if there are events enough and Pearson's test rejects the `smooth` baseline.

    Jumps in the risk that a model leaves out draw its odds ratios towards 1.
    """
    occupied, weights = np.diff(starts) > 0, likelihood.weights
    if not len(smooth) < occupied.sum() <= _n_coefficients(likelihood.events):
        return None
    by_row = np.array([weights, weights * likelihood.events, weights**2])
    totals, cases, squares = sums_by_time(by_row, starts)[:, occupied]
    basis, level = smooth[:, starts[:-1][occupied]], np.full(len(totals), logit(cases.sum() / totals.sum()))
    ridge = 1e-4 * np.eye(len(basis))
    local = maximise(Logistic(cases / totals, totals), basis, ridge, np.zeros(len(basis)), 1e-3, level).local
    pearson = np.sum(local.residuals**2 / (local.curvature * squares / totals + 1e-300))
    if chdtrc(len(totals) - len(basis), pearson) >= _JUMPS_LEVEL:
        return None
    bounds = np.append(starts[:-1][occupied], starts[-1])
    return sparse.csr_array((np.ones(len(weights)), np.arange(len(weights)), bounds))
