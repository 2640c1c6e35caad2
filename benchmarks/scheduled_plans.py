"""The methods for large lines, on lines with a calendar or demand whose exact answers are known."""

from collections.abc import Iterator

from intervals import holding
from rehearsals import rehearse
from results import Result

import agents
import buffer_env

NAMES = "two-shifts", "to-order"
RULE = "threshold:3,3"
SEEDS = 40


def scheduled_plans() -> Iterator[Result]:
    misses = []
    for name in NAMES:
        gap, excess = rehearse(buffer_env.load_line(name))
        yield Result(f"a plan's gap on `{name}`, %", "", gap, "<=", 0.5)
        yield Result(f"its bound above g* on `{name}`, %", "", excess, "<=", 5)
        exact = agents.score(name, RULE).gain
        for seed in range(SEEDS):
            score = agents.simulated_score(name, RULE, periods=4000, copies=30, seed=seed)
            misses.append(abs(score.gain - exact) / score.half_width)
    yield from holding("scores with a calendar or demand", misses)
