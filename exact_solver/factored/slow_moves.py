"""The moves that matter on a line whose machines change slowly.

In most periods nothing changes but the levels, and two groups rarely change at once. So a
decision's moves are nearly these: with chance `stays` every group stays as it is, and with
`stays * ratio` one group alone changes.
"""

import math
from typing import Any, NamedTuple, Self

import numpy as np

from buffer_env.arrays import Bools, Floats, Ints
from exact_solver.factored.factors import Factor, Factors

_NEGLIGIBLE = 0.003  # Of the chance that a group changes at all.


class SlowMoves(NamedTuple):
    """Each group's W likeliest changes. Decisions go by (configuration, pattern, level)."""

    target: Ints  # (configurations, G, W) the configuration after a change. -1 after the last.
    ratio: Floats  # (G, W, R) by row.
    row: Ints  # (G, configurations, patterns, levels)
    stays: Floats  # (configurations, patterns, levels)
    next_level: Ints  # (configurations, patterns, levels)

    @classmethod
    def of(cls, factors: Factors) -> Self:
        sizes = factors.configuration.shape
        likely_changes = [_likely_changes(group) for group in factors.groups]
        width = max(int(likely.sum(axis=1).max()) for likely in likely_changes)
        target = np.full((len(factors.combination), len(sizes), width), -1)
        ratio = np.zeros((len(sizes), width, max(len(group.post) for group in factors.groups)))
        kept = np.ones(1) if factors.redraw is None else np.diagonal(factors.redraw)
        stays = kept.repeat(factors.decisions // len(kept))
        for g, (group, likely) in enumerate(zip(factors.groups, likely_changes, strict=True)):
            staying = _staying(group)
            stays *= staying[factors.row[g]]

            listed = np.argsort(~likely, axis=1, kind="stable")[:, :width]
            chances = np.take_along_axis(group.moves, listed[group.post], axis=1)
            ratio[g, : listed.shape[1], : len(group.post)] = chances.T / staying

            stride = math.prod(sizes[g + 1 :])
            combination = factors.combination[:, None]
            state = combination // stride % sizes[g]
            changed = listed[state[:, 0]]
            found = factors.configuration.take(combination + (changed - state) * stride)
            target[:, g, : listed.shape[1]] = np.where(likely[state, changed], found, -1)
        return cls(
            target,
            ratio,
            row=levels_last(factors, factors.row.astype(np.uint32)),
            stays=levels_last(factors, stays),
            next_level=levels_last(factors, factors.next_level.astype(np.uint32)),
        )


def levels_last(factors: Factors, by_decision: Floats | Ints) -> Any:
    """A copy of an array (..., decisions) in the shape (..., configurations, patterns, levels)."""
    shaped = by_decision.reshape(*by_decision.shape[:-1], factors.levels, -1, factors.patterns)
    return np.moveaxis(shaped, -3, -1).copy()


def _staying(group: Factor) -> Floats:
    """The chance (R,) that nothing changes, kept above 0."""
    return np.maximum(group.moves[np.arange(len(group.post)), group.post], 1e-30)


def _likely_changes(group: Factor) -> Bools:
    """Whether (S, S) some row from one post-decision state often leads to another state."""
    states = group.moves.shape[1]
    likely = np.zeros((states, states), bool)
    np.logical_or.at(likely, group.post, group.moves > _NEGLIGIBLE * (1 - _staying(group)[:, None]))
    np.fill_diagonal(likely, False)
    return likely
