"""Saved models of format 2, which every later release must open. Never change or remove one."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import timefuse
from timefuse.estimators.view import view

HERE = Path(__file__).parent
OLD = HERE.parent / "models_v1"
KINDS = ["MultinomialFusedLasso", "MultinomialFusedLassoCV", "CoxFusedLasso", "CoxFusedLassoCV"]


def predictions(model):
    visits = pd.read_csv(OLD / "visits.csv")
    if hasattr(model, "classes_"):
        return model.predict_proba(visits)
    return np.column_stack([model.predict(visits), model.predict_survival(visits, [0.5, 1.5])])


@pytest.mark.parametrize("kind", KINDS)
def test_models_of_format_version_2_load_and_predict(kind):
    model = timefuse.load(HERE / f"{kind}.tfz")
    assert type(model).__name__ == kind
    np.testing.assert_allclose(predictions(model), np.loadtxt(HERE / f"{kind}.predictions.txt"), rtol=0, atol=1e-12)
    pd.testing.assert_frame_equal(model.summary(), pd.read_csv(HERE / f"{kind}.summary.csv"), check_dtype=False)
    assert (model.terms, model.adjust_for, model.cluster) == ("flexible", ["sex"], "family")
    assert model.read_options_ == {"na_values": ["-9"]}
    assert model.outcome_options_ == {"horizon": "2"}
    assert view(model).flexible
    assert view(model).weighted
    assert list(view(model).profile.levels[4]) == ["current", "never", "past"]


@pytest.mark.parametrize("kind", KINDS)
def test_a_model_of_format_1_migrates_whole(kind, tmp_path):
    old = timefuse.load(OLD / f"{kind}.tfz")
    old.save(tmp_path / "new.tfz")
    new = timefuse.load(tmp_path / "new.tfz")
    np.testing.assert_allclose(predictions(new), np.loadtxt(OLD / f"{kind}.predictions.txt"), rtol=0, atol=1e-12)
    assert vars(new).keys() == vars(old).keys()
    assert new.feature_names_in_.tolist() == list(pd.read_csv(OLD / "visits.csv"))
    assert view(new).profile is None
    np.testing.assert_array_equal(view(new).totals, view(new).counts)
