"""The multinomial fused lasso with penalties chosen from the data."""

from collections.abc import Hashable
from typing import Literal, Self

from numpy.typing import ArrayLike

from timefuse.estimators.classifier import Classifier
from timefuse.estimators.model import study_of
from timefuse.estimators.multinomial import MultinomialFusedLasso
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
    Tried,
    Weighting,
    When,
)
from timefuse.estimators.parameters import with_shared_docs
from timefuse.features.source import Data
from timefuse.features.timeline import TimeStep
from timefuse.selection.tuned import Tuned


@with_shared_docs
class MultinomialFusedLassoCV(Classifier, Tuned):
    """`MultinomialFusedLasso` with its penalties chosen by cross-validation over subjects.

    Imputation, coding and scaling are learned again inside every fold. The defaults aim at the best
    predictions; `paper` gives the paper's protocol.

    Parameters
    ----------
    lambda1, lambda2, lambda0, lambda_group, lambda_ridge : "auto", float or sequence of float
        The values to try for each penalty of `MultinomialFusedLasso`. The automatic grid starts at the exact
        `lambda1` that zeroes every coefficient, and its largest `lambda2` gives effects constant in time.
    <data>
    <model>
    <classes>
    scoring : {"log_loss", "misclassification", "brier"}
        The held-out loss.
    <search>
    <solver>

    Attributes
    ----------
    <fitted_search>
    <fitted_classes>
    <fitted>

    Examples
    --------
    >>> from timefuse import MultinomialFusedLassoCV, make_outcome, simulate_cohort
    >>> visits, _ = simulate_cohort(200)
    >>> data = make_outcome(visits, subject="id", time="age", outcome="status", horizon=10, absorbing="death")
    >>> model = MultinomialFusedLassoCV(time="age", subject="id").fit(data.X, data.y)
    >>> model.classes_.tolist()
    ['death', 'dementia', 'normal']
    """

    _plain = MultinomialFusedLasso

    def __init__(
        self,
        *,
        lambda1: Tried = "auto",
        lambda2: Tried = "auto",
        lambda0: Tried = "auto",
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
        intercept_order: int = 1,
        symmetric: bool = True,
        base_class: Hashable = None,
        scoring: Literal["log_loss", "misclassification", "brier"] = "log_loss",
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

    @classmethod
    def paper(cls, **params: object) -> Self:
        """The paper's protocol: loss weighted per timepoint, free intercepts, 4 folds, misclassification.

        Parameters
        ----------
        **params
            Any parameter of the class, such as `time`, `subject` or `criterion`.
        """
        protocol = cls(
            lambda0=0.0,
            lambda_ridge=0.0,
            time_invariant="detect",
            winsorize=False,
            weighting="per_time",
            intercept_order=0,
            symmetric=False,
            scoring="misclassification",
            cv=4,
            criterion="cv",
        )
        return protocol.set_params(**params)

    def fit(self, X: Data, y: Data, sample_weight: ArrayLike | None = None) -> Self:
        """Choose the penalties, then fit all rows with them. The arguments are those of `MultinomialFusedLasso.fit`."""
        self._tune_and_fit(study_of(self, X, y, sample_weight))
        return self
