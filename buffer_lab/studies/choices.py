"""What a policy does in many states at once: in those of a simulation, or in every one."""

from typing import Any

import numpy as np

from buffer_env import InputError, Layout, Line, PolicyTable
from buffer_env.arrays import Bools, Ints, Rows
from buffer_env.caching import cached_property
from buffer_env.dynamics.physics import Physics, Production
from buffer_lab.text import joined, quantity
from exact_solver import evaluate
from exact_solver.evaluation import Evaluation


class Behaviour:
    """What actions do in states, given as coordinates. All arrays broadcast to the actions' shape.

    Attributes:
        levels: each buffer's, in lots.
        states, posts: each group's state before the decision, and after it.
    """

    def __init__(self, physics: Physics, coordinates: Rows, actions: Ints) -> None:
        self.physics = physics
        self.layout = layout = physics.layout
        self.actions = actions
        self.block = coordinates[layout.axes.block]
        self.levels = coordinates[layout.axes.levels]
        self.states = coordinates[layout.axes.groups]
        self.posts = layout.after(coordinates, actions)

    def production(self, pattern: Ints) -> Production:
        """What the stages make, with these pauses."""
        pairs = zip(self.layout.groups, self.posts, strict=True)
        running = [group.running[post] for group, post in pairs]
        return self.physics.produce(self.block, running, pattern)

    @cached_property
    def pauses(self) -> Ints:
        """The pattern, without the pauses that change no flow, such as that of a blocked stage."""
        pattern: Ints = self.layout.pattern(self.actions)
        for bit in range(len(self.layout.pausable)):
            without = pattern & ~(1 << bit)
            same = (self.production(without).flow == self.production(pattern).flow).all(axis=0)
            pattern = np.where(same, without, pattern)
        return pattern

    def paused(self, stage: int) -> Bools:
        """Whether a pause holds the stage back."""
        return self.pauses & self._bit(stage) > 0

    def moves(self, stage: int) -> Bools:
        """Whether the stage would move items, if it did not pause."""
        return np.asarray(self.production(self.pauses & ~self._bit(stage)).flow[stage] > 0)

    def count(self, kind: str, after: bool = True) -> Ints:
        """Each group's machines (groups, ...) of a kind, such as 'waiting'."""
        pairs = zip(self.layout.groups, self.posts if after else self.states, strict=True)
        return np.array([getattr(group, kind).astype(np.int8)[state] for group, state in pairs])

    def _bit(self, stage: int) -> int:
        return 1 << self.layout.pausable.index(stage) if stage in self.layout.pausable else 0


class PolicyGrid(Behaviour):
    """A table's, in every state. Rows are the levels, and columns the groups' states."""

    def __init__(self, policy: PolicyTable) -> None:
        if policy.stochastic:
            raise InputError(f"The policy '{policy.name}' is stochastic. Give a deterministic one.")
        self._policy = policy
        layout = policy.layout
        every = *layout.every_block(), *layout.configurations[:, None]
        super().__init__(Physics(policy.line), every, policy.table.reshape(layout.blocks, -1))

    @cached_property
    def evaluation(self) -> Evaluation:
        """The policy's exact gain and long-run figures."""
        found: Evaluation = evaluate(self.layout.line, self._policy)
        return found

    def by_level(self, stage: int, values: Ints | Bools) -> Ints | Bools:
        """From (levels, ...) to (the level that a stage watches, the other levels, ...)."""
        shape = self.layout.shape[self.layout.axes.levels] or (1,)
        buffer = min(stage, len(shape) - 1)
        split = np.moveaxis(values.reshape(*shape, *values.shape[1:]), buffer, 0)
        return split.reshape(shape[buffer], -1, *values.shape[1:])

    def describe(self, level: int, configuration: int) -> str:
        """One state and its action in words."""
        layout = self.layout
        observation = layout.observation(level * self.actions.shape[1] + configuration)
        action = layout.describe_action(int(self.actions[level, configuration]), observation)
        return at_levels(layout, level) + f"({action})"


def inspects(layout: Layout, actions: Any, g: int) -> Any:
    """Whether each action has a hidden machine inspected."""
    bits = enumerate(layout.inspectable, start=layout.first_inspection)
    return actions & sum(1 << bit for bit, machine in bits if machine == g) > 0


def watched_buffer(line: Line, stage: int) -> str | None:
    """The key of the buffer after a stage or, for the last, before it."""
    return [None, *line.buffers][min(stage + 1, len(line.buffers))]


def level_items(layout: Layout, level: int) -> list[float]:
    """The items in each buffer, for the number of a combination of levels."""
    lots = layout.every_level()[:, level, 0]
    return [layout.items(count) for count in lots.tolist()]


def at_levels(layout: Layout, level: int) -> str:
    """Such as 'at level 4 ' or 'at levels 4 and 2 ', and nothing without a buffer."""
    items = [quantity(count) for count in level_items(layout, level)]
    return f"at level{'s' * (len(items) > 1)} {joined(items)} " if items else ""
