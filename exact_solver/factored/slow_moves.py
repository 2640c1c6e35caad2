"""The moves that matter on a line whose machines change slowly.

In most periods nothing changes but the levels, and two groups rarely change at once. So a node's
moves are nearly these: with chance `stays` every group stays as it is, and with `stays * ratio` one
group alone changes.
"""

import math
from typing import Any, NamedTuple, Self

import numpy as np

from exact_solver.factored.factors import Factor, Factors
from exact_solver.numerics import Floats, Ints

_SLOW = 0.85  # The chance that a machine keeps its condition for a period at full load.
_NEGLIGIBLE = 0.003  # Of the chance that a group changes at all.


def holding_time(group: Factor) -> float:
    """The periods for which a group's machine stays new, or 1 if that is not slow."""
    staying = float(group.moves[group.post == 0, 0].min() ** (1 / group.one_more.shape[1]))
    return 1 / max(1 - staying, 1e-3) if staying > _SLOW else 1


class SlowMoves(NamedTuple):
    """Each group's W likeliest changes. Nodes are in the order (configuration, pattern, level)."""

    target: Ints  # (configurations, G, W) the configuration after a change. -1 after the last.
    ratio: Floats  # (G, W, R) by row.
    row: Ints  # (G, configurations, patterns, levels)
    stays: Floats  # (configurations, patterns, levels)
    next_level: Ints  # (configurations, patterns, levels)

    @classmethod
    def of(cls, factors: Factors) -> Self:
        sizes, changes, stays = factors.configuration.shape, [], np.ones(len(factors.reward))
        for group, size, row in zip(factors.groups, sizes, factors.row, strict=True):
            rows, likely = np.arange(len(group.post)), np.zeros((size, size), bool)
            staying = np.maximum(group.moves[rows, group.post], 1e-30)
            np.logical_or.at(likely, group.post, group.moves > _NEGLIGIBLE * (1 - staying[:, None]))
            np.fill_diagonal(likely, False)
            changes.append((likely, group.moves / staying[:, None]))
            stays *= staying[row]

        width = max(int(likely.sum(axis=1).max()) for likely, _ in changes)
        target = np.full((len(factors.combination), len(sizes), width), -1)
        ratio = np.zeros((len(sizes), width, max(len(group.post) for group in factors.groups)))
        for g, (likely, ratios) in enumerate(changes):
            stride, post = math.prod(sizes[g + 1 :]), factors.groups[g].post
            listed = np.argsort(~likely, axis=1, kind="stable")[:, :width]
            ratio[g, : listed.shape[1], : len(post)] = np.take_along_axis(ratios, listed[post], 1).T
            state = factors.combination[:, None] // stride % sizes[g]
            changed = listed[state[:, 0]]
            found = factors.configuration.take(
                factors.combination[:, None] + (changed - state) * stride
            )
            target[:, g, : listed.shape[1]] = np.where(likely[state, changed], found, -1)
        row, next_level = (own.astype(np.uint32) for own in (factors.row, factors.next_level))
        return cls(target, ratio, *(levels_last(factors, own) for own in (row, stays, next_level)))


def levels_last(factors: Factors, by_node: Floats | Ints) -> Any:
    """A copy of an array (..., nodes) in the shape (..., configurations, patterns, levels)."""
    shaped = by_node.reshape(*by_node.shape[:-1], factors.levels, -1, factors.patterns)
    return np.moveaxis(shaped, -3, -1).copy()
