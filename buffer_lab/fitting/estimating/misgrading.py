"""The likelihood of inspections whose grades may be wrong: a hidden Markov model.

This is the misclassification model of Jackson et al. (2003) and R's msm, in discrete time. Failure
and maintenance are seen as they are. Theta gains a third matrix: theta[2, i, j] is the chance that
working condition i is graded j, and its last row is the condition at the start of a history.

It also serves for true grades, where some rows only say that a machine works.
"""

from dataclasses import dataclass

import numpy as np

from buffer_env.arrays import Bools, Floats, Ints
from buffer_env.compiling.kernels import kernel
from buffer_lab.fitting.estimating import chain
from buffer_lab.fitting.estimating.likelihood import Batches

# As if each condition had also been graded rightly this often. Without it, a condition that is
# hardly ever reached would be free to stand for another grade.
_RIGHT_GRADES = 5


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

    def maximise(self, base: Floats, free: Bools) -> Floats:
        """The maximum-likelihood theta."""
        return chain.maximise(self.log_likelihood, base, free)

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
