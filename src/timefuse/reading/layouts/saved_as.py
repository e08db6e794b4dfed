"""Read a later file with those options of the training file's format that it bears out."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from timefuse.reading.formats.detection import read_raw
from timefuse.reading.formats.unpacking import unpacked_bytes
from timefuse.reading.log import Log
from timefuse.reading.raw import RawTable
from timefuse.reading.read_options import ReadOptions
from timefuse.spelling import fold

_SAMPLE_BYTES = 2**18
_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


def read_file(path: Path, options: ReadOptions, log: Log, part: str | None, is_main: bool) -> RawTable:
    """A joined file shares only the encoding."""
    names = ("encoding", "delimiter", "header", "sheet", "table") if is_main else ("encoding",)
    usual = {name: options.in_training(name) for name in names if getattr(options, name) is None}
    usual = {name: value for name, value in usual.items() if value is not None}
    if not usual or not path.is_file():
        return read_raw(path, options, log, part)

    options = replace(options, **_borne_out_by_text(unpacked_bytes(path), usual, options.wanted))
    # A workbook or an R file tells only once it is open which parts it has.
    opening = Log()
    table = read_raw(path, options, opening, part)
    open_questions = {fix.option for issue in opening.suspicions for fix in issue.fixes}
    found = {fold(column.name) for column in table.columns}
    if found.isdisjoint(map(fold, options.wanted)):
        open_questions.add("header")
    if answers := {name: usual[name] for name in open_questions & usual.keys()}:
        return read_raw(path, replace(options, **answers), log, part)
    log.include(opening)
    return table


def _borne_out_by_text(data: bytes, usual: dict[str, Any], wanted: list[str]) -> dict[str, Any]:
    fitting = {}
    if "encoding" in usual and not _is_utf8(data):
        fitting["encoding"] = usual["encoding"]
    lines = data[:_SAMPLE_BYTES].replace(b"\0", b"").decode(errors="ignore").splitlines()
    n_names = [sum(fold(name) in line for name in wanted) for line in map(fold, lines[:100])]
    if not any(n_names):
        return fitting
    header = usual.get("header")
    if header is not None and header <= len(n_names) and n_names[header - 1] == max(n_names):
        fitting["header"] = header
    names_line = lines[fitting["header"] - 1 if "header" in fitting else n_names.index(max(n_names))]
    if "delimiter" in usual and _DELIMITERS.get(usual["delimiter"], usual["delimiter"]) in names_line:
        fitting["delimiter"] = usual["delimiter"]
    return fitting


def _is_utf8(data: bytes) -> bool:
    try:
        data.decode()
    except UnicodeDecodeError:
        return False
    return b"\0" not in data[:_SAMPLE_BYTES]
