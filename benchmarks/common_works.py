"""Works that both the released commit and today's code can do. Each returns how often it ran."""

import sys
from collections.abc import Callable

import gymnasium as gym
import numpy as np
from slow_lines import SLOW_LINES

import buffer_env
import exact_solver
from exact_solver.solution import Solution

Work = Callable[[], int]


def line_of(name: str, stretch: int = 1) -> buffer_env.Line:
    """A named or slow line. `stretch` multiplies the capacity of one that has two stages."""
    if stretch > 1:
        line = line_of(name)
        return buffer_env.load_line(line, {"buffer.capacity": line.buffer.capacity * stretch})
    if name not in SLOW_LINES:
        return buffer_env.load_line(name)
    paper, (lives, rates, capacity, holding, speed) = buffer_env.load_line(), SLOW_LINES[name]
    changes = {"buffer.capacity": capacity, "buffer.holding_cost": holding}
    for side, life, rate in zip(("upstream", "downstream"), lives, rates, strict=True):
        group, pace = getattr(paper, side), 2 / life  # On `paper`, one lasts about two periods.
        for key in "wear_loaded", "wear_idle":
            changes[f"{side}.{key}"] = (1 - pace) * np.eye(5) + pace * np.array(getattr(group, key))
        for job in "preventive", "corrective":
            changes[f"{side}.{job}.success"] = speed * getattr(group, job).success
        changes |= {f"{side}.nominal_rate": rate, f"{side}.max_rate": rate}
    return buffer_env.load_line(paper, changes)


def cold_solve(line: buffer_env.Line) -> Solution:
    """`solve` with every table built anew."""
    _forget_tables()
    return exact_solver.solve(line)


def solving(name: str, stretch: str = "1") -> Work:
    line = line_of(name, int(stretch))
    repeats = 5 if line.states < 10_000 else 1  # Or else the first one's cold caches would count.
    return lambda: len([cold_solve(line) for _ in range(repeats)])


def evaluating(name: str) -> Work:
    """The optimal table, with every other table built anew."""
    line = line_of(name)
    table = exact_solver.solve(line).policy.table

    def work() -> int:
        for _ in range(5):
            _forget_tables()
            exact_solver.evaluate(line, table)
        return 5

    return work


def stepping(name: str, line: str = "") -> Work:
    """Through `gym.make`, with random actions and resets."""
    env = gym.make(name, **{"line": line} if line else {})
    env.reset(seed=0)
    env.action_space.seed(0)
    actions = [int(env.action_space.sample()) for _ in range(5000)]

    def work() -> int:
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()
        return len(actions)

    return work


def stepping_many(name: str, line: str = "") -> Work:
    """1,024 copies through `gym.make_vec`."""
    options = {"line": line} if line else {}
    envs = gym.make_vec(name, 1024, vectorization_mode="vector_entry_point", **options)
    envs.reset(seed=0)
    envs.action_space.seed(0)
    actions = [envs.action_space.sample() for _ in range(500)]

    def work() -> int:
        for batch in actions:
            envs.step(batch)
        return len(actions)

    return work


def simulating(name: str) -> Work:
    """Periods under the optimal policy."""
    policy = exact_solver.solve(name).policy
    return lambda: buffer_env.simulate(name, policy, 10**6, 0, keep_trajectory=False).periods


def _forget_tables() -> None:
    """The one cache of tables has another name in the released commit."""
    if today := sys.modules.get("buffer_env.dynamics.group_layout"):
        today.group_layout.cache_clear()
    else:
        sys.modules["buffer_env.subsystem_layout"].subsystem_layout.cache_clear()
