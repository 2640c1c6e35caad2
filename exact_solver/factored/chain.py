"""The factored process under a fixed policy, for each form that a policy takes."""

import functools
import itertools
from collections.abc import Sequence

import numpy as np

from exact_solver.algorithms.protocols import Operator, Preconditioner
from exact_solver.factored import sweep
from exact_solver.factored.coarse import Lumps
from exact_solver.factored.expectation import Expectation
from exact_solver.factored.factors import Factors, distinct
from exact_solver.factored.slow_moves import SlowMoves, holding_time
from exact_solver.numerics import Floats, Ints, kernel

_MOST_SWEEPS = 50  # For one system. After that, the coarse correction joins in.


class Shared:
    """What the chains of all policies of one process have in common."""

    def __init__(self, factors: Factors) -> None:
        self.factors, self.lumps = factors, Lumps(factors)
        times = [holding_time(group) for group in factors.groups]
        self.holding_time = max(times)
        self.rough_mass: Floats | None = None  # By state. Each chain refines the last one's.
        # Where all groups are slow, a sweep alone is faster, unless the level only diffuses.
        self.sweep_suffices = min(times) > 1

    @functools.cached_property
    def slow_moves(self) -> SlowMoves | None:
        return SlowMoves.of(self.factors) if self.holding_time > 1 else None


class FactoredChain:
    """A `Chain` whose nodes are those of `expectation`. `node_of` is by state, if certain."""

    def __init__(
        self,
        shared: Shared,
        nodes: Ints | slice,
        select: Operator,
        decide: Operator,
        node_of: Ints | None = None,
    ) -> None:
        self.expectation = Expectation(shared.factors, nodes)
        self.states, self.reward_scale = shared.factors.states, shared.factors.reward_scale
        self.expect, self.move = self.expectation.of_values, self.expectation.of_mass
        self.select, self.decide = select, decide
        self._shared, self._node_of = shared, node_of

    @functools.cached_property
    def reward(self) -> Floats:
        return self.expectation.factors.reward[self.expectation.nodes]

    def preconditioner(self, discount: float | Floats) -> Preconditioner:
        """The coarse correction, and on a slow line a sweep over what that leaves."""
        shared, discounts = self._shared, np.full(len(self.expectation.next_level), discount)
        if self._node_of is None or shared.slow_moves is None:
            return shared.lumps.precondition(self.expectation, self._mass(None), discounts)
        fine = sweep.precondition(shared.slow_moves, self.expectation, self._node_of, discounts)
        if shared.sweep_suffices:
            return self._sweep_alone(fine, discounts)
        coarse = shared.lumps.precondition(self.expectation, self._mass(fine.row), discounts)

        def column(vector: Floats) -> Floats:
            x = coarse.column(vector) - vector
            return x + fine.column(vector - x + discounts * self.expect(self.select(x)))

        def row(vector: Floats) -> Floats:
            x = fine.row(vector)
            left = vector - x + self.decide(self.move(discounts * x))
            return x + coarse.row(left) - left

        return Preconditioner(column, row)

    def _sweep_alone(self, fine: Preconditioner, discounts: Floats) -> Preconditioner:
        """With a correction for the constant vector, which is nearly a null vector."""
        included, uses = np.sign(discounts), itertools.count()
        weight = included / float(np.sum(included - discounts))

        def counted(result: Floats) -> Floats:
            self._shared.sweep_suffices &= next(uses) < _MOST_SWEEPS
            return result

        return Preconditioner(
            column=lambda v: counted(fine.column(v) + np.einsum("i,i", weight, v) * included),
            row=lambda v: counted(fine.row(v)),
        )

    def _mass(self, sweep_back: Operator | None) -> Floats:
        """Weights that are roughly right within each lump, which takes a few periods or sweeps.

        Every call runs further ones, so a solve that needs more rounds gets better weights.
        """
        shared = self._shared
        periods = 4 if shared.rough_mass is None else 1
        mass = self.decide(np.ones(self.states) if shared.rough_mass is None else shared.rough_mass)
        for _ in range(periods):
            if sweep_back:
                mass = np.abs(mass + sweep_back(self.decide(self.move(mass)) - mass))
                mass = mass / max(mass.mean(), 1e-300) + 1e-3
            shared.rough_mass = self.move(mass)
            mass = self.decide(shared.rough_mass)
        return mass


def certain_chain(shared: Shared, choice: Ints) -> FactoredChain:
    """The chain of a deterministic policy, which has a node for each state."""
    nodes, node_of = distinct(choice, len(shared.factors.reward))
    node_of = node_of.astype(np.uint32)

    def carry(source: Floats, target: Floats, to_nodes: bool) -> Floats:
        _carry(node_of, source, target, to_nodes)
        return target

    return FactoredChain(
        shared,
        nodes,
        select=lambda values: carry(values, np.empty(len(node_of)), False),
        decide=lambda mass: carry(mass, np.zeros(len(nodes)), True),
        node_of=node_of,
    )


def mixed_chain(shared: Shared, state: Ints, node: Ints, chance: Floats) -> FactoredChain:
    """The chain of a stochastic policy, as entries: `state` leads to `node` with `chance`."""
    from scipy import sparse

    nodes, position = distinct(node, len(shared.factors.reward))
    decision = sparse.csr_array((chance, (state, position)), (shared.factors.states, len(nodes)))
    return FactoredChain(shared, nodes, select=decision.dot, decide=decision.T.dot)


def independent_chain(shared: Shared, decisions: Sequence[Floats], pauses: Floats) -> FactoredChain:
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

    return FactoredChain(shared, slice(None), select, decide)


@kernel(lean=True)
def _carry(node_of: Ints, source: Floats, target: Floats, to_nodes: bool) -> None:
    for state in range(len(node_of) if to_nodes else 0):
        target[node_of[state]] += source[state]
    for state in range(0 if to_nodes else len(node_of)):
        target[state] = source[node_of[state]]
