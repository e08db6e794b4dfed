"""What every fitted model can do: predict, summarise itself and be saved."""

import os
from collections.abc import Hashable, Mapping
from typing import ClassVar, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from timefuse.compiled import Array
from timefuse.errors import InputError
from timefuse.estimators.archive import Saved, write_model
from timefuse.estimators.block_table import summarise
from timefuse.estimators.cautions import warn_of_few_subjects, warn_of_separation
from timefuse.estimators.explanation import Coefficients, explain_visits
from timefuse.estimators.fitted import Training
from timefuse.estimators.parameter_checks import StudyParameters
from timefuse.estimators.problem import Problem, make_design
from timefuse.estimators.study import Study, read_study
from timefuse.estimators.targets import Target
from timefuse.features.opening import source_of
from timefuse.features.preprocess import TimedRows
from timefuse.features.source import Data, Source
from timefuse.features.table import Table
from timefuse.reading.column_schema import Column
from timefuse.reading.lazy_table import computed
from timefuse.solver.newton import Solution
from timefuse.solver.penalty import Lambdas
from timefuse.solver.structure import degrees_of_freedom
from timefuse.warning import warn


class Model(StudyParameters, BaseEstimator):
    """A subclass reads `y`, and adds what its kind of outcome predicts."""

    _ratio: ClassVar[str]
    _training: Training
    coef_: Array
    # Front ends may set these, to have them saved: how the training file was read, and its outcome made.
    read_options_: Mapping[str, object]
    outcome_options_: Mapping[str, object]

    def _read_target(self, y: Data) -> Target:
        raise NotImplementedError

    def _adopt_target(self, problem: Problem, solution: Solution, intercept: Array) -> None:
        raise NotImplementedError

    def _outputs(self) -> list[Hashable]:
        """What the last axis of `coef_` stands for."""
        raise NotImplementedError

    def _intercepts(self) -> Array:
        """(T, outputs)."""
        raise NotImplementedError

    def _keep_arguments(self, arguments: Mapping[str, object]) -> None:
        """Store a constructor's arguments untouched, as scikit-learn asks."""
        self.__dict__.update({name: value for name, value in arguments.items() if name != "self"})

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        tags.target_tags.required = True
        return tags

    def _adopt(self, problem: Problem, solution: Solution, training: Training | None = None) -> None:
        """Become the model of this solution."""
        coef = solution.coef
        self._training = training or Training.of(problem, np.asarray(coef[:-1].any(axis=1)))
        for stale in ("read_options_", "outcome_options_", "_meanings"):
            self.__dict__.pop(stale, None)
        self._name_inputs()
        self.scale_ = problem.design.scale[:-1].copy()
        self.coef_, intercept = problem.to_own_units(coef)
        self.objective_, self.gap_, self.n_iter_ = solution.objective, solution.gap, solution.n_iter
        self.df_ = count_parameters(problem, coef)
        self._adopt_target(problem, solution, intercept)

    def _name_inputs(self) -> None:
        names = self._training.inputs.names
        self.n_features_in_ = len(names)
        self.__dict__.pop("feature_names_in_", None)
        if all(isinstance(name, str) for name in names):
            self.feature_names_in_ = np.array(names, dtype=object)
        self.predictors_, self.times_ = self._training.preprocessor.names, self._training.timeline.labels()

    def _warn_of_fit(self, problem: Problem, lambdas: Lambdas, solution: Solution) -> None:
        warn_of_few_subjects(problem)
        warn_of_separation(problem, lambdas, solution.coef)
        settings = problem.study.settings
        if not solution.gap <= settings.tol:
            remedy = "Raise `max_iter`." if solution.n_iter >= settings.max_iter else "Raise `tol` or the penalties."
            warn(
                f"The solver stopped after {solution.n_iter} iterations with a relative duality gap of "
                f"{solution.gap:.2g}, above `tol={settings.tol:g}`. {remedy}",
                ConvergenceWarning,
            )

    def _trajectories(self) -> Array:
        """The coefficients as (p, T, outputs)."""
        check_is_fitted(self)
        return self.coef_.reshape(len(self.predictors_), len(self.times_), len(self._outputs()))

    def _used_predictors(self) -> Array:
        """The input predictors that can change a prediction."""
        return self._training.preprocessor.terms.inputs_of(np.asarray(self._trajectories().any(axis=(1, 2))))

    @property
    def _columns(self) -> tuple[Column, ...]:
        """The input columns as they were typed in training."""
        inputs, timeline = self._training.inputs, self._training.timeline
        keys = [] if inputs.subject is None else [Column(inputs.names[inputs.subject], "identifier")]
        if inputs.time is not None:
            name, levels = inputs.names[inputs.time], timeline.levels
            kind: Literal["date", "number"] = "date" if timeline.kind == "dates" else "number"
            keys.append(Column(name, "category", levels, ordered=True) if levels else Column(name, kind))
        return (*keys, *self._training.preprocessor.columns)

    def _read(self, source: Source, warn: bool = True) -> Table:
        """`warn` is for values far outside training."""
        check_is_fitted(self)
        table = self._training.read(source, type(self).__name__, self._used_predictors())
        if warn and (outlying := self._training.outlying(table)) is not None:
            outlying.warn(source.index, self._training.preprocessor.limits_or_infinite)
        return table

    def _linear_predictor(self, table: Table) -> tuple[Array, Array]:
        """(outputs, rows), and each row's timepoint."""
        visits = TimedRows.arrange(table, table.order, self._training.timeline)
        back = np.argsort(visits.rows)
        return self._predict_visits(table, visits)[:, back], visits.timepoints()[back]

    def _predict_visits(self, table: Table, visits: TimedRows) -> Array:
        """The linear predictor, (outputs, visits)."""
        coef = np.concatenate([self._trajectories(), self._intercepts()[None]]).transpose(0, 2, 1)
        return make_design(self._training.preprocessor, table, visits).linear_predictor(coef)

    def summary(self) -> pd.DataFrame:
        """List the nonzero blocks: the stretches of time over which a coefficient is constant.

        Returns
        -------
        DataFrame
            `predictor`, `class`, `from` and `to` (both included; for start–stop rows, the ends of a stretch of the
            time axis), `coefficient` per unit of the predictor, and
            its exponential, `odds_ratio` (`hazard_ratio` for a Cox model). With `trend_order` above 0 a row is a
            polynomial piece: `coefficient` is its mean, `coefficient_from` and `coefficient_to` its ends.
            `label` is added if the data had variable labels. A model with flexible terms adds `shape` ("linear",
            "category", "curve", "gap", "usual level", "change" or "product") and `contrast`, which says what is
            compared: for a curve, the usual values with the highest and the lowest risk.
        """
        return summarise(self._trajectories(), self._training, self._outputs(), self._ratio)

    def explain(self, X: Data) -> pd.DataFrame:
        """Say what each predictor adds to each visit's prediction, measured from a typical person at the same time.

        That person has the training medians and commonest categories of the timepoint, no gap and no change.

        Parameters
        ----------
        X : data frame or 2-D array, which may be sparse or a Dask collection
            Visits with the training columns.

        Returns
        -------
        DataFrame
            `row` (its label in X, or its position if labels repeat), `class`, `predictor`, `value` and `contribution`.
            For each row and class the "(baseline)" comes first, and then the predictors with an effect at that time,
            the largest first. Together they sum to the log odds against the base class, or to a Cox model's risk
            score. A predictor's line holds its curve, history and gaps; a product has a line of its own.
        """
        source = source_of(X)
        table = self._read(source)
        coefficients = Coefficients(self._trajectories(), self._intercepts(), self._outputs())
        return explain_visits(self._training, coefficients, table, source.index)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to a file that `timefuse.load` reads: JSON and arrays, with no pickle and no rows.

        Parameters
        ----------
        path : path
            Replaced in one step if it exists. The usual suffix is `.tfz`.
        """
        check_is_fitted(self)
        write_model(self, path)


def restore(kind: type[Model], saved: Saved) -> Model:
    model = kind(**saved.params)
    model.__dict__.update(saved.attributes)
    model._name_inputs()
    return model


def study_of(estimator: Model, X: Data, y: Data, sample_weight: ArrayLike | None = None) -> Study:
    """Check these data and the estimator's options as its `fit` would. The estimator is not changed."""
    if y is None:
        raise InputError(f"{type(estimator).__name__} requires y to be passed, but the target y is None.")
    indexes = [data.index for data in (X, y) if isinstance(data, pd.Series | pd.DataFrame)]
    if len(indexes) == 2 and len(indexes[0]) == len(indexes[1]) and not indexes[0].equals(indexes[1]):
        message = "X and y have different indexes. Their rows are paired by position, not by index."
        warn(message)
    return read_study(estimator, X, estimator._read_target(computed(y)), computed(sample_weight))


def count_parameters(problem: Problem, coef: Array) -> int:
    """The degrees of freedom: the number of nonzero blocks, the intercepts' included if the model has any."""
    if not problem.study.target.has_intercept:
        coef = np.concatenate([coef[:-1], np.zeros_like(coef[-1:])])
    return degrees_of_freedom(coef, problem.layout)
