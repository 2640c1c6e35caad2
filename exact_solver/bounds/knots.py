"""Tables that change with the time and the demand rate, and the maxima that make their bound.

h has a set of tables for each rate and each *knot* in time, and is linear in the time between
knots. Each spell begins at a knot. From one knot to the next the residual of a state and decision
is then linear in the time, and its maximum convex. So the mean of the maxima there is at most that
of the first and the last. Those times, each with each rate, are the *cases*.
"""

import itertools

import numpy as np

from buffer_env.approximation.cycle import rate_shares, spell_edges
from buffer_env.approximation.sites import weights_of_knots
from buffer_env.approximation.tables import Tables, Transform
from buffer_env.arrays import Floats, Ints
from buffer_env.dynamics.exogenous import Exogenous


class TimeKnots:
    """They cut each spell into `pieces`, which are shortest before its end.

    Attributes:
        times: (K,) of the knots.
        sets: how many sets of tables h has. The rate varies faster than the knot.
        cases, time_shares: (C,) the cases' times, and the share of the cycle that each stands for.
        kinds, shares: (C * R,) each case's kind of period, and its share of the long run.
    """

    def __init__(self, exogenous: Exogenous, pieces: int) -> None:
        self._exogenous = exogenous
        spells = itertools.pairwise(spell_edges(exogenous).tolist())
        self.times: Ints = np.concatenate([_cuts(*spell, pieces) for spell in spells])
        self.sets = len(self.times) * exogenous.rates
        lengths = np.diff(self.times, append=exogenous.times)
        ends = np.append(self.times, self.times + lengths - 1)
        counts = np.bincount(ends, np.tile(lengths / 2, 2))
        self.cases: Ints = np.flatnonzero(counts)
        self.time_shares = counts[self.cases] / exogenous.times
        self.kinds: Ints = exogenous.kind[self.cases].ravel()
        self.shares = np.outer(self.time_shares, rate_shares(exogenous)).ravel()

    def weights(self, times: Ints) -> Floats:
        """Those (times, K) of the knots. Time T is time 0 again."""
        weights = weights_of_knots(np.append(self.times, self._exogenous.times), times)
        weights[:, 0] += weights[:, -1]
        return weights[:, :-1]

    def to_cases(self, size: int) -> tuple[Transform, Transform]:
        """From sets of `size` entries: to each case's own, and to the mean of those that follow."""
        sets, cases = (
            Tables([range(3)], [size, self._exogenous.rates, len(times)])
            for times in (self.times, self.cases)
        )
        now = None, None, self.weights(self.cases)
        following = None, self._exogenous.rate_moves, self.weights(self.cases + 1)
        return Transform(sets, cases, now), Transform(sets, cases, following)


def _cuts(start: int, stop: int, pieces: int) -> Ints:
    """A spell's knots. A piece has two cases, so a short spell has a knot at every time."""
    if stop - start <= 2 * pieces:
        return np.arange(start, stop)
    before_end = np.ceil((stop - start) * (np.arange(1, pieces + 1) / pieces) ** 2)
    return np.unique(stop - before_end.astype(int))
