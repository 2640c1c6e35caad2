"""Policy improvement that looks ahead to the end of the next job, for slow lines.

A greedy step moves the level at which maintenance starts by only one period's drift, so policy
iteration would take as many steps as the buffer has levels. Here each state's gain d over the
current policy is found in the order of wear, and is passed on at once along the slow moves U:

    d(s) = max over nodes p of (Q(p) + (U d)(p)) - Q(current node)

Since 0 <= U <= P and d >= 0, the policy that is greedy for Q + U d is no worse than the current.
"""

import numpy as np

from exact_solver.factored.factors import Factors
from exact_solver.factored.slow_moves import SlowMoves, levels_last
from exact_solver.numerics import Floats, Ints, kernel

_DAMPING = 0.9999  # Or else waiting for ever would tie with whatever it waits for.


class Foresight:
    """For one process."""

    def __init__(self, factors: Factors, moves: SlowMoves) -> None:
        self._factors, self._moves = factors, moves
        self._upgrades = factors.upgrades[np.argsort(factors.upgrades[:, 0])]

    def values(self, values: Floats, current: Ints, discount: float, tie: float) -> Floats:
        """Q + U d by node, from Q and the current choice."""
        factors, boosted = self._factors, levels_last(self._factors, values)
        base = values.take(current).reshape(factors.levels, -1).T.copy()
        tables = base, np.full(base.shape, -np.inf), np.zeros(base.shape)
        _look_ahead(*self._moves, self._upgrades, discount * _DAMPING, tie, boosted, *tables)
        return np.ravel(np.moveaxis(np.asarray(boosted), -1, 0))


@kernel(lean=True)
def _look_ahead(
    changed: Ints,
    ratio: Floats,
    row: Ints,
    stays: Floats,
    next_level: Ints,
    upgrades: Ints,
    discount: float,
    tie: float,
    values: Floats,
    base: Floats,
    best: Floats,
    gained: Floats,
) -> None:
    """`base`, `best` and `gained` are by configuration and level."""
    (configurations, patterns, levels), upgrade = values.shape, len(upgrades) - 1
    for step in range(configurations):
        c = np.uint32(configurations - 1 - step)
        while upgrade >= 0 and upgrades[upgrade, 0] == c:
            other, upgrade = upgrades[upgrade, 1], upgrade - 1
            for k in range(levels):
                best[c, k] = max(best[c, k], best[other, k])
        for p in range(patterns):
            for g in range(changed.shape[1]):
                for e in range(changed.shape[2]):
                    higher = np.uint32(changed[c, g, e])
                    for k in range(levels if changed[c, g, e] > c else 0):
                        chance = discount * stays[c, p, k] * ratio[g, e, row[g, c, p, k]]
                        values[c, p, k] += chance * gained[higher, next_level[c, p, k]]
        for turn in range(2 * levels):  # Up the levels and down again: one follows the drift.
            k = max(0, min(turn, 2 * levels - 1 - turn))
            top = best[c, k]
            for p in range(patterns):
                staying, following = discount * stays[c, p, k], next_level[c, p, k]
                if following == k:
                    top = max(top, base[c, k] + (values[c, p, k] - base[c, k]) / (1 - staying))
                else:
                    top = max(top, values[c, p, k] + staying * gained[c, following])
            best[c, k], gained[c, k] = top, top - base[c, k] if top - base[c, k] > tie else 0.0
        for p in range(patterns):
            for k in range(levels):
                values[c, p, k] += discount * stays[c, p, k] * gained[c, next_level[c, p, k]]
