"""The nested comparison, held-out evaluation, importance and the bootstrap, against loops written by hand."""

import numpy as np
import pandas as pd
import pytest
from samples import KEYS, messy_cohort, messy_survival
from sklearn.base import clone
from sklearn.metrics import log_loss
from sklearn.model_selection import GroupKFold

import timefuse as tf
from timefuse.selection.folds import draw_bootstrap, draw_subsample

X, Y = messy_cohort()
SPLITS = list(GroupKFold(3).split(X, groups=X["id"]))
PLAIN = tf.MultinomialFusedLasso(0.02, 0.05, lambda0=0.1, base_class="normal", **KEYS)


def test_comparison_equals_a_nested_loop():
    estimator = tf.MultinomialFusedLassoCV.paper(**KEYS, lambda1=[0.2, 0.05, 0.01], lambda2=[0.3, 0.03])
    table = tf.compare_rules(
        estimator, X, Y, positive_class="dementia", combined_classes=["dementia", "death"], cv=SPLITS
    )
    table = table.set_index("rule")
    for rule in ("cv", "cv_1se", "bic", "aic_misclass"):
        figures = []
        for train, test in SPLITS:
            model = clone(estimator).set_params(criterion=rule).fit(X.iloc[train], Y.iloc[train])
            truth, guess = Y.iloc[test], model.predict(X.iloc[test])
            rates = (
                (guess == "dementia")[truth == "dementia"].mean(),
                (guess != "normal")[truth != "normal"].mean(),
            )
            figures.append([(guess != truth).mean(), *rates, model.df_])
        names = ["misclassification", "tpr", "combined_tpr", "df"]
        np.testing.assert_allclose(table.loc[rule, names], np.mean(figures, axis=0))
        np.testing.assert_allclose(
            table.loc[rule, [f"{name}_se" for name in names]], pd.DataFrame(figures).sem(), atol=1e-12
        )
    majority = [(Y.iloc[test] != Y.iloc[train].mode()[0]).mean() for train, test in SPLITS]
    assert table.loc["majority", "misclassification"] == pytest.approx(np.mean(majority))


@pytest.mark.parametrize("estimator", [PLAIN, tf.MultinomialFusedLassoCV(**KEYS)])
def test_evaluation_equals_refitting_without_each_fold(estimator):
    result = tf.evaluate(estimator, X, Y, cv=SPLITS)
    losses = []
    for train, test in SPLITS:
        probabilities = clone(estimator).fit(X.iloc[train], Y.iloc[train]).predict_proba(X.iloc[test])
        np.testing.assert_allclose(result.predictions.iloc[test], probabilities, atol=1e-9)
        shares = Y.iloc[train].value_counts(normalize=True)
        losses.append([log_loss(Y.iloc[test], probabilities), -np.log(Y.iloc[test].map(shares)).mean()])
    np.testing.assert_allclose(result.scores["log_loss"].iloc[[0, 2]], np.mean(losses, axis=0))
    assert not result.optimistic


def test_evaluation_without_retuning_is_called_optimistic_and_has_a_constant_baseline():
    assert tf.evaluate(tf.MultinomialFusedLassoCV(**KEYS).fit(X, Y), X, Y, retune=False).optimistic
    constant = tf.evaluate(clone(PLAIN).set_params(lambda2=1e3), X, Y).scores["log_loss"][0]
    assert tf.evaluate(PLAIN, X, Y).scores["log_loss"][1] == pytest.approx(constant, rel=1e-5)


def test_cox_evaluation_gives_the_concordance_of_refits():
    visits, y = messy_survival()
    estimator = tf.CoxFusedLasso(**KEYS)
    expected = [clone(estimator).fit(visits.iloc[a], y.iloc[a]).score(visits.iloc[b], y.iloc[b]) for a, b in SPLITS]
    scores = tf.evaluate(estimator, visits, y, cv=SPLITS).scores
    np.testing.assert_allclose(scores["concordance"].iloc[[0, 2]], [np.mean(expected), 0.5])
    assert scores["log_loss"][0] < scores["log_loss"][2]


@pytest.mark.parametrize("estimator", [PLAIN, tf.MultinomialFusedLassoCV(**KEYS, base_class="normal")])
def test_importance_is_the_papers_formula(estimator):
    study, random = estimator._read_study(X, Y), np.random.RandomState(0)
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
    study, random = PLAIN._read_study(visits, Y), np.random.RandomState(0)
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
