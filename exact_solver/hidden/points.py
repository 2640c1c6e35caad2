"""One hidden machine on a few points: where they lie, and how it moves among them.

With slow wear, a period changes a belief so little that only the corners could enclose the change,
and all would be revealed. So the machine gets a coarse *clock*. With wear W and a tick's chance q,

    W = (1 - q) I + q (I + (W - I) / q),

and the model reveals the ticks. Between them the belief stands still, and at one it takes a long
step. With quick wear q is 1.

A belief b is written as a mixture of points that reveals as little as it can:

    minimise sum_k w_k cost_k,   where   sum_k w_k p_k = b   and   w >= 0.

With a convex cost, that takes the points nearest around b. The corners (the certain conditions) are
among the points, so the simplex method starts from w = b.
"""

import math
from typing import NamedTuple

import numpy as np

from buffer_env.arrays import Floats, Ints
from buffer_env.compiling.kernels import kernel
from buffer_env.dynamics.physics import GroupPhysics
from buffer_env.line import Group

_HORIZONS = (0.1, 0.25, 0.5, 1)  # In mean lives.
_COVERED = 1.1  # The mean lives of running that the points should reach across.
_LEAST_TICK = 1.5  # Periods. A shorter tick would only reveal more.
_MOST_PARTS = 5  # More conditions than this share the embedding's columns.
_CANDIDATES = 24
_USUAL_INSPECTING = 0.7
_TINY = 1e-11


class Branches(NamedTuple):
    """What a period may lead to: from which point, with what chance, to what belief."""

    source: Ints
    chance: Floats
    belief: Floats


class PointMachine:
    """A hidden machine with `count` points or fewer, from new to the most worn.

    `life` is the running time that decisions turn on: see `renewal.time_scale`.

    Attributes:
        points: (P, K) beliefs over the K working conditions. The corners are among them.
        embedding: (K, d) beliefs count as alike where b @ embedding is: the chances of failing
            within several horizons, the running cost, and a little of each condition.
    """

    def __init__(self, keys: Group, physics: GroupPhysics, count: int, life: float) -> None:
        self._keys = keys
        self._physics = physics
        self._working = working = keys.conditions - 1
        self._extremes = physics.extremes[:, :working, :working]
        self._top_load = float(physics.load.max())
        self.embedding = _embedding(self._extremes[0], life, np.array(keys.running_costs))
        paths = 1 if physics.readings is None else 2  # A reading begins another.
        self._tick = _COVERED * life * paths / max(count - working, 1)  # At load 1.
        self._is_slow = self._tick >= _LEAST_TICK * self._top_load
        if keys.phases and not self._is_slow:  # A point for each age is all that it can use.
            self._tick = self._top_load
            self._is_slow = True
            count = min(count, working + math.ceil(_COVERED * life / self._tick))
        self._set_points(np.eye(working))
        if self._is_slow and physics.readings is None:
            self._add_paths(count)
        while len(self.points) < count and (point := self._most_needed()) is not None:
            self._set_points(np.vstack([self.points, point]))

    def moves(self, load: float, inspects: bool) -> Floats:
        """The chance (P, P + 1) of each next point, and of failing."""
        source, chance, belief = self._branches(load, inspects)
        moves = np.zeros((len(self.points), len(self.points) + 1))
        np.add.at(moves[:, :-1], source, chance[:, None] * self._mix(belief, self.points))
        moves[:, -1] = self.points @ self._physics.wear_at(load)[: self._working, self._working]
        return np.asarray(moves / moves.sum(axis=1, keepdims=True))

    def after_job(self, kind: str) -> Floats:
        """The chance (P,) of each point."""
        _, chance, belief = self._restored(kind)
        return np.asarray(chance @ self._mix(belief, self.points))

    def _set_points(self, points: Floats) -> None:
        wear = points @ np.arange(self._working)
        self.points = np.ascontiguousarray(points[np.argsort(wear, kind="stable")])

    def _cost(self, beliefs: Floats) -> Floats:
        return np.asarray(((beliefs @ self.embedding) ** 2).sum(axis=1))

    def _mix(self, beliefs: Floats, points: Floats) -> Floats:
        corners = points.argmax(axis=0)
        return mixtures(np.ascontiguousarray(beliefs), points, self._cost(points), corners)

    def _add_paths(self, count: int) -> None:
        """With no readings, beliefs follow one path after each kind of job, a tick at a time."""
        ends = np.unique([self._restored(kind).belief[0] for kind in self._keys.jobs], axis=0)
        self._tick *= len(ends)
        points = list(self.points)
        for _ in range(count):
            points += [end for end in ends if np.abs(points - end).sum(axis=1).min() > 1e-9]
            stepped = self._step(ends, self._top_load)[1]
            ends = stepped[stepped.any(axis=1)]
            ends /= ends.sum(axis=1, keepdims=True)
        self._set_points(np.array(points[:count]))

    def _branches(self, load: float, inspects: bool) -> Branches:
        """Those in which the machine does not fail."""
        ticks, stepped = self._step(self.points, load)
        masses = np.vstack([(1 - ticks)[:, None] * self.points, ticks[:, None] * stepped])
        return self._read(np.tile(np.arange(len(ticks)), 2), masses, inspects)

    def _step(self, points: Floats, load: float) -> tuple[Floats, Floats]:
        """For each point: the chance of a tick, and that of each working condition after one."""
        change = load * self._extremes[0] + (1 - load) * self._extremes[1] - np.eye(self._working)
        leaving = -change.diagonal()
        ticks = np.ones(len(points))
        if self._is_slow:
            pace = leaving.max() / max((1 - self._extremes[0].diagonal()).max(), 1e-300)
            quickest = (leaving * (points > 0)).max(axis=1)  # No chance may turn negative.
            ticks = np.clip(np.maximum(pace / self._tick, quickest), 1e-300, 1)
        stepped = points + points @ change / ticks[:, None]
        stepped[stepped < 1e-15] = 0
        return ticks, stepped

    def _restored(self, kind: str) -> Branches:
        restores = np.array([self._keys.restored(self._keys.jobs[kind])])
        return self._read(np.zeros(1, int), restores / restores.sum(), inspects=False)

    def _read(self, source: Ints, masses: Floats, inspects: bool) -> Branches:
        """Split chances of the conditions (n, K) by the reading, if there is one."""
        readings = self._physics.readings
        if readings is not None and (inspects or self._keys.sensor):
            source = source.repeat(readings.shape[1])
            masses = (masses[:, None, :] * readings.T).reshape(-1, self._working)
        chance = masses.sum(axis=1)
        occurs = chance > 1e-200
        return Branches(source[occurs], chance[occurs], masses[occurs] / chance[occurs, None])

    def _most_needed(self) -> Floats | None:
        """The next belief that, as a point, would most lessen what the mixtures reveal."""
        beliefs, frequency = self._usual_beliefs()
        cost = self._cost(beliefs)

        def revealed(points: Floats, among: Ints | slice) -> Floats:
            excess = self._mix(beliefs[among], points) @ self._cost(points) - cost[among]
            return np.asarray(frequency[among] * excess)

        losses = revealed(self.points, slice(None))
        worst = np.argsort(-losses, kind="stable")[: 8 * _CANDIDATES]
        worst = worst[losses[worst] > max(1e-4 * losses.max(), 1e-13 * frequency.sum())]
        if len(worst) < 2:
            return beliefs[worst[0]] if len(worst) else None
        candidates = beliefs[worst[:_CANDIDATES]]
        left = [revealed(np.vstack([self.points, point]), worst).sum() for point in candidates]
        return np.asarray(candidates[np.argmin(left)])

    def _usual_beliefs(self) -> tuple[Floats, Floats]:
        """The next beliefs, and how often they arise under a policy that is usual of its kind.

        That policy is the likelier to start PM the more worn the machine is, and often inspects.
        """
        is_slow = self._is_slow
        inspecting = _USUAL_INSPECTING / max(1, 3 * self._tick) ** is_slow
        inspecting *= bool(self._keys.inspection_cost)
        loads = {self._top_load: 1} if is_slow else {self._top_load: 0.7, self._top_load / 2: 0.3}
        wear = self.points @ np.arange(self._working) / max(self._working - 1, 1)
        stops = self._keys.has_pm * np.minimum(2 * wear**2, 0.9) / max(1, 2 * self._tick) ** is_slow
        parts = [
            (self._branches(load, inspects), share * chance)
            for load, share in loads.items()
            for inspects, chance in ((False, 1 - inspecting), (True, inspecting))
            if chance
        ]
        source = np.concatenate([branches.source for branches, _ in parts])
        chance = np.concatenate([share * branches.chance for branches, share in parts])
        chance *= 1 - stops[source]
        beliefs = np.vstack([branches.belief for branches, _ in parts])

        moves = np.zeros((len(self.points), len(self.points)))
        np.add.at(moves, source, chance[:, None] * self._mix(beliefs, self.points))
        starts = sum(map(self.after_job, self._keys.jobs))
        visits = np.linalg.solve(np.eye(len(moves)) - (1 - 1e-9) * moves.T, starts)
        restored = [self._restored(kind) for kind in self._keys.jobs]
        return (
            np.vstack([beliefs, *(branches.belief for branches in restored)]),
            np.concatenate([visits[source] * chance, *(branches.chance for branches in restored)]),
        )


def _embedding(wear: Floats, life: float, running_costs: Floats) -> Floats:
    periods = (max(1, round(share * life)) for share in _HORIZONS)
    failing = [1 - np.linalg.matrix_power(wear, count).sum(axis=1) for count in periods]
    cost = 0.2 * running_costs / max(running_costs.max(), 1e-300)
    conditions = len(wear)
    parts = min(conditions, _MOST_PARTS)
    part_of = np.eye(parts)[np.arange(conditions) * parts // conditions]
    return np.column_stack([*failing, cost, 0.03 * part_of])


@kernel
def mixtures(beliefs: Floats, points: Floats, costs: Floats, corners: Ints) -> Floats:
    """The weights (n, P) for beliefs (n, K) and points (P, K). `corners` (K,) are their numbers."""
    weights = np.zeros((len(beliefs), len(points)))
    tableau = np.empty((points.shape[1], len(points) + 1))
    basis = corners.copy()
    for i in range(len(beliefs)):
        same = _matching_point(beliefs[i], points)
        if same >= 0:
            weights[i, same] = 1
        else:
            for j in range(len(corners)):
                basis[j] = corners[j]
                tableau[j, -1] = beliefs[i, j]
                for k in range(len(points)):
                    tableau[j, k] = points[k, j]
            _simplex(tableau, basis, costs)
            for j in range(len(basis)):
                weights[i, basis[j]] = tableau[j, -1] if tableau[j, -1] > _TINY else 0.0
        _make_exact(weights[i], beliefs[i], points, corners)
    return weights


@kernel(lean=True)
def _matching_point(belief: Floats, points: Floats) -> int:
    for k in range(len(points)):
        distance = 0.0
        for j in range(len(belief)):
            distance += abs(points[k, j] - belief[j])
        if distance < 1e-13:
            return k
    return -1


@kernel(lean=True)
def _simplex(tableau: Floats, basis: Ints, costs: Floats) -> None:
    rows, columns = tableau.shape
    for _ in range(4 * columns):
        entering = -1
        steepest = -_TINY
        for k in range(columns - 1):
            reduced = costs[k]
            for j in range(rows):
                reduced -= costs[basis[j]] * tableau[j, k]
            if reduced < steepest:
                entering = k
                steepest = reduced
        if entering < 0:
            return
        leaving = -1
        shortest = np.inf
        for j in range(rows):
            if tableau[j, entering] > 1e-9 and tableau[j, -1] / tableau[j, entering] < shortest:
                leaving = j
                shortest = tableau[j, -1] / tableau[j, entering]
        if leaving < 0:
            return
        pivot = tableau[leaving, entering]
        for k in range(columns):
            tableau[leaving, k] /= pivot
        for j in range(rows):
            factor = tableau[j, entering]
            for k in range(columns if j != leaving else 0):
                tableau[j, k] -= factor * tableau[leaving, k]
        basis[leaving] = entering


@kernel(lean=True)
def _make_exact(weights: Floats, belief: Floats, points: Floats, corners: Ints) -> None:
    """Whatever the simplex method left: shrink it to fit under b, and put the rest on corners."""
    shrink = 1.0
    for j in range(len(belief)):
        mean = 0.0
        for k in range(len(points)):
            mean += weights[k] * points[k, j]
        if mean > belief[j] + 1e-15:
            shrink = min(shrink, belief[j] / mean)
    for k in range(len(points)):
        weights[k] *= shrink
    for j in range(len(belief)):
        rest = belief[j]
        for k in range(len(points)):
            rest -= weights[k] * points[k, j]
        weights[corners[j]] += rest if rest > 1e-15 else 0.0
