"""A Gauss-Seidel sweep in the order of wear, as a preconditioner for slow lines.

Wear and the start of a job only raise a configuration's number. So with U for the slow moves that
lower none, I - U is block triangular, and one pass from the highest configuration down solves it.
Within a configuration the level just drifts: each decision has one successor, and following it is
exact. What remains for the Krylov method is the chain from one finished job to the next.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from buffer_env.arrays import Floats, Ints
from buffer_env.compiling.kernels import kernel
from exact_solver.algorithms.protocols import Preconditioner
from exact_solver.factored.slow_moves import SlowMoves


class _Decisions(NamedTuple):
    """A chain's decisions, numbered in the order of their configurations."""

    configuration: Ints
    pattern: Ints
    level: Ints
    discount: Floats
    of_state: Ints  # (configurations, levels) the policy's decision.


class _Matrix(NamedTuple):
    """U by rows. The first entry of each is for staying."""

    start: Ints
    target: Ints
    chance: Floats


class _Steps(NamedTuple):
    """The decisions in the order of the sweep, and a factor for each result."""

    order: Ints
    scale: Floats


def precondition(
    moves: SlowMoves, chosen: Ints | slice, decision_of: Ints, discount: Floats
) -> Preconditioner:
    """(I - diag(discount) U)^-1, under the policy that takes each state to `decision_of`."""
    configurations, patterns, levels = moves.stays.shape
    count = len(discount)
    level = np.asarray(chosen) // (configurations * patterns)  # Far quicker than divmod.
    within = np.asarray(chosen) - level * (configurations * patterns)
    # NumPy sorts small integers by their digits, in linear time.
    key = within.astype(np.min_scalar_type(configurations * patterns))
    by_configuration = np.argsort(key, kind="stable")
    position = np.empty(count, np.intp)
    position[by_configuration] = np.arange(count)
    within = within[by_configuration]
    configuration = within // patterns
    decisions = _Decisions(
        configuration,
        within - configuration * patterns,
        level[by_configuration],
        discount[by_configuration],
        of_state=position.astype(np.uint32)[decision_of].reshape(levels, -1).T.copy(),
    )

    entries = count * (1 + moves.target[0].size)
    matrix = _Matrix(
        np.zeros(count + 1, np.uint32), np.empty(entries, np.uint32), np.empty(entries)
    )
    _list_moves(moves, decisions, matrix)
    room = _Steps(np.empty(2 * count, np.uint32), np.ones(2 * count))
    depth, path = np.zeros((2, count), np.int64)
    length = _order(configuration, matrix, depth, path, room)
    steps = _Steps(room.order[:length], room.scale[:length])

    def apply(sweep: Callable[..., None], vector: Floats) -> Floats:
        result = np.zeros(count)
        sweep(steps, matrix, vector.take(by_configuration), result)
        return result.take(position)

    return Preconditioner(functools.partial(apply, _sweep), functools.partial(apply, _sweep_back))


@kernel(lean=True)
def _list_moves(moves: SlowMoves, decisions: _Decisions, matrix: _Matrix) -> None:
    start, target, chance = matrix
    entry = 0
    for j in range(len(decisions.level)):
        c = decisions.configuration[j]
        p = decisions.pattern[j]
        k = decisions.level[j]
        next_level = moves.next_level[c, p, k]
        staying = decisions.discount[j] * moves.stays[c, p, k]
        first = entry
        target[first] = decisions.of_state[c, next_level]
        chance[first] = staying
        entry += 1
        for g in range(moves.target.shape[1]):
            for e in range(moves.target.shape[2]):
                if moves.target[c, g, e] < 0:
                    break
                following = decisions.of_state[moves.target[c, g, e], next_level]
                changing = staying * moves.ratio[g, e, moves.row[g, c, p, k]]
                if following == target[first]:  # A job ends, and the next starts at once.
                    chance[first] += changing
                elif decisions.configuration[following] > c and changing > 0:
                    target[entry] = following
                    chance[entry] = changing
                    entry += 1
        start[j + 1] = entry


@kernel(lean=True)
def _order(configuration: Ints, matrix: _Matrix, depth: Ints, path: Ints, steps: _Steps) -> int:
    """List the decisions so that each comes after its successor, and count the steps.

    A cycle is passed twice. The first pass ends at the decision where it was entered, whose value
    then only lacks the factor 1 / (1 - the chance of going round). `depth` and `path` are scratch.
    """
    start, target, chance = matrix
    count = 0
    for first in range(len(configuration) - 1, -1, -1):
        decision = first
        length = 0
        while depth[decision] == 0 and configuration[decision] == configuration[first]:
            path[length] = decision
            length += 1
            depth[decision] = length
            decision = int(np.int64(target[start[decision]]))
        if depth[decision] > 0:
            around = 1.0
            for i in range(length - 1, depth[decision] - 2, -1):
                around *= chance[start[path[i]]]
                steps.order[count] = path[i]
                count += 1
            steps.scale[count - 1] = 1 / (1 - around)
        for i in range(length - 1, -1, -1):
            depth[path[i]] = -1
            if path[i] != decision:
                steps.order[count] = path[i]
                count += 1
    return count


@kernel(lean=True)
def _sweep(steps: _Steps, matrix: _Matrix, rhs: Floats, x: Floats) -> None:
    start, target, chance = matrix
    for step in range(len(steps.order)):
        i = steps.order[step]
        total = rhs[i]
        e = np.uint64(start[i + np.uint32(1)])
        while e != start[i]:  # Staying comes last, because it waits for the step before.
            e -= np.uint64(1)
            total += chance[e] * x[target[e]]
        x[i] = total * steps.scale[step]


@kernel(lean=True)
def _sweep_back(steps: _Steps, matrix: _Matrix, rhs: Floats, x: Floats) -> None:
    """The steps of `_sweep` transposed, and in reverse. It uses up `rhs`."""
    start, target, chance = matrix
    for step in range(len(steps.order) - 1, -1, -1):
        i = steps.order[step]
        total = rhs[i] * steps.scale[step]
        rhs[i] = 0.0
        x[i] += total
        for e in range(start[i], start[i + np.uint32(1)]):
            rhs[target[e]] += chance[e] * total
