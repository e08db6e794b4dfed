"""Saved models of format 4, which every later release must open. Never change or remove one."""

from pathlib import Path

import pandas as pd
import pytest

import timefuse
from timefuse.cli import main

HERE = Path(__file__).parent
KINDS = ["MultinomialFusedLasso", "MultinomialFusedLassoCV", "CoxFusedLasso", "CoxFusedLassoCV"]


@pytest.mark.parametrize("kind", KINDS)
def test_models_of_format_version_4_load_and_predict(kind, tmp_path):
    """All recode `grade`. The tuned ones are relaxed, and do without the columns of noise."""
    path, visits = HERE / f"{kind}.tfz", pd.read_csv(HERE / "visits.csv")
    model = timefuse.load(path)
    assert type(model).__name__ == kind
    summary = pd.read_csv(HERE / f"{kind}.summary.csv", dtype={"class": str}, keep_default_na=False)
    pd.testing.assert_frame_equal(model.summary(), summary, check_dtype=False)
    if kind.endswith("CV"):
        assert model.relax is True
        visits = visits[["id", "age", "smokes", "grade", "score"]]
    visits.to_csv(tmp_path / "visits.csv", index=False)
    durations = ["--durations", "1,3"] if kind.startswith("Cox") else []
    assert main(["predict", str(path), str(tmp_path / "visits.csv"), "--out", str(tmp_path / "p.csv"), *durations]) == 0
    found, expected = pd.read_csv(tmp_path / "p.csv"), pd.read_csv(HERE / f"{kind}.predictions.csv")
    pd.testing.assert_frame_equal(found[expected.columns], expected, check_exact=False, rtol=0, atol=1e-12)


@pytest.mark.parametrize("kind", KINDS)
def test_they_know_what_trainings_values_meant(kind):
    path, visits = HERE / f"{kind}.tfz", pd.read_csv(HERE / "visits.csv")
    with pytest.raises(timefuse.InputError, match="smokes"):
        timefuse.validate(path, visits.assign(smokes=visits["smokes"] + 1))
    with pytest.raises(timefuse.InputError, match="died"):
        timefuse.validate(path, visits.assign(died=visits["died"] - 1))
