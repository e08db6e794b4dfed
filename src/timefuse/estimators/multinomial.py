"""The multinomial fused lasso at given penalties."""

from collections.abc import Hashable
from typing import Literal, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.exceptions import ConvergenceWarning

from timefuse.compiled import Array
from timefuse.estimators.cautions import warn_of_few_subjects, warn_of_separation
from timefuse.estimators.classifier import Classifier
from timefuse.estimators.model import study_of
from timefuse.estimators.parameter_checks import (
    ColumnKey,
    Columns,
    Factors,
    Groups,
    HistoryChoice,
    Invariance,
    Terms,
    Weighting,
    When,
    check_between,
    check_choice,
)
from timefuse.estimators.parameters import with_shared_docs
from timefuse.estimators.plain import read_lambdas, starting_point
from timefuse.estimators.problem import Problem
from timefuse.features.source import Data
from timefuse.features.timeline import TimeStep
from timefuse.solver.newton import Solution
from timefuse.solver.paper import proximal_gradient
from timefuse.solver.penalty import Lambdas
from timefuse.warning import warn


@with_shared_docs
class MultinomialFusedLasso(Classifier):
    """A multinomial logit model for each timepoint, with sparse coefficients that change at few times.

    By default this solves the problem of Adhikari et al. Missing values are imputed and categories coded
    inside the fit.

    Parameters
    ----------
    lambda1 : float
        The lasso penalty: more gives fewer predictors.
    lambda2 : float
        The fusion penalty: more gives fewer change points.
    lambda0 : float
        The fusion penalty on the intercepts.
    lambda_group : float
        The group lasso penalty, which keeps or drops a predictor with all its levels and timepoints.
    lambda_ridge : float
        The ridge penalty, `lambda_ridge / 2` times the sum of squared coefficients.
    <data>
    <model>
    <classes>
    solver : {"auto", "paper"}
        "paper" is the paper's proximal gradient descent. It stops when `stopping` falls to `tol`, not on the gap.
    <solver>
    warm_start : bool
        Start from the previous fit.
    step, shrink : float
        For `solver="paper"`: the first step size tried in each iteration, and the factor that shortens it.
    stopping : {"objective", "iterates"}
        For `solver="paper"`: whose relative change is compared with `tol`.

    Attributes
    ----------
    <fitted_classes>
    <fitted>
    history_ : DataFrame
        With `solver="paper"`: the `objective` after each iteration and its `step`.

    Examples
    --------
    >>> from timefuse import MultinomialFusedLasso, make_outcome, simulate_cohort
    >>> visits, _ = simulate_cohort(200)
    >>> data = make_outcome(visits, subject="id", time="age", outcome="status", horizon=10, absorbing="death")
    >>> model = MultinomialFusedLasso(0.02, 0.1, lambda0=0.1, time="age", subject="id").fit(data.X, data.y)
    >>> model.gap_ <= 1e-6
    True
    >>> list(model.summary())[:6]
    ['predictor', 'class', 'from', 'to', 'coefficient', 'odds_ratio']
    """

    def __init__(
        self,
        lambda1: float = 0.01,
        lambda2: float = 0.05,
        *,
        lambda0: float = 0.0,
        lambda_group: float = 0.0,
        lambda_ridge: float = 0.0,
        time: ColumnKey = None,
        subject: ColumnKey = None,
        cluster: ColumnKey = None,
        time_step: TimeStep = None,
        categorical: Columns = None,
        time_invariant: Invariance = "auto",
        terms: Terms = "linear",
        history: HistoryChoice = False,
        interactions: When = False,
        winsorize: bool = False,
        adjust_for: Columns = None,
        trend_order: int = 0,
        groups: Groups = None,
        penalty_factor: Factors = None,
        weighting: Weighting = "per_time",
        standardize: bool = True,
        intercept_order: int = 0,
        symmetric: bool = False,
        base_class: Hashable = None,
        solver: Literal["auto", "paper"] = "auto",
        tol: float = 1e-6,
        max_iter: int = 1000,
        warm_start: bool = False,
        step: float = 20.0,
        shrink: float = 0.6,
        stopping: Literal["objective", "iterates"] = "objective",
    ) -> None:
        self._keep_arguments(locals())

    def fit(
        self,
        X: Data,
        y: Data,
        sample_weight: ArrayLike | None = None,
        *,
        coef_init: ArrayLike | None = None,
        intercept_init: ArrayLike | None = None,
    ) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : data frame or 2-D array, which may be sparse or a Dask collection
            One row per visit, in any order.
        y : sequence of labels
            A row whose label is missing only lends its values to the subject's later visits.
        sample_weight : sequence of float, optional
            Weight 2 equals a repeated row.
        coef_init, intercept_init : ndarray, optional
            A starting point, shaped and scaled like `coef_` and `intercept_`.

        Returns
        -------
        self
        """
        lambdas = read_lambdas(self.get_params(deep=False))
        check_choice(self.solver, ("auto", "paper"), "solver")
        problem = Problem(study_of(self, X, y, sample_weight))
        start = starting_point(self, problem, coef_init, intercept_init)
        self.__dict__.pop("history_", None)
        if self.solver == "paper":
            solution = self._descend_as_in_paper(problem, lambdas, start)
            self._adopt(problem, solution)
            warn_of_few_subjects(problem)
            warn_of_separation(problem, lambdas, solution.coef)
            return self
        solution = problem.solve(lambdas, start)
        self._adopt(problem, solution)
        self._warn_of_fit(problem, lambdas, solution)
        return self

    def _descend_as_in_paper(self, problem: Problem, lambdas: Lambdas, start: Array | None) -> Solution:
        check_choice(self.stopping, ("objective", "iterates"), "stopping")
        run = proximal_gradient(
            problem.design,
            problem.loss("never"),
            problem.penalty(lambdas),
            np.zeros(problem.layout.shape) if start is None else start,
            check_between(self.step, 0, np.inf, "step"),
            check_between(self.shrink, 0, 1, "shrink"),
            self.stopping,
            self.tol,
            self.max_iter,
        )
        self.history_ = pd.DataFrame({"objective": run.objectives, "step": run.steps})
        if not run.converged:
            message = (
                f"The paper's algorithm did not meet its stopping rule in {self.max_iter} iterations. Raise `max_iter`."
            )
            warn(message, ConvergenceWarning)
        # The paper's algorithm has no certificate of its own; the fast solver supplies the bound.
        gap = problem.solver(lambdas).gap_of(run.objectives[-1], problem.penalty(lambdas))
        return Solution(problem.against_base(run.coef), run.objectives[-1], gap, len(run.steps))
