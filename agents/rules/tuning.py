"""Threshold rules tuned to a line. They know its numbers, so they are not learners.

A search measures a rule by its exact gain, or by a `measure` such as a simulation. Its budget
counts trials, not seconds, so every machine finds the same rule.
"""

import functools
import itertools
import math

import numpy as np

from agents.rules.exact import ExactMeasure
from agents.rules.regret import least_regret
from agents.rules.search import Measure, Search, Settings, Space
from agents.rules.simulated import simulated_measure
from agents.rules.thresholds import ThresholdRule
from buffer_env import Layout, Line
from buffer_env.policies import Policy
from exact_solver import NotConverged

# Budgets for exact gains, in the units of `_effort`. A million take under a second.
_CONSTANT_WORK = 2_500_000
_BUFFER_AWARE_WORK = 6_000_000
_LEAST_TRIALS = 8
# Budgets for any other measure, in trials for each stage.
_CONSTANT_TRIALS = 8
_BUFFER_AWARE_TRIALS = 40
_MAX_REFITS = 8


def best_threshold(line: Line, measure: Measure, trials: int | None = None) -> ThresholdRule:
    """The best constant threshold for each stage. It never pauses, and serves repairs first.

    If `trials` allows, every combination is tried. Otherwise the search goes on at least until no
    step in one stage's threshold helps.
    """
    space = Space(Layout(line))
    best = _constant(space, measure, trials or _CONSTANT_TRIALS * len(line.stages)).best
    return space.rule(best, "best-threshold")


def buffer_aware(line: Line, measure: Measure, trials: int | None = None) -> ThresholdRule:
    """Thresholds for a stage's low, middle and high levels, pauses, and an order for the crews.

    It is a local search of about `trials` rules from `best_threshold`. That stays unless fresh
    simulations confirm the gain.
    """
    space = Space(Layout(line))
    search = _constant(space, measure, _CONSTANT_TRIALS * len(line.stages))
    start = space.rule(search.best, "buffer-aware")
    trials = len(search.measured) + (trials or _BUFFER_AWARE_TRIALS * len(line.stages))
    search.avoids = space.may_deadlock
    coarse = space.orders(), space.pauses(), space.shifts()
    search.climb(*coarse, space.ends(), space.slides(), trials=trials)
    tuned = space.rule(search.best, "buffer-aware")
    return tuned if simulated_measure(line).confirms(tuned, start) else start


def exactly_best_threshold(line: Line, trials: int | None = None) -> ThresholdRule:
    """`best_threshold` by exact gains."""
    return Space(Layout(line)).rule(_exactly_best_constant(line, trials), "best-threshold")


def exactly_buffer_aware(line: Line, trials: int | None = None) -> ThresholdRule:
    """`buffer_aware` by exact gains, which also fits each level's thresholds to the optimum."""
    return Space(Layout(line)).rule(_exactly_buffer_aware(line, trials), "buffer-aware")


def _constant(space: Space, measure: Measure, trials: int) -> Search[Settings]:
    if math.prod(space.never) <= trials:
        # The least maintenance comes first, so that it wins a tie.
        search = Search(space.rule, measure, space.constant(space.never))
        for limits in itertools.product(*(range(last, 0, -1) for last in space.never)):
            search.offer(space.constant(limits))
        return search
    search = Search(space.rule, measure, space.constant([last // 2 + 1 for last in space.never]))
    search.climb(space.shifts())
    search.offer(space.constant([1] * len(space.never)))  # A line that loses money is best stopped.
    search.climb(space.leaps(), trials=trials)
    search.climb(space.shifts())
    return search


@functools.lru_cache(maxsize=16)
def _exactly_best_constant(line: Line, trials: int | None) -> Settings:
    trials = trials or _CONSTANT_WORK // _effort(line)
    return _constant(Space(Layout(line)), ExactMeasure(line), trials).best


@functools.lru_cache(maxsize=16)
def _exactly_buffer_aware(line: Line, trials: int | None) -> Settings:
    trials = trials or max(_LEAST_TRIALS, _BUFFER_AWARE_WORK // _effort(line))
    space = Space(Layout(line))
    measure = ExactMeasure(line)
    search = Search(space.rule, measure, _exactly_best_constant(line, None))
    settings = search.best
    policy: Policy = measure.optimum.policy
    for _ in range(min(_MAX_REFITS, trials // 6)):
        try:
            mu = measure.distribution(policy)
        except NotConverged:
            break
        settings = least_regret(space, measure.action_values, mu, settings)
        if settings in search.measured:
            break
        search.offer(settings)
        policy, trials = space.rule(settings), trials - 2  # A distribution costs about two gains.
    for steps in (), (-1, 1), range(-max(space.never), max(space.never)):
        coarse = space.orders(), space.pauses(), space.shifts()
        search.climb(*coarse, space.single_levels(steps), trials=trials)
    return search.best


def _effort(line: Line) -> int:
    """What an exact gain costs: it grows with states, groups, and the steps that wear takes.

    With a calendar, a step is a sweep through its cycle.
    """
    stays = (np.diag(group.wear_loaded) for group in line.groups.values())
    life = max(np.sum(1 / (1 - own[own < 1])) for own in stays)
    steps = np.clip(life / max(10, line.timetable.periods), 1, 100)
    return int((line.states * len(line.groups) / 2 + 2000 * line.timetable.periods) * steps)
