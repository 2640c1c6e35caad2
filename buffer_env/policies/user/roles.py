"""What the one who decides can see and choose: the whole line, or one stage as a team member.

A role has `actions` flat actions, or as many `bits`. The line's action is the sum of the roles'
parts. The multi-agent environment and the scores both read a team member here.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from buffer_env.arrays import Bools, Ints, Rows
from buffer_env.caching import cached_property
from buffer_env.dynamics.layout import Layout
from buffer_env.errors import InputError, check_choice
from buffer_env.interface.features import Features
from buffer_env.interface.forms import MachineActions
from buffer_env.line import Stage
from buffer_env.policies.copies import Copies

_PADDING = -1  # As a column of the line's features, it stands for a 0.


class WholeLine:
    """The role of a central policy, which is the agent of `BufferLineEnv`."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.actions = layout.actions
        self.bits = layout.bits
        self._per_machine = MachineActions(layout)

    def observations(self, copies: Copies) -> Any:
        """What its environment shows, as a batch."""
        return copies.observations

    def features(self, copies: Copies) -> NDArray[np.float32]:
        """The same with `observations="features"`."""
        return self._features(copies.observations, copies.knowledge)

    def masks(self, copies: Copies) -> Bools:
        """Its legal actions (copies, actions)."""
        return self.layout.masks(*copies.group_states)

    def bit_masks(self, copies: Copies) -> Bools:
        """Whether each bit may be 0, and whether it may be 1 (copies, 2 bits)."""
        return self._per_machine.masks(*copies.group_states)

    def from_bits(self, bits: Ints) -> Ints:
        """Its actions that set these bits."""
        return np.asarray(self.layout.from_bits(bits))

    def part(self, actions: Ints) -> Ints:
        """What its actions add to the line's flat action."""
        return actions

    def view_number(self, coordinates: Rows) -> Ints:
        """Numbers for states, which are equal where it sees the same."""
        return np.asarray(self.layout.number(coordinates))

    @cached_property
    def _features(self) -> Features:
        return Features(self.layout)


class TeamMember:
    """The role of one stage, with the methods of `WholeLine`. See `ParallelLineEnv`.

    Members that are `alike` have the same bits: one for each machine of the largest stage, and
    one for a pause if any stage can pause, and one for each inspection of the stage that has the
    most. A bit that a stage lacks does nothing.
    """

    def __init__(self, layout: Layout, stage: int, alike: bool = False) -> None:
        self.layout = layout
        self.stage = layout.line.stages[stage]
        self.name = self.stage.name
        self._number = stage
        self._groups = layout.find(self.name)
        self._buffers = [b for b in (stage - 1, stage) if 0 <= b < layout.buffers]
        self._first = layout.first[self._groups[0]]

        models = layout.line.stages if alike else [self.stage]
        self._slots = max(model.machines for model in models)
        self._first_inspection = self._slots + any(model.can_pause for model in models)
        self.bits = self._first_inspection + max(map(_inspections, models))
        # For each of its paid inspections: its machine's bit, its own, and its bit in the line.
        inspected = [g for g in self._groups if g in layout.inspectable]
        self._inspections = [
            (
                layout.first[g] - self._first,
                bit,
                layout.first_inspection + layout.inspectable.index(g),
            )
            for bit, g in enumerate(inspected, start=self._first_inspection)
        ]
        self.actions = 1 << self.bits
        self.action_space = spaces.Discrete(self.actions)

        self._entries = [*range(self._first, self._first + self.stage.machines)]
        self._entries += [layout.entries.levels.start + b for b in self._buffers]
        sizes = [layout.observation_sizes[entry] for entry in self._entries]
        sizes += [layout.line.crews + 1] if layout.line.crews else []
        self.observation_space = spaces.Dict(
            observation=spaces.MultiDiscrete(sizes), action_mask=spaces.MultiBinary(self.actions)
        )

    def observations(self, copies: Copies) -> dict[str, Any]:
        seen = copies.observations.take(self._entries, axis=1)
        if self.layout.line.crews:
            seen = np.column_stack([seen, self._free_crews(copies)])
        return {"observation": seen, "action_mask": self.masks(copies).view(np.int8)}

    def features(self, copies: Copies) -> NDArray[np.float32]:
        seen = self._line_features(copies.observations, copies.knowledge).take(
            self._columns, axis=1
        )
        seen[:, self._columns == _PADDING] = 0
        seen[:, self._number - len(self.layout.line.stages)] = 1
        return seen

    @property
    def feature_space(self) -> spaces.Box:
        """The same for all the members of a line."""
        return spaces.Box(-1, 1, self._columns.shape, np.float32)

    def masks(self, copies: Copies) -> Bools:
        actions = np.arange(self.actions)
        jobs = np.bitwise_count(actions % (1 << self._slots))
        allowed = actions & ~self._allowed_bits(copies)[:, None] == 0
        for machine, bit, _ in self._inspections:
            allowed &= actions >> machine & actions >> bit & 1 == 0
        return np.asarray(allowed & (jobs <= self._free_crews(copies)[:, None]))

    def bit_masks(self, copies: Copies) -> Bools:
        masks = np.ones((copies.coordinates.shape[1], self.bits, 2), bool)
        masks[:, :, 1] = self.masks(copies)[:, 1 << np.arange(self.bits)]
        return masks.reshape(len(masks), -1)

    def from_bits(self, bits: Ints) -> Ints:
        return bits

    def part(self, actions: Ints | int) -> Ints:
        layout = self.layout
        bits = actions % (1 << self.stage.machines) << self._first
        if self.stage.can_pause:
            pause_bit = layout.machines + layout.pausable.index(self._number)
            bits = bits | (actions >> self._slots & 1) << pause_bit
        for _, bit, in_the_line in self._inspections:
            bits = bits | (actions >> bit & 1) << in_the_line
        return np.asarray(layout.from_bits(bits))

    def view_number(self, coordinates: Rows) -> Ints:
        layout = self.layout
        number = layout.jobs(coordinates[layout.axes.groups]) if layout.line.crews else 0
        levels = (layout.axes.levels.start + b for b in self._buffers)
        for axis in *levels, *(layout.axes.groups.start + g for g in self._groups):
            number = number * layout.shape[axis] + coordinates[axis]
        return np.broadcast_arrays(number, *coordinates)[0]

    def _allowed_bits(self, copies: Copies) -> Ints:
        startable = sum(self.layout.startable(copies.group_states))
        jobs = (startable >> self._first) % (1 << self.stage.machines)
        allowed = jobs | self.stage.can_pause << self._slots
        can_be_inspected = self.layout.open_to_inspection(copies.group_states)
        for _, bit, in_the_line in self._inspections:
            allowed = allowed | (can_be_inspected >> in_the_line & 1) << bit
        return np.asarray(allowed)

    def _free_crews(self, copies: Copies) -> Ints:
        crews = self.layout.line.crews or self.layout.machines
        return np.asarray(crews - self.layout.jobs(copies.group_states))

    @cached_property
    def _line_features(self) -> Features:
        return Features(self.layout)

    @cached_property
    def _columns(self) -> Ints:
        """Those of the line's features that it sees, each kind padded to its widest in the line."""
        stages = range(len(self.layout.line.stages))
        by_stage = [_columns_by_kind(self._line_features, stage) for stage in stages]
        columns: list[int] = []
        for kind in zip(*by_stage, strict=True):
            seen = kind[self._number]
            columns += [*seen, *[_PADDING] * (max(map(len, kind)) - len(seen))]
        return np.array(columns + [_PADDING] * len(stages))


Role = WholeLine | TeamMember


def rows_of(batch: Any) -> list[Any]:
    """A batch, which may be a dict of arrays, as a list of rows."""
    if not isinstance(batch, Mapping):
        return list(batch)
    rows = zip(*map(rows_of, batch.values()), strict=True)
    return [dict(zip(batch, row, strict=True)) for row in rows]


def _inspections(stage: Stage) -> int:
    return sum(group.machines for group in stage.groups if group.inspection_cost)


def _columns_by_kind(features: Features, stage: int) -> list[range]:
    """A stage's conditions, working shares, buffer before, buffer after, and free crews."""
    layout = features.layout
    groups = layout.find(layout.line.stages[stage].name)
    first = layout.first[groups[0]]
    end = first + layout.line.stages[stage].machines
    shares = features.indicators
    levels = shares + len(layout.groups)
    return [
        range(sum(features.widths[:first]), sum(features.widths[:end])),
        range(shares + groups[0], shares + groups[-1] + 1),
        range(levels + 3 * max(stage - 1, 0), levels + 3 * stage),
        range(levels + 3 * stage, levels + 3 * min(stage + 1, layout.buffers)),
        range(levels + 3 * layout.buffers, features.size),
    ]


def team_members(layout: Layout, alike: bool = False) -> dict[str, TeamMember]:
    """By the stages' names, in the order of flow."""
    members = (TeamMember(layout, i, alike) for i in range(len(layout.line.stages)))
    return {member.name: member for member in members}


def check_agents(known: Mapping[str, TeamMember], given: Any, what: str) -> None:
    """Refuse anything but a dict with an entry for each agent, and no other."""
    remedy = f"Give a dict with one for each of: {', '.join(known)}."
    if not isinstance(given, Mapping):
        raise InputError(f"{given!r:.60} names no agent's {what}. {remedy}")
    for name in given:
        check_choice("agent", name if isinstance(name, str) else repr(name), known)
    if missing := [name for name in known if name not in given]:
        raise InputError(f"There is no {what} for the agent '{missing[0]}'. {remedy}")
