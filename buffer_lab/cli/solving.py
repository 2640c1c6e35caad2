"""The command `solve`: the optimal policy and its worth."""

import time
from pathlib import Path
from typing import Annotated

from typer import Option

from buffer_env import save_policy
from buffer_env.two_stage import SIDES
from buffer_lab.cli import options as o
from buffer_lab.cli.outputs import check_outputs
from buffer_lab.cli.terminal import show_json, show_table, tell
from buffer_lab.text import amount, counted
from exact_solver.solution import METHODS


def solve(
    line_name: o.LineName = "paper",
    out: Annotated[
        Path | None, Option(metavar="POLICY", help="Save the optimal policy, as in best.npz.")
    ] = None,
    method: Annotated[
        str,
        Option(metavar="NAME", help=f"{METHODS[0]}, or as a cross-check {METHODS[1]} or paper."),
    ] = METHODS[0],
    as_json: o.Json = False,
    changes: o.Changes = None,
    rescale_rows: o.Rescale = False,
) -> None:
    """Find the optimal policy and its average revenue g*."""
    line = o.read_line(line_name, changes, rescale_rows)
    check_outputs([out], line_name)
    started = time.perf_counter()
    solution = o.solve_showing_progress(line, method)
    seconds = time.perf_counter() - started
    if out:
        save_policy(solution.policy, out)
    if as_json:
        figures = {key: getattr(solution, key) for key in ("gain", "lower", "upper", "iterations")}
        show_json(figures | {"states": line.states, "seconds": seconds, "method": method})
    else:
        low, high = (amount(bound, solution.gain, 9) for bound in (solution.lower, solution.upper))
        rows = [
            ("line", f"{line.name} ({counted(line.states, 'state')})"),
            ("g*", f"{amount(solution.gain, solution.gain, 6)} a period"),
            ("proven bounds", f"{low} to {high}"),
            ("method", f"{method}, {counted(solution.iterations, 'iteration')}, {seconds:.2f} s"),
        ]
        show_table(["", ""], rows, left=2)
    for name, side in zip(SIDES, line.subsystems, strict=True):
        if side.max_rate < side.nominal_rate:
            tell(
                f"Note: {name}.max_rate ({side.max_rate}) is below its nominal_rate "
                f"({side.nominal_rate}), which limits output. The line 'paper' has that limit, and "
                f"lines based on it inherit it. --set {name}.max_rate={side.nominal_rate} lifts it."
            )
    if out:
        tell(f"Wrote {out}.")
