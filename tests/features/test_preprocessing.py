"""Imputation, coding and time, seen through fits and predictions."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import KEYS, messy_cohort

from timefuse import DataWarning, InputError, MultinomialFusedLasso
from timefuse.errors import shareable
from timefuse.features.typical import medians
from timefuse.spelling import POOLED

pytestmark = pytest.mark.filterwarnings("ignore:Some classes never occur")


def fit(X, y, sample_weight=None, **options):
    options = {"lambda1": 0.002, "lambda2": 0.02, "lambda0": 0.05, "tol": 1e-10} | KEYS | options
    return MultinomialFusedLasso(**options).fit(X, y, sample_weight)


def by_hand(X, labelled):
    """The paper's preprocessing in plain pandas."""
    filled = X.sort_values("age")
    for name in ("gait", "smoking", "sex"):
        values = filled.groupby("id")[name].ffill()
        if name == "sex":
            values = values.groupby(filled["id"]).bfill()
        typical = X[labelled].groupby("age")[name].agg(lambda v: v.mode()[0] if v.dtype.kind != "f" else v.median())
        filled[name] = values.fillna(filled["age"].map(typical))
    filled = filled.sort_index()
    indicators = pd.get_dummies(filled["smoking"], prefix="smoking", prefix_sep="=", drop_first=True, dtype=float)
    return pd.concat([filled.loc[:, :"pulse"], indicators, filled["sex"]], axis=1)


def test_matches_the_papers_rules_done_by_hand():
    X, y = messy_cohort()
    y = y.mask(np.arange(len(y)) % 7 == 0)
    filled = by_hand(X, y.notna())
    model, reference = fit(X, y, time_invariant="detect"), fit(filled[y.notna()], y.dropna())
    assert model.predictors_.tolist() == list(filled)[2:]
    np.testing.assert_allclose(model.coef_, reference.coef_, atol=1e-7)
    np.testing.assert_allclose(model.predict_proba(X), reference.predict_proba(filled), atol=1e-7)


def test_a_column_complete_in_training_is_still_imputed_later():
    X, y = messy_cohort()
    X["sex"] = X["id"].str[1:].astype(int) % 2.0
    model = fit(X, y, lambda1=0, time_invariant="detect")
    new = X[X["id"] == "P000"].assign(sex=1.0)
    gappy = new.assign(memory=new["memory"].mask(new["age"].isin([70, 72])), sex=new["sex"].mask(new["age"] < 73))
    new.loc[new["age"] == 70, "memory"] = X.loc[X["age"] == 70, "memory"].median()
    new.loc[new["age"] == 72, "memory"] = new.loc[new["age"] == 71, "memory"].item()
    np.testing.assert_allclose(model.predict_proba(gappy), model.predict_proba(new), atol=1e-14)


def test_later_visits_reach_a_prediction_only_through_invariant_columns():
    X, y = messy_cohort()
    early = X["age"] < 72
    X.loc[early & (X["id"] < "P020"), "sex"] = np.nan
    for time_invariant, same in (
        ([], True),
        ({"sex": False}, True),
        ("auto", True),
        ("detect", False),
        (["gait"], False),
    ):
        model = fit(X, y, time_invariant=time_invariant)
        assert np.allclose(model.predict_proba(X)[early], model.predict_proba(X[early]), atol=1e-14) == same


def test_a_column_measured_once_is_not_taken_for_invariant():
    X, y = messy_cohort()
    X = X.drop(columns="sex").assign(autopsy=X["memory"].where(X["age"] == 74) ** 2)
    model, early = fit(X, y, lambda1=0, time_invariant="detect"), X["age"] < 74
    np.testing.assert_allclose(model.predict_proba(X)[early], model.predict_proba(X[early]), atol=1e-14)


@pytest.mark.parametrize("terms", ["linear", "flexible"])
@pytest.mark.parametrize("seed", range(3))
def test_no_later_row_changes_a_default_prediction(seed, terms):
    X, y = messy_cohort(seed)
    model, rng = fit(X, y, terms=terms), np.random.default_rng(seed)
    expected = model.predict_proba(X)
    for _ in range(4):
        early = X["age"] <= X["id"].map(dict(zip(X["id"], rng.integers(70, 75, len(X)), strict=True)))
        changed = X.copy()
        for name in list(X)[2:]:
            changed.loc[~early, name] = rng.permutation(X[name])[~early]
        np.testing.assert_allclose(model.predict_proba(X[early]), expected[early], rtol=1e-12)
        np.testing.assert_allclose(model.predict_proba(changed)[early], expected[early], rtol=1e-12)


@pytest.mark.filterwarnings("ignore:.*outside the trained range")
@pytest.mark.parametrize("options", [{}, {"terms": "flexible"}, {"time_invariant": "detect"}])
def test_a_column_recorded_only_after_the_outcome_changes_nothing(options):
    X, y = messy_cohort()
    after = X["age"] > 72
    ill = X["id"].isin(X.loc[(y == "dementia") & (X["age"] == 72), "id"])
    leak, y = X["id"].str[1:].astype(float).where(after & ill), y.mask(after)
    with pytest.warns(DataWarning, match="no effect: 'diagnosed'"):
        model = fit(X.assign(diagnosed=leak), y, **options)
    expected = fit(X, y, **options).predict_proba(X)
    np.testing.assert_allclose(model.predict_proba(X.assign(diagnosed=leak)), expected, atol=1e-6)


def test_masked_cells_are_missing():
    X, y = messy_cohort()
    X = X.drop(columns="smoking").assign(id=X["id"].str[1:].astype(int)).to_numpy(dtype=float)
    codes, hidden = y.factorize()[0], np.arange(len(y)) % 5 == 0
    masked = np.ma.array(np.nan_to_num(X, nan=-999), mask=np.isnan(X))
    labels, weights = (np.ma.array(np.where(hidden, 9, values), mask=hidden) for values in (codes, 1))
    model = fit(masked, labels, weights, time=1, subject=0)
    reference = fit(X, np.where(hidden, np.nan, codes), time=1, subject=0)
    assert model.classes_.tolist() == [0, 1, 2]
    np.testing.assert_allclose(model.predict_proba(masked), reference.predict_proba(X), atol=1e-9)
    assert model.score(masked, labels) == (model.predict(X) == codes)[~hidden].mean()
    with pytest.raises(InputError, match="`sample_weight` must be finite"):
        fit(X, codes, weights, time=1, subject=0)


def test_an_unseen_level_joins_the_pooled_ones():
    X, y = messy_cohort()
    X["smoking"] = X["smoking"].replace("past", POOLED)
    model, row = fit(X, y), X.iloc[[0]]
    with warnings.catch_warnings(action="error"):
        unseen = model.predict_proba(row.assign(smoking="pipe"))
    with pytest.warns(DataWarning, match="'pipe'.*rare levels") as caught:
        model.predict_proba(X.assign(smoking="pipe"))
    np.testing.assert_array_equal(unseen, model.predict_proba(row.assign(smoking=POOLED)))
    assert "pipe" not in shareable(caught[0].message)


def test_unseen_category_warns_and_takes_the_mode():
    X, y = messy_cohort()
    model, row = fit(X, y), X.iloc[[0]]
    with pytest.warns(DataWarning, match="'smoking'.*'pipe'"):
        unseen = model.predict_proba(row.assign(smoking="pipe"))
    mode = X.loc[X["age"] == 70, "smoking"].mode()[0]
    np.testing.assert_array_equal(unseen, model.predict_proba(row.assign(smoking=mode)))


def test_weight_two_is_a_repeated_row_and_zero_an_unlabelled_one():
    X, y = messy_cohort()
    weights = np.random.default_rng(0).integers(0, 4, len(y))
    rows = np.repeat(np.arange(len(y)), np.maximum(weights, 1))
    X = X.assign(bmi=X["bmi"].mask(X["age"] == 70))
    repeated = fit(X.iloc[rows], y.mask(weights == 0).iloc[rows])
    np.testing.assert_allclose(fit(X, y, weights).coef_, repeated.coef_, atol=1e-7)


@settings(max_examples=100, derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.integers(-3, 3), st.integers(1, 4)), min_size=1, max_size=8))
def test_weighted_median_is_that_of_repeated_values(pairs):
    values, weights = np.array(pairs).T
    found = medians(np.append(values, np.nan)[None], np.append(weights, weights[0]).astype(float))
    assert found[0] == np.median(np.repeat(values, weights))


@pytest.mark.parametrize("subject", ["id", None])
def test_row_order_changes_nothing_even_with_two_rows_at_one_time(subject):
    X, y = messy_cohort()
    X = X.assign(age=X["age"] // 2).drop(columns=[] if subject else "id")
    order = np.random.default_rng(0).permutation(len(y))
    model, shuffled = fit(X, y, subject=subject), fit(X.iloc[order], y.iloc[order], subject=subject)
    np.testing.assert_array_equal(model.coef_, shuffled.coef_)
    np.testing.assert_array_equal(model.predict_proba(X)[order], model.predict_proba(X.iloc[order]))


CONTAINERS = {
    "nullable": lambda X: X.convert_dtypes(),
    "arrow dtypes": lambda X: X.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda X: X.astype(object),
    "categories": lambda X: X.astype({"id": "category", "smoking": "category"}),
    "polars": pl.from_pandas,
    "arrow": pa.Table.from_pandas,
    "sparse": lambda X: X.astype(dict.fromkeys(["gait", "bmi"], "Sparse[float]") | {"age": "Sparse[int]"}),
    "float32": lambda X: X.astype(dict.fromkeys(["memory", "gait", "bmi", "pulse", "sex"], "float32")),
}


@pytest.mark.parametrize("convert", CONTAINERS.values(), ids=CONTAINERS)
def test_every_container_gives_the_same_fit_and_stays_untouched(convert):
    X, y = messy_cohort()
    X[["memory", "gait", "bmi", "pulse"]] = (X[["memory", "gait", "bmi", "pulse"]] * 64).round() / 64
    given, pristine = convert(X), convert(X.copy())
    model = fit(given, y)
    np.testing.assert_allclose(model.predict_proba(given), fit(X, y).predict_proba(X), atol=1e-8)
    assert given.equals(pristine)


@pytest.mark.parametrize("dtype", [np.float64, np.float32, object])
@pytest.mark.parametrize("order", ["C", "F"])
def test_read_only_arrays_in_either_layout(dtype, order):
    X, y = messy_cohort()
    X = X.drop(columns="smoking").assign(id=X["id"].str[1:].astype(int)).astype(np.float32).astype(float)
    array = np.array(X, dtype=dtype, order=order)
    array.flags.writeable = False
    np.testing.assert_allclose(fit(array, y, time=1, subject=0).coef_, fit(X, y).coef_, atol=1e-6)


def test_predicts_by_name_in_any_order_with_extra_columns():
    X, y = messy_cohort()
    model = fit(X, y)
    np.testing.assert_array_equal(model.predict_proba(X.iloc[:, ::-1].assign(extra="x")), model.predict_proba(X))
    with pytest.raises(InputError, match=r"'gait'.*Did you mean 'Gait'"):
        model.predict(X.rename(columns={"gait": "Gait"}))


def test_an_unseen_time_takes_the_closest_earlier_timepoint():
    X, y = messy_cohort()
    X = X.assign(age=X["age"] * 2)
    model, row = fit(X, y), X.dropna().iloc[[0]]

    def at(age):
        return model.predict_proba(row.assign(age=age))

    np.testing.assert_array_equal(at(143.9), at(142))
    for outside, end in ((100, 140), (200, 148)):
        with pytest.warns(DataWarning, match="outside the trained range, 140 to 148"):
            np.testing.assert_array_equal(at(outside), at(end))


WAVES = ["base", "1y", "2y", "5y", "10y"]


@pytest.mark.parametrize(
    ("convert", "time_step", "first"),
    [
        (lambda age: age + 0.75, 1, 70),
        (lambda age: (age - 70) / 10, 0.1, 0.0),
        (lambda age: pd.to_datetime((1940 + age).astype(str)), None, np.datetime64("2010-01-01")),
        (lambda age: pd.to_datetime(7 * age + 3, unit="D"), "7 days", np.datetime64("1971-05-06")),
        (lambda age: pd.Categorical.from_codes(age - 70, WAVES, ordered=True), None, "base"),
    ],
)
def test_kinds_of_time(convert, time_step, first):
    X, y = messy_cohort()
    other = X.assign(age=convert(X["age"]))
    model = fit(other, y, time_step=time_step)
    assert model.times_[0] == first
    np.testing.assert_allclose(model.predict_proba(other), fit(X, y).predict_proba(X), atol=1e-9)


def test_a_thin_timepoint_fills_from_its_own_subjects():
    X, y = messy_cohort()
    thin = X.iloc[:3].assign(id=["A", "B", "C"], age=99, memory=[1.0, 3.0, np.nan])
    visits, labels = pd.concat([X, thin], ignore_index=True), [*y, *y.unique()[:3]]
    filled = visits.fillna({"memory": 2.0})
    np.testing.assert_allclose(fit(visits, labels).coef_, fit(filled, labels).coef_, atol=1e-7)
