"""E and its transpose for a factored process, without the joint matrix.

E h applies each group's rows along that group's axis of h, one group after the other. Decisions
that share their next level and their first rows share those steps, so the steps form a tree, which
is worked through a layer at a time. A good policy uses a fraction of the decisions, and the tree
shrinks with it.
"""

import math
from typing import NamedTuple

import numpy as np

from exact_solver.factored.factors import QUAD, Factors, distinct
from exact_solver.numerics import Floats, Ints, kernel


class Layer(NamedTuple):
    """Result j is row[j] of a group's `Rows`, applied to result parent[j] of the layer before."""

    start: Ints
    target: Ints
    chance: Floats
    parent: Ints
    row: Ints


class Expectation:
    """For some `decisions` of a process, which it numbers from 0 in their order."""

    def __init__(self, factors: Factors, decisions: Ints | slice) -> None:
        self.decisions = decisions
        self.next_level = factors.next_level[decisions]
        # Indexing along the second axis would give columns, and kernels would compile twice.
        self.row = factors.row if isinstance(decisions, slice) else factors.row.take(decisions, 1)
        self._factors = factors
        self._has_gaps = factors.states < factors.levels * factors.configuration.size

        self._layers = []
        self._shapes = []  # Of each layer's input: (parents, the group's axis, the later axes).
        sizes = factors.configuration.shape
        parent = self.next_level
        parents = factors.levels
        for g, group in enumerate(factors.groups):
            self._shapes.append((parents, sizes[g], math.prod(sizes[g + 1 :])))
            if g == len(sizes) - 1:
                self._layers.append(Layer(*group.rows, parent, self.row[g]))
            else:
                rows = len(group.post)
                steps, parent = distinct(parent * rows + self.row[g], parents * rows)
                self._layers.append(Layer(*group.rows, *np.divmod(steps, rows)))
                parents = len(steps)

    def of_values(self, values: Floats) -> Floats:
        """E h, from (states,) to (decisions,)."""
        if self._has_gaps:  # No row leads to a gap, so any value will do there.
            values = values.reshape(self._factors.levels, -1).take(self._factors.configuration, 1)
        for layer, shape in zip(self._layers, self._shapes, strict=True):
            result = np.empty((len(layer.row), shape[2]))
            _gather(layer, values.reshape(shape), result)
            values = result
        return values.ravel()

    def of_mass(self, mass: Floats) -> Floats:
        """nu E, from (decisions,) to (states,)."""
        for layer, shape in zip(self._layers[::-1], self._shapes[::-1], strict=True):
            result = np.zeros(shape)
            _scatter(layer, mass.reshape(-1, shape[2]), result)
            mass = result
        if self._has_gaps:
            mass = mass.reshape(self._factors.levels, -1).take(self._factors.combination, 1)
        return mass.ravel()


@kernel(lean=True, reorder=True)
def _gather(layer: Layer, source: Floats, out: Floats) -> None:
    start, target, chance, parent, row = layer
    for j in range(len(row)):
        p = np.uint64(parent[j])
        r = np.uint64(row[j])
        if out.shape[1] == 1:  # The last layer has no vectors left to work along.
            total = 0.0
            for q in range(start[r], start[r + np.uint64(1)]):
                total += (
                    chance[q, 0] * source[p, target[q, 0], 0]
                    + chance[q, 1] * source[p, target[q, 1], 0]
                    + chance[q, 2] * source[p, target[q, 2], 0]
                    + chance[q, 3] * source[p, target[q, 3], 0]
                )
            out[j, 0] = total
            continue
        for q in range(start[r], start[r + np.uint64(1)]):
            # The quad is loaded once, because the compiler cannot know that `out` leaves it alone.
            chances = chance[q, 0], chance[q, 1], chance[q, 2], chance[q, 3]
            states = target[q, 0], target[q, 1], target[q, 2], target[q, 3]
            first = q == start[r]
            for i in range(out.shape[1]):
                total = (
                    chances[0] * source[p, states[0], i]
                    + chances[1] * source[p, states[1], i]
                    + chances[2] * source[p, states[2], i]
                    + chances[3] * source[p, states[3], i]
                )
                out[j, i] = total if first else out[j, i] + total


@kernel(lean=True, reorder=True)
def _scatter(layer: Layer, source: Floats, out: Floats) -> None:
    start, target, chance, parent, row = layer
    for j in range(len(row)):
        if source.shape[1] == 1 and source[j, 0] == 0:
            continue
        p = np.uint64(parent[j])
        r = np.uint64(row[j])
        for q in range(start[r], start[r + np.uint64(1)]):
            for e in range(QUAD):
                weight = chance[q, e]
                state = target[q, e]
                if source.shape[1] == 1:
                    out[p, state, 0] += weight * source[j, 0]
                else:
                    for i in range(source.shape[1]):
                        out[p, state, i] += weight * source[j, i]
