"""Reward centring (Naik, Wan, Tomar and Sutton, 2024), from observed rewards alone.

Subtracting the mean reward removes the large constant that a discounted value would otherwise
have to learn. Scaling is left to Gymnasium's `NormalizeReward` and SB3's `VecNormalize`.
"""

from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

MEMORY = 50_000


class RecentMean:
    """The mean of all rewards so far, and after `memory` of them, an exponential moving mean."""

    def __init__(self, memory: int = MEMORY) -> None:
        self.memory, self.count, self.mean = memory, 0, 0.0

    def update(self, rewards: ArrayLike) -> float:
        """Take in one or more rewards, and return the new mean."""
        size = np.size(rewards)
        self.count = min(self.count + size, max(self.memory, size))
        self.mean += (float(np.sum(rewards)) - size * self.mean) / self.count
        return self.mean


class CentreReward(gym.RewardWrapper[Any, Any], gym.utils.RecordConstructorArgs):
    """Subtract the mean of about the last `memory` rewards from each reward."""

    def __init__(self, env: gym.Env[Any, Any], memory: int = MEMORY) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, memory=memory)
        gym.RewardWrapper.__init__(self, env)
        self.recent = RecentMean(memory)

    def reward(self, reward: SupportsFloat) -> float:
        return float(reward) - self.recent.update(float(reward))
