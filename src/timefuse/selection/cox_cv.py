"""The Cox fused lasso with penalties chosen from the data."""

from typing import Literal, Self

from numpy.typing import ArrayLike

from timefuse.estimators.cox import CoxFusedLasso
from timefuse.estimators.model import study_of
from timefuse.estimators.parameter_checks import (
    ColumnKey,
    Columns,
    Factors,
    Folds,
    Groups,
    HistoryChoice,
    Invariance,
    Seed,
    Terms,
    Ties,
    Tried,
    Weighting,
    When,
)
from timefuse.estimators.parameters import with_shared_docs
from timefuse.estimators.survival import SurvivalModel
from timefuse.features.source import Data
from timefuse.features.timeline import TimeStep
from timefuse.selection.tuned import Tuned


@with_shared_docs
class CoxFusedLassoCV(SurvivalModel, Tuned):
    """`CoxFusedLasso` with its penalties chosen by the cross-validated partial likelihood.

    Parameters
    ----------
    lambda1, lambda2, lambda_group, lambda_ridge : "auto", float or sequence of float
        The values to try, as in `MultinomialFusedLassoCV`.
    <data>
    <model>
    <ties>
    <search>
    <solver>

    Attributes
    ----------
    <fitted_search>
    <fitted_survival>
    <fitted>

    Examples
    --------
    >>> import numpy as np
    >>> from timefuse import CoxFusedLassoCV
    >>> rng = np.random.default_rng(0)
    >>> X = np.column_stack([rng.integers(0, 3, 300), rng.standard_normal(300)])  # time, predictor
    >>> y = np.column_stack([rng.exponential(np.exp(-X[:, 1])), np.ones(300)])  # duration, event
    >>> CoxFusedLassoCV(time=0).fit(X, y).score(X, y) > 0.7
    True
    """

    _plain = CoxFusedLasso

    def __init__(
        self,
        *,
        lambda1: Tried = "auto",
        lambda2: Tried = "auto",
        lambda_group: Tried = 0.0,
        lambda_ridge: Tried = "auto",
        time: ColumnKey = None,
        subject: ColumnKey = None,
        cluster: ColumnKey = None,
        time_step: TimeStep = None,
        categorical: Columns = None,
        time_invariant: Invariance = "auto",
        terms: Terms = "linear",
        history: HistoryChoice = False,
        interactions: When = False,
        winsorize: bool = True,
        adjust_for: Columns = None,
        trend_order: int = 0,
        groups: Groups = None,
        penalty_factor: Factors = None,
        weighting: Weighting = "equal",
        standardize: bool = True,
        ties: Ties = "efron",
        relax: When = False,
        cv: Folds = 5,
        criterion: str = "auto",
        search: Literal["auto", "grid"] = "auto",
        n_jobs: int | None = -1,
        random_state: Seed = 0,
        tol: float = 1e-6,
        max_iter: int = 1000,
    ) -> None:
        self._keep_arguments(locals())

    def fit(self, X: Data, y: Data, sample_weight: ArrayLike | None = None) -> Self:
        """Choose the penalties, then fit all rows with them. The arguments are those of `CoxFusedLasso.fit`."""
        self._tune_and_fit(study_of(self, X, y, sample_weight))
        return self
