"""Split subjects, never rows, into folds and subsamples."""

from numbers import Integral
from typing import Any

import numpy as np
from sklearn.utils import check_random_state

from timefuse.compiled import Array
from timefuse.errors import InputError
from timefuse.estimators.options import check_count
from timefuse.estimators.study import Study

Split = tuple[Array, Array]


def read_seed(random_state: Any) -> np.random.RandomState:
    try:
        return check_random_state(random_state)
    except ValueError:
        raise InputError(
            f"`random_state` must be a whole number from 0 to 2**32 − 1, a RandomState or None, "
            f"but is {random_state!r}."
        ) from None


def subject_numbers(study: Study) -> Array:
    """0, 1, … for the subjects of `study.rows`."""
    return np.unique(study.table.subjects[study.rows], return_inverse=True)[1]


def dealing_order(study: Study, random: np.random.RandomState) -> Array:
    """Each row's subject's turn when subjects are shuffled within the rarest class that they show.

    Dealing in this order spreads rare classes evenly.
    """
    subjects, strata = subject_numbers(study), study.target.strata[study.rows]
    rarity = np.argsort(np.argsort(np.bincount(strata, study.weights[study.rows]), kind="stable"))
    rarest = np.full(subjects.max() + 1, len(rarity))
    np.minimum.at(rarest, subjects, rarity[strata])
    return np.argsort(np.lexsort((random.permutation(len(rarest)), rarest)))[subjects]


def make_folds(study: Study, cv: Any, random_state: Any, option: str = "cv") -> list[Split]:
    """The training and the held-out rows of each fold, both in the study's order."""
    if not isinstance(cv, Integral):
        return _given_folds(study, cv, option)
    n_folds = check_count(cv, 2, f"`{option}`")
    turns = dealing_order(study, read_seed(random_state))
    if turns.max() + 1 < n_folds:
        raise InputError(
            f"`{option}` asks for {n_folds} folds, but only {turns.max() + 1} subjects have a labelled row. "
            "Use fewer folds, or fixed penalties."
        )
    return [(study.rows[turns % n_folds != fold], study.rows[turns % n_folds == fold]) for fold in range(n_folds)]


def draw_subsample(study: Study, fraction: float, random: np.random.RandomState) -> Split:
    """The rows of this share of the subjects, and the other rows."""
    turns = dealing_order(study, random) + random.random_sample()
    chosen = np.floor((turns + 1) * fraction) > np.floor(turns * fraction)
    if not chosen.any():
        raise InputError(f"A share of {fraction:g} of the subjects is nobody. Raise it, or use more subjects.")
    return study.rows[chosen], study.rows[~chosen]


def draw_bootstrap(study: Study, random: np.random.RandomState) -> Array:
    """The rows of as many subjects as there are, drawn with replacement."""
    subjects = subject_numbers(study)
    n_subjects = subjects.max() + 1
    return np.repeat(
        study.rows, np.bincount(random.randint(n_subjects, size=n_subjects), minlength=n_subjects)[subjects]
    )


def _given_folds(study: Study, cv: Any, option: str) -> list[Split]:
    subjects, n_rows = study.table.subjects, len(study.table)
    if hasattr(cv, "split") and not isinstance(cv, str):
        takes_groups = (
            cv.get_metadata_routing().consumes("split", ["groups"]) if hasattr(cv, "get_metadata_routing") else True
        )
        cv = cv.split(np.empty((n_rows, 0)), study.target.strata, subjects if takes_groups else None)
    elif isinstance(cv, str) or not hasattr(cv, "__iter__"):
        raise InputError(f"{option} must be a number of folds, a splitter or a list of splits, but is {cv!r}.")
    folds = []
    for number, sides in enumerate(cv):
        try:
            train, test = (study.rows[np.isin(study.rows, np.arange(n_rows)[side])] for side in sides)
        except (IndexError, TypeError, ValueError):
            raise InputError(f"{option}: split {number} is not a pair of positions among {n_rows:,} rows.") from None
        if len(shared := np.intersect1d(subjects[train], subjects[test])):
            raise InputError(
                f"{option}: split {number} has rows of {len(shared):,} subjects on both sides, which would flatter "
                "the error. Pass a number of folds, or a splitter of groups such as GroupKFold."
            )
        if len(train) and len(test):
            folds.append((train, test))
    if not folds:
        raise InputError(f"{option} gives no split with labelled rows on both sides.")
    return folds
