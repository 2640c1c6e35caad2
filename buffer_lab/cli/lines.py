"""Commands that write a line out: `init` and `export`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import exact_solver
from buffer_env import save_line
from buffer_lab.cli.outputs import EXPORT, LINE
from buffer_lab.cli.shared import A_LINE, CHANGES, Given, option, taking
from buffer_lab.cli.terminal import progress, tell


@taking(*CHANGES, "force")
def init(
    given: Given,
    file: Annotated[Path, Argument(metavar="FILE", help="The file to write, as in my-line.toml.")],
    base: Annotated[str, option("--base LINE", "The line to start from.")] = "paper",
) -> None:
    """Write a commented line file to edit."""
    save_line(replace(given, line_name=base).check({LINE: file}), file)
    tell(f"Wrote {file}. Edit it, then run: buffer-line solve {file}")


@taking(*A_LINE, "force")
def export(
    given: Given,
    out: Annotated[Path, option("--out FILE", "A .npz (SciPy) or .drn (Storm) file.")],
    shift: Annotated[
        bool, Option("--shift", help="Raise all rewards above 0, as Storm's LRA query needs.")
    ] = False,
) -> None:
    """Write the line as an explicit MDP for other solvers."""
    line = given.check({EXPORT: out})
    with progress("Exporting"):
        added = exact_solver.export(line, out, shift=shift)
    tell(f"Wrote {out}.")
    if shift:
        tell(f"Every reward is raised by {added}. Subtract that from a long-run average.")
    elif out.suffix.lower() == ".drn":
        tell("Storm's LRA query may never end where rewards are negative. For it, pass --shift.")
