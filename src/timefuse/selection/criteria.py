"""Rules for choosing among fitted penalties: the paper's six, and the default."""

from dataclasses import replace

import numpy as np

from timefuse.compiled import Array
from timefuse.estimators.model import count_parameters
from timefuse.estimators.problem import Problem
from timefuse.estimators.study import FitSettings, Study
from timefuse.estimators.targets import ClassTarget
from timefuse.solver.penalty import Lambdas
from timefuse.vocabulary import RULES

# In standard errors of the paired difference between folds.
_CLEAR_GAIN = 2.0
# Less is asked of added terms: real ones are common, and a needless one costs little.
_GAIN_OF_TERMS = 1.0


def rules_for(study: Study) -> tuple[str, ...]:
    return RULES if isinstance(study.target, ClassTarget) else RULES[:4]


def in_sample_path(
    study: Study, settings: FitSettings, path: list[Lambdas], most_blocks: float
) -> list[dict[str, float]]:
    """df and the information criteria of fits to all rows, until the predictors have `most_blocks` blocks.

    The loss is the plain sum over rows, whatever the weighting of the fit. Sample weights are scaled to sum to
    the effective number of rows (Kish 1965): as given, survey weights would count each row thousands of times.
    """
    problem = Problem(replace(study, settings=settings).narrowed())
    scale = problem.row_weights.sum() / np.square(problem.row_weights).sum()
    weights, total = problem.sample_weights * scale, float(problem.row_weights.sum() * scale)
    likelihood = study.target.loss(problem.visits, weights, "never")
    results: list[dict[str, float]] = []
    for lambdas in path:
        coef = problem.solve(lambdas).coef
        eta, df = problem.design.linear_predictor(coef), count_parameters(problem, coef)
        losses = {"": likelihood.expand(eta).value}
        if isinstance(study.target, ClassTarget):
            score = study.target.scorer(problem.visits, problem.visits, study.weights)
            losses["_misclass"] = round(total * score(eta, eta, "misclassification"), 6)
        results.append({"df": df})
        for suffix, loss in losses.items():
            results[-1] |= {f"aic{suffix}": 2 * loss + 2 * df, f"bic{suffix}": 2 * loss + np.log(total) * df}
        if df - results[0]["df"] > most_blocks:
            break
    return results


def choose_cautiously(results: dict[str, Array], automatic: list[str]) -> int:
    """The lowest loss, but each `automatic` fusion penalty stays at its largest unless loosening clearly pays.

    A small cohort always shows some change over time by chance, and fitting it costs more than it gains.
    Likewise the terms stay linear unless adding some pays.
    """
    by_fold = np.array([losses for name, losses in results.items() if name.startswith("split")]).T

    def pays(simpler: int, other: int, errors: float) -> bool:
        gains = by_fold[simpler] - by_fold[other]
        return bool(gains.mean() > (errors * gains.std(ddof=1) / np.sqrt(len(gains)) if len(gains) > 1 else 0.0))

    def among(rows: Array) -> int:
        chosen = None
        for held in range(len(automatic), -1, -1):
            allowed = np.logical_and.reduce(
                [rows, *(results[name] == results[name][rows].max() for name in automatic[:held])]
            )
            best = int(np.where(allowed, results["mean_loss"], np.inf).argmin())
            if allowed.any() and (chosen is None or pays(chosen, best, _CLEAR_GAIN)):
                chosen = best
        return int(chosen or 0)

    flexible = results.get("flexible", np.zeros(len(by_fold), dtype=bool))
    linear, richer = (among(rows if rows.any() else ~rows) for rows in (~flexible, flexible))
    return richer if pays(linear, richer, _GAIN_OF_TERMS) else linear


def choose(results: dict[str, Array], rule: str) -> int:
    """The index that a rule picks. Results are listed from the most penalised, which therefore wins ties."""
    if rule not in ("cv", "cv_1se"):
        return int(np.nanargmin(results[rule]))
    losses = results["mean_loss"]
    best = int(np.flatnonzero(losses <= losses.min() + 1e-12)[0])
    if rule == "cv":
        return best
    near = np.flatnonzero(losses <= losses[best] + results["std_error"][best] + 1e-12)
    return int(near[np.lexsort((losses[near], results["df"][near]))[0]])
