"""A line's states and actions as numbers, for code that works on many of them at once.

The *coordinates* of a state are each buffer's level in lots, then each group's state number. A
*configuration* is the groups' part. States are numbered in the order of their coordinates, leaving
out those with more jobs than crews. A *decision* is a post-decision state with a pattern of pauses,
numbered state * patterns + pattern.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from buffer_env import two_stage
from buffer_env.arrays import Bools, Ints, Rows
from buffer_env.dynamics.crews import REPAIRS_FIRST, allot_each
from buffer_env.dynamics.group_layout import group_layout
from buffer_env.errors import InputError
from buffer_env.line import Line

MAX_LISTED = 2**27  # Combinations of the groups' states.
_MAX_MASK_TABLE = 2**24


class Numbering:
    """Coordinates, state numbers and actions. Methods take numbers, or arrays that broadcast.

    Attributes:
        groups: a `GroupLayout` for each of `line.groups`, whose `names` and `stage_of` go with it.
        first: each group's first position in the observation, which is also its first bit.
        shape: how many values each coordinate takes. The first `buffers` of them are levels.
        levels: the number of combinations of levels.
        pausable: the stages that can pause. Bit j of a pattern pauses the j-th of them.
    """

    def __init__(self, line: Line) -> None:
        self.line, self.names = line, tuple(line.groups)
        self.stage_of = tuple(i for i, stage in enumerate(line.stages) for _ in stage.groups)
        self.pausable = tuple(i for i, stage in enumerate(line.stages) if stage.can_pause)
        self.patterns = 1 << len(self.pausable)
        sizes = [group.machines for group in line.groups.values()]
        self.thetas = sizes == [2, 2] and self.stage_of == (0, 1)
        self.thetas &= not (line.crews or self.pausable)
        self.groups = tuple(
            group_layout(own.machines, own.conditions, bool(line.crews), self.thetas)
            for own in line.groups.values()
        )
        *self.first, self.machines = itertools.accumulate(sizes, initial=0)
        level_shape = [line.lots(own.capacity) + 1 for own in line.buffers.values()]
        self.buffers, self.levels = len(level_shape), math.prod(level_shape)
        self.shape = (*level_shape, *(group.states for group in self.groups))
        self.states = line.states
        self.actions = math.prod(group.actions for group in self.groups) * self.patterns
        self.action_strides = (7, 1) if self.thetas else tuple(1 << own for own in self.first)

    @property
    def observation_sizes(self) -> list[int]:
        """How many values each entry of an observation takes."""
        sizes = [len(group.labels) for group in self.groups for _ in range(group.machines)]
        return [*sizes, *self.shape[: self.buffers]]

    @functools.cached_property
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

    def number(self, coordinates: Rows) -> Any:
        """The state numbers of coordinates."""
        levels, states = coordinates[: self.buffers], coordinates[self.buffers :]
        per_level = self.states // self.levels
        return _ravel(levels, self.shape) * per_level + self.configuration(states)

    def coordinates(self, number: Any) -> tuple[Any, ...]:
        """The inverse of `number`."""
        if not self.line.crews:
            return np.unravel_index(number, self.shape)
        level, own = np.divmod(number, self.states // self.levels)
        levels = np.unravel_index(level, self.shape[: self.buffers]) if self.buffers else ()
        return *levels, *self.configurations[:, own]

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
        levels, states = coordinates[: self.buffers], coordinates[self.buffers :]
        parts = [group.conditions[own] for group, own in zip(self.groups, states, strict=True)]
        parts += [np.asarray(level)[..., None] for level in levels]
        return np.concatenate(parts, axis=-1, dtype=np.int64)

    def jobs(self, states: Rows) -> Any:
        """How many machines are under maintenance."""
        return sum(group.jobs[own] for group, own in zip(self.groups, states, strict=True))

    def split_action(self, action: Any) -> tuple[Any, ...]:
        """Each group's local action: the paper's theta, or its bits."""
        pairs = zip(self.groups, self.action_strides, strict=True)
        return tuple(action // stride % group.actions for group, stride in pairs)

    @two_stage.keywords("up", "down")
    def join_action(self, *local: Any, pattern: Any = 0) -> Any:
        """The inverse of `split_action`, with a pattern of pauses."""
        parts = (own * stride for own, stride in zip(local, self.action_strides, strict=True))
        return sum(parts, pattern << self.machines)

    def pattern(self, action: Any) -> Any:
        """The pauses that an action asks for."""
        return action // (self.actions // self.patterns)

    def to_bits(self, action: Any) -> Any:
        """An action as a bit for each machine and then each pause, which most lines' already is."""
        if not self.thetas:
            return action
        triples = zip(self.groups, self.split_action(action), self.first, strict=True)
        return sum(group.asks[own] << first for group, own, first in triples)

    def from_bits(self, bits: Any) -> Any:
        """An action that names these machines and pauses."""
        if not self.thetas:
            return bits
        pairs = zip(self.groups, self.first, strict=True)
        return self.join_action(*(group.action_for[bits >> first & 3] for group, first in pairs))

    def legal_action(self, states: Rows, bits: Any, queue: Ints = REPAIRS_FIRST) -> Any:
        """The legal action that starts the jobs of `bits`, as far as machines and crews allow."""
        pattern = bits >> self.machines
        if self.line.crews:
            free = self.line.crews - self.jobs(states)
            given = np.array(np.broadcast_arrays(bits, *self.startable(states), free), np.int64)
            asked, waiting, working, free = given.reshape(4, -1)
            allot_each(asked, waiting, working, free, queue)
            bits = given[0]
        triples = zip(self.groups, states, self.split_action(self.from_bits(bits)), strict=True)
        return self.join_action(*(g.applied[s, a] for g, s, a in triples), pattern=pattern)

    def startable(self, states: Rows) -> tuple[Any, Any]:
        """The machines that wait for a repair, and those that work, as bits."""
        waiting = working = 0
        for group, own, first in zip(self.groups, states, self.first, strict=True):
            busy, stopped = first + group.jobs[own], first + group.machines - group.running[own]
            waiting = waiting + (1 << stopped) - (1 << busy)
            working = working + (1 << first + group.machines) - (1 << stopped)
        return waiting, working

    def after(self, states: Rows, action: Any) -> tuple[Ints, ...]:
        """The groups' post-decision states under any action."""
        local = self.split_action(self.legal_action(states, action) if self.line.crews else action)
        return tuple(g.after[s, a] for g, s, a in zip(self.groups, states, local, strict=True))

    def decision(self, coordinates: Rows, action: Any) -> Ints:
        """The number of the decision that an action makes."""
        levels, states = coordinates[: self.buffers], coordinates[self.buffers :]
        post = self.number((*levels, *self.after(states, action)))
        return np.asarray(post * self.patterns + self.pattern(action))

    @two_stage.keywords("up", "down")
    def masks(self, *states: Any) -> Bools:
        """Fresh masks (..., actions) of the legal actions, given the groups' states."""
        kinds = (group.kind[own] for group, own in zip(self.groups, states, strict=True))
        return np.asarray(self.masks_of_kind(_ravel(list(kinds), self.kinds))).view(bool)

    @two_stage.keywords("up", "down")
    def info_mask(self, *states: Any) -> NDArray[np.int8]:
        """`masks` as Gymnasium's `sample` takes them."""
        return self.masks(*states).view(np.int8)

    @property
    def kinds(self) -> list[int]:
        """How many kinds of state each group has. Together, the groups' kinds fix the mask."""
        return [len(group.legal) for group in self.groups]

    def masks_of_kind(self, kind: Any) -> Any:
        """Fresh masks (..., actions) for the number of the groups' kinds."""
        if self._mask_table is None:
            return self._build_masks(kind)
        return (
            self._mask_table[kind].copy() if type(kind) is int else self._mask_table.take(kind, 0)
        )

    @functools.cached_property
    def _mask_table(self) -> NDArray[np.int8] | None:
        kinds = math.prod(self.kinds)
        return (
            self._build_masks(np.arange(kinds)) if kinds * self.actions <= _MAX_MASK_TABLE else None
        )

    def _build_masks(self, kind: Any) -> NDArray[np.int8]:
        kinds, masks = np.unravel_index(kind, self.kinds), np.ones((*np.shape(kind), 1), bool)
        for g in np.argsort(self.action_strides):
            masks = self.groups[g].legal[kinds[g]][..., :, None] & masks[..., None, :]
            masks = masks.reshape(*np.shape(kind), -1)
        if self.line.crews:  # With bits, a group's kind is its number of jobs.
            free = self.line.crews - np.sum(kinds, axis=0)
            masks &= np.bitwise_count(np.arange(masks.shape[-1])) <= free[..., None]
        return np.tile(masks, self.patterns).view(np.int8)

    @functools.cached_property
    def _configuration_of(self) -> Ints:
        listed = self.configurations
        numbers = np.full(math.prod(self.shape[self.buffers :]), -1)
        numbers[_ravel(list(listed), self.shape[self.buffers :])] = np.arange(listed.shape[1])
        return numbers


def _ravel(indices: Rows, sizes: Sequence[int]) -> Any:
    """As NumPy's ravel_multi_index, but exact for Python's own integers of any size."""
    number = 0
    for index, size in zip(indices, sizes, strict=False):
        number = number * size + (
            index.astype(int) if isinstance(index, np.ndarray) else int(index)
        )
    return number
