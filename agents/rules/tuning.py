"""Threshold rules tuned by exact evaluation. They know the line, so they are not learners."""

import functools
import itertools

import numpy as np

from agents.rules.plain import threshold
from agents.rules.thresholds import ThresholdRule
from buffer_env import Line, load_line
from buffer_env.arrays import Floats, Ints
from buffer_env.line import LineLike
from exact_solver import evaluate, solve

# The last search stops after this many evaluated states in all: some seconds on any line.
_POLISH_BUDGET = 10_000_000
_MAX_REFITS = 8


def best_threshold(line: LineLike) -> ThresholdRule:
    """The best pair of constant thresholds, from an evaluation of every pair."""
    line = load_line(line)
    up, down = _best_pair(line)
    return ThresholdRule(line, [[up], [down]], "best-threshold")


def buffer_aware(line: LineLike) -> ThresholdRule:
    """A threshold for each subsystem and level, from a local search: at least `best_threshold`.

    A rule loses sum_s mu(s) * regret(s, rule(s)) against the optimum, where mu is the rule's own
    long-run distribution. Holding mu fixed, the best thresholds of each level follow directly. The
    search repeats that from the optimum's mu, then tries single changes by exact evaluation.
    """
    line = load_line(line)
    constant = best_threshold(line).thresholds
    solution = solve(line)
    gains = {constant.tobytes(): _gain(line, constant)}
    candidates = [constant]
    distribution = evaluate(line, solution.policy).distribution
    for _ in range(_MAX_REFITS):
        fitted = _least_regret(line, solution.post_decision_values, distribution)
        if fitted.tobytes() in gains:
            break
        evaluation = evaluate(line, ThresholdRule(line, fitted, "candidate"))
        gains[fitted.tobytes()], distribution = evaluation.gain, evaluation.distribution
        candidates.append(fitted)
    best = max(candidates, key=lambda thresholds: gains[thresholds.tobytes()])
    return ThresholdRule(line, _polish(line, best, gains[best.tobytes()]), "buffer-aware")


def _pairs(line: Line) -> list[tuple[int, int]]:
    """Every pair of thresholds, the least maintenance first, so that it wins a tie."""
    up, down = (range(side.conditions, 0, -1) for side in line.subsystems)
    return list(itertools.product(up, down))


@functools.lru_cache(maxsize=16)
def _best_pair(line: Line) -> tuple[int, int]:
    return max(_pairs(line), key=lambda pair: evaluate(line, threshold(line, *pair)).gain)


def _gain(line: Line, thresholds: Ints) -> float:
    return evaluate(line, ThresholdRule(line, thresholds, "candidate")).gain


def _least_regret(line: Line, post_decision_values: Floats, distribution: Floats) -> Ints:
    """The thresholds (2, levels) whose decisions have the best mean optimal value at each level."""
    mass = distribution.reshape(post_decision_values.shape)
    # A trace of the other levels' conditions gives a sensible threshold where none ever applies.
    mass = mass + 1e-8 * mass.sum(axis=0)
    pairs, values = _pairs(line), []
    sides = threshold(line, 1, 1).layout.sides
    for pair in pairs:
        up, down = (
            side.index(side.start(side.conditions, side.conditions + 1 >= own))
            for side, own in zip(sides, pair, strict=True)
        )
        values.append(np.sum(mass * post_decision_values[:, up[:, None], down], axis=(1, 2)))
    return np.transpose([pairs[best] for best in np.argmax(values, axis=0)])


def _polish(line: Line, thresholds: Ints, gain: float) -> Ints:
    """Change one threshold at a time while that helps and the budget lasts."""
    moves = [
        (side, level, value)
        for level in sorted(
            range(thresholds.shape[1]), key=lambda k: min(k, line.buffer.capacity - k)
        )
        for side in range(2)
        for value in range(1, line.subsystems[side].conditions + 1)
    ]
    since_improved = 0
    for side, level, value in itertools.islice(
        itertools.cycle(moves), _POLISH_BUDGET // line.states
    ):
        since_improved += 1
        if since_improved > len(moves):
            break
        if value != thresholds[side, level]:
            trial = thresholds.copy()
            trial[side, level] = value
            trial_gain = _gain(line, trial)
            if trial_gain > gain + 1e-8 * abs(gain):
                thresholds, gain, since_improved = trial, trial_gain, 0
    return thresholds
