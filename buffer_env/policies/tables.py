"""What every policy of a line has, and a policy as a table by state number."""

from collections.abc import Iterable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from buffer_env.arrays import Floats, Ints, Rows
from buffer_env.dynamics.layout import Layout
from buffer_env.errors import InputError, format_bytes
from buffer_env.line import Line, LineLike
from buffer_env.line.shapes import differences
from buffer_env.policies.compiled import CompiledPolicy
from buffer_env.policies.copies import Player
from buffer_env.policies.stationarity import NoTableError

MAX_TABLE_ENTRIES = 2**27


class Policy:
    """A policy that belongs to a line. Calling it with an observation gives an action.

    Each kind defines `act`, or `start` if it has memory. One that draws does so with the generator
    that it is given, and defines `to_table`.
    """

    side_by_side = True  # Whether it can follow several runs at once.
    has_memory = False  # Whether it needs `Copies.knowledge` even where conditions are known.
    is_pure = False  # Whether it draws nothing and keeps nothing, so that threads may share it.
    is_stock = False  # Whether it is a library's model, which may be asked anything at any time.
    _rng: np.random.Generator | None = None

    def __init__(self, line: LineLike | Layout, name: str) -> None:
        self.layout = line if isinstance(line, Layout) else Layout(line)
        self.line = self.layout.line
        self.name = name

    def __call__(self, observation: ArrayLike, rng: np.random.Generator | None = None) -> int:
        rng = np.random.default_rng(self._rng if rng is None else rng)
        return int(self.act(self.layout.locate(observation), rng))

    def seed(self, seed: int | None) -> Self:
        """Make the draws of later calls `policy(observation)` repeatable. It returns the policy."""
        self._rng = np.random.default_rng(seed)
        return self

    def act(self, coordinates: Rows, rng: np.random.Generator) -> Ints:
        """The actions for the coordinates (see `Layout.split`) of any number of states."""
        raise NotImplementedError

    def start(self, runs: int, rng: np.random.Generator) -> Player:
        """Begin some runs. The result holds whatever the policy remembers of them."""
        return lambda copies: self.act(copies.coordinates, rng)

    def compiled(self) -> CompiledPolicy | None:
        """The policy for compiled code, if it has such a form. Runs then use that."""
        return None

    def to_table(self) -> "PolicyTable":
        """The same policy by state number."""
        check_table_size(self.layout, stochastic=False)
        every = self.layout.every_state()
        actions = np.broadcast_arrays(self.act(every, np.random.default_rng(0)), *every)[0]
        return PolicyTable(self.layout, actions.ravel(), self.name)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name!r} for {self.line.name!r}>"

    def check_fits(self, line: Line) -> None:
        """Refuse a line of another shape. The same shape with other numbers is fine."""
        check_same_shape(self.name, self.line, line)


class PolicyTable(Policy):
    """A policy by state number (see `Layout`).

    `table` holds actions (states,), or if it is `stochastic`, probabilities (states, actions)
    whose rows sum to 1.
    """

    def __init__(self, line: LineLike | Layout, table: ArrayLike, name: str = "table") -> None:
        super().__init__(line, name)
        self.table = _checked_table(self.layout, table)
        self.table.flags.writeable = False
        self.stochastic = self.table.ndim == 2
        self.is_pure = not self.stochastic

    def act(self, coordinates: Rows, rng: np.random.Generator) -> Ints:
        entries = self.table[self.layout.number(coordinates)]
        return draw_from(entries, rng) if self.stochastic else np.asarray(entries)

    def compiled(self) -> CompiledPolicy:
        shape, listed = self.layout.compiled_numbering()
        if not self.stochastic:
            return CompiledPolicy(actions=self.table.copy(), shape=shape, listed=listed)
        sums = self.table.cumsum(axis=1)
        return CompiledPolicy(draws=1, cumulative=sums / sums[:, -1:], shape=shape, listed=listed)

    def to_table(self) -> "PolicyTable":
        return self

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        return np.array(self.table, dtype=dtype, copy=copy)


def check_same_shape(name: str, made_for: Line, line: Line) -> None:
    """Refuse the policy `name` on a line of another shape, without building either one's tables."""
    if found := differences(made_for, line):
        raise InputError(
            f"The policy '{name}' was made for a line with {found}. Use it on a line of its own "
            "shape, or make a policy for this line."
        )


def check_table_size(layout: Layout, stochastic: bool) -> None:
    """Refuse to build a table that is too large, or that would leave out beliefs."""
    if layout.line.hidden:
        raise NoTableError(
            f"The line '{layout.line.name}' has hidden conditions, so a policy may depend on all "
            "that it has seen, and has no table of states. Simulate it, as agents.simulated_score "
            "does."
        )
    entries = layout.states * (layout.actions if stochastic else 1)
    if entries > MAX_TABLE_ENTRIES:
        raise NoTableError(
            f"A table of this policy over {layout.states:,} states has {entries:,} entries and "
            f"needs {format_bytes(8 * entries)}. The limit is {MAX_TABLE_ENTRIES:,} entries. "
            "Simulate the policy, or use a smaller line."
        )


def chances_of_bits(chances: Iterable[Floats]) -> Floats:
    """The chance (..., 2 ** n) of each number whose n bits are independent, and 1 with these."""
    joint = np.ones(1)
    for chance in chances:
        joint = np.concatenate([joint * (1 - chance[..., None]), joint * chance[..., None]], -1)
    return joint


def draw_from(chances: Floats, rng: np.random.Generator) -> Ints:
    """An index (...) for each row of chances (..., n)."""
    sums = chances.cumsum(axis=-1)
    return np.asarray((sums / sums[..., -1:] > rng.random(sums[..., :1].shape)).argmax(axis=-1))


def as_array(numbers: Any) -> NDArray[Any]:
    """A number, list, array or tensor as an array. Anything else gives one of objects."""
    if hasattr(numbers, "detach"):
        tensor = numbers.detach().cpu()
        is_short = tensor.is_floating_point() and tensor.element_size() < 4
        numbers = tensor.float() if is_short else tensor  # NumPy has no bfloat16.
        return np.asarray(numbers.numpy())
    try:
        return np.asarray(numbers)
    except (TypeError, ValueError, RuntimeError):
        return np.array(None)


def _checked_table(layout: Layout, given: Any) -> NDArray[Any]:
    table = as_array(given)
    states = layout.states
    actions = layout.actions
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
    in_16_bits = "float16" in str(getattr(given, "dtype", ""))
    valid = (table >= 0).all(axis=1) & (np.abs(sums - 1) <= (0.01 if in_16_bits else 1e-5))
    if not valid.all():
        state = valid.argmin()
        raise InputError(
            f"The probabilities of state {state} must not be negative and must sum to 1. "
            f"Their sum is {sums[state]:.6g}, and their least is {table[state].min():.6g}."
        )
    # A row that is already exact stays as it is, so a saved table comes back bit for bit.
    return np.ascontiguousarray(table / np.where(np.abs(sums - 1) < 1e-14, 1, sums)[:, None])
