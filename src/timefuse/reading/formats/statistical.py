"""Read Stata, SPSS and SAS files, whose declared missing codes ReadStat turns into gaps."""

import re
import tempfile
from itertools import pairwise
from pathlib import Path

import pyarrow as pa

from timefuse.errors import listing
from timefuse.issues import Fix
from timefuse.reading.formats.epochs import as_displayed
from timefuse.reading.log import Log
from timefuse.reading.raw import Code, RawColumn, RawTable, check_size
from timefuse.spelling import find_name

Labels = dict[Code, str]

_READERS = {
    "Stata": "read_dta",
    "SPSS": "read_sav",
    "SPSS portable": "read_por",
    "SAS": "read_sas7bdat",
    "SAS transport": "read_xport",
}


def read_statistical(path: Path, data: bytes, log: Log, kind: str, table: str | None, encoding: str | None) -> RawTable:
    import pyreadstat

    if kind == "SAS transport":
        data = _one_data_set(data, table, log)
    read = getattr(pyreadstat, _READERS[kind])
    # A portable file carries its own table of characters.
    options = {} if kind == "SPSS portable" else {"encoding": encoding}
    with tempfile.TemporaryDirectory() as folder:
        source = path
        if path.stat().st_size != len(data):
            source = Path(folder, "unpacked")
            source.write_bytes(data)
        _, meta = read(str(source), metadataonly=True, **options)
        check_size(meta.number_rows or 0, meta.number_columns)
        frame, meta = read(str(source), disable_datetime_conversion=True, **options)

    value_labels = meta.variable_value_labels
    if kind == "SAS":
        value_labels = labels_by_column(meta.variable_to_label, _read_catalog(path, encoding, log))

    columns = []
    for name in frame.columns:
        values = pa.array(frame[name], from_pandas=True)
        if isinstance(values, pa.ChunkedArray):
            values = values.combine_chunks()
        if meta.readstat_variable_types.get(name) == "float" and pa.types.is_floating(values.type):
            values = values.cast(pa.float32())
        values = as_displayed(values, kind.split()[0], meta.original_variable_types.get(name) or "")
        label = meta.column_names_to_labels.get(name)
        columns.append(RawColumn(name, values, label=label, value_labels=value_labels.get(name, {})))
    return RawTable(columns)


def _one_data_set(data: bytes, table: str | None, log: Log) -> bytes:
    """A transport file with the chosen data set alone. ReadStat would read the next one as rows of the first."""
    if len(data) % 80:
        # The format stores no row count, so its fixed records are the only sign of a lost end.
        raise EOFError("its last record is incomplete")
    headers = re.finditer(rb"HEADER RECORD\*{7}MEMB(?:ER|V8)  HEADER RECORD", data)
    starts = [header.start() for header in headers if header.start() % 80 == 0]
    # The third record of a data set has its name, which version 8 made longer.
    name_end = 200 if data.startswith(b"HEADER RECORD*******LIBV8") else 176
    sets = {data[a + 168 : a + name_end].decode("latin-1").strip(): (a, b) for a, b in pairwise([*starts, len(data)])}
    if not sets:
        return data
    if table is None and len(starts) > 1:
        choices = (Fix("table", name) for name in sets)
        log.halt(f"The file holds several data sets ({listing(sets)}). Choose a `table`.", *choices, kind="table")
    name = log.how["table"] = next(iter(sets)) if table is None else find_name(sets, table, "`table`", "data set")
    return data[: starts[0]] + data[slice(*sets[name])]


def labels_by_column(formats: dict[str, str], catalog: dict[str, Labels]) -> dict[str, Labels]:
    """Each column's labels from a SAS catalog. A column may name the format SEX with a width, as SEX8."""
    by_name = {name.rstrip(".").upper(): labels for name, labels in catalog.items()}
    return {column: by_name.get(name.rstrip(".0123456789").upper(), {}) for column, name in formats.items()}


def _read_catalog(path: Path, encoding: str | None, log: Log) -> dict[str, Labels]:
    """SAS keeps value labels in a file of their own."""
    import pyreadstat

    for file in filter(Path.is_file, (path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat"))):
        try:
            catalog = pyreadstat.read_sas7bcat(str(file), encoding=encoding)[1].value_labels
        except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError) as error:
            log.doubt(
                f"The value labels in {file.name} cannot be read ({error}), so codes stay numbers. "
                "Name the columns of codes in `categorical`.",
                kind="value_labels",
            )
        else:
            log.note(f"Took value labels from {file.name}.", kind="value_labels")
            return {name: dict(labels.items()) for name, labels in catalog.items()}
    return {}
