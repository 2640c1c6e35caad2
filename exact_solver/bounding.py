"""`bound`: what no policy can beat, by the tightest method that is in reach."""

import dataclasses
import math
from collections.abc import Callable
from numbers import Real

from buffer_env import InputError, Line, load_line
from buffer_env.dynamics.physics import Physics
from buffer_env.line import LineLike
from exact_solver.answers import Bound
from exact_solver.bounds.machines import machine_bound
from exact_solver.bounds.search import Search
from exact_solver.hidden.revealed import extra_points
from exact_solver.hidden.solving import revealed_optimum
from exact_solver.model import is_solvable
from exact_solver.solution import solve

MOST_EFFORT = 100

BoundProgress = Callable[[float, Bound], None]  # The share of the work done, and the best so far.


def bound(
    line: LineLike = "paper",
    *,
    effort: float = 1,
    exact: bool = True,
    progress: BoundProgress | None = None,
) -> Bound:
    """A proven bound on every policy's long-run average reward, for a line of any size.

    Where the line can be solved, it is g*, unless `exact` is False. `effort` scales the work.
    `progress` receives the share of the work that is done, and the best bound so far.
    """
    line = load_line(line)
    effort = check_effort(effort)
    if exact and is_solvable(line):
        return Bound(solve(line).upper, "optimum")
    if exact and line.hidden and extra_points(line, effort):
        return revealed_optimum(line, effort)[2]
    known = line.with_known_conditions()
    if exact and is_solvable(known):
        return Bound(solve(known).upper, "optimum", assumes_known=True)

    best = Bound(math.inf, "machines", line.hidden)
    for share, upper in Search(Physics(known), effort):
        if upper < best.upper:
            best = dataclasses.replace(best, upper=upper, method="windows" if share else "machines")
        if progress:
            progress(share, best)
    return best


def bound_by_machines(line: Line) -> Bound:
    """The loosest bound, which takes no time to speak of."""
    upper = machine_bound(Physics(line.with_known_conditions())).upper
    return Bound(upper, "machines", line.hidden)


def check_effort(effort: object) -> float:
    """The factor on the default work, refused unless it is within the limits."""
    if (
        isinstance(effort, Real)
        and not isinstance(effort, bool)
        and 0.01 <= float(effort) <= MOST_EFFORT
    ):
        return float(effort)
    raise InputError(
        f"effort must be a number from 0.01 to {MOST_EFFORT}, not {effort!r}. 1 is the default, "
        "and 4 takes about four times as long."
    )
