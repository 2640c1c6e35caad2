"""Relative value iteration (White, 1963): slow, but it needs nothing except the Bellman update.

h <- h + step * (T h - h), less its value at the start. A step below 1 makes periodic chains
converge (Schweitzer, 1971).
"""

import itertools

import numpy as np

from buffer_env.arrays import Floats
from exact_solver.algorithms.certificate import Certificate, Observer, Tolerance
from exact_solver.algorithms.protocols import DecisionProcess

_STEP = 0.9
_SPAN = 10_000  # Iterations in which the bounds have to narrow by a hundredth.


def value_iteration(
    process: DecisionProcess, observe: Observer, tolerance: Tolerance
) -> Certificate:
    """The optimum of a process that is discounted, or has one optimal gain in every state."""
    bias: Floats = np.zeros(process.states)
    earlier_width = np.inf
    for iteration in itertools.count(1):
        best, choice, _ = process.greedy(tolerance.discount * bias, None, tolerance.tie)
        certificate = Certificate.of(bias, best, choice, iteration)
        observe(certificate)
        if tolerance.accepts(certificate.width, bias):
            return certificate
        if iteration % _SPAN == 0:
            if certificate.width > 0.99 * earlier_width:
                break
            earlier_width = certificate.width
        bias = process.relaxed(bias, certificate.residual, tolerance.discount, _STEP)
        bias -= bias[process.start]
    raise certificate.not_converged("Value iteration")
