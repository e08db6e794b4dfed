"""Make one column of ids from several that identify something together, such as a site and a number within it."""

import numpy as np
import pandas as pd
import pyarrow as pa

from timefuse.reading.layouts.matching import SEPARATOR, NamedTable
from timefuse.reading.log import Log
from timefuse.reading.raw import RawColumn
from timefuse.reading.read_options import ReadOptions
from timefuse.reading.values.column_types import ColumnReader
from timefuse.spelling import as_text


def combined_key(table: NamedTable, option: str, names: list[str], options: ReadOptions, log: Log) -> RawColumn:
    """Ids such as A|17, named by the comma list in `option`. A row that lacks any part has none."""
    parts = [table.column(name, f"`{option}`, in {table.name}") for name in names]
    missing_codes = options.missing_codes(table.names)
    ids, known = pd.Series([""] * len(table), dtype=object), np.ones(len(table), dtype=bool)
    for position, part in enumerate(parts):
        reader = ColumnReader(part, "identifier", missing_codes(part.name, True), options, log)
        codes, distinct = pd.factorize(reader.read())
        # Escaped, so that different parts cannot spell one id.
        texts = [as_text(value).replace("\\", "\\\\").replace(SEPARATOR, "\\" + SEPARATOR) for value in distinct]
        ids += np.array([*(SEPARATOR * (position > 0) + text for text in texts), ""], dtype=object)[codes]
        known &= codes >= 0
    values = pa.array(ids.to_numpy(), pa.string(), mask=~known)
    return RawColumn(str(getattr(options, option)), values, parts[0].place, conventions=parts[0].conventions)
