"""One copy of a line under a policy, period after period. Tables and rules run compiled."""

from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np

from buffer_env.arrays import Floats, Ints
from buffer_env.compiled import kernel
from buffer_env.dynamics import sampling
from buffer_env.dynamics.layout import Layout
from buffer_env.dynamics.physics import Physics
from buffer_env.dynamics.sampling import COUNTS, MACHINES, REWARD, STAGE, Sampler
from buffer_env.policies.asking.actors import Actor
from buffer_env.policies.rules import MachineRule
from buffer_env.policies.schedules import Schedule
from buffer_env.policies.tables import Policy, PolicyTable

CHUNK = 4000  # Fits the processor's cache. At a power of two, the rows would evict each other.


class Record(NamedTuple):
    """Periods along the last axis, but for `outcomes`. The rest is as `sampling.advance` reports.

    `sums` adds up the reward's parts, then the lots that left the line.
    """

    coordinates: Ints
    counts: Ints
    money: Floats
    outcomes: Ints
    sums: Floats

    @classmethod
    def empty(cls, layout: Layout, periods: int) -> Self:
        """Room for this many periods. With 0, only the sums are kept."""
        return cls(
            coordinates=np.empty((len(layout.shape), periods), np.int64),
            counts=np.empty((len(COUNTS), periods), np.int64),
            money=np.empty((REWARD + 1, periods)),
            outcomes=np.empty((periods, layout.machines), np.int8),
            sums=np.zeros(REWARD + 1),
        )


class Decider(NamedTuple):
    """A policy for compiled code. If its arrays are all empty, the caller gives the action."""

    actions: Ints = np.empty(0, np.int32)  # By state.
    cumulative: Floats = np.empty((0, 0))  # By state and action.
    chances: Floats = np.empty((0, 0, 0))  # This and the next three are a MachineRule's.
    pauses: Floats = np.empty((0, 0))
    watched: Ints = np.empty(0, np.int64)
    turns: Ints = np.empty((0, 2), np.int64)
    action_of: Ints = np.empty(0, np.int64)  # By bits, where an action is not its bits.
    coins: int = 0  # Uniform numbers that a decision takes.


class Run:
    """A run of `periods` from some coordinates. With the same generator, an environment agrees."""

    def __init__(
        self,
        physics: Physics,
        policy: Policy | Actor,
        periods: int,
        start: tuple[int, ...],
        rng: np.random.Generator,
    ) -> None:
        self._layout = layout = physics.layout
        self._tables, self._policy, self._rng = sampling.pack(physics), policy, rng
        self._coin_rng = rng.spawn(1)[0]  # Its own: the machines draw alike under any policy.
        self._copy = sampling.new_copies(layout, 1)
        self._copy[: len(start), 0] = start
        self._action, self._report = np.zeros(1, np.int64), sampling.new_report(layout, 1)
        self._phases, self._phase_left = _phases(policy, periods), 0
        listed = isinstance(policy, PolicyTable | Schedule)
        self._numbers = layout.compiled_numbering() if listed else (self._action[:0],) * 2

    def play(self, periods: int, record: Record, first: int) -> None:
        """Run on, and write the periods into the record from `first`."""
        layout, policy, end = self._layout, self._policy, first + periods
        while first < end:
            if not self._phase_left:
                self._phase_left, self._decider = next(self._phases)
            count = min(end - first, self._phase_left)
            if not isinstance(policy, PolicyTable | MachineRule | Schedule):
                count, at = 1, self._copy[: len(layout.shape)].astype(int)
                if isinstance(policy, Actor):
                    self._action[:] = policy(layout.observe(*at))
                else:
                    self._action[:] = policy.act(at, self._coin_rng)
            draws = self._rng.random((count, sampling.draws_per_period(layout)))
            coins = self._coin_rng.random((count, self._decider.coins))
            state = self._copy, self._action, self._report
            _play(self._tables, self._decider, self._numbers, state, draws, coins, record, first)
            first, self._phase_left = first + count, self._phase_left - count


def _phases(policy: Policy | Actor, periods: int) -> Iterator[tuple[int, Decider]]:
    if not isinstance(policy, Schedule):
        return iter([(periods, decider_of(policy))])
    return ((length, decider_of(policy.at(left))) for length, left in policy.phases(periods))


def decider_of(policy: Policy | Actor) -> Decider:
    """A table or a rule as compiled code takes it."""
    # The copies are writable like the empty arrays, so that one compiled loop serves every kind.
    layout = policy.layout
    if isinstance(policy, MachineRule):
        return Decider(
            chances=policy.chances.copy(),
            pauses=policy.pauses.copy(),
            watched=policy.watched,
            turns=policy.turns,
            action_of=layout.from_bits(np.arange(layout.thetas << layout.machines)),
            coins=layout.machines + len(layout.pausable),
        )
    if not isinstance(policy, PolicyTable):
        return Decider()
    if not policy.stochastic:
        return Decider(actions=policy.table.copy())
    sums = policy.table.cumsum(axis=1)
    return Decider(cumulative=sums / sums[:, -1:], coins=1)


@kernel(lean=True)
def _play(
    tables: Sampler,
    decider: Decider,
    numbers: tuple[Ints, Ints],
    state: tuple[Ints, Ints, sampling.Report],
    draws: Floats,
    coins: Floats,
    record: Record,
    first: int,
) -> None:
    copy, action, report = state
    counts, money, outcomes = report
    for i in range(len(draws)):
        if decider.chances.size:
            action[0] = apply_rule(tables, decider, copy, 0, coins[i])
        elif decider.actions.size:
            action[0] = decider.actions[sampling.state_number(numbers, copy, 0)]
        elif decider.cumulative.size:
            row = decider.cumulative[sampling.state_number(numbers, copy, 0)]
            action[0] = np.searchsorted(row, coins[i, 0], side="right")
        t, kept = np.uint32(first + i), len(record.outcomes) > 0
        for row_number in range(len(record.coordinates) if kept else 0):
            record.coordinates[row_number, t] = copy[row_number, 0]
        sampling.advance(tables, copy, 1, action, draws[i : i + 1], report)
        for part in range(REWARD):
            record.sums[part] += money[part, 0]
        record.sums[REWARD] += counts[2, 0]
        if kept:
            for part in range(len(counts)):
                record.counts[part, t] = counts[part, 0]
            for part in range(len(money)):
                record.money[part, t] = money[part, 0]
            for machine in range(record.outcomes.shape[1]):
                record.outcomes[t, machine] = outcomes[0, machine]


@kernel(lean=True)
def apply_rule(tables: Sampler, decider: Decider, copies: Ints, i: int, coins: Floats) -> int:
    """A `MachineRule`'s action in copy i, given a uniform number for each machine and pause."""
    buffers, bits, position = len(tables.room), 0, 0
    for g in range(len(tables.groups)):
        level = copies[decider.watched[tables.groups[g, STAGE]], i] if buffers else np.uint32(0)
        for m in range(tables.groups[g, MACHINES]):
            condition, position = tables.conditions[g, copies[buffers + g, i], m], position + 1
            if coins[position - 1] < decider.chances[g, level, condition]:
                bits |= 1 << (position - 1)
    machines = position
    for stage in range(buffers + 1):
        if tables.pause_bit[stage]:
            level = copies[decider.watched[stage], i] if buffers else np.uint32(0)
            if coins[position] < decider.pauses[position - machines, level]:
                bits |= 1 << position
            position += 1
    if tables.crews:
        bits = sampling.serve(tables, copies, i, bits, decider.turns)
    return decider.action_of[bits] if len(decider.action_of) else bits
