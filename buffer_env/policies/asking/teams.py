"""A dict of policies, one for each agent of `multi_agent.parallel_env`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from buffer_env.arrays import Ints
from buffer_env.dynamics.layout import Layout
from buffer_env.errors import InputError
from buffer_env.multi_agent.stations import Station, check_agents, stations
from buffer_env.policies.asking.actors import Actor
from buffer_env.policies.asking.answers import as_array
from buffer_env.policies.asking.stationarity import NotStationaryError, stationary_actions
from buffer_env.policies.tables import Policy

_JOINT_QUESTIONS = 2000


class Team(Actor):
    """Asks each agent in the order of flow, and joins their actions."""

    def __init__(self, layout: Layout, policies: Mapping[str, Any]) -> None:
        super().__init__(layout, "team")
        check_agents(own := stations(layout), policies, "policy")
        self._members = [_Member(station, policies[name]) for name, station in own.items()]

    def __call__(self, observations: Ints) -> Ints:
        bits = sum(member(observations) for member in self._members)
        return np.asarray(self.layout.from_bits(bits))

    def table(self) -> Ints:
        """As `stationary_actions`. An agent is tested on its own observations, which are few."""
        layout, bits = self.layout, np.zeros(self.layout.states, np.int64)
        for member in self._members:
            views = member.station.view_number(layout.every_state())
            _, examples, view = np.unique(views.ravel(), return_index=True, return_inverse=True)
            bits += stationary_actions(member, examples)[view]
        table: Ints = layout.from_bits(bits)
        for state in np.random.default_rng(0).integers(layout.states, size=(_JOINT_QUESTIONS, 1)):
            if self(layout.observation(state)) != table[state]:
                raise NotStationaryError(
                    "The agents act differently together than alone, so they share some memory. "
                    "That has no exact score. For an estimate, use buffer_env.simulate."
                )
        return table


class _Member(Actor):
    """One agent's policy. Its answers are that agent's part of the line's bits."""

    def __init__(self, station: Station, policy: Any) -> None:
        super().__init__(station.layout, f"of the agent '{station.name}'")
        if not callable(policy) or isinstance(policy, Policy):
            raise InputError(
                f"The policy {self.name} must be a function of that agent's observation, not "
                f"{policy!r:.60}. For a model, pass a function that asks it and returns its action."
            )
        self.station, self._policy = station, policy

    def __call__(self, observations: Ints) -> Ints:
        actions = []
        for seen, mask in zip(*self.station.observe(observations), strict=True):
            answer = self._policy({"observation": seen, "action_mask": mask})
            actions.append(self.station.check(answer if type(answer) is int else as_array(answer)))
        return np.asarray(self.station.line_bits(np.array(actions)))
