"""A policy's gain by simulation, for lines that are too large to solve. There is no g* there.

Independent copies of the line each give a mean reward, after a warm-up that is left out. Student's
t over the copies gives the interval, so no correlation in time can narrow it.
"""

import math
import os
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from agents.lookup import get_policy
from buffer_env import InputError, Line, load_line
from buffer_env.arrays import Floats
from buffer_env.dynamics.physics import Physics
from buffer_env.errors import whole_number
from buffer_env.files import PathLike
from buffer_env.line import LineLike
from buffer_env.policies import OfObservation, PolicyLike
from buffer_env.policies.adapters import adapt
from buffer_env.policies.copies import mean_rewards
from buffer_env.simulation import half_width
from exact_solver.model import is_solvable

COPIES, PERIODS = 250, 8000
_LEAST_PERIODS = 100
_DRIFT = 1.75  # In half-widths. A steady run drifts this far about once in 1,500.


class Difference(NamedTuple):
    """One simulated gain less another, and the half-width of its 95% interval."""

    mean: float
    half_width: float


@dataclass(frozen=True)
class SimulatedScore:
    """The mean reward over `copies` runs of `periods`, and the half-width of its 95% interval.

    `settled` is False if the reward was still drifting after the warm-up. The interval may then
    miss the long-run gain: simulate more periods.
    """

    simulated_gain: float
    half_width: float
    settled: bool
    copies: int
    periods: int
    warm_up: int
    seed: int
    by_copy: tuple[float, ...] = field(repr=False)

    def minus(self, other: "SimulatedScore") -> Difference:
        """How much more this policy earns. The copies are paired: both met the same draws."""
        if (self.copies, self.periods, self.seed) != (other.copies, other.periods, other.seed):
            raise InputError("Only scores with the same copies, periods and seed are paired.")
        return _mean(np.subtract(self.by_copy, other.by_copy))

    def to_dict(self) -> dict[str, Any]:
        """Plain data, without each copy's mean."""
        return {"scores": "simulated"} | {
            own.name: getattr(self, own.name) for own in fields(self) if own.repr
        }


def simulated_score(
    line: LineLike,
    policy: PolicyLike | PathLike,
    *,
    periods: int | None = None,
    copies: int | None = None,
    seed: int = 0,
    start: ArrayLike | None = None,
    observe: OfObservation | None = None,
    mask: OfObservation | None = None,
) -> SimulatedScore:
    """Estimate the gain of a policy, or of its name or path, on a line of any size.

    Each of `copies` (250) runs from the start state, or from the observation `start`, for `periods`
    (8,000) after a warm-up of a quarter as many. `observe` and `mask` are as in `score`.
    """
    line = load_line(line)
    periods = whole_number("periods", PERIODS if periods is None else periods, _LEAST_PERIODS)
    copies = whole_number("copies", COPIES if copies is None else copies, 20, 10_000)
    seed = whole_number("seed", seed, 0)
    if isinstance(policy, str | os.PathLike):
        policy = get_policy(line, policy)
    physics, quarter = Physics(line), periods // 4
    _, early, late = mean_rewards(
        physics,
        adapt(physics.layout, policy, observe, mask),
        np.random.SeedSequence(seed),
        copies,
        stretches=(quarter, quarter, periods - quarter),
        start=() if start is None else physics.layout.locate(start),
    )
    by_copy, drift = late + (early - late) * quarter / periods, _mean(late - early)
    gain, width = _mean(by_copy)
    settled = abs(drift.mean) <= _DRIFT * drift.half_width or math.isclose(gain, late.mean())
    return SimulatedScore(
        gain, width, settled, copies, periods, quarter, seed, tuple(by_copy.tolist())
    )


def check_periods(line: Line, periods: int | None) -> None:
    """Refuse a length of simulation where the scores are exact, or one that is too short."""
    if periods is not None and is_solvable(line):
        raise InputError(
            f"Scores on the line '{line.name}' are exact, so nothing is simulated. Leave out "
            "periods. For the total over a run of some length, evaluate takes a horizon."
        )
    if periods is not None:
        whole_number("periods", periods, _LEAST_PERIODS)


def _mean(by_copy: Floats) -> Difference:
    return Difference(float(by_copy.mean()), half_width(by_copy))
