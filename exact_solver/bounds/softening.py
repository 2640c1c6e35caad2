"""The trellis's soft maximum, t log sum exp(residual / t), and each entry's share in it.

One half of the paths' sites is worked from the beginning, and the other from the end. The halves
share nothing until they meet at a site, so each has a core and its cache to itself.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from exact_solver.adapter import kernel
from exact_solver.bounds.trellis import Sources, Trellis, Vertices
from exact_solver.numerics import Floats, Ints, each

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


class SoftMaximum:
    """Its methods take the tables that the trellis does."""

    def __init__(self, trellis: Trellis) -> None:
        backward = trellis.backward()
        sites = len(trellis.ends) - 1
        up_to = _work(trellis)[trellis.ends[:sites]]
        back_to = _work(backward)[backward.ends[:sites]][::-1]
        times = np.maximum(up_to, back_to) + _VERTEX_WORK * np.diff([0, *trellis.ends[:sites]])
        site = int(times.argmin())
        self._halves = _Half(trellis, site + 1), _Half(backward, sites - site)
        self._is_large = up_to[-1] >= _WORTH_THREADS

        met = np.arange(*[0, *trellis.ends][site : site + 2])
        self._slots = trellis.vertices.slot[met], met  # Of the vertices where the halves meet.
        self._reward = trellis.vertices.reward[met]  # Both halves count it.
        self._shares = np.empty(len(met))

    def value(self, now: Floats, after: Floats, temperature: float) -> float:
        """Over all paths, of reward + E h - h."""
        self._in_each_half(lambda i: self._halves[i].soften((now, after), temperature))
        left, right = (half.best[at] for half, at in zip(self._halves, self._slots, strict=True))
        through = left + right - self._reward
        largest = through.max()
        weights = np.exp(np.maximum((through - largest) / temperature, 2 * _FAINTEST))
        total = weights.sum()
        self._shares = weights / total
        return float(largest + temperature * math.log(total))

    def chances(self, now: Floats, after: Floats) -> None:
        """Write each entry's chance, where a path's is its share of the latest `value`."""
        now[:] = after[:] = 0
        tables = now, after
        self._in_each_half(lambda i: self._halves[i].spread(tables, self._slots[i], self._shares))

    def _in_each_half(self, work: Callable[[int], None]) -> None:
        if self._is_large:
            each(work, range(2))
        else:
            work(0)
            work(1)


class _Half:
    """The first `sites` sites of a trellis."""

    def __init__(self, trellis: Trellis, sites: int) -> None:
        self._graph = vertices, sources = trellis.vertices, trellis.sources
        first_arcs = _first_arcs(vertices)
        work = _work(trellis)

        def piece(first: int, stop: int) -> _Piece:
            return _Piece(int(first), int(stop), int(first_arcs[first]), int(first_arcs[stop]))

        self._whole = whole = piece(0, trellis.ends[sites - 1])
        self._steps: list[list[_Piece]] = []  # Idle cores share the pieces of a large site.
        for first, stop in itertools.pairwise([0, *trellis.ends[:sites]]):
            if (count := (work[stop] - work[first]) // _PIECE_WORK) > 1:
                cuts = work.searchsorted(np.linspace(work[first], work[stop], count + 1))
                self._steps.append([piece(*edges) for edges in itertools.pairwise(cuts)])
            elif self._steps and len(self._steps[-1]) == 1:
                self._steps[-1] = [piece(self._steps[-1][0].first, stop)]
            else:
                self._steps.append([piece(first, stop)])
        self._most_sources = int(np.diff(first_arcs).max())
        self.best = np.zeros(len(sources.now))
        self._latest = _Latest(
            self.best, np.empty(whole.stop_arc, np.float32), np.empty(whole.stop)
        )

    def soften(self, tables: tuple[Floats, Floats], temperature: float) -> None:
        """Fill in `best`."""

        def soften(piece: _Piece) -> None:
            scratch = np.empty(self._most_sources)
            _soften(self._graph, piece, tables, temperature, self._latest, scratch)

        for pieces in self._steps:
            each(soften, pieces)

    def spread(self, tables: tuple[Floats, Floats], slots: Ints, chances: Floats) -> None:
        """Add the entries' chances to the tables, given those of the last site's slots."""
        by_slot = np.zeros(len(self.best))
        by_slot[slots] = chances
        _spread(self._graph, self._whole, tables, self._latest, by_slot)


def _first_arcs(vertices: Vertices) -> Ints:
    return np.append(0, (vertices.stop - vertices.first).cumsum(dtype=np.int64))


def _work(trellis: Trellis) -> Ints:
    """Before each vertex, and in all."""
    first_arcs = _first_arcs(trellis.vertices)
    return np.asarray(first_arcs + _VERTEX_WORK * np.arange(len(first_arcs)))


@kernel(lean=True, reorder=True)
def _soften(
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
        softening = temperature * math.log(total) if total > 1 else 0.0
        best[vertices.slot[v]] = largest + softening + vertices.reward[v]


@kernel(lean=True, reorder=True)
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
