"""The measure of a rule on a line that has no exact gains."""

import functools
import hashlib
from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from agents.rules.thresholds import ThresholdRule, never
from buffer_env import Line, MachineRule, load_line
from buffer_env.arrays import Floats
from buffer_env.dynamics.physics import Physics
from buffer_env.simulation import estimate
from buffer_env.simulation.leaps import leaps_pay, pace_of
from buffer_env.simulation.replications import Runs, fit_to_pilots
from buffer_env.simulation.settling import half_width

COPIES = 64
WARM_UP = 1000
PERIODS = 10_000
_WITH_VALUES = 0.2  # The share of the periods that is enough when values take out the noise.
_LONG_LINE = 6  # Stages. A longer one has more to tune, and so has shorter trials.
_SLOW_COPIES = 8
_MOST_STEPS = 250_000  # Of each.
_CHANGES = 10_000  # Of condition, in one that leaps.
_FAR_BEHIND = 4  # Half-widths. A search gains less than that by luck.
# No score uses these streams, so a rule that was lucky in the search gains nothing by it.
_SEED = np.random.SeedSequence(0, spawn_key=(1,))
_FRESH_SEED = np.random.SeedSequence(0, spawn_key=(1, 1))

_Rule = TypeVar("_Rule", bound=MachineRule)


class SimulatedMeasure:
    """A rule's simulated gain, always over the same random numbers. No rule is simulated twice.

    The values of a middling rule take out much of the noise for all that are like it. A search
    still fits the noise that is left, so what it finds is judged on longer, fresh runs.
    """

    def __init__(self, line: Line) -> None:
        self._physics = Physics(line)
        slow = slow_trial(line)
        self._values = None
        if not line.hidden:
            pilots = slow or Runs(_SEED, 4 * COPIES, [PERIODS])
            self._values = fit_to_pilots(self._physics, _middling(line), pilots)
        share = min(1, _LONG_LINE / len(line.stages)) * (_WITH_VALUES if self._values else 1)
        stretches = round(WARM_UP * max(share, 0.3)), max(1, round(PERIODS * share))
        self._trial = slow or Runs(_SEED, COPIES, stretches)
        full = slow or Runs(_SEED, COPIES, (WARM_UP, PERIODS))
        self._fresh = full._replace(seed=_FRESH_SEED, copies=4 * full.copies)
        self._known: dict[tuple[object, ...], Floats] = {}

    def __call__(self, rule: MachineRule) -> float:
        return float(self._means(rule, self._trial)[-1].mean())

    def best_of(self, rules: Sequence[_Rule]) -> _Rule:
        """The one that earns most on the fresh runs. A rule that is far behind needs none."""
        top = self._means(max(rules, key=self), self._trial)[-1]
        lags = [(rule, top - self._means(rule, self._trial)[-1]) for rule in rules]
        close = [rule for rule, lag in lags if lag.mean() <= _FAR_BEHIND * half_width(lag)]
        if len(close) == 1:
            return close[0]
        return max(close, key=lambda rule: self._means(rule, self._fresh)[-1].mean())

    def confirms(self, tuned: MachineRule, start: MachineRule) -> bool:
        """Whether a search has gained more than the noise, on the fresh runs."""
        if self(tuned) <= self(start):
            return False
        leads = self._means(tuned, self._fresh) - self._means(start, self._fresh)
        lead = min(leads, key=np.std)  # Between like rules, the plain rewards may be the steadier.
        return bool(lead.mean() > half_width(lead))

    def _means(self, rule: MachineRule, runs: Runs) -> Floats:
        """Each copy's (1 or 2, copies), as in `Outcome.means`."""
        parts = (hashlib.sha256(np.asarray(part).tobytes()).digest() for part in rule.compiled())
        key = runs.copies, *parts
        if key not in self._known:
            self._known[key] = runs.play(self._physics, rule, self._values).means[:, -1]
        return self._known[key]


simulated_measure = functools.lru_cache(maxsize=4)(SimulatedMeasure)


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
