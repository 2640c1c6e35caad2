"""Copies of a line under a policy, period after period. Every simulation rests on this."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from buffer_env.arrays import Floats, Ints
from buffer_env.compiling.kernels import kernel
from buffer_env.dynamics import packing, sampling
from buffer_env.dynamics.beliefs import Filter
from buffer_env.dynamics.layout import Layout
from buffer_env.dynamics.packing import COUNTS, REWARD, CopyRows, Sampler
from buffer_env.dynamics.physics import Physics
from buffer_env.interface import starts
from buffer_env.policies.calendars import CalendarRule
from buffer_env.policies.compiled import CompiledPolicy, decide
from buffer_env.policies.copies import Copies
from buffer_env.policies.tables import Policy

LOTS_OUT = REWARD + 1  # The row of the sums that follows the reward.

_MOST_PERIODS, _MOST_STEPS = 4000, 64_000  # Of a chunk, whose draws then fit the processor's cache.


def periods_in_a_chunk(copies: int) -> int:
    """How many periods are drawn at once."""
    return int(np.clip(_MOST_STEPS // copies, 1, _MOST_PERIODS))


def decided_rows(layout: Layout) -> list[int]:
    """The `CopyRows` of `Rollout.decided`."""
    rows = CopyRows.of(layout)
    return [*range(layout.axes.groups.start), *range(rows.posts, rows.truth)]


class Record(NamedTuple):
    """What happened in each period. A part with no rows is not kept.

    `states` and `ages` have one more period: the first is from before the run.
    """

    states: Ints  # (periods + 1, the first of `CopyRows`, copies)
    ages: Floats  # (periods + 1, machines, copies)
    counts: Ints  # (periods, COUNTS, copies)
    money: Floats  # (periods, the reward's parts and the reward, copies)
    outcomes: Ints  # (periods, copies, machines)

    @classmethod
    def for_people(cls, layout: Layout, periods: int, copies: int, with_ages: bool = False) -> Self:
        """Room for all that an observer sees."""
        return cls(
            states=np.empty((periods + 1, len(layout.shape), copies), np.uint32),
            ages=np.empty((periods + 1, layout.machines * with_ages, copies)),
            counts=np.empty((periods, len(COUNTS), copies), np.int64),
            money=np.empty((periods, REWARD + 1, copies)),
            outcomes=np.empty((periods, copies, layout.machines), np.int8),
        )

    @classmethod
    def for_values(cls, layout: Layout, periods: int, copies: int) -> Self:
        """Room for the money, and for all that fixes the chances of the next state."""
        return cls(
            states=np.empty((periods + 1, CopyRows.of(layout).regime, copies), np.uint32),
            ages=np.empty((periods + 1, layout.machines * layout.line.hidden, copies)),
            counts=np.empty((periods, 0, copies), np.int64),
            money=np.empty((periods, REWARD + 1, copies)),
            outcomes=np.empty((periods, 0, 0), np.int8),
        )

    def part(self, first: int, end: int) -> Self:
        """A view of some of the periods."""
        edges = slice(first, end + 1)
        within = slice(first, end)
        by_period = self.counts[within], self.money[within], self.outcomes[within]
        return type(self)(self.states[edges], self.ages[edges], *by_period)


class Rollout:
    """A copy of the line for each of `streams`, from the coordinates `start`.

    A copy's machines draw from its stream alone, as an environment with that generator would. The
    policy draws from `rng`. So all policies meet the same random numbers.
    """

    def __init__(
        self,
        physics: Physics,
        policy: Policy,
        streams: Sequence[np.random.Generator],
        rng: np.random.Generator,
        start: Sequence[int] | Ints = (),
    ) -> None:
        self.physics = physics
        self.layout = layout = physics.layout
        self.copies = len(streams)
        self.chunk = periods_in_a_chunk(self.copies)
        self._streams = streams
        self._rng = rng
        # Numba recognises a plain tuple much faster than a named one.
        self._tables = tuple(packing.pack(physics))
        self._state = packing.new_copies(layout, self.copies)
        is_filtered = layout.line.hidden or policy.has_memory
        self._intervals = policy.intervals if isinstance(policy, CalendarRule) else np.empty(0)
        counts_since_pm = bool(np.isfinite(self._intervals).any())
        self._filter = Filter.of(physics, self.copies, counts_since_pm) if is_filtered else None
        if len(start):
            coordinates = np.reshape(start, (len(layout.shape), -1))
            packing.restart(layout, self._state, self._filter, coordinates)
        self._actions = np.zeros(self.copies, np.int64)
        self._report = packing.new_report(layout, self.copies)
        self._no_record = Record.for_people(layout, 0, self.copies)
        self.follow(policy)

    def restart(self, options: Mapping[str, Any]) -> None:
        """Put the copies where these options of an environment's `reset` say."""
        starts.restart(self.layout, self._state, self._filter, options, self._streams[0], True)

    def staggered(self) -> Self:
        """Under PM by the calendar, put each machine at a random point of its interval.

        The long-run gain stays as it is. But machines that start in step, with each other and with
        the week, would take hundreds of intervals to drift apart.
        """
        if self._filter and len(self._filter.since_pm):
            shares = [stream.spawn(1)[0].random(len(self._intervals)) for stream in self._streams]
            self._filter.since_pm[:] = np.floor(np.nan_to_num(self._intervals, posinf=0) * shares).T
        return self

    def follow(self, policy: Policy) -> None:
        """Go on under this policy."""
        compiled = policy.compiled()
        self._compiled = compiled or CompiledPolicy()
        self._player = None if compiled else policy.start(self.copies, self._rng)

    def decided(self) -> Ints:
        """The coordinates (axes, copies), with the last period's true post-decision states."""
        return self._state[decided_rows(self.layout)]

    def now(self) -> Copies:
        """What a policy may know of the copies at present."""
        coordinates = self._state[: len(self.layout.shape)].astype(np.int64)
        return Copies(self.layout, coordinates, self._filter and self._filter.knowledge)

    def play(self, periods: int, record: Record | None = None) -> Floats:
        """Run on, and fill the record if there is one.

        Returns each copy's sums (6, copies): the reward's parts, the reward, and the lots out.
        """
        record = record or self._no_record
        sums = np.zeros((LOTS_OUT + 1, self.copies))
        if len(record.money):
            record.states[0] = self._state[: record.states.shape[1]]
            record.ages[0] = self._filter.ages[: record.ages.shape[1]] if self._filter else 0
        for first in range(0, periods, self.chunk):
            end = min(first + self.chunk, periods)
            self._play_chunk(end - first, record.part(first, end), sums)
        return sums

    def _play_chunk(self, periods: int, record: Record, sums: Floats) -> None:
        draws = np.empty((self.copies, periods, packing.draws_per_period(self.layout)))
        for stream, rows in zip(self._streams, draws, strict=True):
            stream.random(out=rows)
        tables = self._tables, tuple(self._compiled)
        copies = self._state, self._actions, self._report
        chance = draws, self._uniforms(periods)
        results = tuple(record), sums
        several = self.copies > 1 or None
        if self._player is None:
            _play(tables, copies, several, self._filter, chance, results, (0, periods))
            return
        for period in range(periods):
            self._actions[:] = self._player(self.now())
            _play(tables, copies, several, self._filter, chance, results, (period, period + 1))

    def _uniforms(self, periods: int) -> Floats:
        """The compiled policy's uniform draws (periods or 1, copies, n)."""
        if self._compiled.draws:
            return self._rng.random((periods, self.copies, self._compiled.draws))
        # Zeros are below a chance of 1, and not below a chance of 0.
        return np.zeros((1, self.copies, self.layout.first_inspection))


def actions_of(physics: Physics, policy: Policy, copies: Copies) -> Ints:
    """What a policy does in some copies, given all that is known of them, at the start of a run."""
    count = copies.coordinates.shape[1]
    rng = np.random.default_rng(0)
    rollout = Rollout(physics, policy, [rng] * count, rng, copies.coordinates)
    for target, source in zip(rollout.now().knowledge or (), copies.knowledge or (), strict=False):
        target[:] = source
    record = Record.for_people(physics.layout, 1, count)
    rollout.play(1, record)
    return np.asarray(record.counts[0, packing.ACTION])


@kernel(lean=True)
def _play(
    tables: tuple[tuple[Any, ...], tuple[Any, ...]],
    copies: tuple[Ints, Ints, packing.Report],
    several: bool | None,
    filter_: Filter | None,
    chance: tuple[Floats, Floats],
    results: tuple[tuple[Any, ...], Floats],
    periods: tuple[int, int],
) -> None:
    """Run a range of the periods of a chunk. One copy has `several` None, and code of its own."""
    sampler = Sampler(*tables[0])
    compiled = CompiledPolicy(*tables[1])
    state, actions, report = copies
    draws, uniforms = chance
    record = Record(*results[0])
    sums = results[1]
    counts, money, outcomes = report
    if several is None:  # For the compiler: see `sampling`.
        assert len(actions) == len(draws) == 1
        assert state.shape[1] == counts.shape[1] == money.shape[1] == 1
    for period in range(*periods):
        decide(sampler, compiled, state, filter_, uniforms[min(period, len(uniforms) - 1)], actions)
        sampling.advance(sampler, state, filter_, actions, draws[:, period], report)
        for part in range(REWARD + 1):
            for copy in range(len(actions)):
                sums[part, copy] += money[part, copy]
        for copy in range(len(actions)):
            sums[LOTS_OUT, copy] += counts[packing.LOTS_OUT, copy]
        if len(record.money):
            copy_rows(state, record.states[period + 1])
            copy_rows(counts, record.counts[period])
            copy_rows(money, record.money[period])
            copy_rows(outcomes, record.outcomes[period])
            if filter_ is not None:
                copy_rows(filter_.ages, record.ages[period + 1])


@kernel(inner=True)
def copy_rows(source: Any, target: Any) -> None:
    if target.shape[1] == 1:  # A loop for each row would cost more than the copying.
        for row in range(target.shape[0]):
            target[row, 0] = source[row, 0]
        return
    for row in range(target.shape[0]):
        for column in range(target.shape[1]):
            target[row, column] = source[row, column]
