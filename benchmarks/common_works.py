"""Works that the released commits and today's code can do. Each returns how often it ran."""

import functools
import sys
from collections.abc import Callable

import gymnasium as gym
import numpy as np
from random_lines import random_line
from slow_lines import SLOW_LINES

import agents
import buffer_env
import exact_solver
from exact_solver.solution import Solution

Work = Callable[[], int]

LARGE_LINES = {"five": (5, 20), "six": (6, 50)}  # Machines in each stage, and the capacity.


def line_of(name: str, stretch: int = 1) -> buffer_env.Line:
    """A named, large, slow or random-SEED line.

    `stretch` multiplies the capacity of one that has two stages.
    """
    if stretch > 1:
        line = line_of(name)
        return buffer_env.load_line(line, {"buffer.capacity": line.buffer.capacity * stretch})
    if name.startswith("random-"):
        return random_line(int(name.removeprefix("random-")))
    if name in LARGE_LINES:
        machines, capacity = LARGE_LINES[name]
        sizes = {"upstream.machines": machines, "downstream.machines": machines}
        return buffer_env.load_line("paper", sizes | {"buffer.capacity": capacity})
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


@functools.cache
def load_kernels() -> None:
    """So that no timed solve loads or compiles any."""
    for name in "plant", "workshop", "equal-200":
        exact_solver.solve(line_of(name))


def solving(name: str, stretch: str = "1") -> Work:
    line = line_of(name, int(stretch))
    load_kernels()
    repeats = 5 if line.states < 10_000 else 1  # Or else the first one's cold caches would count.
    return lambda: len([cold_solve(line) for _ in range(repeats)])


def scoring(name: str) -> Work:
    """A plain function of the observation, which asks for PM by the level."""
    line = line_of(name)
    most = buffer_env.Layout(line).actions - 1

    def policy(observation: np.ndarray) -> int:
        return most if observation[-1] > 6 else 0

    return lambda: len([agents.score(line, policy)])


def simulating_score(name: str) -> Work:
    rule = agents.get_policy(name, "run-to-failure")
    return lambda: len([agents.simulated_score(name, rule)])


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


def simulating_rule(name: str) -> Work:
    """Periods under run-to-failure, on a line of any size."""
    rule = agents.get_policy(name, "run-to-failure")
    return lambda: buffer_env.simulate(name, rule, 2 * 10**5, 0, keep_trajectory=False).periods


def recording(name: str) -> Work:
    """Periods under a rule that draws, with their trajectory."""
    rule = buffer_env.MachineRule(name, [0, 0.1, 0.3, 0.5], [0, 0.1, 0.3, 0.5])
    return lambda: buffer_env.simulate(name, rule, 10**6, 0).periods


def _forget_tables() -> None:
    """The one cache of tables has another name in the first release."""
    if today := sys.modules.get("buffer_env.dynamics.group_layout"):
        today.group_layout.cache_clear()
    else:
        sys.modules["buffer_env.subsystem_layout"].subsystem_layout.cache_clear()
