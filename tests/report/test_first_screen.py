"""What a user sees first: the predictors, a stated exposure, and results too good to be true."""

import re
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest

import timefuse
from benchmarks import truths
from timefuse import progress

pytestmark = pytest.mark.filterwarnings("ignore::timefuse.DataWarning")

QUICK = {"lambda1": 0.01, "lambda2": 1, "subsamples": 1, "outer_folds": 0}
KEYS = {"subject": "id", "time": "age", "outcome": "y"}
DRUG = "<b>$drug$</b>"


@pytest.fixture(scope="module")
def visits():
    return truths.exposed(1500, ratios=(0.6, 2))[0].rename(columns={"drug": DRUG})


@pytest.fixture(scope="module")
def stated(visits, tmp_path_factory):
    folder = tmp_path_factory.mktemp("exposure")
    return timefuse.analyse(visits, **KEYS, **QUICK, exposure=DRUG, adjust_for="severity", by="sex", out=folder), folder


def test_the_summary_and_the_report_lead_with_the_exposure(stated):
    result, folder = stated
    row = result.exposure.query("adjustment == 'confounders' and group == 'all'").iloc[0]
    answer = f"{row['odds_ratio']:.2f} (95% CI {row['lower']:.2f} to {row['upper']:.2f};"
    page = (folder / "report.html").read_text(encoding="utf-8")
    for text in (repr(result), page):
        assert text.index(answer) < text.index("possible associations")
        assert "differed by sex" in text
    assert DRUG not in page
    assert "$drug$" in (folder / "figures/exposure.svg").read_text(encoding="utf-8")
    np.testing.assert_allclose(pd.read_csv(folder / "exposure.csv")["p"], result.exposure["p"])
    assert len(pd.read_csv(folder / "associations.csv")) == len(result.associations) > 0


def test_the_search_s_ratio_for_the_exposure_gets_no_sentence(stated):
    assert DRUG in set(stated[0].findings["predictor"])
    assert not [line for line in repr(stated[0]).splitlines() if line.startswith(f"- {DRUG}")]


def test_the_cohort_is_described_by_exposure_and_people_are_counted(stated, visits):
    table = pd.read_csv(stated[1] / "cohort.csv").set_index("variable")
    exposed = visits[visits[DRUG] == 1].drop_duplicates("id")
    assert table.loc["sex", "exposure 1"].startswith(f"{(exposed['sex'] == 'm').sum()} ")
    ill = visits[visits["y"] == 1]
    assert f"y = 1, {ill['id'].nunique()} subjects ({len(ill)} visits)" in repr(stated[0])


def test_predictors_are_shown_before_the_fit(visits, monkeypatch, capsys):
    def stop(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("timefuse.analysis.steps.begin_claims", stop)
    with pytest.raises(KeyboardInterrupt):
        timefuse.analyse(visits, **KEYS, predictors="x*")
    assert "Predictors (3): x0, x1, x2\n" in capsys.readouterr().err


def test_a_result_too_good_to_be_true_is_called_out_first(stated):
    rng = np.random.default_rng(0)
    y = rng.integers(0, 2, 600)
    people = pd.DataFrame({"y": y, "assay": 4 * y + rng.normal(size=600), "sex": rng.integers(1, 3, 600)})
    result = timefuse.analyse(people, outcome="y", **QUICK | {"outer_folds": 2})
    summary = repr(result)
    assert re.search("Check this first: The model is nearly perfect.*'assay'", summary.partition("possible")[0])
    assert "Check this first" in result._repr_html_()
    assert "visit" not in summary
    assert "Check this first" not in repr(stated[0])


def test_a_stage_counts_its_jobs_against_those_expected(monkeypatch):
    shown = []
    monkeypatch.setattr(progress, "_status_line", lambda _: nullcontext(shown.append))
    with progress.stage("Scoring"):
        progress.expect(5)
        progress.on_jobs_done.get()(2)
        progress.report("round 1")
    assert shown[-2:] == ["Scoring (2 of 5 jobs done)", "Scoring (round 1; 2 of 5 jobs done)"]


@pytest.mark.parametrize("time", ["age", None])
def test_the_decision_curve_shows_time_alone_only_where_there_is_time(visits, time, tmp_path):
    first_visits = visits.drop_duplicates("id").head(300)
    timefuse.analyse(first_visits, **KEYS | {"time": time}, **QUICK | {"outer_folds": 2}, out=tmp_path)
    drawn = (tmp_path / "figures/decision_curve.svg").read_text(encoding="utf-8")
    assert "Everyone" in drawn
    assert ("Time alone" in drawn) == bool(time)
