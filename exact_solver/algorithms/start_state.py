"""The best gain from the start state, where other states have another one.

The certificate of `certificate` needs one optimal gain for all states. But the start may never
reach some better states, or may be able to avoid some worse ones for good. Then, for any h,

    min of T h - h where the greedy policy leads  <=  g*(start)  <=  its max where any policy leads

and the other states' residuals only have to be kept from interfering.
"""

from collections.abc import Callable

import numpy as np

from exact_solver.algorithms.certificate import RELATIVE_TOLERANCE, Optimum
from exact_solver.algorithms.classes import closure
from exact_solver.algorithms.protocols import Chain, DecisionProcess
from exact_solver.numerics import Bools, Floats, Ints

_FIRST_LOOK = 12  # Bellman updates. Each further look waits until there are half as many again.
_STALLED = 1e-4  # The change in the bounds' width, relative to it.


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
        self._process, self.states, self.reward_scale = (
            process,
            process.states,
            process.reward_scale,
        )

    def chain(self, choice: Ints) -> Chain:
        return self._process.chain(choice)

    def successors(self, states: Bools) -> Bools:
        return self._process.successors(states)

    def _open_to(self, state: int) -> Bools:
        return closure(self.successors, np.arange(self.states) == state)

    def _led_to(self, state: int, choice: Ints) -> Bools:
        chain = self.chain(choice)
        return closure(
            lambda states: chain.move(chain.decide(states * 1.0)) > 0,
            np.arange(self.states) == state,
        )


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
                self._next_look = self._updates * 3 // 2
                at_least = residual[self._led_to(int(residual.argmax()), choice)].min()
                at_most = residual[self._open_to(int(residual.argmin()))].max()
                if at_least > at_most + RELATIVE_TOLERANCE * self.reward_scale:
                    raise _GainsDiffer
        return best, choice


class _Clipped(_Wrapper):
    """Its residuals are clipped to the bounds on the start's gain."""

    def __init__(self, process: DecisionProcess) -> None:
        super().__init__(process)
        self._open = self._open_to(0)
        self._choice: Ints | None = None

    def greedy(self, bias: Floats, current: Ints | None, tie: float) -> tuple[Floats, Ints]:
        best, choice = self._process.greedy(bias, current, tie)
        if self._choice is None or not np.array_equal(choice, self._choice):
            self._choice, self._led = choice, self._led_to(0, choice)
        residual = best - bias
        return bias + residual.clip(residual[self._led].min(), residual[self._open].max()), choice

    def chain(self, choice: Ints) -> Chain:
        """States out of reach act as the start does, or else their bias would grow without end."""
        return self._process.chain(np.where(self._open, choice, choice[0]))
