"""The quicker ways that large problems take reach the same certified optimum, on any number of threads."""

import numba
import numpy as np
import oracle
import pytest
from scipy.sparse import csr_array
from scipy.special import softmax

from timefuse import MultinomialFusedLasso, fit_path, threads
from timefuse.solver import descent, lasso_path, newton_steps
from timefuse.solver.design import Design
from timefuse.solver.levels import Levels
from timefuse.solver.multinomial_loss import MultinomialLoss
from timefuse.solver.newton import Solver
from timefuse.solver.panel import DensePanel
from timefuse.solver.penalty import Layout
from timefuse.solver.prox_fused import mark_pieces, move_pieces, prox_fused
from timefuse.solver.sparse_panel import SparsePanel

KEYS = {"time": 0, "subject": 1}
pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate", "ignore:Some classes never occur")


def test_moving_pieces_descends_and_leaves_the_optimum_where_it_is():
    @numba.njit
    def step(weight, linear, wanted, l1, l2, left, right, values, exact):
        marks = np.empty(len(values))
        if exact:
            prox_fused(weight, linear, l1, l2, left, right, values, np.empty((5, 2 * len(values) + 4)))
        else:
            mark_pieces(values, wanted, l2 > 0, marks)
            move_pieces(weight, linear, marks, l1, l2, left, right, values)

    rng, gains = np.random.default_rng(0), []
    for _ in range(500):
        weight, linear, wanted = rng.uniform(0.2, 2, 8), rng.normal(0.5, 1.5, 8), rng.random(8) < 0.5
        l1, l2 = rng.choice([0, 0.3, 1.0], 2)
        left, right = l2 * rng.integers(0, 2, 2)
        values, best = rng.integers(-1, 3, 8).astype(float), np.empty(8)
        moved = values.copy()
        step(weight, linear, wanted, l1, l2, left, right, moved, False)
        both = np.array([values, moved])
        penalty = l1 * abs(both).sum(axis=1) + l2 * abs(np.diff(both)).sum(axis=1)
        penalty += abs(both[:, [0, -1]]) @ [left, right]
        before, after = both**2 @ weight / 2 - both @ linear + penalty
        gains.append(before - after)
        step(weight, linear, wanted, l1, l2, left, right, best, True)
        again = best.copy()
        step(weight, linear, wanted, l1, l2, left, right, again, False)
        np.testing.assert_allclose(again, best, atol=1e-12)
    assert min(gains) > -1e-12
    assert np.median(gains) > 0.1


@pytest.mark.parametrize("units", [1.0, 1e-5, 1e25])
def test_steps_found_in_single_precision_end_at_the_exact_optimum(units, monkeypatch):
    X, y, time, subject = oracle.small_cohort(n=60)
    calls, single_data = [], Design.single_data
    monkeypatch.setattr(Design, "single_data", lambda design: calls.append(1) or single_data(design))
    monkeypatch.setattr(newton_steps, "_SINGLE_FROM", 0)
    model = MultinomialFusedLasso(0.02 * units, 0.05 * units, standardize=False, base_class=2, tol=1e-9, **KEYS)
    model.fit(oracle.with_keys((X + 100) * units, time, subject), y)
    optimum = oracle.multinomial_optimum(X, y, time, oracle.row_weights(time, "per_time"), lambda1=0.02, lambda2=0.05)
    assert calls
    assert model.objective_ == pytest.approx(optimum, rel=1e-7)
    assert model.gap_ <= 1e-9


def two_classes():
    X, y, time, subject = oracle.small_cohort(n=60, p=30, K=2)
    X[time == 1, 3], y[time == 4] = 2.0, 1
    return oracle.with_keys(X * np.geomspace(0.1, 10, 30) + 3, time, subject), y, 1.0 + subject % 3


@pytest.mark.parametrize("max_steps", [50, 1])
@pytest.mark.parametrize("options", [{}, {"lambda_ridge": 0.1, "penalty_factor": np.linspace(0.5, 2, 30)}])
def test_a_lasso_path_by_timepoint_is_that_of_the_general_solver(options, max_steps, monkeypatch):
    X, y, weights = two_classes()
    estimator, lambdas = MultinomialFusedLasso(0, 0, tol=1e-8, **KEYS, **options), [0.5, 0.2, 0.1, 0.15, 0.05, 0.01]
    general = fit_path(estimator, X, y, lambda1=lambdas, sample_weight=weights)
    solves, solve = [], Solver.solve
    monkeypatch.setattr(Solver, "solve", lambda *given: solves.append(1) or solve(*given))
    monkeypatch.setattr(lasso_path, "_FEWEST_ENTRIES", 0)
    monkeypatch.setattr(lasso_path, "_MAX_STEPS", max_steps)
    separate = fit_path(estimator, X, y, lambda1=lambdas, sample_weight=weights)
    assert bool(solves) == (max_steps == 1)  # what is not certified goes to the general solver
    for ours, theirs in zip(separate, general, strict=True):
        assert ours.gap_ <= 1e-8
        assert ours.objective_ == pytest.approx(theirs.objective_, rel=1e-8)
        np.testing.assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-5)


def test_threads_change_no_digit(monkeypatch):
    X, y, _ = two_classes()
    monkeypatch.setattr(threads, "_ENTRIES_PER_THREAD", 1)
    monkeypatch.setattr(lasso_path, "_FEWEST_ENTRIES", 0)
    monkeypatch.setattr(newton_steps, "_SINGLE_FROM", 0)
    results = []
    for allowed in "12":
        monkeypatch.setenv("OMP_NUM_THREADS", allowed)
        paths = [fit_path(MultinomialFusedLasso(0, l2, **KEYS), X, y, lambda1=[0.1, 0.02]) for l2 in (0, 0.05)]
        results.append([model.coef_ for path in paths for model in path])
    np.testing.assert_array_equal(*results)


@pytest.mark.parametrize("symmetric", [False, True])
def test_the_levels_of_dense_and_sparse_columns_have_the_exact_hessian(symmetric):
    rng, starts = np.random.default_rng(0), np.array([0, 70, 200])
    X = np.hstack([rng.random((200, 3)) * (rng.random((200, 3)) < 0.2), rng.standard_normal((200, 2))])
    rows = np.arange(200)
    panels = [SparsePanel(csr_array(X), rows, rows[:3], rows[:3]), DensePanel(X, rows, rows[3:5], rows[3:5])]
    design = Design(panels, starts)
    design.standardise(X.mean(axis=0), X.std(axis=0))
    design.load(np.ones((6, 2), dtype=bool))
    loss = MultinomialLoss(rng.integers(0, 3, 200), rng.uniform(0.5, 2, 200), starts, 3, "never", symmetric)
    eta, mask = rng.standard_normal((loss.n_outputs, 200)), np.ones((6, loss.n_outputs, 2), dtype=bool)
    mask[[0, 4], [0, 1]] = False
    table = Layout(np.arange(2.0), loss.n_outputs, np.ones(5), np.arange(5), 0, 0).segments(mask, False).table
    levels, steps = Levels(design, table), rng.standard_normal(len(table))

    columns = np.column_stack([(X - X.mean(axis=0)) / X.std(axis=0), np.ones(200)])[:, table[:, 0]]
    by_output = np.einsum("ka,ia->kia", table[:, 1] == np.c_[: loss.n_outputs], columns)
    p = softmax(eta if symmetric else np.vstack([eta, np.zeros(200)]), axis=0)[: len(eta)]
    covariance = (np.eye(len(p))[..., None] * p - p[:, None] * p) * loss.weights
    hessian = np.einsum("kia,kli,lib->ab", by_output, covariance, by_output, optimize=True)
    np.testing.assert_allclose(levels.hessian(loss.expand(eta)), hessian, atol=1e-10)
    np.testing.assert_allclose(levels.effect(steps, len(eta)), by_output @ steps, atol=1e-12)
    np.testing.assert_allclose(levels.products(eta), np.einsum("kia,ki->a", by_output, eta), atol=1e-11)


def test_centring_the_classes_spares_sweeps_and_keeps_the_optimum(monkeypatch):
    sweeps, sweep = [], descent.sweep
    monkeypatch.setattr(descent, "sweep", lambda *given: sweeps.append(1) or sweep(*given))
    monkeypatch.setattr(newton_steps, "_SLOW_SWEEPS", np.inf)

    def fits():
        sweeps.clear()
        model = MultinomialFusedLasso(1e-4, 10.0, symmetric=True, tol=1e-7, **KEYS)
        cohorts = (oracle.small_cohort(n=200, p=20, seed=seed) for seed in range(3))
        return [model.fit(oracle.with_keys(X, *keys), y).objective_ for X, y, *keys in cohorts], len(sweeps)

    centred, fewer = fits()
    monkeypatch.setattr(descent.CommonLevels, "centre", lambda *_: None)
    plain, more = fits()
    assert centred == pytest.approx(plain, rel=2e-7)
    assert fewer < 0.8 * more
