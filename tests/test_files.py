import csv
import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from timefuse.errors import InputError
from timefuse.files import Folder, atomic_file, check_free, checksum, write_csv

NAMES = ["model.tfz", "run.json", "stability.csv"]


def contents(folder):
    return {path.relative_to(folder).as_posix(): path.read_text() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def earlier(tmp_path):
    for name in [*NAMES, "thesis.doc"]:
        (tmp_path / name).write_text("old")
    return Folder(tmp_path, True, (), {name: checksum(tmp_path / name) for name in NAMES})


@pytest.mark.parametrize("failure", [KeyboardInterrupt, OSError])
def test_a_failed_write_keeps_the_earlier_result(earlier, failure):
    before = sorted(earlier.path.iterdir()), contents(earlier.path)
    with pytest.raises(failure), atomic_file(earlier.path / "run.json") as draft:
        draft.write_text("half")
        raise failure
    for folder in (earlier, Folder(earlier.path / "deep/new", True)):
        with pytest.raises(failure), folder.staging() as staging:
            (staging / "run.json").write_text("half")
            raise failure
    assert (sorted(earlier.path.iterdir()), contents(earlier.path)) == before


@pytest.mark.parametrize("failing_move", range(5))
def test_an_interrupted_swap_is_undone(earlier, monkeypatch, failing_move):
    before, rename, calls = contents(earlier.path), Path.rename, iter(range(99))

    def interrupted(source, target):
        rename(source, target)
        if next(calls) == failing_move:
            raise KeyboardInterrupt

    monkeypatch.setattr(Path, "rename", interrupted)
    with pytest.raises(KeyboardInterrupt), earlier.staging() as staging:
        (staging / "model.tfz").write_text("new")
        (staging / "run.json").write_text("new")
    assert contents(earlier.path) == before


def test_overwriting_removes_stale_results_and_nothing_else(earlier):
    (earlier.path / "stability.csv").write_text("edited")
    with earlier.staging() as staging:
        (staging / "run.json").write_text("new")
    assert contents(earlier.path) == {"run.json": "new", "stability.csv": "edited", "thesis.doc": "old"}


def test_an_input_and_a_file_outside_are_never_stale(earlier):
    inner = earlier.path / "run"
    inner.mkdir()
    (inner / "visits.csv").write_text("old")
    own = dict.fromkeys(["visits.csv", "../thesis.doc", str(earlier.path / "model.tfz")])
    before = contents(earlier.path)
    with Folder(inner, True, [inner / "visits.csv"], own).staging():
        pass
    assert contents(earlier.path) == before


def test_nothing_is_replaced_unasked(earlier):
    with pytest.raises(InputError, match="`overwrite"):
        replace(earlier, overwrite=False).check([])
    with pytest.raises(InputError, match="`overwrite"):
        check_free(earlier.path / "run.json", False)
    with pytest.raises(InputError, match=r"thesis\.doc"), earlier.staging() as staging:
        (staging / "thesis.doc").write_text("new")
    with pytest.raises(InputError, match="is a file"):
        Folder(earlier.path / "run.json" / "out", True).check(NAMES)
    assert set(contents(earlier.path).values()) == {"old"}


@pytest.mark.parametrize("link", [os.link, os.symlink])
def test_an_input_is_known_under_another_name(earlier, link):
    link(earlier.path / "thesis.doc", earlier.path / "other")
    with pytest.raises(InputError, match="is an input"):
        check_free(earlier.path / "other", True, [earlier.path / "thesis.doc"])


@pytest.mark.parametrize("folder", [".", "deep/new"])
def test_empty_and_new_folders_are_free(tmp_path, folder):
    with Folder(tmp_path / folder, False).staging() as staging:
        (staging / "run.json").write_text("new")
    assert contents(tmp_path / folder) == {"run.json": "new"}


@pytest.mark.skipif(os.name == "nt", reason="POSIX permissions")
def test_permissions_are_ordinary_or_those_of_the_replaced_file(tmp_path):
    (tmp_path / "plain").touch()
    (tmp_path / "private").touch(0o600)
    for name in ("new", "private"):
        with atomic_file(tmp_path / name) as draft:
            draft.write_text("x")
    assert (tmp_path / "new").stat().st_mode == (tmp_path / "plain").stat().st_mode
    assert (tmp_path / "private").stat().st_mode & 0o777 == 0o600


def test_text_cannot_become_a_formula_and_numbers_survive(tmp_path):
    text = ["=1+1", "+a", "-2+3", "@x", "\tx", "\r=x", "-5", "é"]
    numbers = -np.random.default_rng(0).random(8)
    frame = pd.DataFrame({"=name": text, "level": pd.Categorical(text), "value": numbers})
    write_csv(frame, tmp_path / "out.csv")
    with (tmp_path / "out.csv").open(encoding="utf-8", newline="") as stream:
        header, *rows = csv.reader(stream)
    expected = ["'" + cell for cell in text[:6]] + text[6:]
    assert header == ["'=name", "level", "value"]
    assert [row[0] for row in rows] == [row[1] for row in rows] == expected
    assert [float(row[2]) for row in rows] == list(numbers)
    assert frame["=name"].tolist() == text
