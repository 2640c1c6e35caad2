"""What the agent of a stage sees and decides. The environment and the scores both read it here."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from buffer_env.arrays import Ints, Rows
from buffer_env.dynamics.layout import Layout
from buffer_env.errors import InputError, check_choice, whole_number


class Station:
    """One stage's part of the line's observations and bits. See `ParallelLineEnv`."""

    def __init__(self, layout: Layout, stage: int) -> None:
        own = layout.line.stages[stage]
        self.layout, self.name, self._machines = layout, own.name, own.machines
        self._groups = layout.find(own.name)
        self._buffers = [b for b in (stage - 1, stage) if 0 <= b < layout.buffers]
        self._first = first = layout.first[self._groups[0]]
        self._columns = [*range(first, first + own.machines)]
        self._columns += [layout.machines + b for b in self._buffers]
        self._pause_bit = layout.machines + layout.pausable.index(stage) if own.can_pause else 0
        self.actions = 1 << own.machines + own.can_pause

        # A machine is under maintenance from this condition on.
        busy = [min(group.pm_condition, group.repair_condition) for group in layout.groups]
        self._busy_from = np.repeat(busy, [group.machines for group in layout.groups])
        sizes = [layout.observation_sizes[column] for column in self._columns]
        sizes += [layout.line.crews + 1] if layout.line.crews else []
        self.action_space = spaces.Discrete(self.actions)
        self.observation_space = spaces.Dict(
            observation=spaces.MultiDiscrete(sizes), action_mask=spaces.MultiBinary(self.actions)
        )

    def observe(self, observations: Ints) -> tuple[Ints, NDArray[np.int8]]:
        """What the agent sees (..., size) of the line's observations, and its masks."""
        busy = observations[..., : self.layout.machines] >= self._busy_from
        own_busy = busy[..., self._columns[: self._machines]] @ (1 << np.arange(self._machines))
        asked = np.arange(self.actions) % (1 << self._machines)
        seen, masks = observations.take(self._columns, -1), asked & own_busy[..., None] == 0
        if crews := self.layout.line.crews:
            free = crews - busy.sum(axis=-1, keepdims=True)
            seen, masks = (
                np.concatenate([seen, free], -1),
                masks & (np.bitwise_count(asked) <= free),
            )
        return seen, masks.view(np.int8)

    def view_number(self, coordinates: Rows) -> Ints:
        """Numbers for states, which are equal where the agent sees the same."""
        layout = self.layout
        number = layout.jobs(coordinates[layout.buffers :]) if layout.line.crews else 0
        for axis in *self._buffers, *(layout.buffers + g for g in self._groups):
            number = number * layout.shape[axis] + coordinates[axis]
        return np.broadcast_arrays(number, *coordinates)[0]

    def check(self, action: Any) -> int:
        """The agent's action as an int, refused if it is out of range."""
        if isinstance(action, np.ndarray) and action.size == 1:
            action = action.item()
        return whole_number(f"An action of the agent '{self.name}'", action, 0, self.actions - 1)

    def line_bits(self, actions: Any) -> Any:
        """The agent's actions, as its part of the line's bits."""
        pause, asked = divmod(actions, 1 << self._machines)
        return asked << self._first | pause << self._pause_bit


def stations(layout: Layout) -> dict[str, Station]:
    """By the stages' names, in the order of flow."""
    return {stage.name: Station(layout, i) for i, stage in enumerate(layout.line.stages)}


def check_agents(known: Mapping[str, Station], given: Any, what: str) -> None:
    """Refuse anything but a dict with an entry for each agent, and no other."""
    remedy = f"Give a dict with one for each of: {', '.join(known)}."
    if not isinstance(given, Mapping):
        raise InputError(f"{given!r:.60} names no agent's {what}. {remedy}")
    for name in given:
        check_choice("agent", name if isinstance(name, str) else repr(name), known)
    if missing := [name for name in known if name not in given]:
        raise InputError(f"There is no {what} for the agent '{missing[0]}'. {remedy}")
