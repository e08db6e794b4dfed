"""Take pandas, Polars and Arrow tables alike."""

from typing import Any

import narwhals as nw
import pandas as pd

from timefuse.errors import InputError


def as_pandas(table: Any) -> pd.DataFrame:
    """A pandas frame as it is, or a Polars or Arrow table converted with its categories kept."""
    if isinstance(table, pd.DataFrame):
        return table
    try:
        wrapped = nw.from_native(table)
    except TypeError:
        wrapped = None
    if isinstance(wrapped, nw.LazyFrame):
        wrapped = wrapped.collect()
    if not isinstance(wrapped, nw.DataFrame):
        raise InputError(f"Expected a pandas, Polars or Arrow table, but got {type(table).__name__}.")
    arrow = wrapped.to_arrow()
    frame = wrapped.to_pandas()
    for name, dtype in wrapped.schema.items():
        if dtype == nw.Date:
            frame[name] = pd.to_datetime(frame[name])
        elif dtype == nw.Decimal:
            frame[name] = frame[name].astype(float)
        elif dtype == nw.Categorical and wrapped.implementation.is_polars():
            # Polars lists these levels as they happen to appear, so row order would pick the reference.
            used = frame[name].cat.remove_unused_categories()
            frame[name] = used.cat.reorder_categories(sorted(used.cat.categories))
        elif (dtype.is_integer() or dtype == nw.Boolean) and arrow[name].null_count:
            # As floats, long identifiers would lose their last digits.
            nullable = "boolean" if dtype == nw.Boolean else "UInt64" if dtype == nw.UInt64 else "Int64"
            frame[name] = pd.array(arrow[name].to_pylist(), dtype=nullable)
    return frame


def without_attrs(frame: pd.DataFrame) -> pd.DataFrame:
    """The same data without `attrs`, which pandas would copy at every access to a column."""
    return pd.DataFrame(frame)
