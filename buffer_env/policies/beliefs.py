"""A policy for hidden conditions: a table over the points that lie nearest to the beliefs."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from buffer_env.arrays import Floats, Ints, stack_padded
from buffer_env.compiling.kernels import kernel
from buffer_env.dynamics.beliefs import UNREAD_AFTER_FAILED, belief_rows
from buffer_env.dynamics.group_layout import group_layout
from buffer_env.dynamics.layout import Layout
from buffer_env.errors import InputError
from buffer_env.line import Line, LineLike
from buffer_env.policies.copies import Copies
from buffer_env.policies.searching import SearchingPolicy

# The columns of `_Lookup.groups`, which has a row for each of the line's groups.
_MACHINES, _FIRST, _STATES, _GRADES, _POINTS, _CONDITIONS, _FIRST_BELIEF, _INSPECTION = range(8)


class _Lookup(NamedTuple):
    groups: Ints
    place: Ints  # As `GroupLayout.place`, with points for conditions.
    # A belief b is nearest to the point with the greatest slopes @ (b @ embedding) - offsets.
    embedding: Floats
    slopes: Floats
    offsets: Floats
    table: Ints


def table_size(line: Line, counts: Sequence[int]) -> int:
    """The entries of a table, where the hidden groups have this many points each."""
    points = iter(counts)
    size = Layout(line).blocks
    for group in line.groups.values():
        size *= group.states(bool(line.crews), next(points) + 1 if group.hidden else None)
    return size


class BeliefPolicy(SearchingPolicy):
    """It treats each hidden machine as if its belief were the nearest of some points.

    `points` has a pair for each hidden group: the points (P, K), and an embedding (K, d) in which
    distances are measured. `table` has the bits of an action for each combination of levels and
    groups' states, where the points are the conditions and the machines are sorted by them.
    """

    def __init__(
        self,
        line: LineLike | Layout,
        points: Sequence[tuple[Floats, Floats]],
        table: ArrayLike,
        name: str = "plan",
    ) -> None:
        super().__init__(line, name)
        layout = self.layout
        self.points = list(points)
        self.table = np.array(table, np.int32)
        if self.table.shape != (table_size(self.line, [len(p) for p, _ in points]),) or np.any(
            (self.table < 0) | (self.table >= layout.actions)
        ):
            raise InputError("The table of this policy does not fit its points and its line.")

        groups = []
        places = []
        embeddings = []
        slopes = []
        offsets = []
        remaining = iter(points)
        for g, *_ in layout.named_groups().values():
            keys = layout.parameters[g]
            beliefs, embedding = next(remaining) if keys.hidden else (np.eye(keys.grades),) * 2
            states = group_layout(
                keys.machines, len(beliefs) + 1, bool(self.line.crews), False, keys.has_pm
            )
            first_belief = belief_rows(layout)[g].start if keys.hidden else 0
            inspection = (
                layout.first_inspection + layout.inspectable.index(g) if keys.inspection_cost else 0
            )
            sizes = states.states, keys.grades, len(beliefs), len(embedding) * keys.hidden
            groups.append((keys.machines, layout.first[g], *sizes, first_belief, inspection))
            places.append(states.place)
            embeddings.append(embedding)
            slopes.append(2 * beliefs @ embedding)
            offsets.append(((beliefs @ embedding) ** 2).sum(axis=1))
        stacked = [stack_padded(places), stack_padded(embeddings)]
        stacked += [stack_padded(slopes), stack_padded(offsets)]
        self._lookup = (np.array(groups, np.int64), *stacked, self.table)

    def best_bits(self, copies: Copies) -> Ints:
        assert copies.knowledge is not None
        bits = np.zeros(copies.coordinates.shape[1], np.int64)
        bits += self.layout.block(copies.coordinates)
        _look_up(self._lookup, copies.observations, copies.knowledge.beliefs, bits)
        return bits


@kernel
def _look_up(fields: tuple[Any, ...], observations: Ints, beliefs: Floats, bits: Ints) -> None:
    """Replace each copy's block in `bits` by the bits of its action."""
    lookup = _Lookup(*fields)
    conditions = np.empty((observations.shape[1], len(bits)), np.int64)
    scratch = np.empty((2 + lookup.embedding.shape[2], len(bits)))
    for g, group in enumerate(lookup.groups):
        for m in range(group[_MACHINES]):
            position = group[_FIRST] + m
            if group[_CONDITIONS]:
                belief = beliefs[group[_FIRST_BELIEF] + m * group[_CONDITIONS] :]
                _nearest(lookup, g, belief, scratch, conditions[position])
            for i in range(len(bits)):
                beyond_grades = observations[i, position] - group[_GRADES]
                if not group[_CONDITIONS] or 0 <= beyond_grades < UNREAD_AFTER_FAILED:
                    conditions[position, i] = group[_POINTS] + beyond_grades

    for i in range(len(bits)):
        entry = bits[i]
        for g, group in enumerate(lookup.groups):
            state = 0
            for position in range(group[_FIRST], group[_FIRST] + group[_MACHINES]):
                state = lookup.place[g, state, conditions[position, i]]
            entry = entry * group[_STATES] + state
        bits[i] = _unsorted(lookup.groups, lookup.table[entry], conditions[:, i])


@kernel(inner=True)
def _nearest(lookup: _Lookup, g: int, belief: Floats, scratch: Floats, nearest: Ints) -> None:
    score = scratch[0]
    best = scratch[1]
    embedded = scratch[2:]
    for axis in range(len(embedded)):
        for i in range(len(nearest)):
            embedded[axis, i] = 0
        for condition in range(lookup.groups[g, _CONDITIONS]):
            weight = lookup.embedding[g, condition, axis]
            for i in range(len(nearest)):
                embedded[axis, i] += weight * belief[condition, i]
    for point in range(lookup.groups[g, _POINTS]):
        for i in range(len(nearest)):
            score[i] = -lookup.offsets[g, point]
        for axis in range(len(embedded)):
            slope = lookup.slopes[g, point, axis]
            for i in range(len(nearest)):
                score[i] += slope * embedded[axis, i]
        for i in range(len(nearest)):
            if point == 0 or score[i] > best[i]:
                best[i] = score[i]
                nearest[i] = point


@kernel(inner=True)
def _unsorted(groups: Ints, sorted_bits: int, conditions: Ints) -> int:
    """The table's bits, moved from the machines' ranks to their places."""
    bits = sorted_bits
    for group in groups:
        first = group[_FIRST]
        for m in range(group[_MACHINES] if group[_CONDITIONS] else 0):
            rank = 0
            for other in range(group[_MACHINES]):
                ahead = conditions[first + other] - conditions[first + m]
                rank += ahead > 0 or (ahead == 0 and other < m)
            for base in first, group[_INSPECTION] or first:
                bits = bits & ~(1 << base + m) | (sorted_bits >> base + rank & 1) << base + m
    return bits
