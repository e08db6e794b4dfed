"""Are an exposure's estimates right once its confounders' gaps are imputed? On known truths, and beside R's mice."""

import shutil
import subprocess
import tempfile
import time
from contextlib import suppress
from functools import cache, partial
from io import StringIO
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

from benchmarks.cohorts import Unavailable, supplied
from benchmarks.exposure import FEWER_SEEDS, RATIO, SEEDS, Case, study
from benchmarks.supplied_studies import SUPPLIED
from timefuse import CoxFusedLasso, MultinomialFusedLasso, analyse
from timefuse.estimators.model import study_of
from timefuse.exposure import estimate_exposures

CONFOUNDERS = ["pressure", "gene", "smoking", "sex"]
SMOKING = np.array(["never", "former", "current"])


def cohort(rng, n, n_visits=1, family_size=1, bend=0.0):
    """Visits, and a uniform luck that persists in a family. Pressure and smoking change; the gene is fixed."""
    subject = np.repeat(np.arange(n), n_visits)
    family = subject // family_size

    def persistent(share, holders=subject):
        return np.sqrt(share) * rng.standard_normal(n)[holders] + np.sqrt(1 - share) * rng.standard_normal(len(subject))

    X = pd.DataFrame({"id": subject, "age": rng.integers(60, 78, n)[subject] + 2 * np.tile(np.arange(n_visits), n)})
    X["gene"] = rng.gamma(4, 0.5, n)[subject]
    X["pressure"] = persistent(0.6) + 0.3 * (X["gene"] - 2)
    X["smoking"] = SMOKING[np.digitize(persistent(0.8), [0, 0.8])]
    X["sex"] = np.array(["f", "m"])[rng.integers(0, 2, n)[subject]]
    X["drug"] = (persistent(0.7, family) + 0.7 * harm(X, bend) > 0.5).astype(int)
    if family_size > 1:
        X["family"] = family
    return X, ndtr(persistent(0.5, family))


def harm(X, bend=0.0):
    smoking = X["smoking"].map({"never": 0.0, "former": 0.3, "current": 0.8})
    return (0.6 * X["pressure"] + bend * (X["pressure"] ** 2 - 1) + 0.4 * (X["gene"] - 2) + smoking).to_numpy()


def log_odds(X, drug, bend=0.0, ratio=RATIO):
    others = 0.04 * (X["age"].to_numpy() - 70) + 0.3 * (X["sex"] == "m").to_numpy()
    return -1.6 + others + harm(X, bend) + np.log(ratio) * np.asarray(drug)


@cache
def true_difference(n_visits, bend):
    X = cohort(np.random.default_rng(10**6), 300_000, n_visits, bend=bend)[0]
    return (expit(log_odds(X, 1, bend)) - expit(log_odds(X, 0, bend))).mean()


def with_gaps(X, ill, rng):
    """Each confounder is missing at random: in 30% of the untreated who fall ill, and in 12% of the others."""
    chance = pd.Series(np.where(ill & (X["drug"] == 0), 0.3, 0.12), X.index)
    lacks_gene = rng.random(X["id"].max() + 1)[X["id"]] < chance.groupby(X["id"]).transform("max")
    gaps = {name: X[name].mask(rng.random(len(X)) < chance) for name in ("pressure", "smoking")}
    return X.assign(**gaps, gene=X["gene"].mask(lacks_gene))


def logistic(rng, n, n_visits=1, family_size=1, bend=0.0, ratio=RATIO):
    X, luck = cohort(rng, n, n_visits, family_size, bend)
    ill = luck < expit(log_odds(X, X["drug"], bend, ratio))
    return Case(X, ill.astype(int), true_difference(n_visits, bend) if ratio == RATIO else 0.0), ill


def survey(rng):
    """The ill are all sampled, and of the others a third, or two thirds if their pressure is high."""
    (X, y, difference, _), ill = logistic(rng, 3000)
    chance = np.where(ill, 1.0, (1 + (X["pressure"] > 0)) / 3)
    kept = rng.random(len(X)) < chance
    return Case(X[kept], y[kept], difference, 1 / chance[kept]), ill[kept]


def start_stop(rng):
    """A subject has up to three rows of two years each."""
    X, _ = cohort(rng, 1000, 3)
    failure = rng.exponential(4 / np.exp(log_odds(X.assign(age=70), X["drug"])))
    y = pd.DataFrame({"start": X["age"], "stop": X["age"] + np.minimum(failure, 2), "event": failure <= 2})
    at_risk = y["event"].groupby(X["id"]).cumsum() == y["event"]
    return Case(X[at_risk], y[at_risk]), y["event"][at_risk].to_numpy()


def cox(rng):
    X, luck = cohort(rng, 1500)
    X["age"] = 70
    failure, end = -4 * np.log(luck) / np.exp(log_odds(X, X["drug"])), rng.uniform(1, 6, len(X))
    return Case(X, pd.DataFrame({"duration": np.minimum(failure, end), "event": failure <= end})), failure <= end


# Each gives a case without gaps, and who fell ill. The truth, and whether it is run in full, follow.
CASES = {
    "One row a person": (partial(logistic, n=1500), RATIO, True),
    "Repeated visits": (partial(logistic, n=600, n_visits=3), RATIO, True),
    "Cox": (cox, RATIO, True),
    "Cox, start–stop rows": (start_stop, RATIO, False),
    "No effect": (partial(logistic, n=600, n_visits=3, ratio=1.0), 1.0, False),
    "300 people": (partial(logistic, n=300), RATIO, False),
    "Survey weights": (survey, RATIO, False),
    "200 families of 6": (partial(logistic, n=1200, family_size=6), RATIO, False),
    "A confounder that bends": (partial(logistic, n=1500, bend=0.3), RATIO, False),
}


def judge(name, seed):
    (make, truth, grouped), rng = CASES[name], np.random.default_rng(seed)
    case, ill = make(rng)

    def estimates(X, by):
        found = estimate_exposures(study(X, case.y, case.weights, CONFOUNDERS), ["drug"], by, seed=seed).estimates
        return {(estimate.adjustment, estimate.group): estimate for estimate in found}

    def covers(estimate, value):
        return (estimate.lower <= value) & (value <= estimate.upper)

    found = estimates(with_gaps(case.X, ill, rng), case.X["sex"] if grouped else None)
    imputed, full = found["imputed", None], estimates(case.X, None)["confounders", None]
    in_groups = [covers(found["imputed", sex].ratio, truth) for sex in "fm"] if grouped else np.nan
    return {
        "before the gaps": np.log(full.ratio.value),
        "complete rows": np.log(found["confounders", None].ratio.value),
        "imputed": np.log(imputed.ratio.value),
        "covered before the gaps": covers(full.ratio, truth),
        "ratio covered": covers(imputed.ratio, truth),
        "in groups": np.mean(in_groups),
        "band": np.mean(covers(imputed.over_time, truth)) if imputed.over_time else np.nan,
        "difference covered": covers(imputed.risks.difference, case.difference) if imputed.risks else np.nan,
        "false change": np.nan if np.isnan(imputed.p_change) else imputed.p_change < 0.05,
        "false difference of groups": np.nan if np.isnan(imputed.p_groups) else imputed.p_groups < 0.05,
    }


def summarise(name):
    seeds = range(SEEDS if CASES[name][2] else FEWER_SEEDS)
    means = pd.DataFrame([judge(name, seed) for seed in seeds]).astype(float).mean().dropna()
    ratios = {figure: f"{np.exp(means.pop(figure)):.3f}" for figure in ("before the gaps", "complete rows", "imputed")}
    return {"case": name, "seeds": len(seeds)} | ratios | {figure: f"{share:.1%}" for figure, share in means.items()}


def framingham_rows():
    """Smoking at the first examination, on death: by the end of follow-up, and by Cox's model."""
    try:
        people = supplied("framingham", "riskCommunicator").query("PERIOD == 1")
        if not shutil.which("Rscript"):
            raise Unavailable("install R, with the packages mice and survival")
    except Unavailable as reason:
        yield {"case": f"Framingham: {reason}"}
        return
    confounders = ["AGE", "SEX", "educ", "BMI", "TOTCHOL", "GLUCOSE", "BPMEDS"]
    X = people[["CURSMOKE", *confounders]].astype({"educ": "category"})
    models = {
        "odds": (MultinomialFusedLasso(adjust_for=confounders, base_class=0), people["DEATH"]),
        "hazard": (CoxFusedLasso(adjust_for=confounders), people[["TIMEDTH", "DEATH"]]),
    }
    ours = {name: estimate_exposures(study_of(model, X, y), ["CURSMOKE"]) for name, (model, y) in models.items()}
    # R's fits get splines in the same confounders.
    formulas = [
        " + ".join(f"ns({name}, 4)" if name in found.estimates[-1].bending else name for name in X)
        for found in ours.values()
    ]
    with tempfile.TemporaryDirectory() as folder:
        people[[*X, "DEATH", "TIMEDTH"]].to_csv(file := Path(folder) / "people.csv", index=False)
        command = ["Rscript", Path(__file__).parent / "peers" / "imputation.R", file, *formulas]
        peer = pd.read_csv(StringIO(subprocess.check_output(command, text=True)), index_col=0)
    for name, found in ours.items():
        _, complete, imputed = found.estimates
        figures = {"complete rows": complete.ratio, "imputed": imputed.ratio, "mice": peer.loc[name]}
        yield {"case": f"Framingham, {name} ratio"} | {
            figure: "{:.3f} ({:.3f} to {:.3f})".format(*ratio) for figure, ratio in figures.items()
        }


def added_time(name, table, **options):
    """The CPU time of a default run with its report, without imputation and with it."""

    def seconds(imputations):
        with tempfile.TemporaryDirectory() as folder:
            start = time.process_time()
            analyse(table, imputations=imputations, jobs=1, **options).save(Path(folder) / "run")
            return time.process_time() - start

    without, with_it = seconds(0), seconds(None)
    return {"case": name, "seconds": f"{without:.1f}", "added": f"{with_it / without - 1:.0%}"}


def timing_rows():
    case, ill = logistic(rng := np.random.default_rng(0), 3000)
    people = with_gaps(case.X, ill, rng).drop(columns=["id", "age"]).assign(ill=case.y)
    small = partial(added_time, "3,000 people", people, outcome="ill", exposure="drug", adjust_for=CONFOUNDERS)
    small()  # loads the libraries
    yield small()
    with suppress(Unavailable):
        confounders = ["SEX", "educ", "BMI", "TOTCHOL", "GLUCOSE", "BPMEDS", "SYSBP"]
        others = ["CURSMOKE", "DIABP", "CIGPDAY", "DIABETES", "HEARTRTE", "PREVCHD", "PREVSTRK", "PREVHYP"]
        options = SUPPLIED[0].options | {"predictors": confounders + others, "categorical": "educ", "by": "SEX"}
        visits = supplied("framingham", "riskCommunicator")
        yield added_time("Framingham, by sex", visits, exposure="CURSMOKE", adjust_for=confounders, **options)


def run(out):
    return pd.DataFrame([*map(summarise, CASES), *framingham_rows(), *timing_rows()])
