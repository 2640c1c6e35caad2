"""A policy's exact distance from the optimum."""

import functools
import os
from dataclasses import dataclass
from typing import Self

from agents.heuristics import run_to_failure
from agents.lookup import get_policy
from buffer_env import Line, load_line
from buffer_env.files import PathLike
from buffer_env.line import LineLike
from buffer_env.policies import OfObservation, PolicyLike
from exact_solver import evaluate, solve
from exact_solver.solution import gain_tolerance


@dataclass(frozen=True)
class Score:
    """gap = g* - gain, and gap_percent = 100 gap / |g*|.

    `normalised` is 0 for run-to-failure and 1 for the optimum. Nothing is clipped. A ratio is None
    where its divisor is 0 to within the solver's tolerance.
    """

    gain: float
    optimal_gain: float
    gap: float
    gap_percent: float | None
    normalised: float | None

    @classmethod
    def of_gain(cls, line: Line, gain: float) -> Self:
        """The score of a gain that is already known."""
        optimal, baseline, zero = _yardsticks(line)
        gap, span = optimal - gain, optimal - baseline
        return cls(
            gain=gain,
            optimal_gain=optimal,
            gap=gap,
            gap_percent=100 * gap / abs(optimal) if abs(optimal) > zero else None,
            normalised=(gain - baseline) / span if span > zero else None,
        )


def score(
    line: LineLike,
    policy: PolicyLike | PathLike,
    *,
    observe: OfObservation | None = None,
    mask: OfObservation | None = None,
) -> Score:
    """Score a policy, or its name or path, from the start state. g* is solved once a line.

    `observe` turns an observation into what the policy was trained to see, and `mask` into the
    mask (actions,) that it was trained with.
    """
    line = load_line(line)
    if isinstance(policy, str | os.PathLike):
        policy = get_policy(line, policy)
    return Score.of_gain(line, evaluate(line, policy, observe=observe, mask=mask).gain)


@functools.lru_cache(maxsize=256)
def _yardsticks(line: Line) -> tuple[float, float, float]:
    """g*, the gain of run-to-failure, and the size below which a difference of gains is noise."""
    return solve(line).gain, evaluate(line, run_to_failure(line)).gain, 2 * gain_tolerance(line)
