"""`solve` with a limit on `paper`, against plain solves and SciPy's HiGHS. Times are CPU time."""

import functools
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from measuring import alternating
from results import Result, ratio
from scipy import optimize, sparse

from buffer_env import Line, load_line
from exact_solver import solve
from exact_solver.exports import MAX_PROBABILITIES, explicit_process
from exact_solver.model import LineModel

LIMITS = {"failed": 0.4, "maintenance": 104.5}


def within_a_limit() -> Iterator[Result]:
    line = load_line("paper")
    for cost, limit in LIMITS.items():
        work = f"`solve` on `paper` with `{cost}` at most {limit}"
        plain = functools.partial(solve, line)
        limited = functools.partial(plain, cost=cost, limit=limit)
        ours, unlimited = alternating(21, *map(_clocked, (limited, plain)), own_clock=True)
        yield ratio(f"{work} / without", ours, unlimited, "<=", 10)
    gain, theirs = _by_highs(line, cost, limit)
    yield ratio(f"{work}, HiGHS / ours", theirs, ours, ">=", 20)
    gains = f"{gain:.6f}, {limited().gain:.6f}"
    yield Result(f"{work}, difference of the gains", gains, abs(gain - limited().gain), "<=", 1e-4)


def _clocked(work: Callable[[], Any]) -> Callable[[], float]:
    def seconds() -> float:
        started = time.process_time()
        work()
        return time.process_time() - started

    return seconds


def _by_highs(line: Line, cost: str, limit: float) -> tuple[float, float]:
    """The gain and the seconds. The unknowns are the shares of each state's distinct decisions."""
    model = LineModel(line)
    process, pairs = explicit_process(model, MAX_PROBABILITIES)
    _, distinct = np.unique([pairs.state, pairs.decision], axis=1, return_index=True)
    costs = model.weighted({cost: 1}).process.factors.reward[pairs.decision[distinct]]
    leaving = sparse.eye_array(process.states, format="csr")[pairs.state[distinct]]
    balance = (leaving - process.transitions[distinct]).T[1:]  # The first follows from the others.
    equations = sparse.vstack([np.ones((1, len(distinct))), balance])
    started = time.process_time()
    result = optimize.linprog(
        -process.reward[distinct], [costs], [limit], equations, np.eye(1, process.states)[0]
    )
    return -result.fun, time.process_time() - started
