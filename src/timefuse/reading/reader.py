"""The one reader behind Python and the command line."""

from collections.abc import Sequence
from typing import Protocol

import pandas as pd

from timefuse.errors import InputError
from timefuse.issues import stop_at, warn_of
from timefuse.reading.column_schema import Column
from timefuse.reading.log import Log
from timefuse.reading.read_options import (
    Labels,
    Limits,
    MissingCodes,
    Names,
    Ranges,
    ReadOptions,
    Recodings,
    References,
    Source,
    Step,
    TimeOrder,
    Where,
    one_name,
)
from timefuse.reading.recipe import Meanings, Recipe
from timefuse.spelling import as_names


class TrainedModel(Protocol):
    @property
    def _columns(self) -> Sequence[Column]: ...


def read_cohort(
    path: Source,
    *,
    subject: Names = None,
    time: str | None = None,
    categorical: Names = None,
    exclude: Names = None,
    na_values: MissingCodes = None,
    wide: bool = False,
    sheet: str | int | None = None,
    table: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    date_format: str | None = None,
    like: TrainedModel | None = None,
    wide_pattern: Names = None,
    time_order: TimeOrder = None,
    birth_date: str | None = None,
    ages: Names = None,
    pivot: Sequence[str] | None = None,
    join: Source | Sequence[Source] | None = None,
    limits: Limits = None,
    as_is: Names = None,
    header: int | None = None,
    keep: Names = None,
    predictors: Names = None,
    where: Where = None,
    valid_range: Ranges = None,
    reference: References = None,
    recode: Recodings = None,
    labels: Labels = None,
    time_step: Step | None = None,
) -> pd.DataFrame:
    """Read a cohort from a CSV, TSV, Excel, Parquet, Stata, SPSS, SAS or R file, or check a data frame.

    What the file shows is detected. Whatever is ambiguous or suspicious is listed in one `InputError`, with the
    option that settles it. Names in options match regardless of spaces and letter case, and an option
    that takes several columns also takes patterns such as ``lab_*``.

    Parameters
    ----------
    path : str, path or data frame
        The file, which may be compressed with gzip, bzip2, xz or zip. Of a pandas, Polars or Arrow table, the
        text is read as a file's would be; other columns are checked, and keep their types.
    subject : str or list of str, optional
        The column of ids, which are kept as typed. Several columns that identify a person together become one,
        which is named by their comma list, as in ``"site,id"``.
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
        The one to take from an R or SAS transport file that holds several.
    encoding, delimiter : str, optional
        Those of a text file, where detection fails.
    decimal : {".", ","}, optional
        The decimal mark. The other one then groups thousands.
    date_format : str, optional
        How dates are written, such as ``"%d/%m/%Y"``.
    like : fitted model, optional
        Return just this model's columns, named and typed as in training. Give the options of training again,
        with those in its ``attrs["settled"]``.
    wide_pattern : str or list of str, optional
        How a wide table names its columns, such as ``"r{time}{name}"``; ``*`` is any text. Implies `wide`.
    time_order : list or dict, optional
        The names of the visits or waves, earliest first, which get the times 0, 1, 2, … A dict, or items
        such as ``"month 6=6"``, give other times.
    birth_date : str, optional
        The column of dates or years of birth. The time becomes the age in years.
    ages : str or list of str, optional
        Other columns of dates that `birth_date` turns into ages, such as the date of an event.
    pivot : pair of str, optional
        For a row per measurement: the column that names it, and the column with its value.
    join : path, data frame or list of them, optional
        Tables whose columns are added by subject, and by time too if they have that column.
    limits : {"half", "limit", "missing"} or dict, optional
        How to read ``<3``, ``>160`` and ``78+``; a dict gives it by column. Each is read as its limit, but
        ``"half"`` halves those below one. By default it does, unless that would make an outlier.
    as_is : str or list of str, optional
        Columns whose suspicious values or names are real. ``*`` is any text.
    header : int, optional
        The row with the names of the columns, counted from 1, where detection fails.
    keep : str or list of str, optional
        Columns to return beside those of `like` or `predictors`, such as the outcome.
    predictors : str or list of str, optional
        Read only these columns, besides `subject`, `time`, `ages` and `keep`.
    where : str, list of str or dict, optional
        Keep only the rows with these values, as in ``"etype=2"`` or ``{"site": ["A", "B"]}``; or in a range, as in
        ``"age=50:"``. A trait that is blank on a subject's later rows holds there too.
    valid_range : str, list of str or dict, optional
        Values outside these limits are missing, as in ``"sbp=60:260"``, ``"crp=0:"`` or ``{"sbp": (60, 260)}``.
    reference : str, list of str or dict, optional
        The level of a category that comes first, and that the others are set against, as in ``"smoking=never"``.
        A column of numbers then holds categories.
    recode : str, list of str or dict, optional
        New values for a column, which then holds categories, as in ``{"cdr": {0: "well", 0.5: "well", 1: "ill"}}``.
        Equal new values merge, and a value that is not listed stays as it is.
    labels : str, list of str or dict, optional
        What to call columns, as in ``{"sbp": "Systolic pressure, mmHg"}``. They keep their names.
    time_step : float or str, optional
        With `pivot`, make one row for each subject and step, which holds the last values up to the step's end.

    Returns
    -------
    pandas.DataFrame
        Numbers, dates and categories; yes/no and true/false are 1/0. Its ``attrs`` hold ``"labels"``
        (of variables), ``"codes"`` (behind value labels), ``"notes"`` (what was decided),
        ``"left_out"`` (how many rows were skipped, by reason), ``"columns_left_out"`` (with the reason for each)
        and ``"settled"`` (options that were inferred).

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
    if time_step is not None and not (pivot and (time or like)):
        raise InputError("`time_step` needs `pivot` and `time` here. To group other times, give it to the model.")
    options = ReadOptions(
        subject=one_name(subject),
        time=time,
        categorical=categorical,
        exclude=exclude,
        na_values=na_values,
        wide=wide,
        sheet=sheet,
        table=table,
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        date_format=date_format,
        wide_pattern=wide_pattern,
        time_order=time_order,
        birth_date=birth_date,
        ages=ages,
        pivot=pivot,
        join=join,
        limits=limits,
        as_is=as_is,
        header=header,
        keep=keep,
        predictors=predictors,
        where=where,
        valid_range=valid_range,
        reference=reference,
        recode=recode,
        labels=labels,
        time_step=time_step,
        fixed_columns=as_names(birth_date),
        recipe=None if like is None else _recipe_of(like),
    )
    # This loads PyArrow, which `import timefuse` should not.
    from timefuse.reading.pipeline import read_table

    log = Log()
    with log.catching():
        visits = read_table(path, options, log)
    stop_at(log.issues)
    warn_of(log.issues)
    frame = visits.only_chosen()
    frame.attrs = {
        "labels": visits.labels,
        "codes": visits.codes,
        "notes": list(map(str, log.notes)),
        "left_out": log.left_out,
        "columns_left_out": log.columns_left_out,
        "settled": log.settled,
    }
    return frame


def _recipe_of(model: TrainedModel) -> Recipe:
    """Without training's options, which the caller gives again."""
    if not hasattr(model, "_columns"):
        raise InputError("`like` must be a fitted timefuse model.")
    keys = [getattr(model, role, None) for role in ("subject", "time")]
    subject, time = (key if isinstance(key, str) else None for key in keys)
    return Recipe(tuple(model._columns), subject, time, meanings=getattr(model, "_meanings", Meanings()))
