"""The total reward of N periods, by backward induction: v_n = T v_(n - 1), from v_0 = 0.

With d = v_n - v_(n - 1), each later period adds between min(d) and max(d). So the induction ends
early once those two agree, and the decisions then stay as they are.
"""

from collections.abc import Callable
from typing import NamedTuple

from exact_solver.algorithms.certificate import RELATIVE_TOLERANCE
from exact_solver.algorithms.protocols import Progress
from exact_solver.numerics import Floats

_ROUNDING = 2e-15


class Total(NamedTuple):
    """Each state's total lies between `relative` + `lower` and `relative` + `upper`."""

    lower: float
    upper: float
    relative: Floats
    iterations: int


def induce(
    update: Callable[[Floats], Floats],
    final: Total,
    periods: int,
    reward_scale: float,
    progress: Progress | None = None,
) -> Total:
    """The totals of `periods` periods before `final`, where `update` is T."""
    lower, upper, values, _ = final
    for done in range(1, periods + 1):
        before, values = values, update(values)
        change, left, first = values - before, periods - done, float(values[0])
        least, most = float(change.min()), float(change.max())
        values -= first  # Small numbers round less.
        lower, upper = lower + first, upper + first
        bounds = lower + left * least, upper + left * most
        if progress:
            progress(done, *bounds)
        noise = _ROUNDING * (reward_scale + abs(values).max())
        if (most - least) * left <= RELATIVE_TOLERANCE * reward_scale or most - least <= noise:
            break
    return Total(*bounds, values, done)
