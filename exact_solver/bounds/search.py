"""The search for tables with a low maximum: from narrow windows to wide, and from hot to cold."""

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

# Work counts the arcs of the dynamic programme. It does not depend on the machine.
SECONDS_PER_WORK = 1.2e-8  # Roughly, for an estimate of the time.
_MOST_WORK = 8e9
_EVALUATIONS = 2000  # With the widest windows,
_LEAST_EVALUATIONS = 500  # whose work must allow this many.
_CHEAP_PATHS = 2e5  # Of the whole line: windows this small are widened whatever they span.
_MOST_PATHS = 2e7  # Of one window. It takes about 20 bytes of memory for each.
_MOST_IN_ALL = 1e8  # Of all windows. Their tables' entries are then numbered in 32 bits.
_ENTRIES_IN_A_PATH = 4  # This many entries of a table take about the time and memory of a path.
_FURTHER_CASE = 15_000  # The work that it adds besides its paths.
_HOTTEST = 0.02  # As a share of a period's largest sum of money.
_TEMPERATURES = 8
_EVALUATIONS_BETWEEN_PROOFS = 50


class TemperatureStep(NamedTuple):
    """Some windows, their work, the halvings of the temperature, and the evaluations at each."""

    windows: list[range]
    work: float
    halvings: range
    evaluations: int

    @property
    def total_work(self) -> float:
        return self.work * len(self.halvings) * self.evaluations


class Search:
    """For a line whose conditions are known. It has no `steps` where its stages are too large."""

    def __init__(self, physics: Physics, effort: float) -> None:
        self._physics = physics
        sites = sites_of(physics)
        self._options = sites and options_of(sites)
        self._knots = knots = TimeKnots(physics.layout.exogenous, math.ceil(math.sqrt(effort)))
        self.steps = _temperature_steps(self._options, knots, effort) if self._options else []
        self.work = sum(step.total_work for step in self.steps)

    def __iter__(self) -> Iterator[tuple[float, float]]:
        """The share of the work that is done, and a proven bound."""
        by_machine = machine_bound(self._physics)
        yield 0, by_machine.upper
        if not self._options:
            return
        money = max(abs(site.reward).max() for own in self._options for site in own.options)
        if not money:
            return
        if len(self._knots.times) > 1:
            by_machine = machine_bound(self._physics, self._knots)
        done = 0.0
        narrower = None
        for step in self.steps:
            residual = Residual(self._options, step.windows, self._knots)
            h = (
                residual.from_narrower(*narrower)
                if narrower
                else residual.from_machines(by_machine)
            )
            for halving in step.halvings:
                descent = descend(residual, h, _HOTTEST * money / 2**halving)
                for count, h in enumerate(itertools.islice(descent, step.evaluations), start=1):
                    done += step.work
                    if count == step.evaluations or count % _EVALUATIONS_BETWEEN_PROOFS == 0:
                        yield done / self.work, residual.upper(h)
            narrower = residual.tables, h


def _temperature_steps(
    options: list[LineOptions], knots: TimeKnots, effort: float
) -> list[TemperatureStep]:
    """A start on narrow windows, where a step is cheap, and then the widest that are affordable."""
    layout = options[0].sites.layout
    sites = len(options[0].options)
    cases = np.bincount(knots.kinds)
    further = _FURTHER_CASE * (len(knots.kinds) - 1)

    def size(own: LineOptions, window: range) -> float:
        """In paths. With fast stages and long buffers, few entries of a table lie on one."""
        entries = math.prod(own.next_sizes[site] for site in window)
        return max(own.paths(window), entries / _ENTRIES_IN_A_PATH)

    paths = {
        window: float(cases @ [size(own, window) for own in options])
        for first in range(sites)
        for window in (range(first, stop) for stop in range(first + 1, min(first + 8, sites) + 1))
    }

    def within(most: float) -> tuple[list[range], float]:
        # With three stages or more no window is the whole line, which a large line cannot have.
        whole = len(layout.line.stages) < 3
        windows = widest_windows(sites, lambda window: paths.get(window, math.inf) <= most, whole)
        return windows, 5000 + further + sum(map(paths.__getitem__, windows))

    # A stage, its buffer and the next stage belong together, if that can be had at all.
    triples = max(count for window, count in paths.items() if len(window) <= 3)
    most = min(max(triples, _CHEAP_PATHS * math.sqrt(effort) / min(sites, 11)), _MOST_PATHS)
    limit = min(_MOST_WORK * effort / _LEAST_EVALUATIONS, _MOST_IN_ALL)
    while within(most)[1] > limit + further and most > 1:  # Narrower windows save no case.
        most /= 1.5
    windows, work = within(most)
    evaluations = min(_EVALUATIONS * math.sqrt(effort), _MOST_WORK * effort / work)
    narrow, narrow_work = within(most / 8)
    if narrow_work > work / 3:
        return [TemperatureStep(windows, work, range(_TEMPERATURES), math.ceil(evaluations / 6))]
    return [
        TemperatureStep(
            narrow, narrow_work, range(3), math.ceil(_EVALUATIONS * min(effort, 1) / 5)
        ),
        TemperatureStep(
            windows, work, range(1, _TEMPERATURES), math.ceil(evaluations / (_TEMPERATURES - 1))
        ),
    ]
