"""Estimating a line from what an agent sees: observations, items moved and rewards.

Rewards are linear in the unknown prices, which least squares recovers. Wear is harder, because
observations are sorted and do not tell which machine went where. EM treats that matching, and
whether a machine moved by the loaded or the idle matrix, as hidden. All machines of a subsystem
thus share their samples.
"""

from collections import Counter
from typing import Any

import numpy as np

from buffer_env import Layout, Line, load_line
from buffer_env.arrays import Floats, Ints
from buffer_env.dynamics.group_layout import GroupLayout
from buffer_env.two_stage import SIDES

_PRIOR = 0.05  # Pseudo-counts for each possible transition: nothing is ruled out unseen.
_EM_ITERATIONS = 200


class LineEstimator:
    """Counts of samples, and the line that explains them best. It reads only the layout's shape."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        # For each side: (post-decision state, items moved, next state) -> count.
        self._moves: tuple[Counter[tuple[int, int, int]], ...] = Counter(), Counter()
        # (level, both post-decision states, both item counts) -> reward, which has no noise.
        self._rewards: dict[tuple[int, ...], float] = {}

    def add(
        self,
        observations: Ints,
        actions: Ints,
        items_in: Ints,
        items_out: Ints,
        rewards: Floats,
        following: Ints,
    ) -> None:
        """Take in a batch of periods."""
        layout = self._layout
        (level, *states), (_, *nexts) = layout.split(observations), layout.split(following)
        posts, items = [], [items_in.tolist(), items_out.tolist()]
        for i, local_action in enumerate(layout.split_action(actions)):
            posts.append(layout.sides[i].after[states[i], local_action].tolist())
            self._moves[i].update(zip(posts[i], items[i], nexts[i].tolist(), strict=True))
        keys = zip(level.tolist(), *posts, *items, strict=True)
        self._rewards.update(zip(keys, rewards.tolist(), strict=True))

    def estimate(self) -> Line:
        """The fitted line. Its nominal rates are the highest rates seen."""
        sides = self._layout.sides
        fitted = [_fit_wear(side, moves) for side, moves in zip(sides, self._moves, strict=True)]
        level, *columns = np.array(list(self._rewards)).T
        features = [columns[3], -level]
        for side, own, post, items in zip(sides, fitted, columns[:2], columns[2:], strict=True):
            load = _load(side, post, items, own["nominal_rate"])
            counts = [(side.conditions[post] == c).sum(axis=1) for c in range(len(side.labels))]
            features += [-load * count for count in counts[:-2]] + [-counts[-2], -counts[-1]]
        solution = np.linalg.lstsq(np.transpose(features), list(self._rewards.values()))[0]
        prices = iter(np.maximum(solution, 0).tolist())
        revenue, holding = next(prices), next(prices)
        for side, own in zip(sides, fitted, strict=True):
            own["operating_cost"] = [next(prices) for _ in range(side.failed_condition)]
            own["corrective"]["cost"], own["preventive"]["cost"] = next(prices), next(prices)
        buffer = {"capacity": self._layout.levels - 1, "holding_cost": holding}
        return load_line(
            {"revenue_per_item": revenue, "buffer": buffer, **dict(zip(SIDES, fitted, strict=True))}
        )


def _load(side: GroupLayout, post: Ints, items: Ints, rate: int) -> Floats:
    return np.asarray(items / (np.maximum(side.running[post], 1) * rate))


def _fit_wear(side: GroupLayout, moves: Counter[tuple[int, int, int]]) -> dict[str, Any]:
    """A subsystem's keys, but for its costs."""
    post, items, following = np.array(list(moves)).T
    counts = np.array(list(moves.values()))
    rate = max(1, int(np.ceil(_load(side, post, items, 1).max())))
    load = _load(side, post, items, rate)
    shares = np.stack([load, 1 - load])[:, :, None, None]
    size, failed, pm = len(side.labels), side.failed_condition, side.pm_condition
    # Cell (t, i, j) is the move from machine i's condition to the j-th condition seen next.
    cells = side.conditions[post][:, :, None] * size + side.conditions[following][:, None, :]

    possible = np.zeros((size, size))
    possible[:failed, :pm] = possible[failed:, 0] = possible[failed, failed] = possible[pm, pm] = 1
    wear = np.stack([possible / possible.sum(axis=1, keepdims=True)] * 2)  # Loaded, idle.
    for _ in range(_EM_ITERATIONS):
        parts = shares * wear.reshape(2, -1)[:, cells]
        expected = parts * _matching_sensitivity(parts.sum(axis=0)) * counts[:, None, None]
        tallies = np.array([np.bincount(cells.ravel(), e.ravel(), size**2) for e in expected])
        tallies = tallies.reshape(2, size, size)
        tallies[:, failed:] = tallies[:, failed:].sum(axis=0)  # Maintenance ignores the load.
        tallies = tallies + _PRIOR * possible
        previous, wear = wear, tallies / tallies.sum(axis=2, keepdims=True)
        if np.abs(wear - previous).max() < 1e-5:
            break

    loaded, idle = (np.vstack([matrix[:failed, :pm], np.eye(pm)[failed]]) for matrix in wear)
    return {
        "machines": side.machines,
        "nominal_rate": rate,
        "wear_loaded": loaded,
        "wear_idle": idle,
        "preventive": {"success": wear[0, pm, 0]},
        "corrective": {"success": wear[0, failed, 0]},
    }


def _matching_sensitivity(chances: Floats) -> Floats:
    """d log permanent / d entry, for a stack (T, M, M): the permanent sums over all matchings.

    `ahead[used]` sums the ways that the first machines take the outcomes in the bit set `used`,
    and `behind[used]` the ways that the rest take the others.
    """
    machines = chances.shape[1]
    steps = [
        (used, used.bit_count(), j, used | 1 << j)
        for used in range(2**machines)
        for j in range(machines)
        if not used >> j & 1
    ]
    ahead, behind = np.zeros((2, 2**machines, len(chances)))
    ahead[0] = behind[-1] = 1
    for used, i, j, more in steps:
        ahead[more] += ahead[used] * chances[:, i, j]
    derivative = np.zeros_like(chances)
    for used, i, j, more in reversed(steps):
        behind[used] += chances[:, i, j] * behind[more]
        derivative[:, i, j] += ahead[used] * behind[more]
    return np.asarray(derivative / ahead[-1, :, None, None])
