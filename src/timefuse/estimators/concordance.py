"""Harrell's concordance index within strata."""

import numpy as np

from timefuse.compiled import Array, kernel


def concordance(risks: Array, durations: Array, events: Array, strata: Array, weights: Array | None = None) -> float:
    """Among comparable pairs of one stratum, the share in which the higher risk fails first. Ties count half."""
    weights = np.ones(len(risks)) if weights is None else weights
    agreeing = pairs = 0.0
    for stratum in np.unique(strata):
        rows = np.flatnonzero(strata == stratum)
        rows = rows[np.lexsort((events[rows], -durations[rows]))]
        ranks = np.unique(risks[rows], return_inverse=True)[1] + 1
        more, compared = _count_pairs(ranks, durations[rows], events[rows] == 1, weights[rows])
        agreeing, pairs = agreeing + more, pairs + compared
    return agreeing / pairs if pairs else float("nan")


@kernel()
def _count_pairs(ranks: Array, durations: Array, events: Array, weights: Array) -> tuple[float, float]:
    """Rows come longest first, censored before failed. A Fenwick tree counts the ranks of those who outlive."""
    tree = np.zeros(len(ranks) + 1)
    agreeing, pairs, outliving, added = 0.0, 0.0, 0.0, 0
    for i in range(len(ranks)):
        if not events[i]:
            continue
        while added < i and (durations[added] > durations[i] or not events[added]):
            node = ranks[added]
            while node < len(tree):
                tree[node] += weights[added]
                node += node & -node
            outliving += weights[added]
            added += 1
        pairs += weights[i] * outliving
        for highest in range(ranks[i] - 1, ranks[i] + 1):
            node = highest
            while node > 0:
                agreeing += 0.5 * weights[i] * tree[node]
                node -= node & -node
    return agreeing, pairs
