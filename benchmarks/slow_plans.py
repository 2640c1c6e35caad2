"""Plans against the optimum, on lines with a plant's time scales."""

import statistics
import time
from collections.abc import Iterator

from intervals import holding
from plant_lines import plant_line
from results import Result

import agents

LINES = 50


def slow_plans() -> Iterator[Result]:
    gaps, misses, seconds = {}, [], []
    for seed in range(LINES):
        line = plant_line(seed)
        started = time.process_time()
        plan = agents.plan(line, method="plan", seed=seed, tighten=False)
        seconds.append(time.process_time() - started)
        exact = agents.score(line, plan.policy)
        gaps[seed] = exact.gap_percent
        misses.append(abs(plan.gain - exact.gain) / plan.half_width)

    worst = max(gaps, key=gaps.__getitem__)
    times = f"median {statistics.median(seconds):.2g} s, at most {max(seconds):.2g} s"
    figures = f"seed {worst}; median {statistics.median(gaps.values()):.2g}; {times}"
    yield Result("plans: greatest gap, %", figures, gaps[worst], "<=", 1)
    yield from holding("plans", misses)
