"""Running a policy on a line, in chunks, with a confidence interval for its mean reward."""

import bisect
import functools
import heapq
import itertools
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from buffer_env.dynamics.packing import REWARD
from buffer_env.dynamics.physics import Physics
from buffer_env.errors import InputError, whole_number
from buffer_env.estimate import half_width
from buffer_env.line import LineLike, load_line
from buffer_env.policies import OfObservation, Policy, PolicyLike, Schedule, adopt
from buffer_env.policies.asking.members import AskedPolicy
from buffer_env.rollout import LOTS_OUT, Record, Rollout
from buffer_env.trajectory import Trajectory
from buffer_env.walk import Walk

MAX_TRAJECTORY_PERIODS = 10_000_000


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
    changes = _changes(_quickest(adopt(layout, policy, observe, mask), periods), periods)
    coordinates = () if start is None else layout.locate(start)
    opening = changes[0]()
    run: Rollout | Walk
    if len(changes) == 1 and Walk.pays(opening, periods):
        run = Walk(physics, opening, rng, coordinates)
    else:
        run = Rollout(physics, opening, [rng], rng.spawn(1)[0], coordinates)
    record = Record.for_people(layout, periods * keep_trajectory, 1)

    # Batches of at least 100 periods outlast the autocorrelation of a line with a short buffer.
    batches = min(periods, max(5, min(30, periods // 100)))
    edges = [periods * batch // batches for batch in range(batches + 1)]
    sums = np.zeros((batches, LOTS_OUT + 1))
    stops = heapq.merge(edges, changes, range(0, periods, run.chunk))
    for first, end in itertools.pairwise(stop for stop, _ in itertools.groupby(stops)):
        if first and first in changes:
            assert isinstance(run, Rollout)
            run.follow(changes[first]())
        batch = bisect.bisect(edges, first) - 1
        sums[batch] += run.play(end - first, record.part(first, end))[:, 0]
        if progress:
            progress(end)

    revenue, maintenance, operating, holding, _, lots = (sums.sum(axis=0) / periods).tolist()
    return Simulation(
        periods=periods,
        mean_reward=revenue - maintenance - operating - holding,
        half_width=half_width(sums[:, REWARD] / np.diff(edges)) if batches > 1 else None,
        revenue=revenue,
        maintenance=maintenance,
        operating=operating,
        holding=holding,
        throughput=lots * layout.line.lot,
        trajectory=Trajectory.of(layout, record) if keep_trajectory else None,
    )


def _quickest(policy: Policy, periods: int) -> Policy:
    """A library's model as a table, where that is the same and faster."""
    # A network answers for a hundred states in a batch about as fast as for one alone.
    worth_a_table = policy.layout.states <= min(100 * periods, 10**6)
    if isinstance(policy, AskedPolicy) and policy.is_stock and worth_a_table:
        with suppress(InputError):
            return policy.to_table()
    return policy


def _changes(policy: Policy, periods: int) -> dict[int, Callable[[], Policy]]:
    """By period, how to get the policy that holds from then on. A schedule's tables are many."""
    if not isinstance(policy, Schedule):
        return {0: lambda: policy}
    lengths, periods_left = zip(*policy.phases(periods), strict=True)
    firsts = itertools.accumulate(lengths[:-1], initial=0)
    pairs = zip(firsts, periods_left, strict=True)
    return {first: functools.partial(policy.at, left) for first, left in pairs}
