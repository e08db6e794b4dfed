"""Variances that allow for any dependence among the rows of a cluster, such as one subject's visits."""

from functools import partial

import numpy as np

from timefuse.compiled import Array, kernel, unlocked_property
from timefuse.stats.likelihood import Derivatives, RowDerivatives
from timefuse.threads import in_threads, spans

# Adding a row to its cluster costs as much as streaming over so many entries.
_ENTRIES_PER_SCATTER = 5


def sum_of_squares(values: Array) -> Array:
    """Along the last axis."""
    return np.einsum("...j,...j->...", values, values)


def weighted_squares(values: Array, weights: Array) -> Array:
    """Σ w·x² for each of (columns, rows)."""
    sums = np.empty(len(values))
    _sum_weighted_squares(np.ascontiguousarray(values, dtype=np.float64), weights, sums)
    return sums


def cluster_sums(values: Array, clusters: Array, n_clusters: int, weights: Array | None = None) -> Array:
    """From (columns, rows) to (columns, clusters). `clusters` number the rows' clusters from 0."""
    sums = np.zeros((len(values), n_clusters))
    _add_by_cluster(
        np.ascontiguousarray(values), np.ones(len(clusters)) if weights is None else weights, clusters, sums
    )
    return sums


def degrees_of_freedom(influence: Array) -> Array:
    """Of the variance Σ u², where the last axis holds each cluster's influence u: about how many clusters carry it.

    Satterthwaite's approximation gives a sum of squares ν = 2·mean²/variance. With the variance taken from the
    fourth moments that is 3·(Σ u²)² / Σ u⁴ − 2, which is 1 if one cluster holds it all and about n if u is normal.
    """
    squares = np.square(influence)
    shares = squares / (squares.sum(axis=-1, keepdims=True) + 1e-300)
    return np.clip(3 / (sum_of_squares(shares) + 1e-300) - 2, 1, max(influence.shape[-1] - 1, 1))


class ScoreVariance:
    """The variance of a column's score U = Σ x·r at a fit, in two ways.

    The robust variance is Σ U_g² over clusters g (Liang and Zeger 1986). It is too small where a few clusters hold
    the column and by chance have no event. The expected variance is (1 − ρ)·Σ (x·σ)² + ρ·Σ_g (Σ x·σ)², with σ the
    model's standard deviation of r and ρ one exchangeable correlation. It is too small where a few events are in
    excess. A test therefore takes the larger of the two.
    """

    def __init__(self, local: Derivatives, weights: Array, clusters: Array) -> None:
        self._local, self._weights, self._clusters = local, weights, clusters
        self.n_clusters = int(clusters.max()) + 1

    def sums(self, values: Array, weights: Array | None = None) -> Array:
        return cluster_sums(values, self._clusters, self.n_clusters, weights)

    @unlocked_property
    def working_covariance(self) -> tuple[Array, float]:
        """σ, scaled so that Σ σ² = Σ r², and the moment estimate of ρ."""
        residuals, variances = self._local.residuals, self._weights * self._local.curvature
        independent = residuals @ residuals
        deviations = np.sqrt(variances * (independent / variances.sum()))
        observed, most = sum_of_squares(self.sums(np.array([residuals, deviations]))) - independent
        return deviations, float(np.clip(observed / most, 0.0, 1.0)) if most > 1e-9 * independent else 0.0

    def __call__(self, columns: Array, product: Array | None = None) -> tuple[Array, Array, Array]:
        """The clusters' scores, the robust variance and the expected variance. `product` is as in `row_scores`."""
        (deviations, correlation), visible = self.working_covariance, self._local.visible(columns)
        terms, factors = visible, self._local.residuals  # which spares a copy of the columns
        if not isinstance(self._local, RowDerivatives):
            terms, factors = self._local.row_scores(columns, product), np.ones(len(deviations))
        by_cluster, squares = np.empty((len(columns), self.n_clusters)), np.empty((3, len(columns)))
        terms, visible = (np.ascontiguousarray(values, dtype=np.float64) for values in (terms, visible))
        work = partial(_score_variances, terms, factors, visible, deviations, self._clusters, by_cluster, squares)
        in_threads(work, spans(_ENTRIES_PER_SCATTER * len(deviations) * np.arange(len(columns) + 1)))
        return by_cluster, squares[0] + 1e-300, (1 - correlation) * squares[1] + correlation * squares[2]


class CollapsedScoreVariance:
    """V_k = max(Σ_g U_gk², φ_k·Σ_g (Σ x·w_k)² / Σ w_k) for each output k, with inner sums over the rows of cluster g.

    As in `ScoreVariance`, the model's variance is a floor for the robust one. Here it is that between clusters, with
    the dispersion φ_k = Σ_g (Σ r_k)² / Σ w_k. It takes only sums over clusters, so a row of weight 2 counts exactly as
    two rows, as a fit with `sample_weight` requires. The `residuals` r and their `curvature` w are (outputs, rows).
    """

    def __init__(self, residuals: Array, curvature: Array, clusters: Array) -> None:
        self._both = np.array([*residuals, *curvature], dtype=np.float64)
        distinct, self._clusters = np.unique(clusters, return_inverse=True)
        self._n_clusters = len(distinct)
        scores, information = self._sums(np.ones(len(clusters)))
        information += 1e-100
        self._scale = sum_of_squares(scores)[:, None] / information.sum(axis=1)[:, None] / information

    def _sums(self, column: Array) -> Array:
        """(2, outputs, clusters): Σ x·r and Σ x·w."""
        sums = cluster_sums(self._both, self._clusters, self._n_clusters, np.ascontiguousarray(column, np.float64))
        return sums.reshape(2, -1, self._n_clusters)

    def __call__(self, column: Array) -> Array:
        scores, weighted = self._sums(column)
        floor = (self._scale * np.square(weighted)).sum(axis=1)
        return np.maximum(sum_of_squares(scores), floor) + 1e-300


@kernel()
def _add_by_cluster(values: Array, weights: Array, clusters: Array, sums: Array) -> None:
    for j in range(len(values)):
        line, out = values[j], sums[j]
        for i in range(len(clusters)):
            out[np.uint64(clusters[i])] += line[i] * weights[i]


@kernel(vectorise=True)
def _score_variances(
    terms: Array,
    factors: Array,
    visible: Array,
    deviations: Array,
    clusters: Array,
    by_cluster: Array,
    squares: Array,
    first: int,
    stop: int,
) -> None:
    """For the columns first..stop: U_g = Σ term·factor, and then Σ_g U_g², Σ (x·σ)² and Σ_g (Σ x·σ)²."""
    sums = np.zeros((by_cluster.shape[1], 2))
    for j in range(first, stop):
        robust = within = between = 0.0
        for i in range(len(clusters)):
            g, spread = np.uint64(clusters[i]), visible[j, i] * deviations[i]
            sums[g, 0] += terms[j, i] * factors[i]
            sums[g, 1] += spread
            within += spread * spread
        for h in range(len(sums)):
            by_cluster[j, h] = sums[h, 0]
            robust, between = robust + sums[h, 0] ** 2, between + sums[h, 1] ** 2
            sums[h, 0] = sums[h, 1] = 0.0
        squares[0, j], squares[1, j], squares[2, j] = robust, within, between


@kernel(vectorise=True)
def _sum_weighted_squares(values: Array, weights: Array, sums: Array) -> None:
    for j in range(len(values)):
        line, total = values[j], 0.0
        for i in range(len(weights)):
            total += line[i] * line[i] * weights[i]
        sums[j] = total
