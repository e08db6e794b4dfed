"""The public interface as lines of text, each of which is a promise."""

import inspect
from dataclasses import fields, is_dataclass
from functools import cached_property

import typer

import timefuse
from timefuse import plots
from timefuse.cli.app import app


def _parameters(name, function):
    yield name
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        position = f"{place}:" if parameter.kind is parameter.POSITIONAL_OR_KEYWORD else ""
        default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
        if parameter.name != "self":
            yield f"{name}({position}{parameter.name}{default})"


def public_objects():
    return {name: getattr(module, name) for module in (timefuse, plots) for name in module.__all__}


def surface():
    for name, thing in public_objects().items():
        if is_dataclass(thing):
            properties = inspect.getmembers(thing, lambda member: isinstance(member, property | cached_property))
            members = [*(field.name for field in fields(thing)), *dict(properties)]
            yield from (f"{name}.{member}" for member in members if not member.startswith("_"))
        elif inspect.isclass(thing) and issubclass(thing, Exception):
            yield f"{name}({thing.__base__.__name__})"
        else:
            # Users get an Analysis from `analyse`, and never build one.
            yield from [name] if thing is timefuse.Analysis else _parameters(name, thing)
            for member, method in inspect.getmembers(thing, inspect.isroutine) if inspect.isclass(thing) else ():
                if not member.startswith(("_", "set_")) and method.__module__.startswith("timefuse"):
                    yield from _parameters(f"{name}.{member}", method)
    for name, command in typer.main.get_command(app).commands.items():
        for parameter in command.params:
            for flag in (*parameter.opts, *parameter.secondary_opts):
                yield f"timefuse {name} {flag}{' (required)' if parameter.required else ''}"
