"""Stationary policies as data, and the adapter that turns anything else into them."""

import inspect
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from gymnasium.spaces import MultiDiscrete
from numpy.typing import ArrayLike, NDArray

from buffer_env.arrays import Floats, Ints
from buffer_env.errors import InputError, format_bytes
from buffer_env.layout import Layout
from buffer_env.line import SIDES, Line
from buffer_env.line_files import LineLike

MAX_TABLE_ENTRIES = 2**27
_PREDICT_BATCH_ENTRIES = 2**20


class Predictor(Protocol):
    """An object with Stable-Baselines3's `predict`."""

    def predict(self, observation: Any, /) -> Any:
        """(actions, state) for a batch of observations."""


class Policy:
    """A policy that belongs to a line. Calling it with an observation gives an action.

    A stochastic policy draws with `rng`, or else with fresh entropy.
    """

    def __init__(self, line: LineLike, name: str) -> None:
        self.layout = Layout(line)
        self.line = self.layout.line
        self.name = name

    def __call__(self, observation: ArrayLike, rng: np.random.Generator | None = None) -> int:
        raise NotImplementedError

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name!r} for {self.line.name!r}>"

    def check_fits(self, line: Line) -> None:
        """Refuse a line of another shape. The same shape with other numbers is fine."""
        theirs, ours = _shape(line), _shape(self.line)
        if differences := [f"{k} {v}, not {theirs[k]}" for k, v in ours.items() if v != theirs[k]]:
            raise InputError(
                f"The policy '{self.name}' was made for a line with {'; '.join(differences)}. "
                "Use it on a line of its own shape, or make a policy for this line."
            )


class PolicyTable(Policy):
    """A policy by state number (see `Layout`).

    `table` holds actions (states,), or probabilities (states, actions) whose rows sum to 1.
    """

    def __init__(self, line: LineLike, table: ArrayLike, name: str = "table") -> None:
        super().__init__(line, name)
        self.table = _checked_table(self.layout, np.asarray(table))
        self.table.flags.writeable = False

    @property
    def stochastic(self) -> bool:
        """Whether the table holds probabilities."""
        return self.table.ndim == 2

    def __call__(self, observation: ArrayLike, rng: np.random.Generator | None = None) -> int:
        entry = self.table[self.layout.index(observation)]
        if self.stochastic:
            return int(np.random.default_rng(rng).choice(self.layout.actions, p=entry))
        return int(entry)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        return np.array(self.table, dtype=dtype, copy=copy)


class MachineRule(Policy):
    """A policy under which each machine decides for itself, from its condition and the level.

    `upstream` and `downstream` broadcast to (levels, N - 1): the probability that a working
    machine starts PM. A rule needs no joint table, so it works on lines of any size.
    """

    def __init__(
        self, line: LineLike, upstream: ArrayLike, downstream: ArrayLike, name: str = "rule"
    ) -> None:
        super().__init__(line, name)
        conditions = max(side.conditions for side in self.line.subsystems)
        # By side, level and condition. Machines that are not working have chance 0.
        self.chances = np.zeros((2, self.layout.levels, conditions + 1))
        for i, given in enumerate((upstream, downstream)):
            working = self.chances[i, :, : self.line.subsystems[i].conditions - 1]
            try:
                working[:] = given
            except (TypeError, ValueError):
                raise InputError(f"{SIDES[i]} must broadcast to shape {working.shape}.") from None
        if not np.all((self.chances >= 0) & (self.chances <= 1)):
            raise InputError("A rule's entries must be probabilities, from 0 to 1.")
        self.chances.flags.writeable = False

    @property
    def stochastic(self) -> bool:
        """Whether any machine tosses a coin."""
        return bool(np.any(self.chances % 1))

    def __call__(self, observation: ArrayLike, rng: np.random.Generator | None = None) -> int:
        level, *states = self.layout.locate(observation)
        rng = np.random.default_rng(rng)
        up, down = (
            np.flatnonzero(rng.random(side.machines) < chances[level, side.conditions[state]])
            for side, chances, state in zip(self.layout.sides, self.chances, states, strict=True)
        )
        return self.layout.encode_action(up.tolist(), down.tolist(), observation)

    def local_probabilities(self, side: int, levels: slice = slice(None)) -> Floats:
        """The chance (levels, S, A) of each legal local action of subsystem 0 or 1."""
        layout = self.layout.sides[side]
        chances = self.chances[side, levels][:, layout.conditions]
        states = np.arange(layout.states)
        table = np.zeros((len(chances), layout.states, layout.actions))
        for bits, action in enumerate(layout.action_for):
            starts = bits >> np.arange(layout.machines) & 1
            weight = np.where(starts, chances, 1 - chances).prod(axis=-1)
            table[:, states, layout.applied[:, action]] += weight
        return table

    def to_table(self) -> PolicyTable:
        """The same policy by state number."""
        layout = self.layout
        check_table_size(layout, self.stochastic)
        if self.stochastic:
            up, down = self.local_probabilities(0), self.local_probabilities(1)
            up_action, down_action = layout.split_action(np.arange(layout.actions))
            table = up[:, :, None, up_action] * down[:, None, :, down_action]
            return PolicyTable(self.line, table.reshape(layout.states, -1), self.name)
        local = []
        for side, chances in zip(layout.sides, self.chances, strict=True):
            bits = (chances[:, side.conditions] @ 2 ** np.arange(side.machines)).astype(int)
            local.append(side.applied[np.arange(side.states), side.action_for[bits]])
        actions = layout.join_action(local[0][:, :, None], local[1][:, None, :])
        return PolicyTable(self.line, actions.ravel(), self.name)


PolicyLike = Policy | Callable[[Ints], Any] | Predictor | NDArray[Any] | list[Any]


def tabulate(line: LineLike, policy: PolicyLike) -> PolicyTable:
    """Any policy as a table for this line.

    A callable or `predict` is asked about every state, so it must depend on the state alone.
    """
    layout = Layout(line)
    if isinstance(policy, Policy):
        policy.check_fits(layout.line)
    if isinstance(policy, PolicyTable):
        return policy
    if isinstance(policy, MachineRule):
        return policy.to_table()
    if isinstance(policy, np.ndarray | list):
        return PolicyTable(layout.line, policy)
    ask = batch_actor(layout, policy)
    check_table_size(layout, stochastic=False)
    size = max(1, _PREDICT_BATCH_ENTRIES // layout.actions)
    batches = np.split(np.arange(layout.states), range(size, layout.states, size))
    table = np.concatenate([ask(*np.unravel_index(batch, layout.shape)) for batch in batches])
    again = batches[0][:200]
    if not hasattr(policy, "predict") and np.any(
        ask(*np.unravel_index(again, layout.shape)) != table[again]
    ):
        raise InputError(
            "The policy gave two different actions for one state. For an exact score of a "
            "stochastic policy, pass its probabilities as an array (states, actions)."
        )
    return PolicyTable(layout.line, table, getattr(policy, "__name__", type(policy).__name__))


def batch_actor(layout: Layout, policy: Any) -> Callable[[Ints, Ints, Ints], Ints]:
    """A function from arrays of levels and subsystem states to the policy's checked actions."""
    if not (hasattr(policy, "predict") or callable(policy)):
        raise InputError(
            f"{policy!r:.60} is not a policy. Give a table, a function from observation to action, "
            "or an object with predict. agents.get_policy turns a name or a path into a policy."
        )
    space = getattr(policy, "observation_space", None)
    if isinstance(space, MultiDiscrete) and space.nvec.tolist() != layout.observation_sizes:
        raise InputError(
            f"The model observes {space}, and this line gives {layout.observation_sizes}. "
            "Use it on a line of the shape that it was trained on."
        )
    takes = inspect.signature(policy.predict).parameters if hasattr(policy, "predict") else None

    def ask(level: Ints, up: Ints, down: Ints) -> Ints:
        observations = layout.observe(level, up, down)
        if takes is None:
            actions = [policy(observation) for observation in observations]
        else:
            options: dict[str, Any] = {"deterministic": True} if "deterministic" in takes else {}
            if "action_masks" in takes:
                options["action_masks"] = layout.masks(up, down)
            actions = np.ravel(policy.predict(observations, **options)[0]).tolist()
            if len(actions) != len(observations):
                raise InputError("predict must return (actions, state), an action for each row.")
        return np.array([layout.check_action(action) for action in actions])

    return ask


def _shape(line: Line) -> dict[str, int]:
    shape = {"capacity": line.buffer.capacity}
    for name, side in zip(SIDES, line.subsystems, strict=True):
        shape |= {f"{name} machines": side.machines, f"{name} conditions": side.conditions}
    return shape


def check_table_size(layout: Layout, stochastic: bool) -> None:
    """Refuse to build a table that is too large."""
    entries = layout.states * (layout.actions if stochastic else 1)
    if entries > MAX_TABLE_ENTRIES:
        raise InputError(
            f"A table of this policy over {layout.states:,} states has {entries:,} entries and "
            f"needs {format_bytes(8 * entries)}. The limit is {MAX_TABLE_ENTRIES:,} entries. "
            "Simulate the policy, or use a smaller line."
        )


def _checked_table(layout: Layout, table: NDArray[Any]) -> NDArray[Any]:
    states, actions = layout.states, layout.actions
    if table.shape not in ((states,), (states, actions)) or table.dtype.kind not in "biuf":
        raise InputError(
            f"A policy table for this line holds {states:,} actions, or probabilities of shape "
            f"({states}, {actions}). This one holds {table.dtype} in shape {table.shape}."
        )
    if table.ndim == 1:
        valid = (table >= 0) & (table < actions)
        if table.dtype.kind == "f":
            valid &= np.floor(table) == table
        if not valid.all():
            state = valid.argmin()
            raise InputError(
                f"State {state} has action {table[state]}. Use whole numbers, 0 to {actions - 1}."
            )
        return table.astype(np.int32)
    sums = table.sum(axis=1, dtype=float)
    valid = (table >= 0).all(axis=1) & (np.abs(sums - 1) <= 1e-5)  # Networks give float32.
    if not valid.all():
        state = valid.argmin()
        raise InputError(
            f"The probabilities of state {state} must not be negative and must sum to 1. "
            f"Their sum is {sums[state]:.6g}, and their least is {table[state].min():.6g}."
        )
    # A row that is already exact stays as it is, so a saved table comes back bit for bit.
    return np.ascontiguousarray(table / np.where(np.abs(sums - 1) < 1e-14, 1, sums)[:, None])
