"""Running a policy on a line, in chunks, with a confidence interval for its mean reward."""

import bisect
import functools
import heapq
import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from buffer_env.arrays import Floats, Ints
from buffer_env.dynamics.packing import REWARD
from buffer_env.dynamics.physics import Physics
from buffer_env.errors import InputError, whole_number
from buffer_env.line import LineLike, load_line
from buffer_env.policies import OfObservation, Policy, PolicyLike, Schedule, adopt
from buffer_env.simulation.replications import quickest
from buffer_env.simulation.rollout import (
    LOTS_OUT,
    Record,
    Rollout,
    decided_rows,
    periods_in_a_chunk,
)
from buffer_env.simulation.settling import Doubt, Evidence
from buffer_env.simulation.trajectory import Trajectory
from buffer_env.simulation.walk import Walk

MAX_TRAJECTORY_PERIODS = 10_000_000
_LOOKS = 16  # At the state, in each batch.
_LAGS = 2, 8  # In looks. So a batch is many times as long as the line's memory.

_Changes = dict[int, Callable[[], Policy]]  # By period, the policy that holds from then on.


@dataclass(frozen=True)
class Simulation:
    """Means per period over one run, and the run itself if it was kept.

    `half_width` is that of a 95% batch-means interval for `mean_reward`. If the run is too short
    for one, it is None, `settled` is False, and `doubt` says why.
    """

    periods: int
    mean_reward: float
    half_width: float | None
    settled: bool
    doubt: str | None
    revenue: float
    maintenance: float
    operating: float
    holding: float
    throughput: float
    trajectory: Trajectory | None


def simulate(
    line: LineLike,
    policy: PolicyLike,
    periods: int = 1000,
    seed: int | None = None,
    *,
    start: ArrayLike | None = None,
    hidden: Mapping[str, Any] | None = None,
    keep_trajectory: bool = True,
    on_piece: Callable[[Trajectory], None] | None = None,
    progress: Callable[[int], None] | None = None,
    observe: OfObservation | None = None,
    mask: OfObservation | None = None,
) -> Simulation:
    """Run a policy from the start state, or from the observation `start`.

    Where a hidden machine works in `start`, `hidden` has the other options of an environment's
    `reset`: its "conditions", "beliefs" or both, and any "ages".
    With the same seed and actions, the environment passes through the same states. Without a
    trajectory, memory does not grow with the periods. `progress` receives the periods done so far.
    `on_piece` receives the run in pieces as it goes, and then no trajectory is kept.
    A function is asked once a period, in order, so it may draw at random or have memory. `observe`
    and `mask` are as in `tabulate`.
    """
    periods = whole_number("periods", periods, 1)
    keep_trajectory = keep_trajectory and not on_piece
    if keep_trajectory and periods > MAX_TRAJECTORY_PERIODS:
        raise InputError(
            f"A trajectory holds at most {MAX_TRAJECTORY_PERIODS:,} periods, not {periods:,}. Ask "
            "for fewer, or keep none (keep_trajectory=False)."
        )
    physics = Physics(load_line(line))
    layout = physics.layout
    rng = np.random.default_rng(None if seed is None else whole_number("seed", seed, 0))
    policy = quickest(adopt(layout, policy, observe, mask), periods)
    changes = _changes(policy, periods)
    coordinates = () if start is None else layout.locate(start)
    if hidden and not layout.line.hidden:
        raise InputError("The line has no hidden conditions. Leave out hidden=.")
    kept = periods * keep_trajectory
    run: _Run | Walk
    if len(changes) == 1 and not on_piece and Walk.pays(only := changes[0](), periods):
        run = Walk(physics, only, rng, coordinates, kept)
    else:
        run = _Run(physics, changes, rng, {"state": start, **(hidden or {})}, kept, on_piece)

    cycle = layout.exogenous.times
    batches = min(periods, max(5, min(30, periods // max(100, _LOOKS * cycle))))
    count = batches * _LOOKS
    unit = cycle if periods >= count * cycle else 1  # Batches and looks are whole cycles apart.
    edges = [periods // unit * batch // batches * unit for batch in range(batches + 1)]
    sums = np.zeros((batches + 1, LOTS_OUT + 1))  # The last row is for part of a cycle.
    looks = (np.arange(count) * (periods // unit) // count * unit).repeat(2)
    looks[1::2] += np.arange(count) * unit // count  # These are for the census.
    states = []
    stops = heapq.merge(edges, changes, range(0, periods, periods_in_a_chunk(1)), [periods])
    for first, end in itertools.pairwise(stop for stop, _ in itertools.groupby(stops)):
        played, seen = run.play(first, end, looks[slice(*looks.searchsorted([first, end]))] - first)
        sums[bisect.bisect(edges, first) - 1] += played
        states.append(seen)
        if progress:
            progress(end)

    revenue, maintenance, operating, holding, _, lots = (sums.sum(axis=0) / periods).tolist()
    same_time, census = np.hstack(states).reshape(-1, batches, _LOOKS, 2).transpose(3, 0, 2, 1)
    width = 0.0
    doubt: Doubt | None = Doubt(_LOOKS, "a batch has too few periods")
    if periods >= count:
        evidence = Evidence(physics, policy, same_time, census, periods / batches, lots, _LAGS)
        rewards = sums[:-1, REWARD]
        width, doubt = evidence.interval(rewards / np.diff(edges), periods)
        # The mean includes any last part of a cycle, which is no fair sample of the hours.
        width += float(
            abs((rewards.sum() + sums[-1, REWARD]) / periods - rewards.sum() / edges[-1])
        )
    return Simulation(
        periods=periods,
        mean_reward=revenue - maintenance - operating - holding,
        half_width=None if doubt else width,
        settled=not doubt,
        doubt=doubt.reason if doubt else None,
        revenue=revenue,
        maintenance=maintenance,
        operating=operating,
        holding=holding,
        throughput=lots * layout.line.lot,
        trajectory=run.trajectory() if keep_trajectory else None,
    )


class _Run:
    """What a `Walk` does, on any line and under any policy."""

    def __init__(
        self,
        physics: Physics,
        changes: _Changes,
        stream: np.random.Generator,
        options: Mapping[str, Any],
        kept: int,
        on_piece: Callable[[Trajectory], None] | None,
    ) -> None:
        self._on_piece = on_piece
        self._changes = changes
        self._rollout = Rollout(physics, changes[0](), [stream], stream.spawn(1)[0])
        self._rollout.restart(options)
        self._rows = np.array(decided_rows(physics.layout))[:, None]
        self._kept = self._for_people(kept)
        # For the looks, where nothing is kept. Fresh memory for each chunk would cost page faults.
        self._latest = Record.for_values(physics.layout, self._rollout.chunk, 1)

    def play(self, first: int, end: int, looks: Ints) -> tuple[Floats, Ints]:
        if first and first in self._changes:
            self._rollout.follow(self._changes[first]())
        if len(self._kept.money):
            record = self._kept.part(first, end)
        elif self._on_piece:
            record = self._for_people(end - first)
        else:
            record = self._latest.part(0, (end - first) * bool(len(looks)))
        sums = self._rollout.play(end - first, record)[:, 0]
        if self._on_piece:
            self._on_piece(self._trajectory_of(record))
        is_post = self._rows >= len(self._rollout.layout.shape)  # Kept with the next state.
        return sums, record.states[looks + is_post, self._rows, 0]

    def trajectory(self) -> Trajectory:
        return self._trajectory_of(self._kept)

    def _for_people(self, periods: int) -> Record:
        record = Record.for_people(self._rollout.layout, periods, 1)
        return record._replace(states=np.empty((periods + 1, self._rows.max() + 1, 1), np.uint32))

    def _trajectory_of(self, record: Record) -> Trajectory:
        layout = self._rollout.layout
        actions, *lots = record.counts[..., 0].T
        observations = layout.observe(*record.states[:-1, : len(layout.shape), 0].T)
        money = list(record.money[..., 0].T.copy())
        return Trajectory.of(
            layout, observations, actions.copy(), lots, money, record.outcomes[:, 0]
        )


def _changes(policy: Policy, periods: int) -> _Changes:
    """A schedule's tables are many, so each is made when its turn comes."""
    if not isinstance(policy, Schedule):
        return {0: lambda: policy}
    lengths, periods_left = zip(*policy.phases(periods), strict=True)
    firsts = itertools.accumulate(lengths[:-1], initial=0)
    pairs = zip(firsts, periods_left, strict=True)
    return {first: functools.partial(policy.at, left) for first, left in pairs}
