"""The total reward of N periods, by backward induction: v_n = max(r + c E v_(n - 1)), v_0 = 0.

With d = v_n - v_(n - 1), the k-th period after that adds between c^k min(d) and c^k max(d). So the
induction ends early once those agree, and the decisions then stay as they are. With a
clock, that holds for the states of each time, with the d of the time k periods later.
"""

import math
from typing import NamedTuple, Protocol, Self

import numpy as np

from buffer_env.arrays import Floats
from exact_solver.algorithms.certificate import RELATIVE_TOLERANCE
from exact_solver.algorithms.protocols import Operator, Progress

_ROUNDING = 2e-15


class Horizon(Protocol):
    """What the induction needs of a process. Its states are `cycle` times of one size, in turn."""

    start: int
    cycle: int
    reward_scale: float


class Total(NamedTuple):
    """Each state's total lies between `relative` + `lower` and `relative` + `upper`."""

    lower: float
    upper: float
    relative: Floats
    iterations: int

    @classmethod
    def nothing(cls, states: int) -> Self:
        """The total of no periods."""
        return cls(0, 0, np.zeros(states), 0)

    @property
    def values(self) -> Floats:
        """The midpoints, by state."""
        return self.relative + (self.lower + self.upper) / 2


def annuity(discount: float, periods: float) -> float:
    """1 + c + ... + c^(periods - 1): the total of a reward of 1 in each period."""
    if discount == 1:
        return periods
    if discount == 0:
        return min(periods, 1)
    return -math.expm1(periods * math.log(discount)) / (1 - discount)


def induce(
    update: Operator,
    final: Total,
    periods: int,
    discount: float,
    process: Horizon,
    relative: float = RELATIVE_TOLERANCE,
    progress: Progress | None = None,
) -> Total:
    """The totals of `periods` periods before `final`. `update` takes c v to max(r + c E v)."""
    values = final.relative
    offset = 0.0  # v is values + offset, because small numbers round less.
    for done in range(1, periods + 1):
        updated = update(discount * values)
        change = (updated - values).reshape(process.cycle, -1)
        least = change.min(axis=1) - (1 - discount) * offset
        spread = change.max(axis=1) - (1 - discount) * offset - least
        offset = discount * offset + float(updated[process.start])
        values = updated - updated[process.start]

        weights = _weights(discount, periods - done, process.cycle)
        width = float(spread.max() * weights.sum())
        lower = offset + float(least @ weights) + discount**periods * final.lower
        upper = lower + width + discount**periods * (final.upper - final.lower)
        if progress:
            progress(done, lower, upper)
        noise = _ROUNDING * (process.reward_scale + abs(values).max())
        if width <= relative * process.reward_scale or spread.max() <= noise:
            break
    to_come = np.array([np.roll(least, -time) @ weights for time in range(process.cycle)])
    values = values + (to_come - to_come[0]).repeat(len(values) // process.cycle)
    return Total(lower, upper, values, done)


def _weights(discount: float, periods: int, cycle: int) -> Floats:
    """The sum of c^k for k from 1 to `periods`, by k modulo the cycle."""
    firsts = cycle, *range(1, cycle)
    rounds = [annuity(discount**cycle, (periods - k) // cycle + 1) for k in firsts]
    return np.asarray(np.power(discount, firsts) * rounds)
