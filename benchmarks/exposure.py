"""Are an exposure's intervals and tests right, and the associations' discoveries true? On known truths."""

from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr, softmax

from benchmarks import truths
from benchmarks.cohorts import Unavailable, supplied
from timefuse import CoxFusedLasso, MultinomialFusedLasso, make_outcome
from timefuse.estimators.model import study_of
from timefuse.exposure import estimate_exposures, find_associations

SEEDS, FEWER_SEEDS, RATIO, FDR = 200, 100, 1.5, 0.05
CONFOUNDERS = ["severity", "sex"]


class Case(NamedTuple):
    """The first contrast of `drug` has the ratio `RATIO` for the first class, in both sexes and at all times."""

    X: pd.DataFrame
    y: object
    difference: float = np.nan
    weights: object = None


def cohort(n, rng, n_visits=3, family_size=1):
    """Visits with a drug that the severely ill get more often, and a uniform luck that persists within a family."""
    subject = np.repeat(np.arange(n), n_visits)
    family, severity = subject // family_size, rng.standard_normal(n)[subject]
    X = pd.DataFrame({"id": subject, "age": rng.integers(60, 78, n)[subject] + 2 * np.tile(np.arange(n_visits), n)})
    X["drug"] = (rng.standard_normal(n)[family] + 0.8 * severity > 0.4).astype(int)
    X["severity"], X["sex"] = severity, np.array(["f", "m"])[rng.integers(0, 2, n)[subject]]
    if family_size > 1:
        X["family"] = family
    return X, ndtr(np.sqrt(0.6) * rng.standard_normal(n)[family] + np.sqrt(0.4) * rng.standard_normal(len(X)))


def log_odds(X, drug, base=-1.6, bend=0.0):
    severity = X["severity"].to_numpy()
    others = 0.05 * (X["age"].to_numpy() - 70) + 0.3 * (X["sex"] == "m").to_numpy()
    return base + others + 0.7 * severity + bend * (severity**2 - 1) + np.log(RATIO) * np.asarray(drug)


def three_risks(X, drug):
    second = -1.0 + 0.4 * X["severity"].to_numpy() + 0.8 * np.asarray(drug)
    return softmax([log_odds(X, drug), second, np.zeros(len(X))], axis=0)


def binary_risks(X, drug, **model):
    return expit(log_odds(X, drug, **model))[None]


@cache
def true_difference(risks=binary_risks, n_visits=3, **model):
    X = cohort(300_000, np.random.default_rng(10**6), n_visits)[0]
    return (risks(X, 1, **model)[0] - risks(X, 0, **model)[0]).mean()


def exposed(seed, n=3000):
    visits = truths.exposed(n, seed=seed)[0]
    return Case(visits.drop(columns="y"), visits["y"], true_difference())


def binary(seed, n=1000, family_size=1, gaps=0.0, **model):
    rng = np.random.default_rng(seed)
    X, luck = cohort(n, rng, family_size=family_size)
    y = (luck < binary_risks(X, X["drug"], **model)[0]).astype(int)
    for name in ("drug", "severity") if gaps else ():
        X[name] = X[name].where(rng.random(n)[X["id"]] > gaps)
    return Case(X, y, true_difference(**model))


def bending_confounder(seed):
    """Both the drug and the outcome are commoner at either end of severity."""
    rng = np.random.default_rng(seed)
    X, luck = cohort(1000, rng)
    X["drug"] = (rng.standard_normal(1000)[X["id"]] + 0.5 * X["severity"] ** 2 > 0.9).astype(int)
    return Case(X, (luck < binary_risks(X, X["drug"], bend=0.25)[0]).astype(int), true_difference(bend=0.25))


def fading_confounder(seed):
    X, luck = cohort(1000, np.random.default_rng(seed))
    return Case(X, (luck < expit(log_odds(X, X["drug"]) - 0.1 * (X["age"] - 70) * X["severity"])).astype(int))


def waves(seed):
    """At odd ages both the drug and the outcome are commoner, which no smooth function of age can follow."""
    rng = np.random.default_rng(seed)
    X, luck = cohort(1000, rng)
    odd = X["age"] % 2 - 0.5
    X["drug"] = (rng.standard_normal(1000)[X["id"]] + 0.8 * X["severity"] + 1.2 * odd > 0.4).astype(int)
    return Case(X, (luck < expit(log_odds(X, X["drug"]) + 0.8 * odd)).astype(int))


def survey(seed):
    """Those who are ever ill are all sampled, and of the others a third, or two thirds if they take the drug."""
    X, y, difference, _ = binary(seed, n=2000)
    chance = np.where(pd.Series(y).groupby(X["id"]).transform("max"), 1.0, (1 + X["drug"]) / 3)
    kept = np.random.default_rng([seed, 1]).random(2000)[X["id"]] < chance
    return Case(X[kept], y[kept], difference, 1 / chance[kept])


def three_classes(seed):
    """The drug raises a competing class more, so the first class's risk hardly moves though its odds ratio is 1.5."""
    X, luck = cohort(1000, np.random.default_rng(seed))
    classes = (luck > np.cumsum(three_risks(X, X["drug"]), axis=0)[:2]).sum(axis=0)
    return Case(X, np.array([1, 2, 0])[classes], true_difference(three_risks))


def censored(seed, horizon=5):
    """The odds of an event by any time are in proportion to that time. The ill and the treated drop out sooner."""
    rng = np.random.default_rng(seed)
    X, luck = cohort(1500, rng, n_visits=1)
    failure = horizon * luck / (1 - luck) / np.exp(log_odds(X, X["drug"]))
    lost = rng.exponential(15 * np.exp(-0.4 * X["severity"].clip(-2, 2) - 0.4 * X["drug"])).clip(max=20)
    visits = X.assign(end=X["age"] + np.minimum(failure, lost), event=(failure <= lost).astype(int))
    layout = {"subject": "id", "time": "age", "event_time": "end", "event": "event", "horizon": horizon}
    data = make_outcome(visits, **layout)
    y = (data.y != data.base_class).astype(float).where(data.y.notna())
    return Case(data.X, y, true_difference(n_visits=1), data.weights)


def cox(seed, n=600):
    rng = np.random.default_rng(seed)
    X, luck = cohort(n, rng)
    failure, end = -4 * np.log(luck) / np.exp(log_odds(X, X["drug"])), rng.uniform(1, 6, len(X))
    return Case(X, pd.DataFrame({"duration": np.minimum(failure, end).round(2), "event": failure <= end}))


def start_stop(seed):
    """People enter late, at their own age, and the hazard ratio is the same at every attained age."""
    rng = np.random.default_rng(seed)
    X, luck = cohort(800, rng, n_visits=1)
    failure = -8 * np.log(luck) / np.exp(log_odds(X.assign(age=70), X["drug"]))
    end = rng.uniform(4, 15, len(X))
    return Case(
        X, pd.DataFrame({"start": X["age"], "stop": X["age"] + np.minimum(failure, end), "event": failure <= end})
    )


EXPOSURE_CASES = {
    "`exposed()`": exposed,
    "150 subjects": partial(exposed, n=150),
    "a risk of 2%": partial(binary, base=-4.5),
    "censored, with weights": censored,
    "three classes": three_classes,
    "a confounder that bends": bending_confounder,
    "a confounder that fades": fading_confounder,
    "jumps between waves": waves,
    "20% gaps in exposure and confounder": partial(binary, gaps=0.2),
    "survey weights": survey,
    "100 families of 8": partial(binary, n=800, family_size=8),
    "Cox": cox,
    "Cox, start–stop rows": start_stop,
}


def study(X, y, weights=None, adjust_for=None):
    options = {"time": "age", "subject": "id", "cluster": "family" if "family" in X else None, "adjust_for": adjust_for}
    estimator = CoxFusedLasso(**options) if np.ndim(y) == 2 else MultinomialFusedLasso(base_class=0, **options)
    return study_of(estimator, X, y, weights)


def judge_exposure(case):
    """A figure that is not estimable counts neither way."""
    found = estimate_exposures(study(case.X, case.y, case.weights, CONFOUNDERS), ["drug"], case.X["sex"], imputations=0)
    whole, *groups = [own for own in found.estimates if own.adjustment == "confounders"][:3]
    band = whole.over_time

    def covers(estimate, truth):
        return np.where(np.isnan(estimate.value + truth), np.nan, (estimate.lower <= truth) & (truth <= estimate.upper))

    return {
        "log ratio": np.log(whole.ratio.value),
        "ratio covered": covers(whole.ratio, RATIO),
        "in groups": np.nanmean([covers(group.ratio, RATIO) for group in groups]),
        "band": np.nanmean(covers(band, RATIO)),
        "difference covered": covers(whole.risks.difference, case.difference) if whole.risks else np.nan,
        "false change": np.nan if np.isnan(whole.p_change) else whole.p_change < 0.05,
        "false difference of groups": np.nan if np.isnan(whole.p_groups) else whole.p_groups < 0.05,
    }


def noise(seed, n, draw):
    """Columns that go with the confounder, persist within a person, and have no effect."""
    X, y, _, _ = binary(seed, n=n, base=-2.5)
    rng = np.random.default_rng([seed, 2])
    latent = 0.8 * rng.standard_normal((n, 300))[X["id"]] + 0.5 * rng.standard_normal((len(X), 300))
    columns = pd.DataFrame(draw(latent + 0.33 * X[["severity"]].to_numpy(), rng)).add_prefix("x")
    return study(X.join(columns), y, adjust_for=["drug", *CONFOUNDERS])


NULL_CASES = {
    "normal columns, 40 subjects": partial(noise, n=40, draw=lambda x, _: x),
    "normal columns, 10% gaps": partial(
        noise, n=400, draw=lambda x, rng: np.where(rng.random(x.shape) < 0.1, np.nan, x)
    ),
    "binaries with 1% ones": partial(noise, n=400, draw=lambda x, _: (x > 2.326).astype(float)),
    "skewed, with outliers": partial(
        noise, n=400, draw=lambda x, rng: np.exp(x) * 100 ** (rng.random(x.shape) < 0.002)
    ),
}


def judge_associations(null_study):
    table = find_associations(null_study).table
    return {"p below 0.05": (table["p"].dropna() < 0.05).mean(), "any discovery": (table["q"] <= FDR).any()}


def ecam_rows():
    """Which taxa differ by delivery, and how often any seems to once the infants' deliveries are shuffled."""
    try:
        samples = supplied("ecam", "tempted")
    except Unavailable as reason:
        yield {"case": f"ecam: {reason}"}
        return
    X, infants = samples.drop(columns="delivery"), samples.groupby("studyid")["delivery"].first()

    def with_labels(labels, time_step=90):
        estimator = MultinomialFusedLasso(time="day_of_life", subject="studyid", time_step=time_step)
        return study_of(estimator, X, X["studyid"].map(pd.Series(labels, infants.index)))

    for step in (30, 60, 90, 180, 365):
        found = find_associations(with_labels(infants.to_numpy(), step)).table["q"] <= FDR
        yield {"case": f"ecam, steps of {step} days", "discoveries": str(found.sum())}
    shuffles = (np.random.default_rng(seed).permutation(infants.to_numpy()) for seed in range(FEWER_SEEDS))
    yield summarise("ecam, shuffled", [judge_associations(with_labels(labels)) for labels in shuffles])


def summarise(name, judged):
    means = pd.DataFrame(judged).astype(float).mean()
    row = {"case": name, "seeds": len(judged)}
    if "log ratio" in means:
        row["mean ratio"] = f"{np.exp(means.pop('log ratio')):.2f}"
    return row | {figure: f"{share:.1%}" for figure, share in means.dropna().items()}


def run(out):
    rows = [summarise(name, [judge_exposure(case(s)) for s in range(SEEDS)]) for name, case in EXPOSURE_CASES.items()]
    for name, case in NULL_CASES.items():
        rows.append(summarise(f"associations: {name}", [judge_associations(case(s)) for s in range(FEWER_SEEDS)]))
    return pd.DataFrame([*rows, *ecam_rows()])
