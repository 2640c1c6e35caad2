"""The command `buffer-line`.

Exit codes: 0 success, 1 a mismatch in `reproduce`, 2 bad input, 3 work that could not be finished,
130 Ctrl-C, SIGTERM or a closed terminal.
"""

import atexit
import gc
import math
import shutil
import signal
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from importlib.metadata import version
from typing import Annotated, Any

import typer
from pydantic_core import PydanticSerializationError
from typer.core import TyperCommand, TyperGroup

from buffer_env import InputError
from buffer_lab.cli import advice, learning, lines, policies, solving, studies
from buffer_lab.cli.terminal import plain_warnings, safe_streams, say, tell
from buffer_lab.workers import WorkersLost
from exact_solver import NotConverged

_ENDING_SIGNALS = ("SIGTERM", "SIGHUP")
_ECHO_SECONDS = 5
_PANEL_COLUMNS = 80


class _Help:
    """How the program and each of its commands show their help."""

    rich_markup_mode: Any

    def get_params(self, ctx: Any) -> Any:
        parameters = super().get_params(ctx)  # type: ignore[misc]
        for parameter in parameters:
            if getattr(parameter, "is_flag", False):
                parameter.metavar = ""  # Typer would show <bool>, as if it took a value.
        return parameters

    def format_help(self, ctx: Any, formatter: Any) -> None:
        if shutil.get_terminal_size().columns < _PANEL_COLUMNS:
            self.rich_markup_mode = None  # Plain help wraps, where panels cut names short.
        super().format_help(ctx, formatter)  # type: ignore[misc]


class _Command(_Help, TyperCommand):
    pass


class _Group(_Help, TyperGroup):
    pass


app = typer.Typer(
    cls=_Group,
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode="markdown",
    context_settings={"help_option_names": ["-h", "--help"]},
)

for panel, commands in {
    "Policies": (
        solving.solve,
        advice.advise,
        policies.evaluate,
        policies.simulate,
        policies.structure,
    ),
    "Learning": (learning.train, learning.compare),
    "Studies": (
        studies.report,
        studies.size,
        studies.sweep,
        studies.sensitivity,
        studies.reproduce,
    ),
    "Lines": (lines.init, lines.fit, lines.export),
}.items():
    for command in commands:
        app.command(cls=_Command, rich_help_panel=panel)(command)


def _show_version(asked: bool) -> None:
    if asked:
        say(f"buffer-line {version('buffer-line')}")
        raise typer.Exit


@app.callback()
def _root(
    _: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Optimal maintenance for a line of wearing machines with a buffer. Try: buffer-line solve"""


@contextmanager
def _signals_as_ctrl_c() -> Iterator[None]:
    last = -math.inf

    def interrupt(*_: object) -> None:
        nonlocal last
        # `timeout` sends two in a row, and the second must not cut short the saving of results.
        if time.monotonic() - last > _ECHO_SECONDS:
            last = time.monotonic()
            raise KeyboardInterrupt

    with ExitStack() as restoring:
        if threading.current_thread() is threading.main_thread():
            for number in signal.Signals:
                # `nohup` has chosen to ignore a closed terminal. Windows has no such signal.
                if number.name in _ENDING_SIGNALS and signal.getsignal(number) != signal.SIG_IGN:
                    restoring.callback(signal.signal, number, signal.signal(number, interrupt))
        yield


@safe_streams()
def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command, and turn the errors that a user can act on into a message and a code."""
    # Or else each full collection walks all of Numba, and the last one takes 0.4 s.
    atexit.register(gc.freeze)
    if arguments is None:  # The process is the command's own.
        gc.freeze()
    try:
        with _signals_as_ctrl_c(), plain_warnings():
            app(arguments, prog_name="buffer-line")
    except InputError as error:
        tell(f"Error: {error}")
        sys.exit(2)
    except (NotConverged, WorkersLost) as error:
        tell(f"Error: {error}")
        sys.exit(3)
    except KeyboardInterrupt:  # Before Typer has taken over.
        sys.exit(130)
    except PydanticSerializationError as error:  # It wraps Ctrl-C too, and may keep only its name.
        if KeyboardInterrupt.__name__ not in str(error):
            raise
        sys.exit(130)
    except MemoryError:
        tell("Error: this machine ran out of memory. Use a smaller line, or fewer --jobs.")
        sys.exit(3)
