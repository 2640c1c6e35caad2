"""`train`: run a learner, and score it along the way: exactly, or else by simulation."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from agents.registry import AGENTS, check_line, settle
from agents.scoring import Score, score
from agents.simulated_scoring import SimulatedScore, simulated_score
from buffer_env import load_line
from buffer_env.errors import whole_number
from buffer_env.line import LineLike
from buffer_env.policies import Policy
from exact_solver.model import is_solvable

_CURVE_POINTS = 20
_GLANCE: dict[str, Any] = {"copies": 100, "periods": 500}  # For a simulated point of the curve.


@dataclass(frozen=True)
class Training:
    """The final policy of a run, never a best checkpoint: choosing by exact score would cheat.

    `curve` holds (steps, gain) from the untrained start on. `seconds` leaves out scoring. On a line
    that can be solved, the policy is a table and the gains are exact. On a larger one it is a
    network, `score` is a `SimulatedScore`, and the earlier gains come from short simulations.
    """

    policy: Policy
    score: Score | SimulatedScore
    steps: int
    seconds: float
    curve: tuple[tuple[int, float], ...]


class TrainingInterrupted(KeyboardInterrupt):
    """Ctrl-C during `train`. `training` holds what had been learned."""

    def __init__(self, training: Training) -> None:
        super().__init__(training)
        self.training = training


def train(
    line: LineLike,
    agent: str,
    steps: int | None = None,
    seed: int = 0,
    *,
    options: Mapping[str, Any] | None = None,
    progress: Callable[[int, Any], None] | None = None,
) -> Training:
    """Train an agent that `agents.registry` names.

    `options` override the agent's defaults. `progress` receives the steps and the latest score.
    """
    line = load_line(line)
    budget, settings = settle(agent, steps, options or {})
    check_line(agent, line)
    # Seeds 0 and 1 must not give the environments overlapping streams.
    seeds = np.random.SeedSequence(whole_number("seed", seed, 0))
    learner = AGENTS[agent].make(line, seeds, settings)
    scores: dict[int, Score | SimulatedScore] = {}
    started = time.perf_counter()

    def checkpoint(final: bool = False) -> Policy:
        nonlocal started
        paused, policy = time.perf_counter(), learner.policy()
        if is_solvable(line):
            policy = policy.to_table()
            scores[learner.steps] = score(line, policy)
        else:
            scores[learner.steps] = simulated_score(line, policy, **({} if final else _GLANCE))
        policy.name = agent
        started += time.perf_counter() - paused
        return policy

    def pause() -> None:
        # Points are evenly spaced in the square root of the steps: early learning is the fastest.
        due = budget * (len(scores) / _CURVE_POINTS) ** 2
        if due <= learner.steps < budget:
            checkpoint()
        if progress:
            progress(learner.steps, scores[max(scores)])

    def result() -> Training:
        policy = checkpoint(final=True)
        curve = tuple(
            (done, point.gain if isinstance(point, Score) else point.simulated_gain)
            for done, point in scores.items()
        )
        seconds = time.perf_counter() - started
        return Training(policy, scores[learner.steps], learner.steps, seconds, curve)

    checkpoint()
    try:
        learner.learn(budget, pause)
    except KeyboardInterrupt:
        raise TrainingInterrupted(result()) from None
    return result()
