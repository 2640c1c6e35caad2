"""One long run on a small line, which comes to each state many times.

A decision fixes all of a period but the machines' draws. So the sampler plays one period from every
decision, and the run looks that up and only draws.

A policy's *choice* in a state is what its uniform draws give: a rule's bits, or a table's action.
Without draws there is one choice. A *case* is state * choices + choice.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from buffer_env.arrays import Floats, Ints
from buffer_env.compiling.kernels import kernel
from buffer_env.dynamics import packing as p
from buffer_env.dynamics import sampling
from buffer_env.dynamics.layout import Layout
from buffer_env.dynamics.physics import Physics
from buffer_env.policies.compiled import CompiledPolicy, count_up_to
from buffer_env.policies.rules import MachineRule
from buffer_env.policies.tables import Policy
from buffer_env.simulation.rollout import LOTS_OUT
from buffer_env.simulation.trajectory import Trajectory

# The tables take about as long as this many periods save,
_PERIODS_TO_BEGIN = 3000
_PERIODS_PER_DECISION = 2
_PERIODS_PER_CASE = 0.5
_MOST_DECISIONS = 2**19  # and larger ones do not fit the cache.
_MOST_CASES = 2**22


class _Branches(NamedTuple):
    """How a policy's draws lead to a decision. `chances` or `cumulative` is empty, or both are."""

    chances: Floats  # (states, bits) of each bit of a rule.
    cumulative: Floats  # (states, actions) of a table.
    decision: Ints  # (cases,)
    per_state: int


class _Outlooks(NamedTuple):
    """The period that follows each decision."""

    regime: Ints  # (decisions, groups)
    conditions: Ints  # (decisions, machines)
    next_block: Ints  # (decisions,)
    amounts: Floats  # (decisions, 6) what `play` sums.


class Walk:
    """A run with the same results as a `Rollout`, to the last digit. It keeps `kept` periods."""

    def __init__(
        self,
        physics: Physics,
        policy: Policy,
        stream: np.random.Generator,
        start: Sequence[int],
        kept: int,
    ) -> None:
        self._layout = layout = physics.layout
        self._stream = stream
        self._rng = stream.spawn(1)[0]
        self._sampler = p.pack(physics)
        self._numbering = layout.compiled_numbering()
        self._state = int(layout.number(start)) if len(start) else layout.start_state
        self._coordinates = np.array(layout.coordinates(np.arange(layout.states)))
        compiled = policy.compiled()
        assert compiled
        self._draw_count = compiled.draws
        self._actions, self._branches = _branches(layout, self._coordinates, policy, compiled)
        self._lots_in, self._outlooks = self._play_every_decision()
        self._cases = np.empty(kept, np.uint32)
        self._outcomes = np.empty((kept, layout.machines), np.int8)

    @staticmethod
    def pays(policy: Policy, periods: int) -> bool:
        """Whether a run of this length can be a walk, and is quicker as one."""
        layout = policy.layout
        decisions = layout.states * layout.patterns
        if decisions > _MOST_DECISIONS or layout.line.hidden or policy.has_memory:
            return False
        if layout.exogenous.rates > 1 or (compiled := policy.compiled()) is None:
            return False
        cases = layout.states * _choice_count(compiled)
        least = _PERIODS_TO_BEGIN + _PERIODS_PER_DECISION * decisions + _PERIODS_PER_CASE * cases
        return cases <= _MOST_CASES and periods >= least

    def play(self, first: int, end: int, looks: Ints) -> tuple[Floats, Ints]:
        """The sums (6,) of `Rollout.play`, and the post-decision coordinates in periods `looks`."""
        draws = self._stream.random((end - first, p.draws_per_period(self._layout)))
        uniforms = self._rng.random((end - first, self._draw_count))
        tables = self._sampler[:], self._numbering, self._branches[:], self._outlooks[:]
        cases = self._cases[first:end] if len(self._cases) else np.empty(end - first, np.uint32)
        kept = cases, self._outcomes[first:end]
        sums = np.zeros(LOTS_OUT + 1)
        self._state = _walk(tables, self._state, (draws, uniforms), kept, sums)
        decisions = self._branches.decision[cases[looks]]
        return sums, self._coordinates[:, decisions // self._layout.patterns]

    def trajectory(self) -> Trajectory:
        """Of the periods that it keeps."""
        cases = self._cases.astype(np.intp)
        states = cases // self._branches.per_state
        decisions = self._branches.decision.astype(np.intp).take(cases)
        *money, lots_out = self._outlooks.amounts.T
        return Trajectory.of(
            self._layout,
            observations=self._layout.observe(*self._coordinates).take(states, axis=0),
            actions=self._actions.take(cases),
            lots=(self._lots_in.take(decisions), lots_out.astype(int).take(decisions)),
            money=[part.take(decisions) for part in money],
            outcomes=self._outcomes,
        )

    def _play_every_decision(self) -> tuple[Ints, _Outlooks]:
        """From its post-decision state, with its pauses and no job. It gives the lots in too."""
        layout = self._layout
        count = layout.states * layout.patterns
        copies = p.new_copies(layout, count)
        p.restart(layout, copies, None, self._coordinates.repeat(layout.patterns, axis=1))
        pauses = layout.from_bits(np.arange(count) % layout.patterns << layout.machines)
        counts, money, _ = report = p.new_report(layout, count)
        draws = np.zeros((count, p.draws_per_period(layout)))
        sampling.advance(self._sampler, copies, None, pauses, draws, report)

        rows = p.CopyRows.of(layout)
        regimes = copies[rows.regime + np.array(layout.stage_of)]
        posts = zip(layout.groups, copies[rows.posts : rows.truth], strict=True)
        conditions = np.hstack([group.conditions[post] for group, post in posts])
        return counts[p.LOTS_IN], _Outlooks(
            regime=np.ascontiguousarray(regimes.T),
            conditions=conditions.astype(np.uint8),
            next_block=np.full(count, layout.block(copies), np.uint32),
            amounts=np.column_stack([*money, counts[p.LOTS_OUT]]),
        )


def _choice_count(compiled: CompiledPolicy) -> int:
    return compiled.cumulative.shape[1] or 1 << compiled.draws


def _branches(
    layout: Layout, coordinates: Ints, policy: Policy, compiled: CompiledPolicy
) -> tuple[Ints, _Branches]:
    """The legal action (cases,) that is applied, and the tables that lead there."""
    count = _choice_count(compiled)
    each_state = coordinates[..., None]
    chances: Floats = np.empty((0, 0))
    if not compiled.draws:
        asked = policy.to_table().table
        actions = layout.legal_action(each_state, layout.to_bits(asked[:, None]))
    elif isinstance(policy, MachineRule):
        actions = layout.legal_action(each_state, np.arange(count), policy.turns)
        chances = np.column_stack(np.broadcast_arrays(*policy.bit_chances(coordinates)))
    else:
        actions = layout.legal_action(each_state, layout.to_bits(np.arange(count)))
    decision = layout.decision(each_state, actions).ravel().astype(np.uint32)
    return actions.ravel().astype(np.int64), _Branches(
        chances, compiled.cumulative, decision, count
    )


@kernel(lean=True)
def _walk(
    tables: tuple[Any, ...],
    start: int,
    chance: tuple[Floats, Floats],
    kept: tuple[Ints, Ints],
    sums: Floats,
) -> int:
    """Give the state at the end. Fill in the `kept` cases, and outcomes if they have room."""
    sampler = p.Sampler(*tables[0])
    shape, listed = tables[1]
    branches = _Branches(*tables[2])
    outlooks = _Outlooks(*tables[3])
    draws, uniforms = chance
    cases, outcomes = kept
    state = np.uint32(start)
    for period in range(len(draws)):
        choice = 0
        for bit in range(branches.chances.shape[1]):
            choice |= int(uniforms[period, bit] < branches.chances[state, bit]) << bit
        if len(branches.cumulative):
            choice = count_up_to(branches.cumulative[state], uniforms[period, 0])
        case = np.uint32(state * branches.per_state + choice)
        decision = branches.decision[case]
        cases[period] = case
        for part in range(LOTS_OUT + 1):
            sums[part] += outlooks.amounts[decision, part]

        number = outlooks.next_block[decision]
        for g in range(len(sampler.groups)):
            partial = np.uint32(0)
            regime = outlooks.regime[decision, g]
            for m in range(sampler.groups[g, p.MACHINES]):
                position = np.uint32(sampler.groups[g, p.FIRST] + m)
                uniform = draws[period, np.uint32(sampler.groups[g, p.FIRST_DRAW] + m // 2)]
                bits = sampling.bits_of(uniform, m)
                condition = outlooks.conditions[decision, position]
                outcome = sampling.draw(sampler.wear[g], regime, condition, bits)
                partial = sampler.place[g, partial, outcome]
                if len(outcomes):
                    outcomes[period, position] = outcome
            number = np.uint32(number * sampling.parts_of(sampler, shape).groups[g] + partial)
        state = np.uint32(listed[number]) if len(listed) else number
    return int(state)
