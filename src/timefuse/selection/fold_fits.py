"""The jobs of cross-validation: fit one fold's training rows, and score its held-out rows."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from timefuse.compiled import Array
from timefuse.estimators.leniency import Leniency
from timefuse.estimators.problem import HeldOut, Learned, Problem
from timefuse.estimators.spread_panel import SpreadPanel
from timefuse.estimators.study import FitSettings, Study, Terms
from timefuse.estimators.targets import Scorer
from timefuse.selection.folds import Split
from timefuse.solver.design import Design
from timefuse.solver.panel import DensePanel
from timefuse.solver.penalty import Lambdas, Layout, Penalty

# The gap overstates a fit's distance from the optimum by far, and scores need few digits.
_LOOSER = 1000.0
# Up to this many bytes, a fold's problem is worth its memory between jobs.
_KEPT_BYTES = 64_000_000


class _Prepared(NamedTuple):
    problem: Problem
    held_out: HeldOut
    score: Scorer


class Fold:
    """A split, and what was learned from its training rows.

    Jobs in this process hand its problem on to the next. A job elsewhere builds the same one anew.
    `settings` stand in for the study's, if the fold has chosen its own predictors. `unscreened` is the preprocessing
    of all predictors, if it is known.
    """

    def __init__(self, split: Split, settings: FitSettings | None = None, unscreened: Learned | None = None) -> None:
        self.split, self._settings = split, settings
        self._unscreened = None if settings is None or np.isinf(settings.factors).any() else unscreened
        self.learned: dict[Terms, Learned] = {}
        self._kept: dict[Terms, _Prepared] = {}

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_kept": {}}

    @contextmanager
    def prepared(self, study: Study, terms: Terms) -> Iterator[_Prepared]:
        # Taken out, since two jobs of one fold may run at once.
        prepared = self._kept.pop(terms, None)
        self._kept.clear()
        if prepared is None:
            part = replace(study, settings=self._settings or study.settings).narrowed()
            part = part.part(self.split[0]).with_terms(terms)
            problem = Problem(part, self._known(terms), rough=_tolerance(study) >= 1e-4)
            held_out = problem.held_out(self.split[1])
            # A partial likelihood would shift with the scale of the weights.
            weights = study.weights / study.weights[study.rows].mean()
            prepared = _Prepared(problem, held_out, study.target.scorer(problem.visits, held_out.visits, weights))
        yield prepared
        prepared.problem.restart()
        if _own_bytes(prepared.problem.design) <= _KEPT_BYTES:
            self._kept[terms] = prepared

    def _known(self, terms: Terms) -> Learned | None:
        """Screening can go on from what the linear model learned."""
        linear = self.learned.get("linear")
        return self.learned.get(terms) or (self._unscreened if linear is None or linear.screened else linear)


def _own_bytes(design: Design) -> int:
    """The cells that it has copied, and the columns that were built for it. What it reads in place costs nothing."""
    width = sum(
        len(panel.target) * panel.dtype.itemsize
        for panel in design.panels
        if isinstance(panel, SpreadPanel) or (isinstance(panel, DensePanel) and len(panel.matrix) == design.n_rows)
    )
    return design.copied_bytes + width * design.n_rows


class Start(NamedTuple):
    """The solver's own coefficients: those of the `columns` that are not zero, and the intercepts."""

    columns: Array
    slopes: Array
    intercepts: Array

    @classmethod
    def of(cls, coef: Array) -> "Start":
        columns = np.flatnonzero(coef[:-1].any(axis=(1, 2)))
        return cls(columns, coef[columns], coef[-1].copy())

    def resized(self, shape: tuple[int, ...]) -> Array:
        """A start for a flexible model may come from a linear one, whose columns are its first."""
        coef = np.zeros(shape)
        fits = self.columns < shape[0] - 1  # required products are screened anew, and may be fewer
        coef[self.columns[fits]], coef[-1] = self.slopes[fits], self.intercepts
        return coef


class FoldFits(NamedTuple):
    """What tuning fitted to one training set, with the predictors of one `leniency`. A refit can go on from there."""

    leniency: Leniency | None
    learned: dict[Terms, Learned]
    solutions: dict[tuple[Terms, Lambdas], Start]

    def start_for(self, problem: Problem, lambdas: Lambdas) -> Array | None:
        """The solution with the problem's terms and the most of these penalties."""
        terms = problem.study.settings.terms
        tried = [own for own_terms, own in self.solutions if own_terms == terms]
        nearest = max(tried, key=lambda own: np.equal(own, lambdas).sum(), default=None)
        return None if nearest is None else self.solutions[terms, nearest].resized(problem.layout.shape)


class ChainScores(NamedTuple):
    """`coef` is the solver's own at each point, if it was asked for."""

    losses: list[float]
    coef: list[Start]
    learned: Learned | None
    uncertified: int


def _tolerance(study: Study) -> float:
    return min(_LOOSER * study.settings.tol, max(study.settings.tol, 1e-3))


def score_chain(
    study: Study, fold: Fold, terms: Terms, chain: list[Lambdas], start: Start | None, scoring: str, keep: bool
) -> ChainScores:
    """Fit one set of penalties after another, from `start` or else from the null model."""
    tol, losses, kept, uncertified = _tolerance(study), [], [], 0
    with fold.prepared(study, terms) as (problem, held_out, score):
        coef = None if start is None else start.resized(problem.layout.shape)
        for lambdas in chain:
            solution, coef = problem.solve(lambdas, coef, tol), None
            solver = problem.solver(lambdas)
            losses.append(score(solver.eta, held_out.design.linear_predictor(solution.coef), scoring))
            uncertified += not solution.gap <= tol
            if keep:
                kept.append(Start.of(solver.coef))
    return ChainScores(losses, kept, None if terms in fold.learned else problem.learned, uncertified)


def score_time_alone(study: Study, fold: Fold, terms: Terms, lambda0: float, scoring: str) -> float:
    """The loss of the intercepts, with even the unpenalised predictors held at zero."""
    with fold.prepared(study, terms) as (problem, held_out, score):
        width, n_outputs = problem.layout.shape[0] - 1, problem.layout.shape[1]
        layout = Layout(
            problem.timeline.points, n_outputs, np.ones(width), np.arange(width), 0, study.settings.intercept_order
        )
        lambdas = Lambdas(lambda1=1e100, lambda0=lambda0)
        solver = problem.solver(lambdas)
        coef = solver.solve(Penalty(layout, lambdas), _tolerance(study), study.settings.max_iter).coef
        return score(solver.eta, held_out.design.linear_predictor(problem.against_base(coef)), scoring)
