"""A policy on beliefs, tried on another line than the one that it was made for.

It cannot know that line's wear or misgrading. So it is given what the filter of its own line
makes of the same readings, jobs and loads: see `dynamics.beliefs` for the equations.
"""

from typing import Any

import numpy as np

from buffer_env.arrays import Floats, Ints, Rows
from buffer_env.compiling.kernels import kernel
from buffer_env.dynamics import beliefs
from buffer_env.dynamics.beliefs import Filter, belief_rows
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
        first = np.array(layout.first)
        last = None  # The last period's observations and legal actions.

        def play_on_own_beliefs(copies: Copies) -> Ints:
            nonlocal last
            known: Any = copies.knowledge
            seen = copies.observations
            if last:
                follow(own, first, last, known.ages, seen)
            elif belief_rows(layout) == belief_rows(self.layout):  # Other phases start as new.
                own.beliefs[:] = known.beliefs
            own.ages[:] = known.ages
            actions = play(copies._replace(knowledge=known._replace(beliefs=own.beliefs)))
            last = seen, np.asarray(self.layout.legal_action(copies.coordinates, actions), np.int64)
            return actions

        return play_on_own_beliefs


@kernel(lean=True)
def follow(own: Filter, first: Ints, last: tuple[Ints, Ints], ages: Floats, seen: Ints) -> None:
    """Move a filter's beliefs on by a period, which ended with these ages and observations.

    It began with `last`: observations and legal actions. `first` is that of the `Layout`.
    """
    before, actions = last
    for g in range(len(first)):
        conditions = own.groups[g, beliefs.CONDITIONS]
        failed = own.groups[g, beliefs.GRADES]
        unread = failed + beliefs.UNREAD_AFTER_FAILED
        belief = own.beliefs[own.groups[g, beliefs.FIRST_BELIEF] :]
        m = first[g]
        for i in range(len(seen)):
            own.scratch[-1, i] = ages[m, i] - own.ages[m, i]
        beliefs.predict(own, g, len(seen))
        for i in range(len(seen)):
            worked = before[i, m] < failed or before[i, m] == unread
            ran = worked and not actions[i] >> m & 1
            job = int(not worked and before[i, m] != failed + 1)  # PM, or a repair.
            total = 0.0
            for k in range(conditions):
                # A trace stays, since what its own line holds impossible may happen here.
                prior = (own.scratch[k, i] if ran else own.restores[g, job, k]) + 1e-300
                weight = own.likelihood[g, k, seen[i, m]] if seen[i, m] < failed else 1.0
                belief[k, i] = prior * weight
                total += prior * weight
            works = seen[i, m] < failed or seen[i, m] == unread
            for k in range(conditions):
                chance = belief[k, i] / total * works
                belief[k, i] = chance if chance > 1e-200 else 0.0  # Denormals are slow.
