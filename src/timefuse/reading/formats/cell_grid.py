"""Find the table in rows of cells, among empty rows, comments and footnotes."""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from itertools import chain, islice, zip_longest

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from timefuse.errors import InputError, listing
from timefuse.reading.formats.headers import NUMBER, Row, find_header, is_remark, n_filled
from timefuse.reading.formats.number_columns import number_columns
from timefuse.reading.formats.summary_rows import is_summary_label, n_summary_rows
from timefuse.reading.log import Log
from timefuse.reading.raw import RawColumn, as_cells, check_size
from timefuse.reading.read_options import ReadOptions
from timefuse.spelling import is_row_number

# From a row's number, a width and the positions of numbers, the columns from that row on; None unless each line is one
# full row.
QuickColumns = Callable[[int, int, Collection[int]], list[pa.Array] | None]

_ROWS_SEARCHED = 100
_CELLS_SEARCHED = 20_000
_FEWEST_ROWS_SEARCHED = 8
_CELLS_PER_BATCH = 250_000


def table_from_rows(
    rows: Iterable[Row], log: Log, unit: str, options: ReadOptions, quick: QuickColumns | None = None
) -> list[RawColumn]:
    """The columns under the header, as text unless they are plainly numbers. `unit` is what the file calls a row."""
    empty: list[int] = []
    filled = _without_empty(rows, empty)
    head = _head(filled, options.header or 0)
    if not head:
        raise InputError("The file is empty.")
    header = find_header(head, log, unit, options.wanted, options.header)
    body, names, labels = head[header.end :], header.names, header.labels
    if body and _is_rule(body[0][1]):
        (number, _), *body = body
        log.skip("comments, totals and footnotes", 1)
        log.note(f"What is on {unit} {number} only underlines the header.", kind="comment_rows")
    if _has_row_names(names, body):
        names, labels = ["", *names], ["", *labels]

    numbers: Sequence[int]
    numeric = number_columns(names, [cells for _, cells in body], options) if quick else {}
    columns = quick(body[0][0], len(names), numeric) if quick and body else None
    if columns is not None and _are_all_data(columns, names):
        numbers = range(body[0][0], body[0][0] + len(columns[0]))
    else:
        numbers = []
        columns = _transpose(_data_rows(chain(body, filled), names, numbers, log, unit), len(names))
    if count := n_summary_rows(columns):
        log.skip("comments, totals and footnotes", count)
        log.note(f"What is on {unit} {listing(numbers[-count:])} sums up the rows above it.", kind="summary_rows")
        columns, numbers = [column[:-count] for column in columns], numbers[:-count]
    last_header = head[header.end - 1][0]
    log.skip("empty rows", sum(last_header < number < max(numbers[-1:], default=0) for number in empty))

    def place(row: int) -> str:
        return f"{unit} {numbers[row]}"

    return [
        RawColumn(name, values, place, label or None, showed_point=numeric.get(position, False))
        for position, (name, values, label) in enumerate(zip_longest(names, columns, labels[: len(names)]))
    ]


def _without_empty(rows: Iterable[Row], empty: list[int]) -> Iterator[Row]:
    for number, cells in rows:
        if any(map(str.strip, cells)):
            yield number, cells
        else:
            empty.append(number)


def _head(rows: Iterator[Row], header: int) -> list[Row]:
    """The first rows, fewer where they are long. Rows above a given header do not count."""
    head, n_rows, n_cells = [], 0, 0
    for number, cells in rows:
        head.append((number, cells))
        if number >= header:
            n_rows, n_cells = n_rows + 1, n_cells + len(cells)
        if n_rows >= _ROWS_SEARCHED or (n_cells >= _CELLS_SEARCHED and n_rows >= _FEWEST_ROWS_SEARCHED):
            break
    return head


def _is_rule(cells: list[str]) -> bool:
    """Whether this is the line that database tools draw under a header. A lone dash is a gap."""
    strokes = "".join(map(str.strip, cells))
    return set(strokes) in ({"-"}, {"="}) and len(strokes) > 1


def _has_row_names(header: list[str], body: list[Row]) -> bool:
    """R's write.table gives its first column, the row numbers, no cell in the header."""
    firsts = {cells[0] for _, cells in body}
    return (
        len(firsts) == len(body) > 1
        and all(map(is_row_number, firsts))
        and all(len(cells) == len(header) + 1 for _, cells in body)
        and any(cells[-1].strip() for _, cells in body)
    )


def _are_all_data(columns: list[pa.Array], header: list[str]) -> bool:
    """Whether `_data_rows` would keep every row. It can only drop one whose first cell is odd, or the last."""
    firsts = pc.utf8_trim_whitespace(columns[0])
    starts = pc.utf8_slice_codeunits(firsts.unique(), 0, 1).unique().to_pylist()
    if {"#", "/", "`"}.intersection(starts) or (header[0].strip() and pc.index(firsts, header[0].strip()).as_py() >= 0):
        return False
    unnamed = np.flatnonzero(pc.equal(firsts, "")) if "" in starts else np.array([], dtype=int)
    for name, column in zip(header[1:], columns[1:], strict=True):
        if not len(unnamed):
            break
        unnamed = unnamed[
            np.flatnonzero(pc.is_in(pc.utf8_trim_whitespace(as_cells(column.take(unnamed))), pa.array(["", name])))
        ]
    last = firsts[-1].as_py()
    if len(unnamed) or not last.isdecimal():
        return not len(unnamed) and not _may_be_footnote(
            [as_cells(column[-1:])[0].as_py() for column in columns], len(header), False, True
        )
    return True


def _data_rows(rows: Iterable[Row], header: list[str], numbers: list[int], log: Log, unit: str) -> Iterator[list[str]]:
    """Rows of the header's width, whose numbers are added to `numbers`."""
    width, names = len(header), [cell.strip() for cell in header]
    short, remarks, repeats = [], [], 0
    held: list[Row] = []  # footnotes, unless data follow
    spaced_ids, last_id = False, ""
    for row in rows:
        first = row[1][0].strip()
        if first == names[0] and [cell.strip() for cell in row[1]] == names:
            repeats += 1
        elif first.startswith(("#", "/", "`")) and is_remark(row[1]) and n_filled(row[1]) < width:
            remarks.append(row)
        elif (
            numbers and not first.isdecimal() and _may_be_footnote(row[1], width, spaced_ids, _ends_ids(held, last_id))
        ):
            held.append(row)
        else:
            spaced_ids, last_id = spaced_ids or " " in first, first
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
    log.skip("comments, totals and footnotes", len(skipped := remarks + held))
    if skipped:
        log.note(
            f"What is on {unit} {listing(sorted(number for number, _ in skipped))} is not data.", kind="comment_rows"
        )
    if unsure := [n for n, cells in skipped if not _is_summary(cells, True) and any(map(NUMBER.fullmatch, cells[1:]))]:
        log.doubt(
            f"What is on {unit} {listing(unsure)} was skipped as a comment, although it has numbers. "
            "If it is a visit, remove the spaces and signs from its first cell.",
            kind="comment_rows",
        )
    if short:
        log.doubt(
            f"There are fewer cells than column names on {unit} {listing(short)}. The last columns were "
            "taken to be missing there; check that no cell was lost and that the file is complete.",
            kind="short_rows",
        )


def _ends_ids(held: list[Row], last_id: str) -> bool:
    """Whether a word could not be the next id: after a footnote, or after an id with digits."""
    return bool(held) or any(map(str.isdecimal, last_id))


def _is_summary(cells: list[str], is_out_of_place: bool) -> bool:
    return is_summary_label(next(filter(str.strip, cells), ""), is_out_of_place)


def _may_be_footnote(cells: list[str], width: int, spaced_ids: bool, is_out_of_place: bool) -> bool:
    if _is_summary(cells, is_out_of_place):
        return True
    return " " in cells[0].strip() and not spaced_ids and width > 1 and n_filled(cells) <= max(1, (width - 1) // 3)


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
