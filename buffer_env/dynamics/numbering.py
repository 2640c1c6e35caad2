"""A line's states and actions as numbers, for code that works on many of them at once.

The *coordinates* of a state are a number for each of its `parts`: those that no action moves, each
buffer's level in lots, and each group's state. A *configuration* is the groups' states. A state's
number is block * configurations + configuration, leaving out those with more jobs than crews. A
*decision* is a post-decision state with a pattern of pauses, numbered state * patterns + pattern.

With demand, the last buffer is the store, and the customers are one more stage, with no groups. The
store's coordinate counts from the longest backlog up, so an empty store is at `line.backlog`.

Each hidden machine counts as a group of its own, whose state is what is seen of it. So coordinates
never hold a hidden condition.

The *bits* of an action are one for each machine's job, one for each stage that can pause, and one
for each machine whose inspection has a cost.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from buffer_env.arrays import Bools, Ints, Rows
from buffer_env.caching import cached_property
from buffer_env.dynamics.crews import REPAIRS_FIRST, allot_each
from buffer_env.dynamics.exogenous import Exogenous
from buffer_env.dynamics.group_layout import GroupLayout, Sight, group_layout
from buffer_env.dynamics.parts import Axes, Entries
from buffer_env.errors import InputError
from buffer_env.line import Group, Line

MAX_LISTED = 2**27  # Combinations of the groups' states.


class Numbering:
    """Coordinates, state numbers and actions. Methods take numbers, or arrays that broadcast.

    What can start depends on the groups' states and the time. So where jobs can always start, the
    groups' states alone will do for the coordinates in the methods about actions.

    Attributes:
        groups: a `GroupLayout` for each of the line's groups, or for each machine of a hidden one.
        names, parameters, stage_of: for each, the name and the keys of that group, and its stage.
        first: each group's first position in the observation, which is also its first bit.
        axes, entries: where each part of a state lies in its coordinates, and in an observation.
        shape: how many values each coordinate takes.
        start: the coordinates of the start state.
        room: each buffer's highest coordinate.
        blocks: the number of combinations of all coordinates but the groups'.
        crews: the most machines that can be under maintenance at once.
        pausable: the stages that can pause. Bit j of a pattern pauses the j-th of them.
        inspectable: the groups (of one machine each) that have a bit for inspection, in order.
        bits: how many bits an action has.
        kinds: how many kinds of state each group has. Together, they and the time fix the mask.
    """

    def __init__(self, line: Line) -> None:
        self.line = line
        stage_of, names, parameters = zip(*_groups(line), strict=True)
        self.stage_of: tuple[int, ...] = stage_of
        self.names: tuple[str, ...] = names
        self.parameters: tuple[Group, ...] = parameters
        self.pausable = tuple(i for i, stage in enumerate(line.stages) if stage.can_pause)
        self.patterns = 1 << len(self.pausable)
        self.inspectable = tuple(g for g, group in enumerate(parameters) if group.inspection_cost)

        sizes = [1 if group.hidden else group.machines for group in parameters]
        two_pairs = sizes == [2, 2] and self.stage_of == (0, 1)
        self.thetas = two_pairs and not (line.crews or self.pausable)
        self.groups = tuple(map(self._group_layout, parameters))
        *self.first, self.machines = itertools.accumulate(sizes, initial=0)

        self.crews = min(line.crews or self.machines, self.machines)
        self.room = line.room
        self.buffers = len(self.room)
        self.exogenous = Exogenous(line)
        values = self.exogenous.shape
        self.axes = Axes.of(len(values), self.buffers, len(self.groups))
        self.entries = Entries.of(self.machines, self.buffers, len(values))
        levels = [room + 1 for room in self.room]
        self.shape = (*values, *levels, *(group.states for group in self.groups))
        store = self.axes.levels.stop - 1
        self.start = tuple(line.backlog * (axis == store) for axis in range(len(self.shape)))
        self.blocks = math.prod(self.shape[self.axes.block])
        self.states = line.states

        self.first_inspection = self.machines + len(self.pausable)
        self.bits = self.first_inspection + len(self.inspectable)
        self._job_actions = math.prod(group.actions for group in self.groups)
        self.actions = self._job_actions << self.bits - self.machines
        self.kinds = [len(group.legal) for group in self.groups]
        self.action_strides = (7, 1) if self.thetas else tuple(1 << bit for bit in self.first)

    @property
    def observation_sizes(self) -> list[int]:
        """How many values each entry of an observation takes."""
        sizes = [len(group.labels) for group in self.groups for _ in range(group.machines)]
        return [*sizes, *self.shape[self.axes.levels], *self.shape[self.axes.exogenous]]

    @cached_property
    def configurations(self) -> Ints:
        """The groups' states (groups, configurations), in the order of their numbers."""
        grid = self.shape[self.axes.groups]
        if math.prod(grid) > MAX_LISTED:
            raise InputError(
                f"The line '{self.line.name}' has {self.states:,} states, too many to list. The "
                "environments and the simulator work without a list."
            )
        if not self.line.crews:
            return np.indices(grid).reshape(len(grid), -1)
        jobs = self.jobs(np.indices(grid, sparse=True))
        return np.array(np.nonzero(jobs <= self.line.crews))

    def configuration(self, states: Rows) -> Any:
        """The number of the groups' states. With more jobs than crews, it is -1."""
        number = _ravel(states, self.shape[self.axes.groups])
        return self._configuration_of[number] if self.line.crews else number

    @cached_property
    def start_state(self) -> int:
        """The number of the start state. It is 0, unless orders can wait."""
        return int(self.block(self.start)) * (self.states // self.blocks)

    def block(self, coordinates: Rows) -> Any:
        """The number of a state's block. The coordinates of its groups may be left out."""
        return _ravel(coordinates[self.axes.block], self.shape[self.axes.block])

    def number(self, coordinates: Rows) -> Any:
        """The state numbers of coordinates."""
        configuration = self.configuration(coordinates[self.axes.groups])
        return self.block(coordinates) * (self.states // self.blocks) + configuration

    def coordinates(self, number: Any) -> tuple[Any, ...]:
        """The inverse of `number`."""
        if not self.line.crews:
            return np.unravel_index(number, self.shape)
        block, configuration = np.divmod(number, self.states // self.blocks)
        *of_block, _ = np.unravel_index(block, (*self.shape[self.axes.block], 1))
        return *of_block, *self.configurations[:, configuration]

    def every_block(self) -> Ints:
        """The coordinates (axes, blocks, 1) of all blocks."""
        shape = self.shape[self.axes.block]
        return np.indices(shape).reshape(len(shape), self.blocks, 1)

    def every_level(self) -> Ints:
        """The levels (buffers, blocks, 1) in each block."""
        return self.every_block()[self.axes.levels]

    def every_state(self) -> tuple[Ints, ...]:
        """All coordinates, which broadcast to (blocks, configurations)."""
        return *self.every_block(), *self.configurations

    def next_block(self, coordinates: Rows, next_levels: Rows) -> Any:
        """The number of the block that follows a state, at these levels and the same rate."""
        time, rate = self.exogenous.split(coordinates)
        following = self.exogenous.join((time + 1) % self.exogenous.times, rate)
        return self.block([*following, *next_levels])

    def compiled_numbering(self) -> tuple[Ints, Ints]:
        """What `sampling.state_number` takes: the shape and, with crews, the grid's numbers."""
        if not self.line.crews:
            return np.array(self.shape), np.empty(0, int)
        first = np.arange(self.blocks)[:, None] * (self.states // self.blocks)
        return np.array(self.shape), np.ravel(first + self._configuration_of)

    def split(self, observations: Ints) -> tuple[Ints, ...]:
        """The coordinates of observations (..., entries) that are known to be valid."""
        states = (
            group.index(observations[..., first : first + group.machines])
            for group, first in zip(self.groups, self.first, strict=True)
        )
        by_entry = np.moveaxis(observations, -1, 0)
        return *by_entry[self.entries.exogenous], *by_entry[self.entries.levels], *states

    def observe(self, *coordinates: Any) -> Ints:
        """Fresh observations (..., entries)."""
        states = self._with(coordinates[self.axes.groups])
        parts = [group.conditions.take(state, axis=0) for group, state in states]
        numbers = coordinates[self.axes.levels] + coordinates[self.axes.exogenous]
        parts += [np.asarray(number)[..., None] for number in numbers]
        return np.concatenate(parts, axis=-1, dtype=np.int64)

    def jobs(self, states: Rows) -> Any:
        """How many machines are under maintenance."""
        return sum(group.jobs[state] for group, state in self._with(states))

    def split_action(self, action: Any) -> tuple[Any, ...]:
        """Each group's local action: the paper's theta, or its bits."""
        return self._split_action(self._checked(action))

    def join_action(self, *local: Any, pattern: Any = 0) -> Any:
        """The inverse of `split_action`, with a pattern of pauses."""
        parts = (action * stride for action, stride in zip(local, self.action_strides, strict=True))
        return sum(parts, pattern << self.machines)

    def pattern(self, action: Any) -> Any:
        """The pauses that an action asks for."""
        return action // self._job_actions & self.patterns - 1

    def to_bits(self, action: Any) -> Any:
        """An action as its bits, which most lines' already is."""
        action = self._checked(action)
        if not self.thetas:
            return action
        triples = zip(self.groups, self._split_action(action), self.first, strict=True)
        return sum(group.asks[theta] << first for group, theta, first in triples)

    def from_bits(self, bits: Any) -> Any:
        """An action that names these machines, pauses and inspections."""
        if not self.thetas:
            return bits
        thetas = (group.action_for[bits >> first & 3] for group, first in self._with(self.first))
        return self.join_action(*thetas)

    def may_start(self, coordinates: Rows) -> Any:
        """Whether the time is within the hours for jobs."""
        if not self.exogenous.jobs_stop:
            return True
        if len(coordinates) != len(self.shape):
            raise InputError("What can start depends on the time here. Give all coordinates.")
        return self.exogenous.jobs[self.exogenous.split(coordinates)[0]]

    def legal_action(self, coordinates: Rows, bits: Any, queue: Ints = REPAIRS_FIRST) -> Any:
        """The legal action that does what `bits` ask, as far as machines, crews and hours allow."""
        states = self._states(coordinates)
        served = self.from_bits(self._served(coordinates, bits, queue))
        triples = zip(self.groups, states, self._split_action(served), strict=True)
        local = [_at(group.applied, state, asked) for group, state, asked in triples]
        action = self.join_action(*local, pattern=bits >> self.machines & self.patterns - 1)
        if self.inspectable:
            action = action + (bits & self.open_to_inspection(states, action))
        return action

    def startable(self, coordinates: Rows) -> tuple[Any, Any]:
        """The machines that can start a repair, and those that can start PM, as bits."""
        repairable = serviceable = 0
        states = self._states(coordinates)
        for group, state, first in zip(self.groups, states, self.first, strict=True):
            repairable = repairable + (group.repairable[state] << first)
            serviceable = serviceable + (group.serviceable[state] << first)
        may_start = self.may_start(coordinates)
        return repairable * may_start, serviceable * may_start

    def open_to_inspection(self, states: Rows, starting: Any = 0) -> Any:
        """The inspection bits of the machines that work, but for those `starting` a job (bits)."""
        bits = 0
        for bit, g in enumerate(self.inspectable, start=self.first_inspection):
            runs_on = self.groups[g].running[states[g]] & ~(starting >> self.first[g])
            bits = bits + (runs_on << bit)
        return bits

    def after(self, coordinates: Rows, action: Any) -> tuple[Ints, ...]:
        """The groups' post-decision states under any action."""
        # Action 0 starts nothing, and where there are crews an action is its bits.
        served = self._served(coordinates, self._checked(action), REPAIRS_FIRST)
        states = self._states(coordinates)
        triples = zip(self.groups, states, self._split_action(served), strict=True)
        return tuple(_at(group.after, state, asked) for group, state, asked in triples)

    def decision(self, coordinates: Rows, action: Any) -> Ints:
        """The number of the decision that an action makes."""
        first = self.block(coordinates) * (self.states // self.blocks * self.patterns)
        return np.asarray(first + self.decision_within_block(coordinates, action))

    def decision_within_block(self, coordinates: Rows, action: Any) -> Ints:
        """`decision`, less the number of its block's first one."""
        posts = self.configuration(self.after(coordinates, action))
        return np.asarray(posts * self.patterns + self.pattern(action))

    def masks(self, *coordinates: Any) -> Bools:
        """Fresh masks (..., actions) of the legal actions."""
        states = self._states(coordinates)
        may_start = np.asarray(self.may_start(coordinates))
        batch = np.broadcast(*states, may_start).shape
        masks = np.ones((*batch, 1), bool)
        for g in np.argsort(self.action_strides):
            group = self.groups[g]
            legal = group.legal[group.kind[states[g]]]
            if not may_start.all():
                starts_none = group.applied[states[g], :1] == np.arange(group.actions)
                legal = np.where(may_start[..., None], legal, starts_none)
            masks = legal[..., :, None] & masks[..., None, :]
            masks = masks.reshape(*batch, masks.shape[-2] * masks.shape[-1])
        if self.line.crews:
            free = np.asarray(self.line.crews - self.jobs(states))
            masks &= np.bitwise_count(np.arange(masks.shape[-1])) <= free[..., None]
        masks = np.tile(masks, self.patterns)
        for g in self.inspectable:  # Each is the next bit, so it doubles the actions.
            works = np.asarray(self.groups[g].running[states[g]] > 0)
            starts_no_job = np.arange(masks.shape[-1]) >> self.first[g] & 1 == 0
            masks = np.concatenate([masks, masks & works[..., None] & starts_no_job], axis=-1)
        return masks

    def _checked(self, actions: Any) -> Any:
        given = np.asarray(actions)
        for extreme in (given.min(), given.max()) if given.size else ():
            if given.dtype.kind not in "biu" or not 0 <= extreme < self.actions:
                raise InputError(
                    f"The actions of this line are integers from 0 to {self.actions - 1:,}, not "
                    f"{extreme}."
                )
        return actions

    def _split_action(self, action: Any) -> tuple[Any, ...]:
        if self.thetas:
            return action // 7, action % 7
        return tuple(action >> first & group.actions - 1 for group, first in self._with(self.first))

    def _with(self, values: Rows) -> Iterator[tuple[GroupLayout, Any]]:
        """Each group with its entry of `values`."""
        return zip(self.groups, values, strict=True)

    def _group_layout(self, group: Group) -> GroupLayout:
        sight: Sight = "sensor" if group.sensor else "hidden" if group.hidden else "known"
        machines = 1 if group.hidden else group.machines
        has_crews = bool(self.line.crews)
        return group_layout(machines, group.grades + 1, has_crews, self.thetas, group.has_pm, sight)

    def _states(self, coordinates: Rows) -> Rows:
        return coordinates[-len(self.groups) :]

    def _served(self, coordinates: Rows, bits: Any, queue: Ints) -> Any:
        """`bits`, less the machines that the hours or the crews leave out."""
        if not self.line.crews:
            return bits * self.may_start(coordinates) if self.exogenous.jobs_stop else bits
        free = self.line.crews - self.jobs(self._states(coordinates))
        given = np.array(np.broadcast_arrays(bits, *self.startable(coordinates), free), np.int64)
        asked, waiting, working, free = given.reshape(4, -1)
        allot_each(asked, waiting, working, free, queue)
        return given[0]

    @cached_property
    def _configuration_of(self) -> Ints:
        listed = self.configurations
        numbers = np.full(math.prod(self.shape[self.axes.groups]), -1)
        numbers[_ravel(list(listed), self.shape[self.axes.groups])] = np.arange(listed.shape[1])
        return numbers


def _groups(line: Line) -> Iterator[tuple[int, str, Group]]:
    """Each group's stage, name and keys. A hidden one comes once for each of its machines."""
    for number, stage in enumerate(line.stages):
        for name, group in stage.named_groups.items():
            yield from [(number, name, group)] * (group.machines if group.hidden else 1)


def _at(table: Ints, row: Any, column: Any) -> Any:
    """table[row, column], which NumPy finds several times sooner by one index."""
    return table.ravel()[_ravel((row, column), table.shape)]


def _ravel(indices: Rows, sizes: Sequence[int]) -> Any:
    """As NumPy's ravel_multi_index, but exact for Python's own integers of any size."""
    number = 0
    for index, size in zip(indices, sizes, strict=False):
        if isinstance(index, int | np.integer):
            number = number * size + int(index)
        else:  # A fraction is refused, and not cut short.
            number = np.add(number * size, index, dtype=int)
    return number
