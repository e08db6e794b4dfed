"""A real Dask cluster of worker processes on loopback."""

import gc
import os
import signal
import time

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster, SchedulerPlugin
from joblib import parallel_config
from samples import KEYS, messy_cohort

import timefuse as tf
from timefuse.estimators.model import study_of
from timefuse.estimators.spread_panel import SpreadPanel
from timefuse.selection.cluster import StudyDelivery, delivery

X, Y = messy_cohort()
# What is promised between processes, which may have compiled the same sums in different orders.
SAME = {"rtol": 1e-10, "atol": 1e-10}
SMALL = {"lambda1": [0.1, 0.02], "lambda2": 0.1}


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": None, "silence_logs": 50}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, Client(cluster) as client:
        yield client


class Watcher(SchedulerPlugin):
    """Counts the jobs, and kills the worker that is handed the one numbered `fatal`."""

    name = "watcher"

    def __init__(self, pids, fatal=None):
        self.pids, self.fatal, self.jobs, self.lost = pids, fatal, 0, 0

    def start(self, scheduler):
        self.scheduler = scheduler

    def transition(self, key, start, finish, *args, **kwargs):
        if finish == "processing":
            self.jobs += 1
            if self.jobs == self.fatal:
                os.kill(self.pids[self.scheduler.tasks[key].processing_on.address], signal.SIGKILL)

    def remove_worker(self, *args, **kwargs):
        self.lost += 1


def watch(client, fatal=None):
    client.cluster.scheduler.plugins.pop("watcher", None)
    client.register_plugin(Watcher(client.run(os.getpid), fatal))
    return client.cluster.scheduler.plugins["watcher"]


def soon(condition):
    deadline = time.monotonic() + 30
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.1)
    return condition()


def copies_of_the_study(client):
    held = client.run(lambda dask_worker: sum(isinstance(p, StudyDelivery) for p in dask_worker.plugins.values()))
    return sum(held.values()) + sum("timefuse" in name for name in client.cluster.scheduler.worker_plugins)


@pytest.mark.parametrize(
    "procedure",
    [
        lambda: pd.DataFrame(tf.MultinomialFusedLassoCV(**KEYS, cv=2).fit(X, Y).cv_results_),
        lambda: tf.compare_rules(tf.MultinomialFusedLassoCV.paper(**KEYS, **SMALL), X, Y),
        lambda: tf.stability_importance(tf.MultinomialFusedLassoCV(**KEYS, **SMALL), X, Y, retune=True),
    ],
    ids=["folds", "comparison", "subsamples"],
)
def test_same_result_as_a_serial_run_with_the_data_sent_once(client, procedure, monkeypatch):
    with parallel_config(backend="sequential"):
        expected = procedure()
    shipments = []
    study = type(study_of(tf.MultinomialFusedLasso(**KEYS), X, Y))
    monkeypatch.setattr(study, "__getstate__", lambda self: shipments.append(1) or vars(self), raising=False)
    watcher = watch(client)
    with parallel_config(backend="dask"):
        pd.testing.assert_frame_equal(procedure(), expected, check_exact=False, **SAME)
    assert watcher.jobs >= 4
    assert len(shipments) == 1
    assert copies_of_the_study(client) == 0


def test_the_study_leaves_the_cluster_when_its_client_disappears(client):
    study = study_of(tf.MultinomialFusedLasso(**KEYS), X, Y)
    lost = Client(client.cluster, set_as_default=False)
    with delivery(client, study), delivery(lost, study):
        assert copies_of_the_study(client) == 6
        lost.close()  # all that the scheduler sees of a killed process, too
        assert soon(lambda: copies_of_the_study(client) == 3)
    assert copies_of_the_study(client) == 0


def test_same_result_when_a_worker_is_killed_midway(client):
    expected = tf.MultinomialFusedLassoCV(**KEYS, cv=2, n_jobs=1).fit(X, Y)
    watcher = watch(client, fatal=8)
    with parallel_config(backend="dask"):
        model = tf.MultinomialFusedLassoCV(**KEYS, cv=2).fit(X, Y)
    assert watcher.lost == 1
    assert model.best_index_ == expected.best_index_
    np.testing.assert_allclose(model.cv_results_["mean_loss"], expected.cv_results_["mean_loss"], **SAME)
    np.testing.assert_allclose(model.coef_, expected.coef_, **SAME)


def test_spread_rows_give_the_result_in_memory_though_a_worker_is_killed(client, monkeypatch):
    client.wait_for_workers(2)
    watcher, products, steps = watch(client), SpreadPanel.products, []

    def kill_at_the_fifth(*arguments):
        steps.append(1)
        if len(steps) == 5:
            holder = next(worker for worker, keys in client.has_what().items() if "timefuse_shard" in str(keys))
            os.kill(watcher.pids[holder], signal.SIGKILL)
        return products(*arguments)

    monkeypatch.setattr(SpreadPanel, "products", kill_at_the_fifth)
    options = KEYS | SMALL | {"lambda0": 0.1, "lambda_ridge": 0.0, "cv": 2}
    expected = tf.MultinomialFusedLassoCV(**options).fit(X, Y)
    with parallel_config(backend="dask"):
        model = tf.MultinomialFusedLassoCV(**options).fit(dd.from_pandas(X, npartitions=3), Y)
    assert watcher.lost == 1
    assert model.best_params_ == expected.best_params_
    assert model.objective_ == pytest.approx(expected.objective_, rel=model.tol)
    gc.collect()
    assert soon(lambda: not client.cluster.scheduler.tasks)  # the model keeps no rows on the cluster
