"""The solver's parts, called on arrays."""

import shutil
import subprocess
import warnings

import numpy as np
import oracle
import pandas as pd
import pytest
from lifelines import CoxPHFitter
from statsmodels.duration.hazard_regression import PHReg

from timefuse.solver import design as design_module
from timefuse.solver import newton_steps
from timefuse.solver.cox_loss import CoxLoss
from timefuse.solver.design import Design
from timefuse.solver.multinomial_loss import MultinomialLoss
from timefuse.solver.newton import Solver
from timefuse.solver.panel import DensePanel, Fills
from timefuse.solver.penalty import Lambdas, Layout, Penalty
from timefuse.solver.thresholds import fusing_strength, largest_lambda1, null_gradient

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


def design_of(X, time, coarse=False):
    order, columns = np.argsort(time, kind="stable"), np.arange(X.shape[1])
    starts = np.searchsorted(time[order], np.arange(time.max() + 2))
    return Design([DensePanel(X, order, columns, columns)], starts, coarse), order


def multinomial(X, y, time, factors, fusion=None, symmetric=False, order=0, coarse=False):
    design, rows = design_of(X, time, coarse)
    weights = oracle.row_weights(time, "per_time")[rows]
    loss = MultinomialLoss(y[rows], weights, design.starts, y.max() + 1, "per_time", symmetric)
    layout = Layout(np.arange(design.n_times), loss.n_outputs, factors, np.arange(len(factors)), order, 0, fusion)
    return Solver(design, loss, np.zeros(layout.shape)), layout


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_gaps_are_filled_and_clipped_as_they_are_read(dtype):
    rng = np.random.default_rng(0)
    X = np.where(rng.random((50, 5)) < 0.3, np.nan, rng.normal(size=(50, 5))).astype(dtype)
    rows, source, starts = rng.permutation(50)[:41], np.array([4, 0, 2]), np.array([0, 7, 8, 30, 41])
    fills, limits = rng.normal(size=(4, 3)), np.array([[-1.0, -np.inf, -0.3], [0.5, np.inf, 2.0]])
    values = X[rows][:, source]
    filled = np.clip(np.where(np.isnan(values), fills.repeat(np.diff(starts), axis=0), values), *limits)
    filled = filled.astype(dtype).astype(float)
    design = Design([DensePanel(X, rows, source, np.arange(3), limits, Fills(fills, starts))], starts)
    weights, vectors = rng.random(41), rng.normal(size=(3, 41))
    mean = np.average(filled, axis=0, weights=weights)
    deviation = np.sqrt(np.average((filled - mean) ** 2, axis=0, weights=weights))
    np.testing.assert_allclose(design.moments(weights), [mean, deviation], rtol=1e-12)
    expected = np.add.reduceat(filled.T[:, None] * vectors, starts[:-1], axis=2)
    np.testing.assert_allclose(design.products(vectors)[:-1], expected, atol=1e-12)
    design.load(np.ones((4, 4), dtype=bool))
    np.testing.assert_array_equal(np.hstack([design.cells(np.arange(3), t) for t in range(4)]), filled.T)


FACTORS = np.array([0.0, 0, 1, 1, 2, 1])


@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.parametrize(
    ("fusion", "order", "lambdas"),
    [
        ([1, 0.3, 1, 0, 2, 1], 0, Lambdas(0.03, 0.05)),
        ([1, 5, 1, 1, 2, 1], 1, Lambdas(0.03, 0.05, 0.05, 0.01, 0.1)),
        ([1e12, 1, 1, 1, 1, 1], 0, Lambdas(0.03, 0.05, 0.05)),
    ],
)
def test_separate_fusion_factors_match_cvxpy(fusion, order, lambdas, symmetric):
    X, y, time, _ = oracle.small_cohort(n=60)
    solver, layout = multinomial(X, y, time, FACTORS, np.array(fusion, float), symmetric, order)
    solution = solver.solve(Penalty(layout, lambdas), 1e-7, 100)
    options = {"penalty_factor": FACTORS, "fusion_factor": np.minimum(fusion, 100), "trend_order": order}
    weights = oracle.row_weights(time, "per_time")
    optimum = oracle.multinomial_optimum(X, y, time, weights, symmetric, **options, **lambdas._asdict())
    assert solution.objective == pytest.approx(optimum, rel=1e-6)
    assert solution.objective / optimum - 1 <= solution.gap <= 1e-7


@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.parametrize("order", [0, 1])
def test_an_infinite_fusion_factor_holds_a_column_constant_without_lambda2(order, symmetric):
    X, y, time, _ = oracle.small_cohort(n=60)
    constant = FACTORS == 0
    solver, layout = multinomial(X, y, time, FACTORS, np.where(constant, np.inf, 1.0), symmetric, order)
    solver.move_to(np.random.default_rng(0).normal(size=layout.shape))
    solution = solver.solve(Penalty(layout, Lambdas(0.03)), 1e-7, 100)
    options = {"lambda1": 0.03, "lambda2": 10.0, "penalty_factor": FACTORS, "fusion_factor": constant}
    optimum = oracle.multinomial_optimum(X, y, time, oracle.row_weights(time, "per_time"), symmetric, **options)
    assert solution.objective == pytest.approx(optimum, rel=1e-6)
    assert solution.objective / optimum - 1 <= solution.gap <= 1e-7
    assert not np.diff(solution.coef[:2]).any()


def test_floors_hold_under_the_strengths():
    X, y, time, _ = oracle.small_cohort(n=60)
    solver, _ = multinomial(X, y, time, FACTORS, symmetric=True)
    floors = {"least_fusion": np.array([0.2, 0.01, 0, 0, 0, 0]), "least_ridge": np.array([1e-9, 1e-9, 0, 0, 0, 0])}
    layout = Layout(np.arange(5), 3, FACTORS, np.arange(6), 0, 0, np.ones(6), **floors)
    solution = solver.solve(Penalty(layout, Lambdas(0.03, 0.05)), 1e-7, 100)
    options = {"lambda1": 0.03, "lambda2": 0.05, "penalty_factor": FACTORS, "fusion_factor": [4, 1, 1, 1, 1, 1]}
    optimum = oracle.multinomial_optimum(X, y, time, oracle.row_weights(time, "per_time"), True, **options)
    assert solution.objective == pytest.approx(optimum, rel=1e-6)
    assert solution.gap <= 1e-7


def test_thresholds_follow_the_fusion_factors():
    X, y, time, _ = oracle.small_cohort(n=60)
    solver, layout = multinomial(X, y, time, FACTORS, np.array([np.inf, 4.0, 1, 1, 1, 1]))
    stiff = Penalty(layout, Lambdas(1e3, 1e3))
    fusing = fusing_strength(null_gradient(solver, stiff), stiff, np.arange(2), 0)
    for share in (1.01, 0.99):
        coef = solver.solve(stiff.with_lambdas(lambda2=share * fusing), 1e-9, 100).coef
        assert np.diff(coef[1]).any() == (share < 1)
    loose = Penalty(layout, Lambdas(0.0, 0.02))
    zeroing = largest_lambda1(solver, loose)
    for share in (1.01, 0.99):
        assert solver.solve(loose.with_lambdas(lambda1=share * zeroing), 1e-9, 100).coef[2:-1].any() == (share < 1)


@pytest.mark.parametrize(("coarse", "tol"), [(False, 1e-7), (True, 1e-4)])
@pytest.mark.parametrize(
    "lambdas", [Lambdas(0.001, 0.1), Lambdas(0.001, 0.1, 0.1, 0.0, 0.001)], ids=["free intercepts", "fused, ridge"]
)
def test_shifts_spare_sweeps_on_collinear_columns_and_reach_the_optimum(lambdas, coarse, tol, monkeypatch):
    run, sweeps = newton_steps.Descent.run, []
    monkeypatch.setattr(newton_steps.Descent, "run", lambda *given: sweeps.append(found := run(*given)) or found)
    monkeypatch.setattr(newton_steps.NewtonSteps, "polish_cost", lambda *_: np.inf)

    def collinear(seed):
        X, y, time, _ = oracle.small_cohort(n=60, K=4, seed=seed)
        return X + 4 * X[:, :1], y, time

    def solve(slow_sweeps, X, y, time):
        monkeypatch.setattr(newton_steps, "_SLOW_SWEEPS", slow_sweeps)
        solver, layout = multinomial(X, y, time, np.ones(6), symmetric=True, coarse=coarse)
        sweeps.clear()
        return solver.solve(Penalty(layout, lambdas), tol, 200), sum(count for count, _ in sweeps)

    # Rounding can treble one cohort's count, so it differs from machine to machine.
    shifted, plain = (
        [solve(slow, *collinear(seed)) for seed in range(6)] for slow in (newton_steps._SLOW_SWEEPS, np.inf)
    )
    with_shifts, without = (sum(count for _, count in runs) for runs in (shifted, plain))
    (X, y, time), solution = collinear(0), shifted[0][0]
    optimum = oracle.multinomial_optimum(X, y, time, oracle.row_weights(time, "per_time"), True, **lambdas._asdict())
    assert solution.objective / optimum - 1 <= solution.gap <= tol
    assert solution.objective == pytest.approx(optimum, rel=1e-6)
    assert with_shifts < 0.6 * without


def test_the_rounding_of_a_long_sum_does_not_cut_steps_short():
    y, time = (np.arange(500_000) % 10 > 0).astype(int), np.zeros(500_000, int)
    solver, layout = multinomial(np.zeros((len(y), 1)), y, time, np.ones(1))
    penalty, best = Penalty(layout, Lambdas(1.0)), np.array([0.0, np.log(1 / 9)])
    segments = layout.segments(np.ones(layout.shape, dtype=bool), False)
    for miss in np.geomspace(1e-8, 1e-5, 8):
        solver.move_to((best + np.array([0.0, miss])).reshape(layout.shape))
        assert solver.move_towards(best[segments.cells], segments, penalty, solver.at.value)[0] == 1.0


def test_a_small_pool_gives_the_same_path_and_lets_go_of_old_cells(monkeypatch):
    X, y, time, _ = oracle.small_cohort(n=60, p=200)

    def path():
        solver, layout = multinomial(X, y, time, np.ones(200))
        return [solver.solve(Penalty(layout, Lambdas(l1, 0.1)), 1e-7, 100).coef for l1 in (0.3, 0.15, 0.1)], solver

    roomy = path()[0]
    monkeypatch.setattr(design_module, "_FIRST_POOL", 0)
    tight, solver = path()
    np.testing.assert_array_equal(roomy, tight)
    for j in range(200):
        coef = np.zeros((201, 1, 5))
        coef[j] = 1.0
        np.testing.assert_array_equal(solver.design.linear_predictor(coef)[0], X[np.argsort(time, kind="stable"), j])
    assert len(solver.design.pool) < X.size / 10


def weighted_cox(efron, tied, whole_weights=False):
    X, duration, event, time, _ = oracle.survival_cohort(n=120, T=1, tied=tied)
    weights = np.random.default_rng(0).uniform(0.2, 4, len(time))
    weights = np.ceil(weights) if whole_weights else weights
    design = design_of(X, time)[0]
    solver = Solver(design, CoxLoss(duration, event, weights, design.starts, efron), np.zeros((5, 1, 1)))
    solver.solve(Penalty(Layout(np.zeros(1), 1, np.ones(4), np.arange(4), 0, 0), Lambdas()), 1e-12, 100)
    parts = (solver.eta, solver.at, 0, X.T, np.zeros(4, int))
    return (X, duration, event, weights), solver, solver.loss.hessian(*parts), solver.loss.row_scores(*parts)


@pytest.mark.parametrize("tied", [False, True])
def test_weighted_efron_matches_lifelines(tied):
    (X, duration, event, weights), solver, hessian, scores = weighted_cox(True, tied)
    frame = pd.DataFrame(X).rename(columns=str).assign(duration=duration, event=event, weight=weights)
    precise = {"precision": 1e-12, "r_precision": 1e-15}
    with warnings.catch_warnings(action="ignore"):
        reference = CoxPHFitter().fit(frame, "duration", "event", weights_col="weight", fit_options=precise)
    np.testing.assert_allclose(solver.coef[:-1, 0, 0], reference.params_, atol=1e-6)
    np.testing.assert_allclose(np.linalg.inv(hessian), reference.variance_matrix_, atol=1e-7)
    np.testing.assert_allclose(scores.sum(axis=1), 0, atol=1e-7)


@pytest.mark.skipif(shutil.which("Rscript") is None, reason="needs R with survival")
def test_weighted_efron_scores_and_baseline_match_r(tmp_path):
    data, solver, _, scores = weighted_cox(True, True)
    np.savetxt(tmp_path / "rows.txt", np.column_stack(data))
    script = """library(survival); rows <- read.table("rows.txt")
    fit <- coxph(Surv(V5, V6) ~ V1 + V2 + V3 + V4, rows, weights = V7)
    cat(residuals(fit, "score", weighted = TRUE), unique(basehaz(fit, centered = FALSE)$hazard))"""
    (tmp_path / "fit.R").write_text(script)
    printed = np.array(subprocess.check_output(["Rscript", "fit.R"], cwd=tmp_path).split(), dtype=float)
    hazard = np.exp(solver.loss.log_baseline_hazard(solver.eta - solver.coef[-1])[2])
    np.testing.assert_allclose(np.append(-scores, hazard), printed, rtol=1e-5, atol=1e-6)


def test_whole_weights_under_breslow_match_repeated_rows_in_statsmodels():
    (X, duration, event, weights), solver, hessian, _ = weighted_cox(False, True, whole_weights=True)
    rows = np.repeat(np.arange(len(X)), weights.astype(int))
    reference = PHReg(duration[rows], X[rows], event[rows], ties="breslow").fit()
    np.testing.assert_allclose(solver.coef[:-1, 0, 0], reference.params, atol=1e-6)
    np.testing.assert_allclose(np.linalg.inv(hessian), reference.cov_params(), atol=1e-7)
    log_hazard = solver.loss.log_baseline_hazard(solver.eta - solver.coef[-1])[2]
    # statsmodels gives the hazard just before each duration.
    np.testing.assert_allclose(np.exp(log_hazard[:-1]), reference.baseline_cumulative_hazard[0][1][1:], rtol=1e-5)


def test_breslow_scores_are_the_gradients_derivative_in_each_log_weight():
    (X, duration, event, weights), solver, _, scores = weighted_cox(False, True)
    for i in range(0, len(X), 10):
        nudges = [weights * np.exp(step * (np.arange(len(X)) == i)) for step in (1e-5, -1e-5)]
        up, down = (CoxLoss(duration, event, w, solver.loss.starts, False).expand(solver.eta).gradient for w in nudges)
        np.testing.assert_allclose(scores[:, i], (up - down)[0] @ X / 2e-5, atol=1e-6)
