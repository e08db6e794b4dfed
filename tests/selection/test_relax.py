import numpy as np
import pandas as pd
import pytest
from scipy.sparse import csr_array
from scipy.special import logit
from sklearn.base import clone
from sklearn.model_selection import GroupKFold

import timefuse
from timefuse import CoxFusedLasso, CoxFusedLassoCV, MultinomialFusedLasso, MultinomialFusedLassoCV, evaluate
from timefuse.errors import InputError
from timefuse.estimators.leniency import Leniency
from timefuse.estimators.model import study_of
from timefuse.estimators.view import view
from timefuse.selection.shortlist import draw_shortlist

pytestmark = pytest.mark.filterwarnings("ignore::timefuse.DataWarning")
KEYS = {"subject": "id", "time": "age"}
QUICK = {"cv": 3, "n_jobs": 1, "relax": "auto"}


def cohort(seed=0, n=400, p=80):
    """x0 is constant, x1 reverses with age, and x2 is U-shaped. All columns persist within a person."""
    random = np.random.default_rng(seed)
    subject, age = np.repeat(np.arange(n), 4), np.tile(np.arange(4), n)
    x = (random.standard_normal((n, p))[subject] + random.standard_normal((4 * n, p))) / np.sqrt(2)
    eta = x[:, 0] + np.where(age < 2, 0.9, -0.9) * x[:, 1] + 0.6 * (x[:, 2] ** 2 - 1)
    visits = pd.DataFrame({"id": subject, "age": age}).join(pd.DataFrame(x).add_prefix("x"))
    return visits, pd.Series(eta > random.logistic(size=4 * n)), eta


def used(model):
    return set(view(model).needed) - set(KEYS.values())


@pytest.fixture(scope="module")
def relaxed():
    visits, y, _ = cohort()
    return MultinomialFusedLassoCV(**KEYS, **QUICK, terms="flexible", adjust_for="x7").fit(visits, y)


def test_a_reversal_a_u_shape_and_a_confounder_get_in_and_the_noise_stays_out(relaxed):
    assert used(relaxed) == {"x0", "x1", "x2", "x7"}
    assert relaxed.predictors_[:80].tolist() == [f"x{j}" for j in range(80)]
    typical = pd.DataFrame(0.0, range(4), ["x0", "x1", "x2", "x7"]).assign(id=range(4), age=range(4))

    def slopes(name):
        high, low = (logit(relaxed.predict_proba(typical.assign(**{name: value}))[:, 1]) for value in (1, -1))
        return (high - low) / 2

    np.testing.assert_allclose(slopes("x0"), 1, atol=0.2)
    assert np.ptp(slopes("x0")) < 1e-9
    np.testing.assert_allclose(slopes("x1"), [0.9, 0.9, -0.9, -0.9], atol=0.3)


def test_the_noise_costs_next_to_nothing(relaxed):
    new, y, eta = cohort(1, n=3000)
    assert -timefuse.log_loss_scorer(relaxed, new, y) <= 1.03 * np.logaddexp(0, np.where(y, -eta, eta)).mean()


def test_best_params_rebuild_it_and_a_saved_one_needs_only_the_columns_it_uses(relaxed, tmp_path):
    visits, y, _ = cohort()
    np.testing.assert_array_equal(MultinomialFusedLasso(**relaxed.best_params_).fit(visits, y).coef_, relaxed.coef_)
    relaxed.save(tmp_path / "model.tfz")
    loaded, few = timefuse.load(tmp_path / "model.tfz"), visits[view(relaxed).needed]
    assert loaded.best_params_ == relaxed.best_params_
    np.testing.assert_allclose(loaded.predict_proba(few), relaxed.predict_proba(visits), rtol=1e-12)
    with pytest.raises(InputError, match=r"lacks columns .*: 'x1'"):
        loaded.predict_proba(few.drop(columns="x1"))


@pytest.mark.parametrize("lambda1", [0.0, 0.02, 10.0])
def test_an_infinite_penalty_factor_equals_dropping_the_column(lambda1):
    visits, y, _ = cohort(n=100, p=4)
    visits = visits.assign(site=np.resize(list("abc"), len(y)), x1=visits["x1"].mask(visits.index % 7 == 0))
    estimator, few = MultinomialFusedLasso(lambda1, tol=1e-10, **KEYS), visits.drop(columns=["x0", "site"])
    expected = clone(estimator).fit(few, y).predict_proba(few)
    model = estimator.set_params(penalty_factor={"x0": np.inf, "site": np.inf}).fit(visits, y)
    np.testing.assert_allclose(model.predict_proba(visits[view(model).needed]), expected, atol=1e-5)


def test_few_of_the_chosen_are_false_and_noise_alone_gives_next_to_none():
    counts = []
    for seed in range(20):
        visits, y, _ = cohort(seed, n=150, p=100)
        y = y if seed % 2 else np.random.default_rng(seed).random(150)[visits["id"]] < 0.4
        estimator = MultinomialFusedLasso(**KEYS, terms="flexible", history="auto", interactions="auto")
        kept = draw_shortlist(study_of(estimator, visits, y))[0].levels == Leniency.STRICT
        counts.append((kept[:3].sum(), kept[3:].sum()))
    without, with_effects = np.array(counts).reshape(-1, 2, 2).sum(axis=0)
    assert with_effects[0] >= 27
    assert with_effects[1] <= 4
    assert without.sum() <= 12  # each of the ten keeps one column in any case


def test_many_weak_effects_keep_every_predictor():
    random = np.random.default_rng(0)
    values = random.standard_normal((500, 100))
    y = values @ random.normal(0, 0.2, 100) > random.logistic(size=500)
    assert view(MultinomialFusedLassoCV(**QUICK).fit(values, y)).leniency == Leniency.EVERYTHING
    assert view(MultinomialFusedLassoCV(**QUICK | {"relax": True}).fit(values, y)).leniency < Leniency.EVERYTHING


def test_each_held_out_fold_chooses_its_own_predictors():
    visits, y, _ = cohort(n=150, p=30)
    estimator = MultinomialFusedLassoCV(**KEYS, **QUICK | {"relax": True}, lambda1=0.01, lambda2=1, lambda0=1)
    estimator.set_params(lambda_ridge=0)
    splits = list(GroupKFold(3).split(visits, groups=visits["id"]))
    held_out = splits[0][1]
    betraying = visits.copy()
    betraying.loc[held_out, "x9"] = 3.0 * y[held_out]
    assert "x9" in used(estimator.fit(betraying, y))
    for retune in (False, True):
        found = [evaluate(estimator, X, y, cv=splits, retune=retune).predictions for X in (visits, betraying)]
        np.testing.assert_allclose(found[0].iloc[held_out], found[1].iloc[held_out], atol=1e-9)


@pytest.mark.parametrize("start_stop", [False, True])
def test_cox_finds_an_effect_that_reverses(start_stop):
    visits, _, _ = cohort(p=40)
    eta = visits["x0"] + np.where(visits["age"] < 2, 0.7, -0.7) * visits["x1"]
    failure = 2 * np.random.default_rng(0).exponential(np.exp(-eta))
    y = pd.DataFrame({"duration": np.minimum(failure, 1), "event": 1 * (failure < 1)})
    if start_stop:
        y = pd.DataFrame({"start": visits["age"], "stop": visits["age"] + y["duration"], "event": y["event"]})
    model = CoxFusedLassoCV(**KEYS, **QUICK).fit(visits, y)
    assert {"x0", "x1"} <= used(model)
    assert len(used(model)) <= 3
    assert model.coef_[1, 0] > 0.4 > -0.4 > model.coef_[1, -1]
    np.testing.assert_array_equal(CoxFusedLasso(**model.best_params_).fit(visits, y).coef_, model.coef_)
    assert model.score(visits[view(model).needed], y) == model.score(visits, y)


def test_sparse_and_spread_input_give_the_dense_model():
    dask = pytest.importorskip("dask.dataframe")
    visits, y, _ = cohort(n=150, p=20)
    visits.iloc[:, 2::2] = visits.iloc[:, 2::2].clip(lower=0.5) - 0.5
    fixed = {"lambda1": 0.01, "lambda2": 0.02, "lambda0": 1, "lambda_ridge": 0, "cv": 2, "relax": True}
    dense = MultinomialFusedLassoCV(**KEYS, **fixed).fit(visits, y)
    sparse = MultinomialFusedLassoCV(subject=0, time=1, **fixed).fit(csr_array(visits.to_numpy()), y)
    spread = MultinomialFusedLassoCV(**KEYS, **fixed).fit(dask.from_pandas(visits, npartitions=2), y)
    assert {"x0", "x1"} <= used(dense)
    for model in (sparse, spread):
        np.testing.assert_allclose(model.coef_, dense.coef_, atol=1e-4)
    few = dask.from_pandas(visits[view(dense).needed], npartitions=2)
    np.testing.assert_allclose(dense.predict_proba(few), dense.predict_proba(visits))


def test_a_small_study_is_relaxed_and_gets_nested_scores_without_asking():
    visits, y, _ = cohort(n=80, p=20)
    options = KEYS | {"outcome": "y", "folds": 2, "outer_folds": 2}
    result = timefuse.analyse(visits.assign(y=y), **options)
    assert view(result.model).leniency is not None
    assert not result.performance.optimistic
    assert len(result.importance) == 20
    plain = timefuse.analyse(visits.assign(y=y), **options, nested=False, relax=False)
    assert view(plain.model).leniency is None
    assert plain.performance.optimistic
    with pytest.raises(InputError, match="`relax=True` is about tuning"):
        timefuse.analyse(visits.assign(y=y), **KEYS, outcome="y", lambda1=0.1, lambda2=1, relax=True)
