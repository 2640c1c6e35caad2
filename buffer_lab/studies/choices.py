"""What a deterministic policy does in every state, as arrays by (levels, configurations)."""

import numpy as np

from buffer_env import InputError, Layout, PolicyTable
from buffer_env.arrays import Bools, Ints, Rows
from buffer_env.caching import cached_property
from buffer_env.dynamics.physics import Physics
from buffer_lab.text import joined, quantity


class PolicyGrid:
    """Rows are the combinations of levels, and columns those of the groups' states.

    Attributes:
        states: each group's state (groups, configurations).
        posts: each group's state after the decision.
    """

    def __init__(self, policy: PolicyTable) -> None:
        if policy.stochastic:
            raise InputError(f"The policy '{policy.name}' is stochastic. Give a deterministic one.")
        self.layout = layout = policy.layout
        self.states = layout.configurations
        self._actions = policy.table.reshape(layout.blocks, -1)
        self.posts = layout.after(self.states, self._actions)

    @cached_property
    def pauses(self) -> Ints:
        """The pattern of the pauses that hold something back."""
        layout = self.layout
        physics = Physics(layout.line)
        pattern = layout.pattern(self._actions)
        return felt_pauses(physics, layout.every_level(), self.posts, pattern)

    def moves(self, stage: int) -> Bools:
        """Whether a stage that can pause would move items, if it did not."""
        layout = self.layout
        running = [
            group.running[post] for group, post in zip(layout.groups, self.posts, strict=True)
        ]
        pattern = self.pauses & ~(1 << layout.pausable.index(stage))
        made = Physics(layout.line).produce(list(layout.every_level()), running, pattern)
        return np.asarray(made.flow[stage] > 0)

    def count(self, kind: str, after: bool = True) -> Ints:
        """Each group's machines (groups, levels, configurations) of a kind, such as 'waiting'."""
        pairs = zip(self.layout.groups, self.posts if after else self.states[:, None], strict=True)
        return np.array([getattr(group, kind).astype(np.int8)[post] for group, post in pairs])

    def by_level_of(self, buffer: int, values: Ints | Bools) -> Ints | Bools:
        """From (levels, ...) to (one buffer's level, the other buffers' levels, ...)."""
        shape = self.layout.shape[self.layout.axes.levels] or (1,)
        split = np.moveaxis(values.reshape(*shape, *values.shape[1:]), buffer, 0)
        return split.reshape(shape[buffer], -1, *values.shape[1:])

    def describe(self, level: int, configuration: int) -> str:
        """One state and its action in words."""
        layout = self.layout
        observation = layout.observation(level * self.states.shape[1] + configuration)
        action = layout.describe_action(int(self._actions[level, configuration]), observation)
        return at_levels(layout, level) + f"({action})"


def felt_pauses(physics: Physics, levels: Rows, posts: Rows, pattern: Ints) -> Ints:
    """The pattern without the pauses that change no flow, such as that of a blocked stage."""
    layout = physics.layout
    if not layout.pausable:
        return pattern
    running = [group.running[post] for group, post in zip(layout.groups, posts, strict=True)]
    flow = physics.produce(levels, running, pattern).flow
    for bit in range(len(layout.pausable)):
        without = pattern & ~(1 << bit)
        same = (physics.produce(levels, running, without).flow == flow).all(axis=0)
        pattern = np.where(same, without, pattern)
    return pattern


def level_items(layout: Layout, level: int) -> list[float]:
    """The items in each buffer, for the number of a combination of levels."""
    lots = layout.every_level()[:, level, 0]
    return [layout.items(count) for count in lots.tolist()]


def at_levels(layout: Layout, level: int) -> str:
    """Such as 'at level 4 ' or 'at levels 4 and 2 ', and nothing without a buffer."""
    items = [quantity(count) for count in level_items(layout, level)]
    return f"at level{'s' * (len(items) > 1)} {joined(items)} " if items else ""
