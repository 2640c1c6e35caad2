"""The search for tables with a low maximum: from narrow windows to wide, and from hot to cold."""

import bisect
import itertools
import math
from collections.abc import Iterator

import numpy as np

from buffer_env.approximation.sites import sites_of
from buffer_env.dynamics.physics import Physics
from exact_solver.bounds.descent import descend
from exact_solver.bounds.knots import TimeKnots
from exact_solver.bounds.machines import machine_bound
from exact_solver.bounds.options import options_of
from exact_solver.bounds.residual import Residual
from exact_solver.bounds.rounds import LEVELS, rounds_of

_HOTTEST = 0.02  # As a share of a period's largest sum of money.
_HOT = 2  # Halvings.
_EVALUATIONS_BETWEEN_PROOFS = 50
_MARGIN = 60  # Of a focus, in temperatures.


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
        first = best = upper = by_machine.upper
        hottest = _HOTTEST * money
        if len(self._knots.times) > 1:
            by_machine = machine_bound(self._physics, self._knots)
        residual = Residual(self._options, self.rounds[0].windows, self._knots)
        h = residual.from_machines(by_machine)
        done = 0.0
        margin = _MARGIN
        for windows, work, halvings, evaluations, is_focused in self.rounds:
            if windows != residual.windows:
                narrower = residual.tables
                residual = Residual(self._options, windows, self._knots)
                h = residual.from_narrower(narrower, h)
            # Heat lets the tables travel far. Where they have gained little, it only blurs them.
            gained = first - best if done else math.inf
            kept = [k for k in halvings if k >= _HOT or hottest / 2**k < gained]
            counts = np.diff(np.arange(len(kept) + 1) * len(halvings) * evaluations // len(kept))
            for halving, last in zip(kept, counts.tolist(), strict=True):
                temperature = hottest / 2**halving
                if is_focused:
                    residual.focus(h, margin * temperature)
                descent = itertools.islice(descend(residual, h, temperature), last)
                for count, tried in enumerate(descent, start=1):
                    if count < last and count % _EVALUATIONS_BETWEEN_PROOFS:
                        continue
                    proven = residual.upper(tried)
                    if is_focused and proven > upper + margin * temperature / 2:
                        margin *= 2  # The tables have run off along paths that were left out.
                        break
                    h, upper = tried, proven
                    best = min(best, upper)
                    yield (done + count * work) / self.work, upper
                done += last * work
