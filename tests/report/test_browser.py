"""The report in a real browser, with names that look like markup."""

import os
import re
import shutil
import subprocess
from html import unescape

import pandas as pd
import pytest
from samples import messy_cohort

import timefuse
from benchmarks import truths
from timefuse.cli import main

NAMES = {
    "memory": "<b>recall</b>",
    "gait": "$x$ [red]",
    "bmi": "=1+1",
    "pulse": "<script>document.title='run'</script>",
}


pytestmark = pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium on the PATH")


def in_browser(folder, action):
    switches = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    switches += " disable-component-update disable-sync"
    switches += " no-sandbox" if hasattr(os, "geteuid") and os.geteuid() == 0 else ""
    command = ["chromium", *(f"--{switch}" for switch in [*switches.split(), f"user-data-dir={folder / 'p'}", action])]
    page = (folder / "run/report.html").as_uri()
    return subprocess.run([*command, page], capture_output=True, check=True, timeout=120).stdout.decode()


def test_users_text_stays_text_and_the_page_needs_no_network(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    X, y = messy_cohort()
    X.rename(columns=NAMES).assign(status=y).to_csv("visits.csv", index=False)
    flags = ["--subject", "id", "--time", "age", "--outcome", "status", "--lambda1", "0", "--lambda2", "1"]
    assert main(["fit", "visits.csv", *flags, "--out", "run"]) == 0
    terminal = capsys.readouterr().out
    assert NAMES["memory"] in terminal
    assert NAMES["gait"] in terminal
    assert "'=1+1" in set(pd.read_csv("run/coefficients.csv")["predictor"])

    page = in_browser(tmp_path, "dump-dom")
    assert "<b>recall" not in page
    assert "<title>run</title>" not in page
    text = unescape(re.sub("<[^>]*>", "", page))
    assert all(name in text for name in NAMES.values())
    assert not re.search(r'(src|href)="(?!data:|#)', page)


def test_a_full_report_prints_on_six_pages_with_vector_figures(tmp_path):
    visits, _ = truths.panel(n=1200, p=30, T=12, K=4, constant=14, stepped=10, drifting=0)
    keys = {"subject": "id", "time": "age", "outcome": "y"}
    result = timefuse.analyse(
        visits, **keys, lambda1=0.01, lambda2=1, outer_folds=2, subsamples=1, out=tmp_path / "run"
    )
    assert len(result.findings) > 22
    in_browser(tmp_path, f"print-to-pdf={tmp_path / 'report.pdf'}")
    assert 4 <= len(re.findall(rb"/Type\s*/Page\b", (tmp_path / "report.pdf").read_bytes())) <= 6
    assert [path.name for path in (tmp_path / "run/figures").iterdir() if b"<image" in path.read_bytes()] == []
