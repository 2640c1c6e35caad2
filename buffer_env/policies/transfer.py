"""A policy on beliefs, tried on another line than the one that it was made for.

It cannot know that line's wear or misgrading. So it is given what the filter of its own line
makes of the same readings, jobs and loads: see `dynamics.beliefs` for the equations.
"""

from typing import Any, NamedTuple

import numpy as np

from buffer_env.arrays import Floats, Ints, Rows
from buffer_env.dynamics.beliefs import belief_rows
from buffer_env.dynamics.layout import Layout
from buffer_env.dynamics.physics import Physics
from buffer_env.policies.copies import Copies, Player
from buffer_env.policies.tables import Policy


class _Filter(NamedTuple):
    """The tables of one hidden machine, over its working conditions."""

    wear: Floats  # (2, conditions, conditions) at load 1, and at load 0.
    restores: Floats  # (2, conditions) after PM, and after a repair.
    likelihood: Any  # (conditions, grades), or None if it is never read.


def on_line(layout: Layout, policy: Policy) -> Policy:
    """The policy for a line of its shape, with its own line's beliefs where those differ."""
    if policy.line == layout.line or not layout.line.hidden or policy.decider():
        return policy
    own, true = _filters(policy.layout), _filters(layout)
    alike = all(all(map(np.array_equal, own[g], true[g])) for g in own)
    return policy if alike else _Transferred(layout, policy, own)


class _Transferred(Policy):
    def __init__(self, layout: Layout, policy: Policy, filters: dict[int, _Filter]) -> None:
        super().__init__(layout, policy.name)
        self.side_by_side = policy.side_by_side
        self.is_pure = policy.is_pure
        self._policy = policy
        self._filters = filters

    def act(self, coordinates: Rows, rng: np.random.Generator) -> Ints:
        return self._policy.act(coordinates, rng)

    def start(self, runs: int, rng: np.random.Generator) -> Player:
        play = self._policy.start(runs, rng)
        last: Any = None  # The beliefs, the ages and the post-decision states of the last period.

        def play_on_own_beliefs(copies: Copies) -> Ints:
            nonlocal last
            known: Any = copies.knowledge
            beliefs = known.beliefs.copy() if last is None else self._filtered(copies, *last)
            actions = play(copies._replace(knowledge=known._replace(beliefs=beliefs)))
            last = beliefs, known.ages.copy(), self.layout.after(copies.group_states, actions)
            return actions

        return play_on_own_beliefs

    def _filtered(self, copies: Copies, beliefs: Floats, ages: Floats, posts: Rows) -> Floats:
        assert copies.knowledge is not None
        loads = copies.knowledge.ages - ages
        for g, rows in belief_rows(self.layout).items():
            wear, restores, likelihood = self._filters[g]
            group = self.layout.groups[g]
            post = group.conditions[posts[g], 0]
            shown = group.conditions[copies.group_states[g], 0]
            loaded, idle = wear.transpose(0, 2, 1) @ beliefs[rows]
            worn = idle + (loaded - idle) * loads[self.layout.first[g]]
            was_repaired = post != group.failed_condition + 1
            belief = np.where(group.works[post], worn, restores[was_repaired.astype(int)].T)
            belief += 1e-300  # What the policy's own line holds impossible may happen here.
            if (read := shown < group.failed_condition).any():
                belief[:, read] *= likelihood[:, shown[read]]
            beliefs[rows] = belief / belief.sum(axis=0) * group.works[shown]
        return beliefs


def _filters(layout: Layout) -> dict[int, _Filter]:
    physics = Physics(layout.line)
    filters = {}
    for g, rows in belief_rows(layout).items():
        keys = layout.parameters[g]
        jobs = keys.preventive or keys.corrective, keys.corrective
        wear = physics.groups[g].extremes[:, : len(rows), : len(rows)]
        restores = np.array([keys.restored(job) for job in jobs])
        filters[g] = _Filter(wear, restores, physics.groups[g].readings)
    return filters
