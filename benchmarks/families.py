"""Families of lines: a vector step, a reset to a new line, and `family_score`."""

import time
from collections.abc import Callable, Iterator

import gymnasium as gym
import numpy as np
from measuring import alternating
from results import Result, ratio
from threadpoolctl import threadpool_limits

import agents
from buffer_env import Family, load_family, load_line
from buffer_env.dynamics.packing import pack
from buffer_env.dynamics.physics import Physics
from exact_solver import solve

QUICK = True
COPIES = 256
LINES = 64


def repeated(count: int, work: Callable[[], object]) -> Callable[[], float]:
    """It gives the CPU seconds of one call."""

    def timed() -> float:
        started = time.process_time()
        for _ in range(count):
            work()
        return (time.process_time() - started) / count

    return timed


def stepping(line: object, observations: str = "plain") -> Callable[[], float]:
    form = {"observations": observations, "max_episode_steps": -1}
    envs = gym.make_vec("BufferLine-v0", COPIES, line=line, **form)
    envs.reset(seed=0)
    actions = np.random.default_rng(0).integers(envs.single_action_space.n, size=COPIES)
    return repeated(500, lambda: envs.step(actions))


def families() -> Iterator[Result]:
    family = load_family("varied")
    rng = np.random.default_rng(0)
    times = alternating(21, stepping(family), stepping(family.base), own_clock=True)
    yield ratio(f"a vector step, {COPIES} lines of `varied` / one line", *times, "<=", 2)
    sized = Family(family.base, family.ranges | {"buffer.capacity": (2, 20)})
    times = alternating(21, *(stepping(s, "features") for s in (sized, sized.base)), own_clock=True)
    yield ratio("the same with features, where capacities vary too", *times, "<=", 2)

    def loading() -> None:
        changes = {key: rng.uniform(*ends) for key, ends in family.ranges.items()}
        pack(Physics(load_line(family.base, changes)))

    env = gym.make("BufferLine-v0", line=family)
    times = alternating(11, repeated(20, env.reset), repeated(20, loading), own_clock=True)
    yield ratio("a reset to a new line / loading it and building its tables", *times, "<=", 1.5)

    policy = solve(family.centre).policy
    unseen = iter([family.sample(LINES, rng) for _ in range(8)])

    def together() -> object:
        return agents.family_score(family, policy, next(unseen)).mean_gap_percent

    def apart() -> object:
        return [agents.score(line, policy).gap_percent for line in next(unseen)]

    with threadpool_limits(1):
        times = alternating(3, repeated(1, together), repeated(1, apart), own_clock=True)
    yield ratio(f"the gaps on {LINES} new lines, `family_score` / `score`", *times, "<=", 0.5)
