"""What must hold however a study is stated, over random valid combinations of options."""

import numpy as np
import pandas as pd
import pytest
from studies_in_many_ways import CHOICES, QUICK, VISITS, Way, small_cohort, with_habits

import timefuse as tf
from timefuse.analysis import steps
from timefuse.analysis.cohort import prepare_cohort
from timefuse.options.catalogue import Options

pytestmark = [pytest.mark.filterwarnings("ignore::timefuse.DataWarning"), pytest.mark.usefixtures("blank_figures")]

EXTRAS = [
    {"cox": True},
    {"time_step": 5},
    {"recode": {"treated": {0: "placebo", 1: "drug"}}},
    {"labels": {"score": "Frailty"}},
    {"valid_range": "weight=60:90"},
    {"categorical": "treated"},
    {"adjust_for": "score"},
    {"exposure": "treated"},
    {"predictors": "score,weight,treated"},
    {"history": "weight"},
    {"censoring_weights": False},
    {"cluster": "treated,score"},
    {"intervals": True},
    {"base_class": "1"},
]


def draw(seed, n=150):
    rng = np.random.default_rng(seed)
    return with_habits(small_cohort(seed, n), seed), Way.draw(rng), rng


def some_extras(rng, extras):
    return {name: value for extra in extras if rng.random() < 0.3 for name, value in extra.items()}


@pytest.mark.parametrize("seed", range(40))
def test_each_way_to_state_a_study_gives_the_true_labels(seed):
    visits, way, _ = draw(seed)
    table, options = way.state(visits)
    cohort = prepare_cohort(table, Options.read(options | {"censoring_weights": False}))
    found = cohort.X.assign(label=cohort.y)[cohort.used]

    chosen = visits.query(CHOICES[way.where])
    dies, lives = chosen.eval("died == 1 and end <= age + 4"), chosen.eval("end >= age + 4")
    expected = chosen.assign(label=np.where(dies, "1", "none"))[dies | lives]
    rows = [sorted(zip(x["id"], x["age"], x["label"], strict=True)) for x in (found, expected)]
    assert rows[0] == rows[1], way
    assert (cohort.flow.rows_read, cohort.flow.subjects_read) == (len(chosen), chosen["id"].nunique())


@pytest.mark.parametrize("seed", range(100, 110))
def test_a_saved_model_gives_its_training_file_the_fitted_risks_and_labels(seed, tmp_path):
    visits, way, rng = draw(seed)
    table, options = way.state(visits)
    options |= some_extras(rng, EXTRAS[:11])
    table.to_csv(tmp_path / "table.csv", index=False)
    result = tf.analyse(tmp_path / "table.csv", **options, **QUICK)
    result.model.save(tmp_path / "model.tfz")
    cohort = prepare_cohort(tmp_path / "table.csv", Options.read(options))
    fitted = result.model.predict(cohort.X) if "cox" in options else result.model.predict_proba(cohort.X)[:, 0]
    fitted = cohort.X[["id", "age"]].assign(fitted=fitted)[cohort.used]

    predicted = result.predict(tmp_path / "table.csv", join=options.get("join")).astype({"id": int, "age": float})
    both = fitted.astype({"id": int, "age": float}).merge(predicted)
    assert len(both) == len(fitted)
    np.testing.assert_allclose(both["risk_score" if "cox" in options else "probability_1"], both["fitted"], atol=1e-9)
    validated = tf.validate(tmp_path / "model.tfz", tmp_path / "table.csv", join=options.get("join"))
    assert pd.DataFrame(validated._run.y).equals(pd.DataFrame(cohort.chosen_y))
    assert validated.performance.predictions.index.equals(cohort.chosen_y.index)


@pytest.mark.parametrize("seed", range(200, 204))
def test_renaming_columns_and_levels_changes_no_number(seed):
    visits, way, rng = draw(seed, n=300)
    table, options = way._replace(layout="long", where=None).state(visits)
    options |= some_extras(rng, EXTRAS[:2])
    table["arm"] = np.array(["a", "b", "c"])[table["id"] % 3]
    names = rng.permutation(["per protocol", "x=1", "dose per day", "rose by 5", "Skipped", "b against a"])
    columns = dict(zip(["score", "weight", "arm", "smokes"], names, strict=False))
    levels = dict(zip("abc", sorted(rng.choice(names, 3, replace=False), key=str.casefold), strict=True))
    renamed = table.assign(arm=table["arm"].map(levels), sex=table["sex"].map({"F": "N", "M": "S"}))

    def numbers(data, exposure):
        result = tf.analyse(data, **options, **QUICK, exposure=[exposure])
        tables = (result.findings, result.exposure, result.associations, result.predict(data))
        return [part.select_dtypes("number").to_numpy(float) for part in tables]

    for found, expected in zip(
        numbers(renamed.rename(columns=columns), columns["arm"]), numbers(table, "arm"), strict=True
    ):
        np.testing.assert_allclose(found, expected, rtol=1e-7)


@pytest.mark.parametrize("seed", range(300, 308))
def test_every_combination_saves_its_report_or_stops_before_the_long_work(seed, tmp_path, monkeypatch):
    visits, way, rng = draw(seed)
    table, options = way.state(visits)
    began, begin = [], steps.begin_claims
    monkeypatch.setattr(steps, "begin_claims", lambda *arguments: began.append(True) or begin(*arguments))
    try:
        tf.analyse(table, **options, **some_extras(rng, EXTRAS), **QUICK | {"outer_folds": 2}, out=tmp_path / "run")
    except tf.InputError:
        assert not began
    else:
        assert (tmp_path / "run/report.html").stat().st_size and (tmp_path / "run/model.tfz").exists()


@pytest.mark.parametrize("more", [{"exposure": "stage"}, {"exposure": "treated", "by": "stage", "cox": True}])
def test_without_gaps_where_gives_the_numbers_of_rows_chosen_beforehand(more):
    visits = small_cohort(0)
    visits["stage"] = np.random.default_rng(0).choice(["a", "b", "c"], len(visits))
    options = VISITS | QUICK | more | {"outer_folds": 2, "censoring_weights": False}  # they use the time since entry
    found = tf.analyse(visits, **options, where="stage=b,c")
    expected = tf.analyse(visits.query("stage != 'a'"), **options)
    for table in ("findings", "exposure", "associations"):
        pd.testing.assert_frame_equal(getattr(found, table), getattr(expected, table), rtol=1e-6)
    pd.testing.assert_frame_equal(found.model.summary(), expected.model.summary(), atol=1e-4)
    pd.testing.assert_frame_equal(found._run.characteristics.table, expected._run.characteristics.table)
