"""A policy's gain by simulation, with an honest interval.

Independent copies of the line each give a mean, after a warm-up that is left out. Student's t over
the copies gives the interval, so no correlation in time can narrow it.

What is averaged is reward + E h(next) - h(now), with the exact expectation. For any h that has the
same long-run mean as the reward, and for an h near the policy's bias it has far less noise
(Henderson and Glynn, 2002). h is fitted to a short pilot run with other random numbers.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar, NamedTuple

import numpy as np

from buffer_env.approximation.places import Places
from buffer_env.approximation.sites import sites_of
from buffer_env.approximation.values import Samples, Values
from buffer_env.arrays import Floats, Ints
from buffer_env.compiling import threads
from buffer_env.dynamics.packing import REWARD
from buffer_env.dynamics.physics import Physics
from buffer_env.errors import InputError
from buffer_env.line import Line
from buffer_env.policies.tables import Policy
from buffer_env.simulation.rollout import Record, Rollout, periods_in_a_chunk

Progress = Callable[[int, int], None]  # The periods done and due, over all copies.

COPIES = 250
PERIODS = 8000
_USUAL_LIFE = 1000  # Periods. Longer lives get longer runs, and fewer.
_MOST_SLOWNESS = 100
_DRIFT = 1.75  # In half-widths. A steady run drifts this far about once in 1,500.
_LEAST_STEPS = 100_000  # Periods of all copies. A shorter simulation has no pilot.
_WORTH_THREADS = 50_000
_PILOT_STEPS, _PILOT_PERIODS = 2**17, 512  # Of each of the two.
_ROUNDS = 12


class Difference(NamedTuple):
    """One gain less another, and the half-width of its 95% interval."""

    mean: float
    half_width: float


@dataclass(frozen=True)
class Estimate:
    """The mean reward over `copies` runs of `periods`, and the half-width of its 95% interval.

    `settled` is False if the reward was still drifting after the warm-up. The interval may then
    miss the long-run gain: simulate more periods.
    """

    simulated_gain: float
    half_width: float
    settled: bool
    copies: int
    periods: int
    warm_up: int
    seed: int
    by_copy: tuple[float, ...] = field(repr=False)

    scores: ClassVar[str] = "simulated"

    @property
    def gain(self) -> float:
        """The simulated gain, by the name that every result gives it."""
        return self.simulated_gain

    def to_dict(self) -> dict[str, Any]:
        """Plain data, without each copy's mean."""
        shown = {each.name: getattr(self, each.name) for each in fields(self) if each.repr}
        return {"scores": self.scores, "gain": self.gain} | shown

    def minus(self, other: "Estimate") -> Difference:
        """How much more this policy earns. The copies are paired: both met the same draws."""
        if (self.copies, self.periods, self.seed) != (other.copies, other.periods, other.seed):
            raise InputError("Only scores with the same copies, periods and seed are paired.")
        return _mean(np.subtract(self.by_copy, other.by_copy))


def estimate_gain(
    physics: Physics,
    policy: Policy,
    *,
    periods: int | None = None,
    copies: int | None = None,
    seed: int = 0,
    start: Sequence[int] = (),
    progress: Progress | None = None,
) -> Estimate:
    """Run each copy from the coordinates `start`, after a warm-up of a quarter of `periods`."""
    line = physics.layout.line
    copies = copies or (COPIES if periods else max(COPIES // slowness(line), COPIES // 8))
    periods = periods or PERIODS * slowness(line)
    quarter = periods // 4
    runs = Runs(np.random.SeedSequence(seed), copies, (quarter, quarter, periods - quarter), start)
    values = fit_to_pilots(physics, policy, runs)
    means = runs.means(physics, policy, values, progress)
    # Where h fits badly, the plain rewards are the steadier.
    _, early, late = min(means, key=lambda by_stretch: by_stretch[2].std())
    by_copy = late + (early - late) * quarter / periods
    gain, width = _mean(by_copy)
    drift = _mean(late - early)
    settled = abs(drift.mean) <= _DRIFT * drift.half_width or math.isclose(gain, late.mean())
    settled &= periods >= _longest_life(line)  # Or else wear has hardly begun, however steadily.
    return Estimate(
        gain, width, bool(settled), copies, periods, quarter, seed, tuple(by_copy.tolist())
    )


class Runs(NamedTuple):
    """Copies that run from the coordinates `start`, for consecutive stretches of these lengths."""

    seed: np.random.SeedSequence
    copies: int
    stretches: Sequence[int]
    start: Sequence[int] = ()

    def means(
        self,
        physics: Physics,
        policy: Policy,
        values: Values | None = None,
        progress: Progress | None = None,
    ) -> Floats:
        """Each copy's mean reward (1, stretches, copies).

        With `values`, a second row has the mean residuals, but for the first stretch: the warm-up.
        """
        totals = np.zeros((1 + bool(values), len(self.stretches), self.copies))
        done = 0
        for rollouts in self.rollouts(physics, policy):
            first = done // sum(self.stretches)
            count = sum(rollout.copies for rollout in rollouts)
            chunk = periods_in_a_chunk(self.copies if policy.side_by_side else 1)
            for stretch, length in enumerate(self.stretches):
                for left in range(length, 0, -chunk):
                    periods = min(left, chunk)
                    play = functools.partial(_sums, periods, values if stretch else None)
                    sums = np.hstack(threads.each(play, rollouts))
                    totals[: len(sums), stretch, first : first + count] += sums
                    done += periods * count
                    if progress:
                        progress(done, sum(self.stretches) * self.copies)
        return np.asarray(totals / np.reshape(self.stretches, (-1, 1)))

    def rollouts(self, physics: Physics, policy: Policy) -> Iterator[list[Rollout]]:
        """Sets of rollouts that may run at the same time. The copies are in order."""
        entropy = self.seed.generate_state(4)
        *streams, coins = (np.random.default_rng([*entropy, i]) for i in range(self.copies + 1))
        if not policy.side_by_side:
            yield from ([Rollout(physics, policy, [one], coins, self.start)] for one in streams)
            return
        is_long = self.copies * sum(self.stretches) >= _WORTH_THREADS
        count = min(threads.count(), max(self.copies // 16, 1)) if policy.is_pure and is_long else 1
        ends = np.linspace(0, self.copies, count + 1).astype(int)
        yield [
            Rollout(physics, policy, streams[first:end], coins, self.start)
            for first, end in itertools.pairwise(ends)
        ]


def samples_of(rollout: Rollout, periods: int, places: Places) -> Samples:
    """Run on, and keep what `Values` needs."""
    now, after = np.empty((2, len(places.sizes), periods * rollout.copies), np.uint16)
    reward = np.empty((periods, rollout.copies))
    for first in range(0, periods, rollout.chunk):
        count = min(rollout.chunk, periods - first)
        record = Record.for_values(rollout.layout, count, rollout.copies)
        rollout.play(count, record)
        columns = slice(first * rollout.copies, (first + count) * rollout.copies)
        now[:, columns], after[:, columns] = places.of_run(record.states, record.ages)
        reward[first : first + count] = record.money[:, REWARD]
    return Samples(now, after, reward)


def slowness(line: Line) -> int:
    """A factor on the usual periods of a simulation, so that it covers several lives."""
    return min(max(1, round(_longest_life(line) / _USUAL_LIFE)), _MOST_SLOWNESS)


def _longest_life(line: Line) -> float:
    return max((group.life for group in line.groups.values() if group.life < 1e9), default=0)


def horizon_of(line: Line) -> float:
    """Roughly the periods for which a state matters: a machine's life, or a buffer's filling."""
    rate = min(line.most_flow(stage) for stage in range(len(line.stages)))
    fillings = [2 * line.lots(buffer.capacity) / max(rate, 1) for buffer in line.buffers.values()]
    return float(np.clip(max([_longest_life(line) / 2, *fillings]), 16, 1000))


def _sums(periods: int, values: Values | None, rollout: Rollout) -> Floats:
    """Run on. Each copy's sum of rewards, and with values that of residuals (1 or 2, copies)."""
    if values is None:
        return rollout.play(periods)[[REWARD]]
    samples = samples_of(rollout, periods, values.places)
    return np.array([samples.reward.sum(axis=0), values.residuals(samples).sum(axis=0)])


def fit_to_pilots(physics: Physics, policy: Policy, runs: Runs) -> Values | None:
    """The policy's values, from other random numbers than those of `runs`, or None if few are due.

    They are the mean of two fits, which can be made at the same time.
    """
    steps = runs.copies * sum(runs.stretches)
    sites = sites_of(physics) if steps >= _LEAST_STEPS else None
    if sites is None:
        return None
    places = Places(sites)
    horizon = horizon_of(physics.layout.line)
    periods = min(sum(runs.stretches), round(max(_PILOT_PERIODS, 4 * horizon)))
    copies = max(1, min(steps // 8, _PILOT_STEPS) // periods)

    def pilot(number: int) -> Samples:
        seed = np.random.SeedSequence(
            runs.seed.entropy, spawn_key=(*runs.seed.spawn_key, 2, number)
        )
        with threads.alone():
            sets = Runs(seed, copies, [periods], runs.start).rollouts(physics, policy)
            return _side_by_side([samples_of(rollout, periods, places) for [rollout] in sets])

    def fit(samples: Samples) -> Values:
        values = Values(places)
        values.fit(samples, np.geomspace(horizon / 2, max(horizon / 16, 4), _ROUNDS))
        return values

    pilots = threads.each(pilot, range(2)) if policy.is_pure else [pilot(0), pilot(1)]
    first, second = threads.each(fit, pilots)
    return first.averaged_with(second)


def _side_by_side(parts: list[Samples]) -> Samples:
    def joined(places: list[Ints]) -> Ints:
        by_period = [each.reshape(len(each), len(parts[0].reward), -1) for each in places]
        return np.concatenate(by_period, axis=2).reshape(len(places[0]), -1)

    now = joined([part.now for part in parts])
    after = joined([part.after for part in parts])
    return Samples(now, after, np.hstack([part.reward for part in parts]))


def half_width(means: Floats) -> float:
    """That of Student's 95% interval for the mean of two or more independent means."""
    from scipy.special import stdtrit

    count = len(means)
    return float(stdtrit(count - 1, 0.975) * means.std(ddof=1) / math.sqrt(count))


def _mean(by_copy: Floats) -> Difference:
    return Difference(float(by_copy.mean()), half_width(by_copy))
