"""The best way that a line allows: by the exact solver where it is in reach, and else simulated.

This file chooses for plans, tuned rules and learners, and `scoring` chooses for scores. Their
callers read the answers, and never ask which way it went.
"""

import math
from collections.abc import Callable

from agents.planning.planner import PlanProgress, approximate
from agents.registry import AGENTS, Agent
from agents.rules import ThresholdRule, shifts, tuning
from agents.rules.best import best_rule, tuned_rules
from agents.rules.simulated import simulated_measure
from buffer_env import Family, InputError, Layout, Line, MachineRule, load_line
from buffer_env.dynamics.physics import Physics
from buffer_env.errors import check_choice, whole_number
from buffer_env.line import LineLike
from buffer_env.policies import Policy, adopt
from buffer_env.simulation.estimate import shared_values
from buffer_env.simulation.replications import SharedValues, horizon_of
from exact_solver import Plan, methods, solve
from exact_solver.bounding import check_effort, is_worth_solving
from exact_solver.bounds.rounds import SECONDS_PER_WORK
from exact_solver.bounds.search import Search
from exact_solver.hidden.one_by_one import are_apart, solve_one_by_one
from exact_solver.hidden.revealed import extra_points
from exact_solver.model import is_solvable, why_not_exact
from exact_solver.solution import Solution

METHODS = ("auto", "plan", *methods.METHODS)

_QUICK_SECONDS = 5
_SIMULATION_SECONDS = 2
_USUAL_HORIZON = 100
_MOST_SEARCHED_STATES = 1_500_000  # Of a line that a search solves dozens of times.
_MOST_FLAT_ACTIONS = 2**12


def plan(
    line: LineLike = "paper",
    *,
    method: str = METHODS[0],
    effort: float = 1,
    seed: int = 0,
    tighten: bool = True,
    progress: Callable[[PlanProgress], None] | None = None,
    start: Solution | None = None,
) -> Plan:
    """The exact optimum where that is in reach, and otherwise a good policy and a proven bound.

    The policy is then never worse than the best tuned rule, to within the noise of a score. Its
    gain is simulated on random numbers that had no part in choosing it. The same seed gives the
    same answer.

    Args:
        method: "plan" treats a small line as a large one, so that it can be checked against g*.
            A method of `exact_solver.solve` insists on the optimum.
        effort: a factor on the work.
        tighten: if False, the bound is one that takes no extra time, and may be loose.
        progress: receives a `PlanProgress` now and then.
        start: the `optimum` of a similar line's plan, which may save time.
    """
    line = load_line(line)
    check_choice("method", method, METHODS)
    effort = check_effort(effort)
    seed = whole_number("seed", seed, 0)
    if not _is_solved(line, method):
        exact = solve_one_by_one(line) if line.hidden or method != "plan" else None
        return exact or approximate(line, effort, seed, tighten, method != "plan", progress)

    def report(iteration: int, lower: float, upper: float) -> None:
        if progress:
            progress(PlanProgress(f"iteration {iteration}", None, lower, upper))

    method = methods.METHODS[0] if method == "auto" else method
    return Plan.exact(solve(line, method=method, progress=report, start=start), method)


def expected_seconds(line: Line, method: str = METHODS[0], effort: float = 1) -> float:
    """Of `plan`, to within a factor of about three on a laptop's two cores, once it is compiled."""
    effort = check_effort(effort)
    if _is_solved(line, method):
        # Slow wear and many groups both take more, and dearer, iterations.
        decisions = line.states << sum(stage.can_pause for stage in line.stages)
        life = max(min(group.life, 1000) for group in line.groups.values())
        return 5e-7 * decisions * len(line.groups) * max(1, math.log(life) / 2)
    if solve_one_by_one(line):  # It is so quick that to try is the way to tell.
        return 0
    machines = sum(stage.machines for stage in line.stages)
    # A slow line needs longer runs, and a calendar or demand brings more tables.
    slowness = math.sqrt(max(1, horizon_of(line) / _USUAL_HORIZON))
    slowness *= 2 if line.calendar or line.demand else 1
    rules = (1.5 if line.hidden else 0.25) * min(len(line.stages), 6) * machines * slowness
    if line.hidden and extra_points(line, effort):
        return 3 * (machines - 1) * effort + (machines > 1) * rules + 2
    known = line.with_known_conditions()
    if method != "plan" and is_worth_solving(known, effort):
        return rules + expected_seconds(known)
    improving = 0 if line.hidden else 1.5 * machines * effort * slowness
    return rules + improving + SECONDS_PER_WORK * Search(Physics(known), effort).work


def scoring_seconds(line: Line) -> float:
    """As `expected_seconds`, for one policy's gain or one line of a study."""
    return expected_seconds(line) if is_solvable(line) else _SIMULATION_SECONDS


def has_quick_bound(line: Line) -> bool:
    """Whether the line's bound takes no longer than seconds, or than a score does."""
    if line.hidden and (extra_points(line) or are_apart(line)):
        return True
    known = line.with_known_conditions()
    return is_solvable(known) and (not line.hidden or expected_seconds(known) < _QUICK_SECONDS)


def optimal(line: Line, discount: float | None = None, horizon: int | None = None) -> Policy:
    """The solver's policy, for the long-run average or for a total."""
    if not is_solvable(line) and discount is None and horizon is None:
        raise InputError(
            f"The optimal policy of the line '{line.name}' is out of reach: it has "
            f"{why_not_exact(line)}. The policy 'plan' is the best that can be found."
        )
    policy: Policy = solve(line, discount=discount, horizon=horizon).policy
    return policy


def best_threshold(line: Line) -> ThresholdRule:
    """The best constant threshold for each stage."""
    if is_solvable(line):
        return tuning.exactly_best_threshold(line)
    return tuning.best_threshold(line, simulated_measure(line))


def buffer_aware(line: Line) -> ThresholdRule:
    """Thresholds that depend on the level, pause levels, and an order for the crews."""
    if is_solvable(line):
        return tuning.exactly_buffer_aware(line)
    return tuning.buffer_aware(line, simulated_measure(line))


def best_shift(line: Line) -> MachineRule:
    """Limits of grade or of age, with one set for a stage's hours and one for the rest."""
    if is_solvable(line):
        return shifts.exactly_best_shift(line)
    return shifts.best_shift(line, simulated_measure(line))


def reference_policies(line: Line) -> list[str]:
    """The names of those that a leaderboard of the line always has."""
    tuned = tuned_rules(line) + ["best-memoryless"] * line.hidden
    tuned += ["best-every"] * bool(line.calendar)
    return [*["optimal"] * is_solvable(line), *tuned, "run-to-failure", "random"]


def policy_for_variants(line: Line, planned: Callable[[], Plan]) -> Policy | None:
    """The policy to keep on slightly changed lines, unless each can have its own optimum."""
    return None if is_solvable(line) or solve_one_by_one(line) else planned().policy


def values_for_variants(line: Line, policy: Policy) -> SharedValues | None:
    """What the simulations of that policy share, if it needs any."""
    physics = Physics(line)
    return None if is_solvable(line) else shared_values(physics, adopt(physics.layout, policy))


def rule_for_searches(line: Line, start: Line, effort: float) -> MachineRule | None:
    """The rule to simulate variants like `start` under, unless each can have its own optimum."""
    if is_solvable(start) and start.states <= _MOST_SEARCHED_STATES * effort:
        return None
    return best_rule(line)


def forms_for_networks(line: Line) -> dict[str, str]:
    """The environment's `actions` and `observations`: the plain ones, where a network can."""
    if is_solvable(line):
        return {"actions": "flat", "observations": "plain"}
    has_few = Layout(line).actions <= _MOST_FLAT_ACTIONS
    return {"actions": "flat" if has_few else "per-machine", "observations": "features"}


def check_agent(agent: Agent, line: Line | Family) -> None:
    """Refuse a line that the agent cannot learn on."""
    if lack := _lack(agent, line):
        able = " or ".join(name for name, other in AGENTS.items() if not _lack(other, line))
        raise InputError(
            f"The agent '{agent.name}' needs {lack}. Use {able}, or a learner of your own."
        )


def _lack(agent: Agent, line: Line | Family) -> str:
    if isinstance(line, Family):
        return "one line, and not a family" if agent.lines == "exact" else _lack(agent, line.base)
    if agent.lines == "any" or is_solvable(line):
        return ""
    has = f"and the line '{line.name}' has"
    if agent.lines == "exact":
        return f"a table of all states, {has} {why_not_exact(line)}"
    actions = Layout(line).actions
    return f"an output for each flat action, {has} {actions:,}" * (actions > _MOST_FLAT_ACTIONS)


def _is_solved(line: Line, method: str) -> bool:
    return is_solvable(line) if method in ("auto", methods.METHODS[0]) else method != "plan"
