"""A study file: the data's path and the options, in TOML. Paths are relative to the file."""

import os
import tomllib
from dataclasses import replace
from pathlib import Path

import tomli_w

from timefuse.errors import InputError, spell_options
from timefuse.files import local_path
from timefuse.options.catalogue import Options
from timefuse.options.group import kinds_of

STUDY_FILE = "study.toml"


def is_study_file(path: Path) -> bool:
    return path.suffix.lower() == ".toml"


def read_study_file(path: Path) -> tuple[Path, Options]:
    try:
        # Windows editors may add a byte-order mark, and PowerShell writes UTF-16.
        content = path.read_bytes()
        entries = tomllib.loads(content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from None
    except UnicodeError:
        raise InputError(f"{path} is not UTF-8. Save it in that encoding.") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. Text needs quotes, and a path with backslashes single quotes."
        ) from None
    entries = {name.replace("-", "_"): value for name, value in entries.items()}
    if not isinstance(data := entries.pop("data", None), str):
        raise InputError(f'{path} must name the cohort in a line such as: data = "visits.csv"')
    try:
        options = Options.read(entries, "a key")
    except InputError as error:
        raise InputError(f"{path}: {spell_options(error.marked, lambda name, _: name)}") from None
    return path.parent / local_path(data), options.with_paths(path.parent.joinpath)


def study_text(data: Path | None, options: Options, folder: Path) -> str:
    """The study file that repeats a run from `folder`, on any machine. `data` is None for a data frame."""
    options = replace(options.with_paths(lambda path: relative(path, folder)), out=None, overwrite=None, scheduler=None)
    lines = [f"# Repeat this run with: timefuse fit {STUDY_FILE}"]
    if data is None:
        lines += ["# The data were a data frame. Save it, and name the file here:", '# data = "visits.csv"']
    else:
        lines.append(toml_line("data", relative(data, folder).as_posix()))
    lines += [toml_line(name, kinds_of(Options)[name].as_plain(getattr(options, name))) for name in options.given()]
    return "\n".join(lines) + "\n"


def toml_line(name: str, value: object) -> str:
    return f"{name} = {toml_value(value)}"


def toml_value(value: object) -> str:
    """On one line, so that a line can be commented out, and no table swallows the keys after it."""
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{toml_value(key)} = {toml_value(item)}" for key, item in value.items()) + " }"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(toml_value, value)) + "]"
    return tomli_w.dumps({"": value}).partition(" = ")[2].strip()


def relative(path: Path, folder: Path) -> Path:
    try:
        return Path(os.path.relpath(path.parent.resolve() / path.name, folder.resolve()))
    except ValueError:  # on another Windows drive
        return path.absolute()
