"""A sum of small tables, written in larger ones that hold them, and the transpose of that map.

The tables that one window holds are added in pairs. First come those that share its last sites, so
most sums are small, and only about three are as large as the window's table.
"""

from typing import NamedTuple

import numpy as np

from buffer_env.approximation.tables import Tables, Window
from buffer_env.arrays import Floats


class _Sum(NamedTuple):
    """Two `terms`, or else the table at `entries`. `shape` is 1 along the sites that it lacks."""

    shape: tuple[int, ...]
    terms: tuple["_Sum", ...] = ()
    entries: slice = slice(0)


class Embedding:
    """Each table of `narrow` goes into the first of `wide` that has all its sites.

    Both maps take sets of tables (sets, entries).
    """

    def __init__(self, narrow: Tables, wide: Tables) -> None:
        self._narrow = narrow
        self._wide = wide
        guests: dict[int, list[int]] = {}
        for w, window in enumerate(narrow.windows):
            host = [set(window) <= set(sites) for sites in wide.windows].index(True)
            guests.setdefault(host, []).append(w)
        self._sums = {w: self._sum(own, wide.windows[w][::-1], 0) for w, own in guests.items()}

    def __call__(self, narrow: Floats) -> Floats:
        """The wide tables."""

        def total(node: _Sum) -> Floats:
            if node.terms:
                return np.asarray(np.add(*map(total, node.terms)))
            return narrow[:, node.entries].reshape(-1, *node.shape)

        wide = np.zeros((len(narrow), self._wide.size))
        for w, node in self._sums.items():
            self._table(wide, w)[:] = total(node)
        return wide

    def transpose(self, wide: Floats) -> Floats:
        """For each narrow entry, the sum of the wide ones that it is added to."""
        narrow = np.empty((len(wide), self._narrow.size))
        due = [(node, self._table(wide, w)) for w, node in self._sums.items()]
        while due:
            node, table = due.pop()
            for axis, length in enumerate(node.shape, start=1):
                if length < table.shape[axis]:
                    table = table.sum(axis=axis, keepdims=True)
            due += [(term, table) for term in node.terms]
            if not node.terms:
                narrow[:, node.entries] = table.reshape(len(wide), -1)
        return narrow

    def _table(self, wide: Floats, w: int) -> Floats:
        """A view with an axis for the sets, and then for the sites from the last to the first."""
        entries = slice(*self._wide.offsets[w : w + 2])
        return wide[:, entries].reshape(-1, *self._wide.shapes[w][::-1])

    def _sum(self, guests: list[int], sites: Window, axis: int) -> _Sum:
        """Of tables that agree on which of the sites before `axis` they have."""
        windows = self._narrow.windows
        held = {site for w in guests for site in windows[w]}
        shape = tuple(self._wide.sizes[site] if site in held else 1 for site in sites)
        if len(guests) == 1:
            return _Sum(shape, entries=slice(*self._narrow.offsets[guests[0] : guests[0] + 2]))
        halves = ([w for w in guests if (sites[axis] in windows[w]) == has] for has in (0, 1))
        terms = tuple(self._sum(half, sites, axis + 1) for half in halves if half)
        return _Sum(shape, terms) if len(terms) == 2 else terms[0]
