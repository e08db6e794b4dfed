"""A table as a file holds it, before its columns are typed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import pyarrow as pa

from timefuse.errors import private
from timefuse.limits import check_memory
from timefuse.reading.values.conventions import Conventions
from timefuse.spelling import as_text

Code = float | str
Values = np.ndarray | pd.api.extensions.ExtensionArray

# A cell is held as text, as a number and in the frame.
_BYTES_PER_CELL = 28


def data_row(row: int) -> str:
    return f"data row {row + 1}"


@dataclass(eq=False)
class RawColumn:
    name: str
    values: pa.Array
    place: Callable[[int], str] = data_row
    label: str | None = None
    # A factor declares its levels; a statistics package attaches labels to codes.
    levels: Sequence[Code] | None = None
    ordered: bool = False
    value_labels: dict[Code, str] = field(default_factory=dict)
    # The codes behind the labels of a data frame that was read before
    codes: dict[str, Code] = field(default_factory=dict)
    # Shared by the columns of one file.
    conventions: Conventions = field(default_factory=Conventions)
    # The column of a data frame, which is returned as it is unless a rule changes its values.
    original: pd.Series | None = None
    # Where a workbook has the first of its formulas without a stored value.
    uncomputed: str | None = None
    # Whether a text file wrote these numbers with a decimal point, which then holds for its other columns.
    showed_point: bool = False

    def where(self, row: int) -> str:
        return f"Column {self.name!r}, {self.place(row)}"

    def cell(self, row: int) -> str:
        """Where a cell is and what it holds, to begin a warning or an error with."""
        value = self.values.slice(row, 1)
        # Python's own dates end with the year 9999.
        text = value.to_numpy(zero_copy_only=False)[0] if pa.types.is_temporal(value.type) else value[0].as_py()
        return f"{self.where(row)}, holds {private(repr(as_text(text).split('T00:00:00.0')[0][:60]))}"

    def take(self, rows: np.ndarray) -> "RawColumn":
        """The column with these rows, of which -1 is a gap."""
        original = self.original
        if original is not None:
            taken = original.array.take(rows, allow_fill=True)
            taken = taken.remove_unused_categories() if isinstance(taken, pd.Categorical) else taken
            original = pd.Series(taken, name=original.name)
        values = self.values.take(pa.array(rows, mask=rows < 0))
        return replace(self, values=values, place=lambda row: self.place(int(rows[row])), original=original)


@dataclass
class RawTable:
    columns: list[RawColumn]
    delimiter: str | None = None
    # The texts that stand for fractions which a sheet stores as numbers.
    fractions: set[str] = field(default_factory=set)


def as_cells(values: pa.Array) -> pa.Array:
    """Values of any type as text, and gaps as empty text."""
    return values.cast(pa.string()).fill_null("")


def check_size(n_rows: int, n_columns: int) -> None:
    check_memory(
        float(n_rows) * n_columns * _BYTES_PER_CELL,
        f"A table of {n_rows:,} rows and {n_columns:,} columns",
        "Save only the rows and columns that the analysis needs.",
    )
