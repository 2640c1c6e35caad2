"""The factored process with its decisions open: the Bellman update, one axis after the other."""

import functools

import numpy as np

from exact_solver.factored.chain import FactoredChain, Shared, certain_chain
from exact_solver.factored.expectation import Expectation
from exact_solver.factored.factors import Factors
from exact_solver.factored.foresight import Foresight
from exact_solver.numerics import Bools, Floats, Ints, kernel

_NO_CHOICE = np.empty(0, np.intp)


class FactoredProcess:
    """A `DecisionProcess` on factors. A choice holds each state's node."""

    def __init__(self, factors: Factors) -> None:
        self.factors, self.shared = factors, Shared(factors)
        self.states, self.reward_scale = factors.states, factors.reward_scale
        self.holding_time = self.shared.holding_time

    @functools.cached_property
    def everywhere(self) -> Expectation:
        """E for every node."""
        return Expectation(self.factors, slice(None))

    def node_values(self, bias: Floats) -> Floats:
        """r + E h for every node."""
        values = self.everywhere.of_values(bias)
        values += self.factors.reward
        return values

    def greedy(self, bias: Floats, current: Ints | None, tie: float) -> tuple[Floats, Ints]:
        """T h and its choice. Without a current choice, a tie starts no job and no pause."""
        current = _NO_CHOICE if current is None else current
        self._values = self.node_values(bias)
        return self._best(self._values, self.factors.upgrades, current, tie)

    def foresee(self, current: Ints, discount: float, tie: float) -> tuple[Floats, Ints] | None:
        """On a slow line: the choice that is best until the next job ends."""
        if self._foresight is None:
            return None
        boosted = self._foresight.values(self._values, current, discount, tie)
        _, choice = self._best(boosted, self.factors.upgrades, current, tie)
        return self._values.take(choice), choice

    def chain(self, choice: Ints) -> FactoredChain:
        return certain_chain(self.shared, choice)

    def successors(self, states: Bools) -> Bools:
        """The states that some decision can lead to in one period."""
        patterns, downgrades = self.factors.patterns, self.factors.upgrades[::-1, ::-1].copy()
        decided, _ = self._best(states.repeat(patterns) * 1.0, downgrades, _NO_CHOICE, 0.0)
        return self.everywhere.of_mass(decided.repeat(patterns)) > 0

    @functools.cached_property
    def _foresight(self) -> Foresight | None:
        moves = self.shared.slow_moves
        return None if moves is None else Foresight(self.factors, moves)

    def _best(self, values: Floats, moves: Ints, current: Ints, tie: float) -> tuple[Floats, Ints]:
        shape = self.factors.levels, self.states // self.factors.levels
        best, choice = np.empty(shape), np.empty(shape, np.intp)
        _maximise(values, self.factors.patterns, moves, current, tie, best, choice)
        return best.ravel(), choice.ravel()


@kernel(lean=True)
def _maximise(
    values: Floats,
    patterns: int,
    moves: Ints,
    current: Ints,
    tie: float,
    best: Floats,
    choice: Ints,
) -> None:
    """The best node for each state (levels, configurations).

    A configuration's best is its own or that of one with one more job, so one descending pass over
    those moves covers every subset of a group's machines.
    """
    levels, size = best.shape
    for k in range(levels):
        for c in range(size):
            node = np.uint64((k * size + c) * patterns)
            best[k, c], choice[k, c] = values[node], node
        for pattern in range(1, patterns):
            for c in range(size):
                node = np.uint64((k * size + c) * patterns + pattern)
                if values[node] > best[k, c]:
                    best[k, c], choice[k, c] = values[node], node
        for m in range(len(moves)):  # All four are loaded first, so that it needs no branch.
            own, rival = best[k, moves[m, 0]], best[k, moves[m, 1]]
            own_choice, rival_choice = choice[k, moves[m, 0]], choice[k, moves[m, 1]]
            best[k, moves[m, 0]] = max(own, rival)
            choice[k, moves[m, 0]] = rival_choice if rival > own else own_choice
        for c in range(size):
            state = np.uint64(k * size + c)
            kept = current[state] if len(current) else np.int64(state) * patterns
            choice[k, c] = kept if values[np.uint64(kept)] >= best[k, c] - tie else choice[k, c]
