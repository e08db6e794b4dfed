"""Whole runs in several threads at once, as in a web app, give what each gives alone."""

import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import matplotlib
import numpy as np
import pandas as pd
import pytest

import timefuse as tf
from timefuse.analysis.notices import Notices
from timefuse.progress import report
from timefuse.warning import warn

KEYS = {"subject": "id", "time": "age"}
OUTCOME = {"outcome": "status", "horizon": 10, "absorbing": "death"}


def together(jobs):
    start = threading.Barrier(len(jobs), timeout=60)

    def run(job):
        start.wait()
        return job()

    with ThreadPoolExecutor(len(jobs)) as pool:
        return list(pool.map(run, jobs))


def analyse_and_save(seed, folder):
    """Its one column that is empty gives it a warning that no other run has."""
    visits = tf.simulate_cohort(120, 12, random_state=seed)[0].iloc[:, :8].assign(**{f"blank{seed}": np.nan})
    quick = {"lambda1": [0.03, 0.01], "lambda2": 0.5, "lambda0": 0.5, "lambda_ridge": 0, "terms": "linear"}
    result = tf.analyse(visits, folds=2, outer_folds=2, nested=False, **quick, **KEYS, **OUTCOME)
    result.save(folder)
    saved = {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}
    return saved, result.predict(visits)


def test_analyses_keep_their_results_warnings_and_reports_apart(tmp_path, monkeypatch):
    with warnings.catch_warnings(record=True, action="always") as raised_alone:
        alone = [analyse_and_save(seed, tmp_path / f"alone{seed}") for seed in (0, 1)]
    monkeypatch.setattr("timefuse.selection.parallel._THREADS_FROM", 0)  # as for a large table
    style, hook = dict(matplotlib.rcParams.find_all("font|svg")), sys.unraisablehook
    with warnings.catch_warnings(record=True, action="always") as raised:
        at_once = together([partial(analyse_and_save, seed, tmp_path / f"both{seed}") for seed in (0, 1)])

    for seed, ((saved, risks), (expected, expected_risks)) in enumerate(zip(at_once, alone, strict=True)):
        assert [name for name in saved | expected if saved.get(name) != expected.get(name)] == []
        pd.testing.assert_frame_equal(risks, expected_risks, check_exact=True)
        record = (tmp_path / f"both{seed}/run.json").read_text()
        assert f"blank{seed}" in record.partition('"warnings"')[2]
        assert f"blank{1 - seed}" not in record
    assert sorted(str(warning.message) for warning in raised) == sorted(str(each.message) for each in raised_alone)
    assert (dict(matplotlib.rcParams.find_all("font|svg")), sys.unraisablehook) == (style, hook)


@pytest.mark.filterwarnings("ignore::timefuse.DataWarning")
def test_fits_and_predictions_of_one_model_agree(monkeypatch):
    monkeypatch.setattr("timefuse.threads._ENTRIES_PER_THREAD", 1000)
    data = tf.make_outcome(tf.simulate_cohort(150, 14)[0], **KEYS, **OUTCOME)

    def fit():
        return tf.MultinomialFusedLasso(0.01, 0.05, lambda0=0.1, **KEYS).fit(data.X, data.y)

    model = fit()
    expected = model.predict_proba(data.X)
    for risks in together([lambda: fit().predict_proba(data.X), partial(model.predict_proba, data.X)] * 3):
        np.testing.assert_array_equal(risks, expected)


def test_stages_side_by_side_share_a_line_and_warn_in_order(monkeypatch, capsys):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    shown, meeting, notices = [], threading.Barrier(2, timeout=60), Notices()
    monkeypatch.setattr("rich.progress.Progress.update", lambda *_, description: shown.append(description))

    def work(name, notices):
        with notices.stage(name):
            report("halfway")
            meeting.wait()
            warn(name)
        return name

    with pytest.warns(tf.DataWarning) as raised:
        done = notices.side_by_side(partial(work, "Searching"), partial(work, "Tuning"), n_jobs=2)
    assert list(done) == notices.messages == [str(warning.message) for warning in raised] == ["Searching", "Tuning"]
    assert any("Searching (halfway)" in line and "Tuning (halfway)" in line for line in shown)
