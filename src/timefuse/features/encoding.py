"""The model's columns for some visits. What can be read from the table in place is not copied."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from timefuse.compiled import Array
from timefuse.features.interactions import latest_scores
from timefuse.features.preprocess import Preprocessor, TimedRows, recode
from timefuse.features.table import LocalTable
from timefuse.limits import check_memory

# Fewer entries are simply copied, dense and in the table's precision, which spares compiling for another layout.
_LARGE = 2_000_000
# The indicator of a level with a smaller share of the rows is quicker to read sparse.
_RARE = 0.05
_REMEDY = "Merge or leave out categories, or use `terms='linear'` and `history=False`."


class Encoded(NamedTuple):
    """`matrix[rows][:, source]` holds the model's columns `target`.

    If there are `fills` (T, target), they replace its NaN. A dense matrix is then held within `limits` (2, target).
    """

    matrix: Array | csr_array
    rows: Array
    source: Array
    target: Array
    fills: Array | None = None
    limits: Array | None = None


def encode(
    learned: Preprocessor, table: LocalTable, visits: TimedRows, dense: bool = False, single: bool = False
) -> list[Encoded]:
    """The first part is of the table's `numbers`, the second of its carried values.

    `dense` rules out sparse parts. With `single`, indicators are built in single precision. Other columns would lose
    digits by that, as they are not centred yet.
    """
    terms, owners, limits = learned.terms, learned.owners, learned.limits_or_infinite
    is_straight = (terms.roles == "linear") & ~np.isin(owners, [curve.column for curve in learned.curves])
    is_imputable, is_sparse = np.isin(owners, table.imputable), table.is_sparse[owners]
    is_plain = is_straight & ~is_imputable & ~is_sparse
    # A column that was dense in training may have limits that its zeros lie outside.
    is_sparse = is_sparse & ((limits[0] <= 0) & (limits[1] >= 0))[owners]
    filled_in_place = is_straight & is_imputable & ~learned.invariant[owners]
    filled_in_place &= np.count_nonzero(filled_in_place) * len(table) > _LARGE

    plain, imputable, sparse = map(np.flatnonzero, (is_plain, filled_in_place, is_straight & is_sparse))
    slots, inputs = np.searchsorted(table.imputable, owners[imputable]), owners[imputable]
    parts = [
        Encoded(table.numbers, visits.rows, table.places[owners[plain]], plain, limits=limits[:, owners[plain]]),
        Encoded(table.history.carried, visits.rows, slots, imputable, learned.fills[:, inputs], limits[:, inputs]),
    ]
    if table.sparse is not None:
        matrix = _sparse_within_limits(table, learned.limits, owners[sparse])
        parts.append(Encoded(matrix, visits.rows, table.sparse.places[owners[sparse]], sparse))
    copied = np.flatnonzero(is_straight & ~is_sparse & ~is_plain & ~filled_in_place)
    check_memory(
        8.0 * len(visits.rows) * (len(copied) + np.count_nonzero(terms.added)),
        "The columns for gaps and terms",
        _REMEDY,
    )
    if len(copied):
        parts.append(_in_order(_filled(learned, table, visits, owners[copied]), copied))
    if (terms.roles == "level").any():
        dtype = np.dtype(np.float32) if single else table.history.carried.dtype
        parts += _indicators(learned, table, visits, dense or table.sparse is not None, dtype)
    if terms.added.any():
        parts.append(_added_columns(learned, table, visits))
    return parts


def _in_order(matrix: Array | csr_array, target: Array) -> Encoded:
    return Encoded(matrix, np.arange(matrix.shape[0]), np.arange(len(target)), target)


def _sparse_within_limits(table: LocalTable, limits: Array | None, inputs: Array) -> csr_array:
    """The table's sparse matrix, copied only if one of these columns has a value beyond its limits."""
    assert table.sparse is not None
    if limits is None:
        return table.sparse.matrix
    lowest, highest = table.sparse_ranges
    exceeds = (lowest < limits[0]) | (highest > limits[1])
    return (table.sparse.within(limits) if exceeds[inputs].any() else table.sparse).matrix


def _filled(learned: Preprocessor, table: LocalTable, visits: TimedRows, inputs: Array) -> Array:
    """(rows, inputs) without gaps and within their limits, categories as codes into the training levels."""
    is_imputable = np.isin(inputs, table.imputable)
    imputable = inputs[is_imputable]
    values = table.history.values(
        visits.rows, np.searchsorted(table.imputable, imputable), learned.invariant[imputable]
    )
    for slot in np.flatnonzero(~table.is_numeric[imputable]):
        j = imputable[slot]
        if table.columns[j].levels != learned.columns[j].levels:
            values[:, slot] = recode(values[:, slot], table.columns[j].levels, learned.columns[j])[0]
    for t, (low, high) in enumerate(pairwise(visits.starts)):
        block = values[low:high]
        np.copyto(block, learned.fills[t, imputable], where=np.isnan(block), casting="same_kind")
    if not is_imputable.all():
        of_imputable, values = values, np.empty((len(values), len(inputs)), dtype=values.dtype)
        values[:, is_imputable], values[:, ~is_imputable] = (
            of_imputable,
            table.take(visits.rows, inputs[~is_imputable]).T,
        )
    if learned.limits is not None:
        np.clip(values, *learned.limits[:, inputs], out=values, casting="same_kind")
    return values


def _indicators(
    learned: Preprocessor, table: LocalTable, visits: TimedRows, dense: bool, dtype: np.dtype
) -> list[Encoded]:
    """A column for each level but the reference. Those of rare levels are sparse, if there are many entries."""
    target = np.flatnonzero(learned.terms.roles == "level")
    inputs, firsts = np.unique(learned.owners[target], return_index=True)
    codes = _filled(learned, table, visits, inputs).astype(np.int32)
    # Each row's indicator in each category, by its place in `target`. The reference gets one beyond them all.
    places = np.where(codes > 0, codes + (firsts - 1).astype(np.int32), len(target))
    n_rows, is_rare = len(places), np.zeros(len(target), dtype=bool)
    if not dense and n_rows * len(target) > _LARGE:
        is_rare = np.bincount(places.ravel(), minlength=len(target))[: len(target)] < _RARE * n_rows
    check_memory(8.0 * n_rows * np.count_nonzero(~is_rare), "The columns for categories", _REMEDY)
    common = np.flatnonzero(~is_rare)
    matrix = places.take(np.searchsorted(firsts, common, side="right") - 1, axis=1) == common
    parts = [_in_order(matrix.astype(dtype), target[common])]
    if is_rare.any():
        held, renumbered = np.append(is_rare, False)[places], np.cumsum(is_rare, dtype=np.int32) - 1
        bounds = np.append(0, np.cumsum(np.count_nonzero(held, axis=1)))
        entries = (np.ones(bounds[-1], dtype=dtype), renumbered[places[held]], bounds.astype(np.int32))
        parts.append(_in_order(csr_array(entries, shape=(n_rows, np.count_nonzero(is_rare))), target[is_rare]))
    return parts


def _added_columns(learned: Preprocessor, table: LocalTable, visits: TimedRows) -> Encoded:
    """Curves, with the predictors' own columns, and then gaps, history and products."""
    terms, curved = learned.terms, np.array([curve.column for curve in learned.curves], dtype=np.int64)
    target = np.concatenate([*terms.of_curves, np.flatnonzero(terms.added & (terms.roles != "bend"))])
    matrix = np.empty((len(target), len(visits.rows)), dtype=table.history.carried.dtype)
    first = 0

    def add(columns: Array) -> None:
        nonlocal first
        matrix[first : first + len(columns)] = columns
        first += len(columns)

    for curve, values in zip(learned.curves, _filled(learned, table, visits, curved).T, strict=True):
        add(curve.at(values))
    add(table.missing(visits.rows, np.array(learned.gaps, dtype=np.int64)))
    if learned.histories or learned.products:
        rows, places = table.rows_of_subjects(visits.rows)
        keys = (table.subjects[rows], table.exact_times[rows])
        for history in learned.histories:
            add(history.at(learned.recorded(table, rows, [history.scores.column])[0], *keys)[:, places])
        scores = {own.column: own for product in learned.products for own in (product.first, product.second)}
        factors = {
            column: latest_scores(own, values, *keys)[places]
            for (column, own), values in zip(scores.items(), learned.recorded(table, rows, list(scores)), strict=True)
        }
        for product in learned.products:
            add((factors[product.first.column] * factors[product.second.column])[None])
    return _in_order(matrix.T, target)
