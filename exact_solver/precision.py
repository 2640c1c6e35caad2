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
from exact_solver.algorithms.certificate import RELATIVE_TOLERANCE
from exact_solver.algorithms.protocols import NotConverged

FINEST_TOLERANCE = 1e-14  # Of the largest reward. Rounding allows little less.
# The widths of bounds, relative to an ordinary amount of money, from which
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


def narrowed(line: Line, run: Callable[[float], Result]) -> Result:
    """`run(relative tolerance)`, with the finest one if the usual one leaves it imprecise."""
    result = run(RELATIVE_TOLERANCE)
    if is_imprecise(line, result.lower, result.upper):
        with contextlib.suppress(NotConverged):
            result = run(FINEST_TOLERANCE)
    return result


def is_imprecise(line: Line, lower: float, upper: float) -> bool:
    """Whether these bounds on a gain or a value leave digits open that people read."""
    return upper - lower > _WORTH_NARROWING * _ordinary(line, lower, upper)


def check_precision(line: Line, lower: float, upper: float) -> None:
    """Refuse a result that is only known to lie between these, if they are far apart."""
    if upper - lower > _TOO_WIDE * _ordinary(line, lower, upper):
        raise InputError(
            f"A price of the line '{line.name}' dwarfs the others, so rounding leaves the result "
            f"anywhere from {lower:.6g} to {upper:.6g}. Lower that price. To forbid PM, write "
            'preventive = "none".'
        )


def precise_width(line: Line) -> float:
    """The widest bounds that are precise on a line that about breaks even."""
    return _WORTH_NARROWING * _ordinary(line, 0, 0)


def prohibitive_cost(line: Line) -> float:
    """The largest cost beside which the line's ordinary amounts stay precise."""
    return 0.01 * precise_width(line) / FINEST_TOLERANCE


def _ordinary(line: Line, lower: float, upper: float) -> float:
    """The least size of the amount itself, or a middling price if the line about breaks even."""
    prices = [line.revenue_per_item, *(buffer.holding_cost for buffer in line.buffers.values())]
    for group in line.groups.values():
        prices += [*group.operating_cost, *(job.cost for job in group.jobs.values())]
    paid = [price for price in prices if price]
    return max(lower, -upper, statistics.median_low(paid or [0]), _LEAST_AMOUNT)
