import subprocess
from unittest.mock import Mock

import pytest

import timefuse as tf
from timefuse import warm_up
from timefuse.solver import sweeps


@pytest.mark.parametrize(
    ("is_cached", "n_jobs", "executable", "n_started"),
    [(False, 2, "python3", 1), (True, 2, "python3", 0), (False, 1, "python3", 0), (False, 2, "uwsgi", 0)],
)
def test_a_process_starts_once_and_only_if_it_can_help(is_cached, n_jobs, executable, n_started, monkeypatch):
    monkeypatch.setattr(warm_up, "is_cached", lambda _: is_cached)
    monkeypatch.setattr("sys.executable", executable)
    monkeypatch.setattr(subprocess, "Popen", start := Mock())
    warm_up._start_process.cache_clear()
    assert [warm_up.compile_ahead(n_jobs), warm_up.compile_ahead(n_jobs)] == [not is_cached] * 2
    assert start.call_count == n_started


@pytest.mark.filterwarnings("ignore::timefuse.DataWarning")
def test_it_compiles_the_sweep_that_a_fit_needs(monkeypatch):
    """Its failures would go unseen, and only cost time."""
    calls = []

    def sweep(*arguments):
        calls.append(tuple(map(sweeps.sweep.typeof_pyval, arguments)))
        sweeps.sweep(*arguments)

    monkeypatch.setattr("timefuse.solver.descent.sweep", sweep)
    warm_up._solve_small_problem()
    tf.MultinomialFusedLasso(0.01, 0.01).fit([[0.0], [2.0], [1.0], [3.0]], ["a", "a", "b", "b"])
    assert calls[0] == calls[-1]
    monkeypatch.undo()
    warm_up._tune_small_model()
