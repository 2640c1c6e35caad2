"""The likelihood of steps between inspections whose grades are true.

With P = load * theta[0] + (1 - load) * theta[1], a step over g periods has the probabilities
P ** g, where both failed states are seen as D. `chain` describes theta.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from buffer_env.arrays import Bools, Floats, Ints
from buffer_lab.fitting.estimating import chain

_ENTRIES_AT_ONCE = 2**18

PullBack = Callable[[Floats], Floats]


@dataclass(frozen=True)
class Batches:
    """B kinds of step, each with a load and a gap.

    With `stops_logged`, a machine runs in every period that has no row.
    """

    load: Floats
    gap: Ints
    stops_logged: bool

    def chances(self, theta: Any) -> Iterator[tuple[slice, Any, PullBack]]:
        """For some batches at a time, the chances (b, N + 1, N + 1) of the condition found next.

        Also the function that carries a gradient by those chances back to a gradient by theta.
        """
        at_once = max(1, _ENTRIES_AT_ONCE // theta.size)
        for first in range(0, len(self.gap), at_once):
            yield (part := slice(first, first + at_once)), *self._over_gaps(theta, part)

    def _over_gaps(self, theta: Any, part: slice) -> tuple[Any, PullBack]:
        """P (K P) ** (g - 1), where K drops the stopped states if every stop has a row."""
        size = theta.shape[1]
        exponents = self.gap[part] - 1
        loaded = np.where(np.arange(size) < size - 3, self.load[part, None], 1.0)
        shares = np.stack([loaded, 1 - loaded], axis=1)[..., None]
        seen_as = np.eye(size - 1)[[*range(size - 1), size - 3]]
        may_pass = (np.arange(size) < (size - 3 if self.stops_logged else size))[:, None]
        moves = (shares * theta).sum(axis=1)
        later = moves * may_pass
        power = _powers(later, exponents)

        def pull_back(by_chances: Floats) -> Floats:
            weights = np.pad(by_chances @ seen_as.T, ((0, 0), (0, 1), (0, 0)))
            # The corner of [[A, W], [0, A]] ** m is the sum of A ** k W A ** (m - 1 - k).
            block = np.block([[later.mT, moves.mT @ weights], [np.zeros_like(later), later.mT]])
            by_moves = weights @ power.mT + may_pass * _powers(block, exponents)[:, :size, size:]
            return np.asarray((shares * by_moves[:, None]).sum(axis=0))

        return (moves @ power)[:, :-1] @ seen_as, pull_back


@dataclass(frozen=True)
class Counts:
    """Steps (B, N + 1, N + 1) by batch, the condition after the decision, and the next one."""

    batches: Batches
    counts: Floats

    def log_likelihood(self, theta: Floats) -> tuple[float, Floats]:
        """Its value and its gradient (2, S, S)."""
        value = 0.0
        gradient = np.zeros_like(theta)
        for part, chances, pull_back in self.batches.chances(theta):
            chances = np.maximum(chances, 1e-100)
            value += float(np.sum(self.counts[part] * np.log(chances)))
            gradient += pull_back(self.counts[part] / chances)
        return value, gradient

    def maximise(self, base: Floats, free: Bools) -> Floats:
        """The maximum-likelihood theta."""
        return chain.maximise(self.log_likelihood, base, free)

    def errors(self, theta: Floats, free: Bools) -> chain.Errors:
        """From the expected Fisher information."""
        directions = chain.directions(theta, free)
        information = np.zeros((len(directions), len(directions)))
        # The imaginary part of a tiny complex step is the derivative, free of rounding.
        tilted = (self.batches.chances(theta + 1e-30j * direction) for direction in directions)
        for chunks in zip(*tilted, strict=True):
            chances = np.array([chunk for _, chunk, _ in chunks])
            starts = self.counts[chunks[0][0]].sum(axis=2, keepdims=True)
            weights = np.sqrt(starts / np.maximum(np.real(chances[0]), 1e-100))
            slopes = (np.imag(chances) * 1e30 * weights).reshape(len(directions), -1)
            information += slopes @ slopes.T
        return chain.Errors(theta, directions, information)


def _powers(matrices: Any, exponents: Ints) -> Any:
    """Each matrix to its own power, by repeated squaring."""
    result = np.broadcast_to(np.eye(matrices.shape[1], dtype=matrices.dtype), matrices.shape).copy()
    open_ = np.flatnonzero(exponents)
    squares = matrices[open_]
    left = exponents[open_]
    while len(open_):
        odd = left % 2 == 1
        more = left > 1
        result[open_[odd]] @= squares[odd]
        open_ = open_[more]
        left = left[more] // 2
        squares = squares[more] @ squares[more]
        squares[np.abs(squares) < 1e-140] = 0  # Denormal numbers are slow.
    return result
