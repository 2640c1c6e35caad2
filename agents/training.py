"""`train`: run a learner, and score it exactly along the way."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from agents.registry import AGENTS, settle
from agents.scoring import Score, score
from buffer_env import PolicyTable, load_line
from buffer_env.errors import whole_number
from buffer_env.line import LineLike
from exact_solver.model import check_size

_CURVE_POINTS = 20


@dataclass(frozen=True)
class Training:
    """The final policy of a run, never a best checkpoint: choosing by exact score would cheat.

    `curve` holds (steps, exact gain) from the untrained start on. `seconds` leaves out scoring.
    """

    policy: PolicyTable
    score: Score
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
    progress: Callable[[int, Score], None] | None = None,
) -> Training:
    """Train an agent that `agents.registry` names.

    `options` override the agent's defaults. `progress` receives the steps and the latest score.
    """
    line = load_line(line)
    budget, settings = settle(agent, steps, options or {})
    check_size(line)
    # Seeds 0 and 1 must not give the environments overlapping streams.
    seeds = np.random.SeedSequence(whole_number("seed", seed, 0))
    learner = AGENTS[agent].make(line, seeds, settings)
    scores: dict[int, Score] = {}
    started = time.perf_counter()

    def checkpoint() -> PolicyTable:
        nonlocal started
        paused = time.perf_counter()
        policy = PolicyTable(line, learner.policy().table, agent)
        scores[learner.steps] = score(line, policy)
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
        policy = checkpoint()
        curve = tuple((done, point.gain) for done, point in scores.items())
        seconds = time.perf_counter() - started
        return Training(policy, scores[learner.steps], learner.steps, seconds, curve)

    checkpoint()
    try:
        learner.learn(budget, pause)
    except KeyboardInterrupt:
        raise TrainingInterrupted(result()) from None
    return result()
