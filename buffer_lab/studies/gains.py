"""The scores of many variants of a line, each under a given policy or under a plan of its own."""

import dataclasses
import functools
import math
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from agents import get_policy, plan, simulated_score
from agents.dispatch import expected_seconds
from agents.lookup import is_a_name
from agents.scoring import Score, any_score
from buffer_env import Line
from buffer_env.arrays import Floats
from buffer_env.dynamics.physics import Physics
from buffer_env.policies import Policy, PolicyLike, adopt
from buffer_env.simulation.estimate import PERIODS, estimate_gain
from buffer_env.simulation.replications import SharedValues
from buffer_lab.runner import Arguments, Runner
from buffer_lab.studies.outcomes import Outcome, Record, outcome_of, record_of, recorded
from exact_solver.hidden.renewal import check_phases
from exact_solver.solution import Solution

# A series is short, to leave work for many workers and to lose little if one dies.
_SERIES_LINES = 5
_SERIES_SECONDS = 8
# Up to here, threads finish about as soon as processes would have started.
_LIGHT_LINES = 200
_LIGHT_SECONDS = 2.5

_LONGEST_STRIDE = 3  # In steps like the last.
_MOST_ASIDE = 0.1  # Of a step, the share that may go another way than the last.

# Relative to an exact gain. How far its bounds closed depends on where the solve started, so they
# alone must not decide which gains are equal.
_ROUNDING = 1e-9


class Scorer:
    """It scores batches of lines. Their simulations share their draws.

    Plans are made in short series, where each line starts from those before. In a search, the best
    line of the earlier batches is often nearer, and is then the start. It stays in this process, so
    a worker does without it.
    """

    def __init__(self, runner: Runner | None, effort: float = 1) -> None:
        self._runner = runner or Runner()
        self._effort = effort
        self._best: Solution | None = None
        self._periods = 0  # The longest simulation so far. Later batches begin with that.

    def scores(self, lines: Sequence[Line], *policies: Any, **options: Any) -> list[Score]:
        """As `outcomes`, where none may fail."""
        scores = []
        for outcome in self.outcomes(lines, *policies, **options):
            if isinstance(outcome, Exception):
                raise outcome
            scores.append(outcome)
        return scores

    def outcomes(
        self,
        lines: Sequence[Line],
        policies: Sequence[PolicyLike | str] | None = None,
        simulate: bool = False,
        **simulation: Any,
    ) -> list[Outcome]:
        """Each line's score under its policy or the one of that name, or else under its plan.

        `simulation` is as in `agents.score`. With `simulate`, no line is solved, however small.
        Nor is one with `near`, which is as in `estimate_gain`.
        """
        if policies:
            records = self._scored(lines, policies, simulation | {"simulate": simulate})
        else:
            records = self._planned(lines, method="plan" if simulate else "auto")
        return list(map(outcome_of, lines, records))

    def _scored(
        self, lines: Sequence[Line], policies: Sequence[PolicyLike | str], simulation: Arguments
    ) -> list[Record]:
        """A simulation that was shorter than another is run again, as far as its work allows."""
        runner = self._runner
        if not all(isinstance(policy, str) and is_a_name(policy) for policy in policies):
            runner = dataclasses.replace(runner, store=None)
        first = simulation.get("at_least") or PERIODS
        if self._periods > (max(first, PERIODS) if simulation.get("near") else first):
            simulation["at_least"] = self._periods
        pairs = zip(lines, policies, strict=True)
        tasks = [{"line": line, "policy": policy} | simulation for line, policy in pairs]
        records = runner.map(_score, tasks)
        shared = 0
        while shared < (longest := max(map(_length, records))):
            shared = longest
            short = [i for i, record in enumerate(records) if 0 < _length(record) < shared]
            again = runner.map(_score, [tasks[i] | {"at_least": shared} for i in short])
            for i, record in zip(short, again, strict=True):
                records[i] = record
        self._periods = max(self._periods, shared)
        return records

    def _planned(self, lines: Sequence[Line], method: str) -> list[Record]:
        seconds = [expected_seconds(line, method, self._effort) for line in lines]
        light = len(lines) <= _LIGHT_LINES and all(each <= _LIGHT_SECONDS for each in seconds)
        light |= len(lines) == 1  # Here it has every core, and in a worker one.
        tasks = [{"line": line, "method": method, "effort": float(self._effort)} for line in lines]
        batch = _Batch(self._best)
        records = self._runner.map_series(batch.plan, _in_series(tasks, seconds), light)
        self._best = batch.best
        return records


def built_buffers(line: Line) -> dict[str, str]:
    """Each buffer's key by its stage's name. A store that the line does not give is left out."""
    pairs = zip(line.stages, line.buffers, strict=False)
    return {stage.name: key for stage, key in pairs if stage.buffer}


def line_prices(line: Line) -> dict[str, float]:
    """By their keys, the costs that belong to no stage."""
    prices = {"callout_cost": line.callout_cost}
    if line.calendar and line.calendar.overtime:
        prices["calendar.overtime.cost"] = line.calendar.overtime.cost
    if line.demand:
        prices["demand.lost_sale_cost"] = line.demand.lost_sale_cost
        prices |= {"demand.backlog.cost": line.demand.backlog.cost} if line.demand.backlog else {}
    return prices


def tolerance(score: Score) -> float:
    """How far the solver's rounding may have moved a gain."""
    lower, upper = score.bounds or (None, 0)
    return max(_ROUNDING * abs(score.gain), 0 if lower is None else (upper - lower) / 2)


def noise(one: Score, other: Score) -> float:
    """The lead that one needs over the other for it to count. None does without an interval."""
    half_width = one.minus(other).half_width
    return math.inf if half_width is None else half_width + tolerance(one) + tolerance(other)


@recorded
def _score(
    line: Line,
    policy: PolicyLike | str,
    simulate: bool,
    near: SharedValues | None = None,
    **simulation: Any,
) -> Record:
    if near:
        check_phases(line)
        physics = Physics(line)
        policy = policy if isinstance(policy, Policy) else get_policy(line, str(policy))
        found = estimate_gain(physics, adopt(physics.layout, policy), near=near, **simulation)
        return record_of(Score(line, found.gain, estimate=found))
    scoring: Callable[..., Score] = simulated_score if simulate else any_score
    return record_of(scoring(line, policy, progress=False, **simulation))


class _Batch:
    """Its series know only of earlier batches, so no digit depends on how threads share them."""

    def __init__(self, earlier: Solution | None = None) -> None:
        self.best = self._earlier = earlier
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return _Batch, ()

    def plan(self, series: Sequence[Arguments]) -> Iterator[Record]:
        solved: list[Solution] = []
        return (self._plan(solved, **given) for given in series)

    @recorded
    def _plan(self, solved: list[Solution], line: Line, **options: Any) -> Record:
        trend = continued(solved[0], solved[1], line) if solved[1:] else None
        near = filter(None, [*solved[-1:], self._earlier])
        start = trend or min(near, key=functools.partial(_distance, line), default=None)
        found = plan(line, tighten=False, start=start, **options)
        if found.optimum:
            solved[:] = [*solved[-1:], found.optimum]
            with self._lock:
                self.best = max(self.best or found.optimum, found.optimum, key=_merit)
        return record_of(found) | {"bounds": [found.lower, found.upper]}


def _length(record: Record) -> int:
    estimate = record.get("estimate")
    return int(estimate["periods"]) if estimate else 0


def continued(older: Solution, newer: Solution, line: Line) -> Solution | None:
    """A `start` for the line, if its numbers go on as they went from `older` to `newer`.

    Under one policy the bias is linear in prices, and smooth in chances. So with the numbers x,

        h = h_newer + t (h_newer - h_older),  where  x - x_newer = t (x_newer - x_older)
    """
    lines = older.line, newer.line, line
    if len({(each.states, len(_numbers(each)), *_capacities(each)) for each in lines}) > 1:
        return None
    last_step, step = np.diff([_numbers(each) for each in lines], axis=0)
    if not last_step.any():
        return None
    stride = step @ last_step / (last_step @ last_step)
    aside = np.linalg.norm(step - stride * last_step)
    if abs(stride) > _LONGEST_STRIDE or aside > _MOST_ASIDE * np.linalg.norm(step):
        return None
    return dataclasses.replace(newer, bias=newer.bias + stride * (newer.bias - older.bias))


def _numbers(line: Line) -> Floats:
    """The prices and the chances."""
    numbers = [line.revenue_per_item, *line_prices(line).values()]
    numbers += [buffer.holding_cost for buffer in line.buffers.values()]
    for group in line.groups.values():
        numbers += [*group.operating_cost, *np.ravel([group.wear_loaded, group.wear_idle])]
        for job in group.jobs.values():
            numbers += [job.success, job.cost]
    return np.array(numbers)


def _merit(solution: Solution) -> tuple[float, list[int]]:
    return solution.gain, _capacities(solution.line)


def _distance(line: Line, solution: Solution) -> float:
    pairs = zip(_capacities(line), _capacities(solution.line), strict=False)
    return sum(abs(math.log1p(ours) - math.log1p(theirs)) for ours, theirs in pairs)


def _capacities(line: Line) -> list[int]:
    return [line.lots(buffer.capacity) for buffer in line.buffers.values()]


def _in_series(tasks: list[Arguments], seconds: list[float]) -> list[list[Arguments]]:
    longest = min(_SERIES_LINES, (len(tasks) + 1) // 2)  # A few lines still keep two cores busy.
    series: list[list[Arguments]] = []
    total = 0.0
    for task, own in zip(tasks, seconds, strict=True):
        total += own
        if not series or len(series[-1]) == longest or total > _SERIES_SECONDS:
            series.append([])
            total = own
        series[-1].append(task)
    return series
