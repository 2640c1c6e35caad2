"""The measure of a rule on a line that is too large for exact gains."""

import functools
from collections.abc import Callable

import numpy as np

from buffer_env import Line, MachineRule
from buffer_env.dynamics.physics import Physics
from buffer_env.estimate import Runs

COPIES, WARM_UP, PERIODS = 60, 1000, 10_000
_LONG_LINE = 7  # Stages.
# No score uses this stream, so a rule that was lucky in the search gains nothing by it.
_SEED = np.random.SeedSequence(0, spawn_key=(1,))


@functools.lru_cache(maxsize=16)
def simulated_measure(line: Line) -> Callable[[MachineRule], float]:
    """A rule's mean reward, always over the same random numbers. No rule is simulated twice."""
    physics = Physics(line)
    # A long line has more to tune, and so has shorter trials.
    periods = round(PERIODS * min(1, _LONG_LINE / len(line.stages)))
    runs = Runs(_SEED, COPIES, (WARM_UP, periods))
    known: dict[tuple[bytes, ...], float] = {}

    def measure(rule: MachineRule) -> float:
        decider = rule.decider()
        key = tuple(
            a.tobytes() for a in (decider.chances, decider.pauses, decider.turns, decider.timers)
        )
        if key not in known:
            known[key] = runs.means(physics, rule)[0, 1].mean()
        return known[key]

    return measure
