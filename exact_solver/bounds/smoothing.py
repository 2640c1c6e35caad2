"""The trellis's soft maximum, t log sum exp(residual / t), and each entry's share in it.

One half of the paths' sites is worked from the beginning, and the other from the end. The halves
share nothing until they meet at a site, so each has a core and its cache to itself.
"""

import bisect
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from buffer_env.approximation.tables import Transform
from buffer_env.arrays import Floats, Ints
from buffer_env.compiling.kernels import kernel
from exact_solver.bounds.trellis import Sources, Trellis, Vertices
from exact_solver.numerics import Result, each

_NEGLIGIBLE = 1e-22  # A vertex with a smaller chance passes none on.
_FAINTEST = -48.0  # A smaller exponent counts as this one.
_VERTEX_WORK = 6  # That of an arc is 1.
_WORTH_THREADS = 200_000
_PIECE_WORK = 1_000_000


class _Piece(NamedTuple):
    """Some vertices in a row, and their arcs."""

    first: int
    stop: int
    first_arc: int
    stop_arc: int


class _Latest(NamedTuple):
    """What the latest soft maximum left."""

    best: Floats  # By slot.
    weights: Floats  # By arc.
    totals: Floats  # By vertex.


class Balance(NamedTuple):
    """For each entry of h, the chance that a period ends there and that it begins there."""

    inflow: Floats
    outflow: Floats


class SoftMaximum:
    """`to_now` and `to_after` lead from the tables of h to the two that the trellis reads."""

    def __init__(self, trellis: Trellis, to_now: Transform, to_after: Transform) -> None:
        backward = trellis.backward()
        sites = len(trellis.ends) - 1
        last_sites = [window[-1] for window in to_after.target.windows]
        entries = np.bincount(last_sites, np.diff(to_after.target.offsets), sites).cumsum()
        up_to = _work(trellis)[trellis.ends[:sites]] + entries
        back_to = _work(backward)[backward.ends[:sites]][::-1] + entries[-1] - entries
        meeting = _VERTEX_WORK * np.diff([0, *trellis.ends[:sites]])
        site = int(np.argmin(np.maximum(up_to, back_to) + meeting))
        self._is_large = up_to[-1] >= _WORTH_THREADS
        self._size = to_now.source.size

        met = np.arange(*[0, *trellis.ends][site : site + 2])
        self._reward = trellis.vertices.reward[met]  # Both halves count it.
        self._shares = np.empty(len(met))
        cut = bisect.bisect(last_sites, site)
        left = to_now.within(range(cut)), to_after.within(range(cut))
        rest = range(cut, len(last_sites))
        right = to_now.within(rest), to_after.within(rest)
        self._halves = (
            _Half(trellis, site + 1, trellis.vertices.slot[met], left),
            _Half(backward, sites - site, met, right),
        )

    def value(self, h: Floats, next_h: Floats, temperature: float) -> float:
        """Over all paths, of reward + E next_h - h. It is convex in both."""
        left, right = self._of_halves(lambda half: half.smooth((h, next_h), temperature))
        through = left + right - self._reward
        largest = through.max()
        weights = np.exp(np.maximum((through - largest) / temperature, 2 * _FAINTEST))
        total = weights.sum()
        self._shares = weights / total
        return float(largest + temperature * math.log(total))

    def balance(self) -> Balance:
        """By each path's share of the latest `value`, whose gradient is inflow - outflow."""
        balance = Balance(np.empty(self._size), np.empty(self._size))
        self._of_halves(lambda half: half.spread(self._shares, balance))
        return balance

    def _of_halves(self, work: Callable[["_Half"], Result]) -> list[Result]:
        return each(work, self._halves) if self._is_large else list(map(work, self._halves))


class _Half:
    """The first `sites` sites of a trellis, the `slots` of the last one, and their windows."""

    def __init__(
        self, trellis: Trellis, sites: int, slots: Ints, transforms: tuple[Transform, Transform]
    ) -> None:
        self._graph = trellis.vertices, trellis.sources
        self._slots = slots
        self._transforms = to_now, to_after = transforms
        self._transposes = to_now.transposed(), to_after.transposed()
        self._tables = np.zeros(to_now.target.size + 1), np.zeros(to_after.target.size + 1)
        first_arcs = _first_arcs(trellis.vertices)
        self._most_sources = int(np.diff(first_arcs).max())
        self._steps = _steps(trellis, sites)
        stop = trellis.ends[sites - 1]
        self._whole = _Piece(0, stop, 0, int(first_arcs[stop]))
        weights = np.empty(self._whole.stop_arc, np.float32)
        self._latest = _Latest(np.zeros(len(trellis.sources.now)), weights, np.empty(stop))

    def smooth(self, vectors: tuple[Floats, Floats], temperature: float) -> Floats:
        """The soft maximum over the paths to each of the slots."""
        for transform, h, table in zip(self._transforms, vectors, self._tables, strict=True):
            transform(h, out=table)
            table[-1] = 0

        def smooth(piece: _Piece) -> None:
            scratch = np.empty(self._most_sources)
            _smooth(self._graph, piece, self._tables, temperature, self._latest, scratch)

        for pieces in self._steps:
            each(smooth, pieces)
        return self._latest.best.take(self._slots)

    def spread(self, chances: Floats, balance: Balance) -> None:
        """Write its windows' part of the balance, given the chances of the slots."""
        for transform, table in zip(self._transforms, self._tables, strict=True):
            table[transform.written] = 0
        by_slot = np.zeros(len(self._latest.best))
        by_slot[self._slots] = chances
        _spread(self._graph, self._whole, self._tables, self._latest, by_slot)
        flows = balance.outflow, balance.inflow
        for transpose, table, flow in zip(self._transposes, self._tables, flows, strict=True):
            transpose(table, out=flow)


def _steps(trellis: Trellis, sites: int) -> list[list[_Piece]]:
    """The first sites' vertices in steps. Idle cores share the pieces of a large site."""
    first_arcs = _first_arcs(trellis.vertices)
    work = _work(trellis)

    def piece(first: int, stop: int) -> _Piece:
        return _Piece(int(first), int(stop), int(first_arcs[first]), int(first_arcs[stop]))

    steps: list[list[_Piece]] = []
    for first, stop in itertools.pairwise([0, *trellis.ends[:sites]]):
        if (count := (work[stop] - work[first]) // _PIECE_WORK) > 1:
            cuts = work.searchsorted(np.linspace(work[first], work[stop], count + 1))
            steps.append([piece(*edges) for edges in itertools.pairwise(cuts)])
        elif steps and len(steps[-1]) == 1:
            steps[-1] = [piece(steps[-1][0].first, stop)]
        else:
            steps.append([piece(first, stop)])
    return steps


def _first_arcs(vertices: Vertices) -> Ints:
    return np.append(0, (vertices.stop - vertices.first).cumsum(dtype=np.int64))


def _work(trellis: Trellis) -> Ints:
    """Before each vertex, and in all."""
    first_arcs = _first_arcs(trellis.vertices)
    return np.asarray(first_arcs + _VERTEX_WORK * np.arange(len(first_arcs)))


@kernel(lean=True, reorder=True)
def _smooth(
    graph: tuple[Vertices, Sources],
    piece: _Piece,
    tables: tuple[Floats, Floats],
    temperature: float,
    latest: _Latest,
    scratch: Floats,
) -> None:
    """The programme with log-sum-exp. It keeps each arc's weight, and each vertex's total."""
    vertices, sources = graph
    now, after = tables
    best, weights, totals = latest
    arc = np.uint64(piece.first_arc)
    coldness = 1 / temperature
    for v in range(np.uint64(piece.first), np.uint64(piece.stop)):
        first = np.uint64(vertices.first[v])
        count = np.uint64(vertices.stop[v] - first)
        largest = -np.inf
        for j in range(count):
            s = first + j
            expected = after[vertices.after[v] + sources.after[s]]
            scratch[j] = best[s] + expected - now[vertices.now[v] + sources.now[s]]
            largest = max(largest, scratch[j])
        total = 0.0
        for j in range(count):
            weight = _exp((scratch[j] - largest) * coldness)
            weights[arc + j] = weight
            total += weight
        arc += count
        totals[v] = total
        smoothing = temperature * math.log(total) if total > 1 else 0.0
        best[vertices.slot[v]] = largest + smoothing + vertices.reward[v]


@kernel(inner=True, reorder=True)
def _exp(x: float) -> float:
    """exp(x) for x <= 0, in arithmetic that vectorises. Its error is below 1e-9."""
    y = (x if x > _FAINTEST else _FAINTEST) * (1 / 64)
    power = 1 + y * (1 + y * (1 / 2 + y * (1 / 6 + y * (1 / 24 + y * (1 / 120)))))
    for _ in range(6):
        power *= power
    return power


@kernel(lean=True)
def _spread(
    graph: tuple[Vertices, Sources],
    piece: _Piece,
    tables: tuple[Floats, Floats],
    latest: _Latest,
    chance: Floats,
) -> None:
    """Pass each vertex's chance back to its sources, and add each arc's to its two entries."""
    vertices, sources = graph
    now, after = tables
    _, weights, totals = latest
    arc = np.uint64(piece.stop_arc)
    for v in range(piece.stop - 1, piece.first - 1, -1):
        first = np.uint64(vertices.first[v])
        count = np.uint64(vertices.stop[v] - first)
        arc -= count
        share = chance[vertices.slot[v]] / totals[v]
        if share < _NEGLIGIBLE:
            continue
        for j in range(count):
            s = first + j
            passed = share * weights[arc + j]
            chance[s] += passed
            now[vertices.now[v] + sources.now[s]] += passed
            after[vertices.after[v] + sources.after[s]] += passed
