"""The factored process with its decisions open: the Bellman update, one axis after the other."""

import dataclasses

import numpy as np

from buffer_env.arrays import Bools, Floats, Ints
from buffer_env.caching import cached_property
from buffer_env.compiling.kernels import kernel
from exact_solver.algorithms.protocols import Greedy
from exact_solver.factored.chain import FactoredChain, Structure, certain_chain, mixed_chain
from exact_solver.factored.expectation import Expectation
from exact_solver.factored.factors import Factors
from exact_solver.factored.lookahead import look_ahead
from exact_solver.numerics import in_pieces, plus

_NO_CHOICE = np.empty(0, np.int32)
_NO_VALUES = np.empty(0)
_WEIGHT = 4  # The work for a decision, against that for an entry in a sum of vectors.


class FactoredProcess:
    """A `DecisionProcess` on factors without a clock. See `cycle.process_of`."""

    cycle = 1

    def __init__(self, factors: Factors) -> None:
        self.factors = factors
        self.structure = Structure(factors)
        self.states = factors.states
        self.start = factors.start
        self.reward_scale = factors.reward_scale
        self.holding_time = max(self.structure.holding_times)

    def with_reward(self, reward: Floats) -> "FactoredProcess":
        """The same moves with another reward (decisions,). It shares the tables built so far."""
        other = type(self)(dataclasses.replace(self.factors, reward=reward))
        pairs = (other, self), (other.structure, self.structure), (other.factors, self.factors)
        for new, old in pairs:
            vars(new).update(vars(old) | vars(new))  # The cached properties. None has a reward.
        return other

    def decision_values(self, bias: Floats) -> Floats:
        """r + E h for every decision."""
        values = self.expected(bias)
        return plus(values, self.factors.reward, out=values)

    def greedy(self, bias: Floats, current: Ints | None, tie: float) -> Greedy:
        """The Bellman update. Without a current choice, a tie starts no job and no pause."""
        if self.holding_time > 1:  # Only `look_further` needs the decisions' values afterwards.
            return self.best_of(self.decision_values(bias), current, tie)
        return self.best_of(self.expected(bias), current, tie, self.factors.reward)

    def best_of(
        self, values: Floats, current: Ints | None, tie: float, reward: Floats | None = None
    ) -> Greedy:
        """As `greedy`, given each decision's value. With a `reward` to add, it uses those up."""
        patterns = self.factors.patterns
        size = self.states // self.factors.levels
        upgrades = self.factors.upgrades
        current = _NO_CHOICE if current is None else np.asarray(current, np.int32)
        best = values if reward is not None and patterns == 1 else np.empty(self.states)
        choice = np.empty(self.states, np.int32)

        def maximise(levels: slice) -> None:
            states = slice(levels.start * size, levels.stop * size)
            decisions = slice(states.start * patterns, states.stop * patterns)
            given = values[decisions] if reward is None else values[decisions] + reward[decisions]
            greedy = Greedy(best[states].reshape(-1, size), choice[states].reshape(-1, size), given)
            _maximise(greedy, decisions.start, patterns, upgrades, current[states], float(tie))

        in_pieces(maximise, self.factors.levels, _WEIGHT * size * patterns)
        return Greedy(best, choice, values if reward is None else _NO_VALUES)

    def look_further(
        self, decision_values: Floats, current: Ints, discount: float, tie: float
    ) -> Ints | None:
        """On a slow line: the choice that is best until the next job ends."""
        moves = self.structure.slow_moves
        if moves is None:
            return None
        boosted = look_ahead(self.factors, moves, decision_values, current, discount, tie)
        return self.best_of(boosted, current, tie).choice

    def first_guess(self, discount: float) -> Floats | None:
        """A start for policy iteration, if there is a cheap one."""
        return None

    def relaxed(self, bias: Floats, residual: Floats, discount: float, step: float) -> Floats:
        return bias + step * residual

    def chain(self, choice: Ints) -> FactoredChain:
        return certain_chain(self.structure, choice)

    def mixed_chain(self, state: Ints, decision: Ints, chance: Floats) -> FactoredChain:
        """Under a stochastic policy: `state`, in order, leads to `decision` with `chance`."""
        return mixed_chain(self.structure, state, decision, chance)

    def successors(self, states: Bools) -> Bools:
        """The states that some decision can lead to in one period."""
        after_decisions = states.reshape(self.factors.levels, -1).copy()
        _follow_upgrades(self.factors.upgrades, after_decisions)
        return self._expectation.of_mass(after_decisions.repeat(self.factors.patterns) * 1.0) > 0

    def expected(self, bias: Floats) -> Floats:
        """E h for every decision."""
        if bias[-1] == 0 and not bias.any():  # As in the first update of any method.
            return np.zeros(self.factors.decisions)
        return self._expectation.of_values(bias)

    @cached_property
    def _expectation(self) -> Expectation:
        return Expectation(self.structure.axes, slice(None))


@kernel(lean=True)
def _maximise(
    greedy: Greedy, first: int, patterns: int, upgrades: Ints, current: Ints, tie: float
) -> None:
    """Fill in `best` and `choice`, as (some levels, configurations), from decision `first` on.

    A configuration's best is its own or that of one with one more job, so one descending pass
    covers every subset of the machines. Both sides of each test are loaded first, to save a branch.
    """
    best, choice, values = greedy
    levels, size = best.shape
    for k in range(levels):
        first_state = k * size
        for pattern in range(patterns):
            for c in range(size):
                decision = (first_state + c) * patterns + pattern
                value = values[np.uint64(decision)]
                top = best[k, c] if pattern else -np.inf
                chosen = choice[k, c] if pattern else decision
                best[k, c] = value if value > top else top
                choice[k, c] = decision if value > top else chosen
        entry = np.uint64(0)
        for step in range(size):
            holder = lowest = np.uint32(size - 1 - step)
            top = best[k, lowest]
            while upgrades[entry]:
                rival = upgrades[entry]
                value = best[k, rival]
                holder = rival if value > top else holder
                top = value if value > top else top
                entry += np.uint64(1)
            entry += np.uint64(1)
            best[k, lowest] = top
            choice[k, lowest] = choice[k, holder]
        for c in range(size):
            state = first_state + c
            kept = current[np.uint64(state)] - first if len(current) else state * patterns
            chosen = choice[k, c]
            choice[k, c] = first + (kept if values[np.uint64(kept)] >= best[k, c] - tie else chosen)


@kernel(lean=True)
def _follow_upgrades(upgrades: Ints, states: Bools) -> None:
    """Add to `states` (levels, configurations) those that starting jobs leads to."""
    for k in range(len(states)):
        c = -1
        for entry in range(len(upgrades) - 1, -1, -1):
            if not upgrades[entry]:
                c += 1
            elif states[k, c]:
                states[k, upgrades[entry]] = True
