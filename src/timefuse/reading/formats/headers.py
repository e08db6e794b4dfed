"""Find the names of the columns among titles, rows of labels, and waves that span several columns."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from timefuse.errors import InputError, listing, private
from timefuse.issues import Fix
from timefuse.reading.layouts.wide_names import wave_pattern
from timefuse.reading.log import Log
from timefuse.reading.values.cells import MISSING_SIGNS, MISSING_WORDS
from timefuse.spelling import fold

Row = tuple[int, list[str]]  # its number in the file, and its cells

NUMBER = re.compile(r"\s*[+-]?[\d.,]*\d([eE][+-]?\d+)?\s*")
# A number, a limit or a date.
_VALUE = re.compile(r"\s*[-+−<>≤≥= ]*[.,]?\d[-+\d.,:/ eET%]*")
_NAME = re.compile(r"[^\W\d][-\w.]*")
_MOST_HEADER_ROWS = 5


@dataclass
class Header:
    names: list[str]
    labels: list[str]
    # The position of the first row of data
    end: int


def find_header(head: list[Row], log: Log, unit: str, wanted: Sequence[str], given: int | None) -> Header:
    """The header among a file's first rows. `wanted` are known names, and `given` is the number of their row."""
    rows, numbers = [cells for _, cells in head], [number for number, _ in head]
    if given is not None and given not in numbers:
        raise InputError(f"`header`: {unit} {given} is empty, or beyond the end of the table.")
    first, start = _header_position(rows) if given is None else (numbers.index(given),) * 2
    for upper in range(max(start - 1, 0), min(start + 1, len(rows) - 2)):
        if names := _spanning(rows[upper], rows[upper + 1]):
            log.skip("title rows above the header", upper)
            log.note(f"Joined the names on {unit}s {numbers[upper]} and {numbers[upper + 1]}.", kind="header")
            log.how["header"] = f"{unit}s {numbers[upper]} and {numbers[upper + 1]}"
            return _with_index_names(names, rows, upper + 2)

    end = _first_data_row(rows, start)
    if given is None:
        start = _row_of_names(rows, range(first, end), start, set(map(fold, wanted)))
        # Beside a known name, numbers are names too, such as those of genes.
        if set(map(fold, wanted)).isdisjoint(map(fold, rows[start])):
            _check_header(head[start], unit, log)
    log.how["header"] = f"{unit} {numbers[start]}"
    log.skip("title rows above the header", start)
    units = [cells for cells in rows[start + 1 : end] if not cells[0].strip()]
    log.skip("rows of units under the header", len(units))
    log.skip("rows of labels under the header", end - start - 1 - len(units))
    others = [cells for cells in rows[first:start] + rows[start + 1 : end] if cells[0].strip()[:1] not in ("", "{")]
    return Header(rows[start], others[0] if others and n_filled(others[0]) > len(rows[start]) / 2 else [], end)


def n_filled(cells: list[str]) -> int:
    return len(cells) - list(map(str.strip, cells)).count("")


def is_remark(cells: list[str]) -> bool:
    return cells[0].startswith(("# ", "##", "//", "```"))


def _header_position(rows: list[list[str]]) -> tuple[int, int]:
    """The first row to fill over half of the table's width, and a later one that is plainly the better header."""
    counts = [0 if is_remark(cells) and len(cells) != len(rows[-1]) else n_filled(cells) for cells in rows]
    usual = sorted(counts)[len(counts) * 3 // 4]
    first = start = next((position for position, count in enumerate(counts) if count > usual / 2), 0)
    for position in range(start + 1, min(start + 10, len(rows) - 1)):
        if counts[position] > counts[start] and _names_numbers(rows[position], rows[position + 1 :]):
            start = position
    return first, start


def _names_numbers(cells: list[str], below: list[list[str]]) -> bool:
    """Whether a row has no number, but words in the columns that hold numbers further down."""
    if any(map(NUMBER.fullmatch, cells)):
        return False
    above = [cell for row in below[:5] for cell, under in zip(cells, row, strict=False) if NUMBER.fullmatch(under)]
    return sum(fold(cell) not in MISSING_WORDS for cell in above) > len(above) / 2


def _first_data_row(rows: list[list[str]], start: int) -> int:
    """Rows of units, questions or types may stand between the names and the data."""
    following = range(start + 1, min(start + 1 + _MOST_HEADER_ROWS, len(rows)))
    data = next((position for position in following if any(map(_VALUE.fullmatch, rows[position]))), start + 1)
    return next((position for position in range(start + 1, data) if not _describes(rows[position], rows[data:])), data)


def _describes(cells: list[str], data: list[list[str]]) -> bool:
    """Whether a row without numbers has words above the numbers, and is not like the rows below it."""
    below = [[row[j] for row in data if j < len(row) and not _is_gap(row[j])] for j in range(len(cells))]
    numeric = [j for j, under in enumerate(below) if sum(map(bool, map(_VALUE.fullmatch, under))) > 0.8 * len(under)]
    words = [j for j, cell in enumerate(cells) if not _is_gap(cell)]
    if not words or any(cells[j] in below[j] for j in words):
        return False
    if 0 not in words:
        return len(below[0]) == len(data) and len(set(words) & set(numeric)) > len(words) / 2
    above = [fold(cells[j]) for j in numeric if j in words]
    like_an_id = re.sub(r"\d+", "0", cells[0]) in {re.sub(r"\d+", "0", cell) for cell in below[0]}
    return len(above) > max(len(numeric) / 2, 1) and not like_an_id and (0 in numeric or len(set(above)) > 1)


def _is_gap(cell: str) -> bool:
    return fold(cell) in MISSING_WORDS or bool(re.fullmatch(MISSING_SIGNS, cell.strip()))


def _row_of_names(rows: list[list[str]], choices: range, usual: int, wanted: set[str]) -> int:
    """Of several rows of words, the one with the known names, or else with names that a program would write."""
    if len(choices) == 1:
        return usual

    def merit(position: int) -> tuple[int, bool, bool]:
        cells = [fold(cell) for cell in rows[position] if cell.strip()]
        complete = len(set(cells)) >= n_filled(rows[usual]) - (position < usual)
        return (
            len(wanted.intersection(cells)) * complete,
            complete and all(map(_NAME.fullmatch, cells)),
            position == usual,
        )

    return max(choices, key=merit)


def _check_header(row: Row, unit: str, log: Log) -> None:
    number, header = row
    numeric = [cell.strip() for cell in header if NUMBER.fullmatch(cell)]
    # Names such as 0, 1, 2 or 65, 70, 75 are numbers too, but evenly spaced.
    if len(numeric) > 2 and all(map(str.isdecimal, numeric)):
        steps = {int(after) - int(before) for before, after in pairwise(numeric)}
        if len(steps) == 1 and min(steps) > 0:
            return
    if len(numeric) >= n_filled(header) / 2:
        log.halt(
            f"The table starts on {unit} {number} with data ({private(listing(header, 4))}) instead of column names. "
            f"Add a row of names above it; or give {Fix('header', number)} if these are the names.",
            kind="header",
        )


def _spanning(upper: list[str], lower: list[str]) -> list[str] | None:
    """The names from two rows, where each cell of the upper one spans names that repeat in the lower one."""
    width = max(len(upper), len(lower))
    upper, lower = ([cell.strip() for cell in row] + [""] * (width - len(row)) for row in (upper, lower))
    written_out = any(left and left == right for left, right in pairwise(upper))
    if not written_out and "" not in upper:
        return None
    counts = Counter(filter(None, lower))
    repeats = [j for j in range(width) if counts[lower[j]] > 1]
    if not repeats:
        return None
    # Merged cells saved as text leave their first cell alone filled.
    spans = upper if written_out else [*_filled_across(upper[: repeats[-1] + 1]), *upper[repeats[-1] + 1 :]]
    groups, sizes = {spans[j] for j in repeats}, Counter(spans)
    if len(groups) < 2 or "" in groups or any(sizes[group] < 2 for group in groups):
        return None
    if any(_VALUE.fullmatch(cell) for cell, span in zip(lower, spans, strict=True) if span not in groups):
        return None
    is_wave = re.compile(wave_pattern(), re.IGNORECASE).fullmatch
    waves_below = all(is_wave(lower[j]) for j in repeats) and not all(map(is_wave, groups))
    names = [
        (f"{span}_{cell}" if waves_below else f"{cell}_{span}") if span in groups and cell else cell or above
        for above, span, cell in zip(upper, spans, lower, strict=True)
    ]
    return names if len(set(filter(None, names))) == n_filled(names) else None


def _filled_across(cells: list[str]) -> list[str]:
    filled = cells[:1]
    for cell in cells[1:]:
        filled.append(cell or filled[-1])
    return filled


def _with_index_names(names: list[str], rows: list[list[str]], end: int) -> Header:
    """pandas writes the names of its index on a third row."""
    index = [cell for cell in rows[end] if cell.strip()]
    if index == rows[end][: len(index)] and len(index) < len(names) / 2 and not re.search(r"\d", "".join(index)):
        return Header([*index, *names[len(index) :]], [], end + 1)
    return Header(names, [], end)
