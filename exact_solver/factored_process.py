"""The factored process with its decisions open: the Bellman update, one axis after the other."""

import functools

import numpy as np

from exact_solver.factored import Expectation, Factor, reward_scale
from exact_solver.factored_chain import FactoredChain, certain_chain
from exact_solver.numerics import Floats, Ints, kernel


class FactoredProcess:
    """A `DecisionProcess` on two factors. A choice holds u * S_down + d after the decision."""

    def __init__(self, up: Factor, down: Factor) -> None:
        self.up, self.down = up, down
        self.shape = (len(up.moved), len(up.running), len(down.running))
        self.states = self.shape[0] * self.shape[1] * self.shape[2]
        self.reward_scale = reward_scale(up, down)
        self._latest: FactoredChain | None = None

    @functools.cached_property
    def everywhere(self) -> Expectation:
        """E for every post-decision state."""
        return Expectation(self.up, self.down, np.arange(self.shape[1]), np.arange(self.shape[2]))

    def node_values(self, bias: Floats) -> Floats:
        """r + E h for every post-decision state, of shape (levels, upstream, downstream)."""
        every = self.everywhere
        expected = every.of_values(bias).reshape(self.shape)
        return _add_rewards(
            expected, every.up.position, every.down.position, self.up.reward, self.down.reward
        )

    def greedy(self, bias: Floats, current: Ints | None, tie: float) -> tuple[Floats, Ints]:
        """T h and its choice. Without a current choice, a tie starts no PM."""
        current = np.empty(0, np.int32) if current is None else current
        return _maximise(self.node_values(bias), self.up.one_more, self.down.one_more, current, tie)

    def chain(self, choice: Ints) -> FactoredChain:
        """The chain of a choice. It inherits the last chain's rough distribution as a start."""
        chain = certain_chain(self.up, self.down, choice)
        if self._latest:
            chain.rough_mass = self._latest.rough_mass
        self._latest = chain
        return chain


@kernel
def _add_rewards(
    expected: Floats, up_row: Ints, down_row: Ints, up: Floats, down: Floats
) -> Floats:
    values = np.empty(expected.shape)
    for k in range(len(values)):
        for u in range(len(up_row)):
            for d in range(len(down_row)):
                values[k, u, d] = expected[k, up_row[u], down_row[d]] + up[k, u] + down[k, d]
    return values


@kernel
def _maximise(
    values: Floats, up_more: Ints, down_more: Ints, current: Ints, tie: float
) -> tuple[Floats, Ints]:
    """The best post-decision value for each state, one axis after the other.

    A state's best is its own value or the best of a state with one more machine in PM, which has
    a higher number. So one descending pass on each axis covers every subset of the machines.
    """
    levels, ups, downs = values.shape
    best, choice = np.empty((levels, ups * downs)), np.empty((levels, ups * downs), np.int32)
    for k in range(levels):
        own, top, chosen = values[k].reshape(-1), best[k], choice[k]
        for pair in range(ups * downs):
            top[pair], chosen[pair] = own[pair], pair
        for d in range(downs - 1, -1, -1):
            for other in down_more[d]:
                if other != d:
                    _take_better(top, chosen, d, other, ups, downs)
        for u in range(ups - 1, -1, -1):
            for other in up_more[u]:
                if other != u:
                    _take_better(top, chosen, u * downs, other * downs, downs, 1)
        for pair in range(ups * downs):
            kept = current[k * ups * downs + pair] if len(current) else pair
            if own[kept] >= top[pair] - tie:
                chosen[pair] = kept
    return best.reshape(-1), choice.reshape(-1)


@kernel
def _take_better(top: Floats, chosen: Ints, to: int, source: int, count: int, stride: int) -> None:
    for i in range(count):
        here, there = np.uint64(to + i * stride), np.uint64(source + i * stride)
        better = top[there] > top[here]
        chosen[here] = chosen[there] if better else chosen[here]
        top[here] = max(top[here], top[there])
