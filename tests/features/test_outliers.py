"""Values far from the rest, in training and in new visits; and large tables, which are read in place."""

import warnings

import numpy as np
import pandas as pd
import pytest
from samples import KEYS, messy_cohort
from scipy.sparse import csr_array

from timefuse import DataWarning, MultinomialFusedLasso, MultinomialFusedLassoCV
from timefuse.estimators.model import study_of
from timefuse.estimators.problem import Problem
from timefuse.estimators.view import far_outside, view


def cohort(seed=0, n=900):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"sbp": rng.normal(135, 18, n), "bmi": rng.normal(26, 4, n), "crp": rng.lognormal(0, 0.8, n)})
    X["smoker"] = (rng.random(n) < 0.05) * 1.0
    return X, 0.03 * (X["sbp"] - 135) - 0.12 * (X["bmi"] - 26) + 0.1 * X["crp"] + X["smoker"] > rng.logistic(size=n)


X, Y = cohort()
MODEL = {"lambda1": 0.001, "winsorize": True}


def test_a_slip_is_marked_and_cannot_decide_a_risk():
    new = X[:3].assign(sbp=135.0, crp=1.0, smoker=0.0, bmi=[24.5, 245, np.nan])
    tuned = MultinomialFusedLassoCV(n_jobs=1).fit(X, Y)
    with pytest.warns(DataWarning, match="1 of 3 rows have a value far outside training in 'bmi'.*at its limit"):
        assert tuned.predict_proba(new).min() > 0.05
    assert far_outside(tuned, new).tolist() == ["", "bmi", ""]
    with pytest.warns(DataWarning, match="is linear"):
        assert MultinomialFusedLasso(0.001).fit(X, Y).predict_proba(new).min() < 1e-6


@pytest.mark.parametrize(("name", "factor"), [("sbp", 1 / 7.5), ("crp", 0.1), ("bmi", np.nan)])
def test_a_column_in_another_unit_is_named(name, factor):
    with pytest.warns(DataWarning) as caught:
        MultinomialFusedLasso(**MODEL).fit(X, Y).predict(X.assign(**{name: X[name] * factor}))
    assert f"differ grossly from training: '{name}'" in str(caught[0].message)


def test_a_like_cohort_is_not_said_to_differ():
    model, marked = MultinomialFusedLasso(**MODEL).fit(X, Y), 0
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*grossly")
        warnings.filterwarnings("ignore", ".*far outside")
        for seed, n in enumerate([1, 5, 30, 300] * 5, start=1):
            model.predict(new := cohort(seed, n)[0])
            marked += np.count_nonzero(far_outside(model, new))
    assert marked <= 3


def test_slips_in_training_hardly_flatten_an_effect():
    slipped = X.assign(sbp=X["sbp"] * np.where(X.index < 4, 10, 1))
    clean, held = (MultinomialFusedLasso(**MODEL).fit(own, Y).coef_[0].item() for own in (X, slipped))
    assert held == pytest.approx(clean, rel=0.1)
    assert abs(MultinomialFusedLasso(0.001).fit(slipped, Y).coef_[0].item()) < 0.5 * abs(clean)


def test_limits_leave_clean_columns_alone_and_are_nobodys_value():
    model = MultinomialFusedLasso(**MODEL).fit(X, Y)
    limits, measured = view(model).preprocessor.limits, X.drop(columns="smoker")
    assert ((limits[0, :2] < X.min()[:2]) & (limits[1, :2] > X.max()[:2])).all()
    assert not np.isin([limits[:, :3], model._training.bounds[:, :3]], measured).any()


def test_reading_a_table_in_place_changes_nothing(monkeypatch):
    visits, y = messy_cohort()
    visits.loc[3, "gait"] = 40.0
    estimator = MultinomialFusedLasso(0.01, 0.05, lambda0=0.1, winsorize=True, tol=1e-10, **KEYS)
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        expected = estimator.fit(visits, y).predict_proba(visits)
        monkeypatch.setattr("timefuse.features.encoding._LARGE", 0)
        monkeypatch.setattr("timefuse.features.encoding._RARE", 0.3)
        np.testing.assert_allclose(estimator.fit(visits, y).predict_proba(visits), expected, atol=1e-5)


@pytest.mark.parametrize("order", ["C", "F"])
def test_a_complete_table_is_clipped_as_it_is_read_and_not_copied(order):
    values = np.array(X, order=order)
    values[::90, :3] *= 1e9
    estimator = MultinomialFusedLasso(**MODEL, tol=1e-10)
    problem = Problem(study_of(estimator, values, Y))
    (panel,) = problem.design.panels
    assert np.shares_memory(panel.matrix, values)
    clipped = np.clip(values, *problem.preprocessor.limits)
    assert clipped.max() < 1000
    expected = MultinomialFusedLasso(lambda1=estimator.lambda1, tol=1e-10).fit(clipped, Y)
    np.testing.assert_allclose(estimator.fit(values, Y).coef_, expected.coef_, rtol=1e-8)


def test_sparse_columns_are_clipped_as_dense_ones_are():
    values = np.array(X[["crp", "smoker"]])
    values[np.random.default_rng(0).random(len(values)) < 0.7, 0] = 0.0
    values[::90, 0] = 1e9
    estimator = MultinomialFusedLasso(**MODEL, tol=1e-10)
    expected = estimator.fit(values, Y).coef_
    assert np.abs(expected[0]).max() > 1e-3
    np.testing.assert_allclose(estimator.fit(csr_array(values), Y).coef_, expected, rtol=1e-5)
