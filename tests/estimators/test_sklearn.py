import pickle

import numpy as np
import pytest
from samples import KEYS, messy_cohort, messy_survival
from sklearn.base import clone
from sklearn.metrics import log_loss
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.estimator_checks import parametrize_with_checks

from timefuse import CoxFusedLasso, CoxFusedLassoCV, MultinomialFusedLasso, MultinomialFusedLassoCV
from timefuse.estimators.scoring import log_loss_scorer


@parametrize_with_checks([MultinomialFusedLasso(), MultinomialFusedLassoCV(cv=3)])
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize(("kind", "sample"), [(MultinomialFusedLasso, messy_cohort), (CoxFusedLasso, messy_survival)])
def test_grid_search_over_a_pipeline(kind, sample):
    X, y = sample()
    pipeline = make_pipeline(FunctionTransformer(lambda frame: frame.drop(columns="pulse")), kind(**KEYS))
    search = GridSearchCV(pipeline, {f"{kind.__name__.lower()}__lambda1": [10.0, 0.02]}, cv=GroupKFold(3))
    assert list(search.fit(X, y, groups=X["id"]).best_params_.values()) == [0.02]


@pytest.mark.parametrize(
    ("kind", "sample"), [(MultinomialFusedLassoCV, messy_cohort), (CoxFusedLassoCV, messy_survival)]
)
def test_clone_and_pickle(kind, sample):
    X, y = sample()
    model = kind(**KEYS, cv=2).fit(X, y)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).predict(X), model.predict(X))
    np.testing.assert_array_equal(clone(model).fit(X, y).coef_, model.coef_)


def test_the_scorer_takes_a_grid_search_through_unlabelled_rows():
    X, y = messy_cohort()
    y, weights = y.mask(np.arange(len(y)) % 3 == 0), 1.0 + np.arange(len(y)) % 2
    model = MultinomialFusedLasso(lambda0=0.1, **KEYS)
    search = GridSearchCV(model, {"lambda1": [10.0, 0.02]}, cv=GroupKFold(3), scoring=log_loss_scorer)
    assert search.fit(X, y, groups=X["id"]).best_params_ == {"lambda1": 0.02}
    known = y.notna()
    expected = -log_loss(y[known], search.predict_proba(X)[known], sample_weight=weights[known])
    assert log_loss_scorer(search, X, y, weights) == pytest.approx(expected)


def test_feature_names_that_come_or_go_warn():
    X, y = messy_cohort()
    frame = X[["memory", "bmi"]]
    with pytest.warns(UserWarning, match="X does not have valid feature names"):
        MultinomialFusedLasso().fit(frame, y).predict(frame.to_numpy())
    with pytest.warns(UserWarning, match="was fitted without feature names"):
        MultinomialFusedLasso().fit(frame.to_numpy(), y).predict(frame)
