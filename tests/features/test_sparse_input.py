"""Sparse X gives what the same X gives dense."""

import tracemalloc

import numpy as np
import oracle
import pandas as pd
import pytest
from scipy import sparse

import timefuse as tf
from timefuse.estimators.model import study_of
from timefuse.estimators.view import view

KEYS = {"time": 0, "subject": 1}


def records():
    """Time, subject, a measurement, and rare codes and counts. Column 6 has gaps, and column 8 is all zero."""
    X, y, time, subject = oracle.small_cohort(n=120, p=14, signal=1.5)
    X[:, 1:] = np.round(X[:, 1:] * (X[:, 1:] > 0.6))
    X[::7, 4], X[:, 6] = np.nan, 0.0
    return np.column_stack([time, subject, X]), y


def with_repeated_entries(X):
    half = sparse.csr_array(X / 2)
    return sparse.csr_array((np.repeat(half.data, 2), np.repeat(half.indices, 2), 2 * half.indptr), X.shape)


X, Y = records()
FORMS = {
    "rows": sparse.csr_array,
    "columns": sparse.csc_matrix,
    "repeated entries": with_repeated_entries,
    "frame": lambda X: pd.DataFrame(X).astype(pd.SparseDtype(float, 0.0)),
    "frame that leaves out NaN": lambda X: pd.DataFrame(X).astype(pd.SparseDtype(float)),
    "frame of mixed types": lambda X: pd.DataFrame(X).astype(dict.fromkeys(range(7, 16), "Sparse[int8, 0]")),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_dense_model(form):
    weights, given = np.random.default_rng(0).integers(0, 3, len(Y)), FORMS[form](X)
    estimators = [tf.MultinomialFusedLasso(0.01, 0.03, lambda0=0.1, tol=1e-9, **KEYS) for _ in range(2)]
    model, expected = (own.fit(data, Y, weights) for own, data in zip(estimators, (given, X), strict=True))
    assert study_of(model, given, Y).table.is_sparse[5:].all()
    assert model.objective_ == pytest.approx(expected.objective_, rel=1e-9)
    np.testing.assert_allclose(model.predict_proba(given), expected.predict_proba(X), atol=1e-6)
    np.testing.assert_allclose(view(model).profile.deviation, view(expected).profile.deviation, atol=1e-12)
    gappy = np.where(np.arange(X.shape[1]) > 2, np.nan, X)  # takes the fills
    np.testing.assert_allclose(model.predict_proba(gappy), expected.predict_proba(gappy), atol=1e-6)


@pytest.mark.parametrize("keys", [KEYS, {"time": 0}], ids=["subjects", "rows told apart by content"])
def test_tuning_takes_the_same_folds_and_penalties(keys):
    data = X if "subject" in keys else np.delete(X, [1, 2], axis=1)
    model, expected = (
        tf.MultinomialFusedLassoCV(**keys, n_jobs=1).fit(own, Y) for own in (sparse.csr_array(data), data)
    )
    assert model.best_params_ == pytest.approx(expected.best_params_)
    assert model.cv_results_["mean_loss"].min() == pytest.approx(expected.cv_results_["mean_loss"].min(), rel=1e-4)


def test_a_model_with_curves_predicts_from_a_column_that_has_become_sparse():
    model = tf.MultinomialFusedLasso(0.002, 0.03, lambda0=0.1, terms="flexible", **KEYS).fit(sparse.csr_array(X), Y)
    assert [name for name in model.predictors_ if "bend 1" in name] == ["x2 (bend 1)"]
    new = X.copy()
    new[X[:, 2] < 1, 2] = 0.0
    np.testing.assert_allclose(model.predict_proba(sparse.csr_array(new)), model.predict_proba(new), atol=1e-12)


def test_a_wide_matrix_is_never_dense():
    random, n_rows, n_columns = np.random.default_rng(0), 20_000, 3_000
    wide = sparse.random_array((n_rows, n_columns), density=0.002, format="csr", random_state=random)
    y = random.random(n_rows) < 0.2 + wide[:, :50].sum(axis=1)
    model = tf.MultinomialFusedLasso(0.003, 0.0).fit(wide[:500], y[:500])  # compiles
    tracemalloc.start()
    model.fit(wide, y).predict_proba(wide)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.count_nonzero(model.coef_) > 700
    assert peak < 0.2 * 8 * n_rows * n_columns


def test_an_infinity_is_named():
    wrong = X.copy()
    wrong[17, 9] = np.inf
    with pytest.raises(tf.InputError, match="Column 9 holds an infinity in row 17"):
        tf.MultinomialFusedLasso(**KEYS).fit(sparse.csr_array(wrong), Y)
