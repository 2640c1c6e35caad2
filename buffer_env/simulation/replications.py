"""Independent copies of a line under a policy, and the values that take the noise out of them.

What is averaged is reward + E h(next) - h(now), with the exact expectation. For any h that has the
same long-run mean as the reward, and for an h near the policy's bias it has far less noise
(Henderson and Glynn, 2002). h is fitted to a short pilot run with other random numbers.
The lines of a study are alike, so they share one such fit, and each corrects it a little.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from buffer_env.approximation.places import Places
from buffer_env.approximation.sites import sites_of, weights_of_knots
from buffer_env.approximation.tables import Tables, Transform, widest_windows
from buffer_env.approximation.values import Samples, Values, check_windows
from buffer_env.arrays import Floats, Ints
from buffer_env.compiling import threads
from buffer_env.dynamics.packing import REWARD, CopyRows
from buffer_env.dynamics.physics import Physics
from buffer_env.errors import InputError
from buffer_env.line import Line
from buffer_env.policies.tables import Policy
from buffer_env.simulation.leaps import LeapingRollout, leaps_pay, pace_of
from buffer_env.simulation.rollout import LOTS_OUT, Record, Rollout, periods_in_a_chunk

Progress = Callable[[int, int], None]  # The periods done and due, over all copies.

_LEAST_STEPS = 5000  # Of all copies, for each buffer. A pilot would tell a shorter run little.
_WORTH_THREADS = 50_000
_PILOT_STEPS, _PILOT_PERIODS = 2**17, 512  # Of each of the two.
_ROUNDS = 12
_CORRECTING_STEPS = 2**15
_FEW_STAGES = 3
_LEAST_REPAIRS = 8  # In a pilot, for h to learn their cost.
_LEAPS = 256  # The steps that are drawn at once.
_REWARD, _RESIDUAL, _LOTS, _PERIODS, _STEPS = range(5)  # The rows of a stretch's sums.


class Outcome(NamedTuple):
    """What `Runs` did after their first stretch, which is the warm-up."""

    means: Floats  # (1 or 2, stretches, copies) of the reward, and with values of the residual.
    states: Ints  # (axes, stretches, copies) at the end of each. See `Rollout.decided`.
    census: Ints  # The same from earlier in each, at times that are spread over a calendar's cycle.
    flows: Floats  # (stretches, copies) the lots out in a period.
    steps: float  # Of all copies and stretches. Without leaps, a step is a period.


class SharedValues(NamedTuple):
    """The h that was fitted on one line, for lines like it. It is small enough for a worker."""

    tables: Tables
    h: Floats
    buffer_sites: list[int]
    repairs: dict[int, Floats]  # See `_repairs_due`.

    @classmethod
    def of(cls, values: Values) -> "SharedValues":
        """Without the line's physics, and the tables of E h(next)."""
        places = values.places
        return cls(values.tables, values.h, places.buffer_sites, _repairs_due(places))

    def on(self, places: Places) -> Values | None:
        """h on another line, or None if that has other states, or far longer buffers.

        A level goes by its share of the buffer. Repairs get that line's prices, since they may be
        too rare for a pilot to notice the change.
        """
        sizes = list(zip(self.tables.sizes, places.sizes, strict=False))
        changed = {site for site, (old, new) in enumerate(sizes) if old != new}
        if len(self.tables.sizes) != len(places.sizes) or not changed <= {*self.buffer_sites}:
            return None
        try:
            values = Values(places, check_windows(places, self.tables.windows))
        except ValueError:
            return None
        stretches = [
            None if old == new else weights_of_knots(np.linspace(0, new - 1, old), np.arange(new))
            for old, new in sizes
        ]
        Transform(self.tables, values.tables, stretches)(self.h, out=values.h)
        values.look_ahead()
        for site, due in _repairs_due(places).items():
            if (dearer := due - self.repairs[site]).any():
                values.add(site, dearer)
        return values


class Runs(NamedTuple):
    """Copies that run from the coordinates `start`, for consecutive stretches of these periods.

    For a trial, `most_steps` cuts all stretches short in proportion, if a copy would take more.
    With a calendar, the last stretch goes on until those after the first make whole cycles.
    """

    seed: np.random.SeedSequence
    copies: int
    stretches: Sequence[int]
    start: Sequence[int] = ()
    most_steps: float = math.inf

    def play(
        self,
        physics: Physics,
        policy: Policy,
        values: Values | None = None,
        progress: Progress | None = None,
    ) -> Outcome:
        """Run them all."""
        cycle = physics.layout.exogenous.times
        stretches, most_steps = self.stretches, self.most_steps
        if cycle > 1:  # Nothing leaps, so the steps are known.
            share = min(most_steps / sum(stretches), 1)
            stretches, most_steps = [math.ceil(share * each) for each in stretches], math.inf
            stretches[-1] += -sum(stretches[1:]) % cycle
        periods = sum(stretches)
        leaps = leaps_pay(physics.layout, policy, periods)
        chunk = periods if leaps else periods_in_a_chunk(self.copies if policy.side_by_side else 1)
        totals = np.zeros((_STEPS + 1, len(stretches), self.copies))
        census, states = np.zeros((2, len(physics.layout.shape), *totals.shape[1:]), np.uint32)
        done = 0
        for rollouts in self.rollouts(physics, policy, leaps):
            count = sum(rollout.copies for rollout in rollouts)
            these = slice(done // periods, done // periods + count)
            for stretch, length in enumerate(stretches):
                early = min(stretch * cycle // len(stretches), length)
                for span, seen in (length - early, census), (early, states):
                    for left in range(span, 0, -chunk):
                        part = min(left, chunk)
                        steps = math.ceil(part * min(most_steps / periods, 1))
                        play = functools.partial(_sums, part, steps, values if stretch else None)
                        totals[:, stretch, these] += np.hstack(threads.each(play, rollouts))
                        done += part * count
                        if progress:
                            progress(done, periods * self.copies)
                    seen[:, stretch, these] = np.hstack([each.decided() for each in rollouts])
        means = totals[:, 1:] / totals[_PERIODS, 1:]
        looks = states[:, 1:], census[:, 1:]
        return Outcome(means[: 1 + bool(values)], *looks, means[_LOTS], totals[_STEPS].sum())

    def rollouts(self, physics: Physics, policy: Policy, leaps: bool) -> Iterator[list[Rollout]]:
        """Sets of rollouts that may run at the same time. The copies are in order."""
        entropy = self.seed.generate_state(4)
        *streams, uniforms = (np.random.default_rng([*entropy, i]) for i in range(self.copies + 1))
        if not policy.side_by_side:
            yield from ([Rollout(physics, policy, [one], uniforms, self.start)] for one in streams)
            return
        is_long = self.copies * sum(self.stretches) >= _WORTH_THREADS
        count = min(threads.count(), max(self.copies // 16, 1)) if policy.is_pure and is_long else 1
        ends = np.linspace(0, self.copies, count + 1).astype(int)
        kind = LeapingRollout if leaps else Rollout
        yield [
            kind(physics, policy, streams[first:end], uniforms, self.start).staggered()
            for first, end in itertools.pairwise(ends)
        ]


def quickest(policy: Policy, periods: int) -> Policy:
    """A library's model or a plan as a table, where that is the same and faster."""
    # A network answers for a hundred states in a batch about as fast as for one alone.
    worth_a_table = policy.layout.states <= min(100 * periods, 10**6)
    searches = policy.is_pure and not policy.has_memory and not policy.compiled()
    if (policy.is_stock or searches) and worth_a_table:
        with suppress(InputError):
            return policy.to_table()
    return policy


def warmed_up(physics: Physics, policy: Policy, copies: int, periods: int) -> Rollout:
    """Copies that have run for these periods."""
    *streams, uniform = np.random.default_rng(0).spawn(copies + 1)
    kind = LeapingRollout if leaps_pay(physics.layout, policy, periods) else Rollout
    rollout = kind(physics, policy, streams, uniform).staggered()
    _sums(periods, periods, None, rollout)
    return rollout


def samples_of(rollout: Rollout, steps: int, places: Places, most_periods: float = 0) -> Samples:
    """Run on, and keep what `Values` needs. A rollout that leaps stops at `most_periods`."""
    if isinstance(rollout, LeapingRollout):
        record, durations = rollout.leap(steps, np.full(rollout.copies, float(most_periods)))
        return _samples(record, places, durations)
    record = Record.for_values(rollout.layout, steps, rollout.copies)
    rollout.play(steps, record)
    return _samples(record, places)


def longest_life(line: Line) -> float:
    """In periods of the calendar, at full load in all its hours, among the machines that fail."""
    stages = zip(line.stages, line.timetable.runs.mean(axis=0).tolist(), strict=True)
    lives = (g.life / share for stage, share in stages for g in stage.groups if g.life < 1e9)
    return max(lives, default=0)


def horizon_of(line: Line, leaps: bool = False) -> float:
    """Roughly the steps for which a state matters: a life, a buffer's filling, or a rate's stay."""
    rate = min(line.most_flow(stage) for stage in range(len(line.stages)))
    fillings = [2 * room / max(rate, 1) / line.timetable.runs.mean() for room in line.room]
    stay = 1 / line.demand.redraw if line.demand and len(line.demand.rates) > 1 else 0
    life = longest_life(line) * (2 * pace_of(line) if leaps else 1)
    return float(np.clip(max([life / 2, stay, *fillings]), 16, 1000))


def _samples(record: Record, places: Places, durations: Floats | None = None) -> Samples:
    now, after = places.of_run(record.states, record.ages)
    return Samples(now, after, record.money[:, REWARD].copy(), durations=durations)


def _sums(periods: int, steps: int, values: Values | None, rollout: Rollout) -> Floats:
    """Run on for these periods, or else these steps. Gives each copy's sums (5, copies)."""
    sums = np.zeros((_STEPS + 1, rollout.copies))
    if not isinstance(rollout, LeapingRollout):
        record = Record.for_values(rollout.layout, steps if values else 0, rollout.copies)
        sums[[_REWARD, _LOTS]] = rollout.play(steps, record)[[REWARD, LOTS_OUT]]
        if values:
            sums[_RESIDUAL] = values.residuals(_samples(record, values.places)).sum(axis=0)
        sums[[_PERIODS, _STEPS]] = steps
        return sums
    last_flow = CopyRows.of(rollout.layout).flow + rollout.layout.buffers
    left = np.full(rollout.copies, float(periods))
    while steps > 0 and left.any():
        record, durations = rollout.leap(min(steps, _LEAPS), left)
        reward = record.money[:, REWARD]
        residual = values.residuals(_samples(record, values.places)) if values else reward
        amounts = np.array([reward, residual, record.states[1:, last_flow]])
        sums[:_PERIODS] += (durations * amounts).sum(axis=1)
        sums[_PERIODS] += durations.sum(axis=0)
        sums[_STEPS] += np.count_nonzero(durations, axis=0)
        steps -= _LEAPS
    return sums


def fit_to_pilots(
    physics: Physics, policy: Policy, runs: Runs, near: SharedValues | None = None
) -> Values | None:
    """The policy's values, from other random numbers than those of `runs`, or None if few are due.

    They are the mean of two fits, which can be made at the same time. Or they are those `near`
    them, corrected from one short pilot. Runs that leap do without, since their pilots see more.
    """
    periods = sum(runs.stretches)
    is_long = runs.copies * periods >= _LEAST_STEPS * physics.layout.buffers
    sites = sites_of(physics) if is_long else None
    if sites is None:
        return None
    places = Places(sites)
    horizon = horizon_of(physics.layout.line)
    horizons = functools.partial(np.geomspace, horizon / 2, max(horizon / 16, 4))
    cycle = physics.layout.exogenous.times
    steps = min(periods, round(max(_PILOT_PERIODS, 4 * horizon, 2 * cycle)))
    leaps = leaps_pay(physics.layout, policy, periods)

    def pilot(number: int, most_steps: int = _PILOT_STEPS) -> Samples:
        seed = np.random.SeedSequence(
            runs.seed.entropy, spawn_key=(*runs.seed.spawn_key, 2, number)
        )
        copies = max(1, min(runs.copies * periods // 8, most_steps) // steps)
        with threads.alone():
            sets = Runs(seed, copies, [steps], runs.start).rollouts(physics, policy, leaps)
            parts = [samples_of(one, steps, places, steps * periods) for [one] in sets]
        return _side_by_side(parts)

    def fit(samples: Samples) -> Values:
        values = Values(places)
        for site, due in _repairs_due(places, unless_in=samples).items():
            if due.any():
                values.add(site, due)
        values.fit(samples, horizons(_ROUNDS))
        return values

    if near and not leaps and (values := near.on(places)):
        return _corrected(values, pilot(2, _CORRECTING_STEPS), horizons)
    pilots = threads.each(pilot, range(2)) if policy.is_pure else [pilot(0), pilot(1)]
    first, second = threads.each(fit, pilots)
    return first.averaged_with(second)


def _corrected(values: Values, samples: Samples, horizons: Callable[[int], Floats]) -> Values:
    """h, plus the values of its own residuals, in tables over a few neighbouring sites.

    On a short line in plain sight h was nearly exact, and the change is worth a closer fit. On
    another, a closer fit to so few samples would add more noise than it takes out.
    """
    places = values.places
    is_close = len(places.stage_sites) <= _FEW_STAGES and not places.sites.layout.line.hidden
    width, rounds = (3, 8) if is_close else (2, 4)
    windows = values.tables.windows

    def is_a_table(run: range) -> bool:
        return len(run) <= width and any({*run} <= {*window} for window in windows)

    change = Values(places, widest_windows(len(places.sizes), is_a_table, whole=True))
    change.fit(samples._replace(reward=values.residuals(samples)), horizons(rounds))
    both = Values(places, [*windows, *change.tables.windows])
    both.h = np.append(values.h, change.h)
    both.expected = np.append(values.expected, change.expected)
    return both


def _repairs_due(places: Places, unless_in: Samples | None = None) -> dict[int, Floats]:
    """By stage site and state, the cost of repairs, but for those that these samples can teach.

    With that in h, the residual charges their chance in every period, whether or not one happens.
    Where there is no PM, all wear leads to one, and is charged as it goes.
    """
    physics = places.sites.physics
    costs: dict[int, Floats] = {}
    for stage, site in zip(places.sites.stages, places.stage_sites, strict=True):
        costs[site] = np.zeros(stage.states)
        seen = unless_in.now[site] if unless_in else np.empty(0, int)
        visits = np.bincount(seen, minlength=stage.states)
        for g, member in zip(stage.groups, stage.members, strict=True):
            keys = physics.layout.parameters[g]
            layout = physics.groups[g].true_layout
            if visits @ layout.failed[member] * keys.corrective.success >= _LEAST_REPAIRS:
                continue
            due = 1.0 * layout.failed  # Repairs, by state.
            if not keys.has_pm:
                worn = np.zeros(len(layout.labels))
                worn[: layout.failed_condition] = 1 - keys.remaining_lives / keys.life
                due += worn[layout.conditions].sum(axis=1)
            costs[site] += physics.amounts[g].in_repair / keys.corrective.success * due[member]
    return costs


def _side_by_side(parts: list[Samples]) -> Samples:
    def joined(places: list[Ints]) -> Ints:
        by_period = [each.reshape(len(each), len(parts[0].reward), -1) for each in places]
        return np.concatenate(by_period, axis=2).reshape(len(places[0]), -1)

    now = joined([part.now for part in parts])
    after = joined([part.after for part in parts])
    return parts[0]._replace(now=now, after=after, reward=np.hstack([p.reward for p in parts]))
