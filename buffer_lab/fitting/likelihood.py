"""The likelihood of inspections. `chain` describes theta.

With P = load * theta[0] + (1 - load) * theta[1], a step over g periods has the probabilities
P ** g, where both failed states are seen as D. Where grades are true, `Counts` of steps tell all.

Where they may be wrong, or some rows only say that a machine works, `Histories` follow a hidden
Markov model: that of Jackson et al. (2003) and R's msm, in discrete time. Failure and maintenance
are seen as they are. Theta gains a third matrix: theta[2, i, j] is the chance that working
condition i is graded j, and its last row is the condition at the start of a history.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from buffer_env.arrays import Bools, Floats, Ints
from buffer_env.compiling.kernels import kernel
from buffer_lab.fitting import chain

_ENTRIES_AT_ONCE = 2**18

PullBack = Callable[[Floats], Floats]
# As if each condition had also been graded rightly this often. Without it, a condition that is
# hardly ever reached would be free to stand for another grade.
_RIGHT_GRADES = 5


@dataclass(frozen=True)
class Batches:
    """B kinds of step, each with a load and a gap.

    With `stops_logged`, a machine works in every period that has no row. The last `rest` periods
    of a gap are at load 0 or, if that is negative, so many of its first.
    """

    load: Floats
    gap: Ints
    stops_logged: bool
    rest: Ints

    @property
    def mean_load(self) -> Floats:
        """Over all periods of each gap."""
        return np.asarray(self.load * (1 - np.abs(self.rest) / self.gap))

    def chances(self, theta: Any) -> Iterator[tuple[slice, Any, PullBack]]:
        """For some batches at a time, the chances (b, N + 1, N + 1) of the condition found next.

        Also the function that carries a gradient by those chances back to a gradient by theta.
        """
        at_once = max(1, _ENTRIES_AT_ONCE // theta.size)
        for first in range(0, len(self.gap), at_once):
            yield (part := slice(first, first + at_once)), *self._over_gaps(theta, part)

    def _over_gaps(self, theta: Any, part: slice) -> tuple[Any, PullBack]:
        """P (K P) ** (g - 1) (K Q) ** h, where K drops the stopped states if every stop has a row.

        P moves a machine in the first g periods, and Q in the other h. One of them is at rest.
        """
        size = theta.shape[1]
        load, gap, rest = self.load[part], self.gap[part], self.rest[part]
        g = np.where(rest < 0, -rest, gap - rest)
        seen_as = np.eye(size - 1)[[*range(size - 1), size - 3]]
        may_pass = (np.arange(size) < (size - 3 if self.stops_logged else size))[:, None]
        moves, by_moves = _moves(theta, load * (rest >= 0))
        power, by_power = _power(moves * may_pass, g - 1)
        others, by_others = _moves(theta, load * (rest < 0))
        last, by_last = _power(others * may_pass, gap - g)

        def pull_back(by_chances: Floats) -> Floats:
            weights = np.pad(by_chances @ seen_as.T, ((0, 0), (0, 1), (0, 0)))
            gradient = by_others(may_pass * by_last((moves @ power).mT @ weights))
            weights = weights @ last.mT
            return gradient + by_moves(weights @ power.mT + may_pass * by_power(moves.mT @ weights))

        return (moves @ power @ last)[:, :-1] @ seen_as, pull_back


def _moves(theta: Any, load: Floats) -> tuple[Any, PullBack]:
    """A period's moves (B, S, S) at each load, and what carries a gradient by them to theta."""
    loaded = np.where(np.arange(theta.shape[1]) < theta.shape[1] - 3, load[:, None], 1.0)
    shares = np.stack([loaded, 1 - loaded], axis=1)[..., None]
    return (shares * theta).sum(axis=1), lambda by_moves: (shares * by_moves[:, None]).sum(axis=0)


def _power(matrices: Any, exponents: Ints) -> tuple[Any, PullBack]:
    """`_powers`, and what carries a gradient by them to the matrices."""
    size = matrices.shape[1]

    def pull_back(weights: Floats) -> Floats:
        if not exponents.any():
            return np.zeros_like(weights)
        # The corner of [[A, W], [0, A]] ** m is the sum of A ** k W A ** (m - 1 - k).
        block = np.block([[matrices.mT, weights], [np.zeros_like(matrices), matrices.mT]])
        return np.asarray(_powers(block, exponents)[:, :size, size:])

    return _powers(matrices, exponents), pull_back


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


def with_grading(theta: Floats, free: Bools, misgraded: bool) -> tuple[Floats, Bools]:
    """Theta and its free entries, with the third matrix."""
    size = theta.shape[1]
    grading = np.eye(size)
    grading[-1] = grading[0]
    unknown = np.zeros((size, size), bool)
    unknown[: size - 3, : size - 3] = misgraded
    unknown[-1, : size - 3] = True
    return np.stack([*theta, grading]), np.stack([*free, unknown])


@dataclass(frozen=True)
class Histories:
    """H independent runs of steps. Run h has the steps from `bounds[h]` to `bounds[h + 1]`.

    It begins with the grade `first[h]`. Each step has a `batch`, and the grade at its `end`, which
    is N + 1 for a working machine that was not graded.
    """

    batches: Batches
    batch: Ints
    end: Ints
    bounds: Ints
    first: Ints

    def log_likelihood(self, theta: Floats) -> tuple[float, Floats]:
        """Its value and its gradient (3, S, S)."""
        chunks = list(self.batches.chances(theta[:2]))
        chances = np.concatenate([chunk for _, chunk, _ in chunks])
        by_chances = np.zeros_like(chances)
        gradient = np.zeros_like(theta)
        grading = theta[2].copy()
        grading[:-3, -1] = 1  # Each working condition can go ungraded.
        data = self.batch, self.end, self.bounds, self.first
        value = _forward_backward(chances, grading, *data, by_chances, gradient[2])
        for part, _, pull_back in chunks:
            gradient[:2] += pull_back(by_chances[part])
        right = np.arange(theta.shape[1] - 3)
        gradient[2, right, right] += _RIGHT_GRADES / theta[2, right, right]
        return value + _RIGHT_GRADES * float(np.log(theta[2, right, right]).sum()), gradient

    def expected_counts(self, theta: Floats) -> Floats:
        """How often each move was made and each grade given, as far as the data tell."""
        return theta * self.log_likelihood(theta)[1]

    def errors(self, theta: Floats, free: Bools) -> chain.Errors:
        """From the observed information. Entries that the data put at 0 stay there."""
        directions = chain.directions(theta, free & (self.expected_counts(theta) > 0.25))
        flat = directions.reshape(-1, theta.size)
        gradient = self.log_likelihood(theta)[1]
        information = np.zeros((len(flat), len(flat)))
        for row, direction in zip(information, directions, strict=True):
            step = 1e-5 * theta[direction != 0].min()
            change = gradient - self.log_likelihood(theta + step * direction)[1]
            row[:] = flat @ change.ravel() / step
        return chain.Errors(theta, directions, information)


@kernel
def _forward_backward(
    chances: Floats,
    grading: Floats,
    batch: Ints,
    end: Ints,
    bounds: Ints,
    first: Ints,
    by_chances: Floats,
    by_grading: Floats,
) -> float:
    """The log-likelihood. Its gradients are added to the last two arguments."""
    size = chances.shape[1]
    value = 0.0
    longest = 0
    for run in range(len(first)):
        longest = max(longest, bounds[run + 1] - bounds[run])
    # Before step t: the chance of each condition, given the grades so far, and that of its grade.
    alpha = np.zeros((longest + 1, size))
    scale = np.zeros(longest + 1)
    beta = np.zeros(size)
    earlier = np.zeros(size)
    for run in range(len(first)):
        offset = bounds[run]
        steps = bounds[run + 1] - offset
        stopped = first[run] >= size - 2
        for t in range(steps + 1):
            grade = end[offset + t - 1] if t else first[run]
            total = 1e-100
            for j in range(size):
                reached = 0.0 if t else 1.0 if stopped else grading[-1, j]
                for i in range(size if t else 0):
                    reached += alpha[t - 1, i] * chances[batch[offset + t - 1], i, j]
                alpha[t, j] = reached * grading[j, grade]
                total += alpha[t, j]
            for j in range(size):
                alpha[t, j] /= total
            scale[t] = total
            value += np.log(total)

        beta[:] = 1
        for t in range(steps, 0, -1):
            grade = end[offset + t - 1]
            kind = batch[offset + t - 1]
            earlier[:] = 0
            for j in range(size):
                ahead = beta[j] / scale[t]
                for i in range(size):
                    by_chances[kind, i, j] += alpha[t - 1, i] * grading[j, grade] * ahead
                    by_grading[j, grade] += alpha[t - 1, i] * chances[kind, i, j] * ahead
                    earlier[i] += chances[kind, i, j] * grading[j, grade] * ahead
            beta, earlier = earlier, beta
        for j in range(0 if stopped else size):
            by_grading[j, first[run]] += grading[-1, j] * beta[j] / scale[0]
            by_grading[-1, j] += grading[j, first[run]] * beta[j] / scale[0]
    return value
