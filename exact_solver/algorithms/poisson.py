"""A chain's bias, and its discounted occupancy.

On the decisions, with P = E S, the gains g and the bias w solve the Poisson equation

    g = P g,        g + w = r + P w

That leaves a constant open in each recurrent class. It is fixed as the bias is defined, by the
expected sum of r - g: its mean under the class's stationary distribution is 0 (Puterman, 1994,
8.2). The transient decisions then follow from the classes.
"""

from typing import NamedTuple

import numpy as np

from buffer_env.arrays import Bools, Floats
from exact_solver.algorithms.long_run import (
    System,
    backward,
    forward,
    recurrent_classes,
    relative_values,
    stationary,
)
from exact_solver.algorithms.policy_iteration import LEAST_RATE
from exact_solver.algorithms.protocols import Chain
from exact_solver.numerics import only

_REDUCTION = 1e-8  # Of an error, by one linear solve.
_ROUNDING = 1e-14


class Poisson(NamedTuple):
    """By state, and the bias up to one constant. `lower` and `upper` bound the highest gain."""

    gains: Floats | float
    bias: Floats
    lower: float
    upper: float


def solve_poisson(chain: Chain, relative: float) -> Poisson:
    """For any chain, to within a share of its largest reward in each period."""
    everything = np.ones(len(chain.reward), bool)
    classes = list(recurrent_classes(chain, everything))
    if len(classes) == 1:
        lower, upper, values = relative_values(chain, everything, 1, relative)
        return Poisson((lower + upper) / 2, chain.select(values), lower, upper)
    gains, bias = np.zeros((2, len(everything)))
    for members in classes:
        lower, upper, values = relative_values(chain, members, 1, relative)
        gains[members] = (lower + upper) / 2
        bias[members] = values[members] - np.sum(stationary(chain, members) * values)
    transient = ~np.any(classes, axis=0)
    width = relative * chain.reward_scale
    _extend(chain, gains, transient, np.zeros(len(gains)), 0)
    _extend(chain, bias, transient, chain.reward - gains, width)
    best = float(gains.max())
    return Poisson(chain.select(gains), chain.select(bias), best - width / 2, best + width / 2)


def occupancy(chain: Chain, start: int, discount: float) -> Floats:
    """(1 - c) times the sum of c ** t * P(state at t), by state. It sums to 1."""
    first = only(start, chain.states) * 1.0
    source = chain.decide(first)
    discounts = np.full(len(source), discount)
    system = System(chain, discounts, lambda mass: mass - discount * forward(chain, mass))
    mass = source
    while True:
        residual = (1 - discount) * source + discount * forward(chain, mass) - mass
        error = np.abs(residual).sum()
        if error <= _ROUNDING:
            return np.asarray((1 - discount) * first + discount * chain.move(mass))
        mass = np.maximum(mass + system.correction(residual, error, _REDUCTION, is_row=True), 0)
        mass /= mass.sum()


def _extend(chain: Chain, values: Floats, transient: Bools, reward: Floats, width: float) -> None:
    """Fill in x = reward + P x on the transient decisions, to within `width` or rounding."""
    staying = np.clip(backward(chain, transient * 1.0), LEAST_RATE, 1 - LEAST_RATE) * transient
    system = System(chain, staying, lambda step: step - backward(chain, step) * transient)
    while True:
        residual = (reward + backward(chain, values) - values) * transient
        error = np.abs(residual).max()
        if error <= max(width, _ROUNDING * np.abs(values).max()):
            return
        values += system.correction(residual, error, _REDUCTION) * transient
