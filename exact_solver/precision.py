"""The tolerance goes by the largest reward, so one huge price can blur a result that never pays it.

That happens where a price such as 1e9 stands for "never".
"""

import math
import statistics

from buffer_env import Line
from buffer_env.errors import warn

FINEST_TOLERANCE = 1e-14  # Of the largest reward. Rounding allows little less.
# The widths of bounds, relative to an ordinary amount of money, from which
_WORTH_NARROWING = 1e-6  # the solver goes on to the finest tolerance,
_WORTH_A_WARNING = 1e-4  # and from which the user is told.
_LEAST_AMOUNT = 1e-5  # Fitted prices that should be 0 can be dust, and are no measure.


def is_blurred(line: Line, lower: float, upper: float) -> bool:
    """Whether these bounds on a gain or a value leave digits open that people read."""
    return upper - lower > _WORTH_NARROWING * _ordinary(line, (lower + upper) / 2)


def warn_if_blurred(line: Line, lower: float, upper: float) -> None:
    """For a result that is only known to lie between these."""
    width = upper - lower
    if width > _WORTH_A_WARNING * _ordinary(line, (lower + upper) / 2):
        error = 10.0 ** math.ceil(math.log10(width))  # Rounded, so that a study warns seldom.
        warn(
            f"A price of the line '{line.name}' dwarfs the others, so results may be off by up to "
            f'{error:g}. Lower that price. To forbid PM, write preventive = "none".'
        )


def _ordinary(line: Line, amount: float) -> float:
    """The amount itself, or a middling price if the line about breaks even."""
    prices = [line.revenue_per_item, *(buffer.holding_cost for buffer in line.buffers.values())]
    for group in line.groups.values():
        prices += [*group.operating_cost, *(job.cost for job in group.jobs.values())]
    paid = [price for price in prices if price]
    return max(abs(amount), statistics.median_low(paid or [0]), _LEAST_AMOUNT)
