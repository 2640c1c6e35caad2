"""`train`: run a learner, and score it along the way: exactly, or else by simulation."""

import copy
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from agents.dispatch import check_agent
from agents.family_scores import FamilyScore
from agents.registry import AgentLike, find_agent, settle
from agents.regret import LearnersRegret
from agents.scoring import Score, any_score, check_simulation, exact_table
from buffer_env import Family, Layout, Line
from buffer_env.errors import whole_number
from buffer_env.line import LineLike
from buffer_env.line.family import load_line_or_family
from buffer_env.policies import Policy, PolicyLike, adopt
from exact_solver import NotConverged

_CURVE_POINTS = 20
_GLANCE: dict[str, Any] = {"copies": 100, "periods": 500}  # For a simulated point of the curve.


@dataclass(frozen=True)
class Training:
    """The final policy of a run, never a best checkpoint: choosing by exact score would cheat.

    `curve` holds (steps, gain) from the untrained start on. `seconds` leaves out scoring. Where
    scores are exact, the policy is a table. Elsewhere the earlier gains are from short runs. On a
    family, `score` is a `FamilyScore` on its test lines, and the curve has their mean gain. An
    earlier point whose gain the solver cannot resolve is left out.

    `regret` holds (steps, cumulative regret) at the same steps: what the periods that the learner
    sampled have cost, each as in `Regret`. It is None on a family, on a line that is too large or
    hidden, and unless the learner's `steps` are those of the line's environments, in the thread of
    `learn`.
    """

    policy: Policy
    score: Any
    steps: int
    seconds: float
    curve: tuple[tuple[int, float], ...]
    regret: tuple[tuple[int, float], ...] | None = None


class TrainingInterrupted(KeyboardInterrupt):
    """Ctrl-C during `train`. `training` holds what had been learned."""

    def __init__(self, training: Training) -> None:
        super().__init__(training)
        self.training = training


def train(
    line: LineLike | Family,
    agent: AgentLike,
    steps: int | None = None,
    seed: int = 0,
    *,
    options: Mapping[str, Any] | None = None,
    progress: Callable[[int, Any], None] | None = None,
    periods: int | None = None,
    at_least: int | None = None,
    check: Callable[[Policy], None] | None = None,
) -> Training:
    """Train one of the built-in agents, by its name, or a `Learner` of your own.

    Args:
        line: or a `Family`, which the learner is then given in its place.
        agent: a name, "module:name", a learner's class or factory, or a learner.
        options: they override the agent's defaults.
        progress: receives the steps and the latest score.
        periods, at_least: as in `score`, for the last one, where that is simulated.
        check: receives the untrained policy, and may raise to refuse the run before it begins.
    """
    line = load_line_or_family(line)
    entry = find_agent(agent)
    budget, settings = settle(agent, steps, options or {})
    check_agent(entry, line)
    check_simulation(periods, at_least=at_least)
    # Seeds 0 and 1 must not give the environments overlapping streams.
    learner = entry.make(line, np.random.SeedSequence(whole_number("seed", seed, 0)), settings)
    scores: dict[int, Score | FamilyScore] = {}
    glanced: set[int] = set()
    regret = LearnersRegret(line)
    started = time.perf_counter()

    def glance() -> Policy:
        nonlocal started
        paused = time.perf_counter()
        glanced.add(learner.steps)
        policy = _adopted(line, learner.policy())
        with suppress(NotConverged):  # A half-trained policy's odd chain must not end the run.
            record(policy, _GLANCE)
        started += time.perf_counter() - paused
        return policy

    def record(policy: Policy, simulation: Mapping[str, Any]) -> None:
        scores[learner.steps] = _score(line, policy, progress=False, **simulation)
        regret.mark(learner)

    def pause() -> None:
        # Points are evenly spaced in the square root of the steps: early learning is the fastest.
        due = budget * (len(glanced) / _CURVE_POINTS) ** 2
        if due <= learner.steps < budget and learner.steps not in glanced:
            glance()
        if progress and scores:
            progress(learner.steps, scores[max(scores)])

    def result() -> Training:
        seconds = time.perf_counter() - started
        policy = copy.copy(_adopted(line, learner.policy()))
        record(policy, {"periods": periods, "at_least": at_least})
        policy.name = entry.name
        curve = tuple((int(done), point.gain) for done, point in scores.items())
        regrets = tuple(regret.curve.items()) if regret.curve else None
        return Training(policy, scores[learner.steps], int(learner.steps), seconds, curve, regrets)

    untrained = glance()
    if check:
        check(untrained)
    try:
        with regret.watching():
            learner.learn(budget, pause)
    except KeyboardInterrupt:
        raise TrainingInterrupted(result()) from None
    return result()


def _adopted(line: Line | Family, given: PolicyLike) -> Policy:
    if isinstance(line, Family):
        return adopt(Layout(line.base), given, family=line)
    policy = adopt(Layout(line), given)
    return exact_table(policy, line) or policy


def _score(line: Line | Family, policy: Policy, **simulation: Any) -> Score | FamilyScore:
    if isinstance(line, Family):
        return FamilyScore(tuple(any_score(own, policy, **simulation) for own in line.test_lines))
    return any_score(line, policy, **simulation)
