"""How a line's states and actions are numbered, read and described."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from buffer_env.arrays import Bools, Ints
from buffer_env.errors import InputError, whole_number
from buffer_env.line import SIDES
from buffer_env.line_files import LineLike, load_line
from buffer_env.subsystem_layout import subsystem_layout

_MAX_MASK_TABLE = 2**24


class Layout:
    """Encode, decode and describe the states and actions of a line.

    An *observation* is the upstream conditions, the downstream conditions (each worst first and
    counted from 0) and the buffer level. A *state number* indexes policy tables and biases; the
    start state is 0.

    >>> layout = Layout("paper")
    >>> observation = layout.encode_state(upstream="3,1", downstream="2,PM", level=4)
    >>> observation.tolist()
    [2, 0, 5, 1, 4]
    >>> action = layout.encode_action(upstream=[0], observation=observation)
    >>> action, layout.describe_action(action, observation)
    (16, 'upstream: 3 start PM, 1 run | downstream: PM continue, 2 run')
    """

    def __init__(self, line: LineLike = "paper") -> None:
        self.line = load_line(line)
        paper_actions = all(side.machines == 2 for side in self.line.subsystems)
        self.sides = up, down = tuple(
            subsystem_layout(side.machines, side.conditions, paper_actions)
            for side in self.line.subsystems
        )
        self.upstream, self.downstream = up, down
        self.levels = self.line.buffer.capacity + 1
        self.shape = (self.levels, up.states, down.states)
        self.states = self.levels * up.states * down.states
        self.actions = up.actions * down.actions
        self.action_strides = (down.actions, 1) if paper_actions else (1, up.actions)

    def __reduce__(self) -> tuple[Any, ...]:
        return Layout, (self.line,)

    @property
    def observation_sizes(self) -> list[int]:
        """How many values each entry of an observation takes."""
        sizes = [len(side.labels) for side in self.sides for _ in range(side.machines)]
        return [*sizes, self.levels]

    def encode_state(self, upstream: str, downstream: str, level: int) -> Ints:
        """The observation for conditions in the paper's labels (1, 2, ..., D, PM), in any order."""
        return np.array(
            [
                *self.upstream.parse(upstream, "upstream"),
                *self.downstream.parse(downstream, "downstream"),
                whole_number("level", level, 0, self.levels - 1),
            ]
        )

    def describe_state(self, observation: ArrayLike) -> str:
        """An observation in the paper's labels."""
        level, up, down = self.locate(observation)
        return (
            f"upstream {self.upstream.describe(up)} | buffer {level}/{self.levels - 1} | "
            f"downstream {self.downstream.describe(down)}"
        )

    def index(self, observation: ArrayLike) -> int:
        """The state number of an observation."""
        level, up, down = self.locate(observation)
        return (level * self.upstream.states + up) * self.downstream.states + down

    def observation(self, index: ArrayLike) -> Ints:
        """The observations (..., machines + 1) of state numbers (...)."""
        numbers = np.asarray(index)
        if numbers.dtype.kind not in "iu" or np.any((numbers < 0) | (numbers >= self.states)):
            raise InputError(
                f"State numbers are whole, from 0 to {self.states - 1}: not {index!s}."
            )
        return self.observe(*np.unravel_index(numbers, self.shape))

    def encode_action(
        self,
        upstream: Sequence[int] = (),
        downstream: Sequence[int] = (),
        observation: ArrayLike | None = None,
    ) -> int:
        """The action that starts PM on the machines at these positions (0 is the worst).

        With an observation, it is the legal action that has this meaning there.
        """
        local = []
        for name, side, positions in zip(SIDES, self.sides, (upstream, downstream), strict=True):
            chosen = {whole_number(f"{name} position", i, 0, side.machines - 1) for i in positions}
            local.append(side.action_for[sum(1 << i for i in chosen)])
        if observation is not None:
            _, up, down = self.locate(observation)
            local = [self.upstream.applied[up, local[0]], self.downstream.applied[down, local[1]]]
        return int(self.join_action(*local))

    def decode_action(self, action: int) -> tuple[list[int], list[int]]:
        """The upstream and the downstream positions that an action asks PM for."""
        local = self.split_action(self.check_action(action))
        up, down = (
            [i for i in range(side.machines) if side.asks[own] >> i & 1]
            for side, own in zip(self.sides, local, strict=True)
        )
        return up, down

    def describe_action(self, action: int, observation: ArrayLike) -> str:
        """What each machine does when the action is taken in this state."""
        _, *states = self.locate(observation)
        parts = []
        for name, side, state, asked in zip(
            SIDES, self.sides, states, self.decode_action(action), strict=True
        ):
            compulsory = {"D": "repair", "PM": "continue"}
            machines = (
                f"{label} {compulsory.get(label, 'start PM' if i in asked else 'run')}"
                for i, label in enumerate(side.describe(state).split(","))
            )
            parts.append(f"{name}: {', '.join(machines)}")
        return " | ".join(parts)

    def action_mask(self, observation: ArrayLike) -> Bools:
        """Which actions (actions,) are legal in this state."""
        _, up, down = self.locate(observation)
        return self.masks(up, down)

    # The methods below work on a level and two subsystem state numbers, or on arrays of them.

    def locate(self, observation: ArrayLike) -> tuple[int, int, int]:
        """The level, upstream state and downstream state of an observation, which is checked."""
        sizes = self.observation_sizes
        try:
            values = np.asarray(observation, dtype=float)
            valid = values.shape == (len(sizes),) and all(
                0 <= value < size and value.is_integer()
                for value, size in zip(values.tolist(), sizes, strict=True)
            )
        except (TypeError, ValueError, OverflowError):
            valid = False
        if not valid:
            raise InputError(
                f"{observation!r} is not a state of this line. Give {len(sizes)} whole numbers "
                f"from 0 up to {[size - 1 for size in sizes]}: the upstream conditions, the "
                "downstream conditions and the buffer level."
            )
        level, up, down = self.split(values.astype(int))
        return int(level), int(up), int(down)

    def split(self, observations: Ints) -> tuple[Ints, Ints, Ints]:
        """As `locate`, for observations (..., machines + 1) that are known to be valid."""
        up, down = np.split(observations[..., :-1], [self.upstream.machines], axis=-1)
        return observations[..., -1], self.upstream.index(up), self.downstream.index(down)

    def observe(self, level: Any, up: Any, down: Any) -> Ints:
        """Fresh observations (..., machines + 1)."""
        parts = self.upstream.conditions[up], self.downstream.conditions[down]
        return np.concatenate([*parts, np.asarray(level)[..., None]], axis=-1, dtype=np.int64)

    def masks(self, up: Any, down: Any) -> Bools:
        """Fresh masks (..., actions) of the legal actions."""
        if self._mask_table is None:
            return self._joint_masks(self.upstream.kind[up], self.downstream.kind[down])
        table, up_rows, down_rows = self._mask_table
        masks: Bools = table.take(up_rows.take(up) + down_rows.take(down), 0).view(bool)
        return masks

    def info_mask(self, up: int, down: int) -> NDArray[np.int8]:
        """One fresh mask as Gymnasium's `sample` takes it, in a third of the time of `masks`."""
        if self._mask_table is None:
            return self.masks(up, down).view(np.int8)
        table, up_rows, down_rows = self._mask_table
        mask: NDArray[np.int8] = table[up_rows.item(up) + down_rows.item(down)].copy()
        return mask

    def check_action(self, action: Any) -> int:
        """The action as an int, refused if it is out of range."""
        if isinstance(action, np.ndarray) and action.size == 1:
            action = action.item()
        return whole_number("An action", action, 0, self.actions - 1)

    def split_action(self, action: Any) -> tuple[Any, Any]:
        """The upstream and downstream local actions: the paper's thetas, or bits."""
        up, down = self.action_strides
        return action // up % self.upstream.actions, action // down % self.downstream.actions

    def join_action(self, up: Any, down: Any) -> Any:
        """The inverse of `split_action`."""
        return up * self.action_strides[0] + down * self.action_strides[1]

    @functools.cached_property
    def _mask_table(self) -> tuple[NDArray[np.int8], Ints, Ints] | None:
        """The masks for each pair of kinds, and each state's part of the row number.

        None if there are too many actions to keep them.
        """
        kinds = len(self.upstream.legal), len(self.downstream.legal)
        if kinds[0] * kinds[1] * self.actions > _MAX_MASK_TABLE:
            return None
        table = self._joint_masks(*np.indices(kinds).reshape(2, -1))
        return table.view(np.int8), self.upstream.kind * kinds[1], self.downstream.kind

    def _joint_masks(self, up_kind: Any, down_kind: Any) -> Bools:
        slow, fast = self.upstream.legal[up_kind], self.downstream.legal[down_kind]
        if self.action_strides[0] == 1:
            slow, fast = fast, slow
        masks: Bools = (slow[..., :, None] & fast[..., None, :]).reshape(*slow.shape[:-1], -1)
        return masks
