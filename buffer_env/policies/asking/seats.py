"""What the one who decides can see and choose."""

from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from buffer_env.arrays import Bools, Ints, Rows
from buffer_env.caching import cached_property
from buffer_env.dynamics.layout import Layout
from buffer_env.interface.features import Features
from buffer_env.interface.forms import MachineActions
from buffer_env.policies.copies import Copies


class Seat(Protocol):
    """It has `actions` flat actions, or as many `bits`. The line's action sums the seats' parts."""

    layout: Layout
    actions: int
    bits: int

    def observations(self, copies: Copies) -> Any:
        """What its environment shows, as a batch."""

    def features(self, copies: Copies) -> NDArray[np.float32]:
        """The same with `observations="features"`."""

    def masks(self, copies: Copies) -> Bools:
        """Its legal actions (copies, actions)."""

    def bit_masks(self, copies: Copies) -> Bools:
        """Whether each bit may be 0, and whether it may be 1 (copies, 2 bits)."""

    def from_bits(self, bits: Ints) -> Ints:
        """Its actions that set these bits."""

    def part(self, actions: Ints) -> Ints:
        """What its actions add to the line's flat action."""

    def view_number(self, coordinates: Rows) -> Ints:
        """Numbers for states, which are equal where it sees the same."""


class WholeLine:
    """The seat of a central policy, which is the agent of `BufferLineEnv`."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.actions = layout.actions
        self.bits = layout.bits

    def observations(self, copies: Copies) -> Ints:
        return copies.observations

    def features(self, copies: Copies) -> NDArray[np.float32]:
        return self._features(copies.observations, copies.knowledge)

    def masks(self, copies: Copies) -> Bools:
        return self.layout.masks(*copies.group_states)

    def bit_masks(self, copies: Copies) -> Bools:
        return self._machines.masks(*copies.group_states)

    def from_bits(self, bits: Ints) -> Ints:
        return np.asarray(self.layout.from_bits(bits))

    def part(self, actions: Ints) -> Ints:
        return actions

    def view_number(self, coordinates: Rows) -> Ints:
        return np.asarray(self.layout.number(coordinates))

    @cached_property
    def _features(self) -> Features:
        return Features(self.layout)

    @cached_property
    def _machines(self) -> MachineActions:
        return MachineActions(self.layout)
