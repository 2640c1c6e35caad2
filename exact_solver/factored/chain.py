"""The factored process under a fixed policy, for each form that a policy takes."""

import functools
from collections.abc import Sequence

import numpy as np

from buffer_env.arrays import Floats, Ints
from buffer_env.caching import cached_property
from buffer_env.compiling.kernels import kernel
from exact_solver.algorithms.protocols import Hints, Operator, Preconditioner
from exact_solver.factored import sweep
from exact_solver.factored.axes import Axes
from exact_solver.factored.coarse import Aggregates
from exact_solver.factored.distinct import renumber
from exact_solver.factored.expectation import Expectation
from exact_solver.factored.factors import Factors
from exact_solver.factored.slow_moves import SlowMoves
from exact_solver.numerics import each, in_pieces, pieces, plus

_LIGHT_STEPS = 50  # Steps for one system. After that, the coarse correction joins in.
# A chain is expected to forget its start quickly if no buffer has more levels than this,
_SHORT_BUFFER = 64
_SHORT_HOLDING = 12  # and no machine stays new for more periods than this.
_WIDE = 0.2  # Decisions in use, for each state.
_MOST_KEPT = 2**22  # States. A longer distribution is computed again when it is needed.


class Structure:
    """The tables that the chains of all policies of one process share."""

    def __init__(self, factors: Factors) -> None:
        self.factors = factors
        self.holding_times = [group.holding_time for group in factors.groups]
        is_short = all(levels <= _SHORT_BUFFER for levels in factors.level_shape)
        is_fast = max(self.holding_times) <= _SHORT_HOLDING
        self.mixes_quickly = is_short and is_fast and not factors.clock
        # Where all groups are slow, a sweep alone is faster, unless the level only diffuses.
        self.sweeps_suffice = min(self.holding_times) > 1 or bool(factors.clock)

    @cached_property
    def axes(self) -> Axes:
        return Axes(self.factors)

    @cached_property
    def aggregates(self) -> Aggregates:
        return Aggregates.of(self.factors)

    @cached_property
    def slow_moves(self) -> SlowMoves | None:
        return SlowMoves.of(self.factors) if max(self.holding_times) > 1 else None


class FactoredChain:
    """A `Chain` over some `decisions` of a process. `decision_of` is by state, if certain."""

    def __init__(
        self,
        structure: Structure,
        decisions: Ints | slice,
        select: Operator,
        decide: Operator,
        decision_of: Ints | None = None,
    ) -> None:
        self.states = structure.factors.states
        self.reward_scale = structure.factors.reward_scale
        self.decisions = decisions
        self._structure = structure
        self._decision_of = decision_of
        self.select = select
        self.decide = decide

    @cached_property
    def reward(self) -> Floats:
        return self._structure.factors.reward[self.decisions]

    @cached_property
    def _expectation(self) -> Expectation:
        return Expectation(self._structure.axes, self.decisions)

    def expect(self, values: Floats) -> Floats:
        return self._expectation.of_values(values)

    def move(self, mass: Floats) -> Floats:
        return self._expectation.of_mass(mass)

    def expect_next(self, values: Floats) -> Floats:
        if self._decision_of is None:
            return self.expect(self.select(values))
        return self._expect_selected(values)

    @cached_property
    def _expect_selected(self) -> Operator:
        assert self._decision_of is not None
        return self._expectation.of_selected(self._decision_of)

    def preconditioner(self, discount: float | Floats, hints: Hints) -> Preconditioner:
        """Next to none, or the coarse correction. On a slow line, a sweep over what that leaves."""
        structure = self._structure
        discounts = np.full(len(self.reward), discount)
        if structure.mixes_quickly and not hints.converges_slowly:
            return _light(self._next_to_none(discounts), discounts)
        if (fine := self._sweep(discounts)) is None:
            return structure.aggregates.precondition(
                structure.factors, self.decisions, self._mass(hints, None), discounts
            )
        if structure.sweeps_suffice and not hints.converges_slowly:
            return _light(fine, discounts)
        coarse = structure.aggregates.precondition(
            structure.factors, self.decisions, self._mass(hints, fine.row), discounts
        )

        def column(vector: Floats) -> Floats:
            x = coarse.column(vector) - vector
            return x + fine.column(vector - x + discounts * self.expect_next(x))

        def row(vector: Floats) -> Floats:
            x = fine.row(vector)
            left = vector - x + self.decide(self.move(discounts * x))
            return x + coarse.row(left) - left

        return Preconditioner(column, row)

    def _sweep(self, discounts: Floats) -> Preconditioner | None:
        """In the order of wear, where that is slow."""
        if self._decision_of is None or (moves := self._structure.slow_moves) is None:
            return None
        return sweep.precondition(moves, self.decisions, self._decision_of, discounts)

    def _next_to_none(self, discounts: Floats) -> Preconditioner:
        """I + c P + (c P)^2 shortens the Krylov basis. That pays where it is much of the work."""

        def column(vector: Floats) -> Floats:
            result = vector
            for _ in range(2):
                result = self.expect_next(result)
                result *= discounts
                plus(result, vector, out=result)
            return result

        is_wide = len(discounts) > _WIDE * self.states
        return Preconditioner(column if is_wide else np.asarray, row=np.asarray)

    def _mass(self, hints: Hints, sweep_back: Operator | None) -> Floats:
        """Weights that are roughly right in each aggregate, which takes a few periods or sweeps.

        It refines `hints.mass`, so a solve that needs more rounds gets better weights.
        """
        periods = 4 if hints.mass is None else 1
        mass = self.decide(np.ones(self.states) if hints.mass is None else hints.mass())
        for _ in range(periods):
            if sweep_back:
                mass = np.abs(mass + sweep_back(self.decide(self.move(mass)) - mass))
                mass = mass / max(mass.mean(), 1e-300) + 1e-3
            hints.mass = functools.partial(self.move, mass)
            if self.states <= _MOST_KEPT:
                hints.mass = functools.partial(np.asarray, hints.mass())
            mass = self.decide(hints.mass())
        return mass


def _light(fine: Preconditioner, discounts: Floats) -> Preconditioner:
    """With a correction for the constant vector, which is nearly a null vector.

    Vectors are 0 on the decisions that are left out.
    """
    included = 1.0 if discounts.all() else np.sign(discounts)
    deficit = float(np.sum(included - discounts))

    def column(vector: Floats) -> Floats:
        constant = sum(in_pieces(lambda part: float(vector[part].sum()), len(vector))) / deficit
        return plus(fine.column(vector), constant * included)

    return Preconditioner(column, fine.row, _LIGHT_STEPS)


def certain_chain(structure: Structure, choice: Ints) -> FactoredChain:
    """The chain of a deterministic policy, which has a decision for each state."""
    factors = structure.factors
    size = factors.states // factors.levels
    # No decision changes the level, so each stretch of levels has its decisions to itself.
    stretches = [slice(k.start * size, k.stop * size) for k in pieces(factors.levels, size)]
    decision_of = np.empty(factors.states, np.uint32)

    def used(states: slice) -> Ints:
        first = states.start * factors.patterns
        keys = np.subtract(choice[states], first, out=decision_of[states], casting="unsafe")
        return np.asarray(renumber(keys, len(keys) * factors.patterns) + first)

    found = each(used, stretches)
    if len(found) > 1:
        before = np.cumsum([0, *map(len, found)], dtype=np.uint32)
        parts = [decision_of[states] for states in stretches]
        each(lambda i: np.add(parts[i], before[i], out=parts[i]), range(len(parts)))
    decisions = np.concatenate(found)

    def select(values: Floats) -> Floats:
        by_state = np.empty(len(decision_of))
        each(
            lambda part: values.take(decision_of[part], out=by_state[part], mode="clip"), stretches
        )
        return by_state

    def decide(mass: Floats) -> Floats:
        by_decision = np.zeros(len(decisions))
        each(lambda states: _decide(decision_of[states], mass[states], by_decision), stretches)
        return by_decision

    return FactoredChain(structure, decisions, select, decide, decision_of)


def mixed_chain(structure: Structure, state: Ints, decision: Ints, chance: Floats) -> FactoredChain:
    """The chain of a stochastic policy, as entries: `state` leads to `decision` with `chance`."""
    from scipy import sparse

    position = decision.astype(np.uint32)
    decisions = renumber(position, structure.factors.decisions)
    shape = structure.factors.states, len(decisions)
    matrix = sparse.csr_array((chance, (state, position)), shape)
    return FactoredChain(structure, decisions, select=matrix.dot, decide=matrix.T.dot)


def independent_chain(
    structure: Structure, matrices: Sequence[Floats], pauses: Floats
) -> FactoredChain:
    """The chain when each group decides alone, which needs a process without gaps.

    `matrices` has one (levels or 1, state, post-decision state) for each group, and `pauses`
    (levels, patterns) holds the chance of each pattern.
    """
    levels, patterns = pauses.shape

    def along_each_axis(matrices: Sequence[Floats], values: Floats) -> Floats:
        for matrix in matrices:  # Each turn moves the first group's axis to the end.
            values = values.reshape(levels, matrix.shape[1], -1).mT @ matrix
        return values.reshape(levels, -1, 1)

    def select(values: Floats) -> Floats:
        mean = values.reshape(levels, -1, patterns) @ pauses[:, :, None]
        return along_each_axis([matrix.mT for matrix in matrices], mean).ravel()

    def decide(mass: Floats) -> Floats:
        return (along_each_axis(matrices, mass) * pauses[:, None]).ravel()

    return FactoredChain(structure, slice(None), select, decide)


@kernel(lean=True)
def _decide(decision_of: Ints, by_state: Floats, by_decision: Floats) -> None:
    for state in range(len(decision_of)):
        by_decision[decision_of[state]] += by_state[state]
