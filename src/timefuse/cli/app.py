"""Gather the commands, and turn what can go wrong into one message and an exit status."""

from importlib import import_module
from typing import Annotated, Any

import typer

import timefuse
from timefuse.cli import compare, demo, fit, inspect, predict, terminal, validate
from timefuse.cli.flags import Command, with_flags
from timefuse.cli.signals import loading_libraries
from timefuse.errors import InputError

_BAD_INPUT, _INTERRUPTED = 2, 130
# Typer exports no name for this class, which is Click's or its own copy, depending on the release.
_UsageError: Any = typer.BadParameter.__base__


def _load_libraries() -> None:
    """Help and a mistyped flag do without them, so `cli/` and `options/` import them only inside functions."""
    with loading_libraries():
        import_module("timefuse.loading")


def _prepare_demo() -> None:
    """No study file can limit its cores, so the solver may compile from the very start."""
    with loading_libraries():
        import_module("timefuse.warm_up").compile_ahead()
    _load_libraries()


app = typer.Typer(
    add_completion=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["--help", "-h"]},
    epilog="Start with 'timefuse demo', or with 'timefuse inspect FILE' for your own data.",
)
for _command, _example in (
    (demo.demo, None),
    (inspect.inspect, inspect.EXAMPLE),
    (fit.fit, fit.EXAMPLE),
    (predict.predict, predict.EXAMPLE),
    (validate.validate, validate.EXAMPLE),
    (compare.compare, compare.EXAMPLE),
):
    _prepare = _prepare_demo if _command is demo.demo else _load_libraries
    app.command(cls=Command, epilog=_example)(with_flags(_command, _prepare))


def _show_version(asked: bool) -> None:
    if asked:
        terminal.say(f"timefuse {timefuse.__version__}")
        raise typer.Exit


@app.callback()
def _overview(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Find what predicts an outcome in a cohort, and at which ages that changes."""


def run(words: list[str]) -> int:
    try:
        with terminal.plain_warnings():
            command = typer.main.get_command(app)
            status = command.main(words or ["--help"], prog_name="timefuse", standalone_mode=False)
    except _UsageError as error:
        path = error.ctx.command_path if error.ctx else "timefuse"
        message = f"{error.format_message()} See '{path} --help'."
    except InputError as error:
        message = error.marked
    except OSError as error:
        message = f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror or error}."
    except MemoryError:
        message = "Memory ran out. Try `jobs=1`, a larger `time_step`, or fewer predictors (`exclude`)."
    else:
        if status == _INTERRUPTED:
            raise KeyboardInterrupt
        return int(status or 0)
    for line in f"Error: {message}".split("\n"):
        terminal.notify(line)
    return _BAD_INPUT
