"""A policy that makes the legal decision whose post-decision state a network values most.

    V(x) = f(f(x @ first) @ second) @ third,        f(z) = (z + sqrt(z ** 2 + 1)) / 2

The inputs x count each group's machines in each condition, mark each stage that can pause as
running or paused, and give each buffer's level as a row of ramps. The counts have a constant sum,
so the layers need no biases.

A *switch* is a bit of an action: a job to start, or a pause. It moves one count in x, so the first
layer is computed once for a state and then only corrected. The search takes the switches in turn,
and adds each to every decision listed so far that has a crew left for it. It values no
post-decision state twice. With up to LISTED distinct decisions, or six switches, it lists them all.
Beyond that it is a beam search: whenever the list outgrows LISTED, only the best few for each
number of free crews stay.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from buffer_env.arrays import Ints, Rows
from buffer_env.compiled import kernel
from buffer_env.dynamics.layout import Layout
from buffer_env.errors import InputError
from buffer_env.line import Line, LineLike
from buffer_env.policies.tables import Policy, PolicyTable, table_of_actions

Singles = NDArray[np.float32]

LISTED, _KEPT = 32, 4
_WIDE, _NARROW = 128, 16  # The hidden layers. As constants, they let the compiler unroll the loops.
_MOST_RAMPS = 16
LARGEST_WEIGHT = 1e6  # No value can then overflow.
_ROWS_AT_ONCE = 2**16


def weight_shapes(line: Line) -> list[tuple[int, int]]:
    """The shapes of a network's three matrices, found without building the line's tables."""
    inputs = sum(group.conditions + 1 + bool(line.crews) for group in line.groups.values())
    inputs += 2 * sum(stage.can_pause for stage in line.stages)
    inputs += sum(min(line.lots(own.capacity), _MOST_RAMPS) for own in line.buffers.values())
    return [(inputs, _WIDE), (_WIDE, _NARROW), (_NARROW, 1)]


class Choices(NamedTuple):
    """For n states: the chosen bits (n,), their post-decision inputs (n, inputs), and max V."""

    bits: Ints
    inputs: Singles
    best: Singles


class _Inputs(NamedTuple):
    first: Ints  # By switch: the input of a new machine, or of a stage that runs.
    after: Ints  # By input: where its switch moves a count. Itself, if there is nothing to start.
    crew: Ints  # By input: 1 if a machine there takes a crew.
    capacities: Ints
    crews: int


class DecisionSearch:
    """The search for a line's best decisions, under any weights."""

    def __init__(self, layout: Layout) -> None:
        first: list[int] = []
        after: list[int] = []
        crew: list[bool] = []
        for group in layout.groups:
            first += [len(after)] * group.machines
            after += (len(after) + group.started).tolist()
            crew += [bool(layout.line.crews) and label in ("PM", "CM") for label in group.labels]
        for _ in layout.pausable:
            first += [len(after)]
            after += [len(after) + 1] * 2
            crew += [False] * 2
        capacities = [size - 1 for size in layout.shape[: layout.buffers]]
        tables = (np.array(own, np.int64) for own in (first, after, crew, capacities))
        self._inputs = _Inputs._make([*tables, min(layout.line.crews or 0, layout.machines)])
        self.switches = len(first)

    def __call__(
        self, weights: Sequence[Singles], observations: Ints, bonus: Singles | None = None
    ) -> Choices:
        """Choose for valid observations. A `bonus` (n, switches) sways the choice, not `best`."""
        n, (first, second, third) = len(observations), weights
        bonus = np.zeros((n, self.switches), np.float32) if bonus is None else bonus
        inputs = np.zeros((n, len(first)), np.float32)
        choices = Choices(np.empty(n, np.int64), inputs, np.empty(n, np.float32))
        _choose(self._inputs, first, second.T.copy(), third, observations, bonus, choices)
        return choices


class NetworkPolicy(Policy):
    """Greedy in a network of post-decision values. It needs no table, so any line will do."""

    def __init__(
        self, line: LineLike | Layout, weights: Sequence[ArrayLike], name: str = "network"
    ) -> None:
        super().__init__(line, name)
        given, shapes = [np.asarray(own) for own in weights], weight_shapes(self.line)
        if [own.shape for own in given] != shapes or not all(
            own.dtype.kind == "f" and np.all(np.abs(own) <= LARGEST_WEIGHT) for own in given
        ):
            raise InputError(
                f"A network for this line is three matrices of shapes {shapes}, with entries of "
                f"at most {LARGEST_WEIGHT:g} in size and no NaN."
            )
        self.weights = [np.array(own, np.float32, order="C") for own in given]
        self._search = DecisionSearch(self.layout)

    def act(self, coordinates: Rows, rng: np.random.Generator) -> Ints:
        layout, spread = self.layout, np.broadcast_arrays(*coordinates)
        bits: Ints = np.empty(spread[0].size, np.int64)
        for first in range(0, len(bits), _ROWS_AT_ONCE):
            part = slice(first, first + _ROWS_AT_ONCE)
            observations = layout.observe(*(own.flat[part] for own in spread))
            bits[part] = self._search(self.weights, observations).bits
        bits = bits.reshape(spread[0].shape)
        if layout.thetas:  # Anywhere else, legal bits are the action.
            return np.asarray(layout.legal_action(spread[layout.buffers :], bits))
        return bits

    def to_table(self) -> PolicyTable:
        return table_of_actions(self)


@kernel(reorder=True)
def _choose(
    inputs: _Inputs,
    first: Singles,
    second: Singles,
    third: Singles,
    observations: Ints,
    bonus: Singles,
    choices: Choices,
) -> None:
    # The listed decisions: first layers, bits, free crews, summed bonuses, and values with those.
    hidden = np.empty((2 * LISTED, _WIDE), np.float32)
    bits, free = np.zeros(2 * LISTED, np.int64), np.zeros(2 * LISTED, np.int64)
    swayed, worth = np.zeros(2 * LISTED, np.float32), np.zeros(2 * LISTED, np.float32)
    at, stays = inputs.first.copy(), np.empty(2 * LISTED, np.int64)
    units = np.empty(_WIDE, np.float32)
    for i in range(len(observations)):
        x = choices.inputs[i]
        free[0] = _encode(inputs, observations[i], at, x)
        hidden[0] = 0
        for j in range(len(x)):
            amount = x[j]
            if amount > 0:
                for k in range(_WIDE):
                    hidden[0, k] += amount * first[j, k]
        best = worth[0] = _value(hidden, 0, second, third, units)
        bits[0], swayed[0], listed = 0, 0, 1
        for s in range(len(at)):
            old, new = at[s], inputs.after[at[s]]
            if old == new:
                continue
            if listed > LISTED:
                listed = _thin(free, worth, listed, stays)
                for d in range(listed):
                    c = stays[d]
                    bits[d], free[d], swayed[d], worth[d] = bits[c], free[c], swayed[c], worth[c]
                    for k in range(_WIDE):
                        hidden[d, k] = hidden[c, k]
            # Of machines in one condition, the first ones start.
            twin = 1 << s - 1 if s and at[s - 1] == old else 0
            for c in range(listed):
                if free[c] >= inputs.crew[new] and bits[c] & twin == twin:
                    d, listed = listed, listed + 1
                    for k in range(_WIDE):
                        hidden[d, k] = hidden[c, k] + first[new, k] - first[old, k]
                    value = _value(hidden, d, second, third, units)
                    bits[d], free[d] = bits[c] | 1 << s, free[c] - inputs.crew[new]
                    swayed[d] = swayed[c] + bonus[i, s]
                    worth[d], best = value + swayed[d], max(best, value)
        choices.bits[i], choices.best[i] = bits[worth[:listed].argmax()], best
        for s in range(len(at)):
            if choices.bits[i] >> s & 1:
                x[at[s]] -= 1
                x[inputs.after[at[s]]] += 1


@kernel(lean=True)
def _encode(inputs: _Inputs, observation: Ints, at: Ints, x: Singles) -> int:
    """Fill `x`, which is 0, and say in `at` where each switch counts. Return the free crews."""
    machines, free = len(observation) - len(inputs.capacities), inputs.crews
    for s in range(len(at)):
        at[s] = inputs.first[s] + (observation[s] if s < machines else 0)
        x[at[s]] += 1
        free -= inputs.crew[at[s]]
    position = len(inputs.after)
    for b, capacity in enumerate(inputs.capacities):
        ramps = min(capacity, _MOST_RAMPS)
        climbed = observation[machines + b] * ramps / max(capacity, 1)
        height = min(1.0, 2 / math.sqrt(ramps))  # So that a long buffer weighs no more in x.
        for ramp in range(ramps):
            x[position + ramp] = height * min(max(climbed - ramp, 0.0), 1.0)
        position += ramps
    return free


@kernel(lean=True, reorder=True)
def _value(hidden: Singles, row: int, second: Singles, third: Singles, units: Singles) -> float:
    """V, from a first layer and `second` transposed. Four sums at once share each load."""
    for k in range(_WIDE):
        units[k] = _squareplus(hidden[row, k])
    value = zero = np.float32(0)
    for j in range(0, _NARROW, 4):
        a = b = c = d = zero
        for k in range(_WIDE):
            a, b = a + units[k] * second[j, k], b + units[k] * second[j + 1, k]
            c, d = c + units[k] * second[j + 2, k], d + units[k] * second[j + 3, k]
        value += _squareplus(a) * third[j, 0] + _squareplus(b) * third[j + 1, 0]
        value += _squareplus(c) * third[j + 2, 0] + _squareplus(d) * third[j + 3, 0]
    return value  # type: ignore[return-value]


@kernel(lean=True, reorder=True)
def _squareplus(z: np.float32) -> np.float32:
    return np.float32(0.5) * (z + np.sqrt(z * z + np.float32(1)))  # type: ignore[no-any-return]


@kernel(lean=True)
def _thin(free: Ints, worth: Singles, listed: int, stays: Ints) -> int:
    """Write into `stays` the decisions that go on, at most LISTED, and return how many they are."""
    low = high = free[0]
    for c in range(listed):
        low, high = min(low, free[c]), max(high, free[c])
    most, count = min(_KEPT, LISTED // (high - low + 1)), 0
    for c in range(listed):
        ahead = 0
        for d in range(listed):
            better = (worth[d] > worth[c]) | ((worth[d] == worth[c]) & (d < c))
            ahead += better & (free[d] == free[c])
        if ahead < most:
            stays[count], count = c, count + 1
    return count
