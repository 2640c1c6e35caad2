"""Our model-free learners, on lines with a plant's time scales. It takes about ten minutes."""

import itertools
import statistics
import time
from collections.abc import Iterator

import numpy as np
from plant_lines import plant_line
from results import Result, ratio

import agents
from agents.registry import AGENTS
from buffer_env import Line, load_line
from buffer_env.policies import PolicyLike

DEEP, TABULAR = "deep-afterstate", "differential-q"
SEEDS = range(3)
FIRST_LINE = 1000  # The learners were tuned on lines before it.


def trained(line: Line, agent: str, seed: int, **options: int) -> PolicyLike:
    """The policy of `agents.train`, without the scores of its curve."""
    entry = AGENTS[agent]
    learner = entry.make(line, np.random.SeedSequence(seed), {**entry.options, **options})
    learner.learn(entry.steps, lambda: None)
    return learner.policy()


def median(line: Line, agent: str, field: str) -> tuple[str, float]:
    """A field of each seed's score, as text, and their median."""
    found = [getattr(agents.score(line, trained(line, agent, seed)), field) for seed in SEEDS]
    return ", ".join(f"{each:.4g}" for each in found), statistics.median(found)


def new_lines() -> Iterator[Line]:
    """Those with lives of 100 to 2,000 periods, on which running to failure loses at least 1%."""
    for line in map(plant_line, itertools.count(FIRST_LINE)):
        is_slow = all(100 <= group.life <= 2000 for group in line.groups.values())
        if is_slow and agents.score(line, "run-to-failure").gap_percent >= 1:
            yield line


def seconds(agent: str, **options: int) -> float:
    started = time.process_time()
    trained(load_line("plant"), agent, 0, **options)
    return time.process_time() - started


def slow_learning() -> Iterator[Result]:
    for agent, name, field, relation, target in [
        (TABULAR, "plant", "gap_percent", "<=", 1),
        (DEEP, "plant", "gap_percent", "<=", 1),
        (DEEP, "two-shifts", "gap_percent", "<=", 1),
        (DEEP, "pump", "gain", ">=", -3.55),
        (DEEP, "six-stages", "gain", ">=", 148.3),
    ]:
        measured = median(load_line(name), agent, field)
        yield Result(f"{agent} on {name}: {field}", *measured, relation, target)

    spans = [median(line, DEEP, "normalised")[1] for line in itertools.islice(new_lines(), 6)]
    figures = ", ".join(f"{span:.1%}" for span in spans)
    won = sum(span >= 0.9 for span in spans)
    yield Result(f"{DEEP}: random lines with 90% of the span", figures, won, ">=", 5)

    for agent in TABULAR, DEEP:
        work = f"{agent} on plant: time, over that with a stride of 1"
        yield ratio(work, seconds(agent), seconds(agent, stride=1), "<=", 1.5)
