"""A design with sparse columns against the same design held dense, and against CVXPY."""

import numpy as np
import oracle
import pytest
from scipy.sparse import csr_array

from timefuse.solver.design import Design
from timefuse.solver.multinomial_loss import MultinomialLoss
from timefuse.solver.newton import Solver
from timefuse.solver.panel import DensePanel
from timefuse.solver.penalty import Lambdas, Layout, Penalty
from timefuse.solver.sparse_panel import SparsePanel

SPARSE, DENSE = np.array([0, 1, 3, 4, 6, 7]), np.array([2, 5])


def cohort(seed):
    X, y, time, _ = oracle.small_cohort(seed, n=60, p=8)
    X[:, SPARSE] *= X[:, SPARSE] > 0.5
    X[time == 1, 3] = 0.0
    X[time == 2, 4] = 3.0
    X[:, 7] = 0.0
    order = np.argsort(time, kind="stable")
    return X, y, time, order, np.searchsorted(time[order], np.arange(time.max() + 2))


def designs(X, rows, starts, coarse=False):
    mixed = [DensePanel(X, rows, DENSE, DENSE), SparsePanel(csr_array(X), rows, SPARSE, SPARSE)]
    return Design(mixed, starts, coarse), Design([DensePanel(X, rows, np.arange(8), np.arange(8))], starts)


@pytest.mark.parametrize("coarse", [False, True])
def test_every_reading_equals_the_dense_one(coarse):
    X, _, _, rows, starts = cohort(0)
    random = np.random.default_rng(0)
    rows = random.choice(rows, len(rows))  # as in a bootstrap
    X[rows, 6] = 0.1
    weights, vectors, coef = random.random(len(rows)), random.normal(size=(3, len(rows))), random.normal(size=(9, 2, 5))
    found = []
    for design in designs(X, rows, starts, coarse):
        mean, deviation = design.moments(weights)
        assert not deviation[6:].any()
        design.standardise(mean, deviation)
        eta = design.linear_predictor(coef)
        found.append((mean, deviation, design.products(vectors), eta, design.block(np.arange(9)[::-1], 2)))
    for mine, expected in zip(*found, strict=True):
        np.testing.assert_allclose(mine, expected, atol=1e-5 if coarse else 1e-12)


@pytest.mark.parametrize(
    "lambdas",
    [Lambdas(0.02), Lambdas(0.02, 0.05, 0.05), Lambdas(0.01, 0.02, 0.0, 0.03), Lambdas(0.01, 0, 0.1, 0.03, 0.1)],
)
@pytest.mark.parametrize("seed", range(2))
def test_sweeps_take_the_same_steps_as_on_dense_cells(seed, lambdas, monkeypatch):
    segments = Layout.segments  # in one order, with dense and sparse columns in turn
    monkeypatch.setattr(Layout, "segments", lambda layout, mask, grouped, last=False: segments(layout, mask, grouped))
    X, y, time, rows, starts = cohort(seed)
    weights = oracle.row_weights(time, "per_time")[rows]
    layout = Layout(np.arange(5), 2, np.ones(8), np.array([0, 0, 0, 0, 1, 2, 3, 3]), 0, 0)
    first_steps = []
    for design in designs(X, rows, starts):
        design.standardise(*design.moments(weights))
        solver = Solver(design, MultinomialLoss(y[rows], weights, starts, 3, "overall"), np.zeros(layout.shape))
        first_steps.append(solver.solve(Penalty(layout, lambdas), 1e-9, 1).coef)
    assert first_steps[1][SPARSE].any()
    np.testing.assert_allclose(*first_steps, atol=1e-9)


def test_the_optimum_is_that_of_cvxpy():
    X, y, time, rows, starts = cohort(2)
    weights, lambdas = oracle.row_weights(time, "per_time"), Lambdas(0.02, 0.05, 0.05)
    layout = Layout(np.arange(5), 2, np.ones(8), np.arange(8), 0, 0)
    loss = MultinomialLoss(y[rows], weights[rows], starts, 3, "overall")
    solution = Solver(designs(X, rows, starts)[0], loss, np.zeros(layout.shape)).solve(
        Penalty(layout, lambdas), 1e-7, 100
    )
    assert solution.objective == pytest.approx(
        oracle.multinomial_optimum(X, y, time, weights, **lambdas._asdict()), 1e-6
    )


def test_sparse_cells_count_towards_the_memory_of_a_design():
    X, _, _, rows, starts = cohort(0)
    design = designs(X, rows, starts)[0]
    before = design.copied_bytes
    design.load(np.ones((9, 5), dtype=bool))
    assert design.copied_bytes - before == 8 * X[:, DENSE].size + (4 + 8) * np.count_nonzero(X[:, SPARSE])
