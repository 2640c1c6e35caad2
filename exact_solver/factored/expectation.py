"""E and its transpose for a factored process, without the joint matrix.

E h applies each group's rows along that group's axis of h, one group after the other. Nodes that
share their next level and their first rows share those steps, so the steps form a tree, which is
worked through a layer at a time. A good policy uses a fraction of the nodes, and the tree shrinks
with it.
"""

import math
from typing import NamedTuple

import numpy as np

from exact_solver.factored.factors import Factors, distinct
from exact_solver.numerics import Floats, Ints, kernel


class Layer(NamedTuple):
    """Result j is row[j] of a group's matrix, applied to result parent[j] of the layer before."""

    start: Ints
    target: Ints
    chance: Floats
    parent: Ints
    row: Ints


class Expectation:
    """For some `nodes` of a process, which it numbers from 0 in their order."""

    def __init__(self, factors: Factors, nodes: Ints | slice) -> None:
        self.factors, self.nodes = factors, nodes
        self.next_level = factors.next_level[nodes]
        # By rows: indexing along the second axis gives columns, and kernels would compile twice.
        self.row = factors.row[:, nodes] if isinstance(nodes, slice) else factors.row.take(nodes, 1)
        self.layers, self.shapes = [], []
        parent, parents, sizes = self.next_level, factors.levels, factors.configuration.shape
        for g, group in enumerate(factors.groups):
            self.shapes.append((parents, sizes[g], math.prod(sizes[g + 1 :])))
            if g == len(sizes) - 1:
                self.layers.append(Layer(*group.rows, parent, self.row[g]))
            else:
                count = len(group.post)
                steps, parent = distinct(parent * count + self.row[g], parents * count)
                self.layers.append(Layer(*group.rows, *np.divmod(steps, count)))
                parents = len(steps)
        self._has_gaps = factors.states < factors.levels * factors.configuration.size

    def of_values(self, state_values: Floats) -> Floats:
        """E h, from (states,) to (nodes,)."""
        factors, values = self.factors, state_values
        if self._has_gaps:  # No row leads to a gap, so any value will do there.
            values = values.reshape(factors.levels, -1).take(factors.configuration, 1)
        for layer, shape in zip(self.layers, self.shapes, strict=True):
            source, values = values.reshape(shape), np.empty((len(layer.row), shape[2]))
            _gather(*layer, source, values)
        return values.ravel()

    def of_mass(self, node_mass: Floats) -> Floats:
        """nu E, from (nodes,) to (states,)."""
        factors, mass = self.factors, node_mass
        for layer, shape in zip(self.layers[::-1], self.shapes[::-1], strict=True):
            source, mass = mass.reshape(-1, shape[2]), np.zeros(shape)
            _scatter(*layer, source, mass)
        if self._has_gaps:
            mass = mass.reshape(factors.levels, -1).take(factors.combination, 1)
        return mass.ravel()


@kernel(lean=True, reorder=True)
def _gather(
    start: Ints, target: Ints, chance: Floats, parent: Ints, row: Ints, source: Floats, out: Floats
) -> None:
    for j in range(len(row)):
        p, r = np.uint64(parent[j]), np.uint64(row[j])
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
            a, b, c, d = chance[q, 0], chance[q, 1], chance[q, 2], chance[q, 3]
            s, t, u, v = target[q, 0], target[q, 1], target[q, 2], target[q, 3]
            first = q == start[r]
            for i in range(out.shape[1]):
                total = a * source[p, s, i] + b * source[p, t, i]
                total += c * source[p, u, i] + d * source[p, v, i]
                out[j, i] = total if first else out[j, i] + total


@kernel(lean=True, reorder=True)
def _scatter(
    start: Ints, target: Ints, chance: Floats, parent: Ints, row: Ints, source: Floats, out: Floats
) -> None:
    for j in range(len(row)):
        p, r = np.uint64(parent[j]), np.uint64(row[j])
        if source.shape[1] == 1 and source[j, 0] == 0:
            continue
        for q in range(start[r], start[r + np.uint64(1)]):
            for e in range(4):
                weight, state = chance[q, e], target[q, e]
                if source.shape[1] == 1:
                    out[p, state, 0] += weight * source[j, 0]
                else:
                    for i in range(source.shape[1]):
                        out[p, state, i] += weight * source[j, i]
