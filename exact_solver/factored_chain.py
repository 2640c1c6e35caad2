"""The factored process under a fixed policy, for each form that a policy takes."""

import functools

import numpy as np

from exact_solver import coarse
from exact_solver.factored import Expectation, Factor, reward_scale
from exact_solver.numerics import Floats, Ints, kernel
from exact_solver.protocols import Operator, Preconditioner


class FactoredChain:
    """A `Chain` whose nodes are those of `expectation`."""

    def __init__(
        self, up: Factor, down: Factor, expectation: Expectation, select: Operator, decide: Operator
    ) -> None:
        self.up, self.down, self.expectation = up, down, expectation
        self.states = len(up.moved) * len(up.running) * len(down.running)
        self.rough_mass: Floats | None = None
        self._select, self._decide = select, decide

    @functools.cached_property
    def reward_scale(self) -> float:
        return reward_scale(self.up, self.down)

    @functools.cached_property
    def reward(self) -> Floats:
        up = self.up.reward[:, self.expectation.up.states]
        down = self.down.reward[:, self.expectation.down.states]
        return (up[:, :, None] + down[:, None, :]).ravel()

    def expect(self, state_values: Floats) -> Floats:
        return self.expectation.of_values(state_values)

    def select(self, node_values: Floats) -> Floats:
        return self._select(node_values)

    def decide(self, state_mass: Floats) -> Floats:
        return self._decide(state_mass)

    def move(self, node_mass: Floats) -> Floats:
        return self.expectation.of_mass(node_mass)

    def preconditioner(self, discount: float | Floats) -> Preconditioner:
        # The weights need only be right within each group, which takes a few periods. Every call
        # runs further ones, so a solve that needs more rounds gets better weights.
        periods = 4 if self.rough_mass is None else 1
        mass = self.decide(np.ones(self.states) if self.rough_mass is None else self.rough_mass)
        for _ in range(periods):
            self.rough_mass = self.move(mass)
            mass = self.decide(self.rough_mass)
        discounts = np.full(len(mass), discount)
        return coarse.precondition(self.up, self.down, self.expectation, mass, discounts)


def certain_chain(up: Factor, down: Factor, choice: Ints) -> FactoredChain:
    """The chain of a deterministic policy: a post-decision pair u * S_down + d for each state."""
    expectation, nodes = _restrict_to(up, down, choice)
    levels, ups, downs = expectation.node_shape
    nodes.reshape(levels, -1)[:] += np.arange(levels, dtype=np.uint32)[:, None] * (ups * downs)
    return FactoredChain(
        up,
        down,
        expectation,
        select=lambda values: _gather(values, nodes),
        decide=lambda mass: _scatter(mass, nodes, levels * ups * downs),
    )


def mixed_chain(up: Factor, down: Factor, state: Ints, pair: Ints, chance: Floats) -> FactoredChain:
    """The chain of a stochastic policy, as entries: `state` leads to `pair` with `chance`."""
    from scipy import sparse

    expectation, within_level = _restrict_to(up, down, pair)
    levels, ups, downs = expectation.node_shape
    pairs = len(up.running) * len(down.running)
    nodes = state // pairs * (ups * downs) + within_level
    decision = sparse.csr_array((chance, (state, nodes)), (levels * pairs, levels * ups * downs))
    return FactoredChain(up, down, expectation, select=decision.dot, decide=decision.T.dot)


def independent_chain(
    up: Factor, down: Factor, up_decision: Floats, down_decision: Floats
) -> FactoredChain:
    """The chain when each subsystem decides alone, by matrices (levels or 1, state, post state)."""
    expectation = Expectation(up, down, np.arange(len(up.running)), np.arange(len(down.running)))
    left = up_decision[:, :, expectation.up.states]
    right = down_decision[:, :, expectation.down.states]
    shape = expectation.state_shape
    return FactoredChain(
        up,
        down,
        expectation,
        select=lambda values: (left @ values.reshape(shape) @ right.mT).ravel(),
        decide=lambda mass: (left.mT @ mass.reshape(shape) @ right).ravel(),
    )


def _restrict_to(up: Factor, down: Factor, pairs: Ints) -> tuple[Expectation, Ints]:
    """E for the post-decision states that occur in `pairs`, and each pair's node in its level."""
    expectation = Expectation(up, down, *_used(pairs, len(up.running), len(down.running)))
    node_of = (
        expectation.up.position[:, None] * expectation.node_shape[2] + expectation.down.position
    )
    return expectation, node_of.astype(np.uint32).take(pairs)


@kernel(reorder=True)
def _used(choice: Ints, ups: int, downs: int) -> tuple[Ints, Ints]:
    pairs = np.zeros(ups * downs, np.bool_)
    for pair in choice:
        pairs[pair] = True
    up, down = np.zeros(ups, np.bool_), np.zeros(downs, np.bool_)
    for u in range(ups):
        for d in range(downs):
            if pairs[u * downs + d]:
                up[u] = down[d] = True
    return np.nonzero(up)[0], np.nonzero(down)[0]


@kernel(reorder=True)
def _gather(values: Floats, nodes: Ints) -> Floats:
    gathered = np.empty(len(nodes))
    for state in range(len(nodes)):
        gathered[state] = values[nodes[state]]
    return gathered


@kernel(reorder=True)
def _scatter(mass: Floats, nodes: Ints, size: int) -> Floats:
    scattered = np.zeros(size)
    for state in range(len(nodes)):
        scattered[nodes[state]] += mass[state]
    return scattered
