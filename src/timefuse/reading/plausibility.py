"""Stop at numbers that are well written but cannot be what they seem, and say how to settle each."""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from timefuse.errors import listing
from timefuse.issues import Fix
from timefuse.reading.log import Log
from timefuse.reading.raw import RawColumn, Values
from timefuse.reading.read_options import ReadOptions
from timefuse.reading.values.column_types import ColumnReader
from timefuse.reading.values.outliers import Implausible, find_implausible
from timefuse.reading.values.shared_codes import find_shared_codes, highest_code
from timefuse.spelling import as_text, fold, is_id_name
from timefuse.threads import in_threads

_MOST_STRAY_TIMES = 0.01
# Among many columns, some always have a few real values far from the rest.
_MANY_COLUMNS, _MOST_STRAYS_BY_CHANCE = 50, 3
_LONG_COLUMN, _ENTRIES_PER_SORTED = 20_000, 10


def suspect_values(
    values: Mapping[str, Values],
    readers: Mapping[str, ColumnReader],
    unused: Callable[[], Mapping[str, Values]],
    options: ReadOptions,
    log: Log,
    n_columns: int,
) -> None:
    """Judge the predictors and the time of a table of `n_columns`. The `unused` ones are only evidence."""
    roles, measured = set(map(fold, options.outcome_columns)), {}
    for name, reader in readers.items():
        is_predictor = reader.kind == "unknown" and not reader.is_moment and fold(name) not in roles
        if (is_predictor or reader.kind == "time") and (numbers := _as_numbers(values[name])) is not None:
            if reader.suspected_codes:
                numbers = np.where(np.isin(numbers, np.array(reader.suspected_codes, numbers.dtype)), np.nan, numbers)
            measured[name] = numbers
    _suspect_measurements(measured, readers, options, log, n_columns > _MANY_COLUMNS)
    coded = {name: x for name, x in measured.items() if readers[name].kind != "time" and highest_code(x) is not None}
    if judged := {name for name in coded if not options.is_real(name)}:
        witnesses = {name: x for name, column in unused().items() if (x := _as_numbers(column)) is not None}
        for shared in find_shared_codes(coded | witnesses):
            if names := [name for name in shared.columns if name in judged]:
                n_rows = int((coded[names[0]] == shared.code).sum())
                _suspect_shared_code(names, shared.columns, shared.code, n_rows, log)


def _suspect_measurements(
    measured: Mapping[str, np.ndarray],
    readers: Mapping[str, ColumnReader],
    options: ReadOptions,
    log: Log,
    is_wide: bool,
) -> None:
    with_strays = []
    columns = [(numbers,) for numbers in measured.values()]
    # Sorting a short column is over before a second thread could take its turn.
    entries = sum(_ENTRIES_PER_SORTED * len(numbers) for (numbers,) in columns if len(numbers) > _LONG_COLUMN)
    verdicts = in_threads(find_implausible, columns, entries=entries)
    for (name, numbers), found in zip(measured.items(), verdicts, strict=True):
        # The name of an id only spares a stop: such a column is no measurement, and is screened as an id later.
        if not found or options.is_real(name) or options.has_own_range(name) or is_id_name(name):
            continue
        rows = np.flatnonzero((numbers < found.low) | (numbers > found.high))
        if readers[name].kind == "time":
            if stray_times(numbers).any():
                _suspect_implausible(readers[name].column, rows, found, log)
        elif is_wide and len(rows) <= _MOST_STRAYS_BY_CHANCE:
            with_strays.append(name)
        else:
            _suspect_implausible(readers[name].column, rows, found, log)
    if with_strays:
        log.doubt(
            f"Up to {_MOST_STRAYS_BY_CHANCE} values lie far apart from the rest in {listing(map(repr, with_strays))}. "
            "Among so many columns that may be chance, so they were kept. Check them: `valid_range` reads wrong "
            "values as missing, and `as_is` says that they are real.",
            kind="stray_values",
        )


def stray_times(times: np.ndarray) -> np.ndarray:
    """Visits may come in waves, start at 0 and end with a late one. But an age or a year has no strays."""
    found, none = find_implausible(times), np.zeros(len(times), dtype=bool)
    if found is None or found.causes != ("outliers",) or found.low <= 0:
        return none
    strays = (times < found.low) | (times > found.high)
    return strays if strays.mean() <= _MOST_STRAY_TIMES else none


def _as_numbers(values: Values) -> np.ndarray | None:
    if values.dtype.kind not in "iuf" or isinstance(values.dtype, pd.SparseDtype):
        return None
    return values if isinstance(values, np.ndarray) else values.to_numpy(dtype=float, na_value=np.nan)


def _suspect_implausible(column: RawColumn, rows: np.ndarray, found: Implausible, log: Log) -> None:
    ratio = found.ratio or 1
    explanations = {
        "outliers": "values far apart from the rest, like typing slips",
        "second unit": f"a second group of values about {as_text(float(f'{max(ratio, 1 / ratio):.2g}'))} times "
        f"{'larger' if ratio > 1 else 'smaller'} than the rest, as if in another unit",
        "zeros": "zeros where the rest is far from zero, which may mean missing",
    }
    limits = Fix("valid_range", [f"{column.name}={as_text(found.low)}:{as_text(found.high)}"])
    real = Fix("as_is", [column.name])
    log.suspect(
        f"{column.cell(int(rows[0]))}. The column has {' and '.join(explanations[cause] for cause in found.causes)} "
        f"(cells: {len(rows):,}). {'Convert' if found.ratio else 'Correct'} them, or give {limits} to read them as "
        f"missing; if they are real, {real}.",
        limits,
        real,
        kind="implausible_values",
        column=column.name,
    )


def _suspect_shared_code(judged: list[str], sharing: list[str], code: int, n_rows: int, log: Log) -> None:
    missing = Fix("na_values", {name: [code] for name in judged})
    levels, real = Fix("categorical", judged), Fix("as_is", judged)
    log.suspect(
        f"Columns {listing(map(repr, sharing))} hold {code} in the same rows ({n_rows:,}), although they are otherwise "
        f"unrelated. If that means missing or not asked, give {missing}; if it is a category, {levels}; if it is an "
        f"amount, {real}.",
        missing,
        levels,
        real,
        kind="shared_code",
        column=judged[0],
    )
