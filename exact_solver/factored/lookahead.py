"""Policy improvement that looks ahead to the end of the next job, for slow lines.

A greedy step moves the level at which maintenance starts by only one period's drift, so policy
iteration would take as many steps as the buffer has levels. Here each state's advantage d over the
current policy is found in the order of wear, and is passed on at once along the slow moves U:

    d(s) = max over decisions p of (Q(p) + (U d)(p)) - Q(current decision)

Since 0 <= U <= P and d >= 0, the policy that is greedy for Q + U d is no worse than the current.
"""

from typing import NamedTuple

import numpy as np

from buffer_env.arrays import Floats, Ints
from buffer_env.compiling.kernels import kernel
from exact_solver.factored.factors import Factors
from exact_solver.factored.slow_moves import SlowMoves, levels_last

_DAMPING = 0.9999  # Or else waiting for ever would tie with whatever it waits for.


class _States(NamedTuple):
    """Values by (configuration, level)."""

    current: Floats  # Q of the current decision.
    best: Floats  # The greatest Q + U d.
    advantage: Floats  # d.


def look_ahead(
    factors: Factors, moves: SlowMoves, values: Floats, current: Ints, discount: float, tie: float
) -> Floats:
    """Q + U d by decision, from Q and the current choice."""
    boosted = levels_last(factors, values)
    of_current = values.take(current).reshape(factors.levels, -1).T.copy()
    states = _States(of_current, np.full(of_current.shape, -np.inf), np.zeros(of_current.shape))
    _pass_on(moves, factors.upgrades, states, discount * _DAMPING, tie, boosted)
    return np.ravel(np.moveaxis(np.asarray(boosted), -1, 0))


@kernel(lean=True)
def _pass_on(
    moves: SlowMoves,
    upgrades: Ints,
    states: _States,
    discount: float,
    tie: float,
    values: Floats,
) -> None:
    """Add U d to `values` (configurations, patterns, levels), from the highest one down."""
    target, ratio, row, stays, next_level = moves
    current, best, advantage = states
    configurations, patterns, levels = values.shape
    upgrade = 0
    for step in range(configurations):
        c = np.uint32(configurations - 1 - step)

        # Starting a job leads to a higher configuration, whose best is known.
        while upgrades[upgrade]:
            higher = upgrades[upgrade]
            for k in range(levels):
                best[c, k] = max(best[c, k], best[higher, k])
            upgrade += 1
        upgrade += 1

        # So does wear.
        for p in range(patterns):
            for g in range(target.shape[1]):
                for e in range(target.shape[2]):
                    if target[c, g, e] <= c:
                        continue
                    higher = np.uint32(target[c, g, e])
                    for k in range(levels):
                        chance = discount * stays[c, p, k] * ratio[g, e, row[g, c, p, k]]
                        values[c, p, k] += chance * advantage[higher, next_level[c, p, k]]

        # Otherwise only the level moves. Go up the levels and down again: one follows the drift.
        for turn in range(2 * levels):
            k = max(0, min(turn, 2 * levels - 1 - turn))
            top = best[c, k]
            for p in range(patterns):
                staying = discount * stays[c, p, k]
                following = next_level[c, p, k]
                if following == k:
                    value = current[c, k] + (values[c, p, k] - current[c, k]) / (1 - staying)
                else:
                    value = values[c, p, k] + staying * advantage[c, following]
                top = max(top, value)
            best[c, k] = top
            advantage[c, k] = top - current[c, k] if top - current[c, k] > tie else 0.0
        for p in range(patterns):
            for k in range(levels):
                values[c, p, k] += discount * stays[c, p, k] * advantage[c, next_level[c, p, k]]
