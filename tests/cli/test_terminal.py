"""What a terminal shows, and what a pipe does not get."""

import ctypes
import sys

import pytest

from timefuse.cli import main, terminal
from timefuse.progress import stage


def test_progress_shows_on_a_terminal_only(monkeypatch, capsys):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("FORCE_COLOR", "1")  # makes Rich take any stream for a terminal
    with stage("Fitting"):
        pass
    assert capsys.readouterr() == ("", "")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    with stage("Fitting"):
        pass
    assert "Fitting" in capsys.readouterr().err


def test_lines_break_between_words_on_a_terminal_only(monkeypatch, capsys):
    monkeypatch.setenv("COLUMNS", "20")
    line = "run again with --outer-folds [red]"
    terminal.say(line)
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    terminal.say(line)
    terminal.show_command(line)
    assert capsys.readouterr().out.splitlines() == [line, "run again with", "  --outer-folds", "  [red]", f"  {line}"]


@pytest.mark.parametrize("compiler_fails", [True, False])
def test_ctrl_c_in_a_callback_of_the_compiler_still_interrupts(compiler_fails):
    @ctypes.CFUNCTYPE(None)
    def callback():
        raise KeyboardInterrupt

    def compile_solver():
        callback()
        if compiler_fails:
            raise RuntimeError("no compiled object yet")

    with pytest.raises(KeyboardInterrupt), stage("Fitting"):
        compile_solver()


def test_help_shows_no_value_after_a_switch_and_no_ranges(capsys):
    assert main(["fit", "--help-all"]) == 0
    text = capsys.readouterr().out
    assert "<=" not in text
    assert "--intervals" in text
    assert [line for line in text.splitlines() if "<bool>" in line and "--help" not in line] == []


@pytest.mark.parametrize("command", ["fit", "inspect", "predict", "validate", "compare", "demo"])
def test_the_help_fits_one_screen(command, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    assert main([command, "--help"]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) <= 24
    assert max(map(len, lines)) <= 80
