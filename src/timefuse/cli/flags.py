"""Turn groups of options into a command's flags, and lay out its help."""

import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from timefuse.options.group import Group, by_heading, flag, kinds_of, usage
from timefuse.options.kinds import Switch

_ALL = "help_all"
# A command with more flags than this shows only the common ones under --help.
_ONE_SCREEN = 16


def with_flags(command: Callable[..., None], prepare: Callable[[], None]) -> Callable[..., None]:
    """Show Typer a command's `options` as a flag for each field. `prepare` is called once the flags are read."""
    arguments = dict(inspect.signature(command).parameters)
    group: type[Group] = arguments.pop("options").annotation
    kinds, parameters = kinds_of(group), list(arguments.values())

    def add(name: str, holds: object, option: object) -> None:
        annotation = Annotated[holds, option]  # type: ignore[valid-type]
        parameters.append(inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation))

    for name, kind in kinds.items():
        spelt = f"{flag(name)}/{flag(name, False)}" if getattr(kind, "two_way", False) else flag(name)
        holds = bool | None if isinstance(kind, Switch) else list[str] | None if kind.repeatable else str | None
        add(name, holds, typer.Option(spelt, metavar=kind.metavar or None))
    if len(kinds) > _ONE_SCREEN:
        add(_ALL, bool | None, typer.Option("--help-all", help="Show every option.", is_eager=True, callback=_show_all))

    def run(**values: Any) -> None:
        options = group.read_typed({name: _given(values[name]) for name in kinds})
        prepare()
        command(*(values[name] for name in arguments), options)

    run.__name__, run.__doc__ = command.__name__, command.__doc__
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    vars(run).update(__signature__=inspect.Signature(parameters), group=group)
    return run


def argument(metavar: str) -> Any:
    return typer.Argument(metavar=metavar, show_default=False)


def _given(value: object) -> object:
    return None if value in ([], ()) else value


def _show_all(context: typer.Context, asked: bool) -> None:
    if asked:
        context.meta[_ALL] = True
        typer.echo(context.get_help())
        raise typer.Exit


class Command(TyperCommand):
    """Plain columns: Typer's boxes would fill a screen with half as many flags."""

    def format_help(self, ctx: Any, formatter: Any) -> None:
        group: type[Group] = vars(self.callback)["group"]
        kinds = kinds_of(group)
        short = len(kinds) > _ONE_SCREEN and not ctx.meta.get(_ALL)
        self.format_usage(ctx, formatter)
        summary, _, more = inspect.cleandoc(self.help or "").partition("\n\n")
        formatter.write_text(summary if short or not more else f"{summary}\n\n{more}")
        common = {name: kind for name, kind in kinds.items() if kind.common}
        sections = {"Options (--help-all shows the rest)": common} if short else by_heading(group)
        for title, section in sections.items():
            with formatter.section(title):
                formatter.write_dl([(usage(name, kind), kind.help) for name, kind in section.items()])
        if self.epilog:
            formatter.write(f"\nExample:\n  {self.epilog}\n")
