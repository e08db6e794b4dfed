"""Checks of rows and predictors that run before a fit."""

from collections.abc import Hashable
from typing import Literal

import numpy as np
import pandas as pd

from timefuse.errors import InputError, listing
from timefuse.issues import Fix, Suspected, warn
from timefuse.outcomes.column_batches import in_blocks, is_number, level_codes, numbers
from timefuse.outcomes.labels.labelling import Rows, has_label
from timefuse.reading.row_numbers import INDEX_NAME, numbers_rows
from timefuse.spelling import as_names, find_column, fold, is_id_name

# Fewer distinct values than this are too few to tell an identifier from a category.
_MANY = 20
_FIRST_ROWS = 500

_ONLY_LATER = "recorded only after the labelled visits"
_KEEP = "To keep a column as categories, name it in `categorical`."
_ADVICE = {
    "empty": "Check that the export is complete.",
    _ONLY_LATER: "Such a value belongs to the future of the labelled visits, and would give their outcome away.",
    "constant": "If a blank means no, fill the blanks in.",
    "row numbers": "Save with row.names=FALSE in R, or index=False in pandas.",
    "an identifier": _KEEP,
    "free text or an identifier": _KEEP,
    "dates": "A date of birth given as `birth_date` turns dates into ages. Turn any other date into a number.",
}


def screen_rows(
    frame: pd.DataFrame, *, subject: Hashable, time: Hashable, repeated: Literal["keep", "drop"] | None = None
) -> tuple[pd.DataFrame, dict[str, int]]:
    """Leave out rows without a subject or time, and settle exact repeats by `repeated`: "keep" or "drop".

    Returns the other rows under their old index, and how many were left out for which reason.
    """
    if repeated not in (None, "keep", "drop"):
        raise InputError(f"`repeated` must be 'keep' or 'drop', but is {repeated!r}.")
    kept, left_out = np.ones(len(frame), dtype=bool), {}
    for role, name in (("subject", subject), ("time", time)):
        if name is not None:
            column = find_column(frame, name, f"`{role}`")
            gaps = frame[column].isna().to_numpy() & kept
            kept &= ~gaps
            if not kept.any():
                raise InputError(f"`{role}`: column {column!r} has no value on any usable row.")
            if gaps.any():
                left_out[f"no {role}"] = int(gaps.sum())

    # Without subjects, equal rows are simply people who are alike.
    if repeated != "keep" and subject is not None:
        keys = [find_column(frame, name, "") for name in (subject, time) if name is not None]
        suspects = np.flatnonzero(kept & frame.duplicated(keys, keep=False).to_numpy())
        content = [name for name in frame if name in keys or (len(suspects) and not numbers_rows(frame[name]))]
        rows = frame[content].iloc[suspects]
        repeats = suspects[rows.duplicated().to_numpy()]
        if len(repeats) and repeated is None:
            originals = suspects[rows.duplicated(keep="last").to_numpy()]
            involved = np.union1d(originals, repeats) + 1
            drop, keep = Fix("repeated", "drop"), Fix("repeated", "keep")
            raise Suspected(
                f"Data rows {listing(involved)} include exact repeats ({len(repeats):,} too many). "
                f"If they are copies, use {drop}; if they are separate visits, {keep}.",
                drop,
                keep,
                kind="exact_repeats",
                rows=len(repeats),
            )
        if len(repeats):
            kept[repeats] = False
            left_out["exact repeat of an earlier row"] = len(repeats)
    return frame if kept.all() else frame[kept], left_out


def screen_predictors(
    X: pd.DataFrame,
    *,
    subject: Hashable,
    time: Hashable,
    categorical: object = (),
    y: pd.Series | pd.DataFrame | None = None,
    time_invariant: object = (),
    whole: bool = True,
) -> tuple[pd.DataFrame, dict[Hashable, str]]:
    """Leave out, with a warning, columns that cannot be predictors. Returns the rest, and each reason.

    Columns named in `categorical` stay, unless they are empty or constant. Rows without a label in `y` count if they
    can lend their values to a labelled one: earlier rows, and for `time_invariant` columns later ones too.
    Unless `X` is the `whole` table, it may be left without a predictor.
    """
    rows = Rows(X, subject, time)
    # A categorical outcome is named there too, but is no longer a column.
    declared, invariant = (set(map(fold, as_names(names))) for names in (categorical, time_invariant))
    everywhere = np.ones(len(X), dtype=bool)
    usable = everywhere if y is None else _up_to_last_label(rows, has_label(y))

    predictors = [j for j, name in enumerate(X) if name not in (rows.subject, rows.time)]
    dropped = {}
    for j in _doubtful(X, predictors, usable):
        name = X.columns[j]
        lending = everywhere if fold(name) in invariant else usable
        if reason := _unfit(X.iloc[:, j], rows.subjects, lending, fold(name) in declared):
            dropped[name] = reason
        elif X.iloc[usable, j].isna().all():
            warn(
                f"{name!r} is {_ONLY_LATER}, and `time_invariant` copies it back to them. If it is recorded because "
                "of the outcome, or only for those who live to be seen, it gives the outcome away.",
                kind="filled_from_later",
                columns=[name],
            )
    if whole:
        require_predictors(len(predictors), dropped)
    for reason, advice in _ADVICE.items():
        if names := [name for name in dropped if dropped[name] == reason]:
            warn(
                f"Left out as {reason}: {listing(map(repr, names))}. {advice} "
                "Use `exclude` to leave a column out without this warning.",
                kind="unfit_columns",
                columns=names,
            )
    return X.drop(columns=list(dropped)) if dropped else X, dropped


def require_predictors(n_predictors: int, dropped: dict[Hashable, str]) -> None:
    if len(dropped) == n_predictors:
        causes = listing(f"{name!r} ({reason})" for name, reason in dropped.items())
        raise InputError(f"No predictor is left: {causes or 'there are only the subject, time and outcome'}.")


def _up_to_last_label(rows: Rows, labelled: np.ndarray) -> np.ndarray:
    times = rows.time_scale().values
    return times <= pd.Series(np.where(labelled, times, -np.inf)).groupby(rows.subjects).transform("max").to_numpy()


def _doubtful(frame: pd.DataFrame, positions: list[int], usable: np.ndarray) -> list[int]:
    """The columns that need a closer look: all but plainly named numbers that vary and do not just rise."""
    dtypes, names, cleared = list(frame.dtypes), list(frame.columns), set()
    numeric = [
        j
        for j in positions
        if is_number(dtypes[j]) and not (INDEX_NAME.fullmatch(fold(names[j])) or is_id_name(names[j]))
    ]
    for rows in (slice(_FIRST_ROWS), slice(None)):  # a few rows clear most columns
        part, in_use = frame.iloc[rows], usable[rows]
        for block in in_blocks([j for j in numeric if j not in cleared], len(part)):
            values = numbers(part.iloc[:, block])
            counts_up = (values[1:] > values[:-1]).all(axis=0)
            varies = np.fmax.reduce(values[in_use], initial=-np.inf) > np.fmin.reduce(values[in_use], initial=np.inf)
            cleared.update(np.array(block)[varies & ~counts_up].tolist())
    return [j for j in positions if j not in cleared]


def _unfit(column: pd.Series, subjects: np.ndarray, usable: np.ndarray, declared: bool) -> str | None:
    """Why a column cannot be a predictor, if it cannot."""
    codes, distinct = level_codes(column)
    if not len(distinct):
        return "empty"
    in_use = codes[usable & (codes >= 0)]
    if not len(in_use):
        return _ONLY_LATER
    if (in_use == in_use[0]).all():
        return "constant"
    if declared:
        return None
    if numbers_rows(column):
        return "row numbers"
    if column.dtype.kind == "M":
        return "dates"
    numeric = column.dtype.kind in "biufm"
    if len(distinct) < _MANY or (numeric and not is_id_name(column.name)):
        return None
    filled = codes >= 0
    # Counted by person, so that a note or a name copied to every visit is still rare.
    n_pairs = len(np.unique(subjects[filled] * len(distinct) + codes[filled]))
    if numeric:
        return "an identifier" if len(distinct) > 0.9 * n_pairs and (distinct.to_numpy() % 1 == 0).all() else None
    n_words = np.mean([len(str(text).split()) for text in distinct[:200]])
    if len(distinct) > n_pairs * (0.2 if n_words >= 4 else 0.5):
        return "free text or an identifier"
    return None
