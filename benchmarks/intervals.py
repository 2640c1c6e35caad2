"""Simulated scores against exact gains, on lines with a plant's time scales.

The estimator was tuned on other seeds. Times are those of one core.
"""

import statistics
import time
from collections.abc import Iterator, Sequence

from plant_lines import full_revenue, plant_line, three_rules
from results import Result

import agents
import exact_solver
from buffer_env.simulation.estimate import TooSlowError

SEEDS = range(200, 400)


def intervals() -> Iterator[Result]:
    for periods in 100_000, None:  # These load all compiled code.
        agents.simulated_score("plant", "run-to-failure", periods=periods)
    misses, widths, seconds = [], [], []
    for seed in SEEDS:
        line = plant_line(seed)
        for number, name in enumerate(three_rules(line)):
            started = time.process_time()
            try:
                score = agents.simulated_score(line, name, seed=3 * seed + number)
            except TooSlowError:
                continue
            finally:
                seconds.append(time.process_time() - started)
            exact = exact_solver.evaluate(line, agents.get_policy(line, name)).gain
            misses.append(abs(score.gain - exact) / score.half_width)
            widths.append(100 * score.half_width / full_revenue(line))

    yield from holding("simulated scores", misses)
    widest = f"at most {max(widths):.2g}"
    yield Result("median half-width, % of revenue", widest, statistics.median(widths), "<=", 0.2)
    yield Result("median seconds of a score", "", statistics.median(seconds), "<=", 2)
    yield Result("most seconds of a score", "", max(seconds), "<=", 60)
    refused = len(seconds) - len(misses)
    figures = f"{refused} of {len(seconds)}"
    yield Result("scores refused, %", figures, 100 * refused / len(seconds), "<=", 2)


def holding(work: str, misses: Sequence[float]) -> Iterator[Result]:
    """Of distances from the exact gains, in half-widths."""
    held = sum(miss <= 1 for miss in misses)
    figures = f"{held} of {len(misses)}"
    yield Result(f"{work}: intervals that hold, %", figures, 100 * held / len(misses), ">=", 93)
    yield Result(f"{work}: greatest miss, half-widths", "", max(misses), "<=", 3)
