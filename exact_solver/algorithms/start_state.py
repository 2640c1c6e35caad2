"""The best gain from the start state, where other states have another one.

The bounds of `certificate` meet only if all states have one optimal gain. But the start may never
reach some better states, or may be able to avoid some worse ones for good. Then, for any h,

    min of T h - h where the greedy policy leads  <=  g*(start)  <=  its max where any policy leads

and the other states' residuals only have to be kept from interfering.
"""

import functools
from collections.abc import Callable

import numpy as np

from buffer_env.arrays import Bools, Floats, Ints
from exact_solver.algorithms.certificate import Algorithm, Certificate, Observer, Tolerance
from exact_solver.algorithms.classes import closure
from exact_solver.algorithms.protocols import Chain, DecisionProcess, Greedy
from exact_solver.numerics import only

_FIRST_LOOK = 7  # Iterations. Each further look waits until there are an eighth more.
_STALLED = 0.01  # The change in the bounds' width, relative to it.

Step = Callable[[Bools], Bools]  # From some states to those that can follow them.


def from_the_start(
    algorithm: Algorithm, process: DecisionProcess, observe: Observer
) -> Certificate:
    """Run an algorithm on all states, or on the start's alone once their gains prove to differ."""
    next_look = _FIRST_LOOK
    last_width = np.inf

    def watch(certificate: Certificate) -> None:
        nonlocal next_look, last_width
        stalled = abs(last_width - certificate.width) < _STALLED * last_width
        last_width = certificate.width
        if stalled and certificate.iterations >= next_look:
            next_look = certificate.iterations * 9 // 8 + 1
            if _gains_differ(process, certificate):
                raise _GainsDiffer
        observe(certificate)

    try:
        return algorithm(process, watch)
    except _GainsDiffer:
        return algorithm(_Clipped(process), observe)


class _GainsDiffer(Exception):
    pass


def _gains_differ(process: DecisionProcess, certificate: Certificate) -> bool:
    """Whether the policy keeps the best state high, while no policy lifts the worst."""
    if certificate.width <= 4 * Tolerance(process.reward_scale).tie:
        return False
    residual = certificate.residual
    low = residual < certificate.lower + 0.4 * certificate.width
    high = residual > certificate.lower + 0.6 * certificate.width
    if not _stays(process.successors, int(residual.argmin()), low):
        return False
    return _stays(_under(process.chain(certificate.choice)), int(residual.argmax()), high)


def _under(chain: Chain) -> Step:
    return lambda states: chain.move(chain.decide(states * 1.0)) > 0


def _stays(step: Step, state: int, within: Bools) -> bool:
    def until_it_leaves(states: Bools) -> Bools:
        return step(states) if np.all(within[states]) else states

    return bool(np.all(within[closure(until_it_leaves, only(state, len(within)))]))


class _Clipped:
    """A process whose residuals are clipped to the bounds on the start's gain."""

    def __init__(self, process: DecisionProcess) -> None:
        self.states = process.states
        self.reward_scale = process.reward_scale
        self.holding_time = process.holding_time
        self._process = process
        start = only(0, process.states)
        self._reachable = closure(process.successors, start)

        @functools.lru_cache(maxsize=1)  # A policy tends to stay for many iterations.
        def visited(choice: bytes) -> Bools:
            return closure(_under(process.chain(np.frombuffer(choice, np.int32))), start)

        self._visited = visited

    def greedy(self, bias: Floats, current: Ints | None, tie: float) -> Greedy:
        greedy = self._process.greedy(bias, current, tie)
        residual = greedy.best - bias
        lower = residual[self._visited(greedy.choice.astype(np.int32).tobytes())].min()
        upper = residual[self._reachable].max()
        return greedy._replace(best=bias + residual.clip(lower, upper))

    def look_further(
        self, decision_values: Floats, current: Ints, discount: float, tie: float
    ) -> None:
        """The bounds are those of the greedy policy, so the iteration has to follow that."""

    def chain(self, choice: Ints) -> Chain:
        """States out of reach act as the start does, or else their bias would grow without end."""
        return self._process.chain(np.where(self._reachable, choice, choice[0]))

    def successors(self, states: Bools) -> Bools:
        return self._process.successors(states)
