"""Solving many variants of a line, each from the solution of a near one."""

import math
import threading
from collections.abc import Iterator, Sequence
from typing import Any

from buffer_env import Line
from buffer_lab.runner import Arguments, Runner
from buffer_lab.studies.trends import continued
from exact_solver import solve
from exact_solver.model import check_size
from exact_solver.solution import Solution

# A series is short, to leave work for many workers and to lose little if one dies.
_SERIES_LINES = 5
_SERIES_STATES = 5_000_000
# Up to here, threads finish about as soon as processes would have started.
_LIGHT_LINES = 200
_LIGHT_STATES = 1_000_000


class Solver:
    """It solves batches of lines in short series, where each line starts from those before.

    In a search, the best line of the earlier batches is often nearer, and is then the start. It
    stays in this process, so a worker does without it.
    """

    def __init__(self, runner: Runner) -> None:
        self._runner = runner
        self._best: Solution | None = None

    def solve_all(self, lines: Sequence[Line]) -> list[dict[str, float]]:
        """Each line's `gain`, `lower` and `upper`. A line that is too large is refused first."""
        for line in lines:
            check_size(line)
        light = len(lines) <= _LIGHT_LINES and all(line.states <= _LIGHT_STATES for line in lines)
        batch = _Batch(self._best)
        found = self._runner.map_series(batch.solve, _in_series(lines), light)
        self._best = batch.best
        return found


class _Batch:
    """Its series know only of earlier batches, so no digit depends on how threads share them."""

    def __init__(self, earlier: Solution | None = None) -> None:
        self.best = self._earlier = earlier
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return _Batch, ()

    def solve(self, series: Sequence[Arguments]) -> Iterator[dict[str, float]]:
        before = solution = None
        for given in series:
            line = given["line"]
            trend = continued(before, solution, line) if before and solution else None
            before = solution
            solution = solve(line, start=trend or _nearest(line, before, self._earlier))
            with self._lock:
                if self.best is None or _merit(solution) > _merit(self.best):
                    self.best = solution
            yield {"gain": solution.gain, "lower": solution.lower, "upper": solution.upper}


def _merit(solution: Solution) -> tuple[float, list[int]]:
    return solution.gain, _capacities(solution.line)


def _nearest(line: Line, *solutions: Solution | None) -> Solution | None:
    """By capacities. The first wins a tie."""

    def distance(solution: Solution) -> float:
        pairs = zip(_capacities(line), _capacities(solution.line), strict=False)
        return sum(abs(math.log1p(ours) - math.log1p(theirs)) for ours, theirs in pairs)

    return min(filter(None, solutions), key=distance, default=None)


def _capacities(line: Line) -> list[int]:
    return [line.lots(buffer.capacity) for buffer in line.buffers.values()]


def _in_series(lines: Sequence[Line]) -> list[list[Arguments]]:
    longest = min(_SERIES_LINES, (len(lines) + 1) // 2)  # A few lines still keep two cores busy.
    series: list[list[Arguments]] = []
    states = 0
    for line in lines:
        states += line.states
        if not series or len(series[-1]) == longest or states > _SERIES_STATES:
            series.append([])
            states = line.states
        series[-1].append({"line": line})
    return series
