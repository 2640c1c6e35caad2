"""A group's wear and the outcomes of its jobs, from the states before and after each period.

Observations are sorted, and do not tell which machine went where. EM treats that matching, and
whether a machine moved by the loaded or the idle matrix, as hidden. All machines of a group thus
share their samples.
"""

from typing import Any

import numpy as np

from buffer_env.arrays import Floats, Ints
from buffer_env.dynamics.group_layout import GroupLayout

_PRIOR = 0.05  # Pseudo-counts for each possible transition: nothing is ruled out unseen.
_EM_ITERATIONS = 200


def fit_wear(group: GroupLayout, post: Ints, load: Floats, following: Ints) -> dict[str, Any]:
    """A group's wear matrices, and its jobs' keys but for their costs. The arguments are (T,)."""
    loads, which = np.unique(load, return_inverse=True)
    shape = len(loads), group.states, group.states
    moves, counts = np.unique(
        np.ravel_multi_index((which, post, following), shape), return_counts=True
    )
    which, post, following = np.unravel_index(moves, shape)
    shares = np.stack([loads[which], 1 - loads[which]])[:, :, None, None]
    size = len(group.labels)
    failed = group.failed_condition
    # Cell (t, i, j) is the move from machine i's condition to the j-th condition seen next.
    cells = group.conditions[post][:, :, None] * size + group.conditions[following][:, None, :]

    jobs = {"preventive": group.pm_condition, "corrective": group.repair_condition}
    possible = np.eye(size)  # A machine that waits for a crew can only stay as it is.
    possible[:failed, : failed + 1] = possible[list(jobs.values()), :failed] = 1
    wear = np.stack([possible / possible.sum(axis=1, keepdims=True)] * 2)  # Loaded, idle.
    for _ in range(_EM_ITERATIONS):
        parts = shares * wear.reshape(2, -1)[:, cells]
        expected = parts * _matching_sensitivity(parts.sum(axis=0)) * counts[:, None, None]
        tallies = np.array([np.bincount(cells.ravel(), e.ravel(), size**2) for e in expected])
        tallies = tallies.reshape(2, size, size)
        tallies[:, failed:] = tallies[:, failed:].sum(axis=0)  # Maintenance ignores the load.
        tallies = tallies + _PRIOR * possible
        previous = wear
        wear = tallies / tallies.sum(axis=2, keepdims=True)
        if np.abs(wear - previous).max() < 1e-5:
            break

    keys: dict[str, Any] = {
        key: np.vstack([matrix[:failed, : failed + 1], np.eye(failed + 1)[failed]])
        for key, matrix in zip(("wear_loaded", "wear_idle"), wear, strict=True)
    }
    for key, condition in jobs.items():
        ends = wear[0, condition, :failed]
        keys[key] = {"success": min(ends.sum(), 1), "restores": ends / ends.sum()}
    return keys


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
