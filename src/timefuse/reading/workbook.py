"""Read a sheet of an Excel or OpenDocument workbook."""

import io
import re
import zipfile
from collections.abc import Sequence
from datetime import timedelta
from pathlib import Path
from typing import Any

from timefuse.errors import InputError, listing
from timefuse.reading.grid import table_from_rows
from timefuse.reading.raw import Log, RawTable, check_size
from timefuse.reading.unpacking import check_archive
from timefuse.spelling import find_name, fold

_OPTION = "`sheet`"


def read_workbook(
    path: Path, data: bytes, log: Log, sheet: str | int | None, decimal: str | None, wanted: Sequence[str]
) -> RawTable:
    from python_calamine import CalamineWorkbook

    if data.startswith(b"PK"):
        _inspect(path, data, log)
    book = CalamineWorkbook.from_filelike(io.BytesIO(data))
    name = _only_data_sheet(book, wanted) if sheet is None else _named_sheet(book.sheet_names, sheet)
    if len(book.sheet_names) > 1:
        log.notes.append(f"Read sheet {name!r}.")
    page = book.get_sheet_by_name(name)
    rows = page.to_python(skip_empty_area=False)
    _fill_merged(rows, getattr(page, "merged_cell_ranges", None) or [])
    margin, mark = page.start[1] if page.start else 0, decimal or "."
    fractions: set[str] = set()
    texts = ([_as_typed(cell, mark, fractions) for cell in row[margin:]] for row in rows)
    return RawTable(table_from_rows(enumerate(texts, start=1), log, "row", wanted), fractions=fractions)


def _fill_merged(rows: list[list[Any]], ranges: Sequence[Any]) -> None:
    """A merged cell shows its value on every row that it spans, but stores it on the first only."""
    for (top, left), (bottom, _) in ranges:
        if (
            top < len(rows)
            and left < len(rows[top])
            and any(cell != "" for cell in rows[min(top + 1, bottom, len(rows) - 1)])
        ):
            for row in rows[top + 1 : bottom + 1]:
                row[left] = rows[top][left]


def _inspect(path: Path, data: bytes, log: Log) -> None:
    """Look for what calamine would hide (error cells) or choke on (it loads a sheet's full rectangle)."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        check_archive(path, archive)
        for member in archive.namelist():
            if re.fullmatch(r"xl/worksheets/[^/]+\.xml", member):
                xml = archive.read(member)
                if errors := re.findall(rb'c r="([A-Z]+\d+)"[^>]* t="e"', xml):
                    log.doubt(
                        "Cells with an error such as #DIV/0! count as missing: "
                        f"{listing(cell.decode() for cell in errors)} in the workbook's {Path(member).stem}."
                    )
                # Cells that are only formatted close themselves, and are not loaded.
                letters = set(re.findall(rb'c r="([A-Z]+)\d+"[^>/]*>', xml))
                last = re.search(rb'(?s:.*)c r="[A-Z]+(\d+)"[^>/]*>', xml)
                if last:
                    widths = (sum((c - 64) * 26**i for i, c in enumerate(name[::-1])) for name in letters)
                    check_size(int(last[1]), max(widths))


def _named_sheet(names: list[str], sheet: str | int) -> str:
    if str(sheet) not in names and str(sheet).isdecimal():
        if not 1 <= int(sheet) <= len(names):
            raise InputError(f"{_OPTION}: sheets are numbered from 1 to {len(names)}: {listing(names)}.")
        return names[int(sheet) - 1]
    return find_name(names, str(sheet), _OPTION, "sheet")


def _only_data_sheet(book: Any, wanted: Sequence[str]) -> str:
    from python_calamine import SheetTypeEnum, SheetVisibleEnum

    # People do not know of hidden sheets, which mostly hold the choices of drop-down lists.
    shown = (SheetTypeEnum.WorkSheet, SheetVisibleEnum.Visible)
    names = [sheet.name for sheet in book.sheets_metadata if (sheet.typ, sheet.visible) == shown] or book.sheet_names
    if len(names) == 1:
        return names[0]
    tops = {name: book.get_sheet_by_name(name).to_python(nrows=30) for name in names}
    tables = [name for name, top in tops.items() if len(top) > 1 and len(top[0]) > 1]
    keys = set(map(fold, wanted))
    fitting = [name for name in tables if any(keys <= set(map(fold, row)) for row in tops[name])]
    choices = fitting or tables or names
    if len(choices) > 1:
        raise InputError(f"The workbook has several sheets ({listing(map(repr, choices))}). Choose a {_OPTION}.")
    return choices[0]


def _as_typed(cell: Any, decimal: str, fractions: set[str]) -> str:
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
