"""The maximum of reward + E h(next) - h over all states and decisions, by dynamic programming.

The programme walks along the sites. A *vertex* is a path's last few options: as many as the windows
that are still open need. A window's two entries are added at its last site. The vertices that lead
to one vertex are its *sources*. They lie side by side, and many vertices share them, so no list of
arcs is kept.
"""

from typing import NamedTuple

import numpy as np

from buffer_env.approximation.tables import Tables
from buffer_env.arrays import Bools, Floats, Ints
from buffer_env.compiling.kernels import kernel
from exact_solver.bounds.options import Options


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


class Trellis(NamedTuple):
    """The programme for some options and windows.

    It reads the tables of h and of E h, each with one more entry that is 0: that of a site at which
    no window ends.
    """

    vertices: Vertices
    sources: Sources
    ends: list[int]  # Where each site's vertices end, and then the last vertex.

    def maxima(self, now: Floats, after: Floats) -> Floats:
        """The largest reward + E h - h on the way to each slot. The last is that of all paths."""
        best = np.zeros(len(self.sources.now))
        _maximise(self.vertices, self.sources, now, after, best)
        return best

    def near_the_maximum(self, now: Floats, after: Floats, margin: float) -> Bools:
        """By slot, whether it lies on a path that is within the margin of the best."""
        best = self.maxima(now, after)
        shortfalls = np.append(np.full(len(best) - 1, margin), 0)
        _fall_short(self.vertices, self.sources, (now, after), best, margin, shortfalls)
        return shortfalls < margin

    def through(self, is_kept: Bools) -> "Trellis":
        """Only the paths through these slots."""
        number = np.append(np.uint32(0), is_kept.cumsum(dtype=np.uint32))
        kept = np.flatnonzero(is_kept[self.vertices.slot])
        vertices = Vertices._make(column[kept] for column in self.vertices)
        slot, first, stop = map(number.take, (vertices.slot, vertices.first, vertices.stop))
        return Trellis(
            vertices._replace(slot=slot, first=first, stop=stop),
            Sources._make(part[is_kept] for part in self.sources),
            kept.searchsorted(self.ends).tolist(),
        )

    def backward(self) -> "Trellis":
        """The same paths from their end. Each vertex's slot is its number in this trellis."""
        vertices = self.vertices
        count = len(vertices.slot)
        number = np.empty(count + 1, np.uint32)
        number[vertices.slot] = np.arange(count)
        number[0] = count  # The beginning has no vertex here, and is the last one there.
        slots = np.arange(count)[::-1]
        # The vertices that a slot is a source of lie side by side too.
        first = vertices.stop.searchsorted(slots, side="right").astype(np.uint32)
        stop = vertices.first.searchsorted(slots, side="right").astype(np.uint32)
        now, after = (part[slots] for part in self.sources)
        reward = np.append(vertices.reward, 0)[number[slots]]
        return Trellis(
            Vertices(number[slots], first, stop, now, after, reward),
            Sources(np.append(vertices.now, np.uint32(0)), np.append(vertices.after, np.uint32(0))),
            [count - 1 - end for end in self.ends[-3::-1]] + [count - 1, count],
        )


def trellis_of(options: list[Options], now: Tables, after: Tables) -> Trellis:
    """For the options of each site, and the tables of h and of E h."""
    vertices: list[list[Ints | Floats]] = []
    sources: list[tuple[Ints, Ints]] = []
    slots: list[Ints] = []
    paths: dict[int, Ints] = {}  # By site that is still needed: each vertex's option there.
    separator = np.zeros(1, np.int64)
    used = 0
    for site, here in enumerate(options):
        needed = min([site, *(window[0] for window in now.windows if window[-1] > site)])
        kept = [earlier for earlier in paths if earlier >= needed]
        key = separator
        for earlier in kept:  # Numbered anew each time, so that it cannot overflow.
            key = np.unique(key, return_inverse=True)[1] * len(options[earlier].entry)
            key += paths[earlier]
        order = np.argsort(key, kind="stable")
        _, first, count = np.unique(key[order], return_index=True, return_counts=True)
        slots.append(used + np.argsort(order))

        # Each set of sources goes on with each option that its separator admits.
        example = order[first]
        low = np.searchsorted(here.entry, separator[example], side="left")
        ways = np.searchsorted(here.entry, separator[example], side="right") - low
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
        separator = here.exit[option]

    last = used + len(separator)
    slots.append(np.arange(used, last + 1))
    sources.append((np.zeros(len(separator) + 1, int),) * 2)
    vertices.append([np.array([part]) for part in (used, last, now.size, after.size, 0.0)])
    ends = np.cumsum([len(columns[0]) for columns in vertices]).tolist()
    *places, reward = map(np.concatenate, zip(*vertices, strict=True))
    indices = [column.astype(np.uint32) for column in (np.concatenate(slots[1:]), *places)]
    parts = (np.concatenate(column).astype(np.uint32) for column in zip(*sources, strict=True))
    return Trellis(Vertices._make([*indices, reward]), Sources._make(parts), ends)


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


@kernel(inner=True)
def _reached(
    vertices: Vertices,
    sources: Sources,
    tables: tuple[Floats, Floats],
    best: Floats,
    v: int,
    s: int,
) -> float:
    """The most on the way to vertex v through its source s, before v's own reward."""
    now, after = tables
    expected = after[vertices.after[v] + sources.after[s]]
    return float(best[s] + expected - now[vertices.now[v] + sources.now[s]])


@kernel(lean=True)
def _maximise(
    vertices: Vertices, sources: Sources, now: Floats, after: Floats, best: Floats
) -> None:
    for v in range(len(vertices.slot)):
        largest = -np.inf
        for s in range(vertices.first[v], vertices.stop[v]):
            largest = max(largest, _reached(vertices, sources, (now, after), best, v, s))
        best[vertices.slot[v]] = largest + vertices.reward[v]


@kernel(lean=True)
def _fall_short(
    vertices: Vertices,
    sources: Sources,
    tables: tuple[Floats, Floats],
    best: Floats,
    margin: float,
    shortfalls: Floats,
) -> None:
    """How far the best path through each slot is from the maximum, up to the margin.

    The sums are those of `_maximise`, so a vertex's best source is exactly as far as the vertex.
    """
    for v in range(len(vertices.slot) - 1, -1, -1):
        slot = vertices.slot[v]
        if shortfalls[slot] >= margin:
            continue
        for s in range(vertices.first[v], vertices.stop[v]):
            reached = _reached(vertices, sources, tables, best, v, s)
            behind = best[slot] - (reached + vertices.reward[v])
            shortfalls[s] = min(shortfalls[s], shortfalls[slot] + behind)
