"""The PettingZoo environment. It hands each period to `BufferLineEnv`."""

from collections.abc import Mapping
from typing import Any

import gymnasium as gym
from pettingzoo import ParallelEnv

from buffer_env.arrays import Ints
from buffer_env.env import METADATA, BufferLineEnv
from buffer_env.errors import whole_number
from buffer_env.forms import MachineActions
from buffer_env.line import LineLike
from buffer_env.multi_agent.stations import check_agents, stations

ByAgent = dict[str, Any]


class ParallelLineEnv(ParallelEnv):  # type: ignore[misc]
    """An agent for each stage, by the stage's name. All get the line's whole reward.

    ## Observation
    A dict. `observation` holds the conditions of the stage's machines as in `BufferLineEnv`, the
    level (lots) of the buffer before it and of the one after it, and the number of free crews, each
    if there is any. `action_mask` (int8) has an entry for each action. `state()` is the line's
    plain observation.

    ## Actions
    `Discrete`: bit i starts a job on the stage's machine i. If the stage can pause, the next bit
    pauses it. A mask allows what the free crews could serve if no other agent asked. Where agents
    ask for more together, the line's rule holds: repairs first, each kind in the order of flow.

    ## Start and end
    As `BufferLineEnv`, with the same option `state`. It truncates after `max_cycles`, unless None.

    ## Info
    Each agent gets its `action_mask`, and the rest of the line's info.
    """

    metadata = METADATA | {"name": "buffer_line_v0"}

    def __init__(self, line: LineLike, max_cycles: int | None, render_mode: str | None) -> None:
        self._env = BufferLineEnv(line, actions="per-machine", render_mode=render_mode)
        self.line, self.layout, self.render_mode = self._env.line, self._env.layout, render_mode
        self.max_cycles = None if max_cycles is None else whole_number("max_cycles", max_cycles, 1)
        self._stations, self._bits = stations(self.layout), MachineActions(self.layout).bits
        self.possible_agents = list(self._stations)
        self.agents: list[str] = []
        self.state_space = self._env.observation_space
        self.observation_spaces = {n: own.observation_space for n, own in self._stations.items()}
        self.action_spaces = {name: own.action_space for name, own in self._stations.items()}
        self._state, self._cycles = self.layout.encode_state(), 0

    def observation_space(self, agent: str) -> gym.Space[Any]:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> gym.Space[Any]:
        return self.action_spaces[agent]

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[ByAgent, ByAgent]:
        """Start from `options["state"]`, or with new machines and empty buffers."""
        # PettingZoo's API test passes an option called "options".
        options = {key: value for key, value in (options or {}).items() if key != "options"}
        self._state, info = self._env.reset(seed=seed, options=options)
        self.agents, self._cycles = list(self.possible_agents), 0
        return self._share(info)

    def step(self, actions: Mapping[str, Any]) -> tuple[ByAgent, ...]:
        """Run one period."""
        if not self.agents:
            raise gym.error.ResetNeeded("No episode is running. Call reset first.")
        check_agents(self._stations, actions, "action")
        bits = sum(own.line_bits(own.check(actions[name])) for name, own in self._stations.items())
        self._state, reward, _, _, info = self._env.step(self._bits(self.layout.from_bits(bits)))
        self._cycles += 1
        ended = self.max_cycles is not None and self._cycles >= self.max_cycles
        shared = [dict.fromkeys(self.agents, value) for value in (reward, False, ended)]
        if ended:
            self.agents = []
        observations, infos = self._share(info)
        return observations, *shared, infos

    def state(self) -> Ints:
        """The line's plain observation."""
        return self._state.copy()

    def render(self) -> Any:
        """As `BufferLineEnv.render`."""
        return self._env.render()

    def close(self) -> None:
        self._env.close()

    def _share(self, info: dict[str, Any]) -> tuple[ByAgent, ByAgent]:
        observations, infos = {}, {}
        for name, station in self._stations.items():
            seen, mask = station.observe(self._state)
            observations[name] = {"observation": seen, "action_mask": mask}
            infos[name] = info | {"action_mask": mask.copy()}
        return observations, infos
