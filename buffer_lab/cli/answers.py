"""Getting a line's answer, or a policy, while saying how long that takes and how far it is."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from agents import get_policy, plan
from agents.dispatch import expected_seconds
from agents.planning.planner import PlanProgress
from buffer_env import Line
from buffer_env.policies import Policy
from buffer_lab.cli.terminal import progress, tell
from buffer_lab.plans import kept_plan, stored_plan
from buffer_lab.text import amount, counted, waiting_time
from exact_solver import Plan, solve
from exact_solver.bounding import check_effort
from exact_solver.methods import METHODS
from exact_solver.model import is_solvable

_WORTH_SAYING = 3  # Seconds.


def announce(line: Line, work: str, seconds: float) -> None:
    """Say the line's size and the time, if the work is long."""
    if seconds > _WORTH_SAYING:
        machines = counted(sum(stage.machines for stage in line.stages), "machine")
        size = "hidden conditions" if line.hidden else counted(line.states, "state")
        tell(
            f"{line.name} has {machines} and {size}. {work} takes roughly {waiting_time(seconds)}."
        )


def solve_showing_progress(
    line: Line, method: str = METHODS[0], discount: float | None = None, horizon: int | None = None
) -> Any:
    """`solve`, with the iteration and the bounds on show."""
    sought = "g*" if discount is None and horizon is None else "value"
    if is_solvable(line):
        announce(line, "Solving it exactly", expected_seconds(line))
    with progress("Solving") as show:
        return solve(
            line,
            method=method,
            discount=discount,
            horizon=horizon,
            progress=lambda i, low, high: show(
                f"iteration {i}, {low:.6f} <= {sought} <= {high:.6f}", None
            ),
        )


def plan_showing_progress(
    line: Line, store: Path | None, effort: float = 1, seed: int = 0, method: str = "auto"
) -> Plan:
    """`agents.plan`, with the gain and the bound on show. A rehearsal is not kept in the store."""
    check_effort(effort)
    if method == "auto" and (found := stored_plan(line, store, effort, seed)):
        return found
    announce(line, "Planning", expected_seconds(line, method, effort))
    with progress("Planning") as show:
        if method == "auto":
            return kept_plan(line, store, effort, seed, _showing(show))
        return plan(line, method=method, effort=effort, seed=seed, progress=_showing(show))


def read_policy(
    line: Line, name: str | None, trust_pickle: bool, store: Path | None, **criterion: Any
) -> Policy:
    """The policy that POLICY names, by default the best, with a note if it is for other numbers.

    `criterion` is a discount or a horizon, under which 'optimal' is meant.
    """
    if name in (None, "optimal", "plan") and is_solvable(line):
        optimal: Policy = solve_showing_progress(line, **criterion).policy
        return optimal
    if name in (None, "plan"):
        return plan_showing_progress(line, store).policy
    with progress("Preparing the policy"):
        policy = get_policy(line, str(name), trust_pickle=trust_pickle)
    if policy.line != line:
        tell(f"Note: the policy was made for other numbers (the line '{policy.line.name}').")
    return policy


def _showing(show: Callable[[str, float | None], None]) -> Callable[[PlanProgress], None]:
    def report(state: PlanProgress) -> None:
        scale = state.gain or state.upper
        gain = "" if state.gain is None else f", gain about {amount(state.gain, scale)}"
        show(f"{state.activity}{gain}, bound {amount(state.upper, scale)}", state.share)

    return report
