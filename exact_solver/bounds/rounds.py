"""The *rounds* of the search for tables: one for each of some levels of effort.

A round takes the widest windows that its work affords, starts from the last round's tables, and
cools them. The rounds depend on the line alone, and an effort says only how many are made. So a
larger one never gives a looser bound.

Of very many paths, nearly all are far below the maximum. A *focused* round leaves those out of the
descent, and takes them in only for its proofs.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from buffer_env.approximation.tables import widest_windows
from buffer_env.arrays import Floats
from exact_solver.bounds.knots import TimeKnots
from exact_solver.bounds.options import LineOptions

LEVELS = 0.01, 0.1, 0.3, 1, 2, 4, 8, 16, 32, 64, 100
# Work counts the arcs of the dynamic programme. It does not depend on the machine.
SECONDS_PER_WORK = 1.8e-8  # Roughly, for an estimate of the time.
_MOST_WORK = 8e9  # At effort 1.
_USUAL_EVALUATIONS = 2000  # Effort 1 pays for these with three sites in a window,
_CHEAP_PATHS = 6e4  # or with this many paths in all, if that is more.
_GROWTH = 2.25  # Beyond that, work grows by this power of the effort: one more site costs much.
_MOST_GROWTH = 1.6  # The same for _MOST_WORK.
_LEAST_EVALUATIONS, _MOST_EVALUATIONS = 300, 1200  # Of the round at effort 1.
_FIRST_ROUND = 3  # Times its share. With less, the tables may not cool to where they began.
_FIRST_CASE, _FURTHER_CASE = 5000, 15_000  # The work of an evaluation, besides its paths.
_FURTHER_TABLE = 1500  # In one window.
_MOST_SITES = 8
_MOST_BYTES = 3.8e9  # Within it, the tables' entries are numbered in 32 bits too.
_BYTES = 1, 120, 24  # For a path, a vertex and an entry.
_ENTRIES_IN_A_PATH = 4  # This many entries of a table take about the time of a path.
_WORTH_A_FOCUS = 3e7
_IN_FOCUS = 0.1  # The usual share of the paths,
_FOCUSED_FROM = 3  # from this halving of the temperature on.
_TEMPERATURES = 8


class Round(NamedTuple):
    """Some windows, the work of an evaluation, and the halvings of the temperature."""

    windows: list[range]
    work: float
    halvings: range
    evaluations: int
    is_focused: bool

    @property
    def total_work(self) -> float:
        return self.work * self.evaluations


def rounds_of(options: list[LineOptions], knots: TimeKnots) -> Iterator[Round]:
    """One for each of LEVELS."""
    sites = len(options[0].options)
    cases = np.bincount(knots.kinds)
    overhead = _FIRST_CASE + _FURTHER_CASE * (len(knots.kinds) - 1)
    sizes = _sizes(options)
    # With fast stages and long buffers, few entries of a table lie on a path.
    works = {
        window: float(np.maximum(paths, entries / _ENTRIES_IN_A_PATH) @ cases)
        + _FURTHER_TABLE * max(math.comb(len(window), 3) - 1, 0)
        for window, (paths, _, entries) in sizes.items()
    }

    def within(most: float) -> list[range]:
        return widest_windows(sites, lambda w: works.get(w, math.inf) <= most, whole=True)

    def totals(windows: list[range]) -> Floats:
        return np.asarray(np.sum([sizes[window] for window in windows], axis=0) @ cases)

    def unfocused(windows: list[range]) -> float:
        return sum(map(works.__getitem__, windows))

    def work_of(windows: list[range]) -> float:
        paths, _, entries = totals(windows).tolist()
        return float(min(unfocused(windows), max(_IN_FOCUS * paths + entries, _WORTH_A_FOCUS)))

    # Each choice holds those before it.
    narrowest, *wider = (within(most) for most in sorted({0, *works.values()}))
    choices = [narrowest, *(each for each in wider if totals(each) @ _BYTES <= _MOST_BYTES)]
    choice_works = list(map(work_of, choices))
    triples = widest_windows(sites, lambda window: len(window) <= 3, whole=True)
    usual = _USUAL_EVALUATIONS * (overhead + max(unfocused(triples), _CHEAP_PATHS))
    spent = 0.0
    chosen = 0
    for level in LEVELS:
        most_growth, growth = (_MOST_GROWTH, _GROWTH) if level > 1 else (1, 0.5)
        allowed = min(_MOST_WORK * level**most_growth, usual * level**growth) - spent
        limit = allowed / (_LEAST_EVALUATIONS * math.sqrt(max(level, 1)))
        chosen = max([chosen, *(i for i, work in enumerate(choice_works) if work <= limit)])
        work = overhead + choice_works[chosen]
        is_focused = choice_works[chosen] < unfocused(choices[chosen])
        evaluations = min(allowed / work, _MOST_EVALUATIONS * math.sqrt(level))
        # Tables travel far only while they are hot. By effort 1 they have done most of that.
        halvings = range(1, _TEMPERATURES + 1) if level > 1 else range(_TEMPERATURES)
        if is_focused:
            halvings = range(_FOCUSED_FROM, halvings.stop)
        at_each = max(int(evaluations / len(halvings)), 1)
        made = Round(choices[chosen], work, halvings, at_each * len(halvings), is_focused)
        spent += made.total_work
        yield made._replace(evaluations=made.evaluations * _FIRST_ROUND ** (level == LEVELS[0]))


def _sizes(options: list[LineOptions]) -> dict[range, Floats]:
    """Each window's paths, vertices and entries in its table of E h: (3, kinds of period)."""
    sites = len(options[0].options)
    paths = {
        window: [own.paths(window) for own in options]
        for length in range(1, _MOST_SITES + 1)
        for window in (range(first, first + length) for first in range(sites - length + 1))
    }
    sizes = {}
    for window in paths:
        vertices = paths[window[1:] or window]
        entries = [math.prod(own.next_sizes[site] for site in window) for own in options]
        sizes[window] = np.array([paths[window], vertices, entries], float)
    return sizes
