"""Write results so that an interruption or a full disk leaves the earlier result as it was."""

import os
import re
import shutil
import uuid
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

from timefuse.errors import InputError, listing

_FORMULA_START = re.compile(r"[\t\r]|\s*[=+\-@]")
_NEGATIVE_NUMBER = re.compile(r"-(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def check_free(path: str | os.PathLike[str], overwrite: bool, names: Collection[str] | None = None) -> None:
    """Refuse, before long work starts, a destination that holds an earlier result.

    With `names`, `path` is a folder in which only those entries are a result. Without, it is a file,
    or a folder in which anything counts.
    """
    path = Path(path)
    blocking = next((parent for parent in path.parents if parent.is_file()), None)
    if blocking is None and names is not None and path.is_file():
        blocking = path
    if blocking is not None:
        raise InputError(f"{blocking} is a file where a folder is needed. Choose another `out`.")
    if overwrite:
        return
    remedy = "Choose another `out`, or replace it with `overwrite=True`."
    if path.is_file():
        raise InputError(f"{path} exists already. {remedy}")
    if path.is_dir():
        held = sorted(entry.name for entry in path.iterdir() if names is None or entry.name in names)
        if held:
            raise InputError(f"{path} holds an earlier result ({listing(held)}). {remedy}")


@contextmanager
def atomic_file(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path to write to, which takes the place of `path` if the block succeeds."""
    path = Path(path)
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file to write.")
    if path.exists() and not path.is_file():
        # A pipe or a device such as /dev/stdout must be written to, never replaced.
        yield path
        return
    path = path.resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = _draft_in(path.parent, path.suffix)
    try:
        draft.touch(exist_ok=False)
        if path.exists():
            # Whoever restricted an earlier file of patient data wants the new one restricted too.
            draft.chmod(path.stat().st_mode & 0o777 | 0o200)
        yield draft
        _flush(draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def atomic_directory(
    path: str | os.PathLike[str], overwrite: bool, names: Collection[str] | None = None
) -> Iterator[Path]:
    """Yield a staging folder whose entries move into `path` if the block succeeds.

    `names` lists every entry that a result may have: those that the new result lacks are removed, and
    all other entries of `path` stay. Without `names`, nothing is removed that is not replaced.
    """
    names = None if names is None else set(names)
    check_free(path, overwrite, names)
    if Path(path).is_file():
        raise InputError(f"{path} is a file where a folder is needed. Choose another `out`.")
    path = Path(path).resolve()
    # Inside an existing folder, since its parent may be read-only or on another device.
    staging = _draft_in(path if path.is_dir() else path.parent)
    try:
        staging.mkdir(parents=True)
        yield staging
        for entry in staging.rglob("*"):
            if entry.is_file():
                _flush(entry)
        if path.is_dir():
            replaced = {entry.name for entry in staging.iterdir()} | (names or set())
            check_free(path, overwrite, replaced)
            _swap_entries(staging, path, replaced)
        else:
            staging.rename(path)
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def write_csv(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write UTF-8 CSV atomically, with an apostrophe before text that a spreadsheet would run."""
    safe = pd.DataFrame(frame).reset_index(drop=True)
    header = [_defused(str(name)) for name in frame.columns]
    safe.columns = range(safe.shape[1])
    has_return = any("\r" in str(name) for name in header)
    for position in safe.columns:
        if safe[position].dtype.kind not in "biufmM":
            cells = [_defused(cell) for cell in safe[position]]
            has_return |= any(isinstance(cell, str) and "\r" in cell for cell in cells)
            safe[position] = pd.Series(cells, dtype=object)
    # Early Python 3.11 quotes a carriage return only where it is part of the line end.
    line_end = "\r\n" if has_return else "\n"
    with atomic_file(path) as draft:
        safe.to_csv(draft, header=header, index=False, encoding="utf-8", lineterminator=line_end)


def _defused(cell: object) -> object:
    if isinstance(cell, str) and _FORMULA_START.match(cell) and not _NEGATIVE_NUMBER.fullmatch(cell):
        return "'" + cell
    return cell


def _draft_in(folder: Path, suffix: str = "") -> Path:
    return folder / f".timefuse-{uuid.uuid4().hex[:12]}{suffix}"


def _flush(path: Path) -> None:
    with path.open("rb+") as stream:
        os.fsync(stream.fileno())


def _swap_entries(staging: Path, folder: Path, replaced: set[str]) -> None:
    """Set the earlier entries aside and move the new ones in, undoing both if interrupted."""
    aside = _draft_in(folder)
    moves = [(folder / name, aside / name) for name in sorted(replaced) if os.path.lexists(folder / name)]
    moves += [(entry, folder / entry.name) for entry in sorted(staging.iterdir())]
    aside.mkdir()
    try:
        for source, target in moves:
            source.rename(target)
    except BaseException:
        for source, target in reversed(moves):
            if os.path.lexists(target) and not os.path.lexists(source):
                target.rename(source)
        aside.rmdir()
        raise
    shutil.rmtree(aside, ignore_errors=True)
