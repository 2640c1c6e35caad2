"""What a policy may know when it decides."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from buffer_env.arrays import Ints
from buffer_env.dynamics.beliefs import Knowledge
from buffer_env.dynamics.layout import Layout


class Copies(NamedTuple):
    """Some copies of a line at the start of a period. `coordinates` is (axes, copies).

    `knowledge` is there on a line with hidden conditions, and for a policy that `has_memory`. The
    next period overwrites it.
    """

    layout: Layout
    coordinates: Ints
    knowledge: Knowledge | None = None

    @classmethod
    def in_states(cls, layout: Layout, states: Ints) -> Self:
        """A copy for each of these state numbers, on a line whose conditions are known."""
        return cls(layout, np.array(layout.coordinates(states)))

    @property
    def size(self) -> int:
        """How many copies there are."""
        return int(self.coordinates.shape[1])

    @property
    def observations(self) -> Ints:
        """Fresh plain observations (copies, entries)."""
        return self.layout.observe(*self.coordinates)

    @property
    def group_states(self) -> Ints:
        """Each group's state number (groups, copies)."""
        return self.coordinates[self.layout.axes.groups]


# A policy at work. It is called once a period with the same copies, and gives their flat actions.
Player = Callable[[Copies], Ints]
