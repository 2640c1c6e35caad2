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


@kernel(reorder=True)
def _add_rewards(
    expected: Floats, up_row: Ints, down_row: Ints, up: Floats, down: Floats
) -> Floats:
    values = np.empty(expected.shape)
    for k in range(len(values)):
        for u in range(len(up_row)):
            for d in range(len(down_row)):
                values[k, u, d] = expected[k, up_row[u], down_row[d]] + up[k, u] + down[k, d]
    return values


@kernel(reorder=True)
def _maximise(
    values: Floats, up_more: Ints, down_more: Ints, current: Ints, tie: float
) -> tuple[Floats, Ints]:
    """The best post-decision value for each state, and its choice: one axis after the other."""
    levels, ups, downs = values.shape
    best, choice = np.empty(values.shape), np.empty(values.shape, np.int32)
    flipped, flipped_choice = np.empty((downs, ups)), np.empty((downs, ups), np.int32)
    for k in range(levels):
        for u in range(ups):
            for d in range(downs):
                flipped[d, u], flipped_choice[d, u] = values[k, u, d], u * downs + d
        _maximise_rows(flipped, flipped_choice, down_more)
        for u in range(ups):
            for d in range(downs):
                best[k, u, d], choice[k, u, d] = flipped[d, u], flipped_choice[d, u]
        _maximise_rows(best[k], choice[k], up_more)
        own, top, chosen = values[k].reshape(-1), best[k].reshape(-1), choice[k].reshape(-1)
        for pair in range(ups * downs):
            kept = np.uint32(current[k * ups * downs + pair] if len(current) else pair)
            chosen[pair] = kept if own[kept] >= top[pair] - tie else chosen[pair]
    return best.reshape(-1), choice.reshape(-1)


@kernel(reorder=True)
def _maximise_rows(top: Floats, chosen: Ints, one_more: Ints) -> None:
    """A row's best is its own or that of a row with one more machine in PM, which comes later.

    So one descending pass covers every subset of the machines.
    """
    for state in range(len(top) - 1, -1, -1):
        for machine in range(one_more.shape[1]):
            row, other = np.uint32(state), np.uint32(one_more[state, machine])
            if other == row or (machine and other == one_more[state, machine - 1]):
                continue
            for i in range(top.shape[1]):  # All four are loaded first, so that it vectorises.
                own, rival = top[row, i], top[other, i]
                own_choice, rival_choice = chosen[row, i], chosen[other, i]
                top[row, i] = rival if rival > own else own
                chosen[row, i] = rival_choice if rival > own else own_choice
