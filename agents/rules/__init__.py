"""Rules of thumb: policies that fit on a card, plain or tuned to a line."""

from agents.rules.memoryless import best_memoryless
from agents.rules.plain import random, run_to_failure, threshold
from agents.rules.shifts import best_every, every
from agents.rules.thresholds import ThresholdRule
from agents.rules.timed import age, best_age, best_inspection

__all__ = [
    "ThresholdRule",
    "age",
    "best_age",
    "best_every",
    "best_inspection",
    "best_memoryless",
    "every",
    "random",
    "run_to_failure",
    "threshold",
]
