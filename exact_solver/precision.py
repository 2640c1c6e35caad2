"""Results on a line where one price dwarfs the others, as 1e9 does where it stands for "never".

Tolerances go by the largest reward, so such a price can swamp a result that never pays it. Then a
finer tolerance is tried, and a gain is also sought without that price. What stays imprecise is
refused.
"""

import contextlib
import statistics
from collections.abc import Callable
from typing import Protocol, TypeVar

from buffer_env import InputError, Line
from exact_solver.algorithms.protocols import NotConverged

FINEST_TOLERANCE = 1e-14  # Of the largest reward. Rounding allows little less.
# The widths of bounds, relative to the result or to an ordinary price, from which
_WORTH_NARROWING = 1e-6  # they are narrowed further,
_TOO_WIDE = 1e-4  # and from which they are no answer.
_LEAST_AMOUNT = 1e-5  # Fitted prices that should be 0 can be rounding noise, and are no measure.


class Enclosed(Protocol):
    """A result that is proven to lie between two numbers."""

    @property
    def lower(self) -> float: ...
    @property
    def upper(self) -> float: ...


Result = TypeVar("Result", bound=Enclosed)


def narrowed(
    line: Line, result: Result, *retries: Callable[[], Result], periods: float = 1
) -> Result:
    """The result or, while it leaves digits open that people read, the best of it and the retries.

    Its bounds times `periods` are on a gain or a value. It is refused if they stay far apart.
    """

    def width(result: Result) -> float:
        lower, upper = periods * result.lower, periods * result.upper
        return (upper - lower) / max(lower, -upper, _ordinary(line))

    for retry in retries:
        if width(result) <= _WORTH_NARROWING:
            return result
        with contextlib.suppress(NotConverged):
            result = min(result, retry(), key=width)
    if width(result) > _TOO_WIDE:
        raise InputError(
            f"A price of the line '{line.name}' dwarfs the others, or a discount is very near 1, "
            f"so rounding leaves the result anywhere from {periods * result.lower:.6g} to "
            f"{periods * result.upper:.6g}. Lower that price or discount. To forbid PM, write "
            'preventive = "none".'
        )
    return result


def precise_width(line: Line) -> float:
    """The widest bounds that are precise on a line that about breaks even."""
    return _WORTH_NARROWING * _ordinary(line)


def prohibitive_cost(line: Line) -> float:
    """The largest cost beside which the line's ordinary amounts stay precise."""
    return 0.01 * precise_width(line) / FINEST_TOLERANCE


def _ordinary(line: Line) -> float:
    """A middling price, which measures a result where the line about breaks even."""
    prices = [line.revenue_per_item, *(buffer.holding_cost for buffer in line.buffers.values())]
    for group in line.groups.values():
        prices += [*group.operating_cost, *(job.cost for job in group.jobs.values())]
    paid = [price for price in prices if price]
    return max(statistics.median_low(paid or [0]), _LEAST_AMOUNT)
