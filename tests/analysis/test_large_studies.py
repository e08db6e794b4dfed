"""What a large study spares itself: further folds, and fits that tuning has made already."""

import gc

import numpy as np
import pytest

import timefuse as tf
from benchmarks import truths
from timefuse.estimators import problem

pytestmark = [pytest.mark.filterwarnings("ignore::timefuse.DataWarning"), pytest.mark.usefixtures("blank_figures")]

KEYS = {"subject": "id", "time": "age"}
VISITS = truths.curved(400)[0]
QUICK = KEYS | {"outcome": "y", "nested": False, "lambda1": [0.01, 0.003], "lambda2": [0.5], "lambda0": [0.5]}


def n_folds(result):
    return sum(name.startswith("split") for name in result.model.cv_results_)


@pytest.mark.parametrize(
    ("beyond_limit", "options", "inner", "outer"),
    [(0, {}, 3, 3), (-1, {}, 5, 5), (0, {"folds": 2}, 2, 3), (0, {"outer_folds": 2}, 3, 2)],
)
def test_a_very_large_study_has_three_folds_unless_told_otherwise(
    beyond_limit, options, inner, outer, monkeypatch, tmp_path
):
    with_rarer_outcome = VISITS.loc[VISITS["y"] != VISITS["y"].mode()[0], "id"].nunique()
    monkeypatch.setattr("timefuse.analysis.estimator._VERY_LARGE", with_rarer_outcome - beyond_limit)
    result = tf.analyse(VISITS, **QUICK, terms="linear", out=tmp_path / "run", **options)
    report = (tmp_path / "run" / "report.html").read_text(encoding="utf-8")
    assert n_folds(result) == inner
    assert f"{inner}-fold cross-validation" in report and f"in {outer} held-out folds" in report


def test_fixed_penalties_get_the_three_folds_too(monkeypatch, tmp_path):
    monkeypatch.setattr("timefuse.analysis.estimator._VERY_LARGE", 1)
    tf.analyse(VISITS, **KEYS, outcome="y", lambda1=0.01, lambda2=0.5, out=tmp_path / "run")
    assert "in 3 held-out folds" in (tmp_path / "run" / "report.html").read_text(encoding="utf-8")


@pytest.fixture
def screened_rows(monkeypatch):
    """Every fit counts as large. Lists the number of rows of each training set whose terms are screened."""
    monkeypatch.setattr("timefuse.resampling.refitting._ROUGH_FROM", 0)
    sizes, screen = [], problem.with_screened_terms

    def counted(study, *others):
        sizes.append(len(study.rows))
        return screen(study, *others)

    monkeypatch.setattr(problem, "with_screened_terms", counted)
    return sizes


def test_held_out_fits_go_on_from_the_tuning_and_predict_as_fresh_ones(screened_rows):
    result = tf.analyse(VISITS, **QUICK | {"lambda2": None})
    assert result.model.best_params_["terms"] == "flexible"
    assert len(screened_rows) == 5 + 1
    fresh = tf.evaluate(result.model, VISITS.drop(columns="y"), VISITS["y"], retune=False)
    assert len(screened_rows) == 5 + 1 + 5
    np.testing.assert_allclose(result.performance.predictions, fresh.predictions, atol=0.005)


def test_a_fold_with_censoring_weights_of_its_own_takes_no_fit_from_the_tuning(monkeypatch, screened_rows):
    """The tuning's weights were learned from the held-out subjects too."""
    visits = truths.censored(400)[0]
    options = QUICK | {"outcome": None, "event_time": "end", "event": "event", "horizon": 10, "time_step": 4}
    usual = tf.analyse(visits, **options).performance.predictions
    monkeypatch.setattr("timefuse.selection.crossval.CrossValidation.leave_fits", lambda *_: None)
    np.testing.assert_array_equal(usual, tf.analyse(visits, **options).performance.predictions)


@pytest.mark.parametrize("thresholds", [(700, 10, 10), (0, 10, 10)])
def test_the_garbage_collector_gets_its_settings_back(thresholds, tmp_path):
    before = gc.get_threshold()
    gc.set_threshold(*thresholds)
    given = gc.get_threshold()
    try:
        tf.analyse(VISITS, **KEYS, outcome="y", lambda1=0.01, lambda2=0.5, outer_folds=0, out=tmp_path / "run")
        assert gc.get_threshold() == given
    finally:
        gc.set_threshold(*before)
