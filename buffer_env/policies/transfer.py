"""A policy on beliefs, tried on another line than the one that it was made for.

It cannot know that line's wear or misgrading. So it is given what the filter of its own line
makes of the same readings, jobs and loads: see `dynamics.beliefs` for the equations.
"""

from typing import Any

import numpy as np

from buffer_env.arrays import Floats, Ints, Rows
from buffer_env.dynamics.beliefs import Filter, belief_rows, predict
from buffer_env.dynamics.layout import Layout
from buffer_env.dynamics.physics import Physics
from buffer_env.policies.copies import Copies, Player
from buffer_env.policies.tables import Policy

_MODEL = "moves", "move_chances", "restores", "likelihood"  # The tables that beliefs rest on.


def on_line(layout: Layout, policy: Policy) -> Policy:
    """The policy for a line of its shape, with its own line's beliefs where those differ."""
    if policy.line == layout.line or not layout.line.hidden or policy.compiled():
        return policy
    physics = Physics(policy.line)
    own, true = Filter.of(physics, 1), Filter.of(Physics(layout.line), 1)
    alike = all(np.array_equal(getattr(own, table), getattr(true, table)) for table in _MODEL)
    return policy if alike else _Transferred(layout, policy, physics)


class _Transferred(Policy):
    def __init__(self, layout: Layout, policy: Policy, physics: Physics) -> None:
        super().__init__(layout, policy.name)
        self.side_by_side = policy.side_by_side
        self.is_pure = policy.is_pure
        self._policy = policy
        self._physics = physics

    def act(self, coordinates: Rows, rng: np.random.Generator) -> Ints:
        return self._policy.act(coordinates, rng)

    def start(self, runs: int, rng: np.random.Generator) -> Player:
        play = self._policy.start(runs, rng)
        layout = self._physics.layout
        own = Filter.of(self._physics, runs)
        posts: Rows = ()  # The last period's post-decision states.

        def play_on_own_beliefs(copies: Copies) -> Ints:
            nonlocal posts
            known: Any = copies.knowledge
            if len(posts):
                follow(own, layout, posts, known.ages - own.ages, copies.group_states)
            elif belief_rows(layout) == belief_rows(self.layout):  # Other phases start as new.
                own.beliefs[:] = known.beliefs
            own.ages[:] = known.ages
            actions = play(copies._replace(knowledge=known._replace(beliefs=own.beliefs)))
            posts = self.layout.after(copies.coordinates, actions)
            return actions

        return play_on_own_beliefs


def follow(own: Filter, layout: Layout, posts: Rows, loads: Floats, states: Ints) -> None:
    """Move the beliefs of a line's own filter on by a period that led from `posts` to `states`."""
    for g, rows in belief_rows(layout).items():
        group = layout.groups[g]
        post = group.conditions[posts[g], 0]
        shown = group.conditions[states[g], 0]
        own.scratch[-1] = loads[layout.first[g]]
        predict(own, g, len(shown))
        belief = own.scratch[: len(rows)]
        job = (post != group.pm_condition).astype(int)
        np.copyto(belief, own.restores[g, job, : len(rows)].T, where=~group.works[post])
        belief += 1e-300  # What its own line holds impossible may happen here.
        if (read := shown < group.failed_condition).any():
            belief[:, read] *= own.likelihood[g, : len(rows), shown[read]].T
        own.beliefs[rows] = belief / belief.sum(axis=0) * group.works[shown]
