"""The coverage of the printed intervals that no other benchmark judges."""

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

from timefuse import CoxFusedLasso, MultinomialFusedLasso, find_effects
from timefuse.estimators.model import study_of
from timefuse.exposure import estimate_exposures

SEEDS = 200
KEYS = {"time": "age", "subject": "id"}
CURVES = {"a smooth curve": lambda x: 0.4 * x**2 + 0.3 * x, "a curve with a corner": lambda x: 1.2 * np.maximum(x, 0)}
LEVELS = np.array([0.0, 1.2, -0.6, 0.5])


def visits(seed, log_odds, n=1000):
    """Three dependent visits a person, with an amount x, a code, a drug and one of four sites."""
    rng, subject = np.random.default_rng(seed), np.repeat(np.arange(n), 3)
    X = pd.DataFrame({"id": subject, "age": rng.integers(60, 72, n)[subject] + np.tile([0, 2, 4], n)})
    X["x"], luck = (rng.standard_normal((2, n))[:, subject] + rng.standard_normal((2, 3 * n))) / np.sqrt(2)
    X["code"] = rng.choice(4, n, p=[0.4, 0.35, 0.15, 0.1])[subject]
    X["drug"], X["site"] = rng.integers(0, 2, n)[subject], subject % 4
    return X, 1 * (ndtr(luck) < expit(log_odds(X) - 1))


def covered(lower, upper, truth):
    """Of the intervals that are given."""
    lower, upper, truth = np.broadcast_arrays(lower, upper, truth)
    return ((lower <= truth) & (truth <= upper))[np.isfinite(lower)].tolist()


def of_findings(rows, log_ratios):
    late = covered(rows["late_lower"], rows["late_upper"], 1.0)
    return {"ratio": covered(rows["lower"], rows["upper"], np.exp(log_ratios)), "late against early": late}


def line(seed):
    X, y = visits(seed, lambda X: 0.5 * X["x"])
    rows = find_effects(X[["id", "age", "x"]], y, **KEYS, base_class=0)
    return of_findings(rows, 0.5 * rows["per"])


def codes(seed):
    X, y = visits(seed, lambda X: LEVELS[X["code"]])
    rows = find_effects(X[["id", "age", "code"]], y, **KEYS, base_class=0)
    return of_findings(rows, LEVELS[rows["per"].astype(int)])


def curve(name):
    def judge(seed):
        X, y = visits(seed, lambda X: CURVES[name](X["x"]))
        rows = find_effects(X[["id", "age", "x"]], y, **KEYS, base_class=0).query("shape == 'curve'")
        reference = np.array([float(text.split()[-1]) for text in rows["contrast"]])
        return of_findings(rows, CURVES[name](reference + rows["per"].to_numpy()) - CURVES[name](reference))

    return judge


def of_periods(exposures, log_ratios, weights):
    """The truth of a period is the mean of `log_ratios`, which like `weights` has an entry for each timepoint."""
    hits = []
    for first, last, ratio in exposures.estimates[0].periods:
        truth = np.average(log_ratios[first : last + 1], weights=weights[first : last + 1])
        hits += covered([ratio.lower], [ratio.upper], np.exp(truth))
    return {"ratio by period": hits}


def changing_exposure(log_ratio):
    def judge(seed):
        X, y = visits(seed, lambda X: X["drug"] * log_ratio(X["age"]))
        study = study_of(MultinomialFusedLasso(**KEYS, base_class=0), X[["id", "age", "drug"]], y)
        ages = X["age"].value_counts().sort_index()
        return of_periods(estimate_exposures(study, ["drug"]), log_ratio(ages.index.to_numpy()), ages.to_numpy())

    return judge


def early_hazard(seed, n=1500):
    """A hazard ratio of 2 in the first year, and then 1."""
    rng, drug = np.random.default_rng(seed), np.arange(n) % 2
    first = rng.exponential(6 / (1 + drug))
    years = np.where(first < 1, first, 1 + rng.exponential(8, n))
    y = pd.DataFrame({"start": 0.0, "stop": np.minimum(years, 6), "event": years < 6})
    study = study_of(CoxFusedLasso(time_step=0.5), pd.DataFrame({"drug": drug}), y)
    events = np.histogram(years, np.arange(0, 6.5, 0.5))[0]
    return of_periods(estimate_exposures(study, ["drug"]), np.log(2) * (np.arange(12) < 2), events)


def sites_as_clusters(seed):
    X, y = visits(seed, lambda X: np.log(1.5) * X["drug"] + 0.3 * X["site"])
    study = study_of(MultinomialFusedLasso(**KEYS, base_class=0, cluster="site"), X[["id", "age", "drug", "site"]], y)
    groups = estimate_exposures(study, ["drug"], X["site"]).table.iloc[1:]
    return {
        "ratio in a group": covered(groups["lower"], groups["upper"], 1.5),
        "no false difference of groups": [groups["p_groups"].iloc[0] >= 0.05],
    }


CASES = {
    "a straight line": line,
    "four codes": codes,
    **{name: curve(name) for name in CURVES},
    "an exposure with a step": changing_exposure(lambda age: 0.7 * (age >= 68)),
    "an exposure that drifts": changing_exposure(lambda age: 0.08 * (age - 68)),
    "an exposure with an early hazard": early_hazard,
    "`by` equal to `cluster`": sites_as_clusters,
}


def rows(seeds):
    for name, judge in CASES.items():
        runs = [judge(seed) for seed in range(seeds)]
        for number in runs[0]:
            hits = [hit for run in runs for hit in run[number]]
            yield name, number, len(hits), f"{100 * np.mean(hits):.1f}%"


def run(out, seeds=SEEDS):
    return pd.DataFrame(rows(seeds), columns=["data", "number", "intervals", "covered"])
