"""A coarse correction for the factored chain.

What converges slowly is the buffers' levels, and the long repairs that drive them. So nodes are
lumped by (cell of levels, failed machines in each group). With R the weighted mean within each lump
and L the copy from a lump to its nodes, the lumps' chain Q = R P L is banded, and

    (I - P)^-1  ~  I + L ((I - Q)^-1 - I) R

takes one banded solve. Krylov iterations then hardly grow with the capacity.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from exact_solver.algorithms import banded
from exact_solver.algorithms.protocols import Preconditioner
from exact_solver.factored.expectation import Expectation
from exact_solver.factored.factors import Factors
from exact_solver.numerics import Floats, Ints, kernel

# At high rates, neighbouring levels share a cell, so that a period crosses few cells.
_MOST_CELLS_CROSSED = 8
_WORK_PER_NODE = 150  # Lumps grow until factorising takes at most this many operations.


class _Tables(NamedTuple):
    lump: Ints  # (nodes,)
    first_lump: Ints  # (levels,) the first lump of each level's cell.
    classes: Ints  # (G,) how many counts of failed machines are told apart.
    following: Floats  # (G, R, classes) the next count of failed machines, by row.
    lumps: int
    reach: int


class Lumps:
    """The lumps of a process, which serve for all of its policies."""

    def __init__(self, factors: Factors) -> None:
        self.factors = factors

    def precondition(self, nodes: Expectation, mass: Floats, discount: Floats) -> Preconditioner:
        """For I - diag(discount) P, given a rough long-run `mass` to weigh the nodes with."""
        tables, included = self._tables, np.sign(discount)
        lump, weight = tables.lump[nodes.nodes], np.maximum(mass, 1e-100) * included
        weight /= np.maximum(np.bincount(lump, weight), 1e-300).take(lump)
        band, leak = np.zeros((tables.lumps, 2 * tables.reach + 1)), np.ones(tables.lumps)
        joint = np.empty(tables.classes.prod())
        moves = (
            tables.first_lump.take(nodes.next_level),
            nodes.row,
            tables.classes,
            tables.following,
        )
        _lump(lump, weight, discount, *moves, joint, band, leak)
        banded.factorise(band, leak)

        def correct(vector: Floats, inward: Floats, outward: Floats, is_row: bool) -> Floats:
            lumped: Any = np.bincount(lump, inward * vector, tables.lumps)
            change: Floats = (banded.solve(band, lumped, is_row) - lumped).take(lump)
            change *= outward
            change += vector
            return change

        return Preconditioner(
            column=lambda vector: correct(vector, weight, included, False),
            row=lambda vector: correct(vector, included, weight, True),
        )

    @functools.cached_property
    def _tables(self) -> _Tables:
        factors, shape = self.factors, self.factors.level_shape
        levels = np.indices(shape).reshape(len(shape), factors.levels)
        targets = factors.next_level.reshape(factors.levels, -1)
        jumps = [int(np.abs(own.take(targets) - own[:, None]).max()) for own in levels]
        classes = [int(group.failed.max()) + 1 for group in factors.groups]
        widths, reach = _coarsen(shape, jumps, classes, _WORK_PER_NODE * targets.size)

        # The buffer with the most cells changes slowest, which keeps the band narrow.
        cells = [-(-size // width) for size, width in zip(shape, widths, strict=True)]
        cell = np.zeros(factors.levels, np.intp)
        for b in sorted(range(len(shape)), key=lambda b: -cells[b]):
            cell = cell * cells[b] + levels[b] // widths[b]
        rows = max(len(group.post) for group in factors.groups)
        following, within = np.zeros((len(classes), rows, max(classes))), np.zeros((), np.intp)
        for group, count, own in zip(factors.groups, classes, following, strict=True):
            failed = np.minimum(group.failed, count - 1)
            own[: len(group.post), :count] = group.moves @ np.eye(count)[failed]
            within = within[..., None] * count + failed
        first = cell * math.prod(classes)
        lump = first[:, None] + within.take(factors.combination).repeat(factors.patterns)
        lumps = math.prod(cells) * math.prod(classes)
        return _Tables(lump.ravel(), first, np.array(classes), following, lumps, reach)


def _coarsen(
    shape: tuple[int, ...], jumps: list[int], classes: list[int], budget: int
) -> tuple[list[int], int]:
    """Each buffer's levels to a cell, and the band's reach. `classes` shrinks where it has to."""
    widths = [max(1, -(-jump // _MOST_CELLS_CROSSED)) for jump in jumps]
    while True:
        cells = [-(-size // width) for size, width in zip(shape, widths, strict=True)]
        lumps = math.prod(classes)
        reach = lumps - 1
        for b in sorted(range(len(shape)), key=lambda b: -cells[b])[::-1]:
            reach += lumps * min(-(-jumps[b] // widths[b]), cells[b] - 1)
            lumps *= cells[b]
        if lumps * reach**2 <= budget + 10**5:
            return widths, reach
        # A short buffer mixes by itself, and halving a long one does little for the reach.
        crossed = [b for b in range(len(shape)) if cells[b] > 1 and jumps[b] > widths[b]]
        if crossed:
            widths[min(crossed, key=cells.__getitem__)] *= 2
        elif max(classes) > 1 and math.prod(classes) >= max(cells, default=0):
            classes[classes.index(max(classes))] -= 1
        else:
            widths[cells.index(max(cells))] *= 2


@kernel(lean=True)
def _lump(
    lump: Ints,
    weight: Floats,
    discount: Floats,
    first_target: Ints,
    row: Ints,
    classes: Ints,
    following: Floats,
    joint: Floats,
    band: Floats,
    leak: Floats,
) -> None:
    """Fill Q as the band and the leak that `banded` takes. `joint` is scratch space."""
    reach = band.shape[1] // 2
    for i in range(len(lump)):
        if weight[i] > 0:
            leak[np.uint64(lump[i])] = 0.0
    for i in range(len(lump)):
        source, size = np.uint64(lump[i]), np.uint64(1)
        leak[source] += weight[i] * (1 - discount[i])
        joint[0] = weight[i] * discount[i]
        for g in range(len(classes) - 1, -1, -1):  # An outer product, from the last group back.
            for count in range(classes[g] - 1, -1, -1):
                chance = following[g, np.uint64(row[g, i]), np.uint64(count)]
                for j in range(size):
                    joint[np.uint64(count) * size + j] = chance * joint[j]
            size *= np.uint64(classes[g])
        offset = np.uint64(reach + first_target[i] - lump[i])
        for j in range(size):
            band[source, offset + j] += joint[j]
