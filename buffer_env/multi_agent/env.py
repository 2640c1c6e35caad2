"""The PettingZoo environment. It hands each period to `BufferLineEnv`."""

from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Discrete
from pettingzoo import ParallelEnv

from buffer_env.arrays import Ints
from buffer_env.env import BufferLineEnv
from buffer_env.errors import check_choice, whole_number
from buffer_env.interface.base import METADATA
from buffer_env.line import LineLike, load_line
from buffer_env.policies.copies import Copies
from buffer_env.policies.user.roles import check_agents, rows_of, team_members

ByAgent = dict[str, Any]


class ParallelLineEnv(ParallelEnv):  # type: ignore[misc]
    """An agent for each stage, by the stage's name. All get the line's whole reward.

    ## Observation
    A dict. `observation` holds the conditions of the stage's machines as in `BufferLineEnv`, the
    level (lots) of the buffer before it and of the one after it, the time, the number of the demand
    rate and the number of free crews, each if there is any. `action_mask` (int8) has an entry for
    each action. `state()` is the line's plain observation.

    With `observations="features"`, all agents have the same `Box` and the same `Discrete`, so they
    can share a model. The `Box` holds the same facts as `Features` gives them, each kind padded
    with zeros to its widest in the line, and then the stage, one-hot. Masks are in the infos.

    ## Actions
    `Discrete`: bit i starts a job on the stage's machine i. If the stage can pause, the next bit
    pauses it. A bit for each of its paid inspections follows. A mask allows what the free crews
    could serve if no other agent asked. Where agents ask for more together, the line's rule holds:
    repairs first, each kind in the order of flow.
    With features, every agent has as many bits for jobs as the largest stage, and then a pause if
    any stage can pause. A bit that its stage lacks is masked, and does nothing.

    ## Start and end
    As `BufferLineEnv`, with the same options. It truncates after `max_cycles`, unless None.

    ## Info
    Each agent gets its `action_mask`, and the rest of the line's info, with any `cost`.
    """

    metadata = METADATA | {"name": "buffer_line_v0"}
    started = False  # Whether it has ever been reset.

    def __init__(
        self,
        line: LineLike,
        max_cycles: int | None,
        render_mode: str | None,
        observations: str = "plain",
        cost: str | None = None,
    ) -> None:
        check_choice("form of observations", str(observations), ["plain", "features"])
        self._env = BufferLineEnv(
            load_line(line), actions="per-machine", render_mode=render_mode, cost=cost
        )
        self.line = self._env.line
        self.layout = self._env.layout
        self.render_mode = render_mode
        self.max_cycles = None if max_cycles is None else whole_number("max_cycles", max_cycles, 1)
        self.observation_form = observations
        self._alike = observations == "features"
        self._members = team_members(self.layout, self._alike)
        self.possible_agents = list(self._members)
        self.agents: list[str] = []
        self.state_space = self._env.observation_space
        self.observation_spaces = {
            name: member.feature_space if self._alike else member.observation_space
            for name, member in self._members.items()
        }
        self.action_spaces = {name: Discrete(each.actions) for name, each in self._members.items()}
        self._state = self.layout.encode_state()
        self._cycles = 0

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
        self.started = True
        self.agents = list(self.possible_agents)
        self._cycles = 0
        return self._share(info)

    def step(self, actions: Mapping[str, Any]) -> tuple[ByAgent, ...]:
        """Run one period."""
        if not self.agents:
            raise gym.error.ResetNeeded("No episode is running. Call reset first.")
        check_agents(self._members, actions, "action")
        parts = (each.part(self._checked(name, actions)) for name, each in self._members.items())
        bits = self.layout.to_bits(sum(parts)) >> np.arange(self.layout.bits) & 1
        self._state, reward, _, _, info = self._env.step(bits)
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

    def _checked(self, agent: str, actions: Mapping[str, Any]) -> int:
        action = actions[agent]
        if isinstance(action, np.ndarray) and action.size == 1:
            action = action.item()
        last = self._members[agent].actions - 1
        return whole_number(f"An action of the agent '{agent}'", action, 0, last)

    def _share(self, info: dict[str, Any]) -> tuple[ByAgent, ByAgent]:
        copies = Copies(
            self.layout, np.array(self.layout.split(self._state[None])), self._env.knowledge
        )
        observations: ByAgent = {}
        infos: ByAgent = {}
        for name, member in self._members.items():
            plain = rows_of(member.observations(copies))[0]
            observations[name] = member.features(copies)[0] if self._alike else plain
            infos[name] = info | {"action_mask": plain["action_mask"].copy()}
        return observations, infos
