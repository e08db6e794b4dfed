"""The multinomial fused lasso for cohorts: what predicts an outcome, and at which ages that changes.

The public interface is the names below and the functions of `timefuse.plots`. Everything else may change.
"""

from importlib.metadata import version as _version

from timefuse.errors import DataWarning, InputError
from timefuse.estimators.cox import CoxFusedLasso
from timefuse.estimators.multinomial import MultinomialFusedLasso
from timefuse.estimators.path import fit_path
from timefuse.inference.comparison import compare_rules
from timefuse.inference.evaluation import Evaluation, evaluate
from timefuse.inference.intervals import confidence_intervals
from timefuse.inference.stability import bootstrap_stability, stability_importance
from timefuse.loading import load
from timefuse.outcomes.make import Outcome, make_outcome, make_survival_outcome
from timefuse.reading import read_cohort
from timefuse.reading.long_form import to_long
from timefuse.selection.cox_cv import CoxFusedLassoCV
from timefuse.selection.multinomial_cv import MultinomialFusedLassoCV
from timefuse.simulate import simulate_cohort

__version__ = _version("timefuse")

__all__ = [
    "CoxFusedLasso",
    "CoxFusedLassoCV",
    "DataWarning",
    "Evaluation",
    "InputError",
    "MultinomialFusedLasso",
    "MultinomialFusedLassoCV",
    "Outcome",
    "bootstrap_stability",
    "compare_rules",
    "confidence_intervals",
    "evaluate",
    "fit_path",
    "load",
    "make_outcome",
    "make_survival_outcome",
    "read_cohort",
    "simulate_cohort",
    "stability_importance",
    "to_long",
]
