"""The maximum of reward + E h(next) - h over all states and decisions, by dynamic programming.

The programme walks along the sites. A *vertex* is a path's last few options: as many as the windows
that are still open need. A window's two entries are added at its last site. The vertices that lead
to one vertex are its *sources*. They lie side by side, and many vertices share them, so no list of
arcs is kept.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from exact_solver.adapter import Tables, kernel, threads
from exact_solver.bounds.options import Options
from exact_solver.numerics import Floats, Ints

_NEGLIGIBLE = 1e-22  # A vertex with a smaller chance passes none on.
_WORTH_HALVING = 100_000  # Arcs.
_FAINTEST = -48.0  # A smaller exponent counts as this one.


class Vertices(NamedTuple):
    """The vertices (n,) in an order in which sources come first. The last ends every path.

    An arc's entry in a table is the sum of its vertex's part and its source's.
    """

    slot: Ints  # Its place as a source. Slot 0 begins every path.
    first: Ints  # The slots of its sources.
    stop: Ints
    now: Ints
    after: Ints
    reward: Floats


class Sources(NamedTuple):
    """Each slot's part of an entry in the tables of h and of E h."""

    now: Ints
    after: Ints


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


class Trellis:
    """The programme for some options and windows.

    Its methods take the tables of h and of E h, each with one more entry that is 0: that of a site
    at which no window ends.
    """

    def __init__(self, options: list[Options], now: Tables, after: Tables) -> None:
        self._vertices, self._sources, ends = _build(options, now, after)
        counts = self._vertices.stop.astype(np.int64) - self._vertices.first
        first_arcs = np.append(0, counts.cumsum())
        self.arcs = int(first_arcs[-1])
        self._steps = _steps(self._vertices.first, first_arcs, ends)
        self._most_sources = int(counts.max())
        self._latest = _Latest(
            np.zeros(len(self._sources.now)), np.empty(self.arcs, np.float32), np.empty(len(counts))
        )

    def maximum(self, now: Floats, after: Floats) -> float:
        """The largest reward + E h - h."""
        best = np.zeros(len(self._sources.now))
        _maximise(self._vertices, self._sources, now, after, best)
        return float(best[-1])

    def soft_maximum(self, now: Floats, after: Floats, temperature: float) -> float:
        """t log of the sum over all paths of exp((reward + E h - h) / t)."""

        def soften(piece: _Piece) -> None:
            graph = self._vertices, self._sources
            scratch = np.empty(self._most_sources)
            _soften(graph, piece, (now, after), temperature, self._latest, scratch)

        for pieces in self._steps:
            threads.each(soften, pieces)
        return float(self._latest.best[-1])

    def chances(self, now: Floats, after: Floats) -> None:
        """Write each entry's chance, where a path's is its share of the latest soft maximum."""
        now[:] = after[:] = 0
        is_halved = any(len(pieces) > 1 for pieces in self._steps)
        tables = [(now, after), *[(np.zeros_like(now), np.zeros_like(after))] * is_halved]
        chance = np.zeros(len(self._sources.now))
        chance[-1] = 1

        def spread(task: tuple[_Piece, tuple[Floats, Floats]]) -> None:
            _spread((self._vertices, self._sources), *task, self._latest, chance)

        for pieces in reversed(self._steps):
            threads.each(spread, zip(pieces, tables, strict=False))
        if is_halved:
            now += tables[1][0]
            after += tables[1][1]


def _steps(first_source: Ints, first_arcs: Ints, ends: list[int]) -> list[list[_Piece]]:
    """The vertices in steps. A large site is two pieces with no source in common, for two cores."""

    def piece(first: int, stop: int) -> _Piece:
        return _Piece(int(first), int(stop), int(first_arcs[first]), int(first_arcs[stop]))

    steps: list[list[_Piece]] = []
    for first, stop in itertools.pairwise([0, *ends]):
        if first_arcs[stop] - first_arcs[first] >= _WORTH_HALVING:
            halfway = np.searchsorted(first_arcs, (first_arcs[first] + first_arcs[stop]) // 2)
            middle = np.searchsorted(first_source, first_source[min(halfway, stop - 1)])
            steps.append([piece(first, int(middle)), piece(int(middle), stop)])
        elif steps and len(steps[-1]) == 1:
            steps[-1] = [piece(steps[-1][0].first, stop)]
        else:
            steps.append([piece(first, stop)])
    return steps


def _build(
    options: list[Options], now: Tables, after: Tables
) -> tuple[Vertices, Sources, list[int]]:
    """The vertices, their sources, and where each site's vertices end."""
    vertices: list[list[Ints | Floats]] = []
    sources: list[tuple[Ints, Ints]] = []
    slots: list[Ints] = []
    paths: dict[int, Ints] = {}  # By site that is still needed: each vertex's option there.
    port = np.zeros(1, np.int64)
    used = 0
    for site, here in enumerate(options):
        needed = min([site, *(window[0] for window in now.windows if window[-1] > site)])
        kept = [earlier for earlier in paths if earlier >= needed]
        key = port
        for earlier in kept:  # Numbered anew each time, so that it cannot overflow.
            key = np.unique(key, return_inverse=True)[1] * len(options[earlier].entry)
            key += paths[earlier]
        order = np.argsort(key, kind="stable")
        _, first, count = np.unique(key[order], return_index=True, return_counts=True)
        slots.append(used + np.argsort(order))

        # Each set of sources goes on with each option that its port admits.
        example = order[first]
        low = np.searchsorted(here.entry, port[example], side="left")
        ways = np.searchsorted(here.entry, port[example], side="right") - low
        parent = np.arange(len(first)).repeat(ways)
        option = np.arange(len(parent)) + (low + ways - ways.cumsum())[parent]

        in_order = {earlier: chosen[order] for earlier, chosen in paths.items()}
        source_now, vertex_now = _entries(now, [o.now for o in options], site, in_order, option)
        source_after, vertex_after = _entries(
            after, [o.after for o in options], site, in_order, option
        )
        sources.append((source_now, source_after))
        begin = used + first[parent]
        end = begin + count[parent]
        vertices.append([begin, end, vertex_now, vertex_after, here.reward[option]])

        used += len(order)
        paths = {earlier: paths[earlier][example[parent]] for earlier in kept} | {site: option}
        port = here.exit[option]

    last = used + len(port)
    slots.append(np.arange(used, last + 1))
    sources.append((np.zeros(len(port) + 1, int),) * 2)
    vertices.append([np.array([part]) for part in (used, last, now.size, after.size, 0.0)])
    ends = np.cumsum([len(columns[0]) for columns in vertices]).tolist()
    *places, reward = map(np.concatenate, zip(*vertices, strict=True))
    indices = [column.astype(np.uint32) for column in (np.concatenate(slots[1:]), *places)]
    parts = (np.concatenate(column).astype(np.uint32) for column in zip(*sources, strict=True))
    return Vertices._make([*indices, reward]), Sources._make(parts), ends


def _entries(
    tables: Tables, places: list[Ints], site: int, paths: dict[int, Ints], option: Ints
) -> tuple[Ints, Ints]:
    """The sources' and the vertices' parts of an entry, in the window that ends at this site."""
    of_sources = np.zeros(len(paths[site - 1]) if site else 1, np.int64)
    for w, window in enumerate(tables.windows):
        if window[-1] == site:
            for earlier in window[:-1]:
                of_sources += tables.strides[w, earlier] * places[earlier][paths[earlier]]
            return of_sources, tables.offsets[w] + tables.strides[w, site] * places[site][option]
    return of_sources, np.full(len(option), tables.size)


@kernel(lean=True)
def _maximise(
    vertices: Vertices, sources: Sources, now: Floats, after: Floats, best: Floats
) -> None:
    for v in range(len(vertices.slot)):
        largest = -np.inf
        for s in range(vertices.first[v], vertices.stop[v]):
            expected = after[vertices.after[v] + sources.after[s]]
            largest = max(largest, best[s] + expected - now[vertices.now[v] + sources.now[s]])
        best[vertices.slot[v]] = largest + vertices.reward[v]


@kernel(lean=True, reorder=True)
def _soften(
    graph: tuple[Vertices, Sources],
    piece: _Piece,
    tables: tuple[Floats, Floats],
    temperature: float,
    latest: _Latest,
    scratch: Floats,
) -> None:
    """`_maximise` with log-sum-exp. It keeps each arc's weight, and each vertex's total."""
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
