"""The estimators' options: their types, and checks whose messages name them."""

from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from numbers import Integral, Real
from typing import TYPE_CHECKING, Literal, TypeAlias

import numpy as np
import pandas as pd

from timefuse.compiled import Array
from timefuse.errors import InputError, listing
from timefuse.features.source import find_position
from timefuse.features.timeline import TimeStep
from timefuse.spelling import as_names, find_names, is_pattern

if TYPE_CHECKING:
    from sklearn.model_selection import BaseCrossValidator

# A column of X by name or position, and none, one or several of them.
ColumnKey: TypeAlias = Hashable
Columns: TypeAlias = ColumnKey | Iterable[ColumnKey]
Invariance: TypeAlias = Literal["auto", "detect"] | Columns | Mapping[ColumnKey, bool]
Groups: TypeAlias = Mapping[str, Columns] | Collection[Columns] | None
Factors: TypeAlias = Mapping[ColumnKey, float | tuple[float, float]] | pd.Series | Sequence[float] | Array | None
Terms: TypeAlias = Literal["linear", "flexible"]
When: TypeAlias = Literal["auto"] | bool
HistoryChoice: TypeAlias = When | Columns
Weighting: TypeAlias = Literal["per_time", "sum", "equal"]
Ties: TypeAlias = Literal["efron", "breslow"]
# What a CV estimator takes for a penalty, and for its folds.
Tried: TypeAlias = Literal["auto"] | float | Sequence[float] | Array
Folds: TypeAlias = "int | BaseCrossValidator | Iterable[tuple[Array, Array]]"
Seed: TypeAlias = int | np.random.RandomState | None


class StudyParameters:
    """The parameters that make a study, as an estimator holds them: unchecked. A Cox model lacks the last two."""

    time: ColumnKey
    subject: ColumnKey
    cluster: ColumnKey
    time_step: TimeStep
    categorical: Columns
    time_invariant: Invariance
    terms: Terms
    history: HistoryChoice = False
    interactions: When = False
    winsorize: bool = False
    adjust_for: Columns
    trend_order: int
    groups: Groups
    penalty_factor: Factors
    weighting: Weighting
    standardize: bool
    tol: float
    max_iter: int
    intercept_order: int = 0
    symmetric: bool = False


def _named(option: str) -> str:
    return f"`{option}`" if option.isidentifier() else option


def check_choice(value: object, choices: Collection[object], option: str) -> None:
    if not isinstance(value, str | Integral | np.bool_) or value not in choices:
        raise InputError(f"{_named(option)} must be one of {listing(map(repr, choices), 12)}, but is {value!r}.")


def check_penalty(value: object, option: str) -> float:
    if not isinstance(value, Real) or not 0 <= float(value) < np.inf:
        raise InputError(f"{_named(option)} must be a finite number, 0 or more, but is {value!r}.")
    return float(value)


def _check_factor(value: object, option: str) -> float:
    if not isinstance(value, Real) or not float(value) >= 0:
        raise InputError(f"{option} must be a number, 0 or more, but is {value!r}.")
    return float(value)


def check_between(value: object, low: float, high: float, option: str) -> float:
    if not isinstance(value, Real) or not low < float(value) < high:
        bounds = f"above {low:g}" if high == np.inf else f"between {low:g} and {high:g}"
        raise InputError(f"{_named(option)} must be a number {bounds}, but is {value!r}.")
    return float(value)


def check_count(value: object, least: int, option: str) -> int:
    if not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{_named(option)} must be a whole number, {least} or more, but is {value!r}.")
    return int(value)


class Predictors:
    """Finds the predictors that options name. `positions` are theirs among all `names` of X."""

    def __init__(self, names: list[Hashable], positions: list[int]) -> None:
        self._names, self._width = names, len(positions)
        self._index = {position: j for j, position in enumerate(positions)}

    def find(self, name: object, option: str) -> int:
        position = find_position(self._names, name, option)
        if position not in self._index:
            raise InputError(f"`{option}`: {name!r} is the time, subject or cluster column, not a predictor.")
        return self._index[position]

    def chosen(self, names: Columns, option: str) -> Array:
        """For each predictor, whether the option names it."""
        return np.isin(np.arange(self._width), [self.find(name, option) for name in as_names(names)])

    def matching(self, names: Columns, option: str) -> Array:
        """As `chosen`, with patterns such as lab_*."""
        predictors, found = [self._names[position] for position in self._index], []
        for name in as_names(names):
            is_plain = not is_pattern(name) or name in self._names
            found += [name] if is_plain else find_names(predictors, [name], f"`{option}`")
        return self.chosen(found, option)

    def invariant(self, option: Invariance) -> Array | None:
        """The predictors that later visits may fill, or None if they are to be detected."""
        if isinstance(option, str) and option in ("auto", "detect"):
            return None if option == "detect" else np.zeros(self._width, dtype=bool)
        if isinstance(option, Mapping):
            self.chosen(list(option), "time_invariant")
            option = [name for name, flag in option.items() if flag]
        return self.chosen(option, "time_invariant")

    def factors(self, option: Factors) -> Array:
        """(2, predictors): each one's penalty factor, and the factor on its fusion penalty."""
        factors = np.ones((2, self._width))
        if isinstance(option, Mapping | pd.Series):
            for name, factor in option.items():
                j, named = self.find(name, "penalty_factor"), f"`penalty_factor` of {name!r}"
                if isinstance(factor, tuple) and len(factor) == 2:
                    factors[:, j] = _check_factor(factor[0], named), check_penalty(factor[1], named)
                else:
                    factors[:, j] = _check_factor(factor, named)
        elif option is not None:
            if np.shape(option) != (self._width,):
                raise InputError(
                    f"`penalty_factor` needs one number for each of the {self._width} predictors (time and subject "
                    f"are none), or a dict by name, but has shape {np.shape(option)}."
                )
            factors[:] = [_check_factor(factor, "Each `penalty_factor`") for factor in option]
        return factors

    def groups(self, option: Groups) -> Array:
        """A group number for each predictor."""
        groups = np.arange(self._width)
        if option is not None and (isinstance(option, str) or not isinstance(option, Collection)):
            raise InputError(f"`groups` must be a dict or list of lists of columns, but is {option!r}.")
        lists = option.values() if isinstance(option, Mapping) else () if option is None else option
        for number, members in enumerate(lists, start=self._width):
            for name in as_names(members):
                j = self.find(name, "groups")
                if groups[j] not in (j, number):
                    raise InputError(f"`groups`: {name!r} is in two groups; groups must not overlap.")
                groups[j] = number
        return groups
