"""Plans that are kept in a store, so that only the first command on a large line waits for one."""

import dataclasses
from collections.abc import Callable
from typing import Any

from agents import plan
from agents.dispatch import bound_of, expected_seconds
from agents.planning.planner import PlanProgress
from buffer_env import InputError, Line, load_policy
from buffer_env.files import PathLike
from buffer_env.simulation.estimate import Estimate
from buffer_env.sources import source_digest
from buffer_lab.store import Store
from exact_solver import Bound, Plan
from exact_solver.hidden.revealed import extra_points
from exact_solver.model import is_solvable

_QUICK_SECONDS = 5


def stored_plan(
    line: Line, folder: PathLike | None, effort: float = 1, seed: int = 0
) -> Plan | None:
    """The plan that the same code made for this line, effort and seed, if it was kept."""
    if folder is None or not (question := _question(line, effort, seed)):
        return None
    store = Store(folder)
    found = store.get("plan", question)
    if found is None:
        return None
    try:
        policy = load_policy(store.beside("plan", question, ".npz"), line)
    except InputError:
        return None
    estimate = Estimate(**found["estimate"] | {"by_copy": tuple(found["estimate"]["by_copy"])})
    return Plan.simulated(policy, estimate, Bound(**found["bound"]))


def kept_plan(
    line: Line,
    folder: PathLike | None,
    effort: float = 1,
    seed: int = 0,
    progress: Callable[[PlanProgress], None] | None = None,
) -> Plan:
    """`agents.plan`, from the store if it is there, and put there if it is not exact."""
    if found := stored_plan(line, folder, effort, seed):
        return found
    store = None if folder is None or is_solvable(line) else Store(folder)
    made = plan(line, effort=effort, seed=seed, progress=progress)
    if store and made.estimate and (question := _question(line, effort, seed)):
        figures = {"estimate": vars(made.estimate), "bound": dataclasses.asdict(made.bound)}
        store.put("plan", question, figures, made.policy)
    return made


def known_upper(line: Line, folder: PathLike | None = None) -> float | None:
    """The line's bound, if a plan for it is stored or the bound takes only seconds."""
    if found := stored_plan(line, folder):
        return found.upper
    if is_solvable(line):
        return bound_of(line).upper
    known = line.with_known_conditions()
    is_quick = is_solvable(known) and expected_seconds(known) < _QUICK_SECONDS
    return bound_of(line).upper if is_quick or (line.hidden and extra_points(line)) else None


def _question(line: Line, effort: float, seed: int) -> dict[str, Any] | None:
    source = source_digest()
    return (
        {"line": line, "effort": float(effort), "seed": seed, "source": source} if source else None
    )
