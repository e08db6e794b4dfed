"""A fitted model of classes."""

from collections.abc import Hashable

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import ClassifierMixin

from timefuse.compiled import Array
from timefuse.errors import listing
from timefuse.estimators.model import Model
from timefuse.estimators.problem import Problem
from timefuse.estimators.scoring import labelled_rows
from timefuse.estimators.targets import ClassTarget, class_log_probabilities
from timefuse.features.opening import source_of
from timefuse.features.source import Data
from timefuse.solver.newton import Solution
from timefuse.solver.penalty import Lambdas
from timefuse.warning import warn


class Classifier(ClassifierMixin, Model):
    """Shared by the plain and the tuned multinomial estimator."""

    _ratio = "odds_ratio"
    base_class: Hashable

    def _read_target(self, y: Data) -> ClassTarget:
        return ClassTarget.read(y, self.base_class)

    def _adopt_target(self, problem: Problem, solution: Solution, intercept: Array) -> None:
        target = problem.study.target
        assert isinstance(target, ClassTarget)
        self.classes_, self.intercept_ = target.classes, intercept
        self.base_class_ = target.classes.tolist()[target.base]
        self.class_counts_ = problem.totals()

    def _warn_of_fit(self, problem: Problem, lambdas: Lambdas, solution: Solution) -> None:
        super()._warn_of_fit(problem, lambdas, solution)
        absent = self.class_counts_ == 0
        if absent.any() and problem.penalty(lambdas).free_intercept:
            cells = [
                f"{label!r} at {listing(self.times_[absent[:, k]], 8)}"
                for k, label in enumerate(self.classes_.tolist())
                if absent[:, k].any()
            ]
            warn(
                f"Some classes never occur at some timepoints, so their probability there is next to 0: "
                f"{'; '.join(cells)}. Set `lambda0` above 0 to borrow from neighbouring timepoints."
            )

    def _base(self) -> int:
        return int(self.classes_.tolist().index(self.base_class_))

    def _outputs(self) -> list[Hashable]:
        return np.delete(self.classes_, self._base()).tolist()

    def _intercepts(self) -> Array:
        return self.intercept_

    def predict_log_proba(self, X: Data) -> Array:
        """The logarithm of `predict_proba`."""
        return np.log(self.predict_proba(X))

    def predict_proba(self, X: Data) -> Array:
        """Give each visit's probability of each class.

        Parameters
        ----------
        X : data frame or 2-D array, which may be sparse or a Dask collection
            Visits with the training columns; a frame may lack those that the model does not use. A missing value is
            filled from the subject's earlier rows in `X`, so pass a subject's whole history.

        Returns
        -------
        ndarray of shape (rows, classes)
            In the order of `classes_`. No probability is exactly 0.
        """
        logs = class_log_probabilities(self._linear_predictor(self._read(source_of(X)))[0], self._base())
        return np.ascontiguousarray(np.maximum(np.exp(logs.T), np.finfo(np.float64).tiny))

    def predict(self, X: Data) -> Array:
        """Give each visit's most probable class; see `predict_proba`."""
        likeliest = self.predict_proba(X).argmax(axis=1)
        return self.classes_[likeliest]

    def score(self, X: Data, y: Data, sample_weight: ArrayLike | None = None) -> float:
        """Give the share of the labelled rows whose class is predicted correctly."""
        predicted = self.predict(X)
        labelled, truth, weights = labelled_rows(y, sample_weight, len(predicted))
        return float(np.average(predicted[labelled] == truth, weights=weights))
