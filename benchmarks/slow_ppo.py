"""`maskable-ppo` with its defaults on `plant`, whose machines live for hundreds of periods."""

import statistics
import time
from collections.abc import Iterator
from typing import Any

from results import Result, ratio


def slow_ppo() -> Iterator[Result]:
    import agents

    seconds, policies = zip(*map(_train, range(3)), strict=True)
    gaps = [agents.score("plant", policy).gap_percent for policy in policies]
    figures = ", ".join(f"{gap:.3f}" for gap in gaps)
    work = "`maskable-ppo` on `plant`"
    yield Result(f"{work}, median exact gap in %", figures, statistics.median(gaps), "<=", 3)

    # A step's time does not change as it learns, so a short run tells that of a whole one.
    plain, _ = _train(0, 100_000, stride=1)
    yield ratio(f"{work}, a period / with `stride=1`", statistics.median(seconds), plain, "<=", 1.5)


def _train(seed: int, steps: int | None = None, **options: Any) -> tuple[float, Any]:
    """The CPU seconds for each period, and the policy. No curve is scored."""
    import numpy as np

    from agents.registry import AGENTS, settle
    from buffer_env import load_line

    budget, settings = settle("maskable-ppo", steps, options)
    seeds = np.random.SeedSequence(seed)
    learner = AGENTS["maskable-ppo"].make(load_line("plant"), seeds, settings)
    started = time.process_time()
    learner.learn(budget, lambda: None)
    return (time.process_time() - started) / learner.steps, learner.policy()
