"""Roughly how long an answer takes, to within a factor of about three on a laptop's two cores."""

import math

from buffer_env import Line
from buffer_env.dynamics.physics import Physics
from exact_solver.bounds.search import SECONDS_PER_WORK, Search
from exact_solver.hidden.revealed import extra_points
from exact_solver.model import is_solvable


def expected_seconds(line: Line, method: str = "auto", effort: float = 1) -> float:
    """Of `plan`, once all is compiled."""
    if method == "auto" and is_solvable(line):
        return _solving(line)
    machines = sum(stage.machines for stage in line.stages)
    tuning = (1.5 if line.hidden else 0.25) * min(len(line.stages), 6) * machines
    if line.hidden and extra_points(line, effort):
        return 3 * (machines - 1) * effort + (machines > 1) * tuning + 2
    known = line.with_known_conditions()
    improving = 0 if line.hidden else 1.5 * machines * effort
    if method == "auto" and is_solvable(known):
        return tuning + _solving(known)
    return tuning + improving + SECONDS_PER_WORK * Search(Physics(known), effort).work


def _solving(line: Line) -> float:
    """Slow wear and many groups both take more, and dearer, iterations."""
    decisions = line.states << sum(stage.can_pause for stage in line.stages)
    life = max(min(group.life, 1000) for group in line.groups.values())
    return 5e-7 * decisions * len(line.groups) * max(1, math.log(life) / 2)
