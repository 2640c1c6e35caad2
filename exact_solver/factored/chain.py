"""The factored process under a fixed policy, for each form that a policy takes."""

import functools
from collections.abc import Sequence

import numpy as np

from exact_solver.algorithms.protocols import Operator, Preconditioner
from exact_solver.factored.coarse import Lumps
from exact_solver.factored.expectation import Expectation
from exact_solver.factored.factors import distinct
from exact_solver.numerics import Floats, Ints


class FactoredChain:
    """A `Chain` whose nodes are those of `expectation`. `node_of` is by state, if certain."""

    def __init__(
        self,
        lumps: Lumps,
        nodes: Ints | slice,
        select: Operator,
        decide: Operator,
        node_of: Ints | None = None,
    ) -> None:
        self.expectation = Expectation(lumps.factors, nodes)
        self.states, self.reward_scale = lumps.factors.states, lumps.factors.reward_scale
        self.expect, self.move = self.expectation.of_values, self.expectation.of_mass
        self.select, self.decide = select, decide
        self.rough_mass: Floats | None = None
        self._lumps, self._node_of = lumps, node_of

    @functools.cached_property
    def reward(self) -> Floats:
        return self.expectation.factors.reward[self.expectation.nodes]

    def preconditioner(self, discount: float | Floats) -> Preconditioner:
        # The weights need only be right within each lump, which takes a few periods. Every call
        # runs further ones, so a solve that needs more rounds gets better weights.
        periods = 4 if self.rough_mass is None else 1
        mass = self.decide(np.ones(self.states) if self.rough_mass is None else self.rough_mass)
        for _ in range(periods):
            self.rough_mass = self.move(mass)
            mass = self.decide(self.rough_mass)
        return self._lumps.precondition(self.expectation, mass, np.full(len(mass), discount))


def certain_chain(lumps: Lumps, choice: Ints) -> FactoredChain:
    """The chain of a deterministic policy, which has a node for each state."""
    nodes, node_of = distinct(choice, len(lumps.factors.reward))
    return FactoredChain(
        lumps,
        nodes,
        select=lambda values: values.take(node_of),
        decide=lambda mass: np.asarray(np.bincount(node_of, mass), float),
        node_of=node_of,
    )


def mixed_chain(lumps: Lumps, state: Ints, node: Ints, chance: Floats) -> FactoredChain:
    """The chain of a stochastic policy, as entries: `state` leads to `node` with `chance`."""
    from scipy import sparse

    nodes, position = distinct(node, len(lumps.factors.reward))
    decision = sparse.csr_array((chance, (state, position)), (lumps.factors.states, len(nodes)))
    return FactoredChain(lumps, nodes, select=decision.dot, decide=decision.T.dot)


def independent_chain(lumps: Lumps, decisions: Sequence[Floats], pauses: Floats) -> FactoredChain:
    """The chain when each group decides alone, which needs a process without gaps.

    `decisions` has a matrix (levels or 1, state, post-decision state) for each group, and `pauses`
    (levels, patterns) holds the chance of each pattern.
    """
    levels, patterns = pauses.shape

    def along_each_axis(matrices: Sequence[Floats], values: Floats) -> Floats:
        for matrix in matrices:  # Each turn moves the first group's axis to the end.
            values = values.reshape(levels, matrix.shape[1], -1).mT @ matrix
        return values.reshape(levels, -1, 1)

    def select(values: Floats) -> Floats:
        mean = values.reshape(levels, -1, patterns) @ pauses[:, :, None]
        return along_each_axis([own.mT for own in decisions], mean).ravel()

    def decide(mass: Floats) -> Floats:
        return (along_each_axis(decisions, mass) * pauses[:, None]).ravel()

    return FactoredChain(lumps, slice(None), select, decide)
