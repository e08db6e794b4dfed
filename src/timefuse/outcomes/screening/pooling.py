"""Pool the levels that few subjects hold, whose names would otherwise carry their text into shared files."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from timefuse.errors import InputError
from timefuse.issues import Note
from timefuse.outcomes.column_batches import holds_numbers, level_codes, subjects_per_level
from timefuse.outcomes.labels.labelling import Rows
from timefuse.outcomes.screening.checks import require_predictors
from timefuse.reading.guessing import FEWEST_PER_LEVEL
from timefuse.spelling import POOLED, as_names, fold


class Pooled(NamedTuple):
    X: pd.DataFrame
    notes: list[Note]  # they name no level
    left_out: dict[Hashable, str]


def pool_rare_levels(
    X: pd.DataFrame,
    *,
    subject: Hashable,
    time: Hashable,
    categorical: object = (),
    chosen: object = (),
    whole: bool = True,
) -> Pooled:
    """Make one level, the last, of those held by fewer than five subjects, in text and in `categorical` columns.

    The first level of a column in `chosen` is the reference that the user named, and must not be rare.
    """
    rows, declared = Rows(X, subject, time), set(map(fold, as_names(categorical)))
    predictors = {name: dtype for name, dtype in X.dtypes.items() if name not in (rows.subject, rows.time)}
    changed, notes, left_out = {}, [], {}
    for name, dtype in predictors.items():
        if fold(name) not in declared and (dtype.kind not in "OU" or holds_numbers(X[name])):
            continue
        column = X[name]
        codes, levels = level_codes(column)
        rare = subjects_per_level(codes, rows.subjects, len(levels)) < FEWEST_PER_LEVEL
        if not rare.any():
            continue
        if name in as_names(chosen) and rare[list(levels).index(pd.Categorical(column).categories[0])]:
            raise InputError(
                f"`reference`: fewer than {FEWEST_PER_LEVEL} subjects hold that level of {name!r}. Choose another."
            )
        rare |= np.array([level == POOLED for level in levels])
        pooled = np.isin(codes, np.flatnonzero(rare))
        n_pooled = len(np.unique(rows.subjects[pooled]))
        if (~rare).sum() + (n_pooled >= FEWEST_PER_LEVEL) < 2:
            left_out[name] = f"no two levels that {FEWEST_PER_LEVEL} subjects hold"
            notes.append(Note.of(f"{name!r} was left out: it has {left_out[name]}.", "rare_levels"))
            continue
        # The first level is the reference, so the order stays: as declared, or sorted.
        common = pd.Categorical(column.where(~pooled)).remove_unused_categories().add_categories([POOLED])
        common[pooled] = POOLED
        changed[name] = common
        told = (
            f"In {name!r}, levels held by fewer than {FEWEST_PER_LEVEL} subjects were pooled as {POOLED!r} "
            f"(levels: {rare.sum():,} of {len(levels):,}; subjects: {n_pooled:,})."
        )
        notes.append(Note.of(told, "rare_levels"))
    if whole:
        require_predictors(len(predictors), left_out)
    X = X.drop(columns=list(left_out)) if left_out else X.copy(deep=False)
    for name, values in changed.items():
        X[name] = values
    return Pooled(X, notes, left_out)
