"""The weighted multinomial negative log likelihood, Σᵢ wᵢ·(log Σₖ exp ηᵢₖ − ηᵢ,yᵢ), with η = 0 for the base class.

With pᵢ the softmax of ηᵢ, row i has the gradient wᵢ·(pᵢ − eᵧ) and the Hessian wᵢ·(diag pᵢ − pᵢ·pᵢᵀ).
"""

from functools import partial

import numpy as np
from numba import uint64

from timefuse.compiled import Array, kernel
from timefuse.solver.loss import Expansion, Loss
from timefuse.threads import in_threads, spans

# The most probability that is left to a class at a timepoint where it never occurs.
_ABSENT_PROBABILITY = 1e-10
# The work for one row and class, in the matrix entries by which `spans` counts
_ENTRIES_PER_EXPONENTIAL = 25


class MultinomialLoss(Loss):
    """Labels are 0..K−1. The last is the base class, unless `symmetric` gives every class an output.

    Where a class does not occur and the intercept is free to diverge, its optimal probability is 0.
    Such classes are left out of the softmax, which gives the infimum in closed form. `absent` is "per_time"
    for free intercepts, "overall" for fused ones, and "never" to leave the loss as it is.
    """

    def __init__(
        self, labels: Array, weights: Array, starts: Array, n_classes: int, absent: str, symmetric: bool = False
    ) -> None:
        self.labels, self.weights, self.starts = labels.astype(np.int64), weights, starts
        self.symmetric = symmetric
        n_classes += symmetric  # a base that is never present
        self.n_outputs = n_classes - 1
        n_times = len(starts) - 1
        self._times = np.repeat(np.arange(n_times), np.diff(starts))
        cells = self.labels * n_times + self._times
        self._counts = np.bincount(cells, weights, n_classes * n_times).reshape(n_classes, n_times)
        self._per_time = absent == "per_time"
        self.present = self._counts > 0
        if not self._per_time:
            self.present[:] = self.present.any(axis=1, keepdims=True) | (absent == "never")
        self.present[-1] &= not symmetric

    def expand(self, eta: Array) -> Expansion:
        gradient, curvature, coupling = np.empty((3, *eta.shape))
        values, scratch = np.empty(len(self.starts) - 1), np.empty((len(eta) + 5, eta.shape[1]))
        data = (eta, self.labels, self.weights, self.starts, self.present)
        work = partial(_expand, *data, values, gradient, curvature, coupling, scratch)
        in_threads(work, spans(self.starts * len(eta) * _ENTRIES_PER_EXPONENTIAL))
        return Expansion(float(values.sum()), gradient, curvature, coupling)

    def hessian(self, eta: Array, at: Expansion, t: int, columns: Array, outputs: Array) -> Array:
        rows = slice(self.starts[t], self.starts[t + 1])
        if self.n_outputs == 1:
            return (columns * at.curvature[0, rows]) @ columns.T
        coupled = at.coupling[outputs, rows]
        coupled *= columns
        hessian = coupled @ coupled.T
        hessian *= -1.0
        for k in np.unique(outputs):
            same = np.flatnonzero(outputs == k)
            own = columns[same]
            hessian[same[:, None], same] = (own * at.curvature[k, rows]) @ own.T
        return hessian

    def null_intercept(self, pooled: bool) -> Array:
        counts = self._counts.sum(axis=1, keepdims=True) if pooled else self._counts
        logs = np.log(np.where(counts > 0, counts, counts.max(axis=0)))
        return np.broadcast_to(logs[:-1] - logs[-1], self._counts[:-1].shape).copy()

    def dual_value(self, eta: Array, at: Expansion, shrink: float) -> float:
        """Exactly −loss*(shrink·gradient): the entropy of probabilities moved towards the labels."""
        rows = np.arange(len(self.labels))
        moved = np.empty((self.n_outputs + 1, len(rows)))
        np.multiply(at.gradient, shrink / self.weights, out=moved[:-1])
        moved[-1] = -moved[:-1].sum(axis=0)
        moved[self.labels, rows] += 1.0
        np.maximum(moved, 1e-300, out=moved)
        return -float(np.einsum("ki,ki->i", moved, np.log(moved)) @ self.weights)

    def finite_intercept(self, intercept: Array, eta: Array, slack: float) -> tuple[Array, float]:
        if self.present[: len(self.present) - self.symmetric].all():
            return intercept, 0.0
        probability = min(_ABSENT_PROBABILITY, slack / (self.weights.sum() * len(self.present)))
        sizes, scores = np.diff(self.starts), np.vstack([eta, np.zeros(eta.shape[1])])
        present = np.repeat(self.present, sizes, axis=1)
        scores -= scores.max(axis=0, where=present, initial=-np.inf)
        odds = np.exp(scores, where=present, out=np.zeros_like(scores))
        lacking = np.flatnonzero(~self.present[: len(self.present) - self.symmetric].all(axis=1))
        log_odds = scores[lacking] - np.log(odds.sum(axis=0))
        highest = np.maximum.reduceat(log_odds, self.starts[:-1], axis=1)
        if not self._per_time:
            highest[:] = highest.max(axis=1, keepdims=True)
        lowered = np.zeros(self.present.shape)
        lowered[lacking] = np.where(self.present[lacking], 0.0, np.log(probability) - highest)
        log_odds += np.repeat(lowered[lacking], sizes, axis=1)
        leaked = np.exp(np.where(present[lacking], -np.inf, log_odds)).sum(axis=0)
        return intercept + lowered[:-1] - lowered[-1], float(np.log1p(leaked) @ self.weights)


@kernel(vectorise=True)
def _expand(
    eta: Array,
    labels: Array,
    weights: Array,
    starts: Array,
    present: Array,
    values: Array,
    gradient: Array,
    curvature: Array,
    coupling: Array,
    scratch: Array,
    first: int,
    stop: int,
) -> None:
    """For the timepoints first..stop. Class by class, so that all but the exponentials and logarithms vectorise."""
    base = len(eta)
    highest, best, rest, share, odds = scratch[0], scratch[1], scratch[2], scratch[3], scratch[4:]
    for t in range(first, stop):
        low, high, value = uint64(starts[t]), uint64(starts[t + 1]), 0.0
        for i in range(low, high):
            highest[i], best[i], rest[i], odds[base, i] = 0.0 if present[base, t] else -np.inf, base, 0.0, 0.0
        for k in range(base):
            if present[k, t]:
                for i in range(low, high):
                    own, leader = eta[k, i], best[i]
                    highest[i], best[i] = max(highest[i], own), k if own > highest[i] else leader
        for k in range(base + 1):
            scores = eta[k] if k < base else odds[base]
            for i in range(low, high):
                own = weights[i] * (highest[i] - scores[i])
                value += own if labels[i] == k else 0.0
            for i in range(low, high):
                # The exponential of exactly 0 would take a branch of its own, and is not needed.
                odds[k, i] = np.exp(scores[i] - highest[i] - (best[i] == k)) if present[k, t] else 0.0
            # The largest class is kept apart, so that 1 − p keeps its digits when p is near 1.
            for i in range(low, high):
                own = odds[k, i]
                rest[i] += 0.0 if best[i] == k else own
        for i in range(low, high):
            value += weights[i] * (np.log(1.0 + rest[i]) if rest[i] > 1e-4 else np.log1p(rest[i]))
            share[i] = 1.0 / (1.0 + rest[i])
        values[t] = value
        for k in range(base):
            for i in range(low, high):
                own, others, weight = odds[k, i], rest[i] * share[i], weights[i]
                p = share[i] * (1.0 if best[i] == k else own)
                q = others if best[i] == k else 1.0 - p
                gradient[k, i], curvature[k, i] = weight * (-q if labels[i] == k else p), weight * p * q
                coupling[k, i] = np.sqrt(weight) * p
