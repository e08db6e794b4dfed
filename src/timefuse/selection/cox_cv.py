"""The Cox fused lasso with penalties chosen from the data."""

from typing import Any, Self

from timefuse.estimators.cox import CoxFusedLasso
from timefuse.estimators.model import study_of
from timefuse.estimators.parameters import with_shared_docs
from timefuse.estimators.study import Terms
from timefuse.estimators.survival import SurvivalModel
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
        lambda1: Any = "auto",
        lambda2: Any = "auto",
        lambda_group: Any = 0.0,
        lambda_ridge: Any = "auto",
        time: Any = None,
        subject: Any = None,
        cluster: Any = None,
        time_step: Any = None,
        categorical: Any = None,
        time_invariant: Any = "auto",
        terms: Terms = "linear",
        adjust_for: Any = None,
        trend_order: int = 0,
        groups: Any = None,
        penalty_factor: Any = None,
        weighting: str = "equal",
        standardize: bool = True,
        ties: str = "efron",
        cv: Any = 5,
        criterion: str = "auto",
        search: str = "auto",
        n_jobs: int | None = -1,
        random_state: Any = 0,
        tol: float = 1e-6,
        max_iter: int = 1000,
    ) -> None:
        self._keep_arguments(locals())

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Choose the penalties, then fit all rows with them. The arguments are those of `CoxFusedLasso.fit`."""
        self._tune_and_fit(study_of(self, X, y, sample_weight))
        return self
