"""What each predictor adds to a visit's prediction."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import sparse
from scipy.special import expit

import timefuse
from timefuse import CoxFusedLasso, InputError, MultinomialFusedLasso, plots
from timefuse.cli import main

KEYS = {"time": "age", "subject": "id"}


def totals(explanation):
    """(rows, classes)."""
    return explanation.pivot_table("contribution", "row", "class", "sum").loc[explanation["row"].unique()]


def log_odds(model, X):
    logs = pd.DataFrame(np.log(model.predict_proba(X)), columns=model.classes_)
    return logs.sub(logs[model.base_class_], axis=0).drop(columns=model.base_class_)


@pytest.fixture(scope="module")
def visits():
    """Risk has a U in `bmi`, and rises with `sbp` × `sugar`, with smoking, with age's `drift`, and with a gap."""
    rng, n = np.random.default_rng(0), 3000
    X = pd.DataFrame({"id": np.arange(n) // 3, "age": 60 + np.arange(n) % 3})
    X[["bmi", "sbp", "sugar", "noise"]] = rng.normal(size=(n, 4))
    X["drift"] = rng.normal(size=n) + 2 * (X["age"] - 60)
    X["smoking"] = rng.choice(["never", "former", "current"], n, p=[0.6, 0.2, 0.2])
    lacking = rng.random(n) < 0.15
    eta = X.eval("0.8 * bmi**2 + 1.2 * sbp * sugar + 0.5 * sbp + 0.5 * sugar + 0.6 * (drift - 2 * (age - 60)) - 2")
    eta += 1.0 * (X["smoking"] == "current") + 0.5 * (X["smoking"] == "former") + 1.5 * lacking
    y = np.where(rng.random(n) < expit(eta), "ill", np.where(rng.random(n) < expit(X["sbp"] - 2), "dead", "well"))
    return X.assign(bmi=X["bmi"].mask(lacking)), y


@pytest.fixture(scope="module")
def model(visits):
    terms = {"terms": "flexible", "history": ["sbp"], "interactions": True}
    return MultinomialFusedLasso(lambda1=0.004, lambda2=1, base_class="well", **KEYS, **terms).fit(*visits)


def test_contributions_sum_to_the_log_odds_with_a_line_for_each_predictor_and_product(model, visits):
    X = visits[0].sample(frac=1, random_state=0)
    explanation = model.explain(X)
    assert list(explanation) == ["row", "class", "predictor", "value", "contribution"]
    assert {"curve", "gap", "product"} <= set(model.summary()["shape"])
    assert totals(explanation).index.tolist() == X.index.tolist()
    assert totals(explanation).to_numpy() == pytest.approx(log_odds(model, X).to_numpy(), abs=1e-10)
    assert not explanation.duplicated(["row", "class", "predictor"]).any()
    products = {name for name in explanation["predictor"] if " × " in name}
    assert products & {"sbp × sugar", "sugar × sbp"}
    assert set(explanation["predictor"]) - products <= {"(baseline)", *X}
    for name in ("bmi", "smoking"):
        lines = explanation[(explanation["predictor"] == name) & (explanation["class"] == "ill")]
        assert list(map(str, lines["value"])) == list(map(str, X[name]))


def test_the_typical_person_of_each_age_has_only_a_baseline(visits):
    X, y = visits
    model = MultinomialFusedLasso(lambda1=0.004, lambda2=1, terms="flexible", interactions=True, **KEYS).fit(X, y)
    typical = X.drop(columns="smoking").groupby("age").median().reset_index().assign(id=[0, 1, 2], smoking="never")
    explanation = model.explain(typical).set_index("predictor")["contribution"]
    assert "drift" in explanation
    assert explanation.drop("(baseline)").abs().max() < 0.01


def test_a_contribution_is_what_the_prediction_loses_if_that_predictor_alone_is_made_typical(model, visits):
    X = visits[0].query("age == 60")
    lines = model.explain(X).query("`class` == 'ill'").set_index("predictor")["contribution"]
    for name, typical in (("smoking", "never"), ("bmi", X["bmi"].median())):
        lost = log_odds(model, X)["ill"] - log_odds(model, X.assign(**{name: typical}))["ill"]
        products = lines[lines.index.str.contains(f"{name}.* × | × {name}")]
        assert products.empty
        assert lines[name].to_numpy() == pytest.approx(lost.to_numpy(), abs=0.01)


def test_cox_contributions_sum_to_the_risk_score_also_for_start_stop_rows(visits):
    X, y = visits[0][:900], visits[1][:900]
    ends = np.random.default_rng(0).uniform(0.1, 1, len(X))
    for outcome in (np.c_[ends, y == "ill"], np.c_[X["age"], X["age"] + ends, y == "ill"]):
        model = CoxFusedLasso(lambda1=0.01, **KEYS).fit(X, outcome)
        assert totals(model.explain(X))["event"].to_numpy() == pytest.approx(model.predict(X), abs=1e-10)


def test_sparse_spread_and_repeated_labels_are_explained_alike(model, visits):
    frames = pytest.importorskip("dask.dataframe")
    X = visits[0][:60]
    expected = model.explain(X)
    pd.testing.assert_frame_equal(model.explain(frames.from_pandas(X, npartitions=2)), expected)
    pd.testing.assert_frame_equal(model.explain(X.set_axis([7] * 60)), expected)
    counts = sparse.random_array((300, 20), density=0.1, format="csr", random_state=0)
    wide = MultinomialFusedLasso(lambda1=0.005).fit(
        counts, (counts[:, [3]].toarray().ravel() > 0) ^ (np.arange(300) % 9 == 0)
    )
    assert totals(wide.explain(counts)).to_numpy() == pytest.approx(log_odds(wide, counts).to_numpy(), abs=1e-8)


@pytest.mark.filterwarnings("ignore:.*far outside training")
@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_model_saved_by_a_release_is_explained(version):
    folder = Path(__file__).parents[1] / "release" / f"models_v{version}"
    X = pd.read_csv(folder.with_name("models_v3" if version == 3 else "models_v1") / "visits.csv")
    classes, cox = (timefuse.load(folder / f"{name}.tfz") for name in ("MultinomialFusedLasso", "CoxFusedLasso"))
    assert totals(classes.explain(X)).to_numpy() == pytest.approx(log_odds(classes, X).to_numpy(), abs=1e-8)
    assert totals(cox.explain(X))["event"].to_numpy() == pytest.approx(cox.predict(X), abs=1e-8)


def test_the_plot_of_a_visit_multiplies_up_to_its_ratio(model, visits):
    explanation = model.explain(visits[0][:3])
    ax = plots.plot_explanation(explanation, 2, for_class="ill", top=3, ax=Figure().subplots())
    *ratios, whole = (1 + bar.get_width() for bar in ax.patches)
    lines = explanation.query("row == 2 and `class` == 'ill'")
    assert len(ratios) == 4
    assert np.prod(ratios) == pytest.approx(whole) == np.exp(lines["contribution"][1:].sum())
    assert ax.get_yticklabels()[0].get_text().startswith(lines["predictor"].iloc[1])
    with pytest.raises(InputError, match="Choose one with `row`"):
        plots.plot_explanation(explanation)
    with pytest.raises(InputError, match="has no row 9"):
        plots.plot_explanation(explanation, 9)


def test_a_run_and_the_command_explain_the_rows_that_they_predict(visits, tmp_path):
    X = visits[0][:600].assign(status=visits[1][:600])
    quick = {"lambda1": 0.01, "lambda2": 1, "outer_folds": 0, "subsamples": 1}
    result = timefuse.analyse(X, outcome="status", base_class="well", **KEYS, **quick)
    new = X[:12].drop(columns="status")[::-1].astype({"age": float})
    new.loc[4, "age"] = np.nan
    with pytest.warns(timefuse.DataWarning, match="Rows without 'age'"):
        explanation, predicted = result.explain(new), result.predict(new).drop(index=4)
    expected = np.log(predicted["probability_ill"] / predicted["probability_well"])
    assert totals(explanation)["ill"].to_dict() == pytest.approx(expected.to_dict())

    model, file, out, why = (str(tmp_path / name) for name in ("model.tfz", "new.csv", "out.csv", "why.csv"))
    result.model.save(model)
    new.to_csv(file, index=False)
    assert main(["predict", model, file, "--out", out, "--explain", why, "--where", "id=1,2"]) == 0
    predicted = pd.read_csv(out).dropna(subset="age")
    expected = np.log(predicted["probability_ill"] / predicted["probability_well"])
    assert len(expected) == 5
    assert totals(pd.read_csv(why))["ill"].to_dict() == pytest.approx(expected.to_dict())
