"""The parts of a state that no action moves, and what they let a period do.

The *time* counts the periods of the calendar's cycle, and the *rate* is the number of the demand
rate that holds. Both start at 0. A part with only one value is left out of the state. Together they
choose among a few *kinds of period*, each of which has its own tables.
"""

from typing import Any, NamedTuple

import numpy as np

from buffer_env.arrays import Bools, Floats, Ints, Rows
from buffer_env.line import Line


class PeriodKind(NamedTuple):
    """Whether each stage runs, whether jobs go on and are overtime, and the lots ordered."""

    runs: tuple[bool, ...]
    jobs: bool
    overtime: bool
    orders: int


class Exogenous:
    """Those of a line with T times and R rates.

    Attributes:
        shape: T and R, each if it is above 1.
        kinds: the kinds of period that occur.
        kind: (T, R) the number of each one's kind.
        jobs: (T,) whether jobs can start and go on.
        jobs_stop: whether there is any time at which they cannot.
        redraws: (R,) the chance that a period ends with a fresh draw, and that it gives this rate.
    """

    def __init__(self, line: Line) -> None:
        timetable = line.timetable
        demand = line.demand
        rates = list(map(line.lots, demand.rates)) if demand else [0]
        columns = timetable.runs, timetable.jobs, timetable.overtime, timetable.orders
        numbers: dict[PeriodKind, int] = {}
        kind = []
        for runs, jobs, overtime, orders in zip(*(own.tolist() for own in columns), strict=True):
            kinds = (PeriodKind(tuple(runs), jobs, overtime, orders * rate) for rate in rates)
            kind.append([numbers.setdefault(own, len(numbers)) for own in kinds])
        self.kinds = list(numbers)
        self.kind: Ints = np.array(kind)
        self.times = len(kind)
        self.rates = len(rates)
        self.shape = tuple(size for size in self.kind.shape if size > 1)
        self.jobs: Bools = timetable.jobs
        self.jobs_stop = not all(own.jobs for own in self.kinds)
        self.redraws: Floats = np.multiply(demand.redraw, demand.chances) if demand else np.ones(1)

    @property
    def rate_moves(self) -> Floats:
        """The chance (R, R) of going from one rate to another in a period."""
        stays = max(1 - self.redraws.sum(), 0)
        return np.asarray(stays * np.eye(self.rates) + self.redraws)

    def split(self, coordinates: Rows) -> tuple[Any, Any]:
        """The time and the rate of states, or of blocks."""
        time = coordinates[0] if self.times > 1 else 0
        rate = coordinates[len(self.shape) - 1] if self.rates > 1 else 0
        return time, rate

    def join(self, time: Any, rate: Any) -> list[Any]:
        """The coordinates that states with this time and rate begin with."""
        return [time] * (self.times > 1) + [rate] * (self.rates > 1)

    def kind_at(self, coordinates: Rows) -> Any:
        """The number of the kind of period of states, or of blocks."""
        return self.kind[self.split(coordinates)]
