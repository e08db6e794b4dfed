"""The shortcuts of a large regression against plain dense algebra."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.special import expit

from benchmarks import truths
from timefuse import find_effects
from timefuse.stats import model_matrix, regression
from timefuse.stats.likelihood import Logistic
from timefuse.stats.model_matrix import Information, ModelMatrix
from timefuse.stats.regression import Regression


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    X = np.vstack([np.ones(12_000), rng.standard_normal((11, 12_000)), rng.random((12, 12_000)) < 0.03])
    events = rng.random(12_000) < expit(0.5 * X[1] + X[12] + 1.5 * X[23] - 1)
    return X, Logistic(events, rng.uniform(0.5, 2, 12_000)), np.arange(12_000) // 4


def mixed(X):
    return ModelMatrix.of([sparse.csr_array(own[None]) if np.mean(own == 0) > 0.5 else own[None] for own in X])


def test_shared_and_sparse_blocks_act_as_one_dense_matrix(data):
    X, likelihood, _ = data
    rng, local = np.random.default_rng(1), likelihood.at(X[1])
    first, second, order = *np.split(rng.permutation(24), [15]), rng.permutation(24)[:17]
    shared, dense = mixed(X[first]).joined(mixed(X[second])).take(order), X[np.append(first, second)[order]]
    coef, starts = rng.standard_normal((3, 17)) * (rng.random((3, 17)) < 0.4), np.array([0, 50, 50, 12_000])
    for matrix in (shared, shared.packed(np.float64)):
        np.testing.assert_allclose(matrix.combine(coef), coef @ dense, atol=1e-12)
        np.testing.assert_allclose(matrix.products(X[:3]), X[:3] @ dense.T, atol=1e-9)
        np.testing.assert_allclose(matrix.information(local), dense * local.curvature @ dense.T, atol=1e-9)
        by_group = [dense[:, :50] @ X[1, :50], np.zeros(17), dense[:, 50:] @ X[1, 50:]]
        np.testing.assert_allclose(matrix.products_by_group(X[1], starts), by_group, atol=1e-9)


def test_an_updated_information_is_within_its_slack(data):
    X, likelihood, _ = data
    moved = likelihood.at(0.05 * X[2] + 3 * X[15])
    updated = Information.at(mixed(X), likelihood.at(0 * X[0])).updated(moved, 0.1)
    ratios = np.linalg.eigvals(np.linalg.solve(X * moved.curvature @ X.T, updated.matrix)).real
    assert updated.local is not moved and np.abs(ratios - 1).max() < 0.1


def test_a_refit_from_a_nearby_one_gives_the_tests_of_an_exact_fit(data, monkeypatch):
    X, likelihood, units = data
    full = Regression(likelihood, units, mixed(X), np.zeros(24), 0.5)
    quick = Regression(likelihood, units, full.information.take(np.arange(23)), full.coef[:23], 1e-3)
    tested = np.array([X[23], X[1] ** 2, X[2] + X[3] * X[4], X[5] + X[12]])
    z = quick.scores(tested).z
    monkeypatch.setattr(regression, "_NEGLIGIBLE", 0.0)
    exact = Regression(likelihood, units, X[:23], np.zeros(23), 1e-12)
    np.testing.assert_allclose(z, exact.scores(tested).z, rtol=0.02, atol=0.01)
    assert z[0] > 5 and z[3] == 0
    np.testing.assert_allclose(quick.intervals(np.eye(23)), exact.intervals(np.eye(23)), atol=0.005)


def test_single_precision_in_parts_keeps_the_information_exact(data, monkeypatch):
    X, likelihood, _ = data
    monkeypatch.setattr(model_matrix, "_PART", 5000)
    X, local = X.astype(np.float32).astype(np.float64), likelihood.at(X[1])
    matrix, coef = ModelMatrix.of([X[:23]], np.float32), np.eye(23)[:2] + 0.5 * np.c_[[0, 1]]
    for other in (X[20:], X[2:]):
        edge = matrix.information(local, ModelMatrix.of([other]))
        np.testing.assert_allclose(edge, X[:23] * local.curvature @ other.T, atol=1e-9)
    for own in (coef[:1], coef):
        np.testing.assert_allclose(matrix.combine(own), own @ X[:23], atol=1e-5)
    for n_vectors in (1, 3, 12):
        np.testing.assert_allclose(matrix.products(X[:n_vectors]), X[:n_vectors] @ X[:23].T, atol=0.01)


def test_findings_depend_neither_on_threads_nor_on_the_precision_of_their_tests(monkeypatch):
    visits = truths.panel(300, p=15)[0]

    def found():
        return find_effects(visits.drop(columns="y"), visits["y"], time="age", subject="id")

    in_double = found()
    monkeypatch.setattr("timefuse.findings.comparison._SINGLE_FROM", 0)
    monkeypatch.setattr(model_matrix, "_PART", 500)
    monkeypatch.setattr("timefuse.threads._ENTRIES_PER_THREAD", 1)
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    in_threads = found()
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert len(in_double) > 5
    pd.testing.assert_frame_equal(found(), in_threads, check_exact=True)
    pd.testing.assert_frame_equal(in_double, in_threads, rtol=1e-3)
