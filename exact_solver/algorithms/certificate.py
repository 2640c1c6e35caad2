"""Bounds on the gain from the Bellman residual, and when they count as closed.

For any h whatever, min(T h - h) <= g* <= max(T h - h), and the greedy policy earns at least the
lower bound (Odoni, 1969). So the bounds certify a result however h was found.

With a discount c, T h = max(r + c E h), and the same bounds over 1 - c enclose v* - h in every
state (MacQueen, 1966). So one iteration serves both criteria.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np

from buffer_env.arrays import Floats, Ints
from exact_solver.algorithms.protocols import NotConverged
from exact_solver.numerics import in_pieces

RELATIVE_TOLERANCE = 1e-10
_MOST_ROUNDING = 1000  # Times the tolerance.
# A term of a bound passes through fewer than 2 ** 20 roundings of 2 ** -53 each: those of its
# chances, of the sums over its window's axes, and of the sum along the line.
_RELATIVE_ERROR = 2.0**-33


class Certificate(NamedTuple):
    """A bias h, the policy that is greedy for it, and the bounds on g* that they prove."""

    lower: float
    upper: float
    bias: Floats
    choice: Ints
    residual: Floats  # T h - h.
    iterations: int
    by_state: tuple[Floats, Floats] | None = None  # If gains differ. The two above are the start's.

    @classmethod
    def of(cls, bias: Floats, best: Floats, choice: Ints, iterations: int) -> Self:
        """From h, T h and the choice that gives it. It uses up `best`."""

        def extremes(piece: slice) -> tuple[float, float]:
            part = np.subtract(best[piece], bias[piece], out=best[piece])
            return part.min(), part.max()

        (lower, upper), *others = in_pieces(extremes, len(bias))
        for least, most in others:  # Unlike Python's, NumPy's extremes keep a NaN.
            lower = np.minimum(lower, least)
            upper = np.maximum(upper, most)
        return cls(float(lower), float(upper), bias, choice, best, iterations)

    @property
    def width(self) -> float:
        return self.upper - self.lower

    def not_converged(self, method: str) -> NotConverged:
        """The error for bounds that stay apart."""
        return NotConverged(
            f"{method} did not converge in {self.iterations} iterations: the gain lies between "
            f"{self.lower:.9g} and {self.upper:.9g}. Probabilities very near 0 or 1 can cause "
            "this; try rounding them."
        )


# It is shown each iteration's certificate. It may keep all but `residual`, which is then used up.
Observer = Callable[[Certificate], None]
Algorithm = Callable[[Any, Observer, "Tolerance"], Certificate]  # Of a process that it knows.


def ignore(certificate: Certificate) -> None:
    """The observer that does nothing."""


class Tolerance:
    """Under a `discount`, how far apart closed bounds may be (`width`), and ties (`tie`)."""

    def __init__(
        self, reward_scale: float, discount: float = 1, relative: float = RELATIVE_TOLERANCE
    ) -> None:
        self.discount = discount
        self.width = relative * reward_scale
        if discount < 1:  # A value's error is 1 / (1 - c) times that of the bounds.
            self.width *= max(1 - discount, 0.01)
        self.tie = self.width / 8

    def accepts(self, width: float, bias: Floats) -> bool:
        """Whether bounds are within the tolerance, or within the rounding of a very large bias."""
        if width <= self.width:
            return True
        is_near = width <= _MOST_ROUNDING * self.width
        if not is_near and self.discount == 1:
            return False
        # Under a discount c, the bias of states with unequal gains rightly grows as 1 / (1 - c).
        return bool(width <= (1e-14 if is_near else 2e-15) * max(bias.max(), -bias.min()))


def rounded_up(maximum: float, magnitude: float) -> float:
    """A number that is at least the true maximum of sums whose terms' sizes add to `magnitude`."""
    return float(maximum + _RELATIVE_ERROR * magnitude)
