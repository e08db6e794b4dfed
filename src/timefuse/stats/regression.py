"""Unpenalised regression, with score tests and intervals that allow for any dependence within a cluster."""

from copy import copy
from typing import NamedTuple, cast

import numpy as np
from scipy.special import chdtrc, ndtr, ndtri, stdtr, stdtrit

from timefuse.compiled import Array, unlocked_property
from timefuse.stats.likelihood import Derivatives, Likelihood, RowDerivatives
from timefuse.stats.model_matrix import Information, ModelMatrix
from timefuse.stats.newton import newton
from timefuse.stats.sandwich import ScoreVariance, degrees_of_freedom, sum_of_squares, weighted_squares

# A ridge far too weak to move an estimate that exists. It keeps the others finite, and shows them up.
_RIDGE = 1e-4
# A column with less than this share of its information left, once the model's are taken out, adds nothing.
_COLLINEAR = 1e-7
# Columns are tested in batches of this many numbers.
_BATCH = 2_000_000
_LEAST_FREEDOM = 5
# With this many events behind a contrast, the floor under its variance is half of the expected variance.
_EVENTS_AT_HALF = 100
# A row's weight in the information is kept until it is off by this share. Each of Newton's steps then leaves that share
# of the error at most, and an efficient score's information is off by about its square at most.
_SLACK = 0.15
# In a model with this many entries, a test's variance ignores columns that together explain less than this share of it.
_MANY_ENTRIES, _NEGLIGIBLE = 200_000, 0.01


class ScoreTests(NamedTuple):
    """Robust score tests (Guo and Pan 2002) of adding each of some columns to a model.

    `total` is the efficient score, which is 0 for a column that adds nothing, and `by_unit` (columns, clusters) holds
    its terms. `robust` and `expected` are its two variances, as in `ScoreVariance`.
    """

    total: Array
    information: Array
    by_unit: Array
    robust: Array
    expected: Array

    @property
    def z(self) -> Array:
        return self.total / np.sqrt(np.maximum(self.robust, self.expected))

    @property
    def p(self) -> Array:
        return 2 * ndtr(-np.abs(self.z))

    @property
    def gain(self) -> Array:
        """U²/I, which is about twice the log-likelihood that each column would add."""
        return self.total**2 / self.information

    @property
    def directions(self) -> Array:
        """Unit vectors whose inner products are the scores' correlations."""
        return self.by_unit / np.sqrt(self.robust)[:, None]

    def joint_p(self) -> float:
        """That no column matters: UᵀV⁻U against χ², with the robust V enlarged by the mean of expected / robust."""
        live = self.total != 0
        directions = self.directions[live]
        values, vectors = np.linalg.eigh(directions @ directions.T)
        kept = values > 1e-9
        if not kept.any():
            return 1.0
        along = (self.total / np.sqrt(self.robust))[live] @ vectors[:, kept]
        excess = max(1.0, (self.expected / self.robust)[live].mean())
        return float(chdtrc(kept.sum(), (along**2 / values[kept]).sum() / excess))


class ContrastEstimates(NamedTuple):
    """Linear contrasts of the coefficients; NaN where the ridge alone bounds them.

    `by_unit` (contrasts, clusters) is each cluster's influence, corrected for leverage. The standard errors
    have `freedom` degrees of freedom.
    """

    estimate: Array
    std_error: Array
    freedom: Array
    by_unit: Array


class Regression:
    """The maximum likelihood fit of `columns` (columns, rows), from `start`. `units` number the rows' clusters from 0.

    `tol` is as in `newton`. A score test needs few digits, as its projection removes the first-order error of the
    coefficients. In place of the columns, give their `Information` at a nearby fit: it is then brought up to date
    only as far as `_SLACK` asks. `start_predictor` is the linear predictor at `start`, if at hand. `inverse` is the
    inverse of the information.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        units: Array,
        columns: Array | ModelMatrix | Information,
        start: Array,
        tol: float,
        offset: Array | float = 0.0,
        start_predictor: Array | None = None,
    ) -> None:
        self.likelihood, self.units = likelihood, units
        given = ModelMatrix.of([columns]) if isinstance(columns, np.ndarray) else columns
        matrix, held = (given.columns, given) if isinstance(given, Information) else (given, None)
        ridge = _RIDGE * np.eye(len(matrix))

        def expand(coef: Array) -> tuple[float, tuple[Array, Derivatives]]:
            is_known = coef is start and start_predictor is not None
            eta = cast(Array, start_predictor) if is_known else offset + matrix.combine(coef[None])[0]
            local = likelihood.at(eta)
            return float(local.loss + _RIDGE * coef @ coef / 2), (eta, local)

        def solve(coef: Array, state: tuple[Array, Derivatives]) -> tuple[Array, Array]:
            nonlocal held
            local = state[1]
            held = Information.at(matrix, local) if held is None else held.updated(local, _SLACK)
            score = matrix.products(local.residuals[None])[0] - _RIDGE * coef
            return score, np.linalg.solve(held.matrix + ridge, score)

        found = newton(expand, solve, start, tol)
        assert held is not None
        self.coef, (self.linear_predictor, self.local) = found.coef, found.state
        self.information = held if isinstance(given, Information) else held.updated(self.local, 0.0)
        self._score = (held.matrix + ridge) @ found.step
        self.variance = ScoreVariance(self.local, likelihood.weights, units)
        self.n_units = self.variance.n_clusters

    @property
    def columns(self) -> ModelMatrix:
        return self.information.columns

    @unlocked_property
    def inverse(self) -> Array:
        return np.linalg.inv(self.information.matrix + _RIDGE * np.eye(len(self.coef)))

    def extended(self, columns: Array) -> "Regression":
        """With more columns at 0. That is as good as fitting them for a score test, if they matter little."""
        wider = copy(self)
        wider.information = self.information.joined(ModelMatrix.of([columns]))
        wider.coef = np.append(self.coef, np.zeros(len(columns)))
        wider._score = np.append(self._score, columns @ self.local.residuals)
        for stale in ("inverse", "leverage_correction"):
            vars(wider).pop(stale, None)
        return wider

    def _residualised(self, columns: Array, coef: Array) -> Array:
        rest = self.columns.combine(-coef)
        rest += columns
        return rest

    def _negligible(self, coef: Array, variances: Array) -> Array:
        """The smallest entries of each row of `coef`, as far as they explain a negligible part of its variance."""
        information = self.information.matrix
        parts = coef * coef * information.diagonal()
        order, cumulative = np.argsort(parts, axis=1), np.empty_like(parts)
        np.put_along_axis(cumulative, order, np.cumsum(np.take_along_axis(parts, order, axis=1), axis=1), axis=1)
        small = coef * (cumulative < _NEGLIGIBLE * variances[:, None])
        return small * (np.einsum("ij,ij->i", small @ information, small) < 2 * _NEGLIGIBLE * variances)[:, None]

    def scores(self, columns: Array, products: Array | None = None) -> ScoreTests:
        """The efficient score of a column z is that of z − X(XᵀWX)⁻¹XᵀWz. `products` is ZᵀWX, if at hand."""
        size = max(_BATCH // columns.shape[1], 1)
        if len(columns) > size:
            parts = [slice(low, low + size) for low in range(0, len(columns), size)]
            batches = [self.scores(columns[own], None if products is None else products[own]) for own in parts]
            return ScoreTests(*map(np.concatenate, zip(*batches, strict=True)))
        if products is None:
            products = self.columns.products(self.information.local.hessian_times(columns))
        coef, unadjusted = products @ self.inverse, weighted_squares(columns, self.information.local.curvature)
        ignored = np.zeros_like(coef)
        if columns.shape[1] * len(self.coef) > _MANY_ENTRIES and isinstance(self.local, RowDerivatives):
            ignored = self._negligible(coef, unadjusted - np.einsum("ij,ij->i", coef, products))
        rest, product = self._residualised(columns, coef - ignored), None
        if isinstance(self.local, RowDerivatives):
            information = weighted_squares(rest, self.local.curvature)
        else:
            product = self.local.hessian_times(rest)
            information = np.einsum("ij,ij->i", product, rest)
        live = information > _COLLINEAR * unadjusted + _RIDGE
        by_unit, robust, expected = self.variance(rest, product)
        total = by_unit.sum(axis=1) - ignored @ self._score
        return ScoreTests(total * live, np.where(live, information, 1.0), by_unit, robust, expected)

    def joint_gain(self, columns: Array) -> float:
        """UᵀI⁻U: as `ScoreTests.gain`, for all the columns together."""
        products = self.columns.products(self.information.local.hessian_times(columns))
        rest = self._residualised(columns, products @ self.inverse)
        total = rest @ self.local.residuals
        return float(total @ np.linalg.pinv(self.local.hessian_times(rest) @ rest.T) @ total)

    def _directions(self, contrasts: Array) -> Array:
        """cᵀI⁻¹ for each contrast c, with a step of iterative refinement if the information is not up to date."""
        directions = contrasts @ self.inverse
        if self.information.local is self.local:
            return directions
        reached = self.columns.products(self.local.hessian_times(self.columns.combine(directions)))
        return directions + (contrasts - reached - _RIDGE * directions) @ self.inverse

    def wald_p(self, places: Array) -> float:
        """That the coefficients at these places are all 0. It is large wherever few clusters or events carry them.

        The most significant contrast is tested by t, and its normal score is referred to χ², as in Scheffé's method.
        """
        contrast = np.zeros((1, len(self.coef)))
        contrast[0, places] = np.linalg.solve(self.inverse[np.ix_(places, places)], self.coef[places])
        by_unit, robust, expected = self.variance(self.columns.combine(self._directions(contrast)))
        ratio = contrast @ self.coef / np.sqrt(np.maximum(robust, expected))
        z = ndtri(stdtr(degrees_of_freedom(by_unit), -ratio))
        return float(chdtrc(len(places), z[0] ** 2))

    def correlations_with_test(self, contrasts: Array, places: Array) -> Array:
        """Each contrast's, by the model, with the most significant contrast of the coefficients at `places`."""
        tested = np.linalg.solve(self.inverse[np.ix_(places, places)], self.coef[places])
        covariances = contrasts @ self.inverse[:, places] @ tested
        variances = np.einsum("ij,ij->i", contrasts @ self.inverse, contrasts)
        return np.asarray(covariances / np.sqrt(variances * (tested @ self.coef[places]) + 1e-300))

    @unlocked_property
    def leverage_correction(self) -> Array:
        """W·X·I⁻¹U_g: by how much each row's residual has shrunk, as the fit has moved towards its cluster g."""
        size = max(_BATCH // len(self.units), 1)
        scores, correction = np.empty((len(self.coef), self.n_units)), np.zeros(len(self.units))
        for own, values in self.columns.batches(size):
            scores[own] = self.variance.sums(self.local.row_scores(values))
        for own, values in self.columns.batches(size):
            influence = (self.inverse[own] @ scores).take(self.units, axis=1)
            correction += np.einsum("ij,ij->j", self.local.hessian_times(values), influence)
        return correction

    def inference(self, contrasts: Array) -> ContrastEstimates:
        """`contrasts @ coef`, with standard errors.

        The variance of cᵀβ is Σ_g (cᵀI⁻¹(U_g + I_g·I⁻¹U_g))², the sandwich of Liang and Zeger (1986) with the
        correction of Mancl and DeRouen (2001) to first order. Where the contrast rests on few events, the variance
        is at least the expected one over 1 + events / 100.
        """
        directions = self._directions(contrasts)
        influence = self.columns.combine(directions)
        by_unit, _, expected = self.variance(influence)
        influence = self.local.visible(influence)
        by_unit += self.variance.sums(influence, self.leverage_correction)
        squares, rates = np.square(influence), self.local.curvature / self.likelihood.weights
        n_events = np.square(squares @ rates) / (weighted_squares(squares, rates) + 1e-300)
        freedom = np.maximum(degrees_of_freedom(by_unit), min(_LEAST_FREEDOM, self.n_units - 1))
        variances = np.maximum(sum_of_squares(by_unit), expected / (1 + n_events / _EVENTS_AT_HALF))
        values = contrasts @ self.coef
        values[_RIDGE * sum_of_squares(directions) > 0.01 * np.einsum("ij,ij->i", directions, contrasts)] = np.nan
        return ContrastEstimates(values, np.sqrt(variances), freedom, by_unit)

    def intervals(self, contrasts: Array) -> Array:
        """The estimates, lower and upper 95% limits of `contrasts @ coef`, from Student's t."""
        size = max(_BATCH // (4 * len(self.units)), 1)
        batches = [self.inference(contrasts[low : low + size])[:3] for low in range(0, len(contrasts), size)]
        values, errors, freedom = np.hstack(batches)
        return values + np.outer([0, -1, 1], stdtrit(freedom, 0.975) * errors)
