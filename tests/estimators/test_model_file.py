import json
import zipfile
from dataclasses import fields
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from samples import KEYS, messy_cohort, messy_survival
from sklearn.model_selection import GroupKFold

from timefuse import CoxFusedLassoCV, InputError, MultinomialFusedLasso, MultinomialFusedLassoCV, load
from timefuse.estimators import archive, schema
from timefuse.estimators.view import view

RELEASE = Path(__file__).parents[1] / "release"
X, Y = messy_cohort()
DATED = X.assign(age=pd.to_datetime((1940 + X["age"]).astype(str)), bmi=pd.cut(X["bmi"], 3), pulse=X["pulse"] > 0)


@pytest.fixture
def saved(tmp_path):
    MultinomialFusedLasso(**KEYS).fit(X, Y).save(tmp_path / "model.tfz")
    return tmp_path / "model.tfz"


def rewrite(path, change):
    with zipfile.ZipFile(path) as old:
        members = {name: old.read(name) for name in old.namelist()}
    document = json.loads(members["model.json"])
    change(document)
    with zipfile.ZipFile(path, "w") as new:
        for name, content in (members | {"model.json": json.dumps(document)}).items():
            new.writestr(name, content)


@pytest.mark.parametrize(
    ("model", "visits", "outcome"),
    [
        (MultinomialFusedLasso(**KEYS, solver="paper", tol=1e-3, penalty_factor={"bmi": 0}), X, Y),
        (MultinomialFusedLasso(**KEYS, time_step=pd.Timedelta(days=100), trend_order=1), DATED, Y == "death"),
        (MultinomialFusedLasso(time=0), X[["age", "memory", "gait"]].to_numpy(), Y.factorize()[0]),
        (MultinomialFusedLassoCV(**KEYS, lambda1=(0.1, 0.01), groups={"body": ["bmi", "pulse"]}), X, Y),
        (MultinomialFusedLasso(**KEYS, terms="flexible", adjust_for=["sex"]), X, Y.rename("status")),
        (CoxFusedLassoCV(**KEYS), *messy_survival()),
    ],
)
def test_a_loaded_model_is_the_saved_one(model, visits, outcome, tmp_path):
    model.fit(visits, outcome).save(tmp_path / "model.tfz")
    loaded = load(tmp_path / "model.tfz")
    assert type(loaded) is type(model)
    assert vars(loaded).keys() == vars(model).keys()
    assert loaded.get_params() == model.get_params()
    method = "predict_proba" if hasattr(model, "classes_") else "predict"
    np.testing.assert_array_equal(getattr(loaded, method)(visits), getattr(model, method)(visits))
    pd.testing.assert_frame_equal(loaded.summary(), model.summary())


def test_holds_no_ids_no_splits_and_not_the_row_of_a_lone_visitor(tmp_path):
    lone = X.iloc[[0]].assign(id="LONER", age=99, memory=123.456, gait=654.321)
    visits, outcome = pd.concat([X, lone], ignore_index=True), [*Y, "death"]
    splits = list(GroupKFold(3).split(visits, groups=visits["id"]))
    MultinomialFusedLassoCV(**KEYS, cv=splits, lambda1=0, lambda2=1).fit(visits, outcome).save(tmp_path / "m.tfz")
    with zipfile.ZipFile(tmp_path / "m.tfz") as members:
        content = b"".join(members.read(name) for name in members.namelist())
    for secret in (b"LONER", b"P001", np.float64(123.456).tobytes(), np.float64(654.321).tobytes()):
        assert secret not in content
    assert load(tmp_path / "m.tfz").cv == 3


def test_a_column_that_few_subjects_have_gives_none_of_them_away(tmp_path):
    few = pd.Series({0: 123.456, 10: 654.321, 20: 987.125}).reindex(X.index)
    model = MultinomialFusedLasso(0, 1, terms="flexible", lambda_ridge=0.1, **KEYS).fit(X.assign(few=few), Y)
    model.save(tmp_path / "m.tfz")
    with zipfile.ZipFile(tmp_path / "m.tfz") as members:
        content = b"".join(members.read(name) for name in members.namelist())
    assert not any(np.float64(value).tobytes() in content for value in few.dropna())
    assert np.isnan(view(model).profile.mean[-1])


@pytest.mark.parametrize("options", [{}, {"terms": "flexible"}, {"standardize": False}])
@pytest.mark.parametrize("weighted", [False, True])
def test_the_training_summaries_are_those_of_the_labelled_rows(options, weighted, tmp_path):
    y, weights = Y.mask(X.index % 4 == 0).rename("status"), 1.0 + weighted * (X.index.to_numpy() % 3)
    MultinomialFusedLasso(lambda0=0.1, **KEYS, **options).fit(X, y, weights).save(tmp_path / "m.tfz")
    seen, rows = view(load(tmp_path / "m.tfz")), X[y.notna()].iloc[:, 2:]
    numbers = rows.assign(smoking=np.nan)
    expected = [rows.isna().mean(), numbers.mean(), numbers.std(ddof=0)]
    np.testing.assert_allclose([seen.profile.missing, seen.profile.mean, seen.profile.deviation], expected)
    assert seen.profile.levels == {4: rows["smoking"].value_counts(normalize=True).to_dict()}
    np.testing.assert_allclose(seen.totals, pd.crosstab(X["age"], y, weights, aggfunc="sum"))
    assert (seen.weighted, seen.outcome_name) == (weighted, "status")


def test_a_damaged_file_is_refused_or_still_the_same_model(saved):
    whole, expected = saved.read_bytes(), load(saved).predict_proba(X)
    refused = 0
    for place in range(0, len(whole), 47):
        for content in (whole[:place], whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :]):
            saved.write_bytes(content)
            try:
                model = load(saved)
            except InputError:
                refused += 1
            else:
                np.testing.assert_array_equal(model.predict_proba(X), expected)
    assert refused > len(whole) / 47


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda document: document.update(format_version=1000), "newer timefuse"),
        (lambda document: document.update(estimator="os.system"), "damaged"),
        (lambda document: document["state"].pop("coef_"), "damaged"),
        (lambda document: document["state"].update(predict=1), "damaged"),
        (lambda document: document["state"].update(intercept_=document["state"]["scale_"]), "damaged"),
    ],
)
def test_newer_and_inconsistent_files(saved, change, message):
    rewrite(saved, change)
    with pytest.raises(InputError, match=message):
        load(saved)


def places(node):
    """Each (container, key) of a JSON document. Of a long list, the first two items do."""
    for key in node if isinstance(node, dict) else range(min(len(node), 2)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from places(node[key])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "name", ["models_v2/MultinomialFusedLasso", "models_v2/CoxFusedLassoCV", "models_v1/CoxFusedLasso"]
)
def test_any_edit_gives_one_plain_message_or_a_model_that_works(name, tmp_path):
    with zipfile.ZipFile(RELEASE / f"{name}.tfz") as old:
        members = {member: old.read(member) for member in old.namelist()}
    document, visits = json.loads(members["model.json"]), pd.read_csv(RELEASE / "models_v1/visits.csv")
    edits, random, refused = (
        [0, -1, 99, 1.5, "text", None, [], [[1]], {"array": "arrays/1.npy"}],
        np.random.default_rng(0),
        0,
    )
    for node, key in list(places(document)):
        original, node[key] = node[key], edits[random.integers(len(edits))]
        with zipfile.ZipFile(tmp_path / "edited.tfz", "w") as new:
            for member, content in (members | {"model.json": json.dumps(document)}).items():
                new.writestr(member, content)
        node[key] = original
        try:
            model = load(tmp_path / "edited.tfz")
            assert len(model.predict(visits)) == len(visits)
            assert len(view(model).strengths()) >= model.summary()["predictor"].nunique()
        except InputError:
            refused += 1
    assert refused > 50


@pytest.mark.parametrize("step", [0, -1, "one", {"float": "nan"}])
def test_an_edited_time_step_is_refused(saved, step):
    rewrite(saved, lambda document: document["state"]["_timeline"]["Timeline"].update(step=step))
    with pytest.raises(InputError, match=r"damaged.*'step'"):
        load(saved)


def test_the_schema_has_every_field():
    for kind, entries in schema.RECORDS.values():
        assert {field.name for field in fields(kind)} == {entry.attribute or key for key, entry in entries.items()}


def test_the_unpacked_size_is_limited(saved, monkeypatch):
    monkeypatch.setattr(archive, "MAX_MODEL_BYTES", 1000)
    with pytest.raises(InputError, match="unpacks to"):
        load(saved)


def test_a_failed_save_keeps_the_earlier_file(saved, monkeypatch):
    before, model = saved.read_bytes(), load(saved)

    def full_disk(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(zipfile.ZipFile, "writestr", full_disk)
    with pytest.raises((OSError, InputError), match="No space"):
        model.save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


def test_the_folder_of_a_run_points_to_its_model(tmp_path):
    (tmp_path / "model.tfz").touch()
    with pytest.raises(InputError, match=r"folder of a run.*model\.tfz"):
        load(tmp_path)
