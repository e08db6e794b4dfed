"""Type the columns of a data frame or array, and get their values as numbers, copying as little as can be."""

from collections.abc import Hashable
from numbers import Number
from typing import Any, ClassVar, Literal, TypeAlias

import narwhals as nw
import numpy as np
import pandas as pd
from narwhals.typing import IntoFrame
from numpy.typing import ArrayLike

from timefuse.compiled import Array
from timefuse.errors import InputError, listing, private, unknown_name
from timefuse.features.sparse_columns import SparseColumns
from timefuse.limits import MAX_LEVELS
from timefuse.outcomes.time_scale import read_time_scale
from timefuse.reading.column_schema import Column
from timefuse.reading.formats.frames import as_pandas, without_attrs

# What users pass as `X` or `y`.
Data: TypeAlias = IntoFrame | pd.DataFrame | ArrayLike
_Kind: TypeAlias = Literal["number", "category", "date"]


class CellTypeError(InputError, TypeError):
    """A cell holds an object that is no value. scikit-learn expects a TypeError for that."""


class Source:
    """The user's `X`, a frame or a 2-D array, with its columns addressed by position."""

    is_sparse: ClassVar[bool] = False
    # Where the other rows only lend their values, the mask of those whose predictions are wanted
    asked_for: Array | None = None

    def __init__(self, X: Data) -> None:
        self.matrix: Array | None = None
        self.labels: dict[Hashable, str] = {}
        self.is_frame = nw.dependencies.is_into_dataframe(X) or nw.dependencies.is_polars_lazyframe(X)
        if self.is_frame:
            frame = as_pandas(X)
            self.labels = frame.attrs.get("labels", {})
            self._adopt(without_attrs(frame))
        else:
            array = _as_2d_array(X)
            self.matrix = array if array.dtype.kind in "fiub" else None
            self._adopt(pd.DataFrame(array, copy=False))

    def _adopt(self, frame: pd.DataFrame) -> None:
        self.frame = frame
        shape = (len(self), frame.shape[1])
        if 0 in shape:
            what = "sample(s)" if shape[0] == 0 else "feature(s)"
            raise InputError(f"X has 0 {what} (shape={shape}) while a minimum of 1 is required.")
        if self.frame.columns.has_duplicates:
            repeated = self.frame.columns[self.frame.columns.duplicated()].unique()
            raise InputError(f"X repeats the column names {listing(map(repr, repeated))}. Rename or drop the copies.")
        self.names: list[Hashable] = self.frame.columns.tolist()
        self.dtypes: list[Any] = self.frame.dtypes.tolist()

    def __len__(self) -> int:
        return len(self.frame)

    @property
    def index(self) -> pd.Index:
        return self.frame.index

    def position(self, name: object, option: str) -> int:
        return find_position(self.names, name, option)

    def column(self, position: int) -> pd.Series:
        if self.matrix is not None:
            return pd.Series(self.matrix[:, position].copy(), name=position, copy=False)
        return self.frame.iloc[:, position]

    def describe(self, position: int, categorical: bool) -> Column:
        """The type of a predictor in training. Levels are left to be learned from the training rows."""
        name, dtype = self.names[position], self.dtypes[position]
        label = self.labels.get(name)
        kind: _Kind = "category"
        if categorical or isinstance(dtype, pd.CategoricalDtype):
            pass
        elif dtype.kind in "fiubmc":
            kind = "number"
        elif dtype.kind == "M":
            kind = "date"
        else:
            kind = _kind_of_objects(self.column(position), text_may_be_numbers=not self.is_frame)
        return Column(name, kind, label=label)

    def numbers(self, positions: list[int]) -> tuple[Array, Array]:
        """A contiguous float matrix, the user's own if possible, and where each asked column lies in it."""
        if self.matrix is not None:
            if self.matrix.dtype in (np.float32, np.float64):
                return _contiguous(self.matrix), np.array(positions, dtype=np.int64)
            return self.matrix.astype(np.float64, order="C"), np.array(positions, dtype=np.int64)
        dtypes = {self.dtypes[position] for position in positions}
        unbroken = bool(positions) and positions == list(range(positions[0], positions[-1] + 1))
        if unbroken and dtypes in ({np.dtype(np.float64)}, {np.dtype(np.float32)}):
            matrix = _contiguous(self._run_of_columns(positions[0], positions[-1] + 1).to_numpy())
        else:
            matrix = np.empty((len(self), len(positions)), dtype=self._precision(positions), order="F")
            for target, position in enumerate(positions):
                matrix[:, target] = _as_numbers(self.column(position))
        return matrix, np.arange(len(positions))

    def sparse_columns(self, positions: Array, is_numeric: Array) -> SparseColumns | None:
        """Those of the numeric columns at these positions that are to stay sparse, if any."""
        return None

    def _run_of_columns(self, first: int, stop: int) -> pd.DataFrame:
        """pandas 2 copies a slice of a frame of mixed types, but not what is left when the rest is deleted."""
        others = self.names[:first] + self.names[stop:]
        if len(others) > 20 or self.frame.columns.nlevels > 1:
            return self.frame.iloc[:, first:stop]
        run = self.frame.copy(deep=False)
        for name in others:
            del run[name]
        return run

    def _precision(self, positions: list[int]) -> type:
        """float32 if that is what the measurements have, and it holds the whole numbers exactly too."""
        others = [j for j in positions if self.dtypes[j].kind != "f" or self.dtypes[j].itemsize > 4]
        exact = len(others) < len(positions) and all(
            self.dtypes[j].kind in "iub" and not (np.abs(_as_numbers(self.column(j))) > 2**24).any() for j in others
        )
        return np.float32 if exact else np.float64

    def codes(self, position: int) -> tuple[Array, list[Hashable]]:
        """A categorical column as float codes (NaN if missing) and its levels, declared or sorted."""
        column = self.column(position)
        if isinstance(column.dtype, pd.CategoricalDtype):
            column = column.cat.remove_unused_categories()
            codes, levels = column.cat.codes.to_numpy(), column.cat.categories.tolist()
        else:
            codes, levels = sorted_codes(column)
        if len(levels) > MAX_LEVELS:
            raise InputError(
                f"Column {column.name!r} has {len(levels):,} categories; the limit is {MAX_LEVELS:,}. "
                "If it is an id or free text, leave it out; otherwise merge categories."
            )
        return np.where(codes < 0, np.nan, codes), levels


def find_position(names: list[Hashable], name: object, option: str) -> int:
    """The position of a column given by name, or else by position."""
    if not isinstance(name, list | dict | set | np.ndarray | pd.Series) and name in names:
        return names.index(name)
    if isinstance(name, int | np.integer) and -len(names) <= name < len(names):
        return int(name) % len(names)
    if isinstance(name, str | int | np.integer):
        raise unknown_name(name, names, f"`{option}`")
    raise InputError(f"`{option}` must be the name or position of a column of X, not a {type(name).__name__}.")


def sorted_codes(column: pd.Series) -> tuple[Array, list[Hashable]]:
    """Codes (−1 if missing) that follow the sorted values, and so do not depend on the order of rows."""
    codes, found = pd.factorize(column.astype(object) if isinstance(column.dtype, pd.CategoricalDtype) else column)
    values = found.tolist()
    try:
        order = np.array(found.argsort())
    except TypeError:  # numbers and text mixed
        order = np.argsort([str(value) for value in values])
    ranks = np.append(np.argsort(order), -1)
    return ranks[codes], [values[i] for i in order]


def unmasked(values: Data) -> Data:
    """A masked array with its masked cells missing. Anything else stays as it is."""
    if not isinstance(values, np.ma.MaskedArray):
        return values
    if not np.ma.is_masked(values):
        return values.data
    # As floats, labels would change their type, and long identifiers lose their last digits.
    plain = np.array(values.data, dtype=None if values.dtype.kind == "f" else object)
    plain[values.mask] = np.nan
    return plain


def _as_2d_array(X: Data) -> Array:
    array = np.asarray(unmasked(X))
    if array.dtype.kind in "US" and not isinstance(X, np.ndarray):
        array = np.asarray(X, dtype=object)  # rows of mixed types must not all become text
    if array.ndim != 2:
        remedy = "Use timefuse.to_long." if array.ndim == 3 else "Reshape your data to one row per visit."
        raise InputError(f"X must be a data frame or a 2-D array, but has {array.ndim} dimension(s). {remedy}")
    return array


def _contiguous(matrix: Array) -> Array:
    usable = (matrix.flags.c_contiguous or matrix.flags.f_contiguous) and matrix.flags.aligned
    return matrix if usable else np.array(matrix, order="C")


def _kind_of_objects(column: pd.Series, text_may_be_numbers: bool) -> _Kind:
    values = column.dropna().astype(object)
    content = pd.api.types.infer_dtype(values)
    if content in ("date", "datetime", "datetime64"):
        return "date"
    if content in ("empty", "floating", "integer", "mixed-integer-float", "decimal", "boolean", "timedelta"):
        return "number"
    if content != "string":
        for row, value in values.items():
            if not isinstance(value, str | bytes | Number | np.generic):
                raise CellTypeError(
                    f"Column {column.name!r}, row {private(repr(row))}: the argument must be a string or a real "
                    f"number, not {type(value).__name__!r}."
                )
    distinct = pd.Series(values.unique())
    numeric = pd.to_numeric(distinct, errors="coerce").notna()
    if numeric.all() and (text_may_be_numbers or len(distinct) > 20):
        return "number"
    if numeric.sum() > 10 and numeric.mean() > 0.5:
        _as_numbers(column)  # a measurement with a stray "<5": this names the cell
    return "category"


def _as_numbers(column: pd.Series) -> Array:
    if column.dtype.kind == "c":
        raise InputError(f"Complex data not supported: column {column.name!r}.")
    if column.dtype.kind in "fiub":
        return column.to_numpy(dtype=np.float64, na_value=np.nan)
    values = column.astype(object)
    if pd.api.types.infer_dtype(values) in ("date", "datetime", "datetime64", "timedelta"):
        return read_time_scale(values, "X").values
    numbers = pd.to_numeric(values, errors="coerce").to_numpy(dtype=np.float64, na_value=np.nan)
    stray = np.isnan(numbers) & values.notna().to_numpy() & (values.astype(str).str.lower() != "nan").to_numpy()
    if stray.any():
        row = int(stray.argmax())
        raise InputError(
            f"Column {column.name!r} is numeric, but row {private(column.index[row])} holds "
            f"{private(repr(values.iloc[row]))} ({int(stray.sum()):,} such cells). Correct them, make them missing, "
            "or list the column in `categorical`."
        )
    return numbers
