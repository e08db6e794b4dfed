"""The Python call, the command and the study file are one job."""

import json
import pickle
import shlex
import tomllib
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from samples import messy_cohort

import timefuse as tf
from benchmarks import truths
from timefuse.cli import main
from timefuse.options.catalogue import Options
from timefuse.options.study_file import read_study_file, study_text
from timefuse.reading.log import Log
from timefuse.reading.pipeline import read_table
from timefuse.reading.read_options import ReadOptions

pytestmark = [pytest.mark.filterwarnings("ignore::timefuse.DataWarning"), pytest.mark.usefixtures("blank_figures")]

X, Y = messy_cohort()
QUICK = {"subject": "id", "time": "age", "lambda1": 0.01, "lambda2": 0.5, "lambda0": 0.5, "subsamples": 1}
FLAGS = Options.read(QUICK).as_flags()
EVENTS = {"event_time": "end", "event": "event", "horizon": 10}


def run(command):
    return main(shlex.split(command))


def files(folder):
    return {
        path.relative_to(folder).as_posix(): path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()
    }


@pytest.fixture(autouse=True)
def visits(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    X.assign(status=Y).to_csv("visits.csv", index=False)


def test_the_call_the_command_and_the_study_file_write_the_same_files():
    result = tf.analyse("visits.csv", outcome="status", **QUICK)
    result.save("python")
    assert run(f"fit visits.csv {FLAGS} --outcome status --out command") == 0
    assert files("python") == files("command")
    assert run("fit command/study.toml --out again") == 0
    assert [name for name, content in files("again").items() if content != files("command")[name]] == ["run.json"]

    assert run("predict command/model.tfz visits.csv --out p.csv") == 0
    pd.testing.assert_frame_equal(
        result.predict("visits.csv").astype({"id": str}), pd.read_csv("p.csv", keep_default_na=False), check_dtype=False
    )
    of_frame = tf.analyse(pd.read_csv("visits.csv"), outcome="status", **QUICK)
    pd.testing.assert_frame_equal(of_frame.findings, result.findings)
    assert "memory" in repr(result)
    assert "<table" in result._repr_html_()
    assert b"P017" not in pickle.dumps(result)


def test_flags_override_a_study_file_which_is_never_replaced(capsys):
    Path("s").mkdir()
    text = '# mine\ndata = "../visits.csv"\noutcome = "status"\nouter-folds = 0\n'
    text += "".join(f"{name} = {value!r}\n" for name, value in QUICK.items())
    Path("s/study.toml").write_text(text, encoding="utf-8-sig")
    assert tf.analyse("s/study.toml", lambda1=0.2).model.lambda1 == 0.2
    assert run("fit s/study.toml --lambda1 0.2 --out s") == 2
    assert "is an input" in capsys.readouterr().err
    assert run("fit s/study.toml --out s") == 0
    assert Path("s/study.toml").read_text(encoding="utf-8-sig") == text


def test_every_kind_of_option_survives_flags_and_a_study_file(tmp_path):
    options = Options.read(
        {
            "exclude": ["a, b", 'c "d"', "é\\"],
            "na_values": {None: [-9, "<=5"], "mmse": 99},
            "events": {"late death": "died, at"},
            "groups": {"lipids": "hdl,ldl"},
            "penalty_factor": {"a=b": 0.5},
            "lambda1": np.array([0.1, 0.025]),
            "horizon": pd.Timedelta(weeks=26),
            "time_order": {"bl": 0, "m6": 6},
            "censoring_weights": False,
            "wide_pattern": "r{time},{name}",
            "delimiter": "\t",
            "base_class": 0,
            "subject": ["site", "id, local"],
            "where": {"etype": [2, 3]},
            "valid_range": "sbp=60:260",
            "reference": {"smoking": "never"},
            "history": ["bmi", "lab_*"],
            "interactions": False,
        }
    )
    assert Options.read_typed(options.as_typed()) == options
    Path("study.toml").write_text(study_text(tmp_path / "visits.csv", options, tmp_path), encoding="utf-8")
    assert read_study_file(Path("study.toml")) == (Path("visits.csv"), options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizn": 5}, "Did you mean 'horizon'"),
        ({"folds": 2.5}, "`folds` must be a whole number"),
        ({"cox": "no"}, "`cox` must be true or false"),
        ({"subject": None}, "`subject` is required"),
        ({"folds": 500}, "`folds` asks for 500"),
        ({"weights": "bmi"}, "`weights`: column 'bmi' is missing, negative"),
    ],
)
def test_messages_spell_options_as_keywords(options, message):
    with pytest.raises(tf.InputError, match=message) as caught:
        tf.analyse("visits.csv", **{"subject": "id", "time": "age", "outcome": "status"} | options)
    assert "--" not in str(caught.value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('subject = "id"', "must name the cohort"),
        ("data = visits", "not valid TOML"),
        ('data = "v"\ntme = 1', "'time'"),
    ],
)
def test_a_bad_study_file_is_named(text, message):
    Path("bad.toml").write_text(text)
    with pytest.raises(tf.InputError, match=f"bad.toml.*{message}"):
        tf.analyse("bad.toml")


def test_warnings_are_raised_and_kept_even_when_ignored():
    visits, options = X.assign(status=Y, same=1), QUICK | {"outcome": "status", "outer_folds": 0}
    with pytest.warns(tf.DataWarning, match="constant: 'same'") as raised:
        tf.analyse(visits, **options)
    assert raised[0].filename == __file__
    with warnings.catch_warnings(action="ignore"):
        assert any("constant: 'same'" in text for text in tf.analyse(visits, **options).warnings)


def test_risks_are_weighted_for_censoring_unless_asked_not_to():
    visits, truth = truths.censored(n=1500)
    options = QUICK | EVENTS | {"lambda1": 0.002, "weighting": "equal", "outer_folds": 0}
    results = [tf.analyse(visits, **options, **more) for more in ({}, {"censoring_weights": False})]
    weighted, plain = (1 - result.predict(visits)["probability_none"].mean() - (truth > 0).mean() for result in results)
    assert abs(weighted) < 0.02 < 0.04 < plain
    assert set(results[0].findings["predictor"]) == {"x0", "x1"}


def test_survey_weights_clusters_and_confounders_reach_the_findings():
    number = X["id"].str[1:].astype(int)
    visits = X.assign(w=1000.0 * (1 + number % 3), family=number // 2)
    design = {"cluster": "family", "adjust_for": ["sex"]}
    result = tf.analyse(visits.assign(status=Y), outcome="status", weights="w", **design, **QUICK)
    keys = {"time": "age", "subject": "id", "sample_weight": visits["w"]}
    pd.testing.assert_frame_equal(result.findings, tf.find_effects(visits.drop(columns="w"), Y, **keys, **design))
    assert {"w", "family"}.isdisjoint(result.model.predictors_)
    assert len(result.predict(X)) == len(X)


def test_a_value_recorded_only_after_the_event_changes_nothing():
    visits, _ = truths.censored(n=300)
    after = visits[visits["event"] > 0].drop_duplicates("id").assign(age=lambda rows: rows["end"], diagnosed=1)
    visits = pd.concat([visits, after, after.assign(age=after["age"] + 1)], ignore_index=True)
    visits["diagnosed"] *= visits["end"]
    tables = (visits, visits.drop(columns="diagnosed"))
    leaky, clean = (tf.analyse(table, time_step=1, **QUICK, **EVENTS).performance.scores for table in tables)
    pd.testing.assert_frame_equal(leaky, clean)


def test_validation_scores_the_saved_model_without_refitting():
    visits, other = (truths.censored(n=500, seed=seed)[0] for seed in (0, 1))
    result = tf.analyse(visits, outer_folds=0, out="run", **QUICK, **EVENTS)
    other.assign(x0=3 - other["x0"], x1=3 - other["x1"], site=other["id"] % 2).to_csv("reversed.csv", index=False)
    assert run("validate run/model.tfz reversed.csv --by site --out check") == 0
    record = json.loads(Path("check/run.json").read_text())
    same = tf.validate(result, other, censoring_weights=False)
    assert record["performance"]["scores"]["timefuse"]["auc_same_time"] < 0.5 < same.scores["auc_same_time"][0]
    assert sorted(record["shifted"]) == ["x0", "x1"]
    assert [group["group"] for group in record["groups"]] == ["0", "1"]

    y = tf.make_outcome(other, subject="id", time="age", **EVENTS).y.dropna()
    chances = result.predict(other)
    loss = -np.mean([np.log(chances.at[row, f"probability_{label}"]) for row, label in y.items()])
    assert same.scores["log_loss"][0] == pytest.approx(loss)
    assert run("validate run/model.tfz reversed.csv --out run --overwrite") == 2


def test_a_model_of_format_1_asks_for_the_outcome(capsys):
    folder = Path(__file__).parents[1] / "release/models_v1"
    model, visits = tf.load(folder / "MultinomialFusedLasso.tfz"), pd.read_csv(folder / "visits.csv")
    visits.assign(later=model.predict(visits)).to_csv("old.csv", index=False)
    command = f"validate {shlex.quote(str(folder))}/MultinomialFusedLasso.tfz old.csv --out check"
    assert run(command) == 2
    assert "--outcome" in capsys.readouterr().err
    assert run(f"{command} --outcome later") == 0
    assert json.loads(Path("check/run.json").read_text())["performance"]["scores"]["timefuse"]["misclassification"] == 0


def test_inspect_writes_a_study_to_edit_and_fit(capsys):
    import exports

    tables = dict(exports.tables())
    tables["codes_high"].to_csv("coded.csv", index=False)
    assert run("inspect coded.csv") == 0
    assert "--na-values sbp=888" in capsys.readouterr().out
    text = Path("study.toml").read_text(encoding="utf-8")
    guessed = {"data": "coded.csv", "subject": "id", "time": "age", "event_time": "end", "event": "event"}
    written = tomllib.loads(text)
    assert any(codes.startswith("sbp=888") for codes in written.pop("na_values"))
    assert written == guessed | {"predictors": ["sex", "bmi", "sbp", "crp"]}
    assert run("inspect coded.csv") == 0
    assert Path("study-2.toml").exists()

    Path("unsettled.toml").write_text(text.replace("\nna_values", "\n# na_values"), encoding="utf-8")
    with pytest.raises(tf.InputError, match="888"):
        tf.analyse("unsettled.toml", horizon=4)
    findings = tf.analyse("study.toml", horizon=4, outer_folds=0, **QUICK).findings
    assert findings.loc[findings["predictor"] == "sbp", "lower"].min() > 1


def test_a_wide_frame_is_read_in_place_and_left_as_it_was():
    visits = tf.simulate_cohort(60, 70)[0].rename(lambda row: row + 5)
    visits["noise_2"] = visits["noise_2"].fillna(-999)
    options = {"subject": "id", "time": "age", "exclude": ["noise_1"], "na_values": ["-999"]}
    before, reading = visits.copy(), ReadOptions(**options)
    shared, copied = (read_table(visits, reading, Log(), share).frame for share in (True, False))
    pd.testing.assert_frame_equal(shared, copied)
    assert np.shares_memory(shared["noise_3"], visits["noise_3"])
    assert not np.shares_memory(copied["noise_3"], visits["noise_3"])
    tf.analyse(visits, outcome="status", horizon=10, absorbing="death", lambda1=0.1, lambda2=1.0, **options)
    pd.testing.assert_frame_equal(visits, before)
