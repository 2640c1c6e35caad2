"""A Gauss-Seidel sweep in the order of wear, as a preconditioner for slow lines.

Wear and the start of a job only raise a configuration's number. So with U for the slow moves that
lower none, I - U is block triangular, and one pass from the highest configuration down solves it.
Within a configuration the level just drifts: each node has one successor, and following it is
exact. What remains for the Krylov method is the chain from one finished job to the next.
"""

import functools
from collections.abc import Callable

import numpy as np

from exact_solver.algorithms.protocols import Preconditioner
from exact_solver.factored.expectation import Expectation
from exact_solver.factored.slow_moves import SlowMoves
from exact_solver.numerics import Floats, Ints, kernel


def precondition(
    moves: SlowMoves, nodes: Expectation, node_of: Ints, discount: Floats
) -> Preconditioner:
    """(I - diag(discount) U)^-1, under the policy that takes each state to `node_of`."""
    configurations, patterns, levels = moves.stays.shape
    numbers, count = np.asarray(nodes.nodes), len(discount)
    # The sweep has its own order. NumPy sorts small integers by their digits, in linear time.
    key = (numbers % (configurations * patterns)).astype(
        np.min_scalar_type(moves.stays.size // levels)
    )
    by_configuration, position = np.argsort(key, kind="stable"), np.empty(count, np.uint32)
    position[by_configuration] = np.arange(count)
    level, within = np.divmod(numbers[by_configuration], configurations * patterns)
    configuration, node_of = within // patterns, position.take(node_of.reshape(levels, -1).T)

    # U by rows. The first entry of each is for staying.
    start, size = np.zeros(count + 1, np.uint32), count * (1 + moves.target[0].size)
    matrix = start, np.empty(size, np.uint32), np.empty(size)
    _list_moves(*moves, node_of, within, configuration, level, discount[by_configuration], *matrix)
    order, scale = np.empty(2 * count, np.uint32), np.ones(2 * count)
    depth, path = np.zeros((2, count), np.int64)
    order = order[: _order(configuration, *matrix, depth, path, order, scale)]

    def apply(sweep: Callable[..., None], vector: Floats) -> Floats:
        result = np.zeros(count)
        sweep(order, scale, *matrix, vector.take(by_configuration), result)
        return result.take(position)

    return Preconditioner(functools.partial(apply, _sweep), functools.partial(apply, _sweep_back))


@kernel(lean=True)
def _list_moves(
    changed: Ints,
    ratio: Floats,
    row: Ints,
    stays: Floats,
    next_level: Ints,
    node_of: Ints,
    within: Ints,
    configuration: Ints,
    level: Ints,
    discount: Floats,
    start: Ints,
    target: Ints,
    chance: Floats,
) -> None:
    entry = 0
    for j in range(len(discount)):
        c, k, first = configuration[j], level[j], entry
        pattern = within[j] - c * stays.shape[1]
        following, staying = next_level[c, pattern, k], discount[j] * stays[c, pattern, k]
        target[first], chance[first] = node_of[c, following], staying
        entry += 1
        for g in range(changed.shape[1]):
            for e in range(changed.shape[2]):
                if changed[c, g, e] < 0:
                    break
                node = node_of[changed[c, g, e], following]
                own = staying * ratio[g, e, row[g, c, pattern, k]]
                if node == target[first]:  # A job ends, and the next starts at once.
                    chance[first] += own
                elif configuration[node] > c and own > 0:
                    target[entry], chance[entry] = node, own
                    entry += 1
        start[j + 1] = entry


@kernel(lean=True)
def _order(
    configuration: Ints,
    start: Ints,
    target: Ints,
    chance: Floats,
    depth: Ints,
    path: Ints,
    order: Ints,
    scale: Floats,
) -> int:
    """List the nodes so that each comes after its successor, and count the steps.

    A cycle is passed twice. The first pass ends at the node where it was entered, whose value then
    only lacks the factor 1 / (1 - the chance of going round).
    """
    steps = 0
    for first in range(len(configuration) - 1, -1, -1):
        node, length = first, 0
        while depth[node] == 0 and configuration[node] == configuration[first]:
            path[length], depth[node] = node, length + 1
            node, length = int(np.int64(target[start[node]])), length + 1
        if depth[node] > 0:
            around = 1.0
            for i in range(length - 1, depth[node] - 2, -1):
                order[steps], around = path[i], around * chance[start[path[i]]]
                steps += 1
            scale[steps - 1] = 1 / (1 - around)
        for i in range(length - 1, -1, -1):
            depth[path[i]] = -1
            if path[i] != node:
                order[steps] = path[i]
                steps += 1
    return steps


@kernel(lean=True)
def _sweep(
    order: Ints, scale: Floats, start: Ints, target: Ints, chance: Floats, rhs: Floats, x: Floats
) -> None:
    for step in range(len(order)):
        i = order[step]
        total = rhs[i]
        for e in range(start[i], start[i + np.uint32(1)]):
            total += chance[e] * x[target[e]]
        x[i] = total * scale[step]


@kernel(lean=True)
def _sweep_back(
    order: Ints, scale: Floats, start: Ints, target: Ints, chance: Floats, rhs: Floats, x: Floats
) -> None:
    """The steps of `_sweep` transposed, and in reverse. It uses up `rhs`."""
    for step in range(len(order) - 1, -1, -1):
        i = order[step]
        total, rhs[i] = rhs[i] * scale[step], 0.0
        x[i] += total
        for e in range(start[i], start[i + np.uint32(1)]):
            rhs[target[e]] += chance[e] * total
