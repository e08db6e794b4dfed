"""What the two estimators that choose their own penalties share."""

from collections.abc import Hashable
from typing import ClassVar

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from timefuse.estimators.model import Model
from timefuse.estimators.plain import read_lambdas
from timefuse.estimators.problem import Problem
from timefuse.estimators.study import Study
from timefuse.selection.plan import PenaltySearch, choice_at, plan_of
from timefuse.selection.tuning import TuningResult, tune
from timefuse.warning import warn


class Tuned(Model):
    """`_plain` is the estimator that `best_params_` are for."""

    _plain: ClassVar[type[Model]]

    def _tune_and_fit(self, study: Study) -> None:
        plan = plan_of(self)
        assert isinstance(plan, PenaltySearch)
        tuning = tune(study, plan, is_final=True)
        self.cv_results_, self.best_index_ = tuning.results, tuning.best
        choice = choice_at(tuning.results, tuning.best)
        problem = Problem(choice.with_its_terms(tuning.study), tuning.learned)
        params = self.get_params(deep=False) | choice.lambdas._asdict()
        if problem.study.settings.terms == "linear":
            dropped = problem.study.settings.extras.optional - {"curves"}
            params |= {"terms": "linear"} | dict.fromkeys(dropped, False)
        if choice.leniency is not None:
            params["penalty_factor"] = _penalty_factors(tuning.study)
        plain_names = self._plain().get_params()
        self.best_params_ = {name: value for name, value in params.items() if name in plain_names}
        solution = problem.solve(choice.lambdas)
        self._adopt(problem, solution)
        self._warn_of_fit(problem, choice.lambdas, solution)
        if tuning.uncertified:
            message = (
                f"{tuning.uncertified} fits in the folds did not converge, so their scores are rough. Raise `max_iter`."
            )
            warn(message, ConvergenceWarning)
        if tuning.time_alone is not None and solution.coef[:-1].any():
            warn(_worse_than_time(tuning, study))


def fit_study(estimator: Model, study: Study) -> Model:
    """As the estimator's `fit` with the default solver, for data that `study_of` has read already."""
    if isinstance(estimator, Tuned):
        estimator._tune_and_fit(study)
    else:
        problem, lambdas = Problem(study), read_lambdas(estimator.get_params(deep=False))
        solution = problem.solve(lambdas)
        estimator._adopt(problem, solution)
        estimator._warn_of_fit(problem, lambdas, solution)
    return estimator


def _penalty_factors(study: Study) -> dict[Hashable, float | tuple[float, float]]:
    """As an estimator takes them."""
    settings = study.settings
    factors = zip(study.table.columns, settings.factors.tolist(), settings.fusion_factors.tolist(), strict=True)
    return {
        column.name: factor if factor in (fusion, np.inf) else (factor, fusion) for column, factor, fusion in factors
    }


def _worse_than_time(tuning: TuningResult, study: Study) -> str:
    remedy = (
        "Try larger penalties, or fewer predictors in `adjust_for`."
        if study.settings.adjusted.any()
        else "Try larger penalties."
    )
    if (study.settings.factors[~study.settings.adjusted] == 0).any():
        remedy = "A `penalty_factor` of 0 frees an effect at every timepoint; for confounders use `adjust_for`."
    return (
        "On held-out subjects this model predicts worse than one of time alone: its loss is "
        f"{tuning.results['mean_loss'][tuning.best]:.4g} against {tuning.time_alone:.4g}. {remedy}"
    )
