"""The forms in which an agent may act and observe. They translate, and add no physics."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from buffer_env.arrays import Bools, Rows
from buffer_env.caching import cached_property
from buffer_env.dynamics.layout import Layout
from buffer_env.errors import InputError, check_choice, format_bytes

MAX_MASK_BYTES = 2**28  # Building a mask takes a few times as much.
_MAX_TABLE_BYTES = 2**24


class Masks:
    """A function from coordinates to fresh masks (..., entries).

    A mask's *kind* is whether jobs stand still, and the kind of each group's state. It is built
    once for each, if `size` bytes for each will fit.
    """

    def __init__(self, layout: Layout, build: Callable[..., Bools], size: int) -> None:
        self._layout = layout
        self._build = build
        self._kinds = 1 + layout.exogenous.jobs_stop, *layout.kinds
        self._is_tabled = math.prod(self._kinds) * size <= _MAX_TABLE_BYTES

    def __call__(self, *coordinates: Any) -> Bools:
        layout = self._layout
        kind = 1 - layout.may_start(coordinates)
        for group, state in zip(layout.groups, coordinates[layout.axes.groups], strict=True):
            kind = kind * len(group.legal) + group.kind[state]
        return np.asarray(self.of_kind(kind)).view(bool)

    def of_kind(self, kind: Any) -> Any:
        """As int8, by the number of the kind, which the sampler gives."""
        if not self._is_tabled:
            return self._built(kind)
        return self._table[kind].copy() if type(kind) is int else self._table.take(kind, 0)

    @cached_property
    def _table(self) -> NDArray[np.int8]:
        return self._built(np.arange(math.prod(self._kinds)))

    def _built(self, kind: Any) -> NDArray[np.int8]:
        layout = self._layout
        stands, *of_groups = np.unravel_index(kind, self._kinds)
        time = np.where(stands, layout.exogenous.jobs.argmin(), layout.exogenous.jobs.argmax())
        block = *layout.exogenous.join(time, 0), *layout.start[layout.axes.levels]
        states = (group.example[own] for group, own in zip(layout.groups, of_groups, strict=True))
        return self._build(*block, *states).view(np.int8)


class FlatActions:
    """An action is one number, and a mask has an entry for each. See `Layout`.

    In every form, the first `numbers` whole numbers are actions as they stand, and `flat` checks
    and translates anything else.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.space: spaces.Space[Any] = spaces.Discrete(layout.actions)
        self.numbers = layout.actions
        self.flat = layout.check_action
        self.masks = Masks(layout, layout.masks, layout.actions)

    def is_legal(self, coordinates: Rows, actions: Any) -> Any:
        """Whether flat actions (...) are legal."""
        masks = self.masks(*coordinates)
        return np.take_along_axis(masks, np.asarray(actions)[..., None], -1)[..., 0]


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
        self.masks = Masks(layout, self._masks, 8 * self.size)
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

    def is_legal(self, coordinates: Rows, actions: Any) -> Any:
        """Whether flat actions (...) name only what can be done, and jobs that will get a crew."""
        layout = self.layout
        bits = layout.to_bits(actions)
        jobs = bits % (1 << layout.machines)
        free = layout.crews - layout.jobs(coordinates[layout.axes.groups])
        return (bits & ~self._allowed(coordinates, jobs) == 0) & (np.bitwise_count(jobs) <= free)

    def _masks(self, *coordinates: Any) -> Bools:
        allowed = np.asarray(self._allowed(coordinates))
        masks = np.ones((*allowed.shape, self.size, 2), bool)
        masks[..., 1] = allowed[..., None] & self._weights
        return masks.reshape(*allowed.shape, 2 * self.size)

    def _allowed(self, coordinates: Rows, starting: Any = 0) -> Any:
        """The bits that may be 1, where the machines `starting` (as bits) start a job."""
        layout = self.layout
        states = coordinates[layout.axes.groups]
        jobs = sum(layout.startable(coordinates))
        if layout.line.crews:
            jobs = jobs * (layout.jobs(states) < layout.line.crews)
        pauses = layout.patterns - 1 << layout.machines
        return jobs + pauses + layout.open_to_inspection(states, starting)


def flattened(seen: Any) -> Any:
    """Observations with any context in front, where Gymnasium's `FlattenObservation` puts it."""
    return np.concatenate([seen["context"], seen["obs"]], -1) if isinstance(seen, Mapping) else seen


def action_form(layout: Layout, actions: str, copies: int) -> FlatActions | MachineActions:
    """The form that an environment's argument names."""
    check_choice("form of actions", str(actions), ["flat", "per-machine", "multi-discrete"])
    if actions != "flat":
        return MachineActions(layout, multi_discrete=actions == "multi-discrete")
    if copies * layout.actions > MAX_MASK_BYTES:
        raise InputError(
            f"The line '{layout.line.name}' has {layout.actions:,} flat actions, so the masks of "
            f"{copies:,} copies would take {format_bytes(copies * layout.actions)} at every step. "
            f'Use actions="per-machine", or at most {MAX_MASK_BYTES // layout.actions:,} copies.'
        )
    return FlatActions(layout)
