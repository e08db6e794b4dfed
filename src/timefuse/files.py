"""Write results so that an interruption or a full disk leaves the earlier result as it was."""

import hashlib
import os
import re
import shutil
import uuid
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from timefuse.errors import InputError, listing

if TYPE_CHECKING:
    import pandas as pd

_DRAFT = ".timefuse-"
_FORMULA_START = re.compile(r"[\t\r]|\s*[=+\-@]")
_NEGATIVE_NUMBER = re.compile(r"-(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def local_path(path: str | os.PathLike[str]) -> Path:
    """With ~ expanded, which a shell leaves as it is in quotes and after an equals sign."""
    return Path(os.path.expanduser(path))  # noqa: PTH111 (Path's own fails on a name such as ~notes.csv)


def checksum(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def is_input(path: Path, inputs: Iterable[Path]) -> bool:
    """Whether a path is one of the inputs under any name or link, or lies in one that is a folder."""
    return any(
        (path.exists() and path.samefile(source)) or path.resolve().is_relative_to(source.resolve())
        for source in inputs
        if source.is_file() or source.is_dir()
    )


def check_free(path: Path, overwrite: bool, inputs: Iterable[Path] = ()) -> None:
    """Refuse, before long work starts, a file that must not be written."""
    if blocking := next((parent for parent in path.parents if parent.is_file()), None):
        raise InputError(f"{blocking} is a file where a folder is needed. Choose another `out`.")
    if path.is_dir():
        raise InputError(f"{path} is a folder where a file is to be written. Choose another `out`.")
    if is_input(path, inputs):
        raise InputError(f"{path} is an input of this run, so it cannot hold a result. Choose another `out`.")
    if path.is_file() and not overwrite:
        raise InputError(f"{path} exists already. Choose another `out`, or replace it with `overwrite=True`.")


@dataclass(frozen=True)
class Folder:
    """A folder for results. `own` has the files that an earlier run recorded as its own, with any checksums."""

    path: Path
    overwrite: bool
    inputs: Collection[Path] = ()
    own: Mapping[str, str | None] = field(default_factory=dict)

    def check(self, names: Iterable[str]) -> None:
        """Refuse to write these files if that would cost an input, the user's own file or a result not given up."""
        for name in names:
            check_free(self.path / name, True, self.inputs)
            if name not in self.own and os.path.lexists(self.path / name):
                raise InputError(
                    f"{self.path / name} is in the way, and no earlier run recorded it as its own. "
                    "Move it, or choose another `out`."
                )
        if not self.overwrite and (held := sorted(name for name in self.own if (self.path / name).exists())):
            raise InputError(
                f"{self.path} holds an earlier result ({listing(held)}). "
                "Choose another `out`, or replace it with `overwrite=True`."
            )
        nearest = next(folder for folder in (self.path, *self.path.parents) if folder.exists())
        if not os.access(nearest, os.W_OK | os.X_OK):
            raise InputError(f"{nearest} may not be written to. Choose another `out`.")

    @contextmanager
    def staging(self) -> Iterator[Path]:
        """Yield an empty folder, whose files take the place of the earlier result if the block succeeds."""
        created = [folder for folder in (self.path, *self.path.parents) if not folder.exists()]
        draft = _draft_in(self.path)  # inside, since the parent may be read-only or on another device
        try:
            with _writing(self.path):
                draft.mkdir(0o700, parents=True)
                yield draft
                self._swap(draft)
        finally:
            shutil.rmtree(draft, ignore_errors=True)
            for folder in created:
                with suppress(OSError):  # it stays if it holds anything
                    folder.rmdir()

    def _swap(self, draft: Path) -> None:
        """Set the earlier files aside and move the new ones in, undoing both if interrupted."""
        names = files_in(draft)
        self.check(names)
        for name in names:
            _flush(draft / name)
            _keep_permissions(self.path / name, draft / name)
            (self.path / name).parent.mkdir(exist_ok=True)
        earlier = [name for name in self.own if name in names or self._is_stale(name)]
        aside = _draft_in(self.path)
        moves = [(self.path / name, aside / str(place)) for place, name in enumerate(earlier)]
        moves = [move for move in moves if os.path.lexists(move[0])]
        moves += [(draft / name, self.path / name) for name in names]
        aside.mkdir(0o700)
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

    def _is_stale(self, name: str) -> bool:
        """A file that the user has changed since, or that this run reads, is theirs."""
        path = self.path / name
        if not path.is_file() or not path.resolve().is_relative_to(self.path.resolve()) or is_input(path, self.inputs):
            return False
        return self.own[name] in (None, checksum(path))


def files_in(folder: Path) -> list[str]:
    return sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file())


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    """Name the destination in a failure, not the draft, which is gone by then."""
    try:
        yield
    except OSError as error:
        if error.filename is None or _DRAFT in str(error.filename):
            error.filename = str(path)
        raise


@contextmanager
def atomic_file(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path to write to, which takes the place of `path` if the block succeeds."""
    path = local_path(path)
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
        with _writing(path):
            draft.touch(0o600 if path.exists() else 0o666, exist_ok=False)
            yield draft
            _flush(draft)
            _keep_permissions(path, draft)
            draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def write_csv(frame: "pd.DataFrame", path: str | os.PathLike[str]) -> None:
    """Write UTF-8 CSV atomically, with an apostrophe before text that a spreadsheet would run."""
    import pandas as pd  # the command's help loads this module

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
    return folder / f"{_DRAFT}{uuid.uuid4().hex[:12]}{suffix}"


def _flush(path: Path) -> None:
    with path.open("rb+") as stream:
        os.fsync(stream.fileno())


def _keep_permissions(earlier: Path, new: Path) -> None:
    """Whoever restricted an earlier file of patient data wants the new one restricted too."""
    if earlier.is_file():
        shutil.copymode(earlier, new)
        with suppress(OSError, AttributeError):  # only a group's members may choose it, and Windows has none
            os.chown(new, -1, earlier.stat().st_gid)
