"""Split a text file into cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from itertools import islice

import numpy as np
import pyarrow as pa
from pyarrow import csv as arrow_csv

from timefuse.errors import InputError
from timefuse.reading.formats.cell_grid import table_from_rows
from timefuse.reading.formats.decoding import as_utf8
from timefuse.reading.formats.headers import Row
from timefuse.reading.formats.number_columns import GAPS
from timefuse.reading.formats.r_text import delimiter_of_quoted_names, with_row_names_named
from timefuse.reading.log import Log
from timefuse.reading.raw import RawTable, check_size
from timefuse.reading.read_options import ReadOptions
from timefuse.threads import ProcessWide, in_threads

_OPTION = "`delimiter`"
_NAMED = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_SAMPLE_BYTES = 2**18
# Arrow pays for each column of each block.
_BLOCK_BYTES_PER_COLUMN = 2**12
_LONGEST_CELL = 2**31 - 1
_UNCLOSED = 'A quotation mark (") opens on line {} and swallows the lines after it. Close or remove it.'


@contextmanager
def _cells_of_any_length() -> Iterator[None]:
    """The csv module has one limit for the whole process, of 131,072 characters unless someone has changed it."""
    before = csv.field_size_limit(_LONGEST_CELL)
    try:
        yield
    finally:
        csv.field_size_limit(before)


@ProcessWide(_cells_of_any_length)
def read_delimited(data: bytes, options: ReadOptions, log: Log) -> RawTable:
    data, delimiter = as_utf8(data, options.encoding, log), options.delimiter
    start = data[:_SAMPLE_BYTES].decode(errors="ignore")
    if re.match(r"\s*(<[!?]|<html|<table|\{\s*\"|\[\s*\{|%PDF)", start, re.IGNORECASE):
        raise InputError("The file is HTML, XML, JSON or PDF, not a table of cells. Save it as CSV or xlsx.")
    if "\r\r\n" in start:
        data = data.replace(b"\r\r\n", b"\n")
    declared = re.match(r'"?sep=(.)"?[\r\n]', start)
    if delimiter is None and declared:
        delimiter = declared[1]
    if delimiter is not None:
        delimiter = _NAMED.get(delimiter, delimiter)
        if len(delimiter) != 1 or delimiter in '"\r\n':
            raise InputError(f"{_OPTION} must be one character, or 'tab', but is {delimiter!r}.")
    if from_r := with_row_names_named(data, start, delimiter):
        data, delimiter = from_r
    delimiter = delimiter or delimiter_of_quoted_names(start) or _detect_delimiter(data)
    log.how["delimiter"] = delimiter
    rows = islice(_rows(data, delimiter), 1 if declared else 0, None)
    return RawTable(table_from_rows(rows, log, "line", options, partial(_quick_columns, data, delimiter)), delimiter)


def _lines(data: bytes) -> Iterator[str]:
    """The lines, whatever ends them."""
    return io.TextIOWrapper(io.BytesIO(data), encoding="utf-8")


def _rows(data: bytes, delimiter: str) -> Iterator[Row]:
    reader = csv.reader(_lines(data), delimiter=delimiter, skipinitialspace=True)
    line, width = 1, 2
    try:
        for cells in reader:
            if reader.line_num > line and _swallows_rows(cells, delimiter, max(width, len(cells))):
                raise InputError(_UNCLOSED.format(line))
            yield line, cells
            line, width = reader.line_num + 1, max(width, len(cells))
    except csv.Error:
        raise InputError(_UNCLOSED.format(line)) from None


def _quick_columns(
    data: bytes, delimiter: str, first_line: int, width: int, numeric: Collection[int]
) -> list[pa.Array] | None:
    """The columns from a line on, split by Arrow, where that gives the same cells as `_rows`."""
    above = re.match(rb"(?:[^\r\n]*+(?:\r\n?+|\n)){%d}" % (first_line - 1), data)
    # Arrow does not know a quotation mark after a space.
    spaced_quotes = b'"' in data and (f'{delimiter} "'.encode() in data or b'\n "' in data)
    if not above or delimiter == " " or not delimiter.isascii() or spaced_quotes:
        return None
    end = len(data) - len(data[-100:]) + len(data[-100:].rstrip(b"\r\n"))
    body = pa.py_buffer(data)[above.end() : end]
    text = np.frombuffer(body, np.uint8)
    n_rows = 1 + sum(int(np.count_nonzero(text[i : i + 2**20] == ord("\n"))) for i in range(0, len(text), 2**20))
    check_size(n_rows, width)
    names = [str(position) for position in range(width)]
    types = {name: pa.float64() if position in numeric else pa.string() for position, name in enumerate(names)}
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(body),
            arrow_csv.ReadOptions(
                column_names=names, block_size=min(max(2**22, _BLOCK_BYTES_PER_COLUMN * width), 2**30)
            ),
            arrow_csv.ParseOptions(delimiter=delimiter),
            arrow_csv.ConvertOptions(column_types=types, null_values=GAPS, check_utf8=False),
        )
    except pa.ArrowInvalid:
        return _quick_columns(data, delimiter, first_line, width, ()) if numeric else None
    if len(table) != n_rows:
        return None
    chunked = dict(enumerate(table.columns))
    del table  # so that each column's memory serves the next

    def combined(position: int) -> pa.Array:
        return chunked.pop(position).combine_chunks()

    return in_threads(combined, [(position,) for position in range(width)], entries=n_rows * width)


def _swallows_rows(cells: list[str], delimiter: str, width: int) -> bool:
    """Whether most lines of a record are whole rows by themselves, unlike those of a note with line breaks."""
    whole = [line.count(delimiter) >= width - 1 for line in delimiter.join(cells).split("\n") if line.strip()]
    return sum(whole) > max(len(whole) / 2, 1)


def _detect_delimiter(data: bytes) -> str:
    """The delimiter that splits most lines, and most of them alike. Commas lose ties: they occur in cells."""
    lines, size = [], 0
    for line in islice(filter(str.strip, _lines(data)), 200):
        lines.append(line)
        if (size := size + len(line)) > _SAMPLE_BYTES and len(lines) > 4:
            break

    def score(delimiter: str) -> int:
        widths: Counter[int] = Counter()
        with suppress(csv.Error):
            rows = csv.reader(
                lines if any(delimiter in line for line in lines) else [], delimiter=delimiter, skipinitialspace=True
            )
            widths.update(len(cells) for cells in rows if len(cells) > 1)
        return widths.total() + max(widths.values(), default=0)

    best = max("\t;|,", key=score)
    return " " if score(best) == 0 and score(" ") > len(lines) else best
