"""The factored process with its decisions open: the Bellman update, one axis after the other."""

import functools

import numpy as np

from exact_solver.algorithms.protocols import Greedy
from exact_solver.factored.chain import FactoredChain, Structure, certain_chain
from exact_solver.factored.expectation import Expectation
from exact_solver.factored.factors import Factors
from exact_solver.factored.foresight import look_ahead
from exact_solver.numerics import Bools, Floats, Ints, kernel

_NO_CHOICE = np.empty(0, np.intp)


class FactoredProcess:
    """A `DecisionProcess` on factors."""

    def __init__(self, factors: Factors) -> None:
        self.factors = factors
        self.structure = Structure(factors)
        self.states = factors.states
        self.reward_scale = factors.reward_scale
        self.holding_time = max(self.structure.holding_times)

    def decision_values(self, bias: Floats) -> Floats:
        """r + E h for every decision."""
        values = self._expectation.of_values(bias)
        values += self.factors.reward
        return values

    def greedy(self, bias: Floats, current: Ints | None, tie: float) -> Greedy:
        """The Bellman update. Without a current choice, a tie starts no job and no pause."""
        current = _NO_CHOICE if current is None else current
        return self._best(self.decision_values(bias), self.factors.upgrades, current, tie)

    def foresee(
        self, decision_values: Floats, current: Ints, discount: float, tie: float
    ) -> Ints | None:
        """On a slow line: the choice that is best until the next job ends."""
        moves = self.structure.slow_moves
        if moves is None:
            return None
        boosted = look_ahead(self.factors, moves, decision_values, current, discount, tie)
        return self._best(boosted, self.factors.upgrades, current, tie).choice

    def chain(self, choice: Ints) -> FactoredChain:
        return certain_chain(self.structure, choice)

    def successors(self, states: Bools) -> Bools:
        """The states that some decision can lead to in one period."""
        patterns = self.factors.patterns
        downgrades = self.factors.upgrades[::-1, ::-1].copy()
        after_decisions = self._best(
            states.repeat(patterns) * 1.0, downgrades, _NO_CHOICE, 0.0
        ).best
        return self._expectation.of_mass(after_decisions.repeat(patterns)) > 0

    @functools.cached_property
    def _expectation(self) -> Expectation:
        return Expectation(self.factors, slice(None))

    def _best(self, values: Floats, moves: Ints, current: Ints, tie: float) -> Greedy:
        shape = self.factors.levels, self.states // self.factors.levels
        best = np.empty(shape)
        choice = np.empty(shape, np.intp)
        _maximise(Greedy(best, choice, values), moves, current, tie)
        return Greedy(best.ravel(), choice.ravel(), values)


@kernel(lean=True)
def _maximise(greedy: Greedy, moves: Ints, current: Ints, tie: float) -> None:
    """Fill in `best` and `choice`, as (levels, configurations).

    A configuration's best is its own or that of one with one more job, so one descending pass over
    those moves covers every subset of a group's machines.
    """
    best, choice, values = greedy
    levels, size = best.shape
    patterns = len(values) // (levels * size)
    for k in range(levels):
        for c in range(size):
            decision = np.uint64((k * size + c) * patterns)
            best[k, c] = values[decision]
            choice[k, c] = decision
        for pattern in range(1, patterns):
            for c in range(size):
                decision = np.uint64((k * size + c) * patterns + pattern)
                if values[decision] > best[k, c]:
                    best[k, c] = values[decision]
                    choice[k, c] = decision
        for m in range(len(moves)):  # All four are loaded first, so that it needs no branch.
            holder = best[k, moves[m, 0]]
            rival = best[k, moves[m, 1]]
            holders_choice = choice[k, moves[m, 0]]
            rivals_choice = choice[k, moves[m, 1]]
            best[k, moves[m, 0]] = max(holder, rival)
            choice[k, moves[m, 0]] = rivals_choice if rival > holder else holders_choice
        for c in range(size):
            state = np.uint64(k * size + c)
            kept = current[state] if len(current) else np.int64(state) * patterns
            choice[k, c] = kept if values[np.uint64(kept)] >= best[k, c] - tie else choice[k, c]
