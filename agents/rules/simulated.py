"""The measure of a rule on a line that has no exact gains."""

import functools
import hashlib
from collections.abc import Callable

import numpy as np

from agents.rules.thresholds import ThresholdRule, never
from buffer_env import Line, MachineRule, load_line
from buffer_env.dynamics.physics import Physics
from buffer_env.simulation import estimate
from buffer_env.simulation.leaps import leaps_pay, pace_of
from buffer_env.simulation.replications import Runs, fit_to_pilots

COPIES = 64
WARM_UP = 1000
PERIODS = 10_000
_WITH_VALUES = 0.2  # The share of the periods that is enough when values take out the noise.
_LONG_LINE = 6  # Stages. A longer one has more to tune, and so has shorter trials.
_SLOW_COPIES = 8
_MOST_STEPS = 250_000  # Of each.
_CHANGES = 10_000  # Of condition, in one that leaps.
# No score uses these streams, so a rule that was lucky in the search gains nothing by it.
_SEED = np.random.SeedSequence(0, spawn_key=(1,))


@functools.lru_cache(maxsize=4)
def simulated_measure(line: Line) -> Callable[[MachineRule], float]:
    """A rule's simulated gain, always over the same random numbers. No rule is simulated twice.

    The values of a middling rule take out much of the noise for all that are like it.
    """
    physics = Physics(line)
    values = None
    if not line.hidden:
        pilots = slow_trial(line) or Runs(_SEED, 4 * COPIES, [PERIODS])
        values = fit_to_pilots(physics, _middling(line), pilots)
    share = min(1, _LONG_LINE / len(line.stages)) * (_WITH_VALUES if values else 1)
    stretches = round(WARM_UP * max(share, 0.3)), max(1, round(PERIODS * share))
    runs = slow_trial(line) or Runs(_SEED, COPIES, stretches)
    known: dict[tuple[bytes, ...], float] = {}

    def measure(rule: MachineRule) -> float:
        key = tuple(hashlib.sha256(np.asarray(part).tobytes()).digest() for part in rule.compiled())
        if key not in known:
            known[key] = runs.play(physics, rule, values).means[-1].mean()
        return known[key]

    return measure


@functools.lru_cache(maxsize=16)
def slow_trial(line: Line) -> Runs | None:
    """Runs that can rank policies on a line that is slow to settle, or None on a quick one.

    A policy that keeps the line busy gets at most a few times the steps of a middling rule.
    """
    if (blind := without_inspections(line)) != line:
        return slow_trial(blind)
    physics = Physics(line)
    middling = _middling(line)
    periods = estimate.settled_periods(physics, middling)
    if periods <= estimate.PERIODS:
        return None
    if leaps_pay(physics.layout, middling, ample := round(_CHANGES / pace_of(line))):
        periods = max(periods, ample)
    runs = Runs(_SEED, _SLOW_COPIES, (periods // 4, periods), most_steps=_MOST_STEPS)
    steps = runs.play(physics, middling).steps / _SLOW_COPIES
    return runs._replace(most_steps=min(_MOST_STEPS, 3 * steps))


def without_inspections(line: Line) -> Line:
    """The same line to a rule that pays for none, so that the two can share their trials."""
    paid = [name for name, group in line.groups.items() if group.inspection_cost]
    return load_line(line, {f"{name}.inspection": "never" for name in paid}) if paid else line


def _middling(line: Line) -> ThresholdRule:
    return ThresholdRule(line, [[last // 2 + 1] for last in never(line)], "a middling rule")
