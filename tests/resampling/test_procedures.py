"""The nested comparison, held-out evaluation, importance and the bootstrap, against loops written by hand."""

import numpy as np
import pandas as pd
import pytest
from samples import KEYS, messy_cohort, messy_survival
from sklearn.base import clone
from sklearn.metrics import log_loss
from sklearn.model_selection import GroupKFold
from statsmodels.duration.hazard_regression import PHReg

import timefuse as tf
from benchmarks import truths
from timefuse.estimators import problem
from timefuse.estimators.model import study_of
from timefuse.performance.evaluation import evaluate_and_rank
from timefuse.resampling.weighting import weighted_study
from timefuse.selection.folds import draw_bootstrap, draw_subsample

X, Y = messy_cohort()
SPLITS = list(GroupKFold(3).split(X, groups=X["id"]))
PLAIN = tf.MultinomialFusedLasso(0.02, 0.05, lambda0=0.1, base_class="normal", **KEYS)


def test_comparison_equals_a_nested_loop():
    estimator = tf.MultinomialFusedLassoCV.paper(**KEYS, lambda1=[0.2, 0.05, 0.01], lambda2=[0.3, 0.03])
    table = tf.compare_rules(
        estimator, X, Y, positive_class="dementia", combined_classes=["dementia", "death"], cv=SPLITS
    )
    table, wrong = table.set_index("rule"), {}
    for rule in ("cv", "cv_1se", "bic", "aic_misclass"):
        guess, df = Y.copy(), []
        for train, test in SPLITS:
            model = clone(estimator).set_params(criterion=rule).fit(X.iloc[train], Y.iloc[train])
            guess.iloc[test] = model.predict(X.iloc[test])
            df.append(model.df_)
        rates = (guess == "dementia")[Y == "dementia"].mean(), (guess != "normal")[Y != "normal"].mean()
        names = ["misclassification", "tpr", "combined_tpr", "df", "df_se"]
        expected = [(guess != Y).mean(), *rates, np.mean(df), pd.Series(df).sem()]
        np.testing.assert_allclose(table.loc[rule, names], expected)
        wrong[rule] = (guess != Y).astype(float)
    for column, values in (("se", wrong["bic"]), ("difference_se", wrong["bic"] - wrong["cv"])):
        clustered = np.sqrt(np.square((values - values.mean()).groupby(X["id"]).sum()).sum()) / len(Y)
        assert 0 < clustered <= table.loc["bic", f"misclassification_{column}"] <= 1.03 * np.sqrt(3) * clustered
    majority = sum((Y.iloc[test] != Y.iloc[train].mode()[0]).sum() for train, test in SPLITS)
    assert table.loc["majority", "misclassification"] == pytest.approx(majority / len(Y))


@pytest.mark.parametrize("estimator", [PLAIN, tf.MultinomialFusedLassoCV(**KEYS, cv=2)])
def test_evaluation_equals_refitting_without_each_fold(estimator):
    result = tf.evaluate(estimator, X, Y, cv=SPLITS)
    losses, sizes = [], [len(test) for _, test in SPLITS]
    for train, test in SPLITS:
        probabilities = clone(estimator).fit(X.iloc[train], Y.iloc[train]).predict_proba(X.iloc[test])
        np.testing.assert_allclose(result.predictions.iloc[test], probabilities, atol=1e-9)
        shares = Y.iloc[train].value_counts(normalize=True)
        losses.append([log_loss(Y.iloc[test], probabilities), -np.log(Y.iloc[test].map(shares)).mean()])
    np.testing.assert_allclose(result.scores["log_loss"].iloc[[0, 2]], np.average(losses, 0, sizes))
    assert not result.optimistic


def test_evaluation_without_retuning_is_called_optimistic_and_has_a_constant_baseline():
    assert tf.evaluate(tf.MultinomialFusedLassoCV(**KEYS).fit(X, Y), X, Y, retune=False).optimistic
    constant = tf.evaluate(clone(PLAIN).set_params(lambda2=1e3), X, Y).scores["log_loss"][0]
    assert tf.evaluate(PLAIN, X, Y).scores["log_loss"][1] == pytest.approx(constant, rel=1e-5)


def test_cox_evaluation_scores_the_predictions_of_refits():
    visits, y = messy_survival()
    estimator, frame = tf.CoxFusedLasso(**KEYS), y.assign(age=visits["age"], risk=0.0, fold=0)
    for fold, (train, test) in enumerate(SPLITS):
        model = clone(estimator).fit(visits.iloc[train], y.iloc[train])
        frame.loc[test, "risk"], frame.loc[test, "fold"] = model.predict(visits.iloc[test]), fold
    result = tf.evaluate(estimator, visits, y, cv=SPLITS)
    np.testing.assert_allclose(result.predictions["risk_score"], frame["risk"], atol=1e-9)
    pairs = frame[frame["event"]].merge(frame, on=["age", "fold"]).query("duration_x < duration_y")
    agreeing = (1 + np.sign(pairs["risk_x"] - pairs["risk_y"]).mean()) / 2
    np.testing.assert_allclose(result.scores["concordance"].iloc[[0, 2, 3]], [agreeing, 0.5, 0.5])
    cox = PHReg(frame["duration"], frame[["risk"]], frame["event"], strata=frame["age"], ties="efron")
    losses = [-cox.loglike(np.array([slope])) / len(frame) for slope in (1.0, 0.0)]
    np.testing.assert_allclose(result.scores["log_loss"].iloc[[0, 3]], losses)


@pytest.mark.parametrize("estimator", [PLAIN, tf.MultinomialFusedLassoCV(**KEYS, base_class="normal", cv=2)])
def test_importance_is_the_papers_formula(estimator):
    study, random = study_of(estimator, X, Y), np.random.RandomState(0)
    coefs = []
    for _ in range(4):
        rows = draw_subsample(study, 0.75, random)[0]
        assert X["id"][rows].nunique() == 60
        model = clone(estimator).fit(X.iloc[rows], Y.iloc[rows])
        coefs.append(model.coef_ * model.scale_[:, None, None])
    table = tf.stability_importance(estimator, X, Y, retune=True)
    wide = table.pivot(index="predictor", columns="class").loc[model.predictors_]
    expected = np.abs(coefs).mean(axis=(0, 2))
    np.testing.assert_allclose(wide["importance"], expected, atol=1e-9)
    np.testing.assert_allclose(wide["relative_importance"], 100 * expected / expected.max(axis=0), atol=1e-6)
    np.testing.assert_allclose(wide["selection_frequency"], np.any(coefs, axis=2).mean(axis=0))


def test_bootstrap_equals_refits_to_resampled_subjects():
    visits = X[["id", "age", "memory", "bmi"]]
    study, random = study_of(PLAIN, visits, Y), np.random.RandomState(0)
    samples = [draw_bootstrap(study, random) for _ in range(12)]
    copies = pd.Series(np.bincount(samples[0], minlength=len(Y))).groupby(X["id"])
    assert (copies.nunique() == 1).all()
    assert copies.first().sum() == 80
    draws = np.array([clone(PLAIN).fit(visits.iloc[rows], Y.iloc[rows]).coef_[0, :, 1] for rows in samples])
    table = tf.bootstrap_stability(PLAIN, visits, Y, n_resamples=12, level=0.8)
    table = table[(table["predictor"] == "memory") & (table["class"] == "dementia")]
    np.testing.assert_allclose(
        table[["stability_lower", "stability_upper"]].T, np.quantile(draws, [0.1, 0.9], axis=0), atol=1e-5
    )
    np.testing.assert_allclose(table["change_frequency"], np.r_[0, (np.diff(draws) != 0).mean(axis=0)])


def test_nothing_selected_gives_empty_or_zero_tables():
    nothing = clone(PLAIN).set_params(lambda1=100)
    assert not tf.stability_importance(nothing, X, Y)["relative_importance"].any()
    assert tf.bootstrap_stability(nothing, X, Y, n_resamples=2).empty
    assert tf.confidence_intervals(nothing, X, Y).empty


def test_a_whole_weight_counts_as_copies_in_every_resampling():
    visits, copies = X[["id", "age", "memory", "bmi"]], np.where(Y.mode()[0] == Y, 3, 1)
    again = np.repeat(np.arange(len(Y)), copies)
    rules = tf.MultinomialFusedLassoCV.paper(**KEYS, lambda1=[0.2, 0.01], lambda2=0.3)
    for function, estimator, options, columns in (
        (tf.stability_importance, PLAIN, {}, ["importance"]),
        (tf.bootstrap_stability, PLAIN, {"n_resamples": 3}, ["median"]),
        (tf.compare_rules, rules, {"cv": 2, "positive_class": "death"}, ["misclassification", "tpr", "tpr_se"]),
    ):
        weighted = function(estimator, visits, Y, sample_weight=copies, **options)
        repeated = function(estimator, visits.iloc[again], Y.iloc[again], **options)
        rows = [0, 1, 6] if function is tf.compare_rules else weighted.index  # AIC and BIC depend on the number of rows
        np.testing.assert_allclose(weighted.loc[rows, columns], repeated.loc[rows, columns], atol=1e-4)


def test_a_predictor_that_bends_stays_one_predictor():
    visits, _ = truths.curved(n=800)
    visits, y = visits.drop(columns="y"), visits["y"]
    model = tf.MultinomialFusedLasso(0.005, 100, lambda0=1, weighting="equal", terms="flexible", **KEYS).fit(visits, y)
    importance = tf.stability_importance(model, visits, y).set_index("predictor")["importance"]
    assert sorted(importance.index) == [f"x{j}" for j in range(6)]
    # The U shape has no slope, yet adds this much to the log odds.
    assert importance["x1"] == pytest.approx((0.7 * visits["x1"].abs()).std(), abs=0.15)
    bands = tf.bootstrap_stability(model, visits, y, n_resamples=5).groupby("predictor").first()
    assert set(bands.index) <= set(importance.index)
    assert bands.loc["x1", "bend_frequency"] == 1
    np.testing.assert_allclose(bands.loc[["x1", "x3"], "median"], [0, -0.4], atol=0.15)


def test_history_and_products_count_for_their_predictors_and_are_chosen_in_each_resample(monkeypatch):
    visits, _ = truths.remembered(n=600)
    visits, y = visits.drop(columns="y"), visits["y"]
    options = {"weighting": "equal", "history": True, "interactions": True}
    model = tf.MultinomialFusedLasso(0.005, 100, lambda0=1, **options, **KEYS).fit(visits, y)
    screened, screen = [], problem.with_screened_terms
    monkeypatch.setattr(problem, "with_screened_terms", lambda *own: screened.append(own[0].rows) or screen(*own))
    importance = tf.stability_importance(model, visits, y, n_jobs=1).set_index("predictor")["importance"]
    assert sum(len(rows) < len(y) for rows in screened) == 4
    assert sorted(importance.index) == [f"x{j}" for j in range(6)]
    assert importance[["x0", "x1", "x2", "x3"]].min() > 2 * importance[["x4", "x5"]].max()
    bands = tf.bootstrap_stability(model, visits, y, n_resamples=3, n_jobs=1).groupby("predictor").first()
    assert (bands.loc[["x0", "x1", "x2", "x3"], "selection_frequency"] == 1).all()
    table = tf.confidence_intervals(model, visits, y)
    assert set(table["predictor"]) <= set(importance.index)
    assert (table.loc[table["shape"] == "product", "lower"] > 0).any()


@pytest.mark.filterwarnings("ignore:The model predicts new subjects worse")
def test_importance_in_the_folds_is_the_mean_of_fits_to_their_training_sets():
    visits, _ = truths.curved(n=200)
    visits, y = visits.drop(columns="y"), visits["y"]
    model = tf.MultinomialFusedLasso(0.02, 0.05, lambda0=1, weighting="equal", base_class="well", **KEYS).fit(visits, y)
    splits = list(GroupKFold(3).split(visits, groups=visits["id"]))
    table = evaluate_and_rank(model, *weighted_study(model, visits, y, None), None, False, splits, 0, 1)[1]
    fits = [clone(model).fit(visits.iloc[train], y.iloc[train]) for train, _ in splits]
    expected = np.mean([np.abs(fit.coef_[..., 0]).mean(axis=1) * fit.scale_ for fit in fits], axis=0)
    np.testing.assert_allclose(table.set_index("predictor").loc[model.predictors_, "importance"], expected, atol=1e-9)


def test_the_shortcuts_for_large_tables_leave_the_scores_as_they_are(monkeypatch):
    estimator = tf.MultinomialFusedLasso(0.02, 0.05, lambda0=0.1, **KEYS)
    exact = tf.evaluate(estimator, X, Y, n_jobs=1).scores["log_loss"]
    monkeypatch.setattr("timefuse.resampling.refitting._ROUGH_FROM", 0)
    np.testing.assert_allclose(tf.evaluate(estimator, X, Y, n_jobs=1).scores["log_loss"], exact, rtol=1e-3)


def test_the_constant_baseline_is_read_from_the_search(monkeypatch):
    model = tf.MultinomialFusedLassoCV(**KEYS).fit(X, Y)
    tuned = tf.MultinomialFusedLassoCV(**KEYS, lambda2=1e9).fit(X, Y)
    expected = tf.evaluate(tuned, X, Y, retune=False).scores["log_loss"][0]
    monkeypatch.setattr("timefuse.selection.tuning.CrossValidation", None)
    assert tf.evaluate(model, X, Y, retune=False).scores["log_loss"][1] == pytest.approx(expected, rel=0.003)
