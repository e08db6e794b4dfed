"""Confounders with gaps: the imputations, their pooling, and what a run says of them."""

from itertools import islice

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib.figure import Figure
from scipy import sparse, stats
from scipy.special import expit

import timefuse
from benchmarks import imputation as cases
from benchmarks.exposure import study
from timefuse import InputError, MultinomialFusedLasso
from timefuse.estimators.model import study_of
from timefuse.exposure import estimate_exposures
from timefuse.exposure.adjusted_model import Confounders, as_columns
from timefuse.exposure.exposure_column import ExposureColumn
from timefuse.exposure.imputation import Imputer
from timefuse.exposure.imputation_chain import KnownValues, Variable, draw_donors
from timefuse.exposure.pooling import Estimated, JointTest, pool_estimates, pool_tests


def gapped(name, seed=0):
    rng = np.random.default_rng(seed)
    case, ill = cases.CASES[name][0](rng)
    return case, cases.with_gaps(case.X, ill, rng)


def estimate(X, y, weights=None, by=None, adjust_for=cases.CONFOUNDERS, **options):
    return estimate_exposures(study(X, y, weights, adjust_for), ["drug"], by, **options)


def completed(X, y, count):
    """The study's columns, and its confounders in each imputation."""
    columns = as_columns(study(X, y, adjust_for=cases.CONFOUNDERS))
    owner = [column.name for column in columns.study.table.columns].index("drug")
    imputations = Imputer(columns, ExposureColumn.read(columns, owner), Confounders.read(columns)).impute([], seed=0)
    return columns, [imputations.confounders(number).values for number in range(count)]


def test_rubins_rules_agree_with_mice():
    # mice::pool.scalar(c(0.41, 0.36, 0.52, 0.47), c(0.11, 0.12, 0.10, 0.13)^2, n = 51, k = 1)
    figures = zip([0.41, 0.36, 0.52, 0.47], [0.11, 0.12, 0.10, 0.13], strict=True)
    pooled = pool_estimates([Estimated(*np.array([value, error, 50.0])) for value, error in figures])
    assert list(pooled) == pytest.approx([0.44, np.sqrt(0.0194333333), 15.8934078], rel=1e-6)


def test_pooled_tests_keep_their_level_and_agree_with_tests_that_agree():
    rng = np.random.default_rng(0)
    # With a fifth of the information missing, an imputation's z is the observed data's, and noise.
    z = np.sqrt(1.25) * rng.normal(size=(3000, 1, 2)) + 0.5 * rng.normal(size=(3000, 10, 2))
    p = stats.chi2.sf(np.square(z).sum(axis=2), 2)
    assert (p < 0.05).mean() > 0.12
    assert 0.035 < np.mean([pool_tests([JointTest(one, 2) for one in run]) < 0.05 for run in p]) < 0.075
    assert pool_tests([JointTest(0.03, 3)] * 10) == pytest.approx(0.03, rel=0.01)


def test_the_imputations_carry_the_uncertainty_of_what_they_were_drawn_from():
    """With half of n values missing, a proper imputation's mean varies by σ²/n; one from fixed donors by half that."""
    rng, n = np.random.default_rng(0), 800
    values, nothing = rng.normal(size=(1, n)), np.empty((0, n))
    values[:, ::2] = np.nan
    setting = KnownValues(np.arange(n), np.arange(n), np.ones(n), np.zeros(n, dtype=int), nothing, nothing, nothing)
    draws = islice(draw_donors([Variable(values, fixed=True)], setting, rng), 400)
    means = [(np.nansum(values) + values[0, donors].sum()) / n for (donors,) in draws]
    assert 0.75 < np.var(means) * n / np.nanvar(values) < 1.2


@pytest.mark.parametrize("together", [True, False])
def test_two_close_variables_stay_close_and_differ_between_imputations(together):
    rng, n = np.random.default_rng(0), 2000
    values, nothing = rng.multivariate_normal([0, 0], [[1, 0.95], [0.95, 1]], n).T, np.empty((0, n))
    gaps = rng.random((1 if together else 2, n)) < np.full((2, 1), 0.3)
    variables = [Variable(column[None], fixed=True) for column in np.where(gaps, np.nan, values)]
    setting = KnownValues(np.arange(n), np.arange(n), np.ones(n), np.zeros(n, dtype=int), nothing, nothing, nothing)
    first, second = values.copy(), values.copy()
    for filled, donors in zip((first, second), draw_donors(variables, setting, rng), strict=False):
        filled[gaps] = np.concatenate([column[rows] for column, rows in zip(values, donors, strict=True)])
    assert np.corrcoef(first)[0, 1] == pytest.approx(0.95, abs=0.01)
    both = gaps.all(axis=0)
    assert abs(np.corrcoef(first[0, both], second[0, both])[0, 1]) < 0.2


def test_imputed_values_are_ones_that_occur_and_follow_their_subject():
    case, X = gapped("Repeated visits")
    columns, (first, second) = completed(X, case.y, 2)
    given, truth = X.iloc[columns.visits.rows], case.X.iloc[columns.visits.rows]
    lacking = given["pressure"].isna().to_numpy()
    assert np.array_equal(first["pressure"][0, ~lacking], given["pressure"].dropna())
    assert np.isin(first["pressure"], given["pressure"]).all()
    assert (first["pressure"] != second["pressure"])[0, lacking].mean() > 0.9
    assert np.isin(first["smoking"], (0, 1)).all() and first["smoking"].sum(axis=0).max() == 1
    assert pd.Series(first["gene"][0]).groupby(given["id"].to_numpy()).nunique().max() == 1
    assert np.corrcoef(first["pressure"][0, lacking], truth["pressure"][lacking])[0, 1] > 0.42


def test_a_subject_who_lacks_every_visit_gets_values_that_resemble_each_other():
    case, X = gapped("Repeated visits")
    X = X.assign(pressure=case.X["pressure"].mask(X["id"] % 3 == 0))
    columns, (values,) = completed(X, case.y, 1)
    filled = pd.Series(values["pressure"][0], columns.visits.rows).sort_index().to_numpy().reshape(-1, 3)[::3]
    assert np.corrcoef(filled.T)[np.triu_indices(3, 1)] == pytest.approx([0.63] * 3, abs=0.14)


def test_the_pooled_ratio_and_risk_difference_are_those_of_statsmodels_on_the_same_imputations():
    case, X = gapped("One row a person")
    X = X.assign(age=70)
    found = estimate(X, case.y, imputations=5).estimates[-1]
    columns, imputations = completed(X, case.y, 5)
    drug, y, fits, differences = X["drug"].to_numpy()[columns.visits.rows], case.y[columns.visits.rows], [], []
    for values in imputations:
        design = np.column_stack([drug, np.ones(len(y)), *np.vstack(list(values.values()))])
        fits.append(fit := sm.Logit(y, design).fit(disp=0, cov_type="HC3"))
        others = design[:, 1:] @ fit.params[1:]
        differences.append(np.mean(expit(others + fit.params[0]) - expit(others)))
    logs = [fit.params[0] for fit in fits]
    error = np.sqrt(np.mean([fit.bse[0] ** 2 for fit in fits]) + 1.2 * np.var(logs, ddof=1))
    assert not found.bending
    assert np.log(found.ratio.value) == pytest.approx(np.mean(logs), abs=2e-3)
    assert np.log(found.ratio.upper / found.ratio.lower) / 2 == pytest.approx(1.97 * error, rel=0.02)
    assert found.risks.difference.value == pytest.approx(np.mean(differences), abs=5e-4)


@pytest.mark.parametrize(
    "name", ["Repeated visits", "Cox", "Cox, start–stop rows", "Survey weights", "200 families of 6"]
)
def test_imputation_restores_the_estimate_that_the_gaps_took(name):
    case, X = gapped(name)
    found, full = (estimate(table, case.y, case.weights, X["sex"], imputations=4).table for table in (X, case.X))
    assert found["adjustment"].tolist() == ["time"] * 3 + ["confounders"] * 3 + ["imputed"] * 3
    logs, before = np.log(found.iloc[:, 5].to_numpy()), np.log(full.iloc[3:, 5].to_numpy())
    assert logs[3] - before[0] > 0.3
    assert (np.abs(logs[6:] - before) < [0.08, 0.13, 0.13]).all()


def test_a_change_and_a_difference_between_groups_survive_imputation():
    rng = np.random.default_rng(0)
    X, _ = cases.cohort(rng, 1500, 3)
    effect = 1.2 * (X["age"] >= 72) + 0.8 * (X["sex"] == "m")
    ill = rng.random(len(X)) < expit(cases.log_odds(X, 0) + effect * X["drug"]).to_numpy()
    tables = cases.with_gaps(X, ill, rng), X
    found, full = (estimate(table, ill * 1, by=X["sex"], imputations=4).estimates[-3] for table in tables)
    assert found.adjustment == "imputed" and max(found.p_change, found.p_groups) < 0.01
    assert [period[:2] for period in found.periods] == [period[:2] for period in full.periods]
    assert np.array([period.ratio for period in found.periods]) == pytest.approx(
        np.array([period.ratio for period in full.periods]), rel=0.12
    )
    assert found.over_time.value == pytest.approx(full.over_time.value, rel=0.15)


def test_it_is_on_where_over_three_per_cent_would_be_lost_or_where_it_is_asked_for():
    case, _ = gapped("300 people")

    def count(n_gaps, **options):
        X = case.X.assign(gene=case.X["gene"].mask(case.X.index < n_gaps))
        imputation = estimate(X, case.y, **options).exposures[0].imputation
        return imputation.n_imputations if imputation else 0

    assert [count(9), count(10), count(10, imputations=0), count(1, imputations=3)] == [0, 10, 0, 3]
    assert count(0, imputations=3) == 0
    assert count(270) > 10
    with pytest.raises(InputError, match="`imputations` must be 0, or at least 2"):
        count(10, imputations=1)


def test_a_confounder_that_the_untreated_never_have_is_not_guessed():
    case, _ = gapped("300 people")
    found = estimate(case.X.assign(gene=case.X["gene"].where(case.X["drug"] == 1)), case.y)
    assert "imputed" not in set(found.table["adjustment"])
    assert "Those gaps could not be imputed, as 'gene' is never recorded where 'drug' is '0'." in found.notes


def test_by_may_be_a_confounder_with_gaps():
    case, X = gapped("One row a person")
    grouped, plain = (estimate(X, case.y, by=by).table.query("group == 'all'") for by in (X["smoking"], None))
    assert grouped["odds_ratio"].iloc[-1] == pytest.approx(plain["odds_ratio"].iloc[-1], rel=0.04)


def test_sparse_and_spread_input_give_the_same_answer():
    frames = pytest.importorskip("dask.dataframe")
    case, X = gapped("300 people")
    X, names = X[["drug", "pressure", "gene"]], ["pressure", "gene"]

    def ratio(table, exposure, adjust_for):
        read = study_of(MultinomialFusedLasso(adjust_for=adjust_for, base_class=0), table, case.y)
        return (
            estimate_exposures(read, [exposure], imputations=5)
            .table.query("adjustment == 'imputed'")["odds_ratio"]
            .item()
        )

    dense = ratio(X, "drug", names)
    assert ratio(frames.from_pandas(X, npartitions=3), "drug", names) == pytest.approx(dense, rel=1e-6)
    assert ratio(sparse.csr_array(X.to_numpy()), 0, [1, 2]) == pytest.approx(dense, rel=0.05)


def test_a_run_leads_with_the_imputed_ratio_and_its_model_never_sees_an_imputed_value(tmp_path):
    case, X = gapped("One row a person")
    options = {"outcome": "ill", "exposure": "drug", "adjust_for": cases.CONFOUNDERS, "outer_folds": 0, "subsamples": 1}
    table = X.drop(columns=["id", "age"]).assign(ill=case.y)
    imputed, plain = (timefuse.analyse(table, lambda1=0.01, lambda2=0, imputations=n, **options) for n in (3, 0))
    assert np.array_equal(imputed.model.coef_, plain.model.coef_)
    pd.testing.assert_frame_equal(imputed.findings, plain.findings)
    pd.testing.assert_frame_equal(imputed.exposure.iloc[:-1], plain.exposure)
    _, complete, pooled = imputed.exposure["odds_ratio"]
    assert f"was {pooled:.2f} (95% CI" in repr(imputed)
    assert f"the complete rows alone give {complete:.2f}" in repr(imputed) and "The two differ" in repr(imputed)
    imputed.save(tmp_path / "run")
    page = (tmp_path / "run" / "report.html").read_text(encoding="utf-8")
    assert "by chained equations" in page and "(complete rows)" in page
    labels = timefuse.plots.plot_exposure(imputed.exposure, Figure().subplots()).get_yticklabels()
    assert [label.get_text() for label in labels[1:]] == ["unadjusted", "complete rows", "adjusted, imputed"]
