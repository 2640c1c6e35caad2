"""A policy's gain by simulation, with an honest interval.

Independent copies of the line each give a mean reward, after a warm-up that is left out. Student's
t over the copies gives the interval, so no correlation in time can narrow it.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar, NamedTuple

import numpy as np

from buffer_env.arrays import Floats
from buffer_env.dynamics.packing import REWARD
from buffer_env.dynamics.physics import Physics
from buffer_env.errors import InputError
from buffer_env.policies.tables import Policy
from buffer_env.rollout import Rollout

Progress = Callable[[int, int], None]  # The periods done and due, over all copies.

_DRIFT = 1.75  # In half-widths. A steady run drifts this far about once in 1,500.


class Difference(NamedTuple):
    """One gain less another, and the half-width of its 95% interval."""

    mean: float
    half_width: float


@dataclass(frozen=True)
class Estimate:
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

    scores: ClassVar[str] = "simulated"

    @property
    def gain(self) -> float:
        """The simulated gain, by the name that every result gives it."""
        return self.simulated_gain

    def to_dict(self) -> dict[str, Any]:
        """Plain data, without each copy's mean."""
        shown = {each.name: getattr(self, each.name) for each in fields(self) if each.repr}
        return {"scores": self.scores, "gain": self.gain} | shown

    def minus(self, other: "Estimate") -> Difference:
        """How much more this policy earns. The copies are paired: both met the same draws."""
        if (self.copies, self.periods, self.seed) != (other.copies, other.periods, other.seed):
            raise InputError("Only scores with the same copies, periods and seed are paired.")
        return _mean(np.subtract(self.by_copy, other.by_copy))


def estimate_gain(
    physics: Physics,
    policy: Policy,
    *,
    periods: int,
    copies: int,
    seed: int,
    start: Sequence[int] = (),
    progress: Progress | None = None,
) -> Estimate:
    """Run each copy from the coordinates `start`, after a warm-up of a quarter of `periods`."""
    quarter = periods // 4
    stretches = quarter, quarter, periods - quarter
    seeds = np.random.SeedSequence(seed)
    _, early, late = mean_rewards(physics, policy, seeds, copies, stretches, start, progress)
    by_copy = late + (early - late) * quarter / periods
    gain, width = _mean(by_copy)
    drift = _mean(late - early)
    settled = abs(drift.mean) <= _DRIFT * drift.half_width or math.isclose(gain, late.mean())
    return Estimate(gain, width, settled, copies, periods, quarter, seed, tuple(by_copy.tolist()))


def mean_rewards(
    physics: Physics,
    policy: Policy,
    seed: np.random.SeedSequence,
    copies: int,
    stretches: Sequence[int],
    start: Sequence[int] = (),
    progress: Progress | None = None,
) -> Floats:
    """Each copy's mean reward (stretches, copies), over consecutive stretches of these lengths."""
    entropy = seed.generate_state(4)
    *streams, coins = (np.random.default_rng([*entropy, copy]) for copy in range(copies + 1))
    at_once = copies if policy.side_by_side else 1
    totals = np.zeros((len(stretches), copies))
    done = 0
    for first in range(0, copies, at_once):
        batch = slice(first, first + at_once)
        rollout = Rollout(physics, policy, streams[batch], coins, start)
        for total, length in zip(totals, stretches, strict=True):
            for left in range(length, 0, -rollout.chunk):
                periods = min(left, rollout.chunk)
                total[batch] += rollout.play(periods)[REWARD]
                done += periods * at_once
                if progress:
                    progress(done, sum(stretches) * copies)
    return np.asarray(totals / np.reshape(stretches, (-1, 1)))


def half_width(means: Floats) -> float:
    """That of Student's 95% interval for the mean of two or more independent means."""
    from scipy.special import stdtrit

    count = len(means)
    return float(stdtrit(count - 1, 0.975) * means.std(ddof=1) / math.sqrt(count))


def _mean(by_copy: Floats) -> Difference:
    return Difference(float(by_copy.mean()), half_width(by_copy))
