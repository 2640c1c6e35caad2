"""The recurrent classes of a chain, found from its products alone.

A decision is recurrent if all that it reaches can reach it back (Xie and Beerel, 1998). The search
looks only at which probabilities are zero, so rounding cannot mislead it.
"""

from collections.abc import Callable, Iterator

import numpy as np

from buffer_env.arrays import Bools, Floats, Ints
from exact_solver.algorithms.protocols import Chain, Operator
from exact_solver.numerics import only


def forward(chain: Chain, mass: Floats) -> Floats:
    """nu E S: a distribution over decisions, one period later."""
    return chain.decide(chain.move(mass))


def backward(chain: Chain, values: Floats) -> Floats:
    """E S w: the expected value of the next period's decision."""
    return chain.expect_next(values)


def reachable(chain: Chain, source: Floats) -> Bools:
    """The decisions that the distribution `source` can lead to, its own included."""
    return closure(lambda decisions: forward(chain, decisions * 1.0) > 0, source > 0)


def leading_to(chain: Chain, decisions: Bools) -> Bools:
    """The decisions that can lead to these, their own included."""
    return closure(lambda later: backward(chain, later * 1.0) > 0, decisions)


def closure(step: Callable[[Bools], Bools], seed: Bools) -> Bools:
    """All that any number of steps can lead to."""
    return _distances(lambda mass: step(mass > 0) * 1.0, seed, np.ones(len(seed), bool)) > 0


def recurrent_classes(chain: Chain, closed_set: Bools) -> Iterator[Bools]:
    """The recurrent classes within a set of decisions that the chain never leaves."""
    remaining = closed_set.copy()
    candidate = remaining.argmax()
    while remaining.any():
        seed = only(int(candidate), len(remaining))
        ahead = _distances(lambda mass: forward(chain, mass), seed, remaining)
        behind = _distances(lambda values: backward(chain, values), seed, remaining) > 0
        remaining &= ~behind
        beyond_return = ahead * remaining
        if beyond_return.any():
            candidate = beyond_return.argmax()  # The furthest is the likeliest to be recurrent.
        else:
            yield ahead > 0
            candidate = remaining.argmax()


def _distances(step: Operator, seed: Bools, within: Bools) -> Ints:
    """Breadth-first search: 1 on the seed, 2 a step away and so on, 0 where it never gets."""
    distances = np.zeros(len(seed), np.int32)
    frontier = seed
    distance = 1
    while frontier.any():
        distances[frontier] = distance
        frontier = (step(frontier.astype(float)) > 0) & (distances == 0) & within
        distance += 1
    return distances
