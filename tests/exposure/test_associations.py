"""Every predictor on its own, against full fits by statsmodels and lifelines, and where nothing is there."""

import threading

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from lifelines import CoxPHFitter
from scipy import sparse
from scipy.special import expit
from statsmodels.stats.multitest import multipletests

from benchmarks import exposure as cases
from timefuse import CoxFusedLasso, MultinomialFusedLasso
from timefuse.estimators.model import study_of
from timefuse.exposure import estimate_exposures, find_associations
from timefuse.exposure.associations import _ClassTests
from timefuse.exposure.contrast_steps import put_in_steps
from timefuse.findings.contrasts import linear_contrast


def study(X, y, weights=None, **options):
    options = {"time": "age", "subject": "id"} | options
    estimator = CoxFusedLasso(**options) if np.ndim(y) == 2 else MultinomialFusedLasso(base_class=0, **options)
    return study_of(estimator, X, y, weights)


def associations(X, y, weights=None, **options):
    return find_associations(study(X, y, weights, **options)).table.set_index("predictor")


def step(contrast):
    return float(contrast.removeprefix("per ")) if contrast.startswith("per ") else 1.0 + (contrast == "2 against 0")


@pytest.fixture(scope="module")
def cohort():
    """Columns of many shapes, with effects from none to very strong, and each row's linear predictor and luck."""
    rng = np.random.default_rng(0)
    X, luck = cases.cohort(800, rng)
    X = X[["id", "severity"]].assign(age=X["age"] // 8)
    shapes = {
        "normal": lambda z: z,
        "skewed": lambda z: np.log1p(np.exp(2 * z)) / 2,
        "common": lambda z: 1.0 * (z > 0.5),
        "rare": lambda z: 2.0 * (z > 2.4),
        "gappy": lambda z: z,
    }
    eta = 0.7 * X["severity"] - 3
    for name, shape in shapes.items():
        for place, size in enumerate([0, 0.15, -0.5, 1.2]):
            z = 0.5 * rng.standard_normal(800)[X["id"]] + 0.8 * rng.standard_normal(2400) + 0.4 * X["severity"]
            X[f"{name}{place}"] = shape(z + 0.2 * (X["age"] - 8))
            eta += size * X[f"{name}{place}"]
    for name in X.filter(like="gappy"):
        X[name] = X[name].mask(rng.random(2400) < expit(eta / 2))
    return X, eta.to_numpy(), luck


def assert_near(row, log_ratio, error):
    """Within 3%, or a tenth of a standard error, of the full fit; and so is the interval, less closely."""
    value, lower, upper = np.log(row.iloc[2:5].astype(float)) / step(row["contrast"])
    assert abs(value - log_ratio) < max(0.03 * abs(log_ratio), 0.1 * error), row.name
    assert 0.85 < (upper - lower) / (2 * 1.96 * error) < 1.35, row.name
    assert (lower > 0 or upper < 0) == (row["p"] < 0.05)


@pytest.mark.parametrize("confounders", [[], ["severity"]])
def test_odds_ratios_are_those_of_full_fits_for_weak_and_strong_effects(cohort, confounders):
    X, eta, luck = cohort
    y, weights = (luck < expit(eta)).astype(int), 1.0 + X["id"].to_numpy() % 3
    table = associations(X, y, weights, adjust_for=confounders)
    assert set(table.index) == set(X) - {"id", "age", *confounders}
    for name, row in table.iterrows():
        seen = X[name].notna()
        design = X[[name, *confounders]].join(pd.get_dummies(X["age"], dtype=float))[seen]
        model = sm.GLM(y[seen], design, sm.families.Binomial(), var_weights=weights[seen])
        fit = model.fit()
        influence = pd.DataFrame(model.score_obs(fit.params) @ fit.cov_params()[name].to_numpy())
        error = np.linalg.norm(influence.groupby(X["id"][seen].to_numpy()).sum())
        assert_near(row, fit.params[name], error)
    assert table["q"].to_numpy() == pytest.approx(multipletests(table["p"], method="fdr_bh")[1])
    assert table["p"].is_monotonic_increasing


def durations(eta, luck):
    failure = -np.log(luck) / np.exp(eta)
    return pd.DataFrame({"duration": np.minimum(failure, 2.0), "event": failure < 2})


def test_hazard_ratios_are_those_of_lifelines(cohort):
    X, y = cohort[0], durations(*cohort[1:])
    table = associations(X, y, adjust_for=["severity"])
    for name in ("normal1", "skewed3", "common2", "rare0", "rare3", "gappy1"):
        rows = X[[name, "severity", "age"]].join(y).dropna()
        peer = CoxPHFitter().fit(rows, "duration", "event", strata="age").summary.loc[name]
        found = np.log(table.loc[name, "hazard_ratio"]) / step(table.loc[name, "contrast"])
        assert abs(found - peer["coef"]) < max(0.03 * abs(peer["coef"]), 0.1 * peer["se(coef)"]), name


@pytest.mark.parametrize("cox", [False, True])
def test_sparse_columns_give_what_dense_ones_do(cohort, cox):
    X, eta, luck = cohort
    y = durations(eta, luck) if cox else (luck < expit(eta)).astype(int)
    X = X[["id", "age", "severity", *X.filter(like="rare")]].assign(count=X["rare3"] * (1 + X["id"] % 3), none=0.0)
    dense = study(X.to_numpy(), y, time=1, subject=0, adjust_for=[2])
    thin = study(sparse.csr_array(X.to_numpy()), y, time=1, subject=0, adjust_for=[2])
    assert thin.table.is_sparse.sum() == 6
    dense, thin = (find_associations(own).table.sort_values("predictor", ignore_index=True) for own in (dense, thin))
    pd.testing.assert_frame_equal(thin, dense, rtol=0.25 if cox else 1e-4)
    assert thin.iloc[:, 3].to_numpy() == pytest.approx(dense.iloc[:, 3].to_numpy(), rel=0.02, nan_ok=True)


def test_spread_data_give_what_local_data_do(cohort):
    dd = pytest.importorskip("dask.dataframe")
    X, eta, luck = cohort
    X, y = X.assign(band=np.array(["a", "b", "c"])[X["id"] % 3]), pd.Series((luck < expit(eta)).astype(int))
    local, spread = (study(own, y, adjust_for=["severity"]) for own in (X, dd.from_pandas(X, npartitions=3)))
    assert spread.table.is_spread
    for find in (find_associations, lambda own: estimate_exposures(own, ["band", "gappy3"], X["common0"])):
        pd.testing.assert_frame_equal(find(spread).table, find(local).table, rtol=1e-6)


def test_levels_are_against_the_reference_and_a_fixed_trait_fills_its_gaps(cohort):
    X, eta, luck = cohort
    y = (luck < expit(eta)).astype(int)
    band = pd.cut(X["severity"], [-9, -0.5, 0.5, 9], labels=["low", "mid", "high"])
    first = X["severity"].where(X["age"] == X.groupby("id")["age"].transform("min"))
    table = associations(X[["id", "age", "severity"]].assign(band=band, first=first), y)
    assert table.loc["first"].tolist() == pytest.approx(table.loc["severity"].tolist())
    design = pd.get_dummies(band, dtype=float).drop(columns="low").join(pd.get_dummies(X["age"], dtype=float))
    peer = sm.Logit(y, design).fit(disp=0, cov_type="cluster", cov_kwds={"groups": X["id"]})
    for level in ("mid", "high"):
        assert table.loc[f"band={level}", "contrast"] == f"{level} against low"
        assert_near(table.loc[f"band={level}"], peer.params[level], peer.bse[level])


def test_what_cannot_be_estimated_is_listed_without_a_ratio_and_slips_hide_nothing(cohort):
    X, eta, luck = cohort
    y = (luck < expit(eta)).astype(int)
    slipped = 120 + 15 * X["normal3"]
    slipped[[3, 700, 1500, 2000]] *= 10
    X = X[["id", "age"]].assign(
        clean=120 + 15 * X["normal3"],
        slipped=slipped,
        same=1.0,
        year=1930 + X["age"],
        spared=1.0 * ((y == 0) & (X["id"] % 10 == 0)),
        in_cases=X["normal0"].where(y == 1),
    )
    found = find_associations(study(X, y))
    table = found.table.set_index("predictor")
    assert table.loc["slipped", "odds_ratio"] == pytest.approx(table.loc["clean", "odds_ratio"], rel=0.01)
    assert table.loc[["same", "year", "spared", "in_cases"], ["odds_ratio", "lower", "upper"]].isna().all(axis=None)
    assert table.loc["spared", "q"] < 1e-4 and table.loc[["same", "year", "in_cases"], ["p", "q"]].isna().all(axis=None)
    assert all(name in " ".join(found.notes) for name in ("'slipped'", "'same'", "'year'", "'spared'", "'in_cases'"))


@pytest.mark.parametrize("case", cases.NULL_CASES)
def test_columns_without_an_effect_are_not_discovered(case):
    judged = cases.judge_associations(cases.NULL_CASES[case](0))
    assert not judged["any discovery"] and judged["p below 0.05"] < 0.08  # 5%, and 2.4 standard errors in 300 columns


def test_steps_are_those_of_the_findings():
    rng = np.random.default_rng(0)
    z = rng.standard_normal(5000)
    values = np.array([3 * z, 0.012 * z, np.round(25 * z), np.round(z), np.exp(z / 3), 1 + (z > 0), z > 3.2])
    expected = [linear_contrast(own, False) for own in values]
    assert put_in_steps(values, np.zeros(len(values), dtype=bool), 1000)[0] == expected


def test_one_job_starts_no_thread_and_gives_the_same_table(cohort, monkeypatch):
    X, eta, luck = cohort
    source, threads, refit = study(X, (luck < expit(eta)).astype(int)), set(), _ClassTests.refit
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    monkeypatch.setattr("timefuse.threads._ENTRIES_PER_THREAD", 1000)
    several = find_associations(source, n_jobs=2).table
    monkeypatch.setattr(_ClassTests, "refit", lambda *own: threads.add(threading.get_ident()) or refit(*own))
    pd.testing.assert_frame_equal(find_associations(source, n_jobs=1).table, several)
    assert threads == {threading.get_ident()}
