"""One pass over a table's numeric columns, where they are stored: dense, sparse, or on a cluster's workers."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from timefuse.compiled import Array
from timefuse.exposure.contrast_steps import put_in_steps, put_sparse_in_steps
from timefuse.exposure.null_model import ColumnTests, NullModel
from timefuse.features.table import LocalTable, in_batches
from timefuse.findings.results import Contrast
from timefuse.threads import in_threads, serial_blas, spans

# So many numbers are tested at once, which keeps them in the processor's cache.
_IN_CACHE = 200_000
_SPARSE_AT_ONCE = 1000
# The steps of all columns are chosen from about so many values, and each from at least the second number.
_VALUES_FOR_STEPS, _FEWEST_FOR_STEP = 1_000_000, 1000
_PAIRS_OF_VISITS = 500


class Scanned(NamedTuple):
    """Some columns, by their places among those asked for, with their contrasts, and their tests in each model.

    `trimmed` marks those with values far out.
    """

    places: Array
    contrasts: Sequence[Contrast]
    trimmed: Array
    tests: list[ColumnTests]


def scan(table: LocalTable, columns: Array, rows: Array, nulls: Sequence[NullModel], n_columns: int) -> list[Scanned]:
    """Test the `columns` at the table's `rows`. There are `n_columns` in the whole study.

    A column with gaps that may never change within a subject is passed over: its other visits may fill the gaps.
    """
    with serial_blas:
        dense, thin = np.flatnonzero(~table.is_sparse[columns]), np.flatnonzero(table.is_sparse[columns])
        batches = in_batches(dense, len(rows))

        def scan_batches(first: int, stop: int) -> list[Scanned]:
            return list(_scan_dense(table, columns, batches[first:stop], rows, nulls, n_columns))

        entries = np.cumsum([0, *map(len, batches)]) * len(rows)
        parts = in_threads(scan_batches, spans(entries)) if batches else []
        found = [scanned for part in parts for scanned in part]
        if table.sparse is not None and len(thin):
            matrix = sparse.csr_array(table.sparse.matrix[rows].T)
            for low in range(0, len(thin), _SPARSE_AT_ONCE):
                places = thin[low : low + _SPARSE_AT_ONCE]
                found.append(_scan_sparse(matrix[table.sparse.places[columns[places]]].astype(float), places, nulls))
    return found


def _scan_dense(
    table: LocalTable, columns: Array, batches: list[Array], rows: Array, nulls: Sequence[NullModel], n_columns: int
) -> Iterator[Scanned]:
    earlier, later = _pairs_of_visits(table.subjects[rows], rows)
    size, n_for_step = max(_IN_CACHE // len(rows), 4), max(_VALUES_FOR_STEPS // n_columns, _FEWEST_FOR_STEP)
    has_revisits = table.subjects.max() + 1 < len(table)
    for batch in batches:
        values = np.ascontiguousarray(table.take(rows, columns[batch]), dtype=np.float64)
        if has_revisits:
            changes = (np.abs(values[:, earlier] - values[:, later]) > 0).any(axis=1)
            if not (kept := changes | ~np.isin(columns[batch], table.imputable)).all():
                batch, values = batch[kept], values[kept]
        is_date = np.array([table.columns[j].kind == "date" for j in columns[batch]], dtype=bool)
        contrasts, trimmed = put_in_steps(values, is_date, n_for_step)
        for own in (slice(low, low + size) for low in range(0, len(batch), size)):
            yield Scanned(batch[own], contrasts[own], trimmed[own], [null.screen(values[own]) for null in nulls])


def _pairs_of_visits(subjects: Array, rows: Array) -> tuple[Array, Array]:
    """Some pairs of places at which one subject has two different rows."""
    order = np.argsort(subjects, kind="stable")
    pairs = np.flatnonzero((np.diff(subjects[order]) == 0) & (np.diff(rows[order]) != 0))
    pairs = pairs[:: len(pairs) // _PAIRS_OF_VISITS + 1]
    return order[pairs], order[pairs + 1]


def _scan_sparse(values: sparse.csr_array, places: Array, nulls: Sequence[NullModel]) -> Scanned:
    contrasts = put_sparse_in_steps(values)
    return Scanned(places, contrasts, np.zeros(len(places), dtype=bool), [null.screen_sparse(values) for null in nulls])
