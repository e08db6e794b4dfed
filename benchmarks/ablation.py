"""Do our own devices earn their place? Each is taken out in turn, on the same seeds.

Those of the censoring weights are in `risk_ablation`.
"""

from contextlib import nullcontext
from functools import cache, partial
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr
from sklearn.metrics import log_loss

from benchmarks import exposure, finding_cases, findings, truths
from timefuse import MultinomialFusedLasso, MultinomialFusedLassoCV
from timefuse.estimators.model import study_of
from timefuse.exposure import estimate_exposures
from timefuse.features.past import summarise_past
from timefuse.solver.certificate import Certificate, certify

KEYS = {"time": "age", "subject": "id"}


def judged_findings(make, seed):
    case = make(seed)
    counts = finding_cases.judge(case, findings.findings(case))
    return {
        "ratios covered, %": (100 * counts["ratios hit"], counts["ratios"]),
        "false effects, %": (100 * counts["false effects"] / max(counts["effects"], 1), 1),
    }


def small_study(seed):
    """100 subjects with about 60 events, and a confounder that is straight."""
    judged = exposure.judge_exposure(exposure.binary(seed, n=100))
    return {"squared error of the log ratio": ((judged["log ratio"] - np.log(exposure.RATIO)) ** 2, 1)}


def few_exposed(seed, n_exposed):
    """Of 200 subjects with 6 visits, a few are exposed, which triples the odds."""
    rng, subject = np.random.default_rng(seed), np.repeat(np.arange(200), 6)
    X = pd.DataFrame({"id": subject, "drug": 1 * (subject < n_exposed)})
    luck = ndtr((rng.standard_normal(200)[subject] + rng.standard_normal(1200)) / np.sqrt(2))
    study = study_of(MultinomialFusedLasso(subject="id", base_class=False), X, luck < expit(np.log(3) * X["drug"] - 1))
    ratio = estimate_exposures(study, ["drug"]).estimates[0].ratio
    return {
        "ratios covered, %": (100 * (ratio.lower <= 3 <= ratio.upper), np.isfinite(ratio.value)),
        "ratios estimable, %": (100 * np.isfinite(ratio.value), 1),
    }


def on_new_subjects(visits, n_training, **options):
    X, y, training = visits.drop(columns="y"), visits["y"], visits["id"] < n_training
    model = MultinomialFusedLassoCV(**KEYS, **options, relax="auto").fit(X[training], y[training])
    return {
        "log loss on new subjects": (log_loss(y[~training], model.predict_proba(X[~training])), 1),
        "models with a change, %": (100 * np.diff(model.coef_, axis=1).any(), 1),
    }


def constant_effects(seed):
    return on_new_subjects(truths.panel(1150, p=20, stepped=0, drifting=0, seed=seed)[0], 150)


def bursts(seed, n=1500):
    """Risk follows a person's level of x. 7% of the yearly visits are repeated on each of the next six days."""
    rng = np.random.default_rng(seed)
    subject, year = np.divmod(np.arange(8 * n), 8)
    level = rng.standard_normal(n)[subject]
    yearly = pd.DataFrame({"id": subject, "age": 60.0 + year, "x": level + 1.5 * rng.standard_normal(len(year))})
    again = yearly.sample(frac=0.07, random_state=seed)
    repeats = [
        again.assign(age=again["age"] + day / 365, x=again["x"] + rng.normal(0, 0.3, len(again))) for day in range(1, 7)
    ]
    visits = pd.concat([yearly, *repeats])
    visits["y"] = rng.random(len(visits)) < expit(1.5 * level[visits.index] - 1)
    return on_new_subjects(visits.reset_index(drop=True), 500, time_step=1, history=True)


def certified(seed, tol=1e-4):
    """With two unpenalised predictors that are nearly the same, and the penalties too large for any other."""
    visits = truths.panel(200, p=10, T=6, seed=seed)[0]
    X, y = visits.drop(columns="y").assign(x2=visits["x1"] + 0.05 * visits["x2"]), visits["y"]
    model = partial(MultinomialFusedLasso, 1.0, 1.0, penalty_factor={"x1": 0, "x2": 0}, **KEYS)
    with patch("timefuse.solver.newton.certify", certify):
        optimum = model(tol=1e-12).fit(X, y).objective_
    rough = model(tol=tol).fit(X, y)
    return {"gaps that understate the distance, %": (100 * (rough.objective_ / optimum - 1 > rough.gap_ + 1e-12), 1)}


def _without_first_order_term(*arguments):
    found = certify(*arguments)
    return Certificate(found.gap - found.unpenalised, 0.0)


CASES = {name: partial(judged_findings, make) for name, make in findings.CASES.items()} | {
    "jumps, 150 subjects": partial(judged_findings, partial(finding_cases.waves, n=150)),
    "an exposure in 100 subjects": small_study,
    "2 exposed subjects": partial(few_exposed, n_exposed=2),
    "5 exposed subjects": partial(few_exposed, n_exposed=5),
    "150 subjects, constant effects": constant_effects,
    "bursts of visits": bursts,
    "unpenalised predictors": certified,
}
_FEW = {"2 exposed subjects": 300, "5 exposed subjects": 300}
# What to replace under `timefuse`, by what, and the cases on which that can matter, with their numbers of seeds.
DEVICES = {
    "the floor under an interval's variance": ("stats.regression._EVENTS_AT_HALF", 1e-100, _FEW),
    "at least five degrees of freedom": ("stats.regression._LEAST_FREEDOM", 1, _FEW),
    "limits that allow for a change's test": (
        "stats.selection._FURTHEST",
        0.0,
        {"jumps between waves": 100},
    ),
    "the attenuation by gaps": ("findings.comparison._MOSTLY_GAPS", 0.0, {"30% gaps": 20}),
    "an intercept for each timepoint": ("findings.baseline._JUMPS_LEVEL", 0.0, {"jumps between waves": 100}),
    "terms in the gaps": ("findings.comparison._FEW_GAPS", 1.0, {"30% gaps": 20}),
    "terms for waves": ("findings.comparison._JUMPY", np.inf, {"jumps, 150 subjects": 100}),
    "a stricter level for bends in small studies": (
        "exposure.adjusted_model._CLEARLY_NEEDED",
        0.05,
        {"an exposure in 100 subjects": 300},
    ),
    "two standard errors for a change": ("selection.criteria._CLEAR_GAIN", 0.0, {"150 subjects, constant effects": 20}),
    "history's weights and floor for short gaps": (
        "features.past.summarise_past",
        lambda values, subjects, times, gap: summarise_past(values, subjects, times, 1e-6 * gap),
        {"bursts of visits": 10},
    ),
    "the certificate's first-order term": (
        "solver.newton.certify",
        _without_first_order_term,
        {"unpenalised predictors": 40},
    ),
}


@cache
def measured(case, n_seeds, device=None):
    """Each measure is a ratio of sums over the seeds."""
    with patch(f"timefuse.{DEVICES[device][0]}", DEVICES[device][1]) if device else nullcontext():
        runs = [CASES[case](seed) for seed in range(n_seeds)]
    return {name: np.divide(*np.nansum([run[name] for run in runs], axis=0)) for name in runs[0]}


def rows():
    for device, (*_, cases) in DEVICES.items():
        for case, n_seeds in cases.items():
            whole, without = measured(case, n_seeds), measured(case, n_seeds, device)
            yield from ((device, case, n_seeds, name, f"{whole[name]:.4g}", f"{without[name]:.4g}") for name in whole)


def run(out):
    return pd.DataFrame(rows(), columns=["device", "data", "seeds", "measure", "with it", "without it"])
