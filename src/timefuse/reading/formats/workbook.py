"""Read a sheet of an Excel or OpenDocument workbook."""

import io
from collections import Counter
from collections.abc import Sequence
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING

import pyarrow.compute as pc

from timefuse.errors import InputError, listing
from timefuse.issues import Fix
from timefuse.reading.formats.cell_grid import table_from_rows
from timefuse.reading.formats.workbook_cells import SheetFacts, doubts, examine, position
from timefuse.reading.log import Log
from timefuse.reading.raw import RawTable, check_size
from timefuse.reading.read_options import ReadOptions
from timefuse.spelling import find_name, fold

if TYPE_CHECKING:
    from python_calamine import CalamineWorkbook

_OPTION = "`sheet`"
# Stands in a cell whose formula has no stored value, until the columns are known.
_UNCOMPUTED = "\ue000"

Span = tuple[tuple[int, int], tuple[int, int]]


def read_workbook(path: Path, data: bytes, sheet: str | int | None, options: ReadOptions, log: Log) -> RawTable:
    from python_calamine import CalamineWorkbook

    data, facts = examine(path, data) if data.startswith(b"PK") else (data, {})
    book = CalamineWorkbook.from_filelike(io.BytesIO(data))
    name = _data_sheet(book, facts, options.wanted, log) if sheet is None else _named_sheet(book.sheet_names, sheet)
    log.how["sheet"] = name
    if len(book.sheet_names) > 1:
        log.note(f"Read sheet {name!r}.", kind="sheet")
    known = facts.get(name, SheetFacts())
    check_size(*known.shape)
    for sentence in doubts(known):
        log.doubt(sentence, kind="workbook_cells")
    page = book.get_sheet_by_name(name)
    rows: list[list[object]] = page.to_python(skip_empty_area=False)  # type: ignore[assignment]
    for row, column in map(position, known.uncomputed):
        if row < len(rows):
            rows[row] += [""] * (column + 1 - len(rows[row]))
            rows[row][column] = _UNCOMPUTED
    _fill_merged(rows, getattr(page, "merged_cell_ranges", None) or [])
    margin, mark = page.start[1] if page.start else 0, options.decimal or "."
    fractions: set[str] = set()
    texts = ([_as_typed(cell, mark, fractions) for cell in row[margin:]] for row in rows)
    columns = table_from_rows(enumerate(texts, start=1), log, "row", options)
    for raw in columns if known.uncomputed else []:
        if (first := pc.index(raw.values, _UNCOMPUTED).as_py()) >= 0:
            raw.uncomputed, raw.values = raw.place(first), pc.replace_substring(raw.values, _UNCOMPUTED, "")
    return RawTable(columns, fractions=fractions)


def _fill_merged(rows: list[list[object]], spans: Sequence[Span]) -> None:
    """A merged cell shows its value wherever it reaches, but stores it once. A title stays in its one cell."""
    across = Counter(top for (top, left), (_, right) in spans if right > left)
    for (top, left), (bottom, right) in spans:
        if top >= len(rows) or left >= len(rows[top]):
            continue
        if across[top] > 1 and top + 1 < len(rows) and all(isinstance(cell, str) for cell in rows[top][:left]):
            under = [cell for cell in rows[top + 1] if cell != ""]
            if len(set(under)) < len(under):
                rows[top][left : right + 1] = [rows[top][left]] * len(rows[top][left : right + 1])
        if any(cell != "" for cell in rows[min(top + 1, bottom, len(rows) - 1)]):
            for row in rows[top + 1 : bottom + 1]:
                row[left] = rows[top][left]


def _named_sheet(names: list[str], sheet: str | int) -> str:
    if str(sheet) not in names and str(sheet).isdecimal():
        if not 1 <= int(sheet) <= len(names):
            raise InputError(f"{_OPTION}: sheets are numbered from 1 to {len(names)}: {listing(names)}.")
        return names[int(sheet) - 1]
    return find_name(names, str(sheet), _OPTION, "sheet")


def _data_sheet(book: "CalamineWorkbook", facts: dict[str, SheetFacts], wanted: Sequence[str], log: Log) -> str:
    from python_calamine import SheetTypeEnum, SheetVisibleEnum

    # People do not know of hidden sheets, which mostly hold the choices of drop-down lists.
    shown = (SheetTypeEnum.WorkSheet, SheetVisibleEnum.Visible)
    names = [sheet.name for sheet in book.sheets_metadata if (sheet.typ, sheet.visible) == shown] or book.sheet_names
    if len(names) == 1:
        return names[0]
    tops, heights = {}, {}
    for name in names:
        check_size(*facts.get(name, SheetFacts()).shape)
        page = book.get_sheet_by_name(name)
        tops[name], heights[name] = page.to_python(nrows=30), page.height
    tables = [name for name, top in tops.items() if len(top) > 1 and len(top[0]) > 1]
    keys = set(map(fold, wanted))
    fitting = [name for name in tables if any(keys <= set(map(fold, row)) for row in tops[name])]
    choices = sorted(fitting or tables or names, key=lambda name: -heights[name])
    if len(choices) > 1:
        log.halt(
            f"The workbook has several sheets ({listing(map(repr, choices))}). Choose a {_OPTION}.",
            *(Fix("sheet", name) for name in choices),
            kind="sheet",
        )
    return choices[0]


def _as_typed(cell: object, decimal: str, fractions: set[str]) -> str:
    """A cell as text, to follow the same rules as cells stored as text. A fraction is added to `fractions`."""
    if isinstance(cell, timedelta):
        cell = cell / timedelta(days=1)
    if not isinstance(cell, float):
        return str(cell)
    if cell.is_integer() and abs(cell) < 2**53:
        return str(int(cell))
    text = repr(cell)
    # A fourth decimal keeps 1.234 from looking like a thousand.
    text = (text + "0" if text[-4:-3] == "." else text).replace(".", decimal)
    fractions.add(text)
    return text
