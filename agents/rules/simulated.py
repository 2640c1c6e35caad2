"""The measure of a rule on a line that has no exact gains."""

import functools
from collections.abc import Callable

import numpy as np

from agents.rules.thresholds import ThresholdRule, never
from buffer_env import Line, MachineRule
from buffer_env.dynamics.physics import Physics
from buffer_env.simulation.estimate import Runs, fit_to_pilots, slowness

COPIES = 64
WARM_UP = 1000
PERIODS = 10_000
_WITH_VALUES = 0.2  # The share of the periods that is enough when values take out the noise.
_LONG_LINE = 6  # Stages. A longer one has more to tune, and so has shorter trials.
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
        middling = ThresholdRule(line, [[last // 2 + 1] for last in never(line)], "middling")
        values = fit_to_pilots(physics, middling, Runs(_SEED, 4 * COPIES, [PERIODS]))
    share = min(1, _LONG_LINE / len(line.stages)) * (_WITH_VALUES if values else 1)
    stretches = round(WARM_UP * max(share, 0.3)), max(1, round(PERIODS * share))
    slow = slowness(line)
    runs = Runs(_SEED, max(COPIES // slow, COPIES // 8), [slow * periods for periods in stretches])
    known: dict[tuple[bytes, ...], float] = {}

    def measure(rule: MachineRule) -> float:
        decider = rule.decider()
        parts = decider.chances, decider.pauses, decider.turns, decider.timers
        key = tuple(part.tobytes() for part in parts)
        if key not in known:
            known[key] = runs.means(physics, rule, values)[-1, 1].mean()
        return known[key]

    return measure
