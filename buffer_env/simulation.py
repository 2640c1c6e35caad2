"""Running a policy on a line, in chunks, with a confidence interval for its mean reward."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from buffer_env.arrays import Floats
from buffer_env.dynamics.physics import Physics
from buffer_env.errors import InputError, whole_number
from buffer_env.line import LineLike, load_line
from buffer_env.policies import OfObservation, PolicyLike
from buffer_env.policies.adapters import adapt_for_run
from buffer_env.policies.runs import CHUNK, Record, Run
from buffer_env.trajectory import Trajectory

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
    policy_to_run = adapt_for_run(layout, policy, observe, mask, periods)
    run = Run(physics, policy_to_run, periods, () if start is None else layout.locate(start), rng)
    record = Record.empty(layout, periods * keep_trajectory)

    # Batches of at least 100 periods outlast the autocorrelation of a line with a short buffer.
    batches = min(periods, max(5, min(30, periods // 100)))
    ends = np.array([periods * batch // batches for batch in range(batches + 1)])
    sums, done = np.zeros((batches, len(record.sums))), 0
    for batch, end in enumerate(ends[1:].tolist()):
        while done < end:
            count = min(CHUNK, end - done)
            run.play(count, record, done * keep_trajectory)
            done += count
            if progress:
                progress(done)
        sums[batch], record.sums[:] = record.sums, 0

    revenue, maintenance, operating, holding, lots = (sums.sum(axis=0) / periods).tolist()
    batch_means = (sums[:, 0] - sums[:, 1:-1].sum(axis=1)) / np.diff(ends)
    return Simulation(
        periods=periods,
        mean_reward=revenue - maintenance - operating - holding,
        half_width=half_width(batch_means) if batches > 1 else None,
        revenue=revenue,
        maintenance=maintenance,
        operating=operating,
        holding=holding,
        throughput=lots * layout.line.lot,
        trajectory=Trajectory.of(layout, record) if keep_trajectory else None,
    )


def half_width(means: Floats) -> float:
    """That of Student's 95% interval for the mean of two or more independent means."""
    from scipy.special import stdtrit

    count = len(means)
    return float(stdtrit(count - 1, 0.975) * means.std(ddof=1) / math.sqrt(count))
