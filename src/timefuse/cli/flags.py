"""Declare flags in groups that commands share, and read what was typed for them."""

import csv
import inspect
import shlex
from collections.abc import Callable, Collection, Mapping
from dataclasses import is_dataclass
from typing import Any

import typer

from timefuse.errors import InputError


def option(
    panel: str | None,
    metavar: str | None,
    help: str,
    *names: str,
    choices: Collection[str] = (),
    least: int | None = None,
    most: int | None = None,
) -> Any:
    """A flag in a panel of the help. Its default is told in `help`, since the library owns most of them."""

    # Typer's own limits would show in the help as "[0<=x<=4294967295]", and squeeze the text.
    def check(value: Any) -> Any:
        if value is None:
            return value
        if choices and value not in choices:
            raise typer.BadParameter(f"{value!r} is not one of {', '.join(choices)}.")
        if least is not None and value < least:
            raise typer.BadParameter(f"it must be at least {least}, but is {value}.")
        if most is not None and value > most:
            raise typer.BadParameter(f"it must be at most {most}, but is {value}.")
        return value

    return typer.Option(
        *names,
        metavar=metavar or " ",  # a switch would otherwise seem to take a "<bool>"
        help=help,
        rich_help_panel=panel,
        show_default=False,
        callback=check if choices or least is not None else None,
    )


def default_of(function: Callable[..., Any], name: str) -> Any:
    return inspect.signature(function).parameters[name].default


def flattened(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer each dataclass argument of a command as that class's fields."""
    own = inspect.signature(command).parameters
    groups = {
        name: inspect.signature(own[name].annotation).parameters
        for name, parameter in own.items()
        if is_dataclass(parameter.annotation)
    }
    parameters = [
        member.replace(kind=inspect.Parameter.KEYWORD_ONLY)
        for name in own
        for member in (groups[name].values() if name in groups else [own[name]])
    ]

    def run(**values: Any) -> None:
        for name, members in groups.items():
            values[name] = own[name].annotation(**{member: values.pop(member) for member in members})
        command(**values)

    run.__name__, run.__doc__ = command.__name__, command.__doc__
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    vars(run)["__signature__"] = inspect.Signature(parameters)
    return run


def flag(name: str, value: Any = None) -> str:
    return ("--no-" if value is False else "--") + name.replace("_", "-")


def as_flag(name: str, value: str | None) -> str:
    name = {"cv": "folds", "random_state": "seed", "n_jobs": "jobs"}.get(name, name)
    if value in (None, "True", "False"):
        return flag(name, value != "False")
    return f"{flag(name)} {shlex.quote(str(value).strip(chr(39)))}"


def given(*groups: Any) -> dict[str, Any]:
    """The flags of these groups that the user typed."""
    return {name: value for group in groups for name, value in vars(group).items() if value is not None and value != []}


def as_typed(options: Mapping[str, Any]) -> str:
    """Options as a shell would take them."""
    words = []
    for name, value in options.items():
        for item in value if isinstance(value, list) else [value]:
            words += [flag(name, item)] if isinstance(item, bool) else [flag(name), str(item)]
    return shlex.join(words)


def refuse(options: Mapping[str, Any], names: str, reason: str) -> None:
    """Stop if any of the space-separated `names` was given where it would have no effect."""
    for name in names.split():
        if name in options:
            raise InputError(f"{flag(name, options[name])} {reason}")


def items(texts: list[str] | None) -> list[str]:
    """The items of comma lists. One that holds a comma is put in double quotes."""
    rows = csv.reader((" ".join(text.splitlines()) for text in texts or ()), skipinitialspace=True)
    return [item.strip() for row in rows for item in row if item.strip()]


def numbers(text: str, name: str, expected: str = "a number or a comma list of numbers") -> list[float]:
    """A comma list of finite numbers, none negative."""
    try:
        values = [float(item) for item in text.split(",")]
    except ValueError:
        raise InputError(f"{flag(name)} must be {expected}, but is {text!r}.") from None
    if not all(0 <= value < float("inf") for value in values):
        raise InputError(f"{flag(name)} must be finite and not negative, but is {text!r}.")
    return values


def span(text: str | None) -> float | str | None:
    """A length of time: a number, or else text such as "26W" for the library to read."""
    try:
        return None if text is None else int(text) if text.isdecimal() else float(text)
    except ValueError:
        return text
