"""How an estimator comes by its penalties: they are given, or searched for."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from timefuse.compiled import Array
from timefuse.estimators.leniency import Leniency, leniency_in
from timefuse.estimators.model import Model
from timefuse.estimators.parameter_checks import Folds, Seed, When
from timefuse.estimators.plain import read_lambdas
from timefuse.estimators.study import Study, Terms
from timefuse.selection.grid import LAMBDA2, NO_CHANGE, read_axes
from timefuse.selection.shortlist import draw_shortlist, keeps_all
from timefuse.solver.penalty import Lambdas


@dataclass(frozen=True)
class Choice:
    """All that tuning decides. `terms` of None leaves them as the study has them.

    With a `leniency`, each training set first chooses its own predictors.
    """

    lambdas: Lambdas
    terms: Terms | None = None
    leniency: Leniency | None = None

    def applied(self, study: Study) -> Study:
        """The study to solve at `lambdas`, which lacks the columns that are left out."""
        return self.with_its_terms(self.with_its_predictors(study))

    def with_its_predictors(self, study: Study) -> Study:
        if self.leniency is not None:
            known = study.shortlists.get(study.rows_digest())
            shortlist = known or draw_shortlist(study, keeps_all(study, self.leniency))[0]
            study = shortlist.applied(study, self.leniency)
        return study.narrowed()

    def with_its_terms(self, study: Study) -> Study:
        return study.with_terms(self.terms) if self.terms else study

    def constant_in_time(self) -> "Choice":
        return replace(self, lambdas=self.lambdas._replace(lambda2=NO_CHANGE))


@dataclass(frozen=True)
class PenaltySearch:
    """The tuning options of a CV estimator. An axis of None is automatic."""

    axes: tuple[Array | None, ...]
    scoring: str
    criterion: str
    search: str
    cv: Folds
    random_state: Seed
    n_jobs: int | None
    relax: When

    @property
    def covers_grid(self) -> bool:
        """A step function of the penalties has no slope to follow, and the other rules look far from the minimum."""
        return self.search == "grid" or self.criterion not in ("auto", "cv") or self.scoring == "misclassification"

    def constant_in_time(self) -> "PenaltySearch":
        return replace(self, axes=(*self.axes[:LAMBDA2], np.array([NO_CHANGE]), *self.axes[LAMBDA2 + 1 :]))


Plan = Choice | PenaltySearch


def choice_at(results: Mapping[str, Array], index: int) -> Choice:
    """What a row of `cv_results_` stands for."""
    lambdas = Lambdas(*(float(results[name][index]) for name in Lambdas._fields))
    leniency = leniency_in(results)
    if "flexible" not in results:
        return Choice(lambdas, None, leniency)
    return Choice(lambdas, "flexible" if results["flexible"][index] else "linear", leniency)


def plan_of(estimator: Model) -> Plan:
    params = estimator.get_params(deep=False)
    if "criterion" not in params:
        return Choice(read_lambdas(params))
    shared = (params[name] for name in ("criterion", "search", "cv", "random_state", "n_jobs", "relax"))
    return PenaltySearch(tuple(read_axes(params)), params.get("scoring", "log_loss"), *shared)
