"""Take a data frame in place of a file. Its text follows the rules for files, and its other columns stay."""

from contextlib import suppress

import numpy as np
import pandas as pd
import pyarrow as pa

from timefuse.reading.formats.frames import without_attrs
from timefuse.reading.raw import Code, RawColumn, RawTable, Values
from timefuse.reading.read_options import ReadOptions
from timefuse.spelling import as_names, as_text, fold


def from_frame(frame: pd.DataFrame, options: ReadOptions) -> RawTable:
    labels, codes = frame.attrs.get("labels", {}), frame.attrs.get("codes", {})
    frame = without_attrs(frame)
    named = [
        *as_names(options.subject),
        *options.subject_parts,
        *as_names(options.time),
        *options.conditions,
        *options.population,
    ]
    keys = set(map(fold, named)) - set(map(fold, frame.columns))
    series = [
        pd.Series(frame.index.get_level_values(level), name=name)
        for level, name in enumerate(frame.index.names)
        if name is not None and fold(name) in keys
    ]
    for name, column in frame.items():
        if isinstance(column.dtype, pd.SparseDtype) and (options.wide or options.pivot):
            column = column.sparse.to_dense()
        series.append(column.rename("_".join(filter(None, map(str, name)))) if isinstance(name, tuple) else column)
    return RawTable([_raw(column, labels.get(column.name), codes.get(column.name, {})) for column in series])


def is_opaque(original: pd.Series) -> bool:
    """Whether a column is of a type that no rule for files applies to, such as a sparse one."""
    return isinstance(original.dtype, pd.SparseDtype | pd.PeriodDtype | pd.IntervalDtype) or original.dtype.kind == "c"


def is_unchanged(original: pd.Series, values: Values, is_identifier: bool) -> bool:
    """Whether reading left a well-typed column the same in all but its exact type."""
    if is_identifier:
        alike = original.nunique() == pd.Series(values).nunique()
    elif isinstance(values, pd.Categorical):
        alike = isinstance(original.dtype, pd.CategoricalDtype)
    else:
        alike = original.dtype.kind in ("M" if values.dtype.kind == "M" else "biufm")
    return alike and original.isna().sum() == pd.isna(values).sum()


def _raw(original: pd.Series, label: str | None, codes: dict[str, Code]) -> RawColumn:
    column = RawColumn(str(original.name), pa.nulls(len(original)), label=label, codes=codes, original=original)
    if isinstance(original.dtype, pd.CategoricalDtype):
        levels, positions = _as_arrow(pd.Series(original.cat.categories)), original.cat.codes.to_numpy()
        column.values = levels.take(pa.array(positions, mask=positions < 0))
        column.levels, column.ordered = levels.to_pylist(), bool(original.cat.ordered)
    elif not is_opaque(original):
        column.values = _as_arrow(original)
    return column


def _as_arrow(series: pd.Series) -> pa.Array:
    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "iuf":
        return pa.array(series.to_numpy(), from_pandas=True)
    with suppress(pa.ArrowException, OverflowError):
        values = None if is_opaque(series) else pa.array(series, from_pandas=True)
        if isinstance(values, pa.ChunkedArray):
            values = values.combine_chunks()
        if values is not None:
            return values.cast(pa.string()) if "string" in str(values.type)[:12] else values
    # Numbers mixed with text, as a spreadsheet gives them.
    return pa.array([as_text(cell) for cell in series], pa.string(), mask=series.isna().to_numpy())
