"""Reward centring (Naik, Wan, Tomar and Sutton, 2024), from observed rewards alone.

Subtracting the mean reward removes the large constant that a discounted value would otherwise
have to learn. Scaling is left to Gymnasium's `NormalizeReward` and SB3's `VecNormalize`.
"""

from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper
from numpy.typing import ArrayLike

MEMORY = 50_000


class RecentMean:
    """The mean of all rewards so far, and after `memory` of them, an exponential moving mean."""

    def __init__(self, memory: int = MEMORY) -> None:
        self.memory = memory
        self.count = 0
        self.mean = 0.0

    def update(self, rewards: ArrayLike) -> float:
        """Take in one or more rewards, and return the new mean."""
        size = np.size(rewards)
        self.count = min(self.count + size, max(self.memory, size))
        self.mean += (float(np.sum(rewards)) - size * self.mean) / self.count
        return self.mean


class CentreReward(gym.RewardWrapper[Any, Any], gym.utils.RecordConstructorArgs):
    """Subtract the mean of about the last `memory` rewards from each reward.

    Given a vector environment, it gives a `VectorCentreReward`.
    """

    def __new__(cls, env: Any = None, memory: int = MEMORY, *_: Any, **__: Any) -> Any:
        if cls is CentreReward and isinstance(env, VectorEnv):
            return VectorCentreReward(env, memory)
        return super().__new__(cls)

    def __init__(self, env: gym.Env[Any, Any], memory: int = MEMORY) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, memory=memory)
        gym.RewardWrapper.__init__(self, env)
        self.recent = RecentMean(memory)

    def reward(self, reward: SupportsFloat) -> float:
        return float(reward) - self.recent.update(float(reward))


class VectorCentreReward(VectorWrapper):
    """One mean for all copies. A step that only resets a copy keeps its 0, and is not counted."""

    def __init__(self, env: VectorEnv[Any, Any, Any], memory: int = MEMORY) -> None:
        super().__init__(env)
        self.recent = RecentMean(memory)
        mode = AutoresetMode(env.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP))
        self._resets_in_next_step = mode is AutoresetMode.NEXT_STEP
        self._running = np.ones(env.num_envs, bool)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> Any:
        chosen = (options or {}).get("reset_mask", slice(None))  # Gymnasium's own remove it.
        result = self.env.reset(seed=seed, options=options)
        self._running[chosen] = True
        return result

    def step(self, actions: Any) -> Any:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        if self._running.any():
            rewards = rewards - self._running * self.recent.update(rewards[self._running])
        if self._resets_in_next_step:
            self._running = ~(terminated | truncated)
        return observations, rewards, terminated, truncated, info
