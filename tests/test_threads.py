import threading

import numpy as np
import pandas as pd
import pytest

import timefuse as tf
from timefuse import threads
from timefuse.compiled import unlocked_property
from timefuse.threads import in_threads, spans

FOUR = [(i,) for i in range(4)]


def at_once(work, n_threads):
    """The results of `work()` in several threads. They are daemons, so that a hang fails the test and ends."""
    results = []
    callers = [threading.Thread(target=lambda: results.append(work()), daemon=True) for _ in range(n_threads)]
    for caller in callers:
        caller.start()
    for caller in callers:
        caller.join(timeout=600)
    assert len(results) == n_threads
    return results


def test_items_run_at_once_and_stop_at_an_error():
    meeting, begun = threading.Barrier(2, timeout=60), []

    class Waiting:
        @unlocked_property
        def place(self):
            return meeting.wait()

    assert sorted(in_threads(lambda _: Waiting().place, FOUR, n_jobs=2)) == [0, 0, 1, 1]

    def failing(i):
        begun.append(i)
        raise KeyError(i)

    with pytest.raises(KeyError):
        in_threads(failing, [(i,) for i in range(100)], n_jobs=2)
    assert len(begun) <= 2


def test_nested_calls_from_more_threads_than_the_pool_has_all_end():
    def leaves(depth):
        return sum(in_threads(leaves, [(depth - 1,)] * 3, n_jobs=8)) if depth else 1

    assert at_once(lambda: leaves(5), 12) == [3**5] * 12


def test_one_job_holds_for_the_calls_inside(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    entries = np.arange(5) * 10**7
    assert spans(entries) == [(0, 2), (2, 4)]
    assert in_threads(lambda _: spans(entries), FOUR, n_jobs=1) == [[(0, 4)]] * 4
    inner = in_threads(lambda _: in_threads(lambda _: threading.get_ident(), FOUR, n_jobs=4), FOUR, n_jobs=1)
    assert set(np.ravel(inner)) == {threading.get_ident()}


def test_searches_from_several_threads_agree(monkeypatch):
    monkeypatch.setattr(threads, "_ENTRIES_PER_THREAD", 1000)
    visits, _ = tf.simulate_cohort(150, 14)
    keys = {"subject": "id", "time": "age"}
    data = tf.make_outcome(visits, outcome="status", horizon=10, absorbing="death", **keys)

    def search():
        return tf.find_effects(data.X, data.y, **keys)

    expected = search()
    assert len(expected) > 0
    for found in at_once(search, 3):
        pd.testing.assert_frame_equal(found, expected)
