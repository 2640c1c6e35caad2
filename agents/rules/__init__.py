"""Rules of thumb: policies that fit on a card, plain or tuned to a line."""

from agents.rules.plain import random, run_to_failure, threshold
from agents.rules.thresholds import ThresholdRule
from agents.rules.timed import age, best_age, best_inspection
from agents.rules.tuning import best_threshold, buffer_aware

__all__ = [
    "ThresholdRule",
    "age",
    "best_age",
    "best_inspection",
    "best_threshold",
    "buffer_aware",
    "random",
    "run_to_failure",
    "threshold",
]
