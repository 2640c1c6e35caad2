"""Relative value iteration (White, 1963): slow, but it needs nothing except the Bellman update.

h <- h + step * (T h - h), less its value at the start. A step below 1 makes periodic chains
converge (Schweitzer, 1971).
"""

import itertools

import numpy as np

from exact_solver.algorithms.certificate import Optimum, closed, not_converged, tie, tolerance_scale
from exact_solver.algorithms.protocols import DecisionProcess, Progress

_STEP = 0.9
_PATIENCE = 10_000  # Iterations in which the bounds have to narrow by a hundredth.


def value_iteration(
    process: DecisionProcess, progress: Progress | None = None, discount: float = 1
) -> Optimum:
    """The optimum of a process that is discounted, or has one optimal gain in every state."""
    scale = tolerance_scale(process.reward_scale, discount)
    bias, earlier_width = np.zeros(process.states), np.inf
    for iteration in itertools.count(1):
        best, choice = process.greedy(discount * bias, None, tie(scale))
        residual = best - bias
        lower, upper = float(residual.min()), float(residual.max())
        if progress:
            progress(iteration, lower, upper)
        if closed(lower, upper, scale, bias):
            return Optimum(lower, upper, bias, choice, iteration)
        if iteration % _PATIENCE == 0:
            if upper - lower > 0.99 * earlier_width:
                break
            earlier_width = upper - lower
        bias += _STEP * (residual - residual[0])
    raise not_converged("Value iteration", iteration, lower, upper)
