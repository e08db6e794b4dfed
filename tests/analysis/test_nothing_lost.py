"""No input or file of the user's is lost, and nobody's data reach a file that is shared."""

import json
import os
import shlex
import signal
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
from samples import messy_cohort

from timefuse.analysis import saving
from timefuse.cli import main

X, Y = messy_cohort(K=2)
FLAGS = "--subject id --time age --outcome status --lambda1 0.01 --lambda2 1 --outer-folds 0 --subsamples 1"
posix = pytest.mark.skipif(os.name == "nt", reason="POSIX permissions and signals")


def run(command):
    return main(shlex.split(command))


@pytest.fixture(autouse=True)
def at_home(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    X.assign(status=Y).to_csv("visits.csv", index=False)


@posix
@pytest.mark.usefixtures("blank_figures")
def test_a_rerun_removes_only_its_own_files_and_keeps_their_permissions(capsys):
    Path("b").mkdir()
    Path("visits.csv").rename("b/history.csv")
    fit = f"fit b/history.csv {FLAGS} --out b --overwrite"
    assert run(f"{fit} --intervals") == 0
    own = [Path("b", name) for name in ("stability.csv", "figures/tuning.svg", "figures/.notes", "figures/mine.png")]
    for path in own:
        path.write_text("mine")
    restricted = [Path("b/report.html"), Path("b/figures/intercepts.svg")]
    for path in restricted:
        path.chmod(0o600)
    visits = Path("b/history.csv").read_bytes()

    assert run(fit) == 0
    assert not Path("b/intervals.csv").exists()
    assert [path.stat().st_mode & 0o777 for path in restricted] == [0o600, 0o600]
    for flags, message in (("--bootstrap 2", "no earlier run recorded"), ("--solver paper", "is an input")):
        assert run(f"{fit} {flags}") == 2
        assert message in capsys.readouterr().err
    assert {path.read_text() for path in own} == {"mine"}
    assert Path("b/history.csv").read_bytes() == visits


@pytest.mark.usefixtures("blank_figures")
def test_a_result_of_the_first_release_can_be_replaced():
    Path("run/figures").mkdir(parents=True)
    for name in ("model.tfz", "intervals.csv", "stability.csv", "figures/importance-9.svg"):
        Path("run", name).write_text("old")
    Path("run/report.html").write_text("<small>(figures/importance-9.svg)</small>")
    Path("run/run.json").write_text(json.dumps({"versions": {"timefuse": "1.0.0"}, "options": {"intervals": True}}))
    assert run(f"fit visits.csv {FLAGS} --out run --overwrite") == 0
    assert [path.name for path in Path("run").rglob("*") if path.is_file() and path.read_bytes() == b"old"] == [
        "stability.csv"
    ]


@pytest.mark.usefixtures("blank_figures")
def test_a_tilde_is_the_home_folder_everywhere(capsys):
    before = Path("visits.csv").read_bytes()
    assert run(f"fit '~/visits.csv' {FLAGS} --out=~/run") == 0
    assert run("predict '~/run/model.tfz' '~/visits.csv' --out visits.csv --overwrite") == 2
    assert "is an input" in capsys.readouterr().err
    assert run("predict run/model.tfz visits.csv --out=~/p.csv") == 0
    assert sorted(path.name for path in Path().iterdir() if path.name[0] != ".") == ["p.csv", "run", "visits.csv"]
    assert Path("visits.csv").read_bytes() == before


def test_shared_files_hold_nobodys_id_or_text(capsys):
    remarks = np.where(X["id"] == "P007", "SECRET saw Dr Lee", np.where(X["memory"] > 0, "fine", "tired"))
    visits = X.assign(status=Y, remarks=remarks, id="SECRET-" + X["id"])
    visits.loc[visits.index[0], "id"] = visits["id"].iloc[0].lower()
    Path("visits.csv").write_text("# SECRET withdrew her consent\n" + visits.to_csv(index=False) + "# SECRET too\n")
    assert run(f"fit visits.csv {FLAGS.replace('0.01', '0')} --out run") == 0
    assert "fewer than 5 subjects" in "".join(capsys.readouterr())
    contents = [path.read_bytes() for path in Path("run").rglob("*") if path.is_file()]
    with zipfile.ZipFile("run/model.tfz") as archive:
        contents += [archive.read(name) for name in archive.namelist()]
    assert b"tired" in b"".join(contents)
    assert b"secret" not in b"".join(contents).replace(b"\0", b"").lower()


@posix
def test_termination_leaves_no_draft(monkeypatch, capsys):
    monkeypatch.setattr(saving, "write_record", lambda *_: signal.raise_signal(signal.SIGTERM))
    assert run(f"fit visits.csv {FLAGS} --out deep/run") == 143
    assert capsys.readouterr().err.endswith("Terminated.\n")
    assert not Path("deep").exists()


@posix
def test_ctrl_c_during_the_imports_is_one_line():
    code = (
        "import signal, sys\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "sys.addaudithook(lambda event, of: event == 'import' and of[0] == 'numpy' and signal.raise_signal(2))\n"
        "from timefuse.cli import main\n"
        "main(['demo'])"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (130, "Interrupted.\n")


def test_a_failure_of_the_system_is_told_as_it_is(monkeypatch, capsys):
    def fail(*_):
        raise OSError(24, "Too many open files", "/somewhere/else")

    monkeypatch.setattr("timefuse.analysis.steps.run_steps", fail)
    assert run(f"fit visits.csv {FLAGS} --out run") == 2
    assert capsys.readouterr().err.endswith("Error: /somewhere/else: Too many open files.\n")
