"""Read a Parquet file."""

import base64
import json
import uuid
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, TypedDict

import numpy as np
import pyarrow as pa

from timefuse.reading.log import Log
from timefuse.reading.raw import RawColumn, RawTable, check_size

_UNSTORED_ORDER = (
    "Column {!r} holds ordered categories of numbers, whose order Parquet does not store. They were put in ascending "
    "order. For another, give `reference` or `time_order`, or save the categories as text."
)


class _Range(TypedDict):
    name: str | None
    start: int
    stop: int
    step: int


def read_parquet(data: bytes, log: Log) -> RawTable:
    from pyarrow.parquet import ParquetFile

    file = ParquetFile(pa.BufferReader(data))
    check_size(file.metadata.num_rows, file.metadata.num_columns)
    table = file.read().unify_dictionaries()
    labels = json.loads((table.schema.metadata or {}).get(b"PANDAS_ATTRS", b"{}")).get("labels")
    from_pandas = table.schema.pandas_metadata or {}
    categories = _categories_as_written(file.metadata.metadata or {}, from_pandas.get("columns", ()))
    columns = []
    for field, chunks in zip(table.schema, table.columns, strict=True):
        column = RawColumn(field.name, chunks.combine_chunks())
        column.label = labels.get(field.name) if isinstance(labels, dict) else None
        if pa.types.is_dictionary(field.type):
            # Polars stores the levels of a Categorical, unlike those of an Enum, as they happen to appear.
            if not any(b"CATEGORICAL" in key for key in field.metadata or {}):
                column.levels, column.ordered = column.values.dictionary.to_pylist(), field.type.ordered
            column.values = column.values.dictionary_decode()
        elif field.name in categories:
            column.levels = sorted(column.values.drop_null().unique().to_pylist())
            column.ordered = categories[field.name]
            if column.ordered:
                log.doubt(_UNSTORED_ORDER.format(field.name), kind="level_order", column=field.name)
        column.values = _bytes_as_text(column.values)
        columns.append(column)
    return RawTable(columns + _named_ranges(from_pandas.get("index_columns", ()), len(table)))


def _categories_as_written(
    metadata: Mapping[bytes, bytes], from_pandas: Sequence[Mapping[str, Any]]
) -> dict[str, bool]:
    """Whether each column that was written as a category is ordered. Arrow restores only the categories of text."""
    categories = {
        entry.get("field_name", ""): bool((entry.get("metadata") or {}).get("ordered"))
        for entry in from_pandas
        if entry.get("pandas_type") == "categorical"
    }
    if stored := metadata.get(b"ARROW:schema"):
        schema = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(stored)))
        categories |= {
            field.name: True for field in schema if pa.types.is_dictionary(field.type) and field.type.ordered
        }
    return categories


def _bytes_as_text(values: pa.Array) -> pa.Array:
    """Databases export UUIDs as bytes, and some do not mark their text as such. Other bytes stay bytes."""
    is_uuid = getattr(values.type, "extension_name", None) == "arrow.uuid"
    if isinstance(values, pa.ExtensionArray):
        values = values.storage
    if is_uuid:
        return pa.array([value and str(uuid.UUID(bytes=value)) for value in values.to_pylist()], pa.string())
    if "binary" not in str(values.type) or pa.types.is_nested(values.type):
        return values
    values = values.cast(pa.binary())
    with suppress(pa.ArrowInvalid):
        return values.cast(pa.string())
    return values


def _named_ranges(indexes: Sequence[str | _Range], n_rows: int) -> list[RawColumn]:
    """pandas stores an evenly spaced index, such as the ids 1 to n, as its ends alone."""
    ranges = [index for index in indexes if isinstance(index, dict) and index["name"]]
    return [
        RawColumn(str(index["name"]), pa.array(np.arange(index["start"], index["stop"], index["step"])))
        for index in ranges
        if len(range(index["start"], index["stop"], index["step"])) == n_rows
    ]
