"""Running a policy on a line, in chunks, with a confidence interval for its mean reward."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from buffer_env.arrays import Floats, Ints
from buffer_env.compiled import kernel
from buffer_env.errors import InputError, whole_number
from buffer_env.layout import Layout
from buffer_env.line_files import LineLike, load_line
from buffer_env.physics import Physics
from buffer_env.policies import MachineRule, OfObservation, PolicyLike, PolicyTable
from buffer_env.policies.actors import Actor
from buffer_env.policies.adapters import adapt_for_run
from buffer_env.sampling import COUNTS, REWARD_PARTS, Sampler, advance, draws_per_period, pack
from buffer_env.trajectory import Trajectory

MAX_TRAJECTORY_PERIODS = 10_000_000
_CHUNK = 4000  # Fits the processor's cache. At a power of two, the rows would evict each other.


@dataclass(frozen=True)
class Simulation:
    """Means per period over one run, and the run itself if it was kept.

    `half_width` is that of a 95% batch-means interval for `mean_reward`, or None after one period.
    """

    periods: int
    mean_reward: float
    half_width: float | None
    revenue: float
    maintenance: float
    operating: float
    holding: float
    throughput: float
    trajectory: Trajectory | None


class _Decider(NamedTuple):
    """A policy for compiled code. Exactly one of the first three arrays is not empty."""

    actions: Ints  # (levels, upstream, downstream)
    cumulative: Floats  # (levels, upstream, downstream, actions)
    chances: Floats  # As in MachineRule.
    action_for: Ints  # (2, 2 ** M), as in SubsystemLayout.
    coins: int  # Uniform numbers that a decision takes.


class _Record(NamedTuple):
    """Periods along the last axis, but for `outcomes`. `sums` adds up `parts`, then items out."""

    states: Ints
    counts: Ints
    parts: Floats
    rewards: Floats
    outcomes: Ints
    sums: Floats


def simulate(
    line: LineLike,
    policy: PolicyLike,
    periods: int = 1000,
    seed: int | None = None,
    *,
    start: ArrayLike | None = None,
    keep_trajectory: bool = True,
    progress: Callable[[int], None] | None = None,
    observe: OfObservation | None = None,
    mask: OfObservation | None = None,
) -> Simulation:
    """Run a policy from the start state, or from the observation `start`.

    With the same seed and actions, the environment passes through the same states. Without a
    trajectory, memory is constant. `progress` receives the periods done so far. A function is
    asked once a period, in order, so it may draw at random or have memory. `observe` and `mask` are
    as in `tabulate`.
    """
    periods = whole_number("periods", periods, 1)
    if keep_trajectory and periods > MAX_TRAJECTORY_PERIODS:
        raise InputError(
            f"A trajectory holds at most {MAX_TRAJECTORY_PERIODS:,} periods, not {periods:,}. Ask "
            "for fewer, or keep none (keep_trajectory=False, or no output file)."
        )
    physics = Physics(load_line(line))
    layout = physics.layout
    rng = np.random.default_rng(None if seed is None else whole_number("seed", seed, 0))
    run = _runner(physics, adapt_for_run(layout, policy, observe, mask, periods), rng)
    state = (0, 0, 0) if start is None else layout.locate(start)
    record = _empty_record(layout, periods if keep_trajectory else _CHUNK)

    # Batches of at least 100 periods outlast the autocorrelation of a line with a short buffer.
    batches = min(periods, max(5, min(30, periods // 100)))
    ends = np.array([periods * batch // batches for batch in range(batches + 1)])
    sums, done = np.zeros((batches, len(record.sums))), 0
    for batch, end in enumerate(ends[1:].tolist()):
        while done < end:
            first = done if keep_trajectory else 0
            chunk = slice(first, first + min(_CHUNK, end - done))
            state = run(state, record, chunk)
            done += chunk.stop - first
            if progress:
                progress(done)
        sums[batch], record.sums[:] = record.sums, 0

    revenue, maintenance, operating, holding, throughput = (sums.sum(axis=0) / periods).tolist()
    batch_means = (sums[:, 0] - sums[:, 1:-1].sum(axis=1)) / np.diff(ends)
    return Simulation(
        periods=periods,
        mean_reward=revenue - maintenance - operating - holding,
        half_width=_half_width(batch_means),
        revenue=revenue,
        maintenance=maintenance,
        operating=operating,
        holding=holding,
        throughput=throughput,
        trajectory=_trajectory(layout, record) if keep_trajectory else None,
    )


def _half_width(batch_means: Floats) -> float | None:
    from scipy.special import stdtrit

    count = len(batch_means)
    if count < 2:
        return None
    return float(stdtrit(count - 1, 0.975) * batch_means.std(ddof=1) / math.sqrt(count))


def _empty_record(layout: Layout, periods: int) -> _Record:
    return _Record(
        states=np.empty((3, periods), np.int64),
        counts=np.empty((len(COUNTS), periods), np.int64),
        parts=np.empty((len(REWARD_PARTS), periods)),
        rewards=np.empty(periods),
        outcomes=np.empty((periods, len(layout.observation_sizes) - 1), np.int8),
        sums=np.zeros(len(REWARD_PARTS) + 1),
    )


def _trajectory(layout: Layout, record: _Record) -> Trajectory:
    actions, items_in, items_out = record.counts
    return Trajectory(
        layout=layout,
        observations=layout.observe(*record.states),
        actions=actions,
        items_in=items_in,
        items_out=items_out,
        rewards=record.rewards,
        **dict(zip(REWARD_PARTS, record.parts, strict=True)),
        _outcomes=record.outcomes,
    )


def _runner(
    physics: Physics, policy: PolicyTable | MachineRule | Actor, rng: np.random.Generator
) -> Callable[[Any, _Record, slice], Any]:
    """A function that fills a chunk of the record from a state, and returns the state after it."""
    layout, tables = physics.layout, pack(physics)
    width = draws_per_period(layout)
    coin_rng = rng.spawn(1)[0]  # A stream of its own: the machines draw alike under any policy.

    if not isinstance(policy, Actor):
        decider = _decider(layout, policy)

        def run_compiled(state: Any, record: _Record, chunk: slice) -> Any:
            draws = rng.random((chunk.stop - chunk.start, width))
            coins = coin_rng.random((len(draws), decider.coins))
            return _run(tables, decider, state, draws, coins, record, chunk.start)

        return run_compiled

    def run_asking(state: Any, record: _Record, chunk: slice) -> Any:
        for period in range(chunk.start, chunk.stop):
            action = policy(layout.observe(*state)[None])[0]
            state = _record_period(tables, state, action, rng.random(width), record, period)
        return state

    return run_asking


def _decider(layout: Layout, policy: PolicyTable | MachineRule) -> _Decider:
    action_for = np.zeros((2, max(len(side.action_for) for side in layout.sides)), np.int32)
    for row, side in zip(action_for, layout.sides, strict=True):
        row[: len(side.action_for)] = side.action_for
    nothing = np.empty((0, 0, 0))
    empty = _Decider(nothing.astype(np.int32), nothing[None], nothing, action_for, coins=0)
    # The copies are writable like the empty arrays, so that one compiled loop serves every kind.
    if isinstance(policy, MachineRule):
        machines = len(layout.observation_sizes) - 1
        return empty._replace(chances=policy.chances.copy(), coins=machines)
    table = policy.table
    if table.ndim == 1:
        return empty._replace(actions=table.reshape(layout.shape).copy())
    sums = table.cumsum(axis=1)
    return empty._replace(cumulative=(sums / sums[:, -1:]).reshape(*layout.shape, -1), coins=1)


@kernel(lean=True)
def _run(
    tables: Sampler,
    decider: _Decider,
    state: tuple[int, int, int],
    draws: Floats,
    coins: Floats,
    record: _Record,
    first: int,
) -> tuple[int, int, int]:
    for i in range(len(draws)):
        if decider.actions.size:
            action = decider.actions[state]
        elif decider.cumulative.size:
            action = np.searchsorted(decider.cumulative[state], coins[i, 0], side="right")
        else:
            action = _apply_rule(tables, decider, state, coins[i])
        state = _record_period(tables, state, action, draws[i], record, first + i)
    return state


@kernel(lean=True)
def _apply_rule(
    tables: Sampler, decider: _Decider, state: tuple[int, int, int], coins: Floats
) -> int:
    action, coin = 0, 0
    for side in range(2):
        bits = 0
        for i in range(tables.sizes[side, 0]):
            condition = tables.conditions[side, state[1 + side], i]
            bits |= (coins[coin] < decider.chances[side, state[0], condition]) << i
            coin += 1
        action += decider.action_for[side, bits] * tables.sizes[side, 1]
    return action


@kernel(lean=True)
def _record_period(
    tables: Sampler,
    state: tuple[int, int, int],
    action: int,
    draws: Floats,
    record: _Record,
    period: int,
) -> tuple[int, int, int]:
    t = np.uint32(period)
    following, reward, counts, parts = advance(tables, state, action, draws, record.outcomes[t])
    record.states[0, t], record.states[1, t], record.states[2, t] = state
    record.counts[0, t], record.counts[1, t], record.counts[2, t] = counts
    record.parts[0, t], record.parts[1, t], record.parts[2, t], record.parts[3, t] = parts
    record.rewards[t] = reward
    for i, part in enumerate((*parts, float(counts[-1]))):
        record.sums[i] += part
    return following
