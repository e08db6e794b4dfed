"""Bring what R's write.table writes into the form of other delimited text."""

import csv
import re

from timefuse.spelling import is_row_number

_QUOTED_NAMES = re.compile(r'"[^"]*"(?:([ \t,;|])"[^"]*"(?:\1"[^"]*")*)?')
_LINES_EXAMINED = 50


def delimiter_of_quoted_names(start: str) -> str | None:
    """The character between the names, where the text begins with several that are all quoted."""
    names = _QUOTED_NAMES.fullmatch(start.partition("\n")[0].rstrip("\r"))
    return names[1] if names else None


def with_row_names_named(data: bytes, start: str, delimiter: str | None) -> tuple[bytes, str] | None:
    """The data with a name for the row names, and their delimiter. None unless write.table seems to have written them.

    It quotes the names of columns and rows, gives the latter no cell in the header, and puts a backslash before a
    quotation mark within a cell. `start` is the beginning of the data.
    """
    header, *lines = start.splitlines()[: _LINES_EXAMINED + 1] or [""]
    if len(start.encode()) < len(data):
        lines = lines[:-1]  # it may be cut short
    lines = [line for line in lines if line]
    if not (_QUOTED_NAMES.fullmatch(header) and lines and all(line.startswith('"') for line in lines)):
        return None
    delimiter = delimiter or delimiter_of_quoted_names(start) or ("\t" if "\t" in lines[0] else " ")
    names, *rows = csv.reader([header, *(line.replace('\\"', '""') for line in lines)], delimiter=delimiter)
    row_names = {cells[0] for cells in rows}
    if len(row_names) < len(lines) or any(len(cells) != len(names) + 1 for cells in rows):
        return None
    if not any(cells[-1].strip() for cells in rows):  # a delimiter ends each line
        return None
    name = "" if all(map(is_row_number, row_names)) else "row.names"
    return f'"{name}"{delimiter}'.encode() + data.replace(b'\\"', b'""'), delimiter
