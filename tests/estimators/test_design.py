"""Confounders, clusters and weights."""

import itertools
import zipfile

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from samples import KEYS, messy_cohort, messy_survival
from scipy.special import expit

from timefuse import CoxFusedLasso, DataWarning, InputError, MultinomialFusedLasso
from timefuse.errors import shareable
from timefuse.estimators.model import study_of
from timefuse.estimators.view import read_new

X, Y = messy_cohort()
FAMILIES = X.assign(family="House " + (X["id"].str[1:].astype(int) // 4).astype(str))


def confounded(seed, step=0.0, n=500):
    """Four visits each, with outcomes that persist within a person."""
    rng = np.random.default_rng(seed)
    subject = np.repeat(np.arange(n), 4)
    age = rng.integers(0, 9, n)[subject] + np.tile(np.arange(4), n)
    male, luck = rng.integers(0, 2, n)[subject], rng.random(n)[subject]
    visits = pd.DataFrame({"id": subject, "age": age, "male": male, "x": rng.standard_normal(4 * n)})
    return visits, luck < expit(-1 + male * (0.5 + step * (age >= 6)) + 0.5 * visits["x"])


@pytest.mark.parametrize("options", [{}, {"symmetric": True}, {"standardize": False}, {"trend_order": 1}])
def test_confounders_are_constant_and_unshrunk(options):
    penalties = {"lambda0": 1e6, "lambda_ridge": 1.0, "lambda_group": 1.0, "weighting": "equal", "tol": 1e-9}
    model = MultinomialFusedLasso(10, 0, adjust_for=["memory", "bmi"], base_class="death", **penalties, **KEYS)
    model.set_params(**options).fit(X, Y)
    reference = sm.MNLogit(Y, sm.add_constant(X[["memory", "bmi"]])).fit(disp=False).params.to_numpy()[1:]
    np.testing.assert_allclose(model.coef_[[0, 2]], np.repeat(reference[:, None], 5, axis=1), rtol=5e-3, atol=1e-3)
    assert not np.delete(model.coef_, [0, 2], axis=0).any()


@pytest.mark.parametrize(("step", "fewest", "most"), [(0.0, 0, 1), (2.0, 19, 20)])
def test_a_confounder_changes_only_when_the_data_clearly_say_so(step, fewest, most):
    model = MultinomialFusedLasso(0.01, 0, adjust_for="male", weighting="equal", **KEYS)
    assert fewest <= sum(np.ptp(model.fit(*confounded(seed, step)).coef_[0]) > 0 for seed in range(20)) <= most


@pytest.mark.filterwarnings("ignore:Separation", "error::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("symmetric", [False, True])
def test_a_confounder_stays_finite_where_a_level_has_no_case(symmetric):
    visits = X.assign(exposed=(Y != "death") & (X["bmi"] > 0.5))
    model = MultinomialFusedLasso(lambda0=0.1, adjust_for="exposed", symmetric=symmetric, **KEYS).fit(visits, Y)
    assert 2 < np.abs(model.coef_[-1]).max() < 12


def test_clusters_are_units_and_nothing_else(tmp_path):
    model = MultinomialFusedLasso(cluster="family", **KEYS).fit(FAMILIES, Y)
    np.testing.assert_array_equal(model.predict_proba(X), MultinomialFusedLasso(**KEYS).fit(X, Y).predict_proba(X))
    for units in (study_of(model, FAMILIES, Y).units, read_new(model, FAMILIES).units):
        np.testing.assert_array_equal(pd.factorize(units)[0], FAMILIES["family"].factorize()[0])
    model.save(tmp_path / "model.tfz")
    with zipfile.ZipFile(tmp_path / "model.tfz") as members:
        assert not any(b"House" in members.read(name) for name in members.namelist())


def test_an_array_may_leave_out_the_cluster():
    array = X[["age", "memory", "bmi"]].to_numpy()
    whole = np.column_stack([np.arange(len(Y)) % 9, array])
    model = MultinomialFusedLasso(cluster=0, time=1).fit(whole, Y)
    np.testing.assert_array_equal(model.predict_proba(array), model.predict_proba(whole))


@pytest.mark.parametrize(
    ("family", "message"),
    [
        (FAMILIES["family"].mask(X.index == 1, "House 7"), "1 subjects are in more than one cluster"),
        (FAMILIES["family"].mask(X.index == 1), "missing in the labelled rows 1"),
        ("House", "in one cluster"),
    ],
)
def test_bad_clusters(family, message):
    with pytest.raises(InputError, match=message) as caught:
        MultinomialFusedLasso(cluster="family", **KEYS).fit(X.assign(family=family), Y)
    assert "House" not in shareable(caught.value)


def test_weighted_concordance_is_that_of_all_pairs():
    visits, y = messy_survival(n=30)
    weights = np.random.default_rng(0).random(len(y))
    model = CoxFusedLasso(**KEYS).fit(visits, y, weights)
    rows = zip(visits["age"], y["duration"], y["event"], model.predict(visits), weights, strict=True)
    pairs = [
        ((np.sign(a[3] - b[3]) + 1) / 2, a[4] * b[4])
        for a, b in itertools.permutations(rows, 2)
        if a[0] == b[0] and a[2] and a[1] < b[1]
    ]
    agree, shares = np.array(pairs).T
    assert model.score(visits, y, weights) == pytest.approx(np.average(agree, weights=shares))


def ageing(seed, n=600):
    """Visits, their outcomes, and their true survival to five years."""
    rng = np.random.default_rng(seed)
    age = rng.integers(65, 90, n)
    x = rng.standard_normal(n) + (age - 77) / 20
    rate = 0.01 * np.exp(0.1 * (age - 65) + 0.6 * x)
    failure, lost = np.log1p(0.1 * rng.exponential(size=n) / rate) / 0.1, rng.uniform(2, 12, n)
    y = np.column_stack([np.minimum(failure, lost), failure < lost])
    return pd.DataFrame({"age": age, "x": x}), y, np.exp(-rate * np.expm1(0.5) / 0.1)


@pytest.mark.parametrize("standardize", [True, False])
def test_survival_borrows_from_neighbouring_times(standardize):
    errors = []
    for seed in range(5):
        visits, y, truth = ageing(seed)
        model = CoxFusedLasso(0, 10, time="age", standardize=standardize).fit(visits, y)
        errors.append(model.predict_survival(visits, 5)[:, 0] - truth)
        assert (model.predict_survival(visits, 10) < 1).all()
    # Each age on its own gives 0.08.
    assert np.sqrt(np.mean(np.square(errors))) < 0.04
    assert abs(np.mean(errors)) < 0.015


def test_a_duration_past_the_follow_up_warns(recwarn):
    visits, y, _ = ageing(0)
    model = CoxFusedLasso(time="age").fit(visits, np.where(y[:, :1] > 5, [5, 0], y))
    model.predict_survival(visits, 5)
    assert not recwarn
    with pytest.warns(DataWarning, match="past the fitted follow-up for 600 of 600"):
        model.predict_survival(visits, [1, 5.1])
