"""The maximum of reward + E h(next) - h over all states and decisions, by dynamic programming.

The programme walks along the sites. A *vertex* is a path's last few options: as many as the windows
that are still open need. A window's two entries are added at its last site. The vertices that lead
to one vertex are its *sources*. They lie side by side, and many vertices share them, so no list of
arcs is kept.
"""

import math
from typing import NamedTuple

import numpy as np

from exact_solver.adapter import Tables, kernel
from exact_solver.bounds.options import Options
from exact_solver.numerics import Floats, Ints

_NEGLIGIBLE = 1e-22  # A vertex with a smaller chance passes none on.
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


class Trellis:
    """The programme for some options and windows.

    Its methods take the tables of h and of E h, each with one more entry that is 0: that of a site
    at which no window ends.
    """

    def __init__(self, options: list[Options], now: Tables, after: Tables) -> None:
        self._vertices, self._sources = _build(options, now, after)
        counts = self._vertices.stop.astype(np.int64) - self._vertices.first
        self.arcs = int(counts.sum())
        self._best = np.zeros(len(self._sources.now))
        self._scratch = np.empty(counts.max())
        self._weights = np.empty(self.arcs, np.float32)
        self._totals = np.empty(len(counts))

    def maximum(self, now: Floats, after: Floats) -> float:
        """The largest reward + E h - h."""
        _maximise(self._vertices, self._sources, now, after, self._best)
        return float(self._best[-1])

    def soft_maximum(self, now: Floats, after: Floats, temperature: float) -> float:
        """t log of the sum over all paths of exp((reward + E h - h) / t)."""
        work = self._best, self._scratch, self._weights, self._totals
        _soften(self._vertices, self._sources, now, after, temperature, *work)
        return float(self._best[-1])

    def chances(self, now: Floats, after: Floats) -> None:
        """Write each entry's chance, where a path's is its share of the latest soft maximum."""
        now[:] = after[:] = 0
        chance = np.zeros_like(self._best)
        chance[-1] = 1
        _spread(self._vertices, self._sources, self._weights, self._totals, chance, now, after)


def _build(options: list[Options], now: Tables, after: Tables) -> tuple[Vertices, Sources]:
    vertices: list[list[Ints | Floats]] = []
    sources: list[tuple[Ints, Ints]] = []
    slots: list[Ints] = []
    paths: dict[int, Ints] = {}  # By site that is still needed: each vertex's option there.
    port = np.zeros(1, np.int64)
    used = 0
    for site, here in enumerate(options):
        needed = min([site, *(window.start for window in now.windows if window.stop > site + 1)])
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
    *places, reward = map(np.concatenate, zip(*vertices, strict=True))
    indices = [column.astype(np.uint32) for column in (np.concatenate(slots[1:]), *places)]
    parts = (np.concatenate(column).astype(np.uint32) for column in zip(*sources, strict=True))
    return Vertices._make([*indices, reward]), Sources._make(parts)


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
    vertices: Vertices,
    sources: Sources,
    now: Floats,
    after: Floats,
    temperature: float,
    best: Floats,
    scratch: Floats,
    weights: Floats,
    totals: Floats,
) -> None:
    """`_maximise` with log-sum-exp. It keeps each arc's weight, and each vertex's total."""
    arc = np.uint64(0)
    coldness = 1 / temperature
    for v in range(len(vertices.slot)):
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
    vertices: Vertices,
    sources: Sources,
    weights: Floats,
    totals: Floats,
    chance: Floats,
    now: Floats,
    after: Floats,
) -> None:
    """Pass each vertex's chance back to its sources, and add each arc's to its two entries."""
    arc = np.uint64(len(weights))
    for v in range(len(vertices.slot) - 1, -1, -1):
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
