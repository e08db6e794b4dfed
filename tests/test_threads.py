import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import timefuse as tf
from timefuse import threads
from timefuse.compiled import unlocked_property
from timefuse.threads import in_threads, spans
from timefuse.warning import warn, warnings_to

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


def test_the_first_item_to_fail_in_order_gives_the_error():
    second_failed = threading.Event()

    def failing(i):
        if i == 0:
            second_failed.wait(60)
        second_failed.set()
        raise KeyError(i)

    with pytest.raises(KeyError, match="0"):
        in_threads(failing, FOUR, n_jobs=2)


@pytest.mark.parametrize("failure", [KeyError, KeyboardInterrupt])
def test_a_failure_ends_a_long_item_beside_it(failure):
    begun, deadline = threading.Event(), time.monotonic() + 60

    def work(i):
        if i == 0:
            begun.wait(60)
            raise failure
        begun.set()
        while time.monotonic() < deadline:
            in_threads(time.sleep, [(0.001,)] * 2)

    with pytest.raises(failure):
        in_threads(work, FOUR, n_jobs=2)
    assert time.monotonic() < deadline


def test_the_caller_works_alone_once_no_thread_can_start(monkeypatch):
    closed = ThreadPoolExecutor()
    closed.shutdown()
    monkeypatch.setattr(threads, "_pool", lambda _: closed)
    assert in_threads(abs, FOUR, n_jobs=2) == [0, 1, 2, 3]


def test_each_thread_keeps_its_warnings_and_those_of_its_helpers():
    meeting = threading.Barrier(3, timeout=60)

    def keep():
        kept = []
        with warnings_to(kept.append):
            name = str(meeting.wait())
            in_threads(warn, [(name,)] * 4, n_jobs=2)
            meeting.wait()
        return "".join(map(str, kept))

    assert sorted(at_once(keep, 3)) == ["0000", "1111", "2222"]
    with pytest.warns(tf.DataWarning, match="outside") as raised:
        warn("outside")
    assert raised[0].filename == __file__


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
