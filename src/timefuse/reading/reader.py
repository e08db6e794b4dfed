"""The one reader behind Python and the command line."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from timefuse.errors import InputError, listing
from timefuse.spelling import as_names, check_not_excluded, find_name

if TYPE_CHECKING:
    from timefuse.reading.columns import Kind


def read_cohort(
    path: str | os.PathLike[str],
    *,
    subject: str | None = None,
    time: str | None = None,
    categorical: Any = None,
    exclude: Any = None,
    na_values: Any = None,
    wide: bool = False,
    sheet: str | int | None = None,
    table: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    date_format: str | None = None,
    like: Any = None,
) -> pd.DataFrame:
    """Read a cohort from a CSV, TSV, Excel, Parquet, Stata, SPSS, SAS or R file.

    What the file shows is detected. What it leaves ambiguous raises an `InputError` that names the cell
    and the option that settles it. Names in options match regardless of spaces and letter case.

    Parameters
    ----------
    path : str or path
        The file, which may be compressed with gzip, bzip2, xz or zip.
    subject : str, optional
        The column of ids, which are kept as typed.
    time : str, optional
        The column of times. For a wide table, the name to give it (default ``"time"``).
    categorical : str or list of str, optional
        Columns that hold categories although they look like numbers.
    exclude : str or list of str, optional
        Columns to leave unread.
    na_values : value, list or dict, optional
        More codes for a missing value, such as -9. A dict gives them by column, and under the key
        ``None`` for all columns.
    wide : bool, default False
        Stack columns such as ``mmse_65``, ``mmse_66`` into one row per subject and time.
    sheet : str or int, optional
        The sheet of a workbook, by name or counted from 1.
    table : str, optional
        The data frame to take from an R file that holds several.
    encoding, delimiter : str, optional
        Those of a text file, where detection fails.
    decimal : {".", ","}, optional
        The decimal mark. The other one then groups thousands.
    date_format : str, optional
        How dates are written, such as ``"%d/%m/%Y"``.
    like : fitted model, optional
        Return just this model's columns, named and typed as in training.

    Returns
    -------
    pandas.DataFrame
        Numbers, dates and categories; yes/no and true/false are 1/0. Its ``attrs`` hold ``"labels"``
        (of variables), ``"codes"`` (behind value labels), ``"notes"`` (what was decided) and
        ``"left_out"`` (how many rows were skipped, by reason).

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from timefuse import read_cohort
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "visits.csv")
    ...     _ = path.write_text("Memory clinic\\nID;Age;BMI;Smoker\\n007;70;24,5;yes\\n007;71;-9;No\\n")
    ...     visits = read_cohort(path, subject="id", na_values=-9)
    >>> visits
        ID  Age   BMI  Smoker
    0  007   70  24.5       1
    1  007   71   NaN       0
    >>> visits.attrs["left_out"]
    {'title rows above the header': 1}
    """
    # These load PyArrow, which `import timefuse` should not.
    from timefuse.reading import assembly
    from timefuse.reading.columns import ColumnReader
    from timefuse.reading.conventions import Conventions
    from timefuse.reading.formats import read_raw
    from timefuse.reading.numbers import restore_stored_numbers
    from timefuse.reading.raw import Log
    from timefuse.reading.wide import stack

    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must name a file, but is a {type(path).__name__}.")
    if decimal not in (None, ".", ","):
        raise InputError(f"`decimal` must be '.' or ',', but is {decimal!r}.")
    if date_format is not None and "%" not in date_format:
        raise InputError(f"`date_format` must look like '%d/%m/%Y', but is {date_format!r}.")
    if like is not None and not hasattr(like, "_columns"):
        raise InputError("like must be a fitted timefuse model.")
    schema = () if like is None else like._columns
    known = [str(column.name) for column in schema]
    if like is not None and time is None and isinstance(getattr(like, "time", None), str):
        time = like.time

    log = Log()
    raw = read_raw(
        Path(path).expanduser(),
        log,
        sheet=sheet,
        table=table,
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        wanted=as_names(subject) if wide else known or [*as_names(subject), *as_names(time)],
    )
    columns = assembly.named(raw.columns, log)
    unwanted, stacked = as_names(exclude), list[str]()
    # In a wide table, time may name a new column that takes the place of an excluded one.
    check_not_excluded(unwanted, {"subject": subject, "time": None if wide else time})
    categorical = [name for name in as_names(categorical) if name not in unwanted]
    if wide:
        if subject is None and like is None:
            raise InputError("`wide` needs `subject`, to tell whose visits the rows are.")
        # exclude may name a column of the file, or a whole series by its stem.
        columns, unwanted = assembly.excluding(columns, unwanted, log)
        columns, stacked = stack(columns, time := time or "time", known, log)
    columns, unknown = assembly.excluding(columns, unwanted, log)
    for column in columns:
        restore_stored_numbers(column, raw.fractions)

    kinds: dict[str, Kind] = {column.name: "unknown" for column in columns}
    for name in unknown:
        find_name(kinds, name, "`exclude`")
    roles: list[tuple[Any, Kind, str]] = [
        (categorical, "category", "`categorical`"),
        (time, "time", "`time`"),
        (subject, "identifier", "`subject`"),
    ]
    trained = assembly.trained_columns(columns, schema)
    for names, kind, option in roles if like is None else []:
        kinds |= {find_name(kinds, name, option): kind for name in as_names(names)}
    kinds |= {name: column.kind for name, column in trained.items()}

    chosen = dict.fromkeys(kinds if like is None else trained)
    assembly.check_distinct([column for column in columns if column.name in chosen])
    codes = assembly.missing_codes(na_values, kinds)
    conventions = Conventions(decimal, date_format, raw.delimiter)
    by_name = {column.name: column for column in columns}
    readers = [ColumnReader(by_name[n], kinds[n], codes[n], conventions, log, trained.get(n)) for n in chosen]
    unused = [ColumnReader(by_name[n], "unknown", codes[n], conventions, Log()) for n in kinds if n not in chosen]
    if unused:
        log.notes.append(f"The model does not use {listing(repr(reader.column.name) for reader in unused)}.")
    frame = assembly.typed_frame(readers, unused, conventions, log)

    if series := [position for position, name in enumerate(chosen) if name in stacked]:
        is_visit = frame.iloc[:, series].notna().any(axis=1)
        log.skip("times of a wide row without any value", int((~is_visit).sum()))
        frame = frame[is_visit].reset_index(drop=True)
    frame.attrs |= {"notes": log.notes, "left_out": log.left_out}
    log.warn()
    return frame
