"""The sites of a line: each stage and each buffer, with the axis that it gives to a table."""

import math
from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from buffer_env.arrays import Floats, Ints
from buffer_env.caching import cached_property
from buffer_env.dynamics.physics import Physics

MAX_CHANCES = 2**25  # In the stages' transition matrices together.
MAX_MOVES = 2**16  # Of a stage.
MAX_KNOTS = 17

T = TypeVar("T")


class StageSite:
    """A stage's groups as one, with S states and A moves. A *move* is a decision and a flow.

    States are the true ones. A stage that pauses, or is outside its hours, makes the move with flow
    0, since its machines then carry no load. Where jobs can stand still, a state with jobs has its
    moves a second time for that.

    Attributes:
        groups: the numbers of the stage's groups.
        members: (groups, S) each group's state. States with more jobs than crews are left out.
        number: the state's number by the groups' states, or -1.
        jobs, capacity: (S,) the machines under maintenance, and the lots that the rest can move.
        first_move: (2, S) while jobs go on, and while they stand. The move of a post-decision state
            with flow f is that + f.
        post, flow: (A,) of each move.
    """

    def __init__(self, physics: Physics, stage: int) -> None:
        layout = physics.layout
        self.groups = [g for g, owner in enumerate(layout.stage_of) if owner == stage]
        self.can_pause = stage in layout.pausable
        self._parts = [physics.groups[g] for g in self.groups]

        grid = np.indices([part.true_layout.states for part in self._parts])
        by_group = list(zip(self._parts, grid, strict=True))
        jobs = np.sum([part.true_layout.jobs[state] for part, state in by_group], axis=0)
        capacity = np.sum(
            [part.rate * part.true_layout.running[state] for part, state in by_group], 0
        )
        exists = jobs <= layout.crews
        self.members: Ints = grid[:, exists]
        self.states = self.members.shape[1]
        self.number = np.full(exists.shape, -1)
        self.number[exists] = np.arange(self.states)
        self.jobs: Ints = jobs[exists]
        self.capacity: Ints = capacity[exists]

        self.most_flow = layout.line.most_flow(stage)
        again = np.flatnonzero(self.jobs * layout.exogenous.jobs_stop)
        posts = np.append(np.arange(self.states), again)
        flows = np.minimum(self.capacity[posts], self.most_flow) + 1
        first = flows.cumsum() - flows
        self.moves = int(flows.sum())
        self.first_move: Ints = np.tile(first[: self.states], (2, 1))
        self.first_move[1, again] = first[self.states :]
        self.post: Ints = posts.repeat(flows)
        self.flow: Ints = np.arange(self.moves) - first.repeat(flows)
        regimes = physics.regimes[stage]
        self._regime = regimes.first[self.capacity[self.post]] + self.flow
        self._regime[flows[: self.states].sum() :] += regimes.standing

        self._physics = physics
        self._stage = stage

    @cached_property
    def reward(self) -> Floats:
        """The stage's and its groups' terms (kinds of period, A). It needs known conditions."""
        kinds = self._physics.reward
        reward = np.array([tables.stages[self._stage][self.flow] for tables in kinds])
        for g, part, post in zip(self.groups, self._parts, self.members[:, self.post], strict=True):
            for row, tables in zip(reward, kinds, strict=True):
                loaded = tables.groups[g].per_load(part.layout)[post] * part.load[self._regime]
                row += tables.groups[g].fixed(part.layout)[post] + loaded
        return reward

    @cached_property
    def transitions(self) -> Floats:
        """The chance (A, S) of each next state."""
        chances = np.ones((self.moves, self.states))
        for part, member in zip(self._parts, self.members, strict=True):
            chances *= part.transitions(self._regime, member[self.post])[:, member]
        return chances


class BufferSite:
    """A buffer. Tables have an entry for each of its `knots`, and are linear between them.

    Every level of a short buffer is a knot. In a long one they crowd towards empty and full, where
    the value of an item changes fastest.
    """

    def __init__(self, room: int) -> None:
        self.room = room
        self.knots = knots_of(self.room)
        self.is_long = len(self.knots) <= self.room


class Sites:
    """All the sites of a line. Stage i is site 2 i, and the buffer after it site 2 i + 1.

    `sizes` is the length of each site's axis in a table of h. Customers have no state of their own,
    and no site.
    """

    def __init__(self, physics: Physics) -> None:
        self.physics = physics
        self.layout = physics.layout
        self.stages = [StageSite(physics, i) for i in range(len(physics.regimes))]
        self.buffers = list(map(BufferSite, self.layout.room))
        knots = [len(buffer.knots) for buffer in self.buffers]
        self.sizes = interleave([stage.states for stage in self.stages], knots)


def sites_of(physics: Physics) -> Sites | None:
    """The line's sites, or None if a stage has too many states or flows for its tables."""
    layout = physics.layout
    for stage, regimes in enumerate(physics.regimes):
        groups = (g for g, i in zip(physics.groups, layout.stage_of, strict=True) if i == stage)
        if (
            math.prod(group.true_layout.states for group in groups) * (regimes.flow.max() + 1.0)
            > 2**22
        ):
            return None
    sites = Sites(physics)
    kinds = len(layout.exogenous.kinds)  # Each has a reward for each move.
    chances = sum(stage.moves * max(stage.states, kinds) for stage in sites.stages)
    fits = chances <= MAX_CHANCES and all(stage.moves <= MAX_MOVES for stage in sites.stages)
    return sites if fits else None


def knots_of(room: int) -> Ints:
    """The levels at which a buffer of this many lots has table entries."""
    if room < MAX_KNOTS:
        return np.arange(room + 1)
    # In whole numbers, so that a saved policy finds the same knots on every machine.
    steps = MAX_KNOTS - 1
    step = np.arange(MAX_KNOTS)
    eased = step**2 * (3 * steps - 2 * step)  # From 0 to steps ** 3, and slowly at both ends.
    return np.asarray(step + ((room - steps) * eased + steps**3 // 2) // steps**3)


def weights_of_knots(knots: Floats | Ints, places: Ints) -> Floats:
    """The weight (places, knots) of each knot, in linear interpolation."""
    position = np.interp(places, knots, np.arange(len(knots)))
    return np.asarray(np.maximum(1 - np.abs(position[:, None] - np.arange(len(knots))), 0))


def interleave(of_stages: Sequence[T], of_buffers: Sequence[T]) -> list[T]:
    """One list in the order of the sites."""
    merged = [*of_stages, *of_buffers]
    merged[::2] = of_stages
    merged[1::2] = of_buffers
    return merged
