"""An exposure's estimates, against statsmodels, lifelines and known truths."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from lifelines import CoxPHFitter, CoxTimeVaryingFitter
from scipy.special import expit

from benchmarks import exposure as cases
from benchmarks.truths import exposed
from timefuse import CoxFusedLasso, InputError, MultinomialFusedLasso
from timefuse.estimators.model import study_of
from timefuse.exposure import estimate_exposures
from timefuse.findings.results import Contrast


def estimate(X, y, exposures=("drug",), by=None, weights=None, imputations=None, **options):
    options = {"time": "age" if "age" in X else None, "subject": "id" if "id" in X else None} | options
    estimator = CoxFusedLasso(**options) if np.ndim(y) == 2 else MultinomialFusedLasso(base_class=0, **options)
    return estimate_exposures(study_of(estimator, X, y, weights), exposures, by, imputations)


def answer(found, **wanted):
    """The one estimate given confounders, if there are any, that has these values."""
    wanted = {"adjustment": found.exposures[0].adjustment, "group": None} | wanted
    (own,) = [own for own in found.estimates if all(getattr(own, name) == value for name, value in wanted.items())]
    return own


def margin(interval):
    return np.log(interval.upper / interval.lower) / 2


@pytest.fixture(scope="module")
def visits():
    """Three timepoints, at which the spline in time is a term for each."""
    visits = exposed(1200, seed=1)[0]
    return visits.assign(age=visits.groupby("id").cumcount())


@pytest.fixture
def X(visits):
    return visits.drop(columns="y")


def gee(formula, visits, groups="id", **options):
    return smf.gee(formula, groups, visits, family=sm.families.Binomial(), **options).fit()


@pytest.mark.parametrize("cluster", [None, "family"])
def test_ratios_equal_gee_given_time_and_given_confounders_and_nothing_else(visits, cluster):
    visits = visits.assign(family=visits["id"] // 4)
    found = estimate(visits.drop(columns="y"), visits["y"], adjust_for=["severity", "sex"], cluster=cluster)
    for adjustment, others in (("time", ""), ("confounders", " + severity + sex")):
        own, peer = answer(found, adjustment=adjustment), gee("y ~ drug + C(age)" + others, visits, cluster or "id")
        assert np.log(own.ratio.value) == pytest.approx(peer.params["drug"], abs=1e-5)
        assert margin(own.ratio) == pytest.approx(1.96 * peer.bse["drug"], rel=0.02)
    assert list(found.table) == [
        *("predictor", "class", "contrast", "adjustment", "group", "odds_ratio", "lower", "upper", "p", "p_change"),
        *("p_groups", "risk_difference", "difference_lower", "difference_upper"),
    ]


def test_weights_count_whatever_their_scale(visits, X):
    weights = np.random.default_rng(0).uniform(0.2, 3, 1200)[visits["id"]]
    own = answer(estimate(X, visits["y"], weights=1000 * weights, adjust_for=["severity"]))
    peer = gee("y ~ drug + C(age) + severity", visits, weights=weights)
    risks = [np.average(peer.predict(visits.assign(drug=level)), weights=weights) for level in (0, 1)]
    assert np.log(own.ratio.value) == pytest.approx(peer.params["drug"], abs=1e-5)
    assert margin(own.ratio) == pytest.approx(1.96 * peer.bse["drug"], rel=0.03)
    assert [own.risks.reference.value, own.risks.exposed.value] == pytest.approx(risks, abs=1e-6)


def test_levels_amounts_and_several_exposures_are_each_given_the_confounders_alone(visits):
    dose = pd.Categorical(np.array(["none", "low", "high"])[visits["drug"] * (1 + visits["id"] % 2)])
    visits = visits.assign(dose=dose.reorder_categories(["none", "low", "high"]), severity=10 * visits["severity"])
    found = estimate(visits.drop(columns="y"), visits["y"], ["dose", "severity"], adjust_for=["severity", "sex"])
    assert [own.confounders for own in found.exposures] == [("sex", "severity"), ("sex",)]
    peer = gee("y ~ dose + C(age) + severity + sex", visits)
    for level in ("low", "high"):
        own = answer(found, contrast=Contrast.pair(level, "none"))
        assert np.log(own.ratio.value) == pytest.approx(peer.params[f"dose[T.{level}]"], abs=1e-5)
        rows = visits[visits["dose"] == level]
        assert own.exposed == (rows["id"].nunique(), len(rows), rows.query("y == 1")["id"].nunique(), rows["y"].sum())
    own, peer = answer(found, contrast=Contrast("step", 10)), gee("y ~ C(age) + severity + sex", visits)
    raised = peer.predict(visits.assign(severity=visits["severity"] + 10)) - peer.predict(visits)
    assert np.log(own.ratio.value) == pytest.approx(10 * peer.params["severity"], abs=1e-5)
    assert own.risks.difference.value == pytest.approx(raised.mean(), abs=1e-6)


def test_the_risk_difference_has_the_error_of_the_jackknife_even_where_the_confounders_sampling_dominates():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"drug": np.arange(400) % 2, "frail": rng.integers(0, 2, 400)})
    y = (rng.random(400) < expit(-7 + 5 * X["drug"] + 4.5 * X["frail"])).astype(int)
    own = answer(estimate(X, y, adjust_for=["frail"])).risks.difference
    cells = X.assign(y=y).value_counts().reset_index()

    def difference(counts):
        fit = smf.glm("y ~ drug + frail", cells, family=sm.families.Binomial(), freq_weights=counts).fit()
        return np.average(fit.predict(cells.assign(drug=1)) - fit.predict(cells.assign(drug=0)), weights=counts)

    counts = cells["count"].to_numpy()
    left_out = np.array([difference(counts - one) for one in np.eye(len(cells))])
    assert own.value == pytest.approx(difference(counts), abs=1e-4)
    assert (own.upper - own.lower) / 2 == pytest.approx(1.96 * np.sqrt(counts @ (left_out - own.value) ** 2), rel=0.04)


def test_risks_are_those_of_the_whole_multinomial():
    X, y, _, _ = cases.three_classes(0)
    found, design = estimate(X, y, adjust_for=["severity"]), sm.add_constant(X[["drug", "severity", "age"]])
    peer = sm.MNLogit(y, design).fit(disp=0)
    for k in (1, 2):
        risks = answer(found, outcome=k).risks
        expected = [peer.predict(design.assign(drug=level))[k].mean() for level in (0, 1)]
        assert [risks.reference.value, risks.exposed.value] == pytest.approx(expected, abs=0.003)


def test_a_confounder_that_bends_is_adjusted_for_in_full():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"bmi": rng.standard_normal(4000), "other": rng.standard_normal(4000)})
    X["drug"] = (X["bmi"] ** 2 + rng.standard_normal(4000) > 1.5).astype(int)
    y = (rng.random(4000) < expit(-2 + 0.6 * X["bmi"] ** 2)).astype(int)
    own = answer(estimate(X, y, adjust_for=["bmi", "other"]))
    assert smf.logit("y ~ drug + bmi + other", X.assign(y=y)).fit(disp=0).params["drug"] > 0.8
    assert own.ratio.lower < 1 < own.ratio.upper and own.bending == ("bmi",)
    assert own.over_time is None and np.isnan(own.p_change)


@pytest.mark.parametrize("changing", ["drug", "severity"])
def test_a_change_is_found_and_drawn_and_a_confounders_change_is_not_taken_for_it(changing):
    X, luck = cases.cohort(4000, np.random.default_rng(0))
    y = (luck < expit(cases.log_odds(X, X["drug"]) + 0.08 * (X["age"] - 70) * X[changing])).astype(int)
    found = estimate(X, y, adjust_for=["severity", "sex"])
    own = answer(found)
    truth = 1.5 * np.exp(0.08 * (found.timeline.points[own.over_time.at] - 70) * (changing == "drug"))
    assert ((own.over_time.lower < truth) & (truth < own.over_time.upper)).mean() > 0.8
    assert own.p_change < 1e-4 if changing == "drug" else own.p_change > 0.05


def test_groups_equal_separate_fits_and_their_test_that_of_an_interaction():
    visits = exposed(1500, ratios=(1.0, 2.2))[0].assign(age=lambda own: own.groupby("id").cumcount())
    found = estimate(visits.drop(columns="y"), visits["y"], by=visits["sex"], adjust_for=["severity", "sex"])
    for sex, rows in visits.groupby("sex"):
        peer = gee("y ~ drug + C(age) + severity", rows)
        assert np.log(answer(found, group=sex).ratio.value) == pytest.approx(peer.params["drug"], abs=1e-5)
    peer = gee("y ~ sex * (drug + C(age) + severity)", visits).pvalues["sex[T.m]:drug"]
    assert peer < 0.01 and np.log(answer(found).p_groups) == pytest.approx(np.log(peer), rel=0.06)


def test_groups_that_share_subjects_are_compared_within_subjects():
    """Every visit is there twice, with almost the same outcomes, so the difference is known far better than either."""
    visits = exposed(500)[0]
    flipped = visits.assign(y=visits["y"].mask((visits["drug"] == 1) & (visits["id"] % 12 == 0), 1))
    both = pd.concat([visits.assign(eye="left"), flipped.assign(eye="right")], ignore_index=True)
    found = estimate(both[["id", "age", "drug"]], both["y"], by=both["eye"])
    left, right = (answer(found, group=eye) for eye in ("left", "right"))
    assert left.ratio.lower < right.ratio.value < left.ratio.upper and left.p_groups < 0.01


def test_rows_that_lack_the_exposure_or_a_confounder_are_counted_and_left_out(visits):
    lacks, unsure = visits["id"] % 5 == 0, visits["id"] % 7 == 0
    visits = visits.assign(drug=visits["drug"].map({0: "no", 1: "yes"}).mask(lacks))
    visits["severity"] = visits["severity"].mask(unsure)
    by = visits["sex"].mask(visits["id"] < 10)
    found = estimate(visits.drop(columns="y"), visits["y"], by=by, imputations=0, adjust_for=["severity"])
    assert (found.exposures[0].n_missing, found.exposures[0].n_incomplete) == (lacks.sum(), (unsure & ~lacks).sum())
    assert [note.split()[0] for note in found.notes] == ["720", "411", "30"]
    for adjustment, formula, rows in (("time", "", ~lacks), ("confounders", " + severity", ~lacks & ~unsure)):
        peer = gee("y ~ drug + C(age)" + formula, visits[rows]).params["drug[T.yes]"]
        assert np.log(answer(found, adjustment=adjustment).ratio.value) == pytest.approx(peer, abs=1e-5)


def test_values_far_from_all_others_are_kept_and_the_answer_without_them_is_given_too(visits, X):
    X["x0"] = 120 + 15 * (X["severity"] + X["x0"])
    slipped = X.index.isin([5, 50, 500, 1500])
    X.loc[slipped, "x0"] *= 10
    found = answer(estimate(X, visits["y"], ["x0"]))
    for ratio, rows in ((found.ratio, X), (found.without_far_out, X[~slipped])):
        peer = gee("y ~ x0 + C(age)", rows.assign(y=visits["y"])).params["x0"]
        assert np.log(ratio.value) == pytest.approx(found.contrast.per * peer, abs=1e-4)
    assert found.n_far_out == 4


def test_empty_cells_are_not_estimable_and_spoil_nothing_else(visits, X):
    X["drug"] = np.where((visits["y"] == 0) & (visits["id"] % 9 == 0), "c", X["drug"].map({0: "a", 1: "b"}))
    by = pd.Series(np.where((X["drug"] == "b") & (X["id"] % 2 == 0), "all", "rest"), name="site")
    found = estimate(X, visits["y"], by=by)
    empty = answer(found, level="c")
    assert np.isnan(empty.ratio).all() and empty.risks is None and empty.p < 1e-6
    assert empty.obstacle == "there is no event at level 'c'"
    assert answer(found, level="b", group="all").obstacle == "there are no rows at level 'a'"
    peer = gee("y ~ drug + C(age)", visits[X["drug"] != "c"]).params["drug"]
    assert np.log(answer(found, level="b").ratio.value) == pytest.approx(peer, abs=1e-4)
    assert np.isnan(answer(found, level="b").p_groups) and set(found.table["group"]) == {"all", "site=all", "rest"}


def test_an_exposure_that_a_confounder_determines_is_not_estimable(visits, X):
    found = estimate(X.assign(arm=3 - 2 * X["drug"]), visits["y"], adjust_for=["arm"])
    assert answer(found).obstacle == "the exposure does not vary at equal time and confounders"
    assert np.isnan([*answer(found).ratio, answer(found).p]).all()
    assert answer(found, adjustment="time").ratio.lower > 1


def test_cox_equals_lifelines_stratified_by_timepoint():
    X, y, _, _ = cases.cox(0, n=300)
    X["age"] = X["age"] // 8
    own = answer(estimate(X, y, adjust_for=["sex"]))
    table = X[["id", "age", "drug"]].assign(male=X["sex"] == "m").join(y)
    peer = CoxPHFitter().fit(table, "duration", "event", strata="age", cluster_col="id").summary.loc["drug"]
    assert np.log(own.ratio.value) == pytest.approx(peer["coef"], abs=1e-4) and own.risks is None
    assert margin(own.ratio) == pytest.approx(1.96 * peer["se(coef)"], rel=0.04)


def test_start_stop_rows_equal_lifelines_and_show_a_ratio_that_fades():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"id": np.arange(1200), "drug": np.arange(1200) % 2})
    luck, early = rng.exponential(5, 1200), 3.0 ** X["drug"]
    failure = np.where(luck < 2 * early, luck / early, 2 + luck - 2 * early)
    y = pd.DataFrame({"start": 0.0, "stop": np.minimum(failure, 10), "event": failure < 10})
    own = answer(estimate(X, y))
    peer = CoxTimeVaryingFitter().fit(X.join(y), "event", id_col="id").params_["drug"]
    assert np.log(own.ratio.value) == pytest.approx(peer, abs=1e-4)
    assert own.exposed == (600, 600, *[y["event"][X["drug"] == 1].sum()] * 2)
    band = own.over_time
    assert own.p_change < 1e-6 and band.lower[0] < 3 < band.upper[0] and band.lower[-1] < 1 < band.upper[-1]


@pytest.mark.parametrize(
    ("exposure", "by", "message"),
    [
        ("same", None, "`exposure`: column 'same' does not vary"),
        ("age", None, "`exposure`: 'age' is the time"),
        ("drug", "drug", "`by` and `exposure` both name column 'drug'"),
        ("drug", "x0", "`by`: column 'x0' has 3,600 values"),
        ("drug", "same", "`by`: column 'same' does not vary"),
    ],
)
def test_a_question_without_an_answer_is_refused(visits, X, exposure, by, message):
    X["same"] = 1
    with pytest.raises(InputError, match=message):
        estimate(X, visits["y"], [exposure], by and X[by])
