"""The commands on narrow terminals with old encodings, and on a system without `resource`."""

import io
import re
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import typer.main

from buffer_lab.cli import app, main, terminal

COMMANDS = typer.main.get_command(app).commands
WIDTH = 60


class Terminal(io.TextIOWrapper):
    def isatty(self):
        return True


@pytest.fixture(params=["ascii", "cp437"])
def shown(request, monkeypatch):
    """What a command prints on a terminal of 60 columns that has this encoding."""

    def shown(command, code=0, columns=WIDTH):
        terminal = Terminal(io.BytesIO(), request.param, write_through=True)
        with monkeypatch.context() as patched:
            patched.setenv("COLUMNS", str(columns))
            patched.setenv("TERM", "dumb")
            patched.setattr(sys, "stdout", terminal)
            patched.setattr(sys, "stderr", terminal)
            with pytest.raises(SystemExit) as exited:
                main(command.split())
        text = terminal.buffer.getvalue().decode(request.param)
        assert (exited.value.code or 0) == code, text
        assert terminal.errors == "strict"
        return text

    return shown


@pytest.mark.parametrize("columns", [WIDTH, 80])
@pytest.mark.parametrize("name", COMMANDS)
def test_help_fits_and_names_every_option_in_full(shown, name, columns):
    text = shown(f"{name} --help", columns=columns)
    assert max(map(len, text.splitlines())) <= columns
    flags = [flag for option in COMMANDS[name].params for flag in option.opts if flag[0] == "-"]
    assert [flag for flag in flags if flag not in text] == []


def test_the_programs_help_names_every_command(shown):
    text = shown("--help")
    assert [name for name in COMMANDS if name not in text] == []


@pytest.mark.parametrize("name", COMMANDS)
def test_a_complaint_about_an_option_prints(shown, name):
    assert r"\u65cb" in shown(f"{name} --旋", code=2)


@pytest.mark.parametrize(
    "command",
    [
        "solve shop.json",
        "evaluate shop.json --policy random",
        "simulate shop.json --periods 2000",
        "structure shop.json",
        "sensitivity shop.json --jobs 1",
    ],
)
def test_results_print_whatever_their_names(shown, files, command):
    assert r"\u65cb" in shown(f"{command} --set name=旋")


def test_a_sign_that_the_terminal_lacks_is_spelt_out(shown):
    text = shown("simulate --periods 2000")
    assert re.search(r"\d (\+/-|±) \d", text)


def test_the_package_runs_without_resource(python):
    program = (
        "import sys; sys.modules['resource'] = None\n"
        "import joblib, agents, buffer_lab.report, buffer_lab.cli\n"
        "buffer_lab.cli.main(['sweep', '--vary', 'buffer.capacity=7,8', '--jobs', '1'])"
    )
    assert "200.92" in python(program).stdout


def test_a_warning_is_shown_once_and_plainly():
    Path("file").touch()
    sweep = "sweep --vary revenue_per_item=150,151 --store file/kept"
    command = [sys.executable, "-m", "buffer_lab", *sweep.split()]
    told = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    [warning] = (row for row in told.splitlines() if "kept" in row)
    assert warning.startswith("Warning: ")


def test_long_work_says_how_long_the_rest_takes(monkeypatch, capsys):
    now = 0
    monkeypatch.setattr(terminal, "time", SimpleNamespace(monotonic=lambda: now))
    with terminal.progress("Simulating") as show:
        for now, share in (0, 0), (20, 0.1), (40, 0.05), (60, 0.45):  # It begins again at 40.
            show(f"at {now}", share)
    assert capsys.readouterr().err.splitlines() == [
        "Simulating: at 20, about 3 min left",
        "Simulating: at 40",
        "Simulating: at 60, about 30 s left",
    ]


def test_ctrl_c_during_the_imports_gives_no_traceback():
    program = """
import signal, sys, _buffer_line_command
signal.signal(signal.SIGINT, signal.default_int_handler)
def interrupt(event, details):
    if event == "import" and details[0] == "numpy":
        signal.raise_signal(signal.SIGINT)
sys.addaudithook(interrupt)
_buffer_line_command.main()
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (130, "Interrupted.\n")
