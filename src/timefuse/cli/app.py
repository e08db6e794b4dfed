"""Gather the commands, and turn what can go wrong into one message and an exit status."""

import sys
from collections.abc import Sequence
from typing import Annotated, Any

import typer

import timefuse
from timefuse.cli import compare, demo, fit, predict, terminal
from timefuse.cli.flags import as_flag, flattened
from timefuse.errors import InputError, spell_options

_BAD_INPUT, _INTERRUPTED = 2, 130
# Typer exports no name for this class, which is Click's or its own copy, depending on the release.
_UsageError: Any = typer.BadParameter.__base__

app = typer.Typer(
    add_completion=False,
    rich_markup_mode="rich",
    context_settings={"help_option_names": ["--help", "-h"]},
    epilog="Start with: timefuse demo\n\nEach command has its own help, such as: timefuse fit --help",
)
app.command()(flattened(demo.demo))
app.command(epilog=fit.EXAMPLES)(flattened(fit.fit))
app.command(epilog=predict.EXAMPLES)(flattened(predict.predict))
app.command(epilog=compare.EXAMPLES)(flattened(compare.compare))


def _show_version(asked: bool) -> None:
    if asked:
        terminal.say(f"timefuse {timefuse.__version__}")
        raise typer.Exit


@app.callback()
def _overview(
    version: Annotated[
        bool, typer.Option("--version", metavar=" ", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Find what predicts an outcome in a cohort, and at which ages that changes."""


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line.

    Parameters
    ----------
    arguments : list of str, optional
        By default, those of the process.

    Returns
    -------
    int
        The exit status: 0, 2 for bad input or a failed write, or 130 if interrupted.

    Examples
    --------
    >>> main(["--version"])  # doctest: +ELLIPSIS
    timefuse ...
    0
    """
    words = list(sys.argv[1:] if arguments is None else arguments) or ["--help"]
    try:
        status = typer.main.get_command(app).main(words, prog_name="timefuse", standalone_mode=False)
    except _UsageError as error:
        command = error.ctx.command_path if error.ctx else "timefuse"
        message = f"{error.format_message()} See '{command} --help'."
    except InputError as error:
        message = spell_options(str(error), as_flag)
    except OSError as error:
        message = f"The result could not be written: {error.strerror or error}. Check the place given by --out."
    except MemoryError:
        message = "Memory ran out. Try --jobs 1, a larger --time-step, or fewer predictors (--exclude)."
    else:
        if status == _INTERRUPTED:
            terminal.notify("Interrupted.")
        return int(status or 0)
    terminal.notify(f"Error: {message}")
    return _BAD_INPUT
