import numpy as np
import pandas as pd
import pytest
from samples import KEYS, messy_cohort, messy_survival

from timefuse import CoxFusedLasso, DataWarning, InputError, MultinomialFusedLasso, MultinomialFusedLassoCV

X, Y = messy_cohort()
ROW = np.arange(len(Y))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lambda1": -1}, "`lambda1` must be"),
        ({"lambda2": np.nan}, "`lambda2` must be"),
        ({"lambda0": "auto"}, "`lambda0` must be"),
        ({"time": "aeg"}, "Did you mean 'age'"),
        ({"time": X["age"]}, "name or position"),
        ({"subject": "age"}, "both name"),
        ({"time_step": 0}, "time_step"),
        ({"weighting": "none"}, "`weighting` must be one of"),
        ({"trend_order": 4}, "trend_order"),
        ({"base_class": "Norml"}, "Did you mean 'normal'"),
        ({"categorical": ["age"]}, "not a predictor"),
        ({"penalty_factor": [1, 1]}, "each of the 6 predictors"),
        ({"penalty_factor": {"bmi": -1}}, "`penalty_factor` of 'bmi'"),
        ({"groups": [["bmi", "gait"], ["bmi"]]}, "two groups"),
        ({"solver": "paper", "shrink": 1}, "shrink"),
        ({"tol": 0}, "tol"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        MultinomialFusedLasso(**(KEYS | options)).fit(X, Y)


@pytest.mark.parametrize(
    ("visits", "outcome", "message"),
    [
        (X.assign(age=X["age"] + ROW / 1000), Y, "'age' looks continuous.*time_step"),
        (X.assign(age=X["age"].mask(ROW == 4)), Y, "'age' is missing in the labelled rows 4"),
        (X.assign(id=X["id"].mask(ROW == 4)), Y, "'id' is missing"),
        (X.assign(bmi=X["bmi"].mask(ROW == 9, np.inf)), Y, "'bmi' holds an infinity in row 9"),
        (
            X.assign(bmi=X["bmi"].astype(str).mask(ROW == 7, "<5")),
            Y,
            "'bmi' is numeric, but row 7 holds '<5'",
        ),
        (X.assign(bmi=X["bmi"] * 1e200), Y, "'bmi' is too large"),
        (X.rename(columns={"bmi": "gait"}), Y, "repeats the column names 'gait'"),
        (X[["id", "age"]], Y, "no predictor"),
        (X, X["bmi"], "continuous"),
        (X, ROW, "the limit is 100"),
        (X, ["a"] * len(Y), "only one class, 'a'"),
        (X, [None] * len(Y), "No row has"),
        (X, Y[:-1], "must match"),
        (np.zeros((3, 2, 2)), Y, "to_long"),
    ],
)
def test_bad_data(visits, outcome, message):
    with pytest.raises(InputError, match=message):
        MultinomialFusedLasso(**KEYS).fit(visits, outcome)


def test_limits_are_refused_before_allocating():
    n = 30_000
    rows, y = np.arange(n), np.arange(n) % 2
    with pytest.raises(InputError, match="3,000 timepoints; the limit is 2,000"):
        MultinomialFusedLasso(time="t").fit(pd.DataFrame({"t": rows // 10, "x": rows}), y)
    with pytest.raises(InputError, match="'note' has 30,000 categories"):
        MultinomialFusedLasso().fit(pd.DataFrame({"note": [f"note {i}" for i in rows]}), y)
    wide = pd.DataFrame({"t": rows // 15} | {f"c{j}": (rows + j) % 997 for j in range(5)})
    with pytest.raises(InputError, match="GiB of memory"):
        MultinomialFusedLasso(time="t", categorical=list(wide)[1:]).fit(wide, rows % 90)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cv": 100}, "only 80 subjects"),
        ({"cv": 1}, "cv"),
        ({"cv": [(ROW[::2], ROW[1::2])]}, "on both sides"),
        ({"lambda1": [0.1, -1]}, "`lambda1` must be"),
        ({"lambda2": []}, "lambda2`? must be"),
        ({"criterion": "mdl"}, "criterion"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"random_state": -1}, "random_state"),
    ],
)
def test_bad_search_options(options, message):
    with pytest.raises(InputError, match=message):
        MultinomialFusedLassoCV(**KEYS, **options).fit(X, Y)


def test_bad_survival_outcomes():
    visits, y = messy_survival()
    for outcome, message in (
        (y["duration"], "two columns"),
        (y.assign(event=2), "event must be 1"),
        (y.assign(duration=-1.0), "not negative"),
        (y.assign(event=0), "No row has an event"),
    ):
        with pytest.raises(InputError, match=message):
            CoxFusedLasso(**KEYS).fit(visits, outcome)


def test_columns_that_cannot_take_part_are_named():
    with pytest.warns(DataWarning, match="'blank', 'site'"):
        model = MultinomialFusedLasso(**KEYS).fit(X.assign(blank=np.nan, site="A"), Y)
    np.testing.assert_allclose(model.coef_[:-1], MultinomialFusedLasso(**KEYS).fit(X, Y).coef_, atol=1e-5)


def test_misaligned_indexes_warn():
    with pytest.warns(DataWarning, match="paired by position"):
        MultinomialFusedLasso(**KEYS).fit(X, Y[::-1])


@pytest.mark.parametrize(
    ("marker", "options", "remedy"),
    [
        ((Y == "death") * 10 * (ROW % 9 == 0), {"lambda1": 0}, "raise `lambda1`"),
        ((Y == "death") + ROW / 1000, {"lambda1": 0, "standardize": False}, "raise `lambda1`"),
        (Y == "death", {"penalty_factor": {"marker": 0}}, "`adjust_for`"),
    ],
)
def test_separation_warns(marker, options, remedy):
    with pytest.warns(DataWarning, match=f"Separation.*'marker'.*{remedy}"):
        MultinomialFusedLasso(**KEYS, **options).fit(X.assign(marker=marker), Y == "death")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("standardize", [True, False])
def test_a_strong_effect_in_tiny_units_is_no_separation(standardize):
    model = MultinomialFusedLasso(0, 1e3, standardize=standardize, **KEYS).fit(X.assign(memory=X["memory"] / 100), Y)
    assert np.abs(model.coef_).max() > 50


def test_a_class_from_two_subjects_warns(recwarn):
    model = MultinomialFusedLasso(lambda0=0.1, **KEYS)
    model.fit(X, Y.mask(X["id"] < "P003", "rare"))
    assert not recwarn
    with pytest.warns(DataWarning, match="class 'rare' come from one or two subjects"):
        model.fit(X, Y.mask(X["id"] < "P002", "rare"))
