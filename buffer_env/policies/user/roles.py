"""What the one who decides can see and choose: the whole line, or one stage as a team member.

A role has `actions` flat actions, or as many `bits`. The line's action is the sum of the roles'
parts. The multi-agent environment and the scores both read a team member here.
"""

import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from buffer_env.arrays import Bools, Ints, Rows
from buffer_env.dynamics.layout import Layout
from buffer_env.errors import InputError, check_choice
from buffer_env.interface.features import Features
from buffer_env.interface.forms import FlatActions, MachineActions
from buffer_env.policies.copies import Copies

_PADDING = -1  # In place of a bit or a feature that a stage lacks.

_ByKind = list[Sequence[int]]


class Role:
    """That of a central policy, which is the agent of `BufferLineEnv`."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.actions = layout.actions
        self.bits = layout.bits
        self._features = Features(layout)
        self._flat = FlatActions(layout)
        self._per_machine = MachineActions(layout)

    def observations(self, copies: Copies) -> Any:
        """What its environment shows, as a batch."""
        return copies.observations

    def features(self, copies: Copies) -> NDArray[np.float32]:
        """The same with `observations="features"`."""
        return self._features(copies.observations, copies.knowledge)

    def masks(self, copies: Copies) -> Bools:
        """Its legal actions (copies, actions)."""
        return self._flat.masks(*copies.coordinates)

    def bit_masks(self, copies: Copies) -> Bools:
        """Whether each bit may be 0, and whether it may be 1 (copies, 2 bits)."""
        return self._per_machine.masks(*copies.coordinates)

    def from_bits(self, bits: Ints) -> Ints:
        """Its actions that set these bits."""
        return np.asarray(self.layout.from_bits(bits))

    def part(self, actions: Ints | int) -> Ints:
        """What its actions add to the line's flat action."""
        return np.asarray(actions)

    def view_number(self, coordinates: Rows) -> Ints:
        """Numbers for states, which are equal where it sees the same."""
        return np.asarray(self.layout.number(coordinates))


class TeamMember(Role):
    """The role of one stage. See `ParallelLineEnv`.

    Members that are `alike` have the same bits: one for each machine of the largest stage, and
    one for a pause if any stage can pause, and one for each inspection of the stage that has the
    most. A bit that a stage lacks does nothing.
    """

    def __init__(self, layout: Layout, stage: int, alike: bool = False) -> None:
        super().__init__(layout)
        stages = range(len(layout.line.stages))
        self.name = layout.line.stages[stage].name
        self._stage = stage
        self._groups = layout.find(self.name)
        self._buffers = [b for b in (stage - 1, stage) if 0 <= b < layout.buffers]

        bits_of = functools.partial(_bits_by_kind, layout)
        line_bits = _padded(bits_of(stage), map(bits_of, stages if alike else [stage]))
        self.bits = len(line_bits)
        self.actions = 1 << self.bits
        flags = np.arange(self.actions)[:, None] >> np.arange(self.bits) & 1
        is_real = line_bits != _PADDING
        self._parts = np.asarray(layout.from_bits(flags[:, is_real] @ (1 << line_bits[is_real])))
        self._is_real = ~flags[:, ~is_real].any(axis=1)

        columns_of = functools.partial(_columns_by_kind, self._features)
        self._columns = _padded(columns_of(stage), map(columns_of, stages))
        self.feature_space = spaces.Box(-1, 1, (len(self._columns) + len(stages),), np.float32)

        levels = [layout.entries.levels.start + b for b in self._buffers]
        exogenous = range(layout.entries.exogenous.start, layout.entries.exogenous.stop)
        self._entries = [*bits_of(stage)[0], *levels, *exogenous]
        sizes = [layout.observation_sizes[entry] for entry in self._entries]
        sizes += [layout.line.crews + 1] if layout.line.crews else []
        self.observation_space = spaces.Dict(
            observation=spaces.MultiDiscrete(sizes), action_mask=spaces.MultiBinary(self.actions)
        )

    def observations(self, copies: Copies) -> dict[str, Any]:
        seen = copies.observations.take(self._entries, axis=1)
        if crews := self.layout.line.crews:
            seen = np.column_stack([seen, crews - self.layout.jobs(copies.group_states)])
        return {"observation": seen, "action_mask": self.masks(copies).view(np.int8)}

    def features(self, copies: Copies) -> NDArray[np.float32]:
        own = np.where(self._columns == _PADDING, 0, super().features(copies)[:, self._columns])
        stages = np.zeros((copies.size, len(self.layout.line.stages)), np.float32)
        stages[:, self._stage] = 1
        return np.hstack([own, stages])

    def masks(self, copies: Copies) -> Bools:
        legal = self._per_machine.is_legal(copies.coordinates[:, :, None], self._parts)
        return np.asarray(legal & self._is_real)

    def bit_masks(self, copies: Copies) -> Bools:
        may_be_1 = self.masks(copies)[:, 1 << np.arange(self.bits)]
        return np.stack([np.ones_like(may_be_1), may_be_1], axis=2).reshape(copies.size, -1)

    def from_bits(self, bits: Ints) -> Ints:
        return bits

    def part(self, actions: Ints | int) -> Ints:
        return np.asarray(self._parts[actions])

    def view_number(self, coordinates: Rows) -> Ints:
        layout = self.layout
        number = layout.jobs(coordinates[layout.axes.groups]) if layout.line.crews else 0
        levels = (layout.axes.levels.start + b for b in self._buffers)
        groups = (layout.axes.groups.start + g for g in self._groups)
        for axis in *range(layout.axes.exogenous.stop), *levels, *groups:
            number = number * layout.shape[axis] + coordinates[axis]
        return np.broadcast_arrays(number, *coordinates)[0]


def rows_of(batch: Any) -> list[Any]:
    """A batch, which may be a dict of arrays, as a list of rows."""
    if not isinstance(batch, Mapping):
        return list(batch)
    rows = zip(*map(rows_of, batch.values()), strict=True)
    return [dict(zip(batch, row, strict=True)) for row in rows]


def _padded(own: _ByKind, everyones: Iterable[_ByKind]) -> Ints:
    """A stage's numbers, with each kind padded to the most that any of these stages has."""
    widths = (max(map(len, kind)) for kind in zip(*everyones, strict=True))
    pairs = zip(own, widths, strict=True)
    return np.array([n for kind, width in pairs for n in [*kind, *[_PADDING] * width][:width]])


def _bits_by_kind(layout: Layout, stage: int) -> _ByKind:
    """The line's bits of a stage's jobs, its pause, and its paid inspections."""
    first = layout.first[layout.stage_of.index(stage)]
    inspections = enumerate(layout.inspectable, layout.first_inspection)
    return [
        range(first, first + layout.line.stages[stage].machines),
        [bit for bit, own in enumerate(layout.pausable, layout.machines) if own == stage],
        [bit for bit, g in inspections if layout.stage_of[g] == stage],
    ]


def _columns_by_kind(features: Features, stage: int) -> _ByKind:
    """A stage's conditions, working shares, buffer before, buffer after, and what all share."""
    layout = features.layout
    groups = layout.find(layout.line.stages[stage].name)
    machines = _bits_by_kind(layout, stage)[0]
    shares = features.indicators
    levels = shares + len(layout.groups)
    return [
        range(sum(features.widths[: machines[0]]), sum(features.widths[: machines[-1] + 1])),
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
