"""One long run on a small line, which comes to each state many times.

If a policy neither draws nor remembers, the state fixes all of a period but the machines' draws.
So a `Rollout` plays one period from every state, and the run looks that up and only draws.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from buffer_env.arrays import Floats, Ints
from buffer_env.compiled import kernel
from buffer_env.dynamics import packing as p
from buffer_env.dynamics import sampling
from buffer_env.dynamics.physics import Physics
from buffer_env.policies.tables import Policy
from buffer_env.rollout import LOTS_OUT, Record, Rollout, periods_in_a_chunk

_LEAST_VISITS = 20  # To the average state. With fewer, the tables take longer than they save.
_MOST_STATES = 2**19


class _Periods(NamedTuple):
    """The period that starts in each state."""

    regime: Ints  # (states, groups)
    conditions: Ints  # (states, machines) after the decision.
    next_level: Ints  # (states,) one number for all buffers.
    amounts: Floats  # (states, 6) what `play` sums.


class Walk:
    """Like a `Rollout` with one copy, and with the same results to the last digit."""

    def __init__(
        self, physics: Physics, policy: Policy, stream: np.random.Generator, start: Sequence[int]
    ) -> None:
        self._layout = layout = physics.layout
        self._stream = stream
        self._sampler = p.pack(physics)
        self._numbering = layout.compiled_numbering()
        self._state = int(layout.number(start)) if len(start) else 0
        self._coordinates = np.array(layout.coordinates(np.arange(layout.states)), np.uint32)
        self.chunk = periods_in_a_chunk(1)

        record = Record.for_values(layout, 1, layout.states)
        record = record._replace(counts=np.empty((1, len(p.COUNTS), layout.states), np.int64))
        unused = np.random.default_rng(0)
        streams = [unused] * layout.states
        amounts = Rollout(physics, policy, streams, unused, self._coordinates).play(1, record)
        self._counts = record.counts[0].T.copy()  # Or else each `take` would copy it all.
        self._periods = self._tabulate(record.states[1], amounts)

    @staticmethod
    def pays(policy: Policy, periods: int) -> bool:
        """Whether a run of this length can be a walk, and is quicker as one."""
        layout = policy.layout
        is_small = layout.states <= min(periods // _LEAST_VISITS, _MOST_STATES)
        if not is_small or layout.line.hidden or policy.has_memory:
            return False
        decider = policy.decider()
        return decider is not None and not decider.coins

    def play(self, periods: int, record: Record) -> Floats:
        """As `Rollout.play`, with a record that is `for_people`."""
        draws = self._stream.random((periods, p.draws_per_period(self._layout)))
        path = np.full(periods + 1, self._state, np.uint32)
        sums = np.zeros(LOTS_OUT + 1)
        _walk(self._sampler, self._numbering, self._periods, draws, path, record.outcomes, sums)
        self._state = int(path[-1])
        if len(record.money):
            record.states[..., 0] = self._coordinates.take(path, axis=1).T
            record.counts[..., 0] = self._counts.take(path[:-1], axis=0)
            record.money[..., 0] = self._periods.amounts.take(path[:-1], axis=0)[:, :LOTS_OUT]
        return sums[:, None]

    def _tabulate(self, after: Ints, amounts: Floats) -> _Periods:
        """From the `CopyRows` of every state after its period."""
        layout = self._layout
        rows = p.CopyRows.of(layout)
        regimes = []
        conditions = []
        for g, (group, stage) in enumerate(zip(layout.groups, layout.stage_of, strict=True)):
            first = self._sampler.first_regime[stage, after[rows.capacity + stage]]
            regimes.append(first + after[rows.flow + stage])
            conditions.append(group.conditions[after[rows.posts + g]])
        next_level = np.zeros(layout.states, np.uint32)
        for b in range(layout.buffers):
            next_level = next_level * layout.shape[b] + after[b]
        return _Periods(
            regime=np.stack(regimes, axis=1).astype(np.uint32),
            conditions=np.hstack(conditions).astype(np.uint8),
            next_level=next_level.astype(np.uint32),
            amounts=amounts.T.copy(),
        )


@kernel(lean=True)
def _walk(
    tables: p.Sampler,
    numbering: tuple[Ints, Ints],
    periods: _Periods,
    draws: Floats,
    path: Ints,
    outcomes: Ints,
    sums: Floats,
) -> None:
    """Fill in the states of `path` after its first, and the `outcomes` if they have room."""
    shape, listed = numbering
    state = path[0]
    for period in range(len(draws)):
        for part in range(LOTS_OUT + 1):
            sums[part] += periods.amounts[state, part]
        number = periods.next_level[state]
        for g in range(len(tables.groups)):
            partial = np.uint32(0)
            for m in range(tables.groups[g, p.MACHINES]):
                position = np.uint32(tables.groups[g, p.FIRST] + m)
                uniform = draws[period, np.uint32(tables.groups[g, p.FIRST_DRAW] + m // 2)]
                bits = sampling.bits_of(uniform, m)
                condition = periods.conditions[state, position]
                outcome = sampling.draw(tables.wear[g], periods.regime[state, g], condition, bits)
                partial = tables.place[g, partial, outcome]
                if len(outcomes):
                    outcomes[period, 0, position] = outcome
            number = np.uint32(number * shape[len(tables.room) + g] + partial)
        state = path[period + 1] = np.uint32(listed[number]) if len(listed) else number
