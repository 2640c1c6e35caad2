"""The command `solve`: the optimal policy and its worth."""

import time
from pathlib import Path
from typing import Annotated

from typer import Option

from buffer_env import save_policy
from buffer_lab.cli import options as o
from buffer_lab.cli.outputs import check_outputs
from buffer_lab.cli.terminal import show_json, show_table, tell
from buffer_lab.notes import units_of
from buffer_lab.text import amount, counted, criterion, rate
from exact_solver.solution import METHODS


def solve(
    line_name: o.LineName = "paper",
    out: Annotated[
        Path | None, Option(metavar="POLICY", help="Save the optimal policy, as in best.npz.")
    ] = None,
    discount: o.Discount = None,
    horizon: o.Horizon = None,
    method: Annotated[
        str,
        Option(metavar="NAME", help=f"{METHODS[0]}, or as a cross-check {METHODS[1]} or paper."),
    ] = METHODS[0],
    as_json: o.Json = False,
    changes: o.Changes = None,
    rescale_rows: o.Rescale = False,
) -> None:
    """Find the optimal policy and g*, its average revenue after costs.

    With --discount or --horizon, find the best total from new machines and empty buffers.
    """
    line = o.read_line(line_name, changes, rescale_rows)
    check_outputs([out], line)
    started = time.perf_counter()
    solution = o.solve_showing_progress(line, method, discount, horizon)
    seconds = time.perf_counter() - started
    if out:
        save_policy(solution.policy, out)
    total, method = criterion(discount, horizon), "backward-induction" if horizon else method
    worth = solution.value if total else solution.gain
    if as_json:
        found = {"value": worth, "discount": discount, "horizon": horizon}
        show_json(
            (found if total else {"gain": worth})
            | {key: getattr(solution, key) for key in ("lower", "upper", "iterations")}
            | {"states": line.states, "seconds": seconds, "method": method, "units": units_of(line)}
        )
    else:
        low, high = (amount(bound, worth, 9) for bound in (solution.lower, solution.upper))
        rows = [
            ("line", f"{line.name} ({counted(line.states, 'state')})"),
            ("value", f"{amount(worth, worth, 6)} {total}")
            if total
            else ("g*", rate(worth, line.period, worth, 6)),
            ("proven bounds", f"{low} to {high}"),
            ("method", f"{method}, {counted(solution.iterations, 'iteration')}, {seconds:.2f} s"),
        ]
        show_table(["", ""], rows, left=2)
    if out:
        tell(f"Wrote {out}.")
