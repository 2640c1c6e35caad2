"""A policy's exact distance from the optimum."""

import contextlib
import functools
import os
from dataclasses import dataclass
from typing import Any, ClassVar, Self, overload

from agents.lookup import get_policy
from agents.rules import run_to_failure
from agents.simulated_scoring import SimulatedScore, simulated_score
from buffer_env import InputError, Layout, Line, MachineRule, load_line
from buffer_env.files import PathLike
from buffer_env.line import LineLike
from buffer_env.policies import NoTableError, OfObservation, Policy, PolicyLike, adopt
from exact_solver import evaluate, solve
from exact_solver.criteria import check_criterion, periods_counted
from exact_solver.model import is_solvable, why_not_exact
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
    half_width: ClassVar[float] = 0.0
    scores: ClassVar[str] = "exact"

    @property
    def upper(self) -> float:
        """g*, by the name that every result gives its bound."""
        return self.optimal_gain

    def to_dict(self) -> dict[str, Any]:
        """Plain data."""
        return vars(self) | {"half_width": self.half_width, "scores": self.scores}

    @classmethod
    def of_gain(cls, line: Line, gain: float) -> Self:
        """The score of a gain that is already known."""
        return cls(*_against(gain, *_yardsticks(line, None, None)))


@dataclass(frozen=True)
class ValueScore:
    """A `Score` under a discount or a horizon, whose values are totals from the start state."""

    value: float
    optimal_value: float
    gap: float
    gap_percent: float | None
    normalised: float | None

    @classmethod
    def of_value(
        cls, line: Line, value: float, discount: float | None, horizon: int | None, state: int = 0
    ) -> Self:
        """The score of a value that is already known, from the state of this number."""
        return cls(*_against(value, *_yardsticks(line, discount, horizon, state)))


@overload
def score(
    line: LineLike,
    policy: PolicyLike | PathLike,
    *,
    observe: OfObservation | None = ...,
    mask: OfObservation | None = ...,
) -> Score: ...
@overload
def score(
    line: LineLike,
    policy: PolicyLike | PathLike,
    *,
    observe: OfObservation | None = ...,
    mask: OfObservation | None = ...,
    discount: float | None = ...,
    horizon: int | None = ...,
) -> Any: ...
def score(
    line: LineLike,
    policy: PolicyLike | PathLike,
    *,
    observe: OfObservation | None = None,
    mask: OfObservation | None = None,
    discount: float | None = None,
    horizon: int | None = None,
) -> Score | ValueScore:
    """Score a policy, or its name or path, from the start state. The optimum is solved once a line.

    `observe` turns an observation into what the policy was trained to see, and `mask` into the
    mask (actions,) that it was trained with. A `discount` or a `horizon` is as in
    `exact_solver.solve`, and gives a `ValueScore`.
    """
    line = load_line(line)
    discount, horizon = check_criterion(discount, horizon)
    if not is_solvable(line):
        raise InputError(
            f"The line '{line.name}' has no exact scores: it has {why_not_exact(line)}. "
            "agents.simulated_score(line, policy) estimates the gain with an interval, and so "
            "does 'buffer-line evaluate'."
        )
    if isinstance(policy, str | os.PathLike):
        policy = get_policy(line, policy, discount=discount, horizon=horizon)
    found = evaluate(line, policy, observe=observe, mask=mask, discount=discount, horizon=horizon)
    if discount is None and horizon is None:
        return Score.of_gain(line, found.gain)
    return ValueScore.of_value(line, found.value, discount, horizon)


def any_score(
    layout: Layout, policy: PolicyLike, **simulation: Any
) -> tuple[Policy, Score | SimulatedScore]:
    """The policy as it was scored, and its score: exact if it has one, or else simulated."""
    policy = adopt(layout, policy)
    if is_solvable(layout.line):
        with contextlib.suppress(NoTableError):
            policy = policy if isinstance(policy, MachineRule) else policy.to_table()
            return policy, score(layout.line, policy)
    return policy, simulated_score(layout.line, policy, progress=False, **simulation)


def _against(
    earned: float, optimal: float, baseline: float, zero: float
) -> tuple[float, float, float, float | None, float | None]:
    gap = optimal - earned
    span = optimal - baseline
    percent = 100 * gap / abs(optimal) if abs(optimal) > zero else None
    return earned, optimal, gap, percent, (earned - baseline) / span if span > zero else None


@functools.lru_cache(maxsize=256)
def _yardsticks(
    line: Line, discount: float | None, horizon: int | None, state: int = 0
) -> tuple[float, float, float]:
    """What the optimum and run-to-failure earn, and the size below which a difference is noise."""
    best = solve(line, discount=discount, horizon=horizon)
    baseline = evaluate(line, run_to_failure(line), discount=discount, horizon=horizon)
    zero = 2 * gain_tolerance(line)
    if discount is None and horizon is None:
        return best.gain, baseline.gain, zero
    periods = periods_counted(discount, horizon)
    return float(best.values[state]), float(baseline.values[state]), zero * periods
