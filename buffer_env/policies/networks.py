"""A policy that makes the legal decision whose post-decision state a network values most.

    V(x) = f(f(x @ first) @ second) @ third,        f(z) = (z + sqrt(z ** 2 + 1)) / 2

The inputs x count each group's machines in each condition, mark each stage that can pause as
running or paused, give each buffer's level as a row of ramps, and mark any time of a calendar and
rate of demand. A hidden machine counts with its belief, in a second row of inputs if it is being
inspected. The counts have a constant sum, so the layers need no biases.

A *switch* is a bit of an action. It moves one machine's count in x, so the first layer is computed
once for a state and then only corrected. The search takes the switches in turn, and adds each to
every decision listed so far that has a crew left for it. It values no post-decision state twice.
With up to LISTED distinct decisions, or six switches, it lists them all. Beyond that it is a beam
search: whenever the list outgrows LISTED, only the best few for each number of free crews stay.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from buffer_env.arrays import Floats, Ints
from buffer_env.compiling.kernels import kernel
from buffer_env.dynamics.beliefs import Knowledge, belief_rows
from buffer_env.dynamics.exogenous import Exogenous
from buffer_env.dynamics.layout import Layout
from buffer_env.errors import InputError
from buffer_env.line import Group, Line, LineLike
from buffer_env.policies.copies import Copies
from buffer_env.policies.searching import SearchingPolicy, thin

Singles = NDArray[np.float32]

LARGEST_WEIGHT = 1e6  # No value can then overflow.
LISTED = 32
_KEPT = 4
_WIDE, _NARROW = 128, 16  # The hidden layers. As constants, they let the compiler unroll the loops.
_MOST_RAMPS = 16
_NO_BELIEFS = np.empty((0, 0))

# What a switch does: the input that counts its machine, and that to which it moves the count (the
# same if it can do nothing). The crews that the machine holds, and that the switch takes. For a
# belief: its length, its first row, and 1 if it moves as a whole rather than into one input.
_FROM, _TO, _HOLDS, _TAKES, _BELIEF, _FIRST_ROW, _AS_A_WHOLE = range(7)


def weight_shapes(line: Line) -> list[tuple[int, int]]:
    """The shapes of a network's three matrices, found without building the line's tables."""
    inputs = sum(
        _inputs_of(group, line) * (group.machines if group.hidden else 1)
        for group in line.groups.values()
    )
    inputs += 2 * sum(stage.can_pause for stage in line.stages)
    inputs += sum(min(room, _MOST_RAMPS) for room in line.room)
    inputs += sum(Exogenous(line).shape)
    return [(inputs, _WIDE), (_WIDE, _NARROW), (_NARROW, 1)]


def first_beliefs(line: Line) -> list[tuple[str, int]]:
    """For each hidden machine: its group, and the input at which its belief begins."""
    found = []
    first = 0
    for name, group in line.groups.items():
        for _ in range(group.machines if group.hidden else 1):
            found += [(name, first)] * group.hidden
            first += _inputs_of(group, line)
    return found


def _inputs_of(group: Group, line: Line) -> int:
    inspected = (group.conditions - 1) * bool(group.inspection_cost)
    return group.conditions + 1 + bool(line.crews) + inspected


class NetworkPolicy(SearchingPolicy):
    """Greedy in a network of post-decision values. It needs no table, so any line will do."""

    def __init__(
        self, line: LineLike | Layout, weights: Sequence[ArrayLike], name: str = "network"
    ) -> None:
        super().__init__(line, name)
        given = [np.asarray(matrix) for matrix in weights]
        shapes = weight_shapes(self.line)
        if [matrix.shape for matrix in given] != shapes or not all(
            matrix.dtype.kind == "f" and np.all(np.abs(matrix) <= LARGEST_WEIGHT)
            for matrix in given
        ):
            raise InputError(
                f"A network for this line is three matrices of shapes {shapes}, with entries of "
                f"at most {LARGEST_WEIGHT:g} in size and no NaN."
            )
        self.weights = [np.array(matrix, np.float32, order="C") for matrix in given]
        self._search = DecisionSearch(self.layout)

    def best_bits(self, copies: Copies) -> Ints:
        return self._search(self.weights, copies.observations, copies.knowledge).bits


class Chosen(NamedTuple):
    """For n states: the chosen bits (n,), their post-decision inputs (n, inputs), and max V.

    `greedy` holds the bits that give max V. Without a bonus, they are those that are chosen.
    """

    bits: Ints
    inputs: Singles
    best: Singles
    greedy: Ints


class _Switches(NamedTuple):
    effects: Ints  # By switch and its machine's entry in the observation.
    machine: Ints  # By switch, or -1 for a pause.
    capacities: Ints
    first_level: int  # In the observation.
    first_ramp: int
    crews: int


class DecisionSearch:
    """The search for a line's best decisions, under any weights."""

    def __init__(self, layout: Layout) -> None:
        line = layout.line
        self._layout = layout
        self.switches = layout.bits
        labels = max(len(group.labels) for group in layout.groups)
        effects = np.zeros((layout.bits, labels, _AS_A_WHOLE + 1), np.int64)
        machine = np.full(layout.bits, -1)
        machine[: layout.machines] = range(layout.machines)
        rows = belief_rows(layout)
        first = 0
        for g, (group, keys) in enumerate(zip(layout.groups, layout.parameters, strict=True)):
            shown = np.arange(len(group.labels))
            phases_beyond_grades = keys.conditions - 1 - group.failed_condition
            input_of = first + shown + phases_beyond_grades
            job = np.zeros((len(shown), _AS_A_WHOLE + 1), np.int64)
            if group.hidden:
                input_of[group.works] = first
                job[group.works, _BELIEF] = len(rows[g])
                job[group.works, _FIRST_ROW] = rows[g].start
            job[:, _FROM] = input_of
            job[:, _TO] = input_of[group.started]
            job[:, _HOLDS] = bool(line.crews) * np.isin(group.labels, ("PM", "CM"))
            job[:, _TAKES] = bool(line.crews)
            effects[layout.first[g] : layout.first[g] + group.machines, : len(shown)] = job
            first += _inputs_of(keys, line)
            if g in layout.inspectable:
                bit = layout.first_inspection + layout.inspectable.index(g)
                machine[bit] = layout.first[g]
                job[:, _TO] = np.where(group.works, first - len(rows[g]), input_of)
                job[:, [_TAKES, _AS_A_WHOLE]] = 0, 1
                effects[bit, : len(shown)] = job
        for bit in range(layout.machines, layout.first_inspection):
            effects[bit, 0, [_FROM, _TO]] = first, first + 1
            first += 2
        capacities = np.array(layout.room, np.int64)
        crews = layout.crews if line.crews else 0
        first_level = layout.entries.levels.start
        self._switches = _Switches(effects, machine, capacities, first_level, first, crews)

    def __call__(
        self,
        weights: Sequence[Singles],
        observations: Ints,
        knowledge: Knowledge | None = None,
        bonus: Singles | None = None,
    ) -> Chosen:
        """Choose for valid observations. A `bonus` (n, switches) sways the choice, not `best`."""
        n = len(observations)
        first, second, third = weights
        bonus = np.zeros((n, self.switches), np.float32) if bonus is None else bonus
        beliefs = _NO_BELIEFS if knowledge is None else knowledge.beliefs
        inputs = np.zeros((n, len(first)), np.float32)
        allowed = np.full(n, -1)  # The switches, as bits.
        layout = self._layout
        marked = len(first) - sum(layout.exogenous.shape)
        values = observations[:, layout.entries.exogenous].T
        for value, size in zip(values, layout.exogenous.shape, strict=True):
            inputs[np.arange(n), marked + value] = 1
            marked += size
        if layout.exogenous.jobs_stop:
            allowed[~layout.may_start(layout.split(observations))] <<= layout.machines
        bits, greedy = np.zeros((2, n), np.int64)
        chosen = Chosen(bits, inputs, np.empty(n, np.float32), greedy)
        network = first, second.T.copy(), third
        _choose(self._switches, network, (observations, beliefs, allowed), bonus, chosen)
        return chosen


@kernel(reorder=True)
def _choose(
    switches: _Switches,
    network: tuple[Singles, Singles, Singles],
    states: tuple[Ints, Floats, Ints],
    bonus: Singles,
    chosen: Chosen,
) -> None:
    first = network[0]
    observations, beliefs, allowed = states
    room = 2 * LISTED
    # Of each decision that is listed:
    hidden = np.empty((room, _WIDE), np.float32)  # its first layer,
    bits = np.zeros(room, np.int64)
    free = np.zeros(room, np.int64)  # its free crews,
    swayed = np.zeros(room, np.float32)  # its bonus,
    worth = np.zeros(room, np.float32)  # and its value with that.
    entries = np.zeros(len(switches.machine), np.int64)
    stays = np.empty(room, np.uint32)
    units = np.empty(_WIDE, np.float32)
    change = np.empty(_WIDE, np.float32)
    for i in range(len(observations)):
        x = chosen.inputs[i]
        free[0] = _encode(switches, observations[i], beliefs[:, i], entries, x)
        hidden[0] = 0
        for j in range(len(x)):
            amount = x[j]
            if amount > 0:
                for k in range(_WIDE):
                    hidden[0, k] += amount * first[j, k]
        best = worth[0] = _value(hidden, 0, network, units)
        bits[0] = swayed[0] = 0
        count = 1
        for s in range(len(entries)):
            effect = switches.effects[s, entries[s]]
            if effect[_FROM] == effect[_TO] or not allowed[i] >> s & 1:
                continue
            if count > LISTED:
                count = thin((bits, free, worth), count, _KEPT, LISTED, stays)
                for new, old in enumerate(stays[:count]):
                    swayed[new] = swayed[old]
                    for k in range(_WIDE):
                        hidden[new, k] = hidden[old, k]
            _change_in_first_layer(effect, x, first, change)
            # Of machines in one condition, the first ones start. None that starts is inspected.
            is_twin = s > 0 and switches.effects[s - 1, entries[s - 1], _FROM] == effect[_FROM]
            needed = 1 << s - 1 if is_twin and not effect[_BELIEF] else 0
            barred = 1 << switches.machine[s] if effect[_AS_A_WHOLE] else 0
            for old in range(count):
                if free[old] >= effect[_TAKES] and bits[old] & (needed | barred) == needed:
                    for k in range(_WIDE):
                        hidden[count, k] = hidden[old, k] + change[k]
                    value = _value(hidden, count, network, units)
                    bits[count] = bits[old] | 1 << s
                    free[count] = free[old] - effect[_TAKES]
                    swayed[count] = swayed[old] + bonus[i, s]
                    worth[count] = value + swayed[count]
                    if value > best:
                        best = value
                        chosen.greedy[i] = bits[count]
                    count += 1
        chosen.bits[i] = bits[worth[:count].argmax()]
        chosen.best[i] = best
        for s in range(len(entries)):
            if chosen.bits[i] >> s & 1:
                _move(switches.effects[s, entries[s]], x)


@kernel(inner=True)
def _encode(
    switches: _Switches, observation: Ints, beliefs: Floats, entries: Ints, x: Singles
) -> int:
    """Fill in the counts and ramps of `x`, and each switch's entry. Return the free crews."""
    free = switches.crews
    for s in range(len(entries)):
        entries[s] = observation[switches.machine[s]] if switches.machine[s] >= 0 else 0
        effect = switches.effects[s, entries[s]]
        if effect[_AS_A_WHOLE]:  # An inspection, whose machine is counted already.
            continue
        free -= effect[_HOLDS]
        for k in range(effect[_BELIEF]):
            x[effect[_FROM] + k] = beliefs[effect[_FIRST_ROW] + k]
        x[effect[_FROM]] += effect[_BELIEF] == 0
    position = switches.first_ramp
    for b, capacity in enumerate(switches.capacities):
        ramps = min(capacity, _MOST_RAMPS)
        climbed = observation[switches.first_level + b] * ramps / max(capacity, 1)
        height = min(1.0, 2 / math.sqrt(ramps))  # So that a long buffer weighs no more in x.
        for ramp in range(ramps):
            x[position + ramp] = height * min(max(climbed - ramp, 0.0), 1.0)
        position += ramps
    return free


@kernel(lean=True, reorder=True)
def _change_in_first_layer(effect: Ints, x: Singles, first: Singles, change: Singles) -> None:
    for k in range(_WIDE):
        change[k] = 0
    for j in range(max(effect[_BELIEF], 1)):
        source = effect[_FROM] + j
        target = effect[_TO] + j * effect[_AS_A_WHOLE]
        amount = x[source] if effect[_BELIEF] else np.float32(1)
        for k in range(_WIDE):
            change[k] += amount * (first[target, k] - first[source, k])


@kernel(inner=True)
def _move(effect: Ints, x: Singles) -> None:
    for j in range(max(effect[_BELIEF], 1)):
        amount = x[effect[_FROM] + j] if effect[_BELIEF] else np.float32(1)
        x[effect[_FROM] + j] -= amount
        x[effect[_TO] + j * effect[_AS_A_WHOLE]] += amount


@kernel(lean=True, reorder=True)
def _value(
    hidden: Singles, row: int, network: tuple[Singles, Singles, Singles], units: Singles
) -> float:
    """V, from a first layer. The second matrix is transposed. Four sums at once share each load."""
    _, second, third = network
    for k in range(_WIDE):
        units[k] = _squareplus(hidden[row, k])
    value = zero = np.float32(0)
    for j in range(0, _NARROW, 4):
        a = b = c = d = zero
        for k in range(_WIDE):
            a += units[k] * second[j, k]
            b += units[k] * second[j + 1, k]
            c += units[k] * second[j + 2, k]
            d += units[k] * second[j + 3, k]
        value += _squareplus(a) * third[j, 0] + _squareplus(b) * third[j + 1, 0]
        value += _squareplus(c) * third[j + 2, 0] + _squareplus(d) * third[j + 3, 0]
    return value  # type: ignore[return-value]


@kernel(lean=True, reorder=True)
def _squareplus(z: np.float32) -> np.float32:
    return np.float32(0.5) * (z + np.sqrt(z * z + np.float32(1)))  # type: ignore[no-any-return]
