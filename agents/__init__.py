"""Policies that are not the optimum, and their scores.

The parts that need Stable-Baselines3 are in `agents.sb3`.
"""

import buffer_env  # noqa: F401 (First, so that the source's digest is taken first.)
from agents.centring import CentreReward
from agents.dispatch import plan
from agents.family_scores import family_score
from agents.lookup import get_policy
from agents.planning.planner import PlanningInterrupted
from agents.regret import Regret
from agents.scoring import score, simulated_score
from agents.time_scale import stride
from agents.training import TrainingInterrupted, train

__all__ = [
    "CentreReward",
    "PlanningInterrupted",
    "Regret",
    "TrainingInterrupted",
    "family_score",
    "get_policy",
    "plan",
    "score",
    "simulated_score",
    "stride",
    "train",
]
