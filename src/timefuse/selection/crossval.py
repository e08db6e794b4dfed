"""Held-out losses at points of the grid."""

import numpy as np

from timefuse.compiled import Array
from timefuse.estimators.leniency import Leniency
from timefuse.estimators.study import Study
from timefuse.estimators.targets import ClassTarget
from timefuse.progress import report
from timefuse.selection.fold_fits import ChainScores, Fold, FoldFits, Start, score_chain, score_time_alone
from timefuse.selection.grid import ALL_TERMS, LAMBDA0, TERMS, Grid, Point
from timefuse.selection.parallel import RunJobs

# Solutions are kept as starts for this many of the latest points, and of the best.
_STARTS = 3


class CrossValidation:
    """Collects `losses[point]`, one for each fold. A job brings all that it needs, so any worker can take it."""

    def __init__(self, run: RunJobs, study: Study, folds: list[Fold], grid: Grid, scoring: str) -> None:
        self._run, self._folds, self.grid, self._scoring = run, folds, grid, scoring
        self.losses: dict[Point, Array] = {}
        self._means: dict[Point, float] = {}
        self.uncertified = 0
        self._starts: dict[Point, list[Start]] = {}
        is_event = None if isinstance(study.target, ClassTarget) else study.target.strata[study.rows]
        self._event_share = None if is_event is None else float(np.average(is_event, weights=study.weights[study.rows]))

    def mean(self, point: Point) -> float:
        return self._means[point]

    def gain(self, before: float, after: float) -> float:
        """The fall as a share of the loss. For Cox it is per event: that loss mostly counts the risk sets."""
        return (before - after) / (self._event_share or max(before, after, 1e-300))

    def explore(self, chain: list[Point]) -> None:
        """Score these points, which have the same terms, one after another from the nearest known solution."""
        if not (chain := self._untried(chain)):
            return
        usable = [point for point in self._starts if point[TERMS] <= chain[0][TERMS]]
        nearest = min(usable, key=lambda point: np.abs(np.subtract(point, chain[0])).sum(), default=None)
        starts = self._starts[nearest] if nearest else [None] * len(self._folds)
        results = self._run(
            score_chain, [self._job(fold, chain, start, True) for fold, start in zip(self._folds, starts, strict=True)]
        )
        self._record(chain, results)
        self._starts |= {point: [result.coef[i] for result in results] for i, point in enumerate(chain)}
        wanted = [*list(self._starts)[-_STARTS:], *sorted(self._starts, key=self.mean)[:_STARTS]]
        self._starts = {point: coef for point, coef in self._starts.items() if point in wanted}

    def score_paths(self, paths: list[list[Point]]) -> None:
        """Score whole paths from the null model, each fold of each path as a job of its own."""
        paths = [path for path in map(self._untried, paths) if path]
        results = self._run(score_chain, [self._job(fold, path, None, False) for path in paths for fold in self._folds])
        for number, path in enumerate(paths):
            self._record(path, results[number * len(self._folds) : (number + 1) * len(self._folds)])

    def time_alone(self, point: Point) -> float:
        """The mean loss that is left at this point without any predictor."""
        lambda0 = self.grid.lambdas(point)[LAMBDA0]
        jobs = [(fold, ALL_TERMS[0], lambda0, self._scoring) for fold in self._folds]
        return float(np.mean(self._run(score_time_alone, jobs)))

    def leave_fits(self, study: Study, leniency: Leniency | None) -> None:
        """In the study, for the held-out scores, which by default have the same folds."""
        for number, fold in enumerate(self._folds):
            solutions = {
                (ALL_TERMS[point[TERMS]], self.grid.lambdas(point)): starts[number]
                for point, starts in self._starts.items()
            }
            study.fold_fits[study.part(fold.split[0]).training_digest()] = FoldFits(leniency, fold.learned, solutions)

    def _untried(self, chain: list[Point]) -> list[Point]:
        return [point for point in dict.fromkeys(chain) if point not in self.losses and self.grid.holds(point)]

    def _job(self, fold: Fold, chain: list[Point], start: Start | None, keep: bool) -> tuple[object, ...]:
        lambdas = [self.grid.lambdas(point) for point in chain]
        return fold, ALL_TERMS[chain[0][TERMS]], lambdas, start, self._scoring, keep

    def _record(self, chain: list[Point], results: list[ChainScores]) -> None:
        self.losses |= dict(zip(chain, np.array([result.losses for result in results]).T, strict=True))
        self._means |= {point: float(self.losses[point].mean()) for point in chain}
        terms = "with added terms" if chain[0][TERMS] else "linear"
        report(f"{len(self.losses)} settings tried, now {terms}; lowest loss {min(map(self.mean, self.losses)):.4f}")
        for fold, result in zip(self._folds, results, strict=True):
            self.uncertified += result.uncertified
            if result.learned is not None:
                fold.learned[ALL_TERMS[chain[0][TERMS]]] = result.learned
