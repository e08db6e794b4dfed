"""Choose among candidate columns by score tests at one fit, without refitting."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtr

from timefuse.compiled import Array
from timefuse.stats.sandwich import CollapsedScoreVariance, sum_of_squares

# A candidate with less of its variance left by the columns before it adds nothing, and would slow the solver.
_LEAST_NEW = 0.01
# The most candidates to take. Once so many in a row have failed, those with the highest threshold are given up.
_MOST_TAKEN, _MOST_FAILURES = 80, 20


class Residuals(NamedTuple):
    """A fit at rows that come in order of timepoint. The first two arrays are (outputs, rows), and weighted."""

    values: Array
    curvature: Array
    weights: Array
    timepoints: Array
    units: Array

    def take(self, chosen: Array) -> "Residuals":
        return Residuals(*(part[..., chosen] for part in self))


def p_values(statistics: Array) -> Array:
    """From U_k² / V_k, with the outputs on the last axis."""
    # With several classes each has an output, and their residuals add up to zero.
    freedom = max(statistics.shape[-1] - 1, 1)
    return chdtrc(freedom, statistics.mean(axis=-1) * freedom)


def p_values_by_class(statistics: Array) -> Array:
    """Simes's combination of the outputs' tests. An effect on one rare class would drown in `p_values`."""
    n_outputs = statistics.shape[-1]
    ordered = np.sort(chdtrc(1, statistics), axis=-1)
    return np.asarray((ordered * n_outputs / np.arange(1, n_outputs + 1)).min(axis=-1))


def select_forward(
    candidates: Array, thresholds: Array, included: Array, fit: Residuals, test: Callable[[Array], Array] = p_values
) -> list[int]:
    """The `candidates` (columns, rows) that pass, in the order taken. The array is overwritten.

    Let c be a candidate less its weighted projection on the timepoints, the `included` columns and the candidates
    taken so far. Its score for output k is U_k = Σ c·r_k and its information I_k = Σ c²·w_k, with r the residuals and
    w their curvature. The candidate with the largest fall in loss, Σ U_k² / 2 I_k, is tested next: `test` turns
    U_k² / V_k into p, with V_k clustered by unit. It passes if p is below that of a normal |z| at its threshold.
    """
    roots, basis = _whiten(candidates, included, fit)
    shares = fit.curvature.sum(axis=1) / (roots @ roots) + 1e-12
    before = sum_of_squares(candidates)
    loads = candidates @ basis.T
    residuals = (fit.values / roots).astype(candidates.dtype)
    residuals -= (residuals @ basis.T) @ basis
    scores, information = candidates @ residuals.T, before - sum_of_squares(loads)

    variance_of = CollapsedScoreVariance(fit.values, fit.curvature, fit.units)
    is_open, taken, failures = before > 0, list[int](), 0
    while len(taken) < _MOST_TAKEN:
        is_open &= information > _LEAST_NEW * before
        if not is_open.any():
            break
        best = int(np.where(is_open, (np.square(scores) / shares).sum(axis=1) / (information + 1e-30), -1).argmax())
        is_open[best], new = False, candidates[best] - loads[best] @ basis
        if not test(np.square(scores[best]) / variance_of(new / roots)) < 2 * ndtr(-thresholds[best]):
            failures += 1
            if failures == _MOST_FAILURES:
                is_open, failures = is_open & (thresholds < thresholds[is_open].max(initial=0.0)), 0
            continue
        taken.append(best)
        new /= np.linalg.norm(new)
        load, failures = candidates @ new, 0
        scores -= np.outer(load, residuals @ new)
        information -= np.square(load)
        basis, loads = np.vstack([basis, new]), np.column_stack([loads, load])
    return taken


def score_statistics(candidates: Array, included: Array, fit: Residuals) -> Array:
    """(candidates, outputs): U_k² / V_k of `select_forward`, for each candidate alone. The arrays are overwritten."""
    roots, basis = _whiten(candidates, included, fit)
    candidates -= (candidates @ basis.T) @ basis
    variance_of = CollapsedScoreVariance(fit.values, fit.curvature, fit.units)
    return np.array([np.square(fit.values @ column) / variance_of(column) for column in candidates / roots])


def _whiten(candidates: Array, included: Array, fit: Residuals) -> tuple[Array, Array]:
    """Centre both within timepoints and weight their rows, in place, so that weighted projections are plain ones.

    Returns the roots of the weights, and an orthonormal basis of the included columns.
    """
    total = fit.curvature.sum(axis=0) + 1e-12 * fit.weights
    roots = np.sqrt(total)
    for columns in (candidates, included):
        _centre(columns, total, fit.timepoints)
        columns *= roots.astype(columns.dtype)
    values, vectors = np.linalg.eigh(included @ included.T)
    kept = values > 1e-5 * values.max(initial=0.0)
    return roots, ((vectors[:, kept] / np.sqrt(values[kept])).T @ included).astype(candidates.dtype)


def _centre(columns: Array, weights: Array, timepoints: Array) -> None:
    """Take away each timepoint's weighted mean."""
    opens = np.flatnonzero(np.diff(timepoints, prepend=-1))
    for first, stop in zip(opens, [*opens[1:], len(weights)], strict=True):
        own = weights[first:stop]
        columns[:, first:stop] -= (columns[:, first:stop] @ (own / own.sum()).astype(columns.dtype))[:, None]
