"""What the summary says is so, on studies whose answer is known."""

import json
import re
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from lifelines import CoxPHFitter
from scipy.special import expit

import timefuse
from timefuse.cli import main

pytestmark = [pytest.mark.filterwarnings("ignore::timefuse.DataWarning"), pytest.mark.usefixtures("blank_figures")]

QUICK = {"lambda1": 0.01, "lambda2": 1, "subsamples": 1, "outer_folds": 0, "jobs": 1}


def people(log_odds, n=2000):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {"age": rng.integers(8, 16, n) * 5, "site": rng.integers(0, 3, n), "drug": rng.integers(0, 2, n)}
    )
    table = table.assign(lipid=rng.normal(size=n), pulse=rng.normal(size=n))
    return table.assign(ill=1 * (rng.random(n) < expit(log_odds(table))))


def early_deaths(n=2500):
    """A hazard ratio of 4 for the first 0.1 years, then 1."""
    rng = np.random.default_rng(0)
    x = 1 * (rng.random(n) < 0.3)
    early = rng.exponential(1 / np.where(x, 2.4, 0.6))
    years = np.where(early < 0.1, early, 0.1 + rng.exponential(25, n))
    return pd.DataFrame({"x": x, "years": np.minimum(years, 15), "died": 1 * (years < 15)})


def test_an_early_change_has_the_interval_of_the_table():
    result = timefuse.analyse(early_deaths(), stop="years", event="died", cox=True, **QUICK)
    start, earliest, latest = result.findings[["from", "change_earliest", "change_latest"]].iloc[1]
    assert earliest <= 0.1 <= latest
    assert f"changed at year {start:g} (95% CI {earliest:g} to {latest:g})" in repr(result)


def test_an_exposure_that_changes_is_told_by_period_with_the_ratios_of_lifelines(tmp_path):
    table = early_deaths()
    result = timefuse.analyse(table, stop="years", event="died", cox=True, exposure="x", out=tmp_path, **QUICK)
    periods = pd.read_csv(tmp_path / "exposure_details.csv")
    assert re.search("it fell from {:.2f} .* to {:.2f} ".format(*periods["hazard_ratio"]), repr(result))
    for _, period in periods.iterrows():
        rows = table[table["years"] > period["from"]]
        rows = rows.assign(died=rows["died"] * (rows["years"] <= period["to"]))
        peer = CoxPHFitter().fit(rows, "years", "died").summary.loc["x"]
        expected = peer[["exp(coef)", "exp(coef) lower 95%", "exp(coef) upper 95%"]].tolist()
        assert period[["hazard_ratio", "lower", "upper"]].tolist() == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("role", ["adjust_for", "exposure"])
def test_no_change_is_not_claimed_beside_a_change(role):
    table = people(lambda table: table["pulse"] + table["lipid"] * (table["age"] < 55))
    summary = repr(timefuse.analyse(table, time="age", outcome="ill", **{role: "lipid"}, **QUICK))
    assert re.search("(lipid|The ratio) changed with age", summary) and "none clearly changed" in summary
    assert "No change" not in summary


def test_a_group_that_is_one_cluster_has_the_answer_of_its_subjects():
    table = people(lambda table: table["drug"] * table["site"] / 2 - 1).drop(columns="age")
    result = timefuse.analyse(table, outcome="ill", exposure="drug", by="site", cluster="site", **QUICK)
    for site, rows in table.groupby("site"):
        peer = smf.logit("ill ~ drug", rows).fit(disp=0, cov_type="HC0")
        row = result.exposure.set_index("group").loc[str(site)]
        assert row[["lower", "upper"]].tolist() == pytest.approx(np.exp(peer.conf_int().loc["drug"]).tolist(), rel=0.01)
        assert np.log(row["p"]) == pytest.approx(np.log(peer.pvalues["drug"]), rel=0.05)
    assert "each group is one cluster" in repr(result) and result.exposure["p_groups"][0] < 0.01


def test_the_sickest_stay_in_an_exposure_and_the_answer_without_them_is_beside_it():
    table = people(lambda table: 0.5 * table["lipid"] - 1).drop(columns="age")
    table.loc[:9, "lipid"] = np.linspace(9, 14, 10)
    result = timefuse.analyse(table, outcome="ill", exposure="lipid", **QUICK)
    kept, without = (smf.logit("ill ~ lipid", rows).fit(disp=0).params["lipid"] for rows in (table, table[10:]))
    assert result.exposure["odds_ratio"][0] == pytest.approx(np.exp(kept), rel=1e-4)
    assert re.search(f"Without the 10 rows in which lipid .* it was {np.exp(without):.2f} ", repr(result))


def test_a_rare_code_without_events_raises_no_alarm_but_a_common_one_does():
    def summary(n_coded):
        table = people(lambda table: 1.5 * (table["site"] == 1) - 2)[["site", "ill"]]
        table.loc[: n_coded - 1] = [-1, 0]
        return repr(timefuse.analyse(table, outcome="ill", as_is="site", **QUICK))

    assert "Check this first" not in summary(14) and "Check this first" in summary(200)


def test_renaming_columns_or_levels_changes_no_number():
    table = people(
        lambda table: table["site"] * 0.4 + table["drug"] * (table["age"] > 55) + table["pulse"] / 2 - 1, 600
    )

    def tables(levels, names):
        arm = pd.Categorical.from_codes(table["site"], levels)
        renamed = table.assign(site=arm).rename(columns=names)
        options = {"exposure": names.get("site", "site"), "adjust_for": [names.get("pulse", "pulse")]}
        result = timefuse.analyse(renamed, time="age", outcome="ill", **options, **QUICK)
        return [part.select_dtypes("number") for part in (result.findings, result.exposure, result.associations)]

    plain = tables(["usual", "pre protocol", "other"], {})
    names = {"site": "arm=per 1", "pulse": "arm", "drug": "far above 1; not estimable"}
    for ours, theirs in zip(plain, tables(["a against b", "per protocol", "the other levels"], names), strict=True):
        assert len(ours)
        pd.testing.assert_frame_equal(ours, theirs)


def test_the_event_and_the_horizon_are_named_in_plain_words():
    table = (
        early_deaths(400).assign(enter=0, Censor=lambda table: 1 - table.pop("died")).rename(columns={"years": "exit"})
    )
    options = {"event": "Censor", "censored": 1, "exposure": "x", **QUICK}
    assert "the hazard ratio of the event was" in repr(timefuse.analyse(table, stop="exit", cox=True, **options))
    summary = repr(timefuse.analyse(table, time="enter", event_time="exit", horizon=5, **options))
    assert "with the event within 5 time units" in summary


def test_a_failure_in_the_report_loses_nothing_else(tmp_path, monkeypatch, capsys):
    def fail(*_):
        raise KeyError("a fault")

    monkeypatch.setattr("timefuse.report.page.checklist", fail)
    people(lambda table: table["pulse"], 200).to_csv(tmp_path / "people.csv", index=False)
    flags = [
        "--outcome",
        "ill",
        "--lambda1",
        "0.01",
        "--lambda2",
        "1",
        "--outer-folds",
        "0",
        "--out",
        str(tmp_path / "run"),
    ]
    with warnings.catch_warnings(action="default", category=RuntimeWarning):
        assert main(["fit", str(tmp_path / "people.csv"), *flags]) == 1
    assert "the report could not be written" in capsys.readouterr().err
    recorded = json.loads((tmp_path / "run/run.json").read_text())["files"]
    assert {"model.tfz", "findings.csv", "coefficients.csv"} <= set(recorded) and "report.html" not in recorded
    assert timefuse.load(tmp_path / "run/model.tfz").coef_.any()
