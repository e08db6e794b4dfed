"""Choose how `X` is read and held by what it is: dense, sparse, or spread over a Dask cluster."""

from typing import Any

import pandas as pd
from scipy.sparse import issparse

from timefuse.features.keys import GivenKeys
from timefuse.features.source import Source
from timefuse.features.sparse_source import SparseFrameSource, SparseMatrixSource
from timefuse.features.spread_source import SpreadSource
from timefuse.features.spread_table import SpreadTable
from timefuse.features.table import LocalTable, Table
from timefuse.reading.column_schema import Column
from timefuse.reading.lazy_table import Spread, is_lazy


def source_of(X: Any) -> Source:
    if isinstance(X, Source):
        return X
    if issparse(X):
        return SparseMatrixSource(X)
    if isinstance(X, pd.DataFrame) and any(isinstance(dtype, pd.SparseDtype) for dtype in X.dtypes):
        return SparseFrameSource(X)
    if isinstance(X, Spread) or is_lazy(X):
        return SpreadSource(X)
    return Source(X)


def table_of(source: Source, predictors: dict[int, Column], given: GivenKeys) -> Table:
    """`predictors` go by their position in the source."""
    if isinstance(source, SpreadSource):
        return SpreadTable(source, predictors, given)
    return LocalTable.read(source, predictors, given)
