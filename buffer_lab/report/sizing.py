"""A plant's two questions: how large each buffer should be, and what one more crew is worth."""

from fractions import Fraction

import numpy as np

from buffer_env import InputError, Line, load_line
from buffer_lab.runner import Runner
from buffer_lab.studies.sweeps import Row, Sweep, solve_all
from exact_solver.model import is_solvable

_SEARCH_BUDGET = 8_000_000  # States solved in all, while looking for the best capacities.
_EVERY_CAPACITY = 20  # Lots. A small line is tried with each capacity up to this.
_SMALL = 20_000
_COARSE = 5
_LEVEL = 5e-4  # The relative rise in g* below which a larger buffer is not tried.
_MOST_CREWS_SHOWN = 4


class CapacitySearch:
    """g* against one buffer's capacity, with all else as it is.

    A coarse grid is widened while the best is at its end, then refined around the best. It counts
    steps of whole lots, and keeps the line's lot so that every size has the same model.

    Attributes:
        settled: whether the sizes next to the best were tried.
    """

    def __init__(self, line: Line, buffer: str, optimum: Row, runner: Runner) -> None:
        self.line, self.key, self.capacity = (
            line,
            f"{buffer}.capacity",
            line.buffers[buffer].capacity,
        )
        # A capacity is whole, so with lots of 12.5 it goes in steps of 25.
        lot = Fraction(line.lot).limit_denominator(1000)
        self._step = float(lot.numerator if lot.denominator <= 4 else max(lot, Fraction(1)))
        self._optima, budget = {self.capacity: optimum}, _SEARCH_BUDGET // len(line.buffers)
        least, own = int(line.flow == "buffered"), round(self.capacity / self._step)
        if line.states <= _SMALL and line.lots(self.capacity) <= _EVERY_CAPACITY:
            top = max(2 * own, _EVERY_CAPACITY)
            wanted = _spread(least, top, _EVERY_CAPACITY + 1)
        else:
            top = max(own * 3 // 2, own + 2)
            wanted = _spread(least, top, _COARSE)
        while lines := self._untried(wanted):
            budget -= sum(each.states for each in lines.values())
            if budget < 0 and len(self._optima) > 1:
                break
            self._optima |= zip(lines, solve_all(list(lines.values()), runner), strict=True)
            best, tried = self._steps(self.best[self.key]), list(map(self._steps, self._optima))
            below = max((other for other in tried if other < best), default=least)
            above = min((other for other in tried if other > best), default=2 * best)
            halfway = {(below + best) // 2, (best + above + 1) // 2}
            wanted = halfway if above <= 8 * top and not self._has_levelled_off() else set()
        best = self._steps(self.best[self.key])
        self.settled = not self._untried({max(least, best - 1), best + 1})

    @property
    def sweep(self) -> Sweep:
        """The sizes that were tried."""
        rows = [{self.key: size} | self._optima[size] for size in sorted(self._optima)]
        return Sweep.of(self.line, [self.key], rows)

    @property
    def best(self) -> Row:
        """The best row of `sweep`."""
        return next(row for row in self.sweep.rows if row["best_capacity"])

    @property
    def at_the_edge(self) -> bool:
        """Whether the best is the largest that was tried."""
        return bool(self.best[self.key] == max(self._optima))

    @property
    def nearly_best(self) -> int | None:
        """A size between today's and a larger best one that gives 95% of the increase, if any."""
        today, best = self._optima[self.capacity]["gain"], self.best
        enough = today + 0.95 * (best["gain"] - today)
        between = (size for size in sorted(self._optima) if self.capacity < size < best[self.key])
        return next((size for size in between if self._optima[size]["gain"] >= enough), None)

    def _steps(self, capacity: int) -> int:
        return round(capacity / self._step)

    def _has_levelled_off(self) -> bool:
        """Whether g* still rises at the largest size, but by nothing that matters."""
        *_, before, last = (row["gain"] for row in self.sweep.rows)
        return self.at_the_edge and bool(last - before < _LEVEL * abs(last))

    def _untried(self, steps: set[int]) -> dict[int, Line]:
        sizes = sorted({round(own * self._step) for own in steps} - self._optima.keys())
        lines = {size: variant(self.line, {self.key: size}) for size in sizes}
        return {size: own for size, own in lines.items() if own}


def gains_by_crews(line: Line, optimum: Row, runner: Runner) -> dict[int, float]:
    """g* with one crew fewer up to two more, or with the first few on a line without a limit."""
    machines = sum(stage.machines for stage in line.stages)
    first = max(1, min(line.crews, machines) - 1) if line.crews else 1
    last = machines if line.crews else machines - 1
    counts = set(range(first, last + 1)[:_MOST_CREWS_SHOWN]) - {line.crews}
    lines = {count: own for count in counts if (own := variant(line, {"crews": count}))}
    optima = dict(zip(lines, solve_all(list(lines.values()), runner), strict=True))
    optima |= {line.crews: optimum} if line.crews else {}
    return {count: optima[count]["gain"] for count in sorted(optima)}


def variant(line: Line, changes: dict[str, int]) -> Line | None:
    """The line with changes and in the same lots, unless it cannot be made or solved."""
    try:
        changed = load_line(line, {**changes, "lot_size": line.lot})
    except InputError:
        return None
    return changed if is_solvable(changed) else None


def _spread(first: int, last: int, count: int) -> set[int]:
    return set(np.linspace(first, last, count).round().astype(int).tolist())
