"""What the two estimators that choose their own penalties share."""

import warnings
from typing import Any, ClassVar

from sklearn.exceptions import ConvergenceWarning

from timefuse.estimators.model import Model
from timefuse.estimators.problem import Problem
from timefuse.estimators.study import Study
from timefuse.selection.plan import Search, plan_of
from timefuse.selection.tuning import tune


class Tuned(Model):
    """`_plain` is the estimator that `best_params_` are for."""

    _plain: ClassVar[Any]

    def _tune_and_fit(self, study: Study) -> None:
        options = self.get_params(deep=False)
        plan = plan_of(self)
        assert isinstance(plan, Search)
        tuning = tune(study, plan)
        self.cv_results_ = tuning.results
        self.best_index_ = tuning.best
        lambdas = tuning.lambdas(self.best_index_)
        plain_names = self._plain().get_params()
        self.best_params_ = {
            name: value for name, value in (options | lambdas._asdict()).items() if name in plain_names
        }
        problem = Problem(study)
        solution = problem.solve(lambdas)
        self._adopt(problem, solution)
        self._warn_of_fit(problem, lambdas, solution)
        if tuning.uncertified:
            message = (
                f"{tuning.uncertified} fits in the folds did not converge, so their scores are rough. Raise max_iter."
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
