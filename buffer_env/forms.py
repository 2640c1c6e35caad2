"""The forms in which an agent may act and observe. They translate, and add no physics."""

import functools
import math
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike, NDArray

from buffer_env.arrays import Bools, Ints, Rows
from buffer_env.compiled import kernel
from buffer_env.dynamics.layout import Layout
from buffer_env.errors import InputError, check_choice, format_bytes
from buffer_env.line import LineLike

MAX_MASK_BYTES = 2**28  # Building a mask takes a few times as much.
_MAX_MASK_TABLE = 2**22


class FlatActions:
    """An action is one number, and a mask has an entry for each. See `Layout`.

    In both forms, the first `numbers` whole numbers are actions as they stand, and `flat` checks
    and translates anything else.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout, self.flat = layout, layout.check_action
        self.numbers = self.mask_size = layout.actions
        self.space: spaces.Space[Any] = spaces.Discrete(layout.actions)
        self.masks, self.masks_of_kind = layout.masks, layout.masks_of_kind

    def is_legal(self, states: Rows, actions: Any) -> Any:
        """Whether flat actions (...) are legal in the groups' states."""
        return np.take_along_axis(self.masks(*states), np.asarray(actions)[..., None], -1)[..., 0]


class MachineActions:
    """An action is a bit for each machine, in the observation's order, then one for each pause.

    A mask is as MaskablePPO reads it: entry 2i allows bit i to be 0, which it always does, and
    entry 2i + 1 allows it to be 1. It cannot say that only some of these machines will get a crew.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout, self.size = layout, layout.machines + len(layout.pausable)
        self.space: spaces.Space[Any] = spaces.MultiBinary(self.size)
        self.numbers, self.mask_size = 0, 2 * self.size
        self._weights = 1 << np.arange(self.size)

    def flat(self, given: Any, batch: tuple[int, ...] = ()) -> Any:
        """The flat actions of bits (*batch, size), which are checked."""
        try:
            bits = np.asarray(given)
        except ValueError:
            bits = np.array(None)
        if bits.shape == (*batch, self.size) and bits.dtype.kind in "biuf":
            ones = bits == 1
            if np.count_nonzero(ones) == np.count_nonzero(bits):
                return self.layout.from_bits(ones @ self._weights)
        raise InputError(
            f"Per-machine actions are zeros and ones of shape {(*batch, self.size)}: one for each "
            f"machine, then one for each stage that can pause. This is not: {given!r:.60}."
        )

    def bits(self, actions: ArrayLike) -> NDArray[np.int8]:
        """The bits (..., size) of flat actions (...)."""
        named = self.layout.to_bits(np.asarray(actions))
        return np.asarray(named[..., None] & self._weights > 0, np.int8)

    def is_legal(self, states: Rows, actions: Any) -> Any:
        """Whether flat actions (...) name only machines that can start and will get a crew."""
        layout = self.layout
        asked = layout.to_bits(actions) % (1 << layout.machines)
        free = (layout.line.crews or layout.machines) - layout.jobs(states)
        return (asked & ~sum(layout.startable(states)) == 0) & (np.bitwise_count(asked) <= free)

    def masks(self, *states: Any) -> Bools:
        """Fresh masks (..., 2 size), given the groups' states."""
        layout = self.layout
        return self._masks([g.jobs[own] for g, own in zip(layout.groups, states, strict=True)])

    def masks_of_kind(self, kind: Any) -> NDArray[np.int8]:
        """As `Layout.masks_of_kind`."""
        return self._build(kind) if self._table is None else self._table.take(kind, 0)

    @functools.cached_property
    def _table(self) -> NDArray[np.int8] | None:
        kinds = math.prod(self.layout.kinds)
        return self._build(np.arange(kinds)) if kinds * self.mask_size <= _MAX_MASK_TABLE else None

    def _build(self, kind: Any) -> NDArray[np.int8]:
        pairs = zip(self._jobs_of_kind, np.unravel_index(kind, self.layout.kinds), strict=True)
        return self._masks([jobs[own] for jobs, own in pairs]).view(np.int8)

    @functools.cached_property
    def _jobs_of_kind(self) -> list[Ints]:
        tables = [np.zeros(kinds, int) for kinds in self.layout.kinds]
        for table, group in zip(tables, self.layout.groups, strict=True):
            table[group.kind] = group.jobs
        return tables

    def _masks(self, jobs: list[Any]) -> Bools:
        """The machines under maintenance come first in their group, and the others can start."""
        layout, busy = self.layout, np.sum(jobs, axis=0)
        masks = np.ones((*busy.shape, self.size, 2), bool)
        for group, first, own in zip(layout.groups, layout.first, jobs, strict=True):
            positions = np.arange(group.machines)
            masks[..., first : first + group.machines, 1] = positions >= own[..., None]
        if layout.line.crews:
            masks[..., : layout.machines, 1] &= busy[..., None] < layout.line.crews
        return masks.reshape(*busy.shape, self.mask_size)


class Features:
    """A function from plain observations (..., machines + buffers) to float32 features (..., size).

    First comes each machine's condition, one-hot. Then come shares x, each given as 2x - 1:
    - for each group, the share of its machines that work;
    - for each buffer with level k and capacity K: k / K, log(1 + k) / log(1 + K) and
      log(1 + K - k) / log(1 + K). The logarithms show a long buffer's last few lots at either end;
    - on a line with crews, the share of them that is free.

    >>> Features("paper")([0, 0, 4, 0, 0])[-5:].tolist()
    [1.0, 0.0, -1.0, -1.0, 1.0]
    """

    def __init__(self, line: LineLike | Layout = "paper") -> None:
        self.layout = layout = line if isinstance(line, Layout) else Layout(line)
        self._sizes = np.array(layout.observation_sizes)
        self._groups = np.array([(g.machines, g.failed_condition) for g in layout.groups])
        self._crews = layout.line.crews or 0
        self.indicators = int(self._sizes[: layout.machines].sum())
        self.size = self.indicators + len(layout.groups) + 3 * layout.buffers + bool(self._crews)
        low = np.where(np.arange(self.size) < self.indicators, 0, -1).astype(np.float32)
        self.space = spaces.Box(low, np.ones_like(low))

    def __call__(self, observations: ArrayLike) -> NDArray[np.float32]:
        plain = np.asarray(observations)
        if plain.shape[-1:] == self._sizes.shape and plain.dtype.kind in "iu":
            rows = np.ascontiguousarray(plain, np.int64).reshape(-1, len(self._sizes))
            features = np.zeros((len(rows), self.size), np.float32)
            if _describe(rows, self._sizes, self._groups, self._crews, self.indicators, features):
                return features.reshape(*plain.shape[:-1], self.size)
        raise InputError(
            f"Features are made from plain observations: rows of {len(self._sizes)} integers from "
            f"0 up to {(self._sizes - 1).tolist()}. These are not: {observations!r:.60}."
        )

    def plain(self, features: ArrayLike) -> Ints:
        """The plain observations (..., machines + buffers) whose features these are."""
        given, layout = np.asarray(features, float), self.layout
        ends = np.cumsum(self._sizes[: layout.machines])
        *one_hot, shares = np.split(given, ends, axis=-1)
        fill = shares[..., len(layout.groups) :: 3][..., : layout.buffers]
        levels = np.rint((fill + 1) / 2 * (self._sizes[layout.machines :] - 1)).astype(np.int64)
        return np.concatenate([*(own.argmax(-1, keepdims=True) for own in one_hot), levels], -1)


ActionForm = FlatActions | MachineActions


def choose_forms(
    layout: Layout, actions: str, observations: str, copies: int = 1
) -> tuple[ActionForm, Features | None]:
    """The forms that an environment's arguments name. Plain observations need none."""
    check_choice("form of actions", str(actions), ["flat", "per-machine"])
    check_choice("form of observations", str(observations), ["plain", "features"])
    if actions == "flat" and copies * layout.actions > MAX_MASK_BYTES:
        raise InputError(
            f"The line '{layout.line.name}' has {layout.actions:,} flat actions, so the masks of "
            f"{copies:,} copies would take {format_bytes(copies * layout.actions)} at every step. "
            f'Use actions="per-machine", or at most {MAX_MASK_BYTES // layout.actions:,} copies.'
        )
    form = FlatActions(layout) if actions == "flat" else MachineActions(layout)
    return form, Features(layout) if observations == "features" else None


def observation_space(layout: Layout, features: Features | None) -> spaces.Space[Any]:
    """The space of one copy's observations."""
    return features.space if features else spaces.MultiDiscrete(layout.observation_sizes)


@kernel(lean=True)
def _describe(
    rows: Ints, sizes: Ints, groups: Ints, crews: int, indicators: int, features: Any
) -> bool:
    """Write into `features`, which are 0. Tell whether every row is within `sizes`."""
    for i in range(len(rows)):
        for j in range(len(sizes)):
            if not 0 <= rows[i, j] < sizes[j]:
                return False
        position, hot, share, jobs = 0, 0, indicators, 0
        for g in range(len(groups)):
            machines, failed, working = groups[g, 0], groups[g, 1], 0
            for _ in range(machines):
                condition = rows[i, position]
                features[i, hot + condition] = 1
                working, jobs = working + (condition < failed), jobs + (condition > failed)
                position, hot = position + 1, hot + sizes[position]
            features[i, share], share = 2 * working / machines - 1, share + 1
        for j in range(position, len(sizes)):
            level, room, capacity = rows[i, j], sizes[j] - 1 - rows[i, j], max(sizes[j] - 1, 1)
            scale = 2 / math.log(1 + capacity)
            features[i, share] = 2 * level / capacity - 1
            features[i, share + 1] = math.log(1 + level) * scale - 1
            features[i, share + 2] = math.log(1 + room) * scale - 1
            share += 3
        if crews:
            features[i, share] = 2 * max(crews - jobs, 0) / crews - 1
    return True
