"""A table as a file holds it, before its columns are typed."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa

from timefuse.errors import DataWarning
from timefuse.limits import check_memory

# Reading holds each cell as text, as a number and in the frame.
_BYTES_PER_CELL = 40


@dataclass
class Log:
    """What was decided or skipped while reading."""

    notes: list[str] = field(default_factory=list)
    left_out: dict[str, int] = field(default_factory=dict)
    doubts: list[str] = field(default_factory=list)

    def doubt(self, sentence: str) -> None:
        """Note a decision that could be wrong, of which the user is also warned."""
        self.notes.append(sentence)
        self.doubts.append(sentence)

    def skip(self, reason: str, count: int) -> None:
        if count:
            self.left_out[reason] = count
            self.notes.append(f"Skipped {reason}: {count:,}.")

    def warn(self) -> None:
        for sentence in self.doubts:
            warnings.warn(sentence, DataWarning, stacklevel=3)


def data_row(row: int) -> str:
    return f"data row {row + 1}"


@dataclass
class RawColumn:
    name: str
    values: pa.Array
    place: Callable[[int], str] = data_row
    label: str | None = None
    # A factor declares its levels; a statistics package attaches labels to codes.
    levels: Sequence[Any] | None = None
    ordered: bool = False
    value_labels: dict[Any, str] = field(default_factory=dict)

    def cell(self, row: int) -> str:
        """Where a cell is and what it holds, to begin a message with."""
        return f"Column {self.name!r}, {self.place(row)}, holds {str(self.values[row].as_py())[:60]!r}"


@dataclass
class RawTable:
    columns: list[RawColumn]
    delimiter: str | None = None
    # The texts that stand for fractions which a sheet stores as numbers.
    fractions: set[str] = field(default_factory=set)


def check_size(n_rows: int, n_columns: int) -> None:
    check_memory(
        float(n_rows) * n_columns * _BYTES_PER_CELL,
        f"A table of {n_rows:,} rows and {n_columns:,} columns",
        "Save only the rows and columns that the analysis needs.",
    )
