"""Check the values of options, with messages that name them."""

from collections.abc import Collection, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np

from timefuse.compiled import Array
from timefuse.errors import InputError, listing
from timefuse.features.source import find_position
from timefuse.spelling import as_names


def check_choice(value: Any, choices: Collection[Any], option: str) -> None:
    if not isinstance(value, str | Integral | np.bool_) or value not in choices:
        raise InputError(f"{option} must be one of {listing(map(repr, choices), 12)}, but is {value!r}.")


def check_penalty(value: Any, option: str) -> float:
    if not isinstance(value, Real) or not 0 <= float(value) < np.inf:
        raise InputError(f"{option} must be a finite number, 0 or more, but is {value!r}.")
    return float(value)


def check_between(value: Any, low: float, high: float, option: str) -> float:
    if not isinstance(value, Real) or not low < float(value) < high:
        bounds = f"above {low:g}" if high == np.inf else f"between {low:g} and {high:g}"
        raise InputError(f"{option} must be a number {bounds}, but is {value!r}.")
    return float(value)


def check_count(value: Any, least: int, option: str) -> int:
    if not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{option} must be a whole number, {least} or more, but is {value!r}.")
    return int(value)


class Predictors:
    """Finds the predictors that options name. `positions` are theirs among all `names` of X."""

    def __init__(self, names: list[Any], positions: list[int]) -> None:
        self._names, self._width = names, len(positions)
        self._index = {position: j for j, position in enumerate(positions)}

    def find(self, name: Any, option: str) -> int:
        position = find_position(self._names, name, option)
        if position not in self._index:
            raise InputError(f"{option}: {name!r} is the time, subject or cluster column, not a predictor.")
        return self._index[position]

    def chosen(self, names: Any, option: str) -> Array:
        """For each predictor, whether the option names it."""
        return np.isin(np.arange(self._width), [self.find(name, option) for name in as_names(names)])

    def invariant(self, option: Any) -> Array | None:
        """The predictors that later visits may fill, or None if they are to be detected."""
        if isinstance(option, str) and option in ("auto", "detect"):
            return None if option == "detect" else np.zeros(self._width, dtype=bool)
        if isinstance(option, Mapping):
            self.chosen(list(option), "time_invariant")
            option = [name for name, flag in option.items() if flag]
        return self.chosen(option, "time_invariant")

    def factors(self, option: Any) -> Array:
        """A penalty factor for each predictor."""
        factors = np.ones(self._width)
        if hasattr(option, "items"):
            for name, factor in option.items():
                factors[self.find(name, "penalty_factor")] = check_penalty(factor, f"penalty_factor of {name!r}")
        elif option is not None:
            if np.shape(option) != (self._width,):
                raise InputError(
                    f"penalty_factor needs one number for each of the {self._width} predictors (time and subject "
                    f"are none), or a dict by name, but has shape {np.shape(option)}."
                )
            factors[:] = [check_penalty(factor, "Each penalty_factor") for factor in option]
        return factors

    def groups(self, option: Any) -> Array:
        """A group number for each predictor."""
        groups = np.arange(self._width)
        if option is not None and (isinstance(option, str) or not isinstance(option, Collection)):
            raise InputError(f"groups must be a dict or list of lists of columns, but is {option!r}.")
        lists = option.values() if isinstance(option, Mapping) else () if option is None else option
        for number, members in enumerate(lists, start=self._width):
            for name in as_names(members):
                j = self.find(name, "groups")
                if groups[j] not in (j, number):
                    raise InputError(f"groups: {name!r} is in two groups; groups must not overlap.")
                groups[j] = number
        return groups
