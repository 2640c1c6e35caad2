"""Action values, regret and logs, each beside the plain work that it adds to."""

import time
import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from measuring import alternating
from results import Result, ratio

QUICK = True


def truth() -> Iterator[Result]:
    import gymnasium as gym

    import agents
    from buffer_env import collect, load_line, simulate
    from exact_solver import evaluate, solve

    for name in "paper", "workshop":
        line = load_line(name)
        solving = partial(solve, line)
        rule = agents.get_policy(line, "run-to-failure")
        for kind, answer in ("the optimum", solving), ("a rule", partial(evaluate, line, rule)):
            works = partial(_first_action_values, answer), partial(_seconds, solving)
            times = alternating(15, *works, own_clock=True)
            yield ratio(f"`action_values()` of {kind} on `{name}` / `solve`", *times, "<=", 1)

    single = partial(gym.make, "BufferLine-v0")
    vector = partial(gym.make_vec, "BufferLine-v0")
    for name, make in (
        ("a step", single),
        ("a step of 8 copies", partial(vector, 8)),
        ("a step of 1,024 copies", partial(vector, 1024)),
    ):
        times = alternating(31, _stepping(agents.Regret(make())), _stepping(make()), own_clock=True)
        yield ratio(f"{name} on `paper`, under `Regret` / plain", *times, "<=", 1.5)
    env = single(line="quad")
    tracemalloc.start()
    env = agents.Regret(env)
    kept = tracemalloc.get_traced_memory()[0] / env.unwrapped.line.states
    tracemalloc.stop()
    yield Result("bytes that `Regret` keeps for a state of `quad`", "256 actions", kept, "<=", 32)

    for name in "optimal", "epsilon:0.1", "random":
        policy = agents.get_policy("paper", name)
        runs = (partial(run, "paper", policy, 1_000_000, 0) for run in (collect, simulate))
        times = alternating(5, *(partial(_seconds, run) for run in runs), own_clock=True)
        yield ratio(f"a million periods of `{name}`, `collect` / `simulate`", *times, "<=", 3)


def _seconds(work: Callable[[], Any]) -> float:
    started = time.process_time()
    work()
    return time.process_time() - started


def _first_action_values(answer: Callable[[], Any]) -> float:
    return _seconds(answer().action_values)


def _stepping(env: Any) -> Callable[[], float]:
    """What gives the seconds of a step."""
    env.action_space.seed(0)
    actions = [env.action_space.sample() for _ in range(500)]

    def steps() -> None:
        env.reset(seed=0)
        for action in actions:
            env.step(action)

    return lambda: _seconds(steps) / len(actions)
