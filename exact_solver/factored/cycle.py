"""A process whose first level is a clock, as one small process for each time of its cycle.

Time t leads only to time t + 1, so times of one kind share all their tables. With L for the
transitions that do not pass the cycle's end, I - L is block triangular, and one sweep backward
solves it. What remains for a Krylov method is the chain from one time 0 to the next, which has no
period. A policy is improved by such a sweep too.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from buffer_env.arrays import Bools, Floats, Ints
from exact_solver.algorithms.finite_horizon import annuity
from exact_solver.algorithms.protocols import Greedy, Operator, Preconditioner
from exact_solver.factored.chain import FactoredChain, Structure
from exact_solver.factored.factors import Factors
from exact_solver.factored.process import FactoredProcess

_FIRST_SWEEPS = 16  # Together they take about as long as one policy's evaluation.


def process_of(factors: Factors) -> FactoredProcess:
    """With or without a clock."""
    return CyclicProcess(factors) if factors.clock else FactoredProcess(factors)


class CyclicProcess(FactoredProcess):
    """Its states and decisions are those of its times, end to end."""

    def __init__(self, factors: Factors) -> None:
        super().__init__(factors)
        assert factors.clock
        kinds = factors.clock.kinds.tolist()
        by_kind = {kind: FactoredProcess(factors.at(kinds.index(kind))) for kind in set(kinds)}
        self._parts = [by_kind[kind] for kind in kinds]
        self.cycle = len(kinds)
        self.holding_time = max(self.holding_time, self.cycle)
        self._firsts = np.arange(self.cycle, dtype=np.int32)[:, None]
        self._firsts *= factors.decisions // self.cycle
        self._chains: dict[tuple[FactoredProcess, bytes], FactoredChain] = {}

    def expected(self, bias: Floats) -> Floats:
        following = self._by_time(bias)
        pairs = enumerate(self._parts, start=1)
        return np.concatenate([part.expected(following[t % self.cycle]) for t, part in pairs])

    def best_of(
        self, values: Floats, current: Ints | None, tie: float, reward: Floats | None = None
    ) -> Greedy:
        values = values if reward is None else values + reward
        currents = [None] * self.cycle if current is None else self._within_times(current)
        triples = zip(self._parts, self._by_time(values), currents, strict=True)
        found = [part.best_of(own, kept, tie) for part, own, kept in triples]
        best, choice, _ = zip(*found, strict=True)
        return Greedy(np.concatenate(best), np.ravel(choice + self._firsts), values)

    def look_further(
        self, decision_values: Floats, current: Ints, discount: float, tie: float
    ) -> Ints:
        """The choice that is best until the cycle ends. See `lookahead`, whose U is L here."""
        choice = self._within_times(current)
        advantage: Floats = np.zeros(choice.shape[1])
        for t in reversed(range(self.cycle)):
            part = self._parts[t]
            values = self._by_time(decision_values)[t]
            improved = part.best_of(values + part.expected(discount * advantage), choice[t], tie)
            advantage = improved.best - values.take(choice[t])
            choice[t] = improved.choice
        return np.ravel(choice + self._firsts)

    def first_guess(self, discount: float) -> Floats:
        values = np.zeros((self.cycle, self.states // self.cycle))
        for _ in range(_FIRST_SWEEPS):
            values[0] = self._sweep(values, discount)
        return self._whole_cycle(values, discount)

    def relaxed(self, bias: Floats, residual: Floats, discount: float, step: float) -> Floats:
        """Time 0 moves on by a whole cycle, and the other times follow from it."""
        values = self._by_time(bias).copy()
        values[0] += step * (self._sweep(values, discount) - values[0])
        return self._whole_cycle(values, discount)

    def chain(self, choice: Ints) -> FactoredChain:
        """Times of one kind often share their choices, with each other and with the last chain."""
        choices = self._within_times(choice)
        keys = [(part, own.tobytes()) for part, own in zip(self._parts, choices, strict=True)]
        last = self._chains
        distinct = dict(zip(keys, choices, strict=True))
        self._chains = {key: last.get(key) or key[0].chain(own) for key, own in distinct.items()}
        return CyclicChain(self.structure, [self._chains[key] for key in keys])

    def mixed_chain(self, state: Ints, decision: Ints, chance: Floats) -> FactoredChain:
        size = self.states // self.cycle
        ends = state.searchsorted(np.arange(self.cycle + 1) * size)
        chains = [
            part.mixed_chain(state[own] - t * size, decision[own] - self._firsts[t], chance[own])
            for t, (part, own) in enumerate(zip(self._parts, _between(ends), strict=True))
        ]
        return CyclicChain(self.structure, chains)

    def successors(self, states: Bools) -> Bools:
        pairs = zip(self._parts, self._by_time(states), strict=True)
        following = [part.successors(own) if own.any() else own for part, own in pairs]
        return np.roll(following, 1, axis=0).ravel()

    def _sweep(self, values: Floats, discount: float) -> Floats:
        """Fill in the later times of `values` (times, states) from time 0, and give its update."""
        best = values[0]
        for t in reversed(range(self.cycle)):
            values[(t + 1) % self.cycle] = best
            best = self._parts[t].greedy(discount * best, None, 0).best
        return np.asarray(best)

    def _whole_cycle(self, values: Floats, discount: float) -> Floats:
        """The bias that goes with time 0's. Each later time has a period less of gain to come."""
        gain = np.mean(self._sweep(values, discount) - values[0]) / annuity(discount, self.cycle)
        for t in range(1, self.cycle):
            values[t] -= gain * annuity(discount, self.cycle - t)
        return values.ravel()

    def _by_time(self, vector: np.ndarray) -> np.ndarray:
        return vector.reshape(self.cycle, -1)

    def _within_times(self, choice: Ints) -> Ints:
        return np.asarray(self._by_time(choice) - self._firsts, np.int32)


class CyclicChain(FactoredChain):
    """From a chain for each time, whose `expect` and `move` lead to the states of the next."""

    def __init__(self, structure: Structure, parts: Sequence[FactoredChain]) -> None:
        self._parts = parts
        factors = structure.factors
        size = factors.decisions // len(parts)
        decisions = [np.asarray(part.decisions) + t * size for t, part in enumerate(parts)]
        states = np.arange(len(parts) + 1) * (factors.states // len(parts))
        used = np.cumsum([0, *map(len, decisions)])
        self._slices = list(_between(used))
        self._expect = _by_parts([part.expect for part in parts], states, used, shift=(1, 0))
        self._move = _by_parts([part.move for part in parts], used, states, shift=(0, 1))
        select = _by_parts([part.select for part in parts], used, states)
        decide = _by_parts([part.decide for part in parts], states, used)
        super().__init__(structure, np.concatenate(decisions), select, decide)

    def expect(self, values: Floats) -> Floats:
        return self._expect(values)

    def move(self, mass: Floats) -> Floats:
        return self._move(mass)

    def _sweep(self, discounts: Floats) -> Preconditioner:
        """(I - diag(discounts) L)^-1."""
        steps = list(itertools.pairwise(zip(self._parts, self._slices, strict=True)))

        def column(vector: Floats) -> Floats:
            x = vector.copy()
            for (part, now), (following, later) in reversed(steps):
                x[now] += discounts[now] * part.expect(following.select(x[later]))
            return x

        def row(vector: Floats) -> Floats:
            x = vector.copy()
            for (part, now), (following, later) in steps:
                x[later] += following.decide(part.move(discounts[now] * x[now]))
            return x

        return Preconditioner(column, row)


def _between(ends: Ints) -> Iterator[slice]:
    return itertools.starmap(slice, itertools.pairwise(ends.tolist()))


def _by_parts(
    operators: Sequence[Operator], sources: Ints, targets: Ints, shift: tuple[int, int] = (0, 0)
) -> Callable[[Floats], Floats]:
    """Operator t reads part t + shift[0] of a vector, and writes part t + shift[1] of the result.

    It skips the parts that are 0, as all but one are in a search through the chain.
    """
    reads = list(_between(sources))
    writes = list(_between(targets))

    def apply(vector: Floats) -> Floats:
        result = np.zeros(targets[-1])
        for part in np.logical_or.reduceat(vector != 0, sources[:-1]).nonzero()[0].tolist():
            t = part - shift[0]
            result[writes[(t + shift[1]) % len(writes)]] = operators[t](vector[reads[part]])
        return result

    return apply
