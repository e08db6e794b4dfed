"""Search the grid of penalties and terms for one study."""

from collections.abc import Iterable
from itertools import product
from typing import NamedTuple

import numpy as np

from timefuse.compiled import Array
from timefuse.estimators.model import Model
from timefuse.estimators.parameter_checks import check_choice
from timefuse.estimators.problem import Learned
from timefuse.estimators.study import Study
from timefuse.selection.criteria import choose, choose_cautiously, in_sample_path, rules_for
from timefuse.selection.crossval import CrossValidation
from timefuse.selection.folds import make_folds
from timefuse.selection.grid import ALL_TERMS, LAMBDA0, LAMBDA1, LAMBDA2, TERMS, Grid, Point, most_blocks
from timefuse.selection.parallel import RunJobs, placed
from timefuse.selection.plan import Choice, PenaltySearch, Plan, choice_at, plan_of
from timefuse.selection.relaxation import begin_search
from timefuse.selection.walk import WORTHWHILE
from timefuse.solver.penalty import Lambdas

# An automatic path ends after this many values, if the penalty factors are alike.
_PATH_LENGTH = 18
# A share of the loss that is not worth further change points.
_NEXT_TO_NOTHING = 1e-3


class TuningResult(NamedTuple):
    """`results` becomes `cv_results_`. `uncertified` counts the fits in folds that did not converge.

    `time_alone` is the held-out loss without predictors, if the search is final and it is below the chosen model's.
    `learned` is the preprocessing of all rows, if a final fit can go on from it. `study` leaves out the predictors
    that were not chosen.
    """

    results: dict[str, Array]
    uncertified: int
    best: int
    time_alone: float | None
    learned: Learned | None
    study: Study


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
    if hasattr(estimator, "cv_results_"):
        return choice_at(estimator.cv_results_, estimator.best_index_)
    return choose_model(study, plan_of(estimator))


def tune(study: Study, plan: PenaltySearch, is_final: bool = False) -> TuningResult:
    """Score penalties as a CV estimator asks. If the study's terms are flexible, linear ones compete with them.

    The search for a final model also scores time alone, and leaves its folds' fits in the study.
    """
    check_choice(plan.scoring, study.target.scorings, "scoring")
    check_choice(plan.criterion, ("auto", *rules_for(study)), "criterion")
    check_choice(plan.search, ("auto", "grid"), "search")
    check_choice(plan.relax, ("auto", True, False), "relax")
    splits = make_folds(study, plan.cv, plan.random_state)
    whole = plan.covers_grid
    with placed(study, plan.n_jobs) as run:
        validation, walk, study, leniency, learned = begin_search(run, study, plan, splits)
        grid = validation.grid
        centre = grid.start
        if any(grid.automatic[LAMBDA2 + 1 :] if whole else grid.automatic):
            walk.run()
            centre = _centre(validation, plan.criterion)
        paths = _paths(grid, centre, whole)
        in_sample: dict[Point, dict[str, float]] = {}
        if whole:
            paths, in_sample = _fit_to_all_rows(run, study, grid, paths)
        elif grid.automatic[LAMBDA1] and leniency is None:
            paths.append([(0, len(grid.axes[LAMBDA2]) - 1, *grid.start[LAMBDA2 + 1 :])])
        validation.score_paths(paths)

        points = sorted(in_sample or validation.losses)
        results = _results(validation, points)
        for name in in_sample.get(points[0], ()):
            results[name] = np.array([in_sample[point][name] for point in points])
        if leniency is not None:
            results["relax_level"] = np.full(len(points), leniency.value)
        best = _choose(results, grid, plan.criterion)
        if leniency is not None and plan.criterion == "auto" and grid.automatic[LAMBDA2]:
            best = _with_fewest_changes(validation, points, best)
        alone = validation.time_alone(points[best]) if is_final else np.nan
    if is_final:
        validation.leave_fits(study, leniency)
    beaten = validation.gain(validation.mean(points[best]), alone) > 3 * WORTHWHILE
    return TuningResult(results, validation.uncertified, best, alone if beaten else None, learned, study)


def _results(validation: CrossValidation, points: list[Point]) -> dict[str, Array]:
    grid, losses = validation.grid, np.array([validation.losses[point] for point in points])
    results = dict(zip(Lambdas._fields, np.array([grid.lambdas(point) for point in points]).T.copy(), strict=True))
    if grid.automatic[TERMS]:
        results["flexible"] = np.array([point[TERMS] for point in points], dtype=bool)
    n_folds = losses.shape[1]
    results["mean_loss"] = losses.mean(axis=1)
    results["std_error"] = losses.std(axis=1, ddof=min(1, n_folds - 1)) / np.sqrt(n_folds)
    return results | {f"split{fold}_loss": losses[:, fold].copy() for fold in range(n_folds)}


def _choose(results: dict[str, Array], grid: Grid, criterion: str) -> int:
    if criterion != "auto":
        return choose(results, criterion)
    return choose_cautiously(results, [Lambdas._fields[axis] for axis in (LAMBDA2, LAMBDA0) if grid.automatic[axis]])


def _with_fewest_changes(validation: CrossValidation, points: list[Point], best: int) -> int:
    """Of the points with the same terms that are next to as good as the best, the best with the largest λ2."""
    lowest = validation.mean(points[best])
    near = [
        index
        for index, point in enumerate(points)
        if point[TERMS] == points[best][TERMS]
        and point[LAMBDA2] < points[best][LAMBDA2]
        and validation.gain(validation.mean(point), lowest) < _NEXT_TO_NOTHING
    ]
    return min(near, key=lambda index: (points[index][LAMBDA2], validation.mean(points[index])), default=best)


def _centre(validation: CrossValidation, criterion: str) -> Point:
    """The best point so far among those with the terms that are to be kept."""
    points = sorted(validation.losses)
    chosen = points[_choose(_results(validation, points), validation.grid, "cv" if criterion == "cv" else "auto")]
    return min((point for point in points if point[TERMS] == chosen[TERMS]), key=validation.mean)


def _paths(grid: Grid, centre: Point, whole: bool) -> list[list[Point]]:
    """Paths in λ1 through every combination of listed values; if `whole`, through the plane of λ1 and λ2 too."""
    ranges: list[Iterable[int]] = [
        [centre[a]] if grid.automatic[a] else range(len(axis)) for a, axis in enumerate(grid.axes)
    ]
    n_rows = len(grid.axes[LAMBDA2])
    if whole and grid.automatic[LAMBDA2]:
        ranges[LAMBDA2] = sorted({*range(0, n_rows, 2), n_rows - 1, centre[LAMBDA2]})
    paths = []
    for others in product(*ranges[LAMBDA2:]):
        if whole and grid.automatic[LAMBDA1]:
            first = grid.first_lambda1[others[0]]
            stop = first + _PATH_LENGTH + grid.bands[-1].lambda1 - grid.bands[0].lambda1
            ranges[LAMBDA1] = range(first, min(stop, len(grid.axes[LAMBDA1])))
        paths.append([(index, *others) for index in ranges[LAMBDA1]])
    return paths


def _fit_to_all_rows(
    run: RunJobs, study: Study, grid: Grid, paths: list[list[Point]]
) -> tuple[list[list[Point]], dict[Point, dict[str, float]]]:
    """One fit at each point serves all the rules. Returns the paths as far as they went, and their figures."""
    most = most_blocks(len(study.rows)) if grid.automatic[LAMBDA1] else np.inf
    settings = [study.with_terms(terms).settings for terms in ALL_TERMS]
    jobs = [(settings[path[0][TERMS]], [grid.lambdas(point) for point in path], most) for path in paths]
    figures = run(in_sample_path, jobs)
    paths = [path[: len(found)] for path, found in zip(paths, figures, strict=True)]
    return paths, {
        point: own for path, found in zip(paths, figures, strict=True) for point, own in zip(path, found, strict=True)
    }
