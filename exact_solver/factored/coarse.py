"""A coarse correction for the factored chain.

What converges slowly is the buffers' levels, and the long repairs that drive them. So decisions are
aggregated by (cell of levels, failed machines in each group). With R the weighted mean within each
aggregate and L the copy from an aggregate to its decisions, the aggregates' chain Q = R P L is
banded, and

    (I - P)^-1  ~  I + L ((I - Q)^-1 - I) R

takes one banded solve. Krylov iterations then hardly grow with the capacity.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from buffer_env.arrays import Floats, Ints
from buffer_env.compiling.kernels import kernel
from exact_solver.algorithms import banded
from exact_solver.algorithms.protocols import Preconditioner
from exact_solver.factored.factors import Factors
from exact_solver.numerics import PIECE, in_pieces

# At high rates, neighbouring levels share a cell, so that a period crosses few cells.
_MOST_CELLS_CROSSED = 8
_MOST_PIECES = 8
_WORK_PER_DECISION = 150  # Aggregates grow until factorising takes at most this many operations.


class _Members(NamedTuple):
    """The decisions of one chain, as members of their aggregates."""

    aggregate: Ints
    weight: Floats  # Within the aggregate, times the discount.
    first_target: Ints  # The first aggregate of the next level's cell.
    row: Ints  # (G, decisions)


class Aggregates(NamedTuple):
    """The aggregates of a process, which serve for all of its policies."""

    within_cell: Ints  # (the decisions of a level,) each one's aggregate among those of its cell.
    first_aggregate: Ints  # (levels,) the first aggregate of each level's cell.
    classes: Ints  # (G,) how many counts of failed machines are told apart.
    following: Floats  # (G, R, classes) the next count of failed machines, by row.
    size: int
    reach: int

    @classmethod
    def of(cls, factors: Factors) -> Self:
        shape = factors.level_shape[factors.exogenous :]  # A cell holds all times and rates.
        levels = np.indices(factors.level_shape)[factors.exogenous :].reshape(-1, factors.levels)
        targets = factors.next_level.reshape(factors.levels, -1)
        jumps = [_longest_jump(level, targets) for level in levels]
        counts = [int(group.failed.max()) + 1 for group in factors.groups]
        widths, classes, reach = _coarsen(shape, jumps, counts, _WORK_PER_DECISION * targets.size)

        cells = _cells(shape, widths)
        cell = np.zeros(factors.levels, np.intp)
        for b in _longest_first(cells):
            cell = cell * cells[b] + levels[b] // widths[b]
        first_aggregate = cell * math.prod(classes)

        rows = max(len(group.post) for group in factors.groups)
        following = np.zeros((len(classes), rows, max(classes)))
        within_cell: Ints = np.zeros((), np.intp)
        for g, (group, count) in enumerate(zip(factors.groups, classes, strict=True)):
            failed = np.minimum(group.failed, count - 1)
            following[g, : len(group.post), :count] = group.moves @ np.eye(count)[failed]
            within_cell = within_cell[..., None] * count + failed
        within_cell = within_cell.take(factors.combination).repeat(factors.patterns)
        size = math.prod(cells) * math.prod(classes)
        return cls(within_cell, first_aggregate, np.array(classes), following, size, reach)

    def precondition(
        self, factors: Factors, chosen: Ints | slice, mass: Floats, discount: Floats
    ) -> Preconditioner:
        """For I - diag(discount) P, given a rough long-run `mass` to weigh the decisions with."""
        numbers = np.arange(factors.decisions) if isinstance(chosen, slice) else chosen
        level = numbers // len(self.within_cell)
        aggregate = self.first_aggregate.take(level)
        aggregate += self.within_cell.take(numbers - level * len(self.within_cell))
        del numbers, level
        included = np.sign(discount)
        weight = np.maximum(mass, 1e-100) * included
        totals = np.zeros(self.size)
        _restrict(aggregate, weight, included, totals)
        weight /= np.maximum(totals, 1e-300).take(aggregate)
        first_target = self.first_aggregate.take(factors.next_level[chosen])
        row = np.array([of_group[chosen] for of_group in factors.row], np.uint32)
        members = _Members(aggregate, weight * discount, first_target, row)

        band = np.zeros((self.size, 2 * self.reach + 1))
        deficit = 1.0 * (totals == 0)
        _restrict(aggregate, weight, 1 - discount, deficit)

        def fill(aggregates: slice) -> None:
            joint = np.empty((len(self.classes), self.classes.prod()))
            _aggregate(self, members, aggregates.start, aggregates.stop, band, joint)

        # Each piece looks through all decisions, so there are few.
        in_pieces(fill, self.size, min(8 * len(aggregate), _MOST_PIECES * PIECE) / self.size)
        banded.factorise(band, deficit)

        def correct(vector: Floats, inward: Floats, outward: Floats, is_row: bool) -> Floats:
            summed = np.zeros(self.size)
            _restrict(aggregate, inward, vector, summed)
            result = (banded.solve(band, summed, is_row) - summed).take(aggregate, mode="clip")
            result *= outward
            result += vector
            return result

        return Preconditioner(
            column=lambda vector: correct(vector, weight, included, False),
            row=lambda vector: correct(vector, included, weight, True),
        )


def _longest_jump(level: Ints, targets: Ints) -> int:
    """Of one buffer, given its `level` (levels,) and the next levels (levels, decisions of one)."""

    def longest(piece: slice) -> int:
        jumps = level.take(targets[piece])
        jumps -= level[piece, None]
        return int(max(jumps.max(), -jumps.min()))

    return max(in_pieces(longest, *targets.shape))


def _cells(shape: tuple[int, ...], widths: list[int]) -> list[int]:
    return [math.ceil(size / width) for size, width in zip(shape, widths, strict=True)]


def _longest_first(cells: list[int]) -> list[int]:
    """The order of the buffers. The one with the most cells changes slowest, for a narrow band."""
    return sorted(range(len(cells)), key=lambda b: -cells[b])


def _coarsen(
    shape: tuple[int, ...], jumps: list[int], counts: list[int], budget: int
) -> tuple[list[int], list[int], int]:
    """Each buffer's levels to a cell, each group's classes, and the band's reach."""
    widths = [max(1, math.ceil(jump / _MOST_CELLS_CROSSED)) for jump in jumps]
    classes = list(counts)
    while True:
        cells = _cells(shape, widths)
        aggregates = math.prod(classes)
        reach = aggregates - 1
        for b in reversed(_longest_first(cells)):
            reach += aggregates * min(math.ceil(jumps[b] / widths[b]), cells[b] - 1)
            aggregates *= cells[b]
        if aggregates * reach**2 <= budget + 10**5:
            return widths, classes, reach
        # A short buffer mixes by itself, and halving a long one does little for the reach.
        crossed = [b for b in range(len(shape)) if cells[b] > 1 and jumps[b] > widths[b]]
        if crossed:
            widths[min(crossed, key=cells.__getitem__)] *= 2
        elif max(classes) > 1 and math.prod(classes) >= max(cells, default=0):
            classes[classes.index(max(classes))] -= 1
        else:
            widths[cells.index(max(cells))] *= 2


@kernel(lean=True)
def _aggregate(
    aggregates: Aggregates, members: _Members, first: int, last: int, band: Floats, joint: Floats
) -> None:
    """Add rows first:last of Q to the band that `banded` takes.

    Row g of `joint` is the outer product over the groups before g. Neighbouring decisions mostly
    differ in the last groups alone, so the rest is kept.
    """
    aggregate, weight, first_target, row = members
    following = aggregates.following
    final = len(row) - 1
    joint[0, 0] = 1.0
    previous = -1
    for i in range(len(aggregate)):
        if not first <= aggregate[i] < last or weight[i] == 0:
            continue
        size = np.uint64(1)
        is_kept = previous >= 0
        for g in range(final):
            classes = np.uint64(aggregates.classes[g])
            is_kept = is_kept and row[g, i] == row[g, np.uint64(previous)]
            if not is_kept:
                for count in range(classes):
                    chance = following[g, row[g, i], count]
                    for j in range(size):
                        joint[g + 1, j * classes + count] = chance * joint[g, j]
            size *= classes
        previous = i
        classes = np.uint64(aggregates.classes[final])
        offset = np.uint64(aggregates.reach + first_target[i] - aggregate[i])
        for count in range(classes):
            chance = weight[i] * following[final, row[final, i], count]
            for j in range(size):
                band[np.uint64(aggregate[i]), offset + j * classes + count] += (
                    chance * joint[final, j]
                )


@kernel(lean=True)
def _restrict(aggregate: Ints, weight: Floats, vector: Floats, summed: Floats) -> None:
    for i in range(len(aggregate)):
        summed[np.uint64(aggregate[i])] += weight[i] * vector[i]
