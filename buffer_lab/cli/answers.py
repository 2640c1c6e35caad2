"""Getting a line's answer, or a policy, while saying how long that takes and how far it is."""

from pathlib import Path
from typing import Any

from agents import get_policy
from agents.dispatch import expected_seconds
from agents.planning.planner import PlanProgress
from buffer_env import Line
from buffer_env.policies import Policy
from buffer_lab.cli.terminal import progress, tell
from buffer_lab.plans import kept_plan, stored_plan
from buffer_lab.text import amount, counted, waiting_time
from exact_solver import Plan

_WORTH_SAYING = 3  # Seconds.


def size_of(line: Line) -> str:
    """Such as '3,969 states'."""
    return "hidden conditions" if line.hidden else counted(line.states, "state")


def announce(line: Line, work: str, seconds: float) -> None:
    """Say the line's size and the time, if the work is long."""
    if seconds > _WORTH_SAYING:
        machines = counted(sum(stage.machines for stage in line.stages), "machine")
        time = waiting_time(seconds)
        tell(f"{line.name} has {machines} and {size_of(line)}. {work} takes roughly {time}.")


def plan_showing_progress(
    line: Line, store: Path | None, effort: float = 1, seed: int = 0, method: str = "auto"
) -> Plan:
    """`agents.plan`, from the store or with the gain and the bound on show."""
    seconds = expected_seconds(line, method, effort)
    if found := stored_plan(line, store, method=method, effort=effort, seed=seed):
        return found
    announce(line, "Planning", seconds)
    with progress("Planning") as show:

        def report(state: PlanProgress) -> None:
            scale = state.gain or state.upper
            gain = "" if state.gain is None else f", gain about {amount(state.gain, scale, 3)}"
            show(f"{state.activity}{gain}, bound {amount(state.upper, scale, 3)}", state.share)

        return kept_plan(line, store, report, method=method, effort=effort, seed=seed)


def read_policy(
    line: Line, name: str | None, trust_pickle: bool, store: Path | None, **options: Any
) -> Policy:
    """The policy that POLICY names, by default the best, with a note if it is for other numbers.

    `options` are those of `agents.get_policy`.
    """
    if name in (None, "plan") and all(value is None for value in options.values()):
        return plan_showing_progress(line, store).policy
    with progress("Preparing the policy"):
        policy = get_policy(line, name or "plan", trust_pickle=trust_pickle, **options)
    if policy.line != line:
        tell(f"Note: the policy was made for other numbers (the line '{policy.line.name}').")
    return policy
