"""Commands that write a line out: `init` and `export`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import exact_solver
from buffer_env import save_line
from buffer_lab.cli import options as o
from buffer_lab.cli.outputs import EXPORT, LINE, check_outputs
from buffer_lab.cli.terminal import progress, tell


def init(
    file: Annotated[Path, Argument(metavar="FILE", help="The file to write, as in my-line.toml.")],
    base: Annotated[str, Option(metavar="LINE", help="The line to start from.")] = "paper",
    force: o.Force = False,
    changes: o.Changes = None,
    rescale_rows: o.Rescale = False,
) -> None:
    """Write a commented line file to edit."""
    line = o.read_line(base, changes, rescale_rows)
    check_outputs({LINE: file}, line, force=force)
    save_line(line, file)
    tell(f"Wrote {file}. Edit it, then run: buffer-line solve {file}")


def export(
    out: Annotated[Path, Option(metavar="FILE", help="A .npz (SciPy) or .drn (Storm) file.")],
    line_name: o.LineName = "paper",
    shift: Annotated[
        bool, Option("--shift", help="Raise all rewards above 0, as Storm's LRA query needs.")
    ] = False,
    force: o.Force = False,
    changes: o.Changes = None,
    rescale_rows: o.Rescale = False,
) -> None:
    """Write the line as an explicit MDP for other solvers."""
    line = o.read_line(line_name, changes, rescale_rows)
    check_outputs({EXPORT: out}, line, force=force)
    with progress("Exporting"):
        added = exact_solver.export(line, out, shift=shift)
    tell(f"Wrote {out}.")
    if shift:
        tell(f"Every reward is raised by {added}. Subtract that from a long-run average.")
    elif out.suffix.lower() == ".drn":
        tell("Storm's LRA query may never end where rewards are negative. For it, pass --shift.")
