"""The search for tables with a low maximum: from narrow windows to wide, and from hot to cold."""

import bisect
import itertools
import math
from collections.abc import Iterator

from buffer_env.approximation.sites import sites_of
from buffer_env.arrays import Floats
from buffer_env.dynamics.physics import Physics
from exact_solver.bounds.descent import descend
from exact_solver.bounds.knots import TimeKnots
from exact_solver.bounds.machines import machine_bound
from exact_solver.bounds.options import options_of
from exact_solver.bounds.residual import Residual
from exact_solver.bounds.rounds import LEVELS, Round, rounds_of

_HOTTEST = 0.02  # As a share of a period's largest sum of money.
_HOT = 2  # Halvings.
_EVALUATIONS_BETWEEN_PROOFS = 50
_MARGIN = 100  # Of a focus, in temperatures. With 60, paths that it left out overtook the rest.


class Search:
    """For a line whose conditions are known. It has no `rounds` where its stages are too large."""

    def __init__(self, physics: Physics, effort: float) -> None:
        self._physics = physics
        sites = sites_of(physics)
        self._options = sites and options_of(sites)
        self._knots = TimeKnots(physics.layout.exogenous, 1)
        rounds = rounds_of(self._options, self._knots) if self._options else ()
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
        for each in self.rounds:
            if each.windows != residual.windows:
                narrower = residual.tables
                del residual  # Both may not fit in memory.
                residual = Residual(self._options, each.windows, self._knots)
                h = residual.from_narrower(narrower, h)
            # Heat lets the tables travel far. Where they have gained little, it only blurs them.
            gained = first - best if done else math.inf
            kept = [hottest / 2**k for k in each.halvings if k >= _HOT or hottest / 2**k < gained]
            for evaluations, cooled, upper in _cool(residual, h, kept, each):
                h = cooled
                best = min(best, upper)
                yield (done + evaluations * each.work) / self.work, upper
            done += each.total_work


def _cool(
    residual: Residual, h: Floats, temperatures: list[float], of: Round
) -> Iterator[tuple[int, Floats, float]]:
    """Now and then: how many of a round's evaluations are made, the tables, and their bound."""
    ends = [k * of.evaluations // len(temperatures) for k in range(len(temperatures) + 1)]
    margin = _MARGIN
    upper = residual.upper(h) if of.is_focused else math.inf
    for temperature, (first, last) in zip(temperatures, itertools.pairwise(ends), strict=True):
        if of.is_focused:
            residual.focus(h, margin * temperature)
        descent = itertools.islice(descend(residual, h, temperature), last - first)
        for count, tried in enumerate(descent, start=1):
            if first + count < last and count % _EVALUATIONS_BETWEEN_PROOFS:
                continue
            proven = residual.upper(tried)
            if of.is_focused and proven > upper + margin * temperature / 2:
                margin *= 2  # The tables have run off along paths that were left out.
                break
            h = tried
            upper = proven
            yield first + count, h, upper
