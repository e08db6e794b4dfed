"""One training set, preprocessed and handed to the solver."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from timefuse.compiled import Array, unlocked_property
from timefuse.errors import InputError
from timefuse.estimators.panels import panel_of
from timefuse.estimators.spread_panel import SpreadPanel
from timefuse.estimators.study import Study
from timefuse.estimators.term_screening import named_history, with_screened_terms
from timefuse.features.encoding import encode
from timefuse.features.preprocess import Preprocessor, TimedRows
from timefuse.features.spread_table import SpreadTable
from timefuse.features.table import LocalTable, Table
from timefuse.features.winsorizing import learn_limits
from timefuse.limits import check_memory
from timefuse.solver.design import Design
from timefuse.solver.loss import Loss
from timefuse.solver.newton import Solution, Solver
from timefuse.solver.penalty import Lambdas, Layout, Penalty

# Arrays the size of the coefficients that a fit holds at once, about.
_COEFFICIENT_COPIES = 20
# With fewer matrix entries times outputs, single precision saves less than compiling for it costs.
_COARSE_FROM = 1_000_000
# A Brownian bridge strays further than this once in twenty times (Kolmogorov 1933).
_BRIDGE_QUANTILE = 1.36
# The prior standard deviation of a confounder's log ratio per SD. It shrinks an effect that 100 events support by
# under 0.1%, and keeps one finite where a level has no case of some class.
_CONFOUNDER_PRIOR = 5.0


class Learned(NamedTuple):
    """All that preprocessing takes from the training rows. It is small, so it can be kept and sent around."""

    preprocessor: Preprocessor
    moments: tuple[Array, Array] | None
    screened: bool = False


@dataclass
class HeldOut:
    """Other rows of the table, prepared as the training rows dictate."""

    visits: TimedRows
    design: Design


class Problem:
    """Solves at one penalty after another, each time starting from the last solution.

    Solutions are against the base class and have `shape`. Under a symmetric penalty the solver's own
    coefficients have one more output, the base's.
    """

    def __init__(
        self,
        study: Study,
        learned: Learned | None = None,
        rough: bool = False,
        like: Preprocessor | None = None,
    ) -> None:
        """A `rough` problem is to be solved to a few digits only. `like` imposes a larger sample's levels.

        `learned` must come from the same rows. Terms are screened here, unless it has them already.
        """
        self.study = study
        settings = study.settings
        self.timeline = study.own_timeline()
        self.visits = study.arrange(study.rows, self.timeline)
        self.sample_weights = study.weights[self.visits.rows]
        # A row that is split into episodes counts once here.
        self.row_weights = self.sample_weights * study.target.ends_row(self.visits)
        self.weights = self._loss_weights()
        learned = learned or self._learn(like)
        if settings.screened and not learned.screened:
            learned = self._screen(learned, rough)
        self.preprocessor = learned.preprocessor
        self.design, moments = self._design_of(learned, rough, settings.standardize)
        self.learned = learned._replace(moments=moments)
        owners, n_outputs = self.preprocessor.owners, len(study.target.outputs)
        self._symmetric = settings.symmetric and n_outputs > 1
        self.shape = (len(owners) + 1, n_outputs, len(self.timeline.points))
        self.layout = self._layout(n_outputs + self._symmetric)
        self._solvers: dict[bool, Solver] = {}

    def _learn(self, like: Preprocessor | None) -> Learned:
        """All but the terms that are screened."""
        study, visits = self.study, self.unsplit
        training = (study.table, visits, study.weights[visits.rows], study.settings.invariant)
        imposed = None
        if like is not None:
            by_name = {column.name: column for column in like.columns}
            imposed = tuple(by_name[column.name] for column in study.table.columns)
        preprocessor = Preprocessor.learn(*training, imposed).over(len(self.timeline.points))
        if study.settings.extras.winsorize:
            preprocessor = replace(preprocessor, limits=learn_limits(study.table, study.rows))
        if study.settings.extras.history_of.any():
            preprocessor = replace(preprocessor, histories=named_history(study, preprocessor, visits))
        return Learned(preprocessor, None)

    def _screen(self, learned: Learned, rough: bool) -> Learned:
        study, points = self.study, self.timeline.points
        if self.timeline.intervals and len(points) > 1:
            # Episodes would weigh each row by the intervals that it crosses, so the rows are screened whole.
            whole = replace(study, timeline=replace(self.timeline, points=points[:1]))
            linear = Learned(replace(learned.preprocessor, fills=learned.preprocessor.fills[:1]), learned.moments)
            return Learned(Problem(whole, linear, rough).preprocessor.over(len(points)), None, screened=True)
        if "curves" in study.settings.screened and learned.preprocessor.limits is None:
            # A curve is level beyond the training values, and so is a line that might have been one.
            learned = Learned(replace(learned.preprocessor, limits=learn_limits(study.table, study.rows)), None)
        design, moments = self._design_of(learned, rough, standardise=True)
        assert moments is not None
        richer = with_screened_terms(study, learned.preprocessor, self.visits, design, moments[1] > 0)
        return Learned(richer, None, screened=True)

    def _design_of(self, learned: Learned, rough: bool, standardise: bool) -> tuple[Design, tuple[Array, Array] | None]:
        """With the moments that it was standardised by."""
        study, (preprocessor, moments, _) = self.study, learned
        width, n_outputs, n_times = len(preprocessor.owners), len(study.target.outputs), len(self.timeline.points)
        check_memory(
            8.0 * n_outputs * (_COEFFICIENT_COPIES * width * n_times + 20 * len(self.weights)),
            f"A model with {width:,} columns and {n_times:,} timepoints",
            "Use a larger `time_step`, or fewer predictors or classes.",
        )
        coarse = rough and standardise and width * len(study.rows) * n_outputs > _COARSE_FROM
        design = make_design(preprocessor, study.table, self.visits, coarse=coarse)
        if standardise:
            moments = moments or design.moments(self.row_weights)
            if (huge := ~np.isfinite(moments[1])).any():
                raise InputError(f"Column {preprocessor.names[huge.argmax()]!r} is too large to square. Rescale it.")
            design.standardise(*moments)
        return design, moments

    @property
    def unsplit(self) -> TimedRows:
        """What preprocessing learns from. Start–stop rows stand whole at one timepoint, so the cuts change nothing."""
        rows = self.study.rows
        return TimedRows(rows, np.array([0, len(rows)])) if self.timeline.intervals else self.visits

    def _loss_weights(self) -> Array:
        """Intervals are parts of one partial likelihood, so they are never weighted against one another."""
        weights, weighting = self.sample_weights, self.study.settings.weighting
        per_time = np.add.reduceat(self.row_weights, self.visits.starts[:-1])
        if weighting == "per_time" and not self.timeline.intervals:
            return weights / per_time[self.visits.timepoints()]
        return weights if weighting == "sum" else weights * (len(per_time) / per_time.sum())

    def _layout(self, n_outputs: int) -> Layout:
        settings, terms = self.study.settings, self.preprocessor.terms
        both = np.array([settings.factors, settings.fusion_factors])[:, terms.owners]
        is_product = terms.roles == "product"
        both[:, is_product] = np.maximum(both[:, is_product], both[:, terms.partners])
        both[terms.added & (both == 0)] = 1.0  # a predictor that is always in need not always bend
        factors, fusion_factors = both
        groups, adjusted = settings.groups[terms.owners], settings.adjusted[terms.owners] & ~terms.added
        factors[adjusted], fusion_factors[adjusted], groups[adjusted] = 0.0, 1.0, -1
        least_fusion, least_ridge = self._floors(adjusted) if adjusted.any() else (None, None)
        orders, groups = (settings.trend_order, settings.intercept_order), np.unique(groups, return_inverse=True)[1]
        return Layout(
            self.timeline.points, n_outputs, factors, groups, *orders, fusion_factors, least_fusion, least_ridge
        )

    def _floors(self, adjusted: Array) -> tuple[Array, Array]:
        """The least fusion and ridge of each column: 0, but for the confounders."""
        # Where an effect is constant, its gradient summed up to each timepoint is a Brownian bridge.
        loss, subjects = self.loss("overall"), self.study.table.subjects[self.visits.rows]
        residuals = loss.expand(loss.null_intercept(pooled=True).take(self.visits.timepoints(), axis=1)).gradient
        noise = max(np.linalg.norm(np.bincount(subjects, own)) for own in residuals)
        # What one row's worth of likelihood weighs in the loss, shared among the timepoints.
        row = self.weights @ (self.weights / self.sample_weights) / self.weights.sum() * self.sample_weights.mean()
        ridge = row / (len(self.timeline.points) * _CONFOUNDER_PRIOR**2)
        spread = 1.0 if self.study.settings.standardize else self.moments[1]
        return adjusted * spread * _BRIDGE_QUANTILE * noise, adjusted * spread**2 * ridge

    @unlocked_property
    def moments(self) -> tuple[Array, Array]:
        """The weighted mean and standard deviation of each column, in its own units."""
        return self.learned.moments or self.design.moments(self.row_weights)

    def restart(self) -> None:
        """Forget earlier solutions."""
        self._solvers = {}

    def penalty(self, lambdas: Lambdas) -> Penalty:
        return Penalty(self.layout, lambdas)

    def loss(self, absent: str) -> Loss:
        return self.study.target.loss(self.visits, self.weights, absent, self._symmetric)

    def solver(self, lambdas: Lambdas, start: Array | None = None) -> Solver:
        """The solver for these penalties. Free and fused intercepts have different losses, hence two."""
        free = self.penalty(lambdas).free_intercept
        if free not in self._solvers:
            loss = self.loss("per_time" if free else "overall")
            if start is None:
                start = np.zeros(self.layout.shape)
                start[-1] = loss.null_intercept(pooled=not free)
            self._solvers[free] = Solver(self.design, loss, start)
        elif start is not None:
            self._solvers[free].move_to(start)
        return self._solvers[free]

    def solve(self, lambdas: Lambdas, start: Array | None = None, tol: float | None = None) -> Solution:
        settings = self.study.settings
        solution = self.solver(lambdas, start).solve(self.penalty(lambdas), tol or settings.tol, settings.max_iter)
        return solution._replace(coef=self.against_base(solution.coef))

    def against_base(self, coef: Array) -> Array:
        """The solver's own coefficients as those of a solution."""
        return coef[:, :-1] - coef[:, -1:] if self._symmetric else coef

    def totals(self, weights: Array | None = None) -> Array:
        """(T, classes): the training rows, or their summed `weights`. A Cox model has censored rows, then events."""
        target, n_times = self.study.target, len(self.timeline.points)
        width = len(target.outputs) + 1
        cells = self.visits.timepoints() * width + target.strata_at(self.visits)
        return np.bincount(cells, weights, n_times * width).reshape(n_times, width)

    def held_out(self, rows: Array | TimedRows) -> HeldOut:
        """Of rows, or of episodes that were cut on the timeline of a larger study. Those keep their order."""
        if isinstance(rows, TimedRows):
            assert rows.cuts is not None
            own = self.timeline.index(np.append(-np.inf, rows.cuts))[rows.timepoints()]
            visits = TimedRows.grouped(rows.rows, own, len(self.timeline.points))
        else:
            visits = self.study.arrange(rows, self.timeline)
        design = make_design(self.preprocessor, self.study.table, visits, coarse=self.design.coarse)
        design.centre, design.scale = self.design.centre, self.design.scale
        return HeldOut(visits, design)

    def to_own_units(self, coef: Array) -> tuple[Array, Array]:
        """A solution's coefficients as `coef_` (p, T, outputs) and `intercept_` (T, outputs)."""
        slopes = coef[:-1] / self.design.scale[:-1, None, None]
        intercept = coef[-1] - np.einsum("j,jkt->kt", self.design.centre[:-1], slopes)
        return np.ascontiguousarray(slopes.transpose(0, 2, 1)), np.ascontiguousarray(intercept.T)

    def from_own_units(self, slopes: Array, intercept: Array) -> Array:
        """The solver's own coefficients from `coef_` and `intercept_`."""
        centred = intercept + np.einsum("j,jtk->tk", self.design.centre[:-1], slopes)
        coef = np.concatenate([slopes * self.design.scale[:-1, None, None], centred[None]]).transpose(0, 2, 1)
        if self._symmetric:  # the median is the shift with the least ℓ1 norm
            coef = np.concatenate([coef, np.zeros_like(coef[:, :1])], axis=1)
            coef -= np.quantile(coef, 0.5, axis=1, method="lower", keepdims=True)
        return coef


def make_design(preprocessor: Preprocessor, table: Table, visits: TimedRows, coarse: bool = False) -> Design:
    if isinstance(table, SpreadTable):
        return Design([SpreadPanel(preprocessor, table, visits)], visits.starts, coarse)
    assert isinstance(table, LocalTable)
    parts = encode(preprocessor, table, visits, single=coarse)
    return Design([panel_of(part, visits.starts) for part in parts], visits.starts, coarse)
