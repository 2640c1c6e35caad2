"""The gains of many variants of a line: exact where all can be solved, and otherwise simulated."""

import contextlib
import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from agents import get_policy, plan, simulated_score
from agents.lookup import is_a_name
from buffer_env import Layout, Line
from buffer_env.policies import NoTableError, Policy, PolicyLike, adopt
from buffer_env.simulation.estimate import Difference, Estimate, half_width
from buffer_lab.runner import Runner
from buffer_lab.studies.series import Solver
from exact_solver import evaluate
from exact_solver.model import is_solvable
from exact_solver.precision import warn_if_blurred

# `gain`, `half_width`, `scores`, `lower` and `upper`. A simulated one has each copy's mean too.
Row = dict[str, Any]
BY_COPY = "by_copy"

# Relative to an exact gain. How far its bounds closed depends on where the solve started, so they
# alone must not decide which gains are equal.
_ROUNDING = 1e-9


def best_gains(
    lines: Sequence[Line], runner: Runner | None, effort: float = 1, most_states: float = math.inf
) -> list[Row]:
    """Each line's g*. Past `most_states` or the solver's reach: a plan's gain, loosely bounded."""

    def is_exact(line: Line) -> bool:
        return is_solvable(line) and line.states <= most_states

    runner = runner or Runner()
    exact = iter(solve_all(list(filter(is_exact, lines)), Solver(runner)))
    tasks = [{"line": line, "effort": effort} for line in lines if not is_exact(line)]
    planned = iter(runner.map(_plan, tasks))
    return [next(exact if is_exact(line) else planned) for line in lines]


def policy_gains(
    lines: Sequence[Line],
    policies: Sequence[PolicyLike | str],
    runner: Runner | None,
    periods: int | None = None,
    seed: int = 0,
    exact: bool = True,
) -> list[Row]:
    """Each line's gain under its policy, or the one of that name. Simulations share their draws."""
    runner = runner or Runner()
    if not all(isinstance(policy, str) and is_a_name(policy) for policy in policies):
        runner = dataclasses.replace(runner, store=None)
    tasks = [
        {"line": line, "policy": policy, "periods": periods, "seed": seed, "exact": exact}
        for line, policy in zip(lines, policies, strict=True)
    ]
    return runner.map(_score, tasks)


def lead(row: Row, other: Row) -> Difference:
    """How much more one earns. For exact gains the half-width is the solver's tolerance."""
    if BY_COPY in row and len(row[BY_COPY]) == len(other.get(BY_COPY, ())):
        differences = np.subtract(row[BY_COPY], other[BY_COPY])
        return Difference(row["gain"] - other["gain"], half_width(differences))
    return Difference(row["gain"] - other["gain"], _noise(row) + _noise(other))


def shown(row: Row) -> Row:
    """Without what only `lead` needs."""
    return {key: value for key, value in row.items() if key != BY_COPY}


def solve_all(lines: Sequence[Line], solver: Solver) -> list[Row]:
    """Each line's g*. A line that is too large is refused first."""
    rows = [exact_row(**found) for found in solver.solve_all(lines)]
    for line, row in zip(lines, rows, strict=True):  # The warning of a worker or a store is lost.
        warn_if_blurred(line, row["lower"], row["upper"])
    return rows


def _noise(row: Row) -> float:
    rounding = _ROUNDING * abs(row["gain"])
    if row["lower"] is None:
        return float(row["half_width"] or rounding)
    return float(max((row["upper"] - row["lower"]) / 2, rounding))


def exact_row(gain: float, lower: float | None = None, upper: float | None = None) -> Row:
    """Of a gain that is not simulated."""
    return {"gain": gain, "lower": lower, "upper": upper, "half_width": 0.0, "scores": "exact"}


def simulated_row(estimate: Estimate, upper: float | None = None) -> Row:
    """Of one that is."""
    figures = {"half_width": estimate.half_width, "scores": estimate.scores}
    return exact_row(estimate.gain, None, upper) | figures | {BY_COPY: list(estimate.by_copy)}


def _plan(line: Line, effort: float) -> Row:
    found = plan(line, effort=effort, method="plan", tighten=False)
    assert found.estimate
    return simulated_row(found.estimate, found.upper)


def _score(
    line: Line, policy: PolicyLike | str, periods: int | None, seed: int, exact: bool
) -> Row:
    chosen: Policy = (
        get_policy(line, policy) if isinstance(policy, str) else adopt(Layout(line), policy)
    )
    if exact and is_solvable(line):
        with contextlib.suppress(NoTableError):
            return exact_row(evaluate(line, chosen).gain)
    return simulated_row(simulated_score(line, chosen, periods=periods, seed=seed, progress=False))
