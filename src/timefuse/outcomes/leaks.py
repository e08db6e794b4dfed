"""Notice a predictor that all but determines the outcome."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from timefuse.errors import DataWarning, listing
from timefuse.reading.frames import without_attrs
from timefuse.spelling import as_text, find_column

# The share of a class's variance that one predictor has to explain.
_ALARMING_SHARE = 0.9
_ALARMING_RANK_CORRELATION = 0.99
# With fewer rows on either side, one of a thousand predictors could separate them by chance.
_FEWEST_ROWS = 10
_MOST_ROWS = 20_000
_FEW_VALUES = 30


def warn_of_leaks(X: pd.DataFrame, y: Any, *, subject: Any = None, time: Any = None) -> list[Any]:
    """Warn of predictors that give away a class, or the event or duration of a survival outcome.

    Returns their names.
    """
    keys = [find_column(X, name, "subject or time") for name in (subject, time) if name is not None]
    survival = isinstance(y, pd.DataFrame)
    codes, classes = pd.factorize(y["event"] if survival else pd.Series(y))
    rows = np.flatnonzero(codes >= 0)
    if len(rows) > _MOST_ROWS:
        rows = np.random.default_rng(0).choice(rows, _MOST_ROWS, replace=False)
    common = np.flatnonzero(np.bincount(codes[rows], minlength=1) >= _FEWEST_ROWS)
    members = (codes[rows] == common[:, None]).astype(float)
    durations = y["duration"].iloc[rows].rank().to_numpy() if survival else None

    leaks = {}
    for name, column in without_attrs(X).iloc[rows].items():
        if name in keys:
            continue
        shares = _explained(column, members)
        if shares.max(initial=0) >= _ALARMING_SHARE:
            leaks[name] = "the event" if survival else f"class {as_text(classes[common[shares.argmax()]])!r}"
        elif durations is not None and _follows(column, durations):
            leaks[name] = "the duration"
    if leaks:
        warnings.warn(
            f"{listing(f'{name!r} all but determines {what}' for name, what in leaks.items())}. That is "
            "usually a leak, recorded with or after the outcome. If so, `exclude` the column.",
            DataWarning,
            stacklevel=2,
        )
    return list(leaks)


def _explained(column: pd.Series, members: np.ndarray) -> np.ndarray:
    """For each class (a row of `members`), the share of its variance that the column explains."""
    codes, distinct = pd.factorize(column)
    if column.dtype.kind not in "iuf" or len(distinct) <= _FEW_VALUES:
        return _by_levels(codes + 1, members)
    values = column.to_numpy(dtype=float, na_value=np.nan)
    filled = codes >= 0
    shares = _by_threshold(values[filled], members[:, filled])
    # An age at diagnosis gives the outcome away by being there at all.
    return shares if filled.all() else np.maximum(shares, _by_levels(filled.astype(int), members))


def _variation(members: np.ndarray) -> np.ndarray:
    """Each class's sum of squares; infinite where there are too few rows to judge by."""
    n, inside = members.shape[1], members.sum(axis=1)
    return np.where(np.minimum(inside, n - inside) >= _FEWEST_ROWS, inside * (n - inside) / max(n, 1), np.inf)


def _by_levels(levels: np.ndarray, members: np.ndarray) -> np.ndarray:
    """Predict each row from the others at its level, so that many small levels explain nothing."""
    others = np.bincount(levels, minlength=1)[levels] - 1
    errors = []
    for member in members:
        alike = np.bincount(levels, member)[levels] - member
        errors.append(((member - np.where(others > 0, alike / np.maximum(others, 1), member.mean())) ** 2).sum())
    variation = _variation(members)
    return np.where(np.isfinite(variation), 1 - np.array(errors) / variation, 0)


def _by_threshold(values: np.ndarray, members: np.ndarray) -> np.ndarray:
    order = np.argsort(values)
    n, below = len(values), np.flatnonzero(np.diff(values[order]) > 0) + 1
    running = members[:, order].cumsum(axis=1)
    excess = running[:, below - 1] - running[:, -1:] * below / n
    return (excess**2 * n / (below * (n - below))).max(axis=1, initial=0) / _variation(members)


def _follows(column: pd.Series, duration_ranks: np.ndarray) -> bool:
    filled = column.notna().to_numpy()
    if column.dtype.kind not in "iuf" or filled.sum() < 2 * _FEWEST_ROWS:
        return False
    ranks = np.vstack([column[filled].rank().to_numpy(dtype=float), duration_ranks[filled]])
    return bool(ranks.std(axis=1).all() and abs(np.corrcoef(ranks)[0, 1]) >= _ALARMING_RANK_CORRELATION)
