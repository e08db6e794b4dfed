"""Each contrast compares what it says, with an interval of its own."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from finding_cohorts import cohort, find
from scipy.special import expit
from scipy.stats import norm

from timefuse import find_effects
from timefuse.stats.selection import Selection

RATIO, LATE = ["odds_ratio", "lower", "upper"], ["late_against_early", "late_lower", "late_upper"]


def drawn(table, log_odds, seed=1):
    return table.assign(ill=1 * (np.random.default_rng(seed).random(len(table)) < expit(log_odds)))


def found(table, **options):
    return find_effects(table.drop(columns="ill"), table["ill"], base_class=0, **options)


def peer(formula, table, term):
    fit = smf.logit(formula, table).fit(disp=0, cov_type="HC0")
    return np.exp([fit.params[term], *fit.conf_int().loc[term]])


def groups(n, flip):
    """Level 3's odds ratio is exp(−flip) in the first wave, and exp(flip) in the second."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"wave": rng.integers(0, 2, n), "group": rng.choice([1, 2, 3, 4], n, p=[0.4, 0.4, 0.1, 0.1])})
    return drawn(table, -1.5 + 1.5 * (table["group"] == 2) + flip * (table["group"] == 3) * (2 * table["wave"] - 1))


def test_each_level_has_its_own_late_against_early():
    table = groups(6000, flip=0.1)
    for level, (_, row) in zip((2, 3, 4), found(table, time="wave").iterrows(), strict=True):
        expected = peer("ill ~ C(group) * wave", table, f"C(group)[T.{level}]:wave")
        assert row[LATE].tolist() == pytest.approx(expected, rel=0.02)


def test_a_change_in_one_level_is_found_and_leaves_the_others_as_they_are():
    table = groups(12_000, flip=0.8)
    rows = found(table, time="wave")
    assert list(rows["kind"]) == ["steps"] * 6
    for _, row in rows.iterrows():
        expected = peer("ill ~ C(group)", table[table["wave"] == row["from"]], f"C(group)[T.{row['per'] + 1:.0f}]")
        assert row[RATIO].tolist() == pytest.approx(expected, rel=0.02)


def test_a_change_on_one_side_of_a_curve_is_found():
    def log_odds(X):
        return 1.5 * np.maximum(X["a"], 0) + 0.7 * np.maximum(-X["a"], 0) * np.where(X["age"] < 70, -1, 1) - 1

    rows = find(cohort(log_odds, 2500)).query("predictor == 'a'")
    low, high = rows[rows["per"] < 0], rows[rows["per"] > 0]
    assert low["upper"].iloc[0] < 1 < low["lower"].iloc[-1]
    assert high["lower"].max() < high["upper"].min()


def test_a_rare_lowest_code_is_not_the_reference():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"education": np.r_[np.zeros(14, int), rng.integers(1, 5, 5000)]})
    table = drawn(table, np.array([-30, -1.7, -0.8, -0.8, -2.2])[table["education"]])
    rows = found(table).set_index("contrast")
    expected = peer("ill ~ C(education)", table[table["education"] > 0], "C(education)[T.2]")
    assert rows.loc["2 against 1", RATIO].tolist() == pytest.approx(expected, rel=0.005)
    assert rows["note"].str.contains("too few").tolist() == [True, False, False, False]


@pytest.mark.parametrize("asked", [[1], [1, 2]])
def test_a_question_that_only_some_are_asked_does_not_change_whom_the_first_compares(asked):
    rng = np.random.default_rng(0)
    habit = rng.choice(3, 8000, p=[0.5, 0.35, 0.15])
    table = pd.DataFrame(
        {"ever": 1 * (habit > 0), "years": np.where(np.isin(habit, asked), rng.normal(size=8000), np.nan)}
    )
    table = drawn(table, -2 + np.log([1, 1.2, 4])[habit] + 0.5 * table["years"].fillna(0))
    rows = found(table).set_index("predictor")
    assert rows.loc["ever", RATIO].tolist() == pytest.approx(peer("ill ~ ever", table, "ever"), rel=0.005)
    assert "not adjusted for years" in rows.loc["ever", "note"]
    slope = peer("ill ~ years", table, "years")[0] ** rows.loc["years", "per"]
    assert rows.loc["years", "odds_ratio"] == pytest.approx(slope, rel=0.005)


def test_jumps_between_waves_get_an_intercept_each():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"wave": rng.integers(0, 16, 5000), "x": rng.normal(size=5000)})
    table = drawn(table, table["x"] + 2 * (table["wave"] % 2) - 1)
    expected = peer("ill ~ x + C(wave)", table, "x")
    assert found(table, time="wave")[RATIO].iloc[0].tolist() == pytest.approx(expected, rel=0.005)


def test_the_gaps_of_one_effect_do_not_draw_another_towards_one():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(30_000, 2)), columns=["x", "strong"])
    table = drawn(table, table["x"] + 2 * table["strong"])
    complete = peer("ill ~ x + strong", table, "x")[0]
    table["strong"] = table["strong"].mask(rng.random(30_000) < 0.4)
    filled = table.assign(gap=table["strong"].isna(), strong=table["strong"].fillna(0))
    assert peer("ill ~ x + strong + gap", filled, "x")[2] < 0.85 * complete
    assert found(table).set_index("predictor").loc["x", "odds_ratio"] == pytest.approx(complete, rel=0.05)


def test_a_correlate_has_pearsons_correlation_within_timepoints():
    X, y = cohort(lambda X: 0.4 * X["a"], 600, twin=lambda X, rng: X["a"] + rng.normal(0, 0.2, len(X)) + X["age"] / 8)
    within = X[["a", "twin"]] - X.groupby("age")[["a", "twin"]].transform("mean")
    assert find((X, y))["correlates"][0].endswith(f"(r = {within.corr().iloc[0, 1]:.2f})")


@pytest.mark.parametrize("change", [0, 2, 4, 8])
def test_limits_cover_among_the_changes_that_pass_their_test(change):
    """The estimate, whose truth is 0, correlates 0.7 with a statistic that has the mean `change` and must pass 3."""
    rng = np.random.default_rng(0)
    z = change + norm.isf(rng.random(400) * norm.sf(3 - change))
    estimates = 0.7 * (z - change) + np.sqrt(0.51) * rng.standard_normal(400)
    usual = estimates + np.outer([0, -1, 1], np.full(400, 1.96))
    limits = np.hstack([Selection(z[i], 3).widened(usual[:, [i]], np.array([0.7])) for i in range(400)])
    assert np.mean((limits[1] < 0) & (limits[2] > 0)) > 0.9
    if change == 0:
        assert np.mean(usual[1] < 0) < 0.5
    if change == 8:
        assert np.median(limits[2] - limits[1]) == pytest.approx(2 * 1.96, rel=0.001)
