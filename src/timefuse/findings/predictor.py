"""One column on the rows of one comparison, and the terms that can be built from it."""

from collections.abc import Callable

import numpy as np

from timefuse.compiled import Array, unlocked_property
from timefuse.stats.splines import Spline

# Events, or rows of the rarer outcome, that a spline needs for each of its knots.
_EVENTS_PER_KNOT = 15
_MOST_KNOTS = 5
# Up to this many whole numbers may be codes. Those with this many rows are levels, if they cover this share of rows.
_MOST_CODES, _ROWS_PER_LEVEL, _COVERED = 9, 10, 0.9
# A straight line through levels can be checked only if three of them each hold this share of the rows.
_COMMON_LEVEL = 0.02
# A level that lacks an outcome separates the outcomes if so many rows were expected to have it.
_EXPECTED_ROWS = 5


class Predictor:
    """An effect rests on observed values alone, since imputed ones blur it more at some times than at others.

    So every term is centred on the observed rows, and 0 on the others. `linear` is (x − `centre`) / `scale`.
    """

    def __init__(self, values: Array, observed: Array, events: Array) -> None:
        self.observed, self.n_observed = observed, int(np.count_nonzero(observed))
        seen = values[observed].astype(np.float64) if observed.any() else np.zeros(1)
        self.lowest, self.highest, self.centre = seen.min(), seen.max(), seen.mean()
        self.two_valued = bool(((seen == self.lowest) | (seen == self.highest)).all())
        self.scale = float(self.highest - self.lowest if self.two_valued else seen.std()) or 1.0
        self.linear = self._scaled(values.astype(np.float64)) * observed
        fills = values[~observed]
        # The levels of a category are many, and would fill the memory with their zeros and ones.
        self._fills = fills.astype(bool) if np.array_equal(fills, fills != 0) else fills
        n_events = int(np.count_nonzero(events & observed))
        self.n_events = min(n_events, len(seen) - n_events) or n_events
        # For a column of a few whole numbers: the values that get a ratio of their own, and their shares of the rows.
        self.levels, self._shares = _levels(seen[:0] if self.two_valued else seen)
        at_level = [events[observed][seen == level] for level in self.levels]
        # (levels, 2): the rows without and with the event.
        self._outcomes = np.array([np.bincount(rows, minlength=2) for rows in at_level]).reshape(-1, 2)

    def imputed(self) -> Array:
        """`linear`, with the imputed values in place of the zeros in its gaps."""
        values = self.linear.copy()
        values[~self.observed] = self._scaled(self._fills.astype(np.float64))
        return values

    @property
    def reference_level(self) -> float:
        """The lowest level that is common and has both outcomes, or else the commonest."""
        serves = (self._shares >= _COMMON_LEVEL) & self._outcomes.all(axis=1)
        return float(self.levels[serves.argmax() if serves.any() else self._shares.argmax()])

    @property
    def level_separates(self) -> Array:
        expected = np.outer(self._outcomes.sum(axis=1), self._outcomes.sum(axis=0)) / self._outcomes.sum()
        return np.asarray(((self._outcomes == 0) & (expected >= _EXPECTED_ROWS)).any(axis=1))

    @property
    def line_is_checkable(self) -> bool:
        """Whether there are enough common levels, if any, to tell a straight line from something else."""
        return not len(self.levels) or int(np.count_nonzero(self._shares >= _COMMON_LEVEL)) >= 3

    @property
    def may_curve(self) -> bool:
        return len(self.levels) > 2 if len(self.levels) else self._has_events_for_curve

    @property
    def _has_events_for_curve(self) -> bool:
        return not self.two_valued and self.n_events >= 3 * _EVENTS_PER_KNOT

    def _on_all_rows(self, columns: Array) -> Array:
        out = np.zeros((len(columns), len(self.observed)))
        out[:, self.observed] = columns - columns.mean(axis=1, keepdims=True)
        return out

    def _scaled(self, values: Array) -> Array:
        return (values - self.centre) / self.scale

    def _basis(self, linear: Array) -> Callable[[Array], Array]:
        """A natural cubic spline. Levels get a linear spline with a knot at each, and so a ratio of their own."""
        if len(self.levels):
            knots = self._scaled(self.levels[1:-1, None])
            return lambda values: np.maximum(values - knots, 0.0)
        return Spline.learn(linear, min(self.n_events // _EVENTS_PER_KNOT, _MOST_KNOTS))

    @unlocked_property
    def _orthonormal(self) -> tuple[Callable[[Array], Array], Array]:
        """The basis, and the weights on `linear` and on it that give uncorrelated terms of variance 1."""
        linear = self.linear[self.observed]
        basis = self._basis(linear)
        covariance = np.atleast_2d(np.cov(np.vstack([linear, basis(linear)])))
        less_linear = np.column_stack([-covariance[1:, 0] / covariance[0, 0], np.eye(len(covariance) - 1)])
        values, vectors = np.linalg.eigh(less_linear @ covariance @ less_linear.T)
        kept = values > 1e-9 * covariance.diagonal()[1:].max(initial=0.0)
        return basis, (vectors[:, kept] / np.sqrt(values[kept])).T @ less_linear

    def _spline_at(self, linear: Array) -> Array:
        basis, weights = self._orthonormal
        return weights @ np.vstack([linear, basis(linear)])

    @unlocked_property
    def spline(self) -> Array:
        """The spline basis beyond `linear`: (terms, rows), with no terms if the predictor may not curve."""
        if not self.may_curve:
            return np.empty((0, len(self.linear)))
        return self._on_all_rows(self._spline_at(self.linear[self.observed]))

    @property
    def level_indicators(self) -> Array:
        return self._on_all_rows(np.isclose(self.linear[self.observed], self._scaled(self.levels[:, None])))

    @unlocked_property
    def rank_terms(self) -> Array:
        """The centred rank and its square, which show a curve whatever the distribution."""
        if not self._has_events_for_curve:
            return np.empty((0, len(self.linear)))
        _, places, counts = np.unique(self.linear[self.observed], return_inverse=True, return_counts=True)
        ranks = (2 * np.cumsum(counts) - counts)[places] / len(places) - 1
        return self._on_all_rows(np.array([ranks, ranks * ranks])).astype(np.float32)

    def terms(self, curved: bool) -> Array:
        """`linear`, and `spline` if `curved`: (terms, rows)."""
        return np.vstack([self.linear, self.spline]) if curved else self.linear[None]

    @unlocked_property
    def parts(self) -> Array:
        """What may change by itself, as weights on the curved `terms`: each level, or either side of a curve."""
        if len(self.levels):
            shapes = self.level_indicators[self.levels != self.reference_level]
        else:
            shapes = np.square(np.maximum(np.outer([-1, 1], self.rank_terms[0]), 0.0))
        weights = shapes @ self.terms(curved=True).T  # a projection, as the terms are orthogonal and of one size
        return np.asarray(weights / (np.linalg.norm(weights, axis=1, keepdims=True) + 1e-300))

    def differences(self, values: Array, reference: float, curved: bool) -> Array:
        """`linear`, and `spline` if `curved`, at values in the column's own units less at the reference."""
        scaled = self._scaled(np.append(values, reference))
        basis = np.vstack([scaled, self._spline_at(scaled)]) if curved and self.may_curve else scaled[None]
        return (basis[:, :-1] - basis[:, -1:]).T


def _levels(seen: Array) -> tuple[Array, Array]:
    if (seen == np.round(seen)).all():
        codes, counts = np.unique(seen, return_counts=True)
        held = counts >= _ROWS_PER_LEVEL
        if len(codes) <= _MOST_CODES and held.sum() >= 2 and counts[held].sum() >= _COVERED * len(seen):
            return codes[held], counts[held] / len(seen)
    return np.empty(0), np.empty(0)
