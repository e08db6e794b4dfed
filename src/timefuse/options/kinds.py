"""The kinds of value that an option takes. Text is read as a flag's would be, wherever it comes from."""

import math
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from datetime import timedelta
from numbers import Integral, Real
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar, Generic, TypeVar

from timefuse.errors import InputError, listing
from timefuse.files import local_path
from timefuse.spelling import as_text, comma_list, items

if TYPE_CHECKING:
    from pandas import DataFrame as DataFrame
else:  # annotations are read at run time, and the command's help loads no pandas
    DataFrame = object

T = TypeVar("T")
# What a command line hands over for one flag. A list holds the texts of a flag that may be repeated.
Typed = bool | int | float | str | list[str]


@dataclass(frozen=True)
class Kind(Generic[T]):
    """A `common` option is on the first screen of the help. Reading raises a ValueError that says what it must be."""

    metavar: str
    help: str
    _: KW_ONLY
    common: bool = False
    repeatable: ClassVar[bool] = False

    def read(self, value: object) -> T:
        """From Python or a study file."""
        raise NotImplementedError

    def read_typed(self, typed: object) -> T:
        return self.read(typed)

    def as_typed(self, value: T) -> Typed:
        return value if isinstance(value, bool | int | float) else str(value)

    def as_plain(self, value: T) -> object:
        """As a study file has it."""
        return value


class Text(Kind[str]):
    def read(self, value: object) -> str:
        if not (isinstance(value, str | Real) or _is_bool(value)):
            raise ValueError("one name or value")
        return as_text(value)


@dataclass(frozen=True)
class OneOf(Kind[str]):
    choices: Sequence[str] = ()

    def read(self, value: object) -> str:
        if not isinstance(value, str) or value not in self.choices:
            raise ValueError(f"one of {listing(self.choices, 12)}")
        return value


@dataclass(frozen=True)
class Switch(Kind[bool]):
    """One that is `two_way` has a --no- flag too."""

    two_way: bool = False

    def read(self, value: object) -> bool:
        if not _is_bool(value):
            raise ValueError("true or false")
        return bool(value)


@dataclass(frozen=True)
class Count(Kind[int]):
    least: float = -math.inf
    most: float = math.inf

    def read(self, value: object) -> int:
        number = _number(value, "a whole number")
        if not number.is_integer():
            raise ValueError("a whole number")
        if not self.least <= number <= self.most:
            raise ValueError(f"at least {self.least}" if number < self.least else f"at most {self.most}")
        return int(number)


@dataclass(frozen=True)
class Positive(Kind[float]):
    below: float = 1

    def read(self, value: object) -> float:
        expected = f"a number between 0 and {self.below}" if self.below < math.inf else "a number above 0"
        if not 0 < (number := _number(value, expected)) < self.below:
            raise ValueError(expected)
        return number


class Span(Kind[float | str]):
    """A length of time: a number, or text such as "26W" for the library to read."""

    def read(self, value: object) -> float | str:
        import numpy as np
        import pandas as pd

        if isinstance(value, timedelta | np.timedelta64):
            return str(pd.Timedelta(value))
        try:
            number = _number(value, "a length of time")
        except ValueError:
            if isinstance(value, str):
                return value
            raise
        return int(number) if number.is_integer() else number

    def as_typed(self, value: float | str) -> Typed:
        return str(value)


class Strengths(Kind[str | float | list[float]]):
    def read(self, value: object) -> str | float | list[float]:
        if isinstance(value, str) and value == "auto":
            return value
        values = numbers(value, "a number, a list of numbers (none negative), or auto")
        return values[0] if len(values) == 1 else values

    def as_typed(self, value: str | float | list[float]) -> Typed:
        return ",".join(map(as_text, value)) if isinstance(value, list) else as_text(value)


class Numbers(Kind[list[float]]):
    def read(self, value: object) -> list[float]:
        return numbers(value, "a number or a list of numbers, none negative")


class File(Kind[Path]):
    def read(self, value: object) -> Path:
        if not isinstance(value, str | os.PathLike):
            raise ValueError("a path")
        return local_path(value)

    def as_plain(self, value: Path) -> object:
        return value.as_posix()


class Texts(Kind[list[str]]):
    """One text or several, in which a comma means nothing."""

    repeatable = True

    def read(self, value: object) -> list[str]:
        return [Text("", "").read(item) for item in _several(value)]

    def as_typed(self, value: list[str]) -> Typed:
        return value


class Tables(Kind[list[Path | DataFrame]]):
    """Files, or in Python data frames too."""

    repeatable = True

    def read(self, value: object) -> list[Path | DataFrame]:
        tables = value if isinstance(value, list | tuple) else [value]
        return [local_path(table) if isinstance(table, str | os.PathLike) else table for table in tables]

    def as_typed(self, value: list[Path | DataFrame]) -> list[str]:
        return [table.as_posix() for table in value if isinstance(table, Path)]

    def as_plain(self, value: list[Path | DataFrame]) -> object:
        return self.as_typed(value)


class Names(Texts):
    """A comma list, or a list whose items are taken as they are."""

    def read(self, value: object) -> list[str]:
        if isinstance(value, Mapping):
            value = [item if key is None else f"{key}={as_text(item)}" for key, item in value.items()]
        return items(value) if isinstance(value, str) else super().read(value)

    def read_typed(self, typed: object) -> list[str]:
        return [name for text in super().read(typed) for name in items(text)]

    def as_typed(self, value: list[str]) -> Typed:
        return [comma_list(value)]


class Key(Text):
    """One column, or several that together identify something. Several are held as a comma list."""

    def read(self, value: object) -> str:
        names = Texts("", "").read(value)
        if not names:
            raise ValueError("one column or several")
        return names[0] if len(names) == 1 else comma_list(names)


class Auto(Kind[bool | str]):
    """True, false, or "auto" to let the data decide."""

    def read(self, value: object) -> bool | str:
        words: dict[str, bool | str] = {"auto": "auto", "true": True, "false": False}
        if not (isinstance(value, str) or _is_bool(value)) or str(value).lower() not in words:
            raise ValueError("auto, true or false")
        return words[str(value).lower()]

    def as_typed(self, value: bool | str) -> Typed:
        return str(value).lower()


class AutoOrNames(Kind[bool | str | list[str]]):
    def read(self, value: object) -> bool | str | list[str]:
        try:
            return Auto("", "").read(value)
        except ValueError:
            return Names("", "").read(value)

    def as_typed(self, value: bool | str | list[str]) -> Typed:
        return comma_list(value) if isinstance(value, list) else str(value).lower()


class Pairs(Kind[dict[str, T]]):
    """A mapping, or texts such as sex=0,bmi=2."""

    repeatable = True

    def read(self, value: object) -> dict[str, T]:
        if isinstance(value, Mapping):
            return {"" if key is None else as_text(key): self._read_one(item) for key, item in value.items()}
        return self._parse([Text("", "").read(text) for text in _several(value)])

    def _read_one(self, value: object) -> T:
        raise NotImplementedError

    def _parse(self, texts: list[str]) -> dict[str, T]:
        pairs = [item.rpartition("=") for text in texts for item in items(text)]
        if not all(key for key, _, _ in pairs):
            raise ValueError(f"a list of {self.metavar}")
        return {key.strip(): self._read_one(value.strip()) for key, _, value in pairs}

    def as_typed(self, value: dict[str, T]) -> Typed:
        return [comma_list(f"{key}={as_text(item)}" for key, item in value.items())]


class Factors(Pairs[float]):
    def _read_one(self, value: object) -> float:
        return numbers(value, "a list of columns with a number, 0 or more, for each, as in sex=0,bmi=2")[0]


class NamedColumns(Pairs[str]):
    def _read_one(self, value: object) -> str:
        return Text("", "").read(value)


class Groups(Pairs[list[str]]):
    """A name and a list in each text: lipids=hdl,ldl."""

    def _read_one(self, value: object) -> list[str]:
        return Names("", "").read(value)

    def _split(self, text: str) -> tuple[str, str]:
        name, equals, members = text.partition("=")
        if not (equals and items(members)):
            raise ValueError("like lipids=hdl,ldl")
        return name, members

    def _parse(self, texts: list[str]) -> dict[str, list[str]]:
        groups: dict[str, list[str]] = {}
        for name, members in map(self._split, texts):
            groups.setdefault(name, []).extend(items(members))
        return groups

    def as_typed(self, value: dict[str, list[str]]) -> list[str]:
        return [f"{name}={comma_list(members)}" for name, members in value.items()]


class Codes(Groups):
    """Codes by column. Those under the empty name hold in all columns."""

    def _split(self, text: str) -> tuple[str, str]:
        column, equals, codes = text.partition("=")
        # In <=5 the sign belongs to the code.
        return (column, codes) if equals and not column.endswith(("<", ">")) else ("", text)

    def as_typed(self, value: dict[str, list[str]]) -> list[str]:
        return [text[1:] if text[0] == "=" and text.count("=") == 1 else text for text in super().as_typed(value)]

    def as_plain(self, value: dict[str, list[str]]) -> object:
        return self.as_typed(value)


def numbers(value: object, expected: str) -> list[float]:
    """One finite number or several, none negative."""
    values = [_number(item, expected) for item in (value.split(",") if isinstance(value, str) else _several(value))]
    if not values or not all(0 <= number < math.inf for number in values):
        raise ValueError(expected)
    return values


def must_be(name: str, expected: object, value: object) -> InputError:
    from pandas.api.types import is_scalar

    shown = repr(value) if is_scalar(value) or isinstance(value, list) else f"a {type(value).__name__}"
    return InputError(f"`{name}` must be {expected}, but is {shown[:200]}.")


def _is_bool(value: object) -> bool:
    import numpy as np

    return isinstance(value, bool | np.bool_)


def _number(value: object, expected: str) -> float:
    try:
        if isinstance(value, str | Integral | Real) and not isinstance(value, bool):
            return float(value)
    except (ValueError, OverflowError):
        pass
    raise ValueError(expected)


def _several(value: object) -> list[object]:
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
