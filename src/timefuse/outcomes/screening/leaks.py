"""Notice a predictor that all but determines the outcome."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from timefuse.errors import listing
from timefuse.issues import warn
from timefuse.outcomes.column_batches import in_blocks, in_time_order, is_number, level_codes, numbers
from timefuse.outcomes.labels.labelling import Rows
from timefuse.spelling import as_text
from timefuse.stats.carry_forward import carried_forward

# The share of a class's variance that one predictor has to explain.
_ALARMING_SHARE = 0.9
_ALARMING_RANK_CORRELATION = 0.99
# With fewer rows on either side, one of a thousand predictors could separate them by chance.
_FEWEST_ROWS = 10
_MOST_ROWS = 20_000
_FEW_VALUES = 30
# A first look at so many rows clears a column whose ratio is over this. A leak has about 0.2 at most.
_SAMPLE, _DISORDER = 400, 0.6


def warn_of_leaks(
    X: pd.DataFrame, y: pd.Series | pd.DataFrame, *, subject: Hashable = None, time: Hashable = None
) -> list[Hashable]:
    """Warn of predictors that give away a class, or the event or duration of a survival outcome.

    A column is judged as it is recorded, and with its gaps filled from earlier visits. Returns the names.
    """
    visits = Rows(X, subject, time)
    order = in_time_order(visits.subjects, visits.time_scale().values)
    survival = isinstance(y, pd.DataFrame)
    codes, classes = pd.factorize(y["event"] if survival else pd.Series(y))
    # Shuffled, so that the first rows of a class are a sample of it, and ties are in no telling order.
    rows = np.random.default_rng(0).permutation(np.flatnonzero(codes >= 0))[:_MOST_ROWS]
    common = np.flatnonzero(np.bincount(codes[rows], minlength=1) >= _FEWEST_ROWS)
    members = (codes[rows] == common[:, None]).astype(float)
    durations = _durations(y).iloc[rows].rank().to_numpy() if isinstance(y, pd.DataFrame) else None

    def given_away(column: pd.Series) -> str | None:
        shares = _explained(column, members)
        if shares.max(initial=0) >= _ALARMING_SHARE:
            return "the event" if survival else f"class {as_text(classes[common[shares.argmax()]])!r}"
        return "the duration" if durations is not None and _follows(column, durations) else None

    # One row of a subject in each class, since a subject's rows lie together whatever the column.
    drawn = pd.DataFrame({"subject": visits.subjects[rows], "class": codes[rows]}).drop_duplicates()
    sample = drawn.groupby("class").head(_SAMPLE // max(len(common), 2) + _FEWEST_ROWS).index.to_numpy()
    targets = members if durations is None else np.vstack([members, durations])
    leaks = {}
    for j in _suspects(visits, order, rows[sample], targets[:, sample]):
        column = visits.frame.iloc[:, j]
        column = column.sparse.to_dense() if isinstance(column.dtype, pd.SparseDtype) else column
        what = given_away(column.iloc[rows])
        if not what and column.hasnans:
            sources = np.where(column.notna(), np.arange(len(column)), np.nan)[:, None]
            sources = carried_forward(sources, visits.subjects, order)[rows, 0]
            what = given_away(column.iloc[np.where(np.isnan(sources), rows, sources).astype(int)])
        if what:
            leaks[column.name] = what
    if leaks:
        warn(
            f"{listing(f'{name!r} all but determines {what}' for name, what in leaks.items())}. That is "
            "usually a leak, recorded with or after the outcome. If so, `exclude` the column.",
            kind="determines_outcome",
            columns=leaks,
        )
    return list(leaks)


def _suspects(visits: Rows, order: np.ndarray, sample: np.ndarray, targets: np.ndarray) -> list[int]:
    """The columns that need a closer look: all but the numbers that, in a sample, leave every target in disorder."""
    frame, dtypes, cleared = visits.frame, list(visits.frame.dtypes), set()
    positions = [j for j, name in enumerate(frame) if name not in (visits.subject, visits.time)]
    history = order[np.isin(visits.subjects[order], visits.subjects[sample])]
    for block in in_blocks([j for j in positions if is_number(dtypes[j])], len(frame)):
        values = numbers(frame.iloc[:, block])
        suspect = _sorts(values[sample], targets)
        gappy = np.isnan(values[sample]).any(axis=0)
        if gappy.any():
            suspect[gappy] |= _sorts(carried_forward(values[:, gappy], visits.subjects, history)[sample], targets)
        cleared.update(np.array(block)[~suspect].tolist())
    return [j for j in positions if j not in cleared]


def _sorts(values: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Whether sorting by a column brings like values of a target together, in all rows or the filled ones.

    This is von Neumann's ratio, which is near 1 for a column that says nothing. Too few rows clear no column.
    """
    order = np.argsort(values.T, axis=1, kind="stable")
    filled = np.arange(len(values)) < (~np.isnan(values)).sum(axis=0)[:, None]
    sorts = np.zeros(values.shape[1], dtype=bool)
    for target in targets:
        ordered = target[order]
        jumps = np.diff(ordered, axis=1) ** 2
        for counted in (filled,) if filled.all() else (filled, np.ones_like(filled)):
            kept = ordered * counted
            variation = (kept**2).sum(axis=1) - kept.sum(axis=1) ** 2 / np.maximum(counted.sum(axis=1), 1)
            sorts |= (jumps * counted[:, 1:]).sum(axis=1) <= _DISORDER * 2 * variation + _FEWEST_ROWS / 2
    return sorts


def _explained(column: pd.Series, members: np.ndarray) -> np.ndarray:
    """For each class (a row of `members`), the share of its variance that the column explains."""
    codes, distinct = level_codes(column)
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


def _durations(y: pd.DataFrame) -> pd.Series:
    return y["duration"] if "duration" in y else y["stop"] - y["start"]
