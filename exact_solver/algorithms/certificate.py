"""Bounds on the gain from the Bellman residual, and when they count as closed.

For any h whatever, min(T h - h) <= g* <= max(T h - h), and the greedy policy earns at least the
lower bound (Odoni, 1969). So the bounds certify a result however h was found.

With a discount c, T h = max(r + c E h), and the same bounds over 1 - c enclose v* - h in every
state (MacQueen, 1966). So one iteration serves both criteria.
"""

from typing import NamedTuple

from exact_solver.algorithms.protocols import NotConverged
from exact_solver.numerics import Floats, Ints

RELATIVE_TOLERANCE = 1e-10
_MOST_ROUNDING = 1e-7


class Optimum(NamedTuple):
    """What each method returns: bounds on g*, and the bias and choice that give them."""

    lower: float
    upper: float
    bias: Floats
    choice: Ints
    iterations: int


def closed(lower: float, upper: float, reward_scale: float, bias: Floats) -> bool:
    """Whether the bounds are within the tolerance, or within the rounding of a very large bias."""
    width = upper - lower
    if width <= RELATIVE_TOLERANCE * reward_scale:
        return True
    return width <= _MOST_ROUNDING * reward_scale and width <= 1e-14 * max(bias.max(), -bias.min())


def tolerance_scale(reward_scale: float, discount: float) -> float:
    """The scale for `closed`. A value's error is 1 / (1 - c) times that of the bounds."""
    return reward_scale if discount == 1 else reward_scale * max(1 - discount, 0.01)


def tie(reward_scale: float) -> float:
    """Values closer than this count as equal."""
    return RELATIVE_TOLERANCE * reward_scale / 8


def not_converged(method: str, iterations: int, lower: float, upper: float) -> NotConverged:
    """The error for bounds that stay apart."""
    return NotConverged(
        f"{method} did not converge in {iterations} iterations: the gain lies between {lower:.9g} "
        f"and {upper:.9g}. Probabilities very near 0 or 1 can cause this; try rounding them."
    )
