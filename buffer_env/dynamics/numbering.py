"""A line's states and actions as numbers, for code that works on many of them at once.

The *coordinates* of a state are each buffer's level in lots, then each group's state number. A
*configuration* is the groups' part. States are numbered in the order of their coordinates, leaving
out those with more jobs than crews. A *decision* is a post-decision state with a pattern of pauses,
numbered state * patterns + pattern.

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
from numpy.typing import NDArray

from buffer_env import two_stage
from buffer_env.arrays import Bools, Ints, Rows
from buffer_env.caching import cached_property
from buffer_env.dynamics.crews import REPAIRS_FIRST, allot_each
from buffer_env.dynamics.group_layout import GroupLayout, Sight, group_layout
from buffer_env.errors import InputError
from buffer_env.line import Group, Line

MAX_LISTED = 2**27  # Combinations of the groups' states.
_MAX_MASK_TABLE = 2**24


class Numbering:
    """Coordinates, state numbers and actions. Methods take numbers, or arrays that broadcast.

    Attributes:
        groups: a `GroupLayout` for each of the line's groups, or for each machine of a hidden one.
        names, parameters, stage_of: for each, the name and the keys of that group, and its stage.
        first: each group's first position in the observation, which is also its first bit.
        shape: how many values each coordinate takes. The first `buffers` of them are levels.
        levels: the number of combinations of levels.
        pausable: the stages that can pause. Bit j of a pattern pauses the j-th of them.
        inspectable: the groups (of one machine each) that have a bit for inspection, in order.
        bits: how many bits an action has.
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

        level_shape = [line.lots(buffer.capacity) + 1 for buffer in line.buffers.values()]
        self.buffers = len(level_shape)
        self.levels = math.prod(level_shape)
        self.shape = (*level_shape, *(group.states for group in self.groups))
        self.states = line.states

        self.first_inspection = self.machines + len(self.pausable)
        self.bits = self.first_inspection + len(self.inspectable)
        self._job_actions = math.prod(group.actions for group in self.groups)
        self.actions = self._job_actions << self.bits - self.machines
        self.action_strides = (7, 1) if self.thetas else tuple(1 << bit for bit in self.first)

    @property
    def observation_sizes(self) -> list[int]:
        """How many values each entry of an observation takes."""
        sizes = [len(group.labels) for group in self.groups for _ in range(group.machines)]
        return [*sizes, *self.shape[: self.buffers]]

    @cached_property
    def configurations(self) -> Ints:
        """The groups' states (groups, configurations), in the order of their numbers."""
        grid = self.shape[self.buffers :]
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
        number = _ravel(states, self.shape[self.buffers :])
        return self._configuration_of[number] if self.line.crews else number

    def level_number(self, levels: Rows) -> Any:
        """One number for the levels of all buffers."""
        return _ravel(levels, self.shape)

    def number(self, coordinates: Rows) -> Any:
        """The state numbers of coordinates."""
        level = self.level_number(coordinates[: self.buffers])
        per_level = self.states // self.levels
        return level * per_level + self.configuration(coordinates[self.buffers :])

    def coordinates(self, number: Any) -> tuple[Any, ...]:
        """The inverse of `number`."""
        if not self.line.crews:
            return np.unravel_index(number, self.shape)
        level, configuration = np.divmod(number, self.states // self.levels)
        levels = np.unravel_index(level, self.shape[: self.buffers]) if self.buffers else ()
        return *levels, *self.configurations[:, configuration]

    def every_level(self) -> Ints:
        """All combinations of levels (buffers, levels, 1)."""
        return np.indices(self.shape[: self.buffers]).reshape(self.buffers, self.levels, 1)

    def every_state(self) -> tuple[Ints, ...]:
        """All coordinates, which broadcast to (levels, configurations)."""
        return *self.every_level(), *self.configurations

    def compiled_numbering(self) -> tuple[Ints, Ints]:
        """What `sampling.state_number` takes: the shape and, with crews, the grid's numbers."""
        if not self.line.crews:
            return np.array(self.shape), np.empty(0, int)
        first = np.arange(self.levels)[:, None] * (self.states // self.levels)
        return np.array(self.shape), np.ravel(first + self._configuration_of)

    def split(self, observations: Ints) -> tuple[Ints, ...]:
        """The coordinates of observations (..., machines + buffers) that are known to be valid."""
        states = (
            group.index(observations[..., first : first + group.machines])
            for group, first in zip(self.groups, self.first, strict=True)
        )
        return *np.moveaxis(observations[..., self.machines :], -1, 0), *states

    @two_stage.keywords("level", "up", "down")
    def observe(self, *coordinates: Any) -> Ints:
        """Fresh observations (..., machines + buffers)."""
        parts = [
            group.conditions.take(state, axis=0)
            for group, state in self._with(coordinates[self.buffers :])
        ]
        parts += [np.asarray(level)[..., None] for level in coordinates[: self.buffers]]
        return np.concatenate(parts, axis=-1, dtype=np.int64)

    def jobs(self, states: Rows) -> Any:
        """How many machines are under maintenance."""
        return sum(group.jobs[state] for group, state in self._with(states))

    def split_action(self, action: Any) -> tuple[Any, ...]:
        """Each group's local action: the paper's theta, or its bits."""
        action = _as_integers(action)
        if self.thetas:
            return action // 7 % 7, action % 7
        return tuple(action >> first & group.actions - 1 for group, first in self._with(self.first))

    @two_stage.keywords("up", "down")
    def join_action(self, *local: Any, pattern: Any = 0) -> Any:
        """The inverse of `split_action`, with a pattern of pauses."""
        parts = (action * stride for action, stride in zip(local, self.action_strides, strict=True))
        return sum(parts, pattern << self.machines)

    def pattern(self, action: Any) -> Any:
        """The pauses that an action asks for."""
        return action // self._job_actions & self.patterns - 1

    def to_bits(self, action: Any) -> Any:
        """An action as its bits, which most lines' already is."""
        if not self.thetas:
            return action
        triples = zip(self.groups, self.split_action(action), self.first, strict=True)
        return sum(group.asks[theta] << first for group, theta, first in triples)

    def from_bits(self, bits: Any) -> Any:
        """An action that names these machines, pauses and inspections."""
        if not self.thetas:
            return bits
        thetas = (group.action_for[bits >> first & 3] for group, first in self._with(self.first))
        return self.join_action(*thetas)

    def legal_action(self, states: Rows, bits: Any, queue: Ints = REPAIRS_FIRST) -> Any:
        """The legal action that does what `bits` ask, as far as machines and crews allow."""
        served = self._served(states, bits, queue) if self.line.crews else bits
        triples = zip(self.groups, states, self.split_action(self.from_bits(served)), strict=True)
        local = [_at(group.applied, state, asked) for group, state, asked in triples]
        action = self.join_action(*local, pattern=bits >> self.machines & self.patterns - 1)
        if self.inspectable:
            action = action + (bits & self.open_to_inspection(states, action))
        return action

    def startable(self, states: Rows) -> tuple[Any, Any]:
        """The machines that can start a repair, and those that can start PM, as bits."""
        repairable = serviceable = 0
        for group, state, first in zip(self.groups, states, self.first, strict=True):
            repairable = repairable + (group.repairable[state] << first)
            serviceable = serviceable + (group.serviceable[state] << first)
        return repairable, serviceable

    def open_to_inspection(self, states: Rows, starting: Any = 0) -> Any:
        """The inspection bits of the machines that work, but for those `starting` a job (bits)."""
        bits = 0
        for bit, g in enumerate(self.inspectable, start=self.first_inspection):
            runs_on = self.groups[g].running[states[g]] & ~(starting >> self.first[g])
            bits = bits + (runs_on << bit)
        return bits

    def after(self, states: Rows, action: Any) -> tuple[Ints, ...]:
        """The groups' post-decision states under any action."""
        served = self._served(states, action, REPAIRS_FIRST) if self.line.crews else action
        triples = zip(self.groups, states, self.split_action(served), strict=True)
        return tuple(_at(group.after, state, asked) for group, state, asked in triples)

    def decision(self, coordinates: Rows, action: Any) -> Ints:
        """The number of the decision that an action makes."""
        posts = self.after(coordinates[self.buffers :], action)
        post_state = self.number((*coordinates[: self.buffers], *posts))
        return np.asarray(post_state * self.patterns + self.pattern(action))

    @two_stage.keywords("up", "down")
    def masks(self, *states: Any) -> Bools:
        """Fresh masks (..., actions) of the legal actions, given the groups' states."""
        kinds = [group.kind[state] for group, state in self._with(states)]
        return np.asarray(self.masks_of_kind(_ravel(kinds, self.kinds))).view(bool)

    @two_stage.keywords("up", "down")
    def info_mask(self, *states: Any) -> NDArray[np.int8]:
        """`masks` as Gymnasium's `sample` takes them."""
        return self.masks(*states).view(np.int8)

    @property
    def kinds(self) -> list[int]:
        """How many kinds of state each group has. Together, the groups' kinds fix the mask."""
        return [len(group.legal) for group in self.groups]

    def states_of_kind(self, kind: Any) -> list[Any]:
        """Some states of the groups that have the kinds with this number."""
        kinds = np.unravel_index(kind, self.kinds)
        return [group.example[group_kind] for group, group_kind in self._with(kinds)]

    def masks_of_kind(self, kind: Any) -> Any:
        """Fresh masks (..., actions) for the number of the groups' kinds."""
        table = self._mask_table
        if table is None:
            return self._build_masks(kind)
        return table[kind].copy() if type(kind) is int else table.take(kind, 0)

    def _with(self, values: Rows) -> Iterator[tuple[GroupLayout, Any]]:
        """Each group with its entry of `values`."""
        return zip(self.groups, values, strict=True)

    def _group_layout(self, group: Group) -> GroupLayout:
        sight: Sight = "sensor" if group.sensor else "hidden" if group.hidden else "known"
        machines = 1 if group.hidden else group.machines
        has_crews = bool(self.line.crews)
        return group_layout(machines, group.grades + 1, has_crews, self.thetas, group.has_pm, sight)

    def _served(self, states: Rows, bits: Any, queue: Ints) -> Any:
        """The machines of `bits` that can start a job and get a crew."""
        free = self.line.crews - self.jobs(states)
        given = np.array(np.broadcast_arrays(bits, *self.startable(states), free), np.int64)
        asked, waiting, working, free = given.reshape(4, -1)
        allot_each(asked, waiting, working, free, queue)
        return given[0]

    @cached_property
    def _mask_table(self) -> NDArray[np.int8] | None:
        kinds = math.prod(self.kinds)
        if kinds * self.actions > _MAX_MASK_TABLE:
            return None
        return self._build_masks(np.arange(kinds))

    def _build_masks(self, kind: Any) -> NDArray[np.int8]:
        states = self.states_of_kind(kind)
        batch = np.shape(kind)
        masks = np.ones((*batch, 1), bool)
        for g in np.argsort(self.action_strides):
            group = self.groups[g]
            masks = group.legal[group.kind[states[g]]][..., :, None] & masks[..., None, :]
            masks = masks.reshape(*batch, masks.shape[-2] * masks.shape[-1])
        if self.line.crews:
            free = np.asarray(self.line.crews - self.jobs(states))
            masks &= np.bitwise_count(np.arange(masks.shape[-1])) <= free[..., None]
        masks = np.tile(masks, self.patterns)
        for g in self.inspectable:  # Each is the next bit, so it doubles the actions.
            works = np.asarray(self.groups[g].running[states[g]] > 0)
            starts_no_job = np.arange(masks.shape[-1]) >> self.first[g] & 1 == 0
            masks = np.concatenate([masks, masks & works[..., None] & starts_no_job], axis=-1)
        return masks.view(np.int8)

    @cached_property
    def _configuration_of(self) -> Ints:
        listed = self.configurations
        numbers = np.full(math.prod(self.shape[self.buffers :]), -1)
        numbers[_ravel(list(listed), self.shape[self.buffers :])] = np.arange(listed.shape[1])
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
    for index, size in zip(map(_as_integers, indices), sizes, strict=False):
        digit = int(index) if isinstance(index, int | np.integer) else np.asarray(index, int)
        number = number * size + digit
    return number


def _as_integers(numbers: Any) -> Any:
    """Whole floats as integers. All else stays as it is."""
    if isinstance(numbers, int | np.integer) or (given := np.asarray(numbers)).dtype.kind != "f":
        return numbers
    if not np.array_equal(given, given.round()):
        raise InputError("States and actions have whole numbers. Round these first.")
    return given.astype(int)[()]
