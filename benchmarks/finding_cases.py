"""Data on which findings are judged, and the judging. Each case is a function of the seed."""

from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks import cohorts, truths
from timefuse import make_outcome
from timefuse.simulate import demo_cohort

KEYS = {"time": "age", "subject": "id"}


class Case(NamedTuple):
    """`truth` maps (predictor, class) to the log ratio at each age, or to None for a curve that does not change."""

    X: pd.DataFrame
    y: pd.Series | pd.DataFrame
    keys: dict
    truth: dict
    weights: pd.Series | None = None


def _by_age(beta, classes):
    ages = 60 + np.arange(beta.shape[1])
    return {(f"x{j}", classes[k]): pd.Series(beta[j, :, k], ages) for j, k in np.argwhere(beta.any(axis=1))}


def panel(seed, gaps=0.0, **design):
    visits, beta = truths.panel(seed=seed, **design)
    classes = [f"c{k}" for k in range(beta.shape[2] + 1)]
    y = visits.pop("y")
    if gaps:
        values = visits.filter(like="x")
        visits[values.columns] = values.mask(np.random.default_rng([seed, 2]).random(values.shape) < gaps)
    return Case(visits, y, KEYS | {"base_class": classes[-1]}, _by_age(beta, classes))


def survey(seed):
    """Of 2,400 people, those who start in the base class are sampled at a fifth, or at a half if x1 is high."""
    case = panel(seed, n=2400)
    first = case.X.assign(y=case.y).groupby("id").first()
    chance = pd.Series(np.where(first["y"] == "c2", np.where(first["x1"] > 0, 0.5, 0.2), 0.8), first.index)
    kept = case.X["id"].map(chance > np.random.default_rng([seed, 3]).random(len(chance)))
    return case._replace(X=case.X[kept], y=case.y[kept], weights=1 / case.X["id"][kept].map(chance))


def families(seed, declared):
    """Each person's visits are dealt out to four relatives, who are then as alike as those visits."""
    case = panel(seed)
    X = case.X.assign(id=4 * case.X["id"] + case.X["age"] % 4)
    if not declared:
        return case._replace(X=X)
    return case._replace(X=X.assign(family=case.X["id"]), keys=case.keys | {"cluster": "family"})


def mismeasured(seed):
    """A third of the variance of each continuous predictor is error."""
    case, rng = panel(seed), np.random.default_rng([seed, 4])
    graded = case.X.filter(like="x").loc[:, lambda values: values.nunique() > 2]
    return case._replace(X=case.X.assign(**(graded + np.sqrt(0.5) * rng.standard_normal(graded.shape))))


def slips(seed, share=0.002, **design):
    """Some values of each continuous predictor, on a scale like blood pressure's, have a digit too many or too few."""
    case, rng = panel(seed, **design), np.random.default_rng([seed, 6])
    graded = 8 + case.X.filter(like="x").loc[:, lambda values: values.nunique() > 2]
    slipped = graded * rng.choice([1, 10, 0.1], graded.shape, p=[1 - share, 0.75 * share, 0.25 * share])
    return case._replace(X=case.X.assign(**slipped))


def interaction(seed, product=0.3, step=0.0):
    """The effect of x1 grows with x2, which rises with age. At equal x2 it changes only by `step`, at age 72."""
    X, rng = panel(seed, p=10).X, np.random.default_rng([seed, 5])
    X = X.assign(x2=X["x2"] + (X["age"] - 72) / 6)
    slope = pd.Series(0.5 + step * (np.arange(60, 84) >= 72), range(60, 84))
    ill = 0.5 * X["x2"] + X["x1"] * (X["age"].map(slope) + product * X["x2"]) - 1 > rng.logistic(size=len(X))
    truth = {("x1", 1): None if product else slope, ("x2", 1): pd.Series(0.5, slope.index)}
    return Case(X, ill.astype(int), KEYS | {"base_class": 0}, truth)


def waves(seed, n=800):
    """At odd ages the outcome is commoner and x1, which has no effect, is higher."""
    X, rng = panel(seed, n=n, p=10).X, np.random.default_rng([seed, 7])
    odd = X["age"] % 2 - 0.5
    ill = 0.5 * X["x2"] + 0.8 * odd - 1 > rng.logistic(size=len(X))
    truth = {("x2", 1): pd.Series(0.5, range(60, 84))}
    return Case(X.assign(x1=X["x1"] + odd), ill.astype(int), KEYS | {"base_class": 0}, truth)


def start_stop(seed, **design):
    rows, beta = truths.start_stop(seed=seed, **design)
    y = rows[["age", "stop", "event"]].rename(columns={"age": "start"})
    return Case(rows.drop(columns=["stop", "event"]), y, KEYS, _by_age(beta, ["event"]))


def cox(seed, **design):
    visits, beta = truths.survival_panel(seed, **design)
    y = visits[["duration", "event"]]
    return Case(visits.drop(columns=y.columns), y, KEYS, _by_age(beta, ["event"]))


def curved(seed):
    visits, _ = truths.curved(seed=seed)
    truth = {(f"x{j}", "ill"): None for j in range(3)} | {("x3", "ill"): pd.Series(-0.4, range(60, 84))}
    return Case(visits.drop(columns="y"), visits["y"], KEYS | {"base_class": "well"}, truth)


def demo(seed):
    visits, blocks = demo_cohort(seed)
    data = make_outcome(visits, **KEYS, outcome="status", horizon=10, absorbing="death")
    truth = {}
    for predictor, label, first, last, coefficient in blocks.itertuples(index=False):
        truth.setdefault((predictor, label), pd.Series(0.0, range(65, 99))).loc[first:last] = coefficient
    return Case(data.X, data.y, KEYS | {"base_class": "normal"}, truth, data.weights)


def censored(seed):
    """x2 drives only dropping out. The truth is unknown, since risks over ten years are not logistic."""
    data = make_outcome(truths.censored(seed=seed)[0], **KEYS, event_time="end", event="event", horizon=10)
    return Case(data.X, data.y, KEYS | {"base_class": data.base_class}, {}, data.weights)


@cache
def _real(name):
    return getattr(cohorts, name)()


def with_decoys(seed, name):
    """A real cohort with a copy of each column, its histories dealt out to other subjects."""
    X, y, keys = _real(name)
    X = X.sort_values([keys["subject"], keys["time"]], kind="stable")
    subjects, rng = pd.factorize(X[keys["subject"]])[0], np.random.default_rng(seed)
    sizes = np.bincount(subjects)
    opens, real = np.cumsum(sizes) - sizes, X.drop(columns=[keys["subject"], keys["time"]])
    # In a real cohort the number of visits tells of the outcome, so donors are drawn from everyone.
    donors = rng.permutation(len(sizes))[subjects]
    rows = opens[donors] + np.minimum(np.arange(len(X)) - opens[subjects], sizes[donors] - 1)
    decoys = real.iloc[rows].set_axis(X.index).add_prefix("decoy_")
    categorical = [prefix + column for column in keys.get("categorical", []) for prefix in ("", "decoy_")]
    return Case(X.join(decoys), y.loc[X.index], keys | {"categorical": categorical}, {})


def judge(case, table):
    """Counts for one run. `table` has a row for each effect and stretch; a peer's may lack intervals."""
    changing = {pair for pair, truth in case.truth.items() if truth is not None and truth.nunique() > 1}
    effects = dict(list(table.groupby(["predictor", "class"])))
    changes = {pair for pair, rows in effects.items() if rows["from"].nunique() > 1}
    counts = {
        "effects": len(effects),
        "false effects": len(effects.keys() - case.truth.keys()),
        "true effects": len(case.truth),
        "changes": len(changes),
        "false changes": len(changes - changing),
        "true changes": len(changing),
        "interactions": int(table["note"].str.contains("interaction").any()) if "note" in table else 0,
    }
    if "kind" not in table:
        return counts
    # An interval's stretch ends where the next starts, and its ratio is a mean over events.
    intervals = "stop" in getattr(case.y, "columns", ())
    ages = (case.y["stop"][case.y["event"]].astype(int) if intervals else case.X["age"]).value_counts()
    ratios, points, kinds, lines = [], [], [], []
    shapes = dict(zip(zip(table["predictor"], table["class"], strict=True), table["shape"], strict=True))
    curves = [shapes.get(pair) == "curve" for pair, truth in case.truth.items() if truth is None]
    for pair in effects.keys() & case.truth.keys():
        rows, truth = effects[pair], case.truth[pair]
        if truth is None:
            continue
        lines.append(shapes[pair] != "curve")
        for first, last, per, lower, upper in rows[["from", "to", "per", "lower", "upper"]].dropna().to_numpy():
            own = truth.loc[first : last - intervals]
            mean = np.average(own, weights=ages.reindex(own.index, fill_value=0))
            ratios.append(lower <= np.exp(per * mean) <= upper)
        if pair in changes & changing:
            stepped = truth.nunique() == 2
            kinds.append(rows["kind"].iloc[0] == ("steps" if stepped else "drift"))
            if stepped and kinds[-1]:
                cut = truth.index[truth != truth.iloc[0]][0]
                starts = rows.dropna(subset="change_earliest").drop_duplicates("from")
                points += list((starts["change_earliest"] <= cut) & (cut <= starts["change_latest"]))
    for name, hits in {"ratios": ratios, "points": points, "kinds": kinds, "shapes": curves, "lines": lines}.items():
        counts |= {name: len(hits), f"{name} hit": sum(hits)}
    return counts
