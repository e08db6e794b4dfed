"""Ordinary things to ask of an ordinary table."""

import numpy as np
import pandas as pd
import pytest

import timefuse as tf

pytestmark = pytest.mark.filterwarnings("ignore::timefuse.DataWarning")

QUICK = {"lambda1": 0.01, "lambda2": 0.01, "outer_folds": 0}


@pytest.fixture(scope="module")
def ratings():
    rng = np.random.default_rng(0)
    x = rng.normal(size=300)
    grade = np.digitize(x + rng.logistic(size=300), [0, 1.5, 2.5])
    return pd.DataFrame({"age": rng.choice([60, 70], 300), "x": x, "cdr": np.array([0, 0.5, 1, 2])[grade]})


def test_a_rating_with_half_points_has_a_class_for_each(ratings):
    result = tf.analyse(ratings, outcome="cdr", base_class=0.0, **QUICK)
    assert result.model.classes_.tolist() == ["0", "0.5", "1", "2"]
    for later in (ratings, ratings[ratings["cdr"] != 0.5]):
        risks = pd.DataFrame(result.model.predict_proba(later[["age", "x"]]), columns=[0, 0.5, 1, 2])
        of_own_class = risks.to_numpy()[np.arange(len(later)), risks.columns.get_indexer(later["cdr"])]
        scores = tf.validate(result.model, later)
        assert scores.scores["log_loss"].iloc[0] == pytest.approx(-np.log(of_own_class).mean())
    with pytest.raises(tf.InputError, match="continuous"):
        tf.analyse(ratings, outcome="x", **QUICK)


def test_scores_are_saved_though_their_report_fails(ratings, tmp_path, monkeypatch):
    scores = tf.validate(tf.analyse(ratings, outcome="cdr", **QUICK), ratings)
    monkeypatch.setattr("timefuse.report.page.write_validation", lambda *_: 1 / 0)
    with pytest.warns(RuntimeWarning, match="ZeroDivisionError"):
        scores.save(tmp_path / "out")
    assert len(pd.read_csv(tmp_path / "out" / "scores.csv")) == len(scores.scores)


def test_the_time_may_be_named_among_the_confounders(ratings):
    table = ratings.assign(ill=1 * (ratings["cdr"] > 0)).drop(columns="cdr")
    study = QUICK | {"time": "age", "outcome": "ill", "exposure": "x"}
    pd.testing.assert_frame_equal(
        tf.analyse(table, **study, adjust_for="Age").exposure, tf.analyse(table, **study).exposure
    )


@pytest.mark.parametrize(
    "text", ["id,sex\n1,f\n2,m,x,y\n3,f\n", "id,sex\n", "1,2\n2,3\n", "id,sex\n1,2.5\n2,inf\n", "key,sex\n1,f\n"]
)
def test_an_error_in_a_joined_file_names_that_file(tmp_path, text):
    (tmp_path / "people.csv").write_text(text)
    visits = pd.DataFrame({"id": [1, 2], "age": [70, 71]})
    with pytest.raises(tf.InputError, match=r"people\.csv"):
        tf.read_cohort(visits, subject="id", time="age", join=tmp_path / "people.csv")
