"""The total reward of N periods, by backward induction: v_n = max(r + c E v_(n - 1)), v_0 = 0.

With d = v_n - v_(n - 1), the k-th period after that adds between c^k min(d) and c^k max(d). So the
induction ends early once those agree, and the decisions then stay as they are.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from buffer_env.arrays import Floats
from exact_solver.algorithms.certificate import RELATIVE_TOLERANCE
from exact_solver.algorithms.protocols import Operator, Progress

_ROUNDING = 2e-15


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
    reward_scale: float,
    relative: float = RELATIVE_TOLERANCE,
    progress: Progress | None = None,
) -> Total:
    """The totals of `periods` periods before `final`. `update` takes c v to max(r + c E v)."""
    values = final.relative
    offset = 0.0  # v is values + offset, because small numbers round less.
    for done in range(1, periods + 1):
        updated = update(discount * values)
        change = updated - values
        least = float(change.min()) - (1 - discount) * offset
        most = float(change.max()) - (1 - discount) * offset
        offset = discount * offset + float(updated[0])
        values = updated - updated[0]

        to_come = discount * annuity(discount, periods - done)
        lower = offset + to_come * least + discount**periods * final.lower
        upper = offset + to_come * most + discount**periods * final.upper
        if progress:
            progress(done, lower, upper)
        noise = _ROUNDING * (reward_scale + abs(values).max())
        if (most - least) * to_come <= relative * reward_scale or most - least <= noise:
            break
    return Total(lower, upper, values, done)
