"""The cohort's characteristics: each subject at the first analysed visit, by exposure or else by its outcome."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from timefuse.exposure.results import Exposure
from timefuse.features.typical import FEWEST_SUBJECTS, count_text
from timefuse.findings.contrasts import may_be_named
from timefuse.outcomes.time_scale import read_time_scale
from timefuse.reading.formats.frames import without_attrs
from timefuse.reading.lazy_table import Spread
from timefuse.spelling import as_text

ALL = "all"
_MOST_COLUMNS, _MOST_LEVELS = 200, 8


@dataclass(frozen=True)
class Characteristics:
    """`table` has `variable`, `level`, `statistic`, `all`, a column for each group, and the share `missing`.

    `subjects` counts the groups: the levels of the `exposure`, or the outcomes where that is None.
    """

    table: pd.DataFrame
    subjects: dict[str, int]
    visits_per_subject: float
    exposure: str | None
    n_subjects: int

    @property
    def columns(self) -> dict[str, str]:
        return _columns(self.subjects, self.exposure)


def _columns(groups: Iterable[str], exposure: str | None) -> dict[str, str]:
    return {name: f"{'outcome' if exposure is None else 'exposure'} {name}" for name in groups}


def describe_subjects(
    X: pd.DataFrame | Spread,
    y: pd.Series | pd.DataFrame,
    used: np.ndarray,
    subject: str | None,
    time: str | None,
    cluster: str | None,
    leading: Iterable[str],
    exposure: Exposure | None = None,
) -> Characteristics:
    """The `leading` columns come first, after the time."""
    rows = np.flatnonzero(used)
    if time is not None:
        rows = rows[np.argsort(read_time_scale(X[time], "time").values[rows], kind="stable")]
    ids = pd.Series(rows) if subject is None else X[subject].iloc[rows]
    rows = rows[~ids.duplicated().to_numpy()]
    if exposure is not None and X[exposure.name].iloc[rows].nunique() < 2:  # it starts later, as a transplant does
        exposure = None
    by = None if exposure is None else exposure.name
    group, order = _by_outcome(y, rows) if exposure is None else _by_exposure(X[exposure.name].iloc[rows], exposure)
    subjects = {name: int((group == name).sum()) for name in order if (group == name).any()}
    groups = [np.ones(len(rows), dtype=bool), *(group == name for name in subjects)]

    predictors = dict.fromkeys(name for name in X if name not in (subject, cluster, by))
    names = [name for name in dict.fromkeys([time, *leading, *predictors]) if name in predictors]
    lines, shown = [], without_attrs(X[names[:_MOST_COLUMNS]])
    for name in shown:
        column = shown[name].iloc[rows]
        known = column.notna().to_numpy()
        values = np.asarray(column[known], dtype=None if column.dtype.kind in "mM" else object)
        for level, statistic, describe in _statistics(column[known], shown[name].dropna(), name == time):
            cells = [describe(values[own[known]]) if own[known].sum() >= FEWEST_SUBJECTS else "–" for own in groups]
            lines.append([name, level, statistic, *cells, round(1 - known.mean(), 4)])
    header = ["variable", "level", "statistic", ALL, *_columns(subjects, by).values(), "missing"]
    visits = float(ids.value_counts()[lambda n: n > 0].median())
    return Characteristics(pd.DataFrame(lines, columns=header), subjects, visits, by, len(rows))


def _by_outcome(y: pd.Series | pd.DataFrame, rows: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Each row's group, and the groups in order."""
    labels = y["event"].map({0: "censored", 1: "event"}) if isinstance(y, pd.DataFrame) else y.astype(object)
    outcome = labels.iloc[rows].map(as_text)
    return outcome.to_numpy(), outcome.value_counts().index.tolist()


def _by_exposure(column: pd.Series, exposure: Exposure) -> tuple[np.ndarray, list[str]]:
    """An amount is split at its median."""
    if exposure.levels:
        return column.astype(object).map(as_text, na_action="ignore").to_numpy(), list(exposure.levels)
    values = column.to_numpy(dtype=float, na_value=np.nan)
    middle, halves = np.nanmedian(values), ["lower half", "upper half"]
    upper = values > middle if (values > middle).any() else values >= middle
    return np.where(np.isnan(values), "", np.array(halves)[upper.astype(int)]), halves


def _statistics(
    column: pd.Series, whole: pd.Series, is_time: bool
) -> list[tuple[str, str, Callable[[np.ndarray], str]]]:
    """`whole` is the column at all visits. If it has two values, it is a category, whatever they are."""

    def share(level: object) -> Callable[[np.ndarray], str]:
        return lambda values: _count(int((values == level).sum()), len(values))

    if column.dtype.kind in "mM":
        return [("", "median", lambda values: str(pd.Series(values).median().floor("D")).split(" 00:")[0])]
    if column.dtype.kind in "iufb":
        values = whole.to_numpy(dtype=float)
        if not is_time and len(values) and np.isin(values, [values.min(), highest := values.max()]).all():
            return [(as_text(highest) if may_be_named(values) else "the higher value", "n (%)", share(highest))]
        return [("", "median (IQR)", _quartiles)]
    counts = column.value_counts()
    levels = counts.index[counts >= FEWEST_SUBJECTS][:_MOST_LEVELS]
    shown = levels.sort_values()[-1 if (counts > 0).sum() == 2 else 0 :]
    return [(as_text(level), "n (%)", share(level)) for level in shown] or [("", "n (%)", lambda _: "–")]


def _count(count: int, total: int) -> str:
    is_withheld = 0 < count < FEWEST_SUBJECTS
    return count_text(count) if is_withheld else f"{count:,} ({count / total:.0%})"


def _quartiles(values: np.ndarray) -> str:
    figures = np.quantile(values.astype(float), [0.5, 0.25, 0.75])
    size = max(np.abs(figures).max(), 1e-300)
    decimals = int(np.clip(2 - np.floor(np.log10(size)), 0, 9)) if (figures % 1).any() else 0
    grouping = "," if size >= 10_000 else ""  # a year has no comma
    median, low, high = (f"{round(figure, decimals) + 0.0:{grouping}.{decimals}f}" for figure in figures)
    return f"{median} ({low} to {high})".replace("-", "−")
