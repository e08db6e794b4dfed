"""Split a text file into cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice

from timefuse.errors import InputError
from timefuse.reading.decoding import decode
from timefuse.reading.grid import Row, table_from_rows
from timefuse.reading.raw import Log, RawTable

_OPTION = "`delimiter`"
_NAMED = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_UNCLOSED = 'A quotation mark (") opens on line {} and swallows the lines after it. Close or remove it.'


def read_delimited(
    data: bytes, log: Log, encoding: str | None, delimiter: str | None, wanted: Sequence[str]
) -> RawTable:
    text = decode(data, encoding, log)
    if re.match(r"\s*(<[!?]|<html|<table|\{\s*\"|\[\s*\{|%PDF)", text, re.IGNORECASE):
        raise InputError("The file is HTML, XML, JSON or PDF, not a table of cells. Save it as CSV or xlsx.")
    declared = re.match(r'"?sep=(.)"?[\r\n]', text)
    if delimiter is None:
        delimiter = declared[1] if declared else _detect_delimiter(text[: 2**21])
    delimiter = _NAMED.get(delimiter, delimiter)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise InputError(f"{_OPTION} must be one character, or 'tab', but is {delimiter!r}.")
    rows = islice(_rows(text, delimiter), 1 if declared else 0, None)
    return RawTable(table_from_rows(rows, log, "line", wanted), delimiter)


def _lines(text: str) -> Iterator[str]:
    """The lines, whatever ends them. Unlike StringIO, this does not hold four bytes per character."""
    return io.TextIOWrapper(io.BytesIO(text.replace("\r\r\n", "\n").encode()), encoding="utf-8")


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    reader = csv.reader(_lines(text), delimiter=delimiter, skipinitialspace=True)
    line, width = 1, 2
    try:
        for cells in reader:
            if reader.line_num > line and _swallows_rows(cells, delimiter, max(width, len(cells))):
                raise InputError(_UNCLOSED.format(line))
            yield line, cells
            line, width = reader.line_num + 1, max(width, len(cells))
    except csv.Error:
        raise InputError(_UNCLOSED.format(line)) from None


def _swallows_rows(cells: list[str], delimiter: str, width: int) -> bool:
    """Whether most lines of a record are whole rows by themselves, unlike those of a note with line breaks."""
    whole = [line.count(delimiter) >= width - 1 for line in delimiter.join(cells).split("\n") if line.strip()]
    return sum(whole) > max(len(whole) / 2, 1)


def _detect_delimiter(sample: str) -> str:
    """The delimiter that splits most lines, and most of them alike. Commas lose ties: they occur in cells."""
    lines = list(islice((line for line in _lines(sample) if line.strip()), 200))

    def score(delimiter: str) -> int:
        widths: Counter[int] = Counter()
        with suppress(csv.Error):
            rows = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
            widths.update(len(cells) for cells in rows if len(cells) > 1)
        return widths.total() + max(widths.values(), default=0)

    best = max("\t;|,", key=score)
    return " " if score(best) == 0 and score(" ") > len(lines) else best
