"""A group of options: a dataclass whose fields are annotated with their kind. None means not given."""

import inspect
import re
import shlex
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import cache
from typing import Any, Self, TypeVar, get_type_hints

from timefuse.errors import InputError, marked_flags, unknown_name
from timefuse.issues import Fix
from timefuse.options.kinds import Kind, Typed, must_be

_Group = TypeVar("_Group", bound="Group")
_Function = TypeVar("_Function", bound=Callable[..., object])
# The estimators' names for three options, which their messages use.
_ESTIMATORS_NAMES = {"cv": "folds", "random_state": "seed", "n_jobs": "jobs"}


def kinds_of(group: type) -> dict[str, Kind[Any]]:
    return _kinds_of(group)


@cache
def _kinds_of(group: type) -> dict[str, Kind[Any]]:
    hints = get_type_hints(group, include_extras=True)
    return {field.name: hints[field.name].__metadata__[0] for field in fields(group)}


@dataclass(frozen=True, kw_only=True)
class Group:
    @classmethod
    def read(cls, values: Mapping[str, object], where: str = "options") -> Self:
        """From keywords or a study file."""
        return cls._read(values, where, lambda kind, value: kind.read(value))

    @classmethod
    def read_typed(cls, values: Mapping[str, object], where: str = "options") -> Self:
        """From flags, as a command line or `as_typed` gives them."""
        return cls._read(values, where, lambda kind, value: kind.read_typed(value))

    @classmethod
    def _read(cls, values: Mapping[str, object], where: str, read: Callable[[Kind[Any], object], Any]) -> Self:
        kinds, found = kinds_of(cls), {}
        for name, value in values.items():
            if name not in kinds:
                raise unknown_name(_ESTIMATORS_NAMES.get(name, name), kinds, f"{where}, {name!r}", "option")
            try:
                found[name] = None if value is None else read(kinds[name], value)
            except ValueError as expected:
                raise must_be(name, expected, value) from None
        return cls(**found)

    def given(self, group: type | None = None) -> list[str]:
        """The names of the options that have a value, within one group if that is named."""
        return [name for name in kinds_of(group or type(self)) if getattr(self, name, None) is not None]

    def overridden_by(self, other: "Group") -> Self:
        return replace(self, **{name: getattr(other, name) for name in other.given(type(self))})

    def only(self, group: type[_Group]) -> _Group:
        """The part of these options that belongs to one group."""
        return group().overridden_by(self)

    def keywords(self) -> dict[str, Any]:
        """The options that are given. The library owns the defaults of the others."""
        return {name: getattr(self, name) for name in self.given()}

    def as_typed(self, group: type | None = None) -> dict[str, Typed]:
        kinds = kinds_of(type(self))
        return {name: kinds[name].as_typed(getattr(self, name)) for name in self.given(group)}

    def as_flags(self) -> str:
        """As a shell would take them."""
        words = []
        for name, typed in self.as_typed().items():
            for item in typed if isinstance(typed, list) else [typed]:
                if not isinstance(item, bool):
                    words += [flag(name), str(item)]
                elif item or getattr(kinds_of(type(self))[name], "two_way", False):
                    words.append(flag(name, item))
        return shlex.join(words)

    def refuse(self, reason: str) -> None:
        """Stop if any of these options is given, where it would have no effect."""
        for name, value in self.keywords().items():
            if value is not False or getattr(kinds_of(type(self))[name], "two_way", False):
                raise InputError(f"`{name}{f'={value}' if isinstance(value, bool) else ''}` {reason}")


def by_heading(group: type) -> dict[str, dict[str, Kind[Any]]]:
    """The options under the docstrings of the groups that declare them."""
    sections: dict[str, dict[str, Kind[Any]]] = {}
    for name, kind in kinds_of(group).items():
        home = next(base for base in reversed(group.__mro__) if is_dataclass(base) and name in kinds_of(base))
        sections.setdefault(str(home.__doc__), {})[name] = kind
    return sections


def usage(name: str, kind: Kind[Any]) -> str:
    """A flag as the help shows it."""
    spelt = f"--[no-]{flag(name)[2:]}" if getattr(kind, "two_way", False) else flag(name)
    return f"{spelt} {kind.metavar}".strip()


def flag(name: str, on: bool = True) -> str:
    return ("--" if on else "--no-") + name.replace("_", "-")


def as_flag(name: str, value: str | None) -> str:
    """An option of a message, as the command line spells it."""
    name = _ESTIMATORS_NAMES.get(name, name)
    if value in (None, "None", "True", "False"):
        return flag(name, value != "False")
    assert value is not None
    return marked_flags(value) or Fix(name, value.strip("'\"")).as_flags()


def as_keyword(name: str, value: str | None) -> str:
    """An option of a message, as `analyse` spells it."""
    return f"`{_ESTIMATORS_NAMES.get(name, name)}{'' if value is None else '=' + value}`"


def with_keywords(group: type[Group]) -> Callable[[_Function], _Function]:
    """Show a function's `**options` as the group's options, in its signature and at `<options>` in its docstring."""

    def decorate(function: _Function) -> _Function:
        signature, kinds = inspect.signature(function), kinds_of(group)
        own = [parameter for parameter in signature.parameters.values() if parameter.kind is not parameter.VAR_KEYWORD]
        keywords = [inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None) for name in kinds]
        vars(function)["__signature__"] = signature.replace(parameters=[*own, *keywords])
        text = "\n".join(f"{name}\n    {kind.help}" for name, kind in kinds.items())
        text = re.sub(r"--([a-z0-9-]+)", lambda match: f"`{match[1].replace('-', '_')}`", text)
        function.__doc__ = inspect.cleandoc(function.__doc__ or "").replace("<options>", text)
        return function

    return decorate
