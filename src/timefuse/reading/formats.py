"""Tell a file's format from its content, since extensions lie, and hand it to its reader."""

import re
from collections.abc import Sequence
from pathlib import Path

from timefuse.errors import InputError
from timefuse.reading.delimited import read_delimited
from timefuse.reading.parquet import read_parquet
from timefuse.reading.r_data import read_r
from timefuse.reading.raw import Log, RawTable
from timefuse.reading.statistical import read_statistical
from timefuse.reading.unpacking import unpacked_bytes
from timefuse.reading.workbook import read_workbook

_SIGNATURES = {
    "Excel": rb"PK\x03\x04|\xd0\xcf\x11\xe0",
    "Parquet": rb"PAR1\x15",
    "Stata": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01",
    "SPSS": rb"\$FL[23]",
    "SPSS portable": rb"(?s:.{40})ASCII SPSS PORT FILE",
    "SAS": rb"\0{12}\xc2\xea\x81\x60",
    "SAS transport": rb"HEADER RECORD\*{7}LIB",
    "R": rb"RD[XAB][23]\r?\n|[XB]\n[\0\2\3]|A\r?\n[23]\r?\n\d{6}",
}


def read_raw(
    path: Path,
    log: Log,
    *,
    sheet: str | int | None,
    table: str | None,
    encoding: str | None,
    delimiter: str | None,
    decimal: str | None,
    wanted: Sequence[str],
) -> RawTable:
    """The file's table. `wanted` names columns by which to know the header, and the sheet with the data."""
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the file that holds the table.")
    kind = "a compressed file"
    try:
        data = unpacked_bytes(path)
        if not data:
            raise InputError(f"{path} is empty. Save it again.")
        kind = next((name for name, magic in _SIGNATURES.items() if re.match(magic, data)), "text")
        for option, value, owner in (("sheet", sheet, "Excel"), ("table", table, "R")):
            if value is not None and kind != owner:
                raise InputError(f"{option} (--{option}) is for {owner} files, but {path} is {kind}.")
        if kind == "text":
            return read_delimited(data, log, encoding, delimiter, wanted)
        if kind == "Excel":
            return read_workbook(path, data, log, sheet, decimal, wanted)
        if kind == "Parquet":
            return read_parquet(data)
        if kind == "R":
            return read_r(data, log, table, encoding)
        return read_statistical(path, data, log, kind, encoding)
    except (InputError, MemoryError):
        raise
    except FileNotFoundError:
        raise InputError(f"There is no file {path}.") from None
    except PermissionError:
        raise InputError(f"{path} may not be read. Close it in other programs, or check its rights.") from None
    except Exception as error:
        # Each library has exceptions of its own for a damaged file, and leaks built-in ones too.
        raise InputError(
            f"{path} cannot be read as {kind} ({str(error)[:200] or type(error).__name__}). It may be "
            "damaged, cut short, protected by a password, or in another `encoding`. Save it again."
        ) from error
