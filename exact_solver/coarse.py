"""A two-level preconditioner for the factored chain.

What converges slowly is the buffer level, and the long repairs that drive it. So nodes are lumped
into groups (level, failed upstream, failed downstream). With R the weighted mean within each group
and L the copy from a group to its nodes, the groups' chain Q = R P L is banded, and

    (I - P)^-1  ~  I + L ((I - Q)^-1 - I) R

takes one banded solve. Krylov iterations then hardly grow with the capacity.
"""

import numpy as np

from exact_solver import banded
from exact_solver.factored import Expectation, Factor
from exact_solver.numerics import Floats, Ints, kernel
from exact_solver.protocols import Preconditioner

# At high rates, neighbouring levels are lumped too, so that a period crosses few groups of levels.
_MOST_LEVELS_CROSSED = 8


def precondition(
    up: Factor, down: Factor, expectation: Expectation, mass: Floats, discount: Floats
) -> Preconditioner:
    """For I - diag(discount) P, given a rough long-run `mass` (nodes,) to weigh the nodes with."""
    jump = max(len(up.transitions), len(down.transitions)) - 1
    shape = expectation.node_shape
    group, weight, band, leak = _lump(
        expectation.blocks,
        *_lump_side(expectation.up.transitions, expectation.up.states, up.failed),
        *_lump_side(expectation.down.transitions, expectation.down.states, down.failed),
        mass.reshape(shape),
        discount.reshape(shape),
        jump,
        -(-jump // _MOST_LEVELS_CROSSED),
    )
    banded.factorise(band, leak)
    included = np.sign(discount)
    return Preconditioner(
        column=lambda vector: _correct(vector, group, weight, included, band, False),
        row=lambda vector: _correct(vector, group, included, weight, band, True),
    )


def band_bytes(levels: int, groups_per_level: int, jump: int) -> int:
    """The memory that Q takes, if a period changes the level by at most `jump`."""
    width = -(-jump // _MOST_LEVELS_CROSSED)
    return 16 * (levels // width + 1) * (-(-jump // width) + 1) * groups_per_level**2


@kernel(reorder=True)
def _lump_side(transitions: Floats, states: Ints, failed: Ints) -> tuple[Ints, Floats]:
    """Each row's count of failed machines, and the distribution (F + 1, R, M + 1) of the next."""
    own = np.empty(len(states), np.int64)
    following = np.zeros((len(transitions), len(states), failed.max() + 1))
    for row in range(len(states)):
        own[row] = failed[states[row]]
        for items in range(len(transitions)):
            for state in range(len(failed)):
                following[items, row, failed[state]] += transitions[items, row, state]
    return own, following


@kernel(reorder=True)
def _lump(
    blocks: Ints,
    up_failed: Ints,
    up_next: Floats,
    down_failed: Ints,
    down_next: Floats,
    mass: Floats,
    discount: Floats,
    jump: int,
    width: int,
) -> tuple[Ints, Floats, Floats, Floats]:
    """Each node's group and weight, and Q as the band and leak that `banded` takes."""
    ups, downs = up_next.shape[2], down_next.shape[2]
    groups = ((len(mass) - 1) // width + 1) * ups * downs
    reach = min(groups, (-(-jump // width) + 1) * ups * downs) - 1
    group, weight = np.empty(mass.shape, np.uint32), np.zeros(mass.shape)
    totals, leak = np.zeros(groups), np.ones(groups)
    for k in range(len(mass)):
        first = k // width * ups
        for u in range(len(up_failed)):
            for d in range(len(down_failed)):
                group[k, u, d] = (first + up_failed[u]) * downs + down_failed[d]
                if discount[k, u, d] > 0:
                    weight[k, u, d] = max(mass[k, u, d], 1e-100)
                    totals[group[k, u, d]] += weight[k, u, d]
                    leak[group[k, u, d]] = 0.0

    band, mixed = np.zeros((groups, 2 * reach + 1)), np.zeros((downs, downs))
    for b in range(len(blocks)):
        target, items_out, d0, d1, k, items_in, u0, u1, _ = blocks[b]
        first_target = target // width * ups * downs
        for u in range(u0, u1):
            fewest, most = downs, -1
            for d in range(d0, d1):
                if weight[k, u, d] > 0:
                    weight[k, u, d] /= totals[group[k, u, d]]
                    leak[group[k, u, d]] += weight[k, u, d] * (1 - discount[k, u, d])
                    flow, failed = weight[k, u, d] * discount[k, u, d], down_failed[d]
                    fewest, most = min(fewest, failed), max(most, failed)
                    for j in range(downs):
                        mixed[failed, j] += flow * down_next[items_out, d, j]
            for failed in range(fewest, most + 1):
                source = (k // width * ups + up_failed[u]) * downs + failed
                offset = reach + first_target - source
                for j in range(downs):
                    for i in range(ups):
                        band[source, offset + i * downs + j] += (
                            up_next[items_in, u, i] * mixed[failed, j]
                        )
                    mixed[failed, j] = 0.0
    return group.reshape(-1), weight.reshape(-1), band, leak


@kernel(reorder=True)
def _correct(
    vector: Floats, group: Ints, inward: Floats, outward: Floats, factors: Floats, is_row: bool
) -> Floats:
    """Lump the vector with the weights `inward`, solve, and spread the change with `outward`."""
    lumped, result = np.zeros(len(factors)), np.empty(len(vector))
    for i in range(len(vector)):
        lumped[group[i]] += inward[i] * vector[i]
    solved = banded.solve_row(factors, lumped) if is_row else banded.solve_column(factors, lumped)
    for i in range(len(vector)):
        result[i] = vector[i] + outward[i] * (solved[group[i]] - lumped[group[i]])
    return result
