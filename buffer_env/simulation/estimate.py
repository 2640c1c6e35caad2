"""A policy's gain by simulation, with an interval that holds it 95 times in 100.

Independent copies of the line each give a mean, after a warm-up that is left out. Student's t over
the copies gives the interval, so no correlation in time can narrow it. But all copies share their
start, and all may miss a rare event. So the runs are made longer until `settling` has no doubt.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from buffer_env.approximation.cycle import whole_cycles
from buffer_env.dynamics.physics import Physics
from buffer_env.errors import InputError
from buffer_env.policies.tables import Policy
from buffer_env.simulation.replications import (
    Progress,
    Runs,
    SharedValues,
    fit_to_pilots,
    horizon_of,
    longest_life,
    quickest,
)
from buffer_env.simulation.settling import (
    LEAST_CYCLES,
    Doubt,
    Evidence,
    half_width,
    moving_in_step,
    stopping_for_good,
)

COPIES = 250
PERIODS = 8000
_FEWER_COPIES = 40  # Longer runs are fewer, down to these,
_FEWEST_COPIES = 20  # and to these where the work nears its limit.
_MOST_WORK = 1.7e9  # Of one length, in steps of a machine under a compiled policy: half a minute.
_MOST_PERIODS = 1e15  # A float counts these exactly.
_BRIEF = 0.05  # Of the usual steps. Runs that leap so few say little about the work of longer ones.
_USUAL_LIFE = 1000  # Periods. Longer lives begin with longer runs,
_MOST_HEAD_START = 16  # by up to this factor.
_BATCHES = 32
_AMPLE = 64  # Horizons. Runs that are so long hardly ever have to start again.


class TooSlowError(InputError):
    """An interval that holds would take too long."""


class Difference(NamedTuple):
    """One gain less another, and the half-width of its 95% interval if both are settled."""

    mean: float
    half_width: float | None


@dataclass(frozen=True)
class Estimate:
    """The mean reward over `copies` runs of `periods`, and the half-width of its 95% interval.

    If the runs were too short for an interval, `half_width` is None, `settled` is False, and
    `doubt` says why. No run shows what the policy does in states that take longer to reach.
    """

    gain: float
    half_width: float | None
    settled: bool
    copies: int
    periods: int
    warm_up: int
    seed: int
    by_copy: tuple[float, ...] = field(repr=False)
    doubt: str | None = None

    scores: ClassVar[str] = "simulated"

    def to_dict(self) -> dict[str, Any]:
        """Plain data, without each copy's mean."""
        shown = {each.name: getattr(self, each.name) for each in fields(self) if each.repr}
        return {"scores": self.scores} | shown

    def exceeds(self, upper: float) -> bool:
        """Whether the whole interval lies above this bound."""
        return self.half_width is not None and self.gain - self.half_width > upper

    def minus(self, other: "Estimate") -> Difference:
        """How much more this policy earns. With one seed, copies met the same draws and pair."""
        if self.half_width is None or other.half_width is None:
            return Difference(self.gain - other.gain, None)
        if self.seed != other.seed:
            return Difference(self.gain - other.gain, math.hypot(self.half_width, other.half_width))
        fewer, more = sorted((np.array(each.by_copy) for each in (self, other)), key=len)
        share = len(fewer) / len(more)  # The other copies have no partner.
        paired = half_width(fewer - share * more[: len(fewer)])
        spread = math.hypot(paired, math.sqrt(1 - share) * half_width(more))
        allowances = self.half_width + other.half_width - half_width(fewer) - half_width(more)
        return Difference(self.gain - other.gain, spread + max(allowances, 0))


def estimate_gain(
    physics: Physics,
    policy: Policy,
    *,
    periods: int | None = None,
    copies: int | None = None,
    at_least: int | None = None,
    upper: float = math.inf,
    seed: int = 0,
    start: Sequence[int] = (),
    progress: Progress | None = None,
    near: SharedValues | None = None,
) -> Estimate:
    """Run each copy from the coordinates `start`, after a warm-up of a quarter of its periods.

    Args:
        periods: left out, the runs are made longer until they are settled, and TooSlowError says
            why if that would take too long. Any length is cut to whole cycles of a calendar.
        at_least: the periods to begin with, in place of PERIODS, within the limit on work.
        upper: a bound on the gain. An interval that lies above it is not settled.
        progress: it starts from 0 again with each length.
        near: the `shared_values` of a study. If one of its many runs had to start again longer, all
            would. So if `at_least` may be too short, its work goes to fewer copies of PERIODS.
    """
    least = at_least or PERIODS
    policy = quickest(policy, periods or least)
    attempt = functools.partial(_Attempt, physics, policy, seed, start, upper, progress, near)
    if periods:
        return attempt(periods, copies or COPIES).estimate

    most_steps = _most_steps(policy)
    lives = np.clip(round(longest_life(physics.layout.line) / _USUAL_LIFE), 1, _MOST_HEAD_START)
    length = max(least, min(least, PERIODS) * lives, LEAST_CYCLES * physics.layout.exogenous.times)
    length = int(min(length, most_steps / (2 * _FEWER_COPIES)))
    count = copies or _copies_for(length)
    if near and not copies and length < min(PERIODS, _AMPLE * horizon_of(physics.layout.line)):
        count, length = _copies_for(PERIODS**2 / length), PERIODS
    most_copies = copies or COPIES
    last = attempt(length, count)
    # Leaps can be so few that the means are skewed, and more copies then cost next to nothing.
    while (wanted := max(least, last.wanted)) > length or (last.was_brief and count < most_copies):
        steps = min(last.steps_per_period, 1) * wanted
        is_heavy = steps * _FEWER_COPIES > most_steps / 8
        count = copies or (_FEWEST_COPIES if is_heavy else _copies_for(steps))
        affordable = int(min(most_steps / (last.steps_per_period * count), _MOST_PERIODS))
        if affordable < wanted and last.estimate.settled:
            break
        if affordable < min(wanted, 2 * length) or (4 * affordable < wanted and not last.was_brief):
            raise TooSlowError(
                f"The gain of '{policy.name}' on the line '{physics.layout.line.name}' would take "
                f"too long to simulate: in runs of {length:,} periods, {last.estimate.doubt}. Give "
                f"the line a longer period, or ask for {wanted:,} periods or more and wait."
            )
        length = min(wanted, affordable)
        last = attempt(length, count)
    return last.estimate


def estimate_gains(physics: Physics, policies: Sequence[Policy], **options: Any) -> list[Estimate]:
    """`estimate_gain` for policies that are compared: with one length, and one set of draws.

    Each begins with the length of the one before, so put the quickest first. Only a policy for
    which that length is past the limit on work keeps a shorter one.
    """
    estimates = []
    for policy in policies:
        estimates.append(estimate_gain(physics, policy, **options))
        options["at_least"] = estimates[-1].periods
    shared = 0
    while shared < (longest := max(each.periods for each in estimates)):
        options["at_least"] = shared = longest
        estimates = [
            each if each.periods == shared else estimate_gain(physics, policy, **options)
            for policy, each in zip(policies, estimates, strict=True)
        ]
    return estimates


def shared_values(physics: Physics, policy: Policy, seed: int = 0) -> SharedValues | None:
    """What spares most of the fit, in the estimates of like policies on lines like this one."""
    runs = Runs(np.random.SeedSequence(seed), COPIES, [PERIODS])
    values = fit_to_pilots(physics, quickest(policy, PERIODS), runs)
    return SharedValues.of(values) if values else None


def settled_periods(physics: Physics, policy: Policy) -> int:
    """The periods that a run of this policy needs, found with few copies."""
    return estimate_gain(physics, policy, copies=_FEWER_COPIES).periods


class _Attempt:
    """Runs of one length: their `estimate`, the periods that are `wanted`, and what they took."""

    def __init__(
        self,
        physics: Physics,
        policy: Policy,
        seed: int,
        start: Sequence[int],
        upper: float,
        progress: Progress | None,
        near: SharedValues | None,
        periods: int,
        copies: int,
    ) -> None:
        line = physics.layout.line
        periods = whole_cycles(line, periods)
        warm_up = whole_cycles(line, periods // 4)
        # A batch is whole cycles too, or the week would pass for a drift. Fewer are never settled.
        cycle = line.timetable.periods
        unit = cycle if periods >= LEAST_CYCLES * cycle else 1
        count = min(_BATCHES, periods // unit)
        batches = (unit * np.diff(np.arange(count + 1) * (periods // unit) // count)).tolist()
        runs = Runs(np.random.SeedSequence(seed), copies, (warm_up, *batches), start)
        outcome = runs.play(physics, policy, fit_to_pilots(physics, policy, runs, near), progress)
        self.steps_per_period = outcome.steps / (copies * periods)
        self.was_brief = outcome.steps < _BRIEF * COPIES * PERIODS

        lags = max(count // 16, 1), count // 2
        looks = outcome.states, outcome.census
        evidence = Evidence(physics, policy, *looks, periods, outcome.flows.mean(), lags)
        by_copy = np.average(outcome.means, axis=1, weights=batches)
        intervals = [
            evidence.interval(by_copy[row], outcome.steps, row > 0, moving_in_step(means))
            for row, means in enumerate(outcome.means)
        ]
        # Where h fits badly, the plain rewards are the steadier.
        row = min(range(len(by_copy)), key=lambda row: (intervals[row][0], by_copy[row].std()))
        width, doubt = intervals[row]
        means = tuple(by_copy[row].tolist())
        found = Estimate(float(np.mean(means)), width, True, copies, periods, warm_up, seed, means)
        if not doubt and found.exceeds(upper):
            doubt = Doubt(2, "the gain is above the line's proven bound")
        self.estimate = found
        self.wanted = periods
        if doubt:
            self.estimate = replace(found, half_width=None, settled=False, doubt=doubt.reason)
            self.wanted *= 2 ** max(math.ceil(math.log2(doubt.factor)), 1)
        elif stopped := stopping_for_good(line, outcome.flows, periods):  # No length mends that.
            reason = f"{stopped} of {copies} copies stopped for good, as all may in the end"
            self.estimate = replace(found, half_width=None, settled=False, doubt=reason)


def _copies_for(steps: float) -> int:
    return min(max(int(COPIES * PERIODS / steps), _FEWER_COPIES), COPIES)


def _most_steps(policy: Policy) -> float:
    """The limit on the steps of one length. Python is slower, above all for a copy at a time."""
    slowdown = 1 if policy.compiled() else 4 if policy.side_by_side else 100
    return max(_MOST_WORK / (policy.layout.machines + 1) / slowdown, 16 * COPIES * PERIODS)
