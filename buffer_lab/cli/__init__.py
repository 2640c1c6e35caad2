"""The command `buffer-line`.

Exit codes: 0 success, 1 a mismatch in `reproduce`, 2 bad input, 3 work that could not be finished,
130 Ctrl-C.
"""

import atexit
import gc
import sys
from collections.abc import Sequence
from importlib.metadata import version
from typing import Annotated

import typer

from buffer_env import InputError
from buffer_lab.cli import fitting, learning, lines, policies, studies
from buffer_lab.cli.terminal import say, tell
from buffer_lab.runner import WorkersLost
from exact_solver import NotConverged

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode="markdown",
    context_settings={"help_option_names": ["-h", "--help"]},
)

for panel, commands in {
    "Policies": (
        policies.solve,
        policies.advise,
        policies.evaluate,
        policies.simulate,
        policies.structure,
    ),
    "Learning": (learning.train, learning.compare),
    "Studies": (studies.report, studies.sweep, studies.sensitivity, studies.reproduce),
    "Lines": (lines.init, fitting.fit, lines.export),
}.items():
    for command in commands:
        app.command(rich_help_panel=panel)(command)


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


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command, and turn the errors that a user can act on into a message and a code."""
    atexit.register(gc.freeze)  # Else the last collection walks all of Numba, for 0.4 s.
    try:
        app(arguments, prog_name="buffer-line")
    except InputError as error:
        tell(f"Error: {error}")
        sys.exit(2)
    except (NotConverged, WorkersLost) as error:
        tell(f"Error: {error}")
        sys.exit(3)
    except MemoryError:
        tell("Error: this machine ran out of memory. Use a smaller line, or fewer --jobs.")
        sys.exit(3)
