"""Are the findings true? False shares, power and coverage on known truths, beside other ways to get findings."""

import time
from functools import partial

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import stats

from benchmarks import finding_cases as cases
from benchmarks.cohorts import Unavailable
from timefuse import CoxFusedLassoCV, MultinomialFusedLassoCV, confidence_intervals, find_effects

SEEDS, FEWER_SEEDS, FEW_SEEDS, FDR = 100, 30, 5, 0.05
CONSTANT, NOTHING = {"constant": 10, "stepped": 0, "drifting": 0}, {"constant": 0, "stepped": 0, "drifting": 0}
ASSUMPTIONS = {
    "families, as `cluster`": partial(cases.families, declared=True),
    "families, not declared": partial(cases.families, declared=False),
    "predictors measured with error": cases.mismeasured,
}
CASES = {
    "panel": cases.panel,
    "300 predictors": partial(cases.panel, p=300),
    "1,050 predictors, 34 ages": partial(cases.panel, p=1050, T=34),
    "no change": partial(cases.panel, **CONSTANT),
    "no effect": partial(cases.panel, **NOTHING),
    "curved": cases.curved,
    "150 subjects": partial(cases.panel, n=150),
    "a class of 2%": partial(cases.panel, rarer=3.55),
    "binaries with 1% ones": partial(cases.panel, ones=2.326),
    "30% gaps": partial(cases.panel, gaps=0.3),
    "13 classes": partial(cases.panel, K=13),
    "Cox": cases.cox,
    "survey weights": cases.survey,
    "Cox, no change": partial(cases.cox, **CONSTANT),
    "Cox, no effect": partial(cases.cox, **NOTHING),
    "start-stop, late entry": cases.start_stop,
    "start-stop, no change": partial(cases.start_stop, constant=5, stepped=0),
    "start-stop, no effect": partial(cases.start_stop, constant=0, stepped=0),
    "recurrent events": partial(cases.start_stop, recurrent=True),
    "recurrent, no change": partial(cases.start_stop, recurrent=True, constant=5, stepped=0),
    "recurrent, no effect": partial(cases.start_stop, recurrent=True, constant=0, stepped=0),
    "0.2% typing slips": cases.slips,
    "0.2% slips, 300 predictors": partial(cases.slips, p=300),
    "an interaction": cases.interaction,
    "a weak interaction": partial(cases.interaction, product=0.12),
    "a weak step, no interaction": partial(cases.interaction, product=0.0, step=0.3),
    "jumps between waves": cases.waves,
    "demo": cases.demo,
    **ASSUMPTIONS,
}
TIMED = ("panel", "300 predictors", "no effect", "curved", "Cox")
BRIEF = (
    "300 predictors",
    "1,050 predictors, 34 ages",
    "13 classes",
    "0.2% slips, 300 predictors",
    "demo",
    *ASSUMPTIONS,
)


def findings(case):
    return find_effects(case.X, case.y, **case.keys, sample_weight=case.weights, fdr=FDR)


def tuned(case, **options):
    estimator = MultinomialFusedLassoCV if case.y.ndim == 1 else CoxFusedLassoCV
    return estimator(**case.keys, **options, n_jobs=1, random_state=0).fit(case.X, case.y)


def as_table(effects, changes):
    """Two rows for an effect that changes, and one for any other."""
    rows = [(*pair, start) for pair in effects for start in range(1 + (pair in changes))]
    return pd.DataFrame(rows, columns=["predictor", "class", "from"])


def passing(p):
    return {pair for pair, q in zip(p, stats.false_discovery_control(list(p.values())), strict=True) if q <= FDR}


def nonzero_blocks(case, **options):
    model = tuned(case, **options)
    labels = [label for label in model.classes_ if label != model.base_class_]

    def pairs(marked):
        return {(model.predictors_[j], labels[k]) for j, k in np.argwhere(marked.any(axis=1))}

    return as_table(pairs(model.coef_ != 0), pairs(np.diff(model.coef_, axis=1) != 0))


def split_intervals(case):
    """Blocks that differ from 0, and from each other, with Bonferroni's bound within an effect and an FDR across."""
    blocks = confidence_intervals(MultinomialFusedLassoCV(**case.keys, n_jobs=1, random_state=0), case.X, case.y)
    effects, changes = {}, {}
    for pair, own in blocks.dropna(subset="std_error").groupby(["predictor", "class"]):
        values, errors = own["coefficient"].to_numpy(), own["std_error"].to_numpy()
        apart = np.abs(values[:, None] - values) / np.hypot(errors[:, None], errors)
        effects[pair] = min(2 * stats.norm.sf(np.abs(values / errors).max()) * len(own), 1)
        changes[pair] = min(2 * stats.norm.sf(apart.max()) * max(len(own) * (len(own) - 1) / 2, 1), 1)
    found = passing(effects)
    return as_table(found, passing({pair: changes[pair] for pair in found}))


def estimating_equations(case):
    """Each class against the base, on all predictors and their products with age, with independence as the working
    correlation. A joint test finds an effect and the product's a change, both at the same FDR as ours."""
    X, base = case.X.drop(columns=["id", "age"]), case.keys["base_class"]
    age, width = (case.X["age"] - case.X["age"].mean()) / case.X["age"].std(), X.shape[1]
    design = np.column_stack([X, (X - X.mean()).mul(age, axis=0), np.vander(age, 4)])
    effects, changes = {}, {}
    for label in sorted(set(case.y) - {base}):
        rows = case.y.isin([label, base]).to_numpy()
        model = sm.Logit((case.y == label).to_numpy(float)[rows], design[rows])
        fit = model.fit(disp=0, cov_type="cluster", cov_kwds={"groups": case.X["id"].to_numpy()[rows]})
        for j, name in enumerate(X):
            own = [j, width + j]
            statistic = fit.params[own] @ np.linalg.solve(fit.cov_params()[np.ix_(own, own)], fit.params[own])
            effects[name, label], changes[name, label] = stats.chi2.sf(statistic, 2), fit.pvalues[width + j]
    found = passing(effects)
    return as_table(found, passing({pair: changes[pair] for pair in found}))


PEERS = {
    "GEE with interactions": (estimating_equations, FEWER_SEEDS, ("panel", "curved", "150 subjects")),
    "tuned model": (nonzero_blocks, FEW_SEEDS, ("panel",)),
    "cv_1se": (partial(nonzero_blocks, criterion="cv_1se"), FEW_SEEDS, ("panel",)),
    "confidence_intervals": (split_intervals, FEW_SEEDS, ("panel",)),
}


def share(part, whole):
    return f"{100 * part / whole:.1f}%" if whole else None


def against_truth(name, method=findings, method_name="find_effects", n_seeds=SEEDS):
    """A false share is the mean over runs, so where nothing is true it is the share of runs that report anything."""
    runs = pd.DataFrame([cases.judge(case, method(case)) for case in map(CASES[name], range(n_seeds))])
    total, row = runs.sum(), {"data": name, "method": method_name, "seeds": n_seeds}
    for what in ("effects", "changes"):
        row[f"false {what}"] = share((runs[f"false {what}"] / runs[what].clip(lower=1)).sum(), n_seeds)
        row[f"{what} found"] = share(total[what] - total[f"false {what}"], total[f"true {what}"])
    for key, heading in {"ratios": "ratios covered", "points": "points covered", "kinds": "right kind"}.items():
        row[heading] = share(total.get(f"{key} hit"), total.get(key))
    row["curves found"] = share(total.get("shapes hit"), total.get("shapes")) if name == "curved" else None
    row["lines kept"] = share(total.get("lines hit"), total.get("lines"))
    row["runs with an interaction"] = share(total["interactions"], n_seeds)
    return row


def time_against_tuning(name):
    """The first seed compiles, and is not counted."""
    seconds = np.zeros((3, 2))
    for seed, place in np.ndindex(seconds.shape):
        case, start = CASES[name](seed), time.process_time()
        (findings, tuned)[place](case)
        seconds[seed, place] = time.process_time() - start
    ours, tuning = seconds[1:].sum(axis=0)
    return {"time / tuning": f"{ours / tuning:.2f}"}


def known_false(name, make, pattern, n_seeds):
    """Where the truth is unknown, but for some predictors that have no effect."""
    tables = [findings(make(seed)).drop_duplicates(["predictor", "class"]) for seed in range(n_seeds)]
    false = np.array([table["predictor"].str.match(pattern).sum() for table in tables])
    row = {"data": name, "method": "find_effects", "seeds": n_seeds}
    return row | {
        "false effects": share(false.sum(), sum(map(len, tables))),
        "runs with one": share(np.count_nonzero(false), n_seeds),
    }


def rows(seeds):
    for name in CASES:
        yield against_truth(name, n_seeds=min(seeds, FEWER_SEEDS) if name in BRIEF else seeds) | (
            time_against_tuning(name) if name in TIMED else {}
        )
    yield known_false("x2, which drives dropout", cases.censored, "x2", seeds)
    for name, n_seeds in {"pbcseq": seeds, "paquid": seeds, "nlswork": FEW_SEEDS}.items():
        try:
            yield known_false(f"decoys in {name}", partial(cases.with_decoys, name=name), "decoy_", n_seeds)
        except Unavailable as reason:
            yield {"data": f"decoys in {name}", "method": f"skipped: {reason}"}
    for method_name, (method, n_seeds, names) in PEERS.items():
        for name in names:
            yield against_truth(name, method, method_name, n_seeds)


def run(out, seeds=SEEDS):
    return pd.DataFrame(rows(seeds), dtype=object)
