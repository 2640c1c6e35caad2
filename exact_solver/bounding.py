"""`bound`: what no policy can beat, by the tightest method that is in reach."""

import contextlib
import math
from collections.abc import Callable
from numbers import Real

from numpy.typing import ArrayLike

from buffer_env import InputError, Layout, Line, load_line
from buffer_env.dynamics.physics import Physics
from buffer_env.line import LineLike
from exact_solver.algorithms.protocols import NotConverged
from exact_solver.answers import Bound
from exact_solver.bounds.search import Search
from exact_solver.hidden.one_by_one import are_apart, bound_one_by_one
from exact_solver.hidden.renewal import check_phases
from exact_solver.hidden.revealed import extra_points, revealed_optimum
from exact_solver.model import is_solvable
from exact_solver.solving import solve

MOST_EFFORT = 100
_MOST_STATES_IN_SIGHT = 2e6

BoundProgress = Callable[[float, Bound], None]  # The share of the work done, and the best so far.


def bound(
    line: LineLike = "paper",
    *,
    effort: float = 1,
    exact: bool = True,
    start: ArrayLike | None = None,
    progress: BoundProgress | None = None,
) -> Bound:
    """A proven bound on every policy's long-run average reward, for a line of any size.

    Where the line can be solved, it is g*, unless `exact` is False. `effort` scales the work.
    `start` is the observation that runs begin in, by default new machines and empty buffers.
    `progress` receives the share of the work that is done, and the best bound so far.
    """
    line = load_line(line)
    effort = check_effort(effort)
    if start is not None:
        Layout(line).locate(start)
    with contextlib.suppress(NotConverged):
        if exact and is_solvable(line):
            best = solve(line)
            return Bound(best.upper if start is None else best.bounds_from(start)[1], "optimum")
    # A Weibull life always ends, so its start is forgotten. Other wear may never lead to it.
    from_new = start is None or all(group.phases for group in line.groups.values())
    apart = bound_one_by_one(line, effort) if exact and from_new else None
    if apart and are_apart(line):
        return apart
    check_phases(line)
    return _as_a_whole(line, effort, exact, from_new, progress).or_lower(apart)


def _as_a_whole(
    line: Line, effort: float, exact: bool, from_new: bool, progress: BoundProgress | None
) -> Bound:
    """It holds from every state, unless one `from_new` is asked for."""
    if exact and line.hidden and extra_points(line, effort):
        return revealed_optimum(line, effort, from_new=from_new)[2]
    known = line.with_known_conditions()
    with contextlib.suppress(NotConverged):
        if exact and line.hidden and is_worth_solving(known, effort):
            optimum = solve(known)
            upper = optimum.upper if from_new else optimum.bounds_from()[1]
            return Bound(upper, "optimum", assumes_known=True)

    best = Bound(math.inf, "machines", line.hidden)
    with contextlib.suppress(MemoryError):  # The best so far is a proof too.
        for share, upper in Search(Physics(known), effort):
            if upper < best.upper:
                best = Bound(upper, "windows" if share else "machines", line.hidden)
            if progress:
                progress(share, best)
    return best


def is_worth_solving(known: Line, effort: float) -> bool:
    """Whether to solve a line whose hidden conditions were put in sight, for a bound alone."""
    return is_solvable(known) and known.states <= _MOST_STATES_IN_SIGHT * effort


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
        "and 4 may take some minutes."
    )
