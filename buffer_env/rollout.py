"""Copies of a line under a policy, period after period. Every simulation is a `Rollout`."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from buffer_env.arrays import Floats, Ints
from buffer_env.compiled import kernel
from buffer_env.dynamics import sampling
from buffer_env.dynamics.layout import Layout
from buffer_env.dynamics.physics import Physics
from buffer_env.dynamics.sampling import COUNTS, REWARD, Sampler
from buffer_env.policies.copies import Copies
from buffer_env.policies.deciders import Decider, decide
from buffer_env.policies.tables import Policy

LOTS_OUT = REWARD + 1  # The row of the sums that follows the reward.

_ITEMS_OUT = COUNTS.index("items_out")
_MOST_PERIODS, _MOST_STEPS = 4000, 64_000  # Of a chunk, whose draws then fit the processor's cache.


class Record(NamedTuple):
    """What happened in each period, as `sampling.advance` reports it."""

    coordinates: Ints  # (periods, axes, copies), before the decision.
    counts: Ints  # (periods, COUNTS, copies)
    money: Floats  # (periods, the reward's parts and the reward, copies)
    outcomes: Ints  # (periods, copies, machines)

    @classmethod
    def empty(cls, layout: Layout, periods: int, copies: int) -> Self:
        """Room for this many periods."""
        return cls(
            coordinates=np.empty((periods, len(layout.shape), copies), np.int64),
            counts=np.empty((periods, len(COUNTS), copies), np.int64),
            money=np.empty((periods, REWARD + 1, copies)),
            outcomes=np.empty((periods, copies, layout.machines), np.int8),
        )

    def part(self, first: int, end: int) -> Self:
        """A view of some of the periods."""
        return self._make(array[first:end] for array in self)


class Rollout:
    """A copy of the line for each of `streams`, from the coordinates `start`.

    A copy's machines draw from its stream alone, as an environment with that generator would. The
    policy draws from `coins`. So all policies meet the same random numbers.
    """

    def __init__(
        self,
        physics: Physics,
        policy: Policy,
        streams: Sequence[np.random.Generator],
        coins: np.random.Generator,
        start: Sequence[int] = (),
    ) -> None:
        self.layout = physics.layout
        self.copies = len(streams)
        self.chunk = int(np.clip(_MOST_STEPS // self.copies, 1, _MOST_PERIODS))
        self._streams = streams
        self._coins = coins
        # Numba recognises a plain tuple much faster than a named one.
        self._tables = tuple(sampling.pack(physics))
        self._state = sampling.new_copies(self.layout, self.copies)
        self._state[: len(start)] = np.reshape(start, (-1, 1))
        self._actions = np.zeros(self.copies, np.int64)
        self._report = sampling.new_report(self.layout, self.copies)
        self._no_record = Record.empty(self.layout, 0, self.copies)
        self.follow(policy)

    def follow(self, policy: Policy) -> None:
        """Go on under this policy."""
        decider = policy.decider()
        self._decider = decider or Decider()
        self._player = None if decider else policy.start(self.copies, self._coins)

    def play(self, periods: int, record: Record | None = None) -> Floats:
        """Run on, and fill the record if there is one.

        Returns each copy's sums (6, copies): the reward's parts, the reward, and the lots out.
        """
        record = record or self._no_record
        sums = np.zeros((LOTS_OUT + 1, self.copies))
        for first in range(0, periods, self.chunk):
            end = min(first + self.chunk, periods)
            self._play_chunk(end - first, record.part(first, end), sums)
        return sums

    def _play_chunk(self, periods: int, record: Record, sums: Floats) -> None:
        draws = np.empty((self.copies, periods, sampling.draws_per_period(self.layout)))
        for stream, rows in zip(self._streams, draws, strict=True):
            stream.random(out=rows)
        coins = self._toss(periods)
        tables = self._tables, tuple(self._decider)
        copies = self._state, self._actions, self._report
        results = tuple(record), sums
        if self._player is None:
            _play(tables, copies, (draws, coins), results, 0, periods)
            return
        coordinates = self._state[: len(self.layout.shape)]
        for period in range(periods):
            self._actions[:] = self._player(Copies(self.layout, coordinates.astype(np.int64)))
            _play(tables, copies, (draws, coins), results, period, period + 1)

    def _toss(self, periods: int) -> Floats:
        """The decider's coins (periods or 1, copies, coins)."""
        if self._decider.coins:
            return self._coins.random((periods, self.copies, self._decider.coins))
        # Zeros are below a chance of 1, and not below a chance of 0.
        return np.zeros((1, self.copies, self.layout.machines + len(self.layout.pausable)))


@kernel(lean=True)
def _play(
    tables: tuple[tuple[Any, ...], tuple[Any, ...]],
    copies: tuple[Ints, Ints, sampling.Report],
    chance: tuple[Floats, Floats],
    results: tuple[tuple[Any, ...], Floats],
    first: int,
    end: int,
) -> None:
    """Run the periods from `first` to `end` of a chunk."""
    sampler = Sampler(*tables[0])
    decider = Decider(*tables[1])
    state, actions, report = copies
    draws, coins = chance
    record = Record(*results[0])
    sums = results[1]
    counts, money, outcomes = report
    recording = len(record.coordinates) > 0
    for period in range(first, end):
        if recording:
            _copy_rows(state, record.coordinates[period])
        decide(sampler, decider, state, coins[min(period, len(coins) - 1)], actions)
        sampling.advance(sampler, state, len(actions), actions, draws[:, period], report)
        for copy in range(len(actions)):
            for part in range(REWARD + 1):
                sums[part, copy] += money[part, copy]
            sums[LOTS_OUT, copy] += counts[_ITEMS_OUT, copy]
        if recording:
            _copy_rows(counts, record.counts[period])
            _copy_rows(money, record.money[period])
            _copy_rows(outcomes, record.outcomes[period])


@kernel(lean=True)
def _copy_rows(source: Any, target: Any) -> None:
    for row in range(target.shape[0]):
        for column in range(target.shape[1]):
            target[row, column] = source[row, column]
