"""Rules of thumb: policies that fit on a card, plain or tuned to a line."""

from agents.rules.plain import random, run_to_failure, threshold
from agents.rules.thresholds import ThresholdRule
from agents.rules.tuning import best_threshold, buffer_aware

__all__ = [
    "ThresholdRule",
    "best_threshold",
    "buffer_aware",
    "random",
    "run_to_failure",
    "threshold",
]
