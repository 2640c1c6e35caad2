"""Certainty-equivalent control: estimate the line from samples, and solve the estimate.

The learner knows the form of the model (the line's shape, its flow rule, its hours, the sizes of
orders, wear and cost linear in the load) and none of its other numbers. It explores
epsilon-greedily, and plans again as data grows.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from agents.learners.estimation import Samples, estimate_line
from buffer_env import Layout, Line, PolicyTable
from buffer_env.arrays import Ints
from buffer_env.vector_env import BufferLineVectorEnv
from exact_solver import NotConverged, solve

_COPIES = 20
_FIRST_PLAN = 500  # Steps.
_GROWTH = 1.5  # Of the data, from one plan to the next.


class ModelBased:
    """See `Learner`."""

    def __init__(
        self, line: Line, seed: np.random.SeedSequence, options: Mapping[str, Any]
    ) -> None:
        self._epsilon = options["epsilon"]
        self._rng = np.random.default_rng(seed)
        self.layout = Layout(line)  # For its numbering only.
        self.envs = BufferLineVectorEnv(_COPIES, line)
        self._samples: list[Samples] = []
        self._plan: Ints = np.zeros(self.layout.states, np.int32)
        self._planned_at = self.steps = 0

    def learn(self, steps: int, pause: Callable[[], None]) -> None:
        observations, info = self.envs.reset(seed=int(self._rng.integers(2**63)))
        while self.steps < steps:
            actions = self._plan[self.layout.number(self.layout.split(observations))]
            explore = self._rng.random(_COPIES) < self._epsilon
            legal = info["action_mask"][explore]
            actions[explore] = np.argmax(self._rng.random(legal.shape) * legal, axis=1)
            following, rewards, _, _, info = self.envs.step(actions)
            taken = min(_COPIES, steps - self.steps)
            sample: Samples = observations, actions, info["items_in"], rewards, following
            self._samples.append([column[:taken] for column in sample])
            observations = following
            self.steps += taken
            if self.steps >= max(_FIRST_PLAN, _GROWTH * self._planned_at):
                self._plan = self.policy().table
                self._planned_at = self.steps
            pause()

    def policy(self) -> PolicyTable:
        if self.steps:
            with suppress(NotConverged):  # A rough estimate may all but fall apart into classes.
                estimate = estimate_line(self.layout, self._samples)
                return PolicyTable(self.layout, solve(estimate).policy.table)
        return PolicyTable(self.layout, self._plan)
