"""Approximate policy iteration on a sum of tables, from simulated periods.

Each round runs the policy that is greedy in h, with some other decisions mixed in, and fits h to
the residuals of the greedy ones (Watkins's Q(lambda), with exact expectations). Some copies begin
each round in a random state, so that h also knows the way back from states that good play avoids.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from agents.rules.simulated import slow_trial
from buffer_env import Layout
from buffer_env.approximation.places import Places
from buffer_env.approximation.values import Samples, Values
from buffer_env.arrays import Ints
from buffer_env.compiling import threads
from buffer_env.policies import Policy
from buffer_env.policies.copies import Copies, Player
from buffer_env.policies.planned import ANYTHING, CONVENTIONAL, NO_DEADLOCK, Found, PlannedPolicy
from buffer_env.simulation.leaps import LeapingRollout, leaps_pay, pace_of
from buffer_env.simulation.replications import Runs, horizon_of, quickest, samples_of
from buffer_env.simulation.rollout import Rollout

_STEPS = 2**16  # Periods of all copies, for each of the two fits in a round.
_RESTARTED = 0.2  # The share of copies that begin a round in a random state.
_FIRST_FITS = 10
_FITS = 4
_EXPLORED = 2.0  # Other decisions in a horizon.
_LATE_STEP = 0.5
_TRIAL_COPIES = 64
_MOST_TRIAL_STEPS = 40_000  # Of each.
_LEAST_LOAD = 0.03  # A copy that leaps is stopped if it wears more slowly than at this load.


class Candidate(NamedTuple):
    """A round's policy, and its gain in a trial whose random numbers all rounds share."""

    policy: PlannedPolicy
    gain: float


class _Fit(NamedTuple):
    """h, and its mean residual in the samples that it was fitted to."""

    values: Values
    gain: float

    @classmethod
    def of(cls, values: Values, samples: Samples) -> "_Fit":
        return cls(values, float(np.average(values.residuals(samples), weights=samples.durations)))

    def policy(self, caution: int) -> PlannedPolicy:
        return PlannedPolicy(self.values, caution, gain=self.gain)


def improvements(
    places: Places, start: Policy, is_profitable: bool, seed: np.random.SeedSequence, rounds: int
) -> Iterator[Candidate]:
    """The best policy so far after each round, beginning from the values of the policy `start`.

    On a line that `is_profitable`, the first rounds are conventional. The later ones may do more,
    unless that goes wrong.
    """
    physics = places.sites.physics
    line = physics.layout.line
    steps = round(_STEPS * min(1, 8 / len(places.stage_sites)))
    *seeds, trial_seed = seed.spawn(3)
    periods = max(steps // _TRIAL_COPIES, round(4 * horizon_of(line)))
    trial = slow_trial(line) or Runs(trial_seed, _TRIAL_COPIES, (periods // 4, periods))
    trial = trial._replace(most_steps=min(trial.most_steps, _MOST_TRIAL_STEPS))
    leaps = leaps_pay(physics.layout, start, math.inf)  # A period at rest teaches h nothing.
    workers = [_Worker(places, child, steps, leaps) for child in seeds]

    def mean_fit(work: Callable[[_Worker], _Fit]) -> _Fit:
        first, second = threads.each(work, workers)
        return _Fit(first.values.averaged_with(second.values), (first.gain + second.gain) / 2)

    fit = best_fit = mean_fit(functools.partial(_Worker.evaluate, policy=start))
    caution = CONVENTIONAL if is_profitable else ANYTHING
    best = None
    for done in range(rounds):
        if done == rounds // 3 and is_profitable:
            caution = NO_DEADLOCK
        policy = fit.policy(caution)
        step = 1 if done < rounds // 2 else _LATE_STEP
        fit = mean_fit(functools.partial(_Worker.improve, h=fit.values, policy=policy, step=step))

        policy = fit.policy(caution)
        outcome = trial.play(physics, quickest(policy, periods // 4), fit.values)
        gain = float(outcome.means[1].mean())
        if best is None or gain > best.gain:
            best = Candidate(policy, gain)
            best_fit = fit
        elif caution == NO_DEADLOCK and gain < best.gain - 0.05 * abs(best.gain):
            fit = best_fit
            caution = best.policy.caution
        yield best


class _Worker:
    """Some copies that run on from round to round, with random numbers of their own."""

    def __init__(
        self, places: Places, seed: np.random.SeedSequence, steps: int, leaps: bool
    ) -> None:
        self._places = places
        self._layout = places.sites.layout
        self._kind = LeapingRollout if leaps else Rollout
        self._horizon = horizon = horizon_of(self._layout.line, leaps)
        self._rng = np.random.default_rng(seed)
        self._steps = round(max(128, 2 * horizon))
        self._most_periods = self._steps / (_LEAST_LOAD * pace_of(self._layout.line))
        self._streams = self._rng.spawn(max(steps // self._steps, 16))
        self._coordinates: Ints = np.tile(self._layout.start, (len(self._streams), 1)).T.copy()
        if (cycle := self._layout.exogenous.times) > 1:  # A round may be shorter than a cycle.
            self._coordinates[0] = self._rng.integers(cycle, size=len(self._streams))

    def evaluate(self, policy: Policy) -> _Fit:
        """Values fitted to another policy."""
        values = Values(self._places)
        self._run(policy)
        samples = self._run(policy)
        values.fit(samples, np.geomspace(self._horizon / 2, 4, _FIRST_FITS))
        return _Fit.of(values, samples)

    def improve(self, h: Values, policy: PlannedPolicy, step: float) -> _Fit:
        """h, fitted further to the policy that is greedy in it."""
        explorer = _Explorer(policy, min(0.1, _EXPLORED / self._horizon))
        samples = explorer.greedy(self._run(explorer))
        values = h.copy()
        values.fit(samples, np.geomspace(self._horizon / 4, 2, _FITS), step)
        return _Fit.of(values, samples)

    def _run(self, policy: Policy) -> Samples:
        restarted = self._rng.random(len(self._streams)) < _RESTARTED
        self._coordinates[:, restarted] = _random_states(self._layout, self._rng, restarted.sum())
        physics = self._places.sites.physics
        rollout = self._kind(physics, policy, self._streams, self._rng, self._coordinates)
        samples = samples_of(rollout, self._steps, self._places, self._most_periods)
        self._coordinates = rollout.now().coordinates
        return samples


class _Explorer(Policy):
    """It mostly follows a planned policy, and notes what that would have done."""

    def __init__(self, policy: PlannedPolicy, rate: float) -> None:
        super().__init__(policy.layout, "explorer")
        self._policy = policy
        self._rate = rate
        self._found: list[Found] = []
        self._followed: list[Ints] = []

    def start(self, runs: int, rng: np.random.Generator) -> Player:
        def play(copies: Copies) -> Ints:
            explores, uniform = rng.random((2, runs))
            found = self._policy.search(copies, uniform)
            bits = np.where(explores < self._rate, found.other_bits, found.bits)
            self._found.append(found)
            self._followed.append(bits == found.bits)
            return np.asarray(self.layout.from_bits(bits))

        return play

    def greedy(self, run: Samples) -> Samples:
        """The greedy decisions in the states of its run."""
        after = np.hstack([found.after for found in self._found])
        reward = np.array([found.reward for found in self._found])
        followed = np.array(self._followed, float)
        durations = None if run.durations is None else run.durations**followed
        return Samples(run.now, after, reward, followed, durations)


def _random_states(layout: Layout, rng: np.random.Generator, count: int) -> Ints:
    """Coordinates (axes, count). Machines with no crew to spare have failed instead."""
    coordinates = rng.integers(np.array(layout.shape)[:, None], size=(len(layout.shape), count))
    states = coordinates[layout.axes.groups]
    for g in rng.permutation(len(states)):
        group = layout.groups[g]
        too_many = layout.jobs(states) > (layout.line.crews or layout.machines)
        without_jobs = np.minimum(group.conditions[states[g, too_many]], group.failed_condition)
        states[g, too_many] = group.index(without_jobs)
    return coordinates
