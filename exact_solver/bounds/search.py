"""The search for tables with a low maximum: from narrow windows to wide, and from hot to cold.

It goes in *rounds*, one for each of some levels of effort. A round takes the widest windows that
its work affords, starts from the last round's tables, and cools them. The rounds depend on the line
alone, and an effort says only how many are made. So a larger one never gives a looser bound.
"""

import bisect
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from buffer_env.approximation.sites import sites_of
from buffer_env.approximation.tables import widest_windows
from buffer_env.dynamics.physics import Physics
from exact_solver.bounds.descent import descend
from exact_solver.bounds.knots import TimeKnots
from exact_solver.bounds.machines import machine_bound
from exact_solver.bounds.options import LineOptions, options_of
from exact_solver.bounds.residual import Residual

LEVELS = 0.01, 0.1, 0.3, 1, 2, 4, 8, 16, 32, 64, 100
# Work counts the arcs of the dynamic programme. It does not depend on the machine.
SECONDS_PER_WORK = 1.8e-8  # Roughly, for an estimate of the time.
_MOST_WORK = 8e9  # For each unit of effort.
_USUAL_EVALUATIONS = 2000  # Effort 1 pays for these with three sites in a window,
_CHEAP_PATHS = 6e4  # or with this many paths in all, if that is more.
_GROWTH = 2.25  # Beyond that, work grows by this power of the effort: one more site costs much.
_LEAST_EVALUATIONS, _MOST_EVALUATIONS = 300, 1200  # Of the round at effort 1.
_FIRST_ROUND = 3  # Times its share. With less, the tables may not cool to where they began.
_FIRST_CASE, _FURTHER_CASE = 5000, 15_000  # The work of an evaluation, besides its paths.
_FURTHER_TABLE = 1500  # In one window.
_MOST_SITES = 8
_MOST_PATHS = 2e7  # Of one window. It takes about 20 bytes of memory for each.
_MOST_IN_ALL = 1e8  # Of all windows. Their tables' entries are then numbered in 32 bits.
_ENTRIES_IN_A_PATH = 4  # This many entries of a table take about the time and memory of a path.
_HOTTEST = 0.02  # As a share of a period's largest sum of money.
_TEMPERATURES = 8
_HOT = 2  # Halvings.
_EVALUATIONS_BETWEEN_PROOFS = 50


class Round(NamedTuple):
    """Some windows, their work, the halvings of the temperature, and the evaluations at each."""

    windows: list[range]
    work: float
    halvings: range
    evaluations: int

    @property
    def total_work(self) -> float:
        return self.work * len(self.halvings) * self.evaluations


class Search:
    """For a line whose conditions are known. It has no `rounds` where its stages are too large."""

    def __init__(self, physics: Physics, effort: float) -> None:
        self._physics = physics
        sites = sites_of(physics)
        self._options = sites and options_of(sites)
        self._knots = TimeKnots(physics.layout.exogenous, 1)
        rounds = _rounds(self._options, self._knots) if self._options else ()
        self.rounds = list(itertools.islice(rounds, bisect.bisect(LEVELS, effort)))
        self.work = sum(each.total_work for each in self.rounds)

    def __iter__(self) -> Iterator[tuple[float, float]]:
        """The share of the work that is done, and a proven bound."""
        by_machine = machine_bound(self._physics)
        yield 0, by_machine.upper
        if not self._options:
            return
        money = max(abs(site.reward).max() for own in self._options for site in own.options)
        if not money:
            return
        first = best = by_machine.upper
        hottest = _HOTTEST * money
        if len(self._knots.times) > 1:
            by_machine = machine_bound(self._physics, self._knots)
        residual = Residual(self._options, self.rounds[0].windows, self._knots)
        h = residual.from_machines(by_machine)
        done = 0.0
        for windows, work, halvings, evaluations in self.rounds:
            if windows != residual.windows:
                narrower = residual.tables
                residual = Residual(self._options, windows, self._knots)
                h = residual.from_narrower(narrower, h)
            # Heat lets the tables travel far. Where they have gained little, it only blurs them.
            gained = first - best if done else math.inf
            kept = [k for k in halvings if k >= _HOT or hottest / 2**k < gained]
            counts = np.diff(np.arange(len(kept) + 1) * len(halvings) * evaluations // len(kept))
            for halving, last in zip(kept, counts.tolist(), strict=True):
                descent = descend(residual, h, hottest / 2**halving)
                for count, h in enumerate(itertools.islice(descent, last), start=1):
                    done += work
                    if count == last or count % _EVALUATIONS_BETWEEN_PROOFS == 0:
                        upper = residual.upper(h)
                        best = min(best, upper)
                        yield done / self.work, upper


def _rounds(options: list[LineOptions], knots: TimeKnots) -> Iterator[Round]:
    """One for each of LEVELS."""
    sites = len(options[0].options)
    cases = np.bincount(knots.kinds)
    overhead = _FIRST_CASE + _FURTHER_CASE * (len(knots.kinds) - 1)

    def size(own: LineOptions, window: range) -> float:
        """In paths. With fast stages and long buffers, few entries of a table lie on one."""
        entries = math.prod(own.next_sizes[site] for site in window)
        return max(own.paths(window), entries / _ENTRIES_IN_A_PATH)

    paths = {
        window: float(cases @ [size(own, window) for own in options])
        + _FURTHER_TABLE * max(math.comb(length, 3) - 1, 0)
        for length in range(1, _MOST_SITES + 1)
        for window in (range(first, first + length) for first in range(sites - length + 1))
    }

    def within(most: float) -> list[range]:
        return widest_windows(sites, lambda w: paths.get(w, math.inf) <= most, whole=True)

    def total(windows: list[range]) -> float:
        return sum(map(paths.__getitem__, windows))

    # Each choice holds those before it.
    choices = [within(most) for most in sorted({0, *paths.values()}) if most <= _MOST_PATHS]
    triples = widest_windows(sites, lambda window: len(window) <= 3, whole=True)
    usual = _USUAL_EVALUATIONS * (overhead + max(total(triples), _CHEAP_PATHS))
    spent = 0.0
    chosen = 0
    for level in LEVELS:
        allowed = min(_MOST_WORK * level, usual * level ** (_GROWTH if level > 1 else 0.5)) - spent
        limit = min(allowed / (_LEAST_EVALUATIONS * math.sqrt(max(level, 1))), _MOST_IN_ALL)
        chosen = max([chosen, *(i for i, each in enumerate(choices) if total(each) <= limit)])
        work = overhead + total(choices[chosen])
        evaluations = min(allowed / work, _MOST_EVALUATIONS * math.sqrt(level))
        # Tables travel far only while they are hot. By effort 1 they have done most of that.
        halvings = range(1, _TEMPERATURES + 1) if level > 1 else range(_TEMPERATURES)
        made = Round(choices[chosen], work, halvings, max(int(evaluations / _TEMPERATURES), 1))
        spent += made.total_work
        yield made._replace(evaluations=made.evaluations * _FIRST_ROUND ** (level == LEVELS[0]))
