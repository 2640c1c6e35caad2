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

    In every form, the first `numbers` whole numbers are actions as they stand, and `flat` checks
    and translates anything else.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.space: spaces.Space[Any] = spaces.Discrete(layout.actions)
        self.numbers = self.mask_size = layout.actions
        self.flat = layout.check_action
        self.masks = layout.masks
        self.masks_of_kind = layout.masks_of_kind

    def is_legal(self, states: Rows, actions: Any) -> Any:
        """Whether flat actions (...) are legal in the groups' states."""
        return np.take_along_axis(self.masks(*states), np.asarray(actions)[..., None], -1)[..., 0]


class MachineActions:
    """An action is its bits: each machine's job, then each pause, then each paid inspection.

    A mask is as MaskablePPO reads it: entry 2i allows bit i to be 0, which it always does, and
    entry 2i + 1 allows it to be 1. It cannot say that only some of these machines will get a crew,
    or that a machine which starts a job cannot be inspected too.

    The space is `MultiBinary`, or with `multi_discrete` the same choices as `MultiDiscrete`.
    """

    def __init__(self, layout: Layout, multi_discrete: bool = False) -> None:
        self.layout = layout
        self.size = layout.bits
        self.space: spaces.Space[Any] = (
            spaces.MultiDiscrete([2] * self.size)
            if multi_discrete
            else spaces.MultiBinary(self.size)
        )
        self.numbers = 0
        self.mask_size = 2 * self.size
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
            "machine, then one for each stage that can pause and for each paid inspection. This "
            f"is not: {given!r:.60}."
        )

    def bits(self, actions: ArrayLike) -> NDArray[np.int8]:
        """The bits (..., size) of flat actions (...)."""
        named = self.layout.to_bits(np.asarray(actions))
        return np.asarray(named[..., None] & self._weights > 0, np.int8)

    def is_legal(self, states: Rows, actions: Any) -> Any:
        """Whether flat actions (...) name only what can be done, and jobs that will get a crew."""
        layout = self.layout
        bits = layout.to_bits(actions)
        jobs = bits % (1 << layout.machines)
        free = (layout.line.crews or layout.machines) - layout.jobs(states)
        return (bits & ~self._allowed(states, jobs) == 0) & (np.bitwise_count(jobs) <= free)

    def masks(self, *states: Any) -> Bools:
        """Fresh masks (..., 2 size), given the groups' states."""
        allowed = np.asarray(self._allowed(states))
        masks = np.ones((*allowed.shape, self.size, 2), bool)
        masks[..., 1] = allowed[..., None] & self._weights
        return masks.reshape(*allowed.shape, self.mask_size)

    def masks_of_kind(self, kind: Any) -> NDArray[np.int8]:
        """As `Layout.masks_of_kind`."""
        return self._build(kind) if self._table is None else self._table.take(kind, 0)

    @functools.cached_property
    def _table(self) -> NDArray[np.int8] | None:
        kinds = math.prod(self.layout.kinds)
        return self._build(np.arange(kinds)) if kinds * self.mask_size <= _MAX_MASK_TABLE else None

    def _build(self, kind: Any) -> NDArray[np.int8]:
        return self.masks(*self.layout.states_of_kind(kind)).view(np.int8)

    def _allowed(self, states: Rows, starting: Any = 0) -> Any:
        """The bits that may be 1, where the machines `starting` (as bits) start a job."""
        layout = self.layout
        jobs = sum(layout.startable(states))
        if layout.line.crews:
            jobs = jobs * (layout.jobs(states) < layout.line.crews)
        pauses = layout.patterns - 1 << layout.machines
        return jobs + pauses + layout.open_to_inspection(states, starting)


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
    check_choice("form of actions", str(actions), ["flat", "per-machine", "multi-discrete"])
    check_choice("form of observations", str(observations), ["plain", "features"])
    if actions == "flat" and copies * layout.actions > MAX_MASK_BYTES:
        raise InputError(
            f"The line '{layout.line.name}' has {layout.actions:,} flat actions, so the masks of "
            f"{copies:,} copies would take {format_bytes(copies * layout.actions)} at every step. "
            f'Use actions="per-machine", or at most {MAX_MASK_BYTES // layout.actions:,} copies.'
        )
    form: ActionForm = FlatActions(layout)
    if actions != "flat":
        form = MachineActions(layout, multi_discrete=actions == "multi-discrete")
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
