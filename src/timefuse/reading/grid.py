"""Find the table in rows of cells, among titles, empty rows and footnotes."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice, pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from timefuse.errors import InputError, listing
from timefuse.reading.cells import MISSING_WORDS
from timefuse.reading.raw import Log, RawColumn, check_size
from timefuse.spelling import fold, is_row_number

Row = tuple[int, list[str]]  # its number in the file, and its cells

_ROWS_SEARCHED = 100
_CELLS_PER_BATCH = 250_000
_NUMBER = re.compile(r"\s*[+-]?[\d.,]*\d([eE][+-]?\d+)?\s*")
_TOTALS = {"total", "totals", "grand total", "sum", "mean", "average"}


def table_from_rows(rows: Iterable[Row], log: Log, unit: str, wanted: Sequence[str]) -> list[RawColumn]:
    """The columns under the header, as text. `unit` is what the file calls a row; `wanted` are known names."""
    empty: list[int] = []
    filled = _without_empty(rows, empty)
    head = list(islice(filled, _ROWS_SEARCHED))
    if not head:
        raise InputError("The file is empty.")
    start = _header_position(head)
    header_number, header = head[start]
    # Beside a known name, numbers are names too, such as those of genes.
    if set(map(fold, wanted)).isdisjoint(map(fold, header)):
        _check_header(header, f"{unit} {header_number}")
    log.skip("title rows above the header", start)
    body = head[start + 1 :]
    if body and _holds_units(body[0][1], [cells for _, cells in body[1:]]):
        log.skip("rows of units under the header", 1)
        body = body[1:]
    if _has_row_names(header, body):
        header = ["", *header]

    numbers: list[int] = []
    cells = _data_rows(chain(body, filled), header, numbers, log, unit)
    columns = _transpose(cells, len(header))
    log.skip("empty rows", sum(header_number < number < max(numbers[-1:], default=0) for number in empty))
    return [
        RawColumn(name, values, lambda row: f"{unit} {numbers[row]}")
        for name, values in zip(header, columns, strict=True)
    ]


def _without_empty(rows: Iterable[Row], empty: list[int]) -> Iterator[Row]:
    for number, cells in rows:
        if any(map(str.strip, cells)):
            yield number, cells
        else:
            empty.append(number)


def _n_filled(cells: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def _is_remark(cells: list[str]) -> bool:
    return cells[0].startswith(("# ", "##", "//", "```"))


def _header_position(head: list[Row]) -> int:
    """The first row to fill over half of the table's width, unless the next is plainly the better header."""
    rows = [cells for _, cells in head]
    counts = [0 if _is_remark(cells) and len(cells) != len(rows[-1]) else _n_filled(cells) for cells in rows]
    usual = sorted(counts)[len(counts) * 3 // 4]
    start = next((position for position, count in enumerate(counts) if count > usual / 2), 0)
    for position in range(start + 1, min(start + 10, len(rows) - 1)):
        if counts[position] > counts[start] and _names_numbers(rows[position], rows[position + 1 :]):
            start = position
    return start


def _names_numbers(cells: list[str], below: list[list[str]]) -> bool:
    """Whether a row has no number, but words in the columns that hold numbers further down."""
    if any(map(_NUMBER.fullmatch, cells)):
        return False
    above = [cell for row in below[:5] for cell, under in zip(cells, row, strict=False) if _NUMBER.fullmatch(under)]
    return sum(fold(cell) not in MISSING_WORDS for cell in above) > len(above) / 2


def _check_header(header: list[str], place: str) -> None:
    numeric = [cell.strip() for cell in header if _NUMBER.fullmatch(cell)]
    # Names such as 0, 1, 2 or 65, 70, 75 are numbers too, but evenly spaced.
    if len(numeric) > 2 and all(map(str.isdecimal, numeric)):
        steps = {int(after) - int(before) for before, after in pairwise(numeric)}
        if len(steps) == 1 and min(steps) > 0:
            return
    if len(numeric) >= _n_filled(header) / 2:
        raise InputError(
            f"The table starts on {place} with data ({listing(header, 4)}) instead of column names. "
            "Add a row of names above it."
        )


def _holds_units(cells: list[str], below: list[list[str]]) -> bool:
    """Whether the row under the header has no id and no number, only words such as kg above numbers."""
    words = {position for position, cell in enumerate(cells) if fold(cell) not in MISSING_WORDS}
    if not words or 0 in words or not below or any(map(_NUMBER.fullmatch, cells)):
        return False
    under = [cell for row in below for position, cell in enumerate(row) if position in words]
    filled = [cell for cell in under if fold(cell) not in MISSING_WORDS]
    return bool(filled) and all(map(_NUMBER.fullmatch, filled)) and all(row[0].strip() for row in below)


def _has_row_names(header: list[str], body: list[Row]) -> bool:
    """R's write.table gives its first column, the row numbers, no cell in the header."""
    firsts = {cells[0] for _, cells in body}
    return (
        len(firsts) == len(body) > 1
        and all(map(is_row_number, firsts))
        and all(len(cells) == len(header) + 1 for _, cells in body)
        and any(cells[-1].strip() for _, cells in body)
    )


def _data_rows(rows: Iterable[Row], header: list[str], numbers: list[int], log: Log, unit: str) -> Iterator[list[str]]:
    """Rows of the header's width, whose numbers are added to `numbers`."""
    width, names = len(header), [cell.strip() for cell in header]
    short, remarks, repeats = [], [], 0
    held: list[Row] = []  # footnotes, unless data follow
    spaced_ids = False
    for row in rows:
        first = row[1][0].strip()
        if first == names[0] and [cell.strip() for cell in row[1]] == names:
            repeats += 1
        elif first.startswith(("#", "/", "`")) and _is_remark(row[1]) and _n_filled(row[1]) < width:
            remarks.append(row)
        elif numbers and _may_be_footnote(row[1], width, spaced_ids):
            held.append(row)
        else:
            spaced_ids |= " " in first
            for number, cells in [*held, row]:
                if any(map(str.strip, cells[width:])):
                    raise InputError(
                        f"{unit.capitalize()} {number} has {len(cells)} cells, but the header has {width}. "
                        "Quote values that contain the delimiter, or give the `delimiter`."
                    )
                if any(names[len(cells) :]):
                    short.append(number)
                numbers.append(number)
                yield cells if len(cells) == width else (cells + [""] * width)[:width]
            held = []
    log.skip("repeats of the header", repeats)
    log.skip("comments, totals and footnotes", len(remarks + held))
    for number, cells in (remarks + held)[:3]:
        log.notes.append(f"{unit.capitalize()} {number} is not data: {' '.join(cells).strip()[:60]!r}.")
    unsure = [
        number for number, cells in remarks + held if not _is_total(cells) and any(map(_NUMBER.fullmatch, cells[1:]))
    ]
    if unsure:
        log.doubt(
            f"What is on {unit} {listing(unsure)} was skipped as a comment, although it has numbers. "
            "If it is a visit, remove the spaces and signs from its first cell."
        )
    if short:
        log.doubt(
            f"There are fewer cells than column names on {unit} {listing(short)}. The last columns were "
            "taken to be missing there; check that no cell was lost and that the file is complete."
        )


def _is_total(cells: list[str]) -> bool:
    return cells[0].strip().casefold().rstrip(":") in _TOTALS


def _may_be_footnote(cells: list[str], width: int, spaced_ids: bool) -> bool:
    if _is_total(cells):
        return True
    return " " in cells[0].strip() and not spaced_ids and width > 1 and _n_filled(cells) <= max(1, (width - 1) // 3)


def _flattened(batch: list[list[str]], width: int) -> pa.Array:
    """Handing Arrow one string to split is quicker than handing it each cell."""
    flat = pc.split_pattern(pa.array(["\0".join(map("\0".join, batch))]), "\0").flatten()
    return flat if len(flat) == len(batch) * width else pa.array(list(chain.from_iterable(batch)))


def _transpose(rows: Iterator[list[str]], width: int) -> list[pa.Array]:
    """Move cells into Arrow a batch at a time, as Python's strings take several times the memory."""
    pieces: list[list[pa.Array]] = [[] for _ in range(width)]
    n_rows = 0
    while batch := list(islice(rows, max(_CELLS_PER_BATCH // width, 16))):
        n_rows += len(batch)
        check_size(n_rows, width)
        flat = _flattened(batch, width)
        by_column = flat.take(np.arange(len(flat)).reshape(-1, width).T.ravel())
        for position, column in enumerate(pieces):
            column.append(by_column.slice(position * len(batch), len(batch)))
    return [pa.chunked_array(column, pa.string()).combine_chunks() for column in pieces]
