"""The best gain from the start state, where other states have another one.

The certificate of `certificate` needs one optimal gain for all states. But the start may never
reach some better states, or may be able to avoid some worse ones for good. Then, for any h,

    min of T h - h where the greedy policy leads  <=  g*(start)  <=  its max where any policy leads

and the other states' residuals only have to be kept from interfering.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from exact_solver.algorithms.certificate import Optimum
from exact_solver.algorithms.classes import closure
from exact_solver.algorithms.protocols import Chain, DecisionProcess
from exact_solver.numerics import Bools, Floats, Ints

_FIRST_LOOK = 15  # Bellman updates. Each further look waits until there are an eighth more.
_STALLED = 0.01  # The change in the bounds' width, relative to it.


def from_the_start(
    algorithm: Callable[[DecisionProcess], Optimum], process: DecisionProcess
) -> Optimum:
    """Run an algorithm on all states, or on the start's alone once their gains prove to differ."""
    try:
        return algorithm(_Watched(process))
    except _GainsDiffer:
        return algorithm(_Clipped(process))


class _GainsDiffer(Exception):
    pass


class _Wrapper:
    def __init__(self, process: DecisionProcess) -> None:
        self._process, self.states = process, process.states
        self.reward_scale, self.holding_time = process.reward_scale, process.holding_time

    def foresee(self, current: Ints, discount: float, tie: float) -> tuple[Floats, Ints] | None:
        return self._process.foresee(current, discount, tie)

    def chain(self, choice: Ints) -> Chain:
        return self._process.chain(choice)

    def successors(self, states: Bools) -> Bools:
        return self._process.successors(states)

    def _under(self, choice: Ints) -> Callable[[Bools], Bools]:
        chain = self.chain(choice)
        return lambda states: chain.move(chain.decide(states * 1.0)) > 0

    def _only(self, state: Any) -> Bools:
        return np.asarray(np.arange(self.states) == state)


class _Watched(_Wrapper):
    """It raises on proof that one state's optimal gain is above another's."""

    _updates, _next_look, _width = 0, _FIRST_LOOK, np.inf

    def greedy(self, bias: Floats, current: Ints | None, tie: float) -> tuple[Floats, Ints]:
        best, choice = self._process.greedy(bias, current, tie)
        self._updates += 1
        if self._updates >= self._next_look - 1:
            residual = best - bias
            before, self._width = self._width, float(np.ptp(residual))
            if self._updates >= self._next_look and abs(before - self._width) < _STALLED * before:
                self._next_look = self._updates * 9 // 8
                if self._width > 4 * tie and self._splits(residual, choice):
                    raise _GainsDiffer
        return best, choice

    def _splits(self, residual: Floats, choice: Ints) -> bool:
        """Whether the policy keeps the best state high, while no policy lifts the worst."""
        low, high = np.quantile([residual.min(), residual.max()], [0.4, 0.6])
        return _stays(self.successors, self._only(residual.argmin()), residual < low) and _stays(
            self._under(choice), self._only(residual.argmax()), residual > high
        )


def _stays(step: Callable[[Bools], Bools], seed: Bools, within: Bools) -> bool:
    def until_it_leaves(states: Bools) -> Bools:
        return step(states) if np.all(within[states]) else states

    return bool(np.all(within[closure(until_it_leaves, seed)]))


class _Clipped(_Wrapper):
    """Its residuals are clipped to the bounds on the start's gain."""

    def __init__(self, process: DecisionProcess) -> None:
        super().__init__(process)
        self._open = closure(self.successors, self._only(0))
        self._choice: Ints | None = None

    def greedy(self, bias: Floats, current: Ints | None, tie: float) -> tuple[Floats, Ints]:
        best, choice = self._process.greedy(bias, current, tie)
        if self._choice is None or not np.array_equal(choice, self._choice):
            self._choice, self._led = choice, closure(self._under(choice), self._only(0))
        residual = best - bias
        return bias + residual.clip(residual[self._led].min(), residual[self._open].max()), choice

    def foresee(self, current: Ints, discount: float, tie: float) -> None:
        """The bounds are those of the greedy policy, so the iteration has to follow that."""

    def chain(self, choice: Ints) -> Chain:
        """States out of reach act as the start does, or else their bias would grow without end."""
        return self._process.chain(np.where(self._open, choice, choice[0]))
