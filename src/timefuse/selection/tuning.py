"""Search the grid of penalties for one study."""

from itertools import product
from typing import Any, NamedTuple

import numpy as np

from timefuse.compiled import Array
from timefuse.estimators.model import Model
from timefuse.estimators.options import check_choice
from timefuse.estimators.plain import read_lambdas
from timefuse.estimators.problem import Learned, Problem
from timefuse.estimators.study import Study
from timefuse.selection.criteria import choose, choose_cautiously, in_sample_path, rules_for
from timefuse.selection.crossval import CrossValidation
from timefuse.selection.folds import make_folds
from timefuse.selection.grid import LAMBDA0, LAMBDA1, LAMBDA2, Grid, Point, make_grid
from timefuse.selection.parallel import RunJobs, job_runner
from timefuse.selection.plan import Choice, Plan, Search, choice_at, plan_of
from timefuse.selection.walk import walk
from timefuse.solver.penalty import Lambdas

# An automatic path ends after this many values, or beyond min(N/5, 10√N) blocks: such fits are slow and overfit.
_PATH_LENGTH = 18


class Tuning(NamedTuple):
    """`results` becomes `cv_results_`. `uncertified` counts the fits in folds that did not converge."""

    results: dict[str, Array]
    uncertified: int
    best: int

    def lambdas(self, index: int) -> Lambdas:
        return choice_at(self.results, index).lambdas


def choose_model(study: Study, plan: Plan) -> Choice:
    """What an estimator with this plan would fit to this study."""
    if isinstance(plan, Choice):
        return plan
    tuning = tune(study, plan)
    return choice_at(tuning.results, tuning.best)


def settled_plan(estimator: Model, study: Study, retune: bool) -> Plan:
    """The plan for refitting an estimator to parts of the study: unless `retune`, its choice on the whole."""
    if retune:
        return plan_of(estimator)
    chosen = getattr(estimator, "best_params_", None)
    return Choice(read_lambdas(chosen), chosen.get("terms")) if chosen else choose_model(study, plan_of(estimator))


def tune(study: Study, plan: Search) -> Tuning:
    """Score penalties as a CV estimator asks."""
    scoring = plan.scoring
    check_choice(scoring, study.target.scorings, "scoring")
    check_choice(plan.criterion, ("auto", *rules_for(study)), "criterion")
    check_choice(plan.search, ("auto", "grid"), "search")
    given = list(plan.axes)
    folds = make_folds(study, plan.cv, plan.random_state)
    # A step function of the penalties has no slope to follow, and the other rules look far from the minimum.
    whole = plan.search == "grid" or plan.criterion not in ("auto", "cv") or scoring == "misclassification"
    with job_runner(study, plan.n_jobs) as run:
        problem = Problem(study)
        grid, learned = make_grid(problem, given), problem.learned
        del problem  # its copies of columns would sit beside those of the folds
        validation = CrossValidation(run, folds, grid, scoring)
        if any(grid.automatic[LAMBDA2 + 1 :] if whole else grid.automatic):
            walk(validation)
        paths = _paths(grid, validation.best, whole)
        in_sample: dict[Point, dict[str, float]] = {}
        if whole:
            paths, in_sample = _fit_to_all_rows(run, study, learned, grid, paths)
        elif grid.automatic[LAMBDA1]:
            paths.append([(0, len(grid.axes[LAMBDA2]) - 1, *grid.start[LAMBDA2 + 1 :])])
        validation.score_paths(paths)

    points = sorted(in_sample or validation.losses)
    losses = np.array([validation.losses[point] for point in points])
    results = dict(zip(Lambdas._fields, np.array([grid.lambdas(point) for point in points]).T.copy(), strict=True))
    results["mean_loss"] = losses.mean(axis=1)
    results["std_error"] = losses.std(axis=1, ddof=min(1, len(folds) - 1)) / np.sqrt(len(folds))
    results |= {f"split{fold}_loss": losses[:, fold].copy() for fold in range(len(folds))}
    for name in in_sample.get(points[0], ()):
        results[name] = np.array([in_sample[point][name] for point in points])
    if plan.criterion == "auto":
        automatic = [Lambdas._fields[axis] for axis in (LAMBDA2, LAMBDA0) if grid.automatic[axis]]
        return Tuning(results, validation.uncertified, choose_cautiously(results, automatic))
    return Tuning(results, validation.uncertified, choose(results, plan.criterion))


def _paths(grid: Grid, best: Point, whole: bool) -> list[list[Point]]:
    """Paths in λ1 through every combination of listed values; if `whole`, through the plane of λ1 and λ2 too."""
    ranges: list[Any] = [[best[a]] if grid.automatic[a] else range(len(axis)) for a, axis in enumerate(grid.axes)]
    n_rows = len(grid.axes[LAMBDA2])
    if whole and grid.automatic[LAMBDA2]:
        ranges[LAMBDA2] = sorted({*range(0, n_rows, 2), n_rows - 1, best[LAMBDA2]})
    paths = []
    for others in product(*ranges[LAMBDA2:]):
        if whole and grid.automatic[LAMBDA1]:
            first = grid.first_lambda1[others[0]]
            ranges[LAMBDA1] = range(first, min(first + _PATH_LENGTH, len(grid.axes[LAMBDA1])))
        paths.append([(index, *others) for index in ranges[LAMBDA1]])
    return paths


def _fit_to_all_rows(
    run: RunJobs, study: Study, learned: Learned, grid: Grid, paths: list[list[Point]]
) -> tuple[list[list[Point]], dict[Point, dict[str, float]]]:
    """One fit at each point serves all the rules. Returns the paths as far as they went, and their figures."""
    rows = max(float(study.weights[study.rows].sum()), len(study.rows))
    most_blocks = np.clip(rows / 5, 20, 10 * np.sqrt(max(rows, 4))) if grid.automatic[LAMBDA1] else np.inf
    figures = run(in_sample_path, [(learned, [grid.lambdas(point) for point in path], most_blocks) for path in paths])
    paths = [path[: len(found)] for path, found in zip(paths, figures, strict=True)]
    return paths, {
        point: own for path, found in zip(paths, figures, strict=True) for point, own in zip(path, found, strict=True)
    }
