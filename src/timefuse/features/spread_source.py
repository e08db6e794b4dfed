"""`X` as a Dask array or data frame."""

from typing import Any

import pandas as pd
from scipy.sparse import issparse

from timefuse.errors import InputError
from timefuse.features.source import Source
from timefuse.reading.lazy_table import Spread


class SpreadSource(Source):
    """Brings over a column at a time, as the keys need it. Its rows are named by their position."""

    def __init__(self, X: Any) -> None:
        is_frame = isinstance(X, Spread) or hasattr(X, "columns")
        self.spread = X if isinstance(X, Spread) else Spread.of(X if is_frame else _as_frame(X))
        self._adopt(self.spread.empty())
        self.matrix, self.is_frame, self.labels = None, is_frame, {}
        self._latest: tuple[int, pd.Series] | None = None

    def __len__(self) -> int:
        return len(self.spread)

    @property
    def index(self) -> pd.Index:
        return self.spread.held.index

    def column(self, position: int) -> pd.Series:
        if self._latest is None or self._latest[0] != position:
            self._latest = position, self.spread[self.names[position]]
        return self._latest[1]


def _as_frame(array: Any) -> Any:
    from dask.dataframe import from_dask_array

    if array.ndim != 2:
        raise InputError(f"X must have 2 dimensions, but has {array.ndim}. Reshape your data to one row per visit.")
    if issparse(array._meta) or array.dtype.kind not in "fiub":
        raise InputError("A Dask array must hold numbers in dense chunks. Pass a Dask data frame, or a SciPy matrix.")
    return from_dask_array(array)
