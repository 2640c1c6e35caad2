"""Answers with an interval and a bound, as the works and the rows that several parts share."""

import time
from typing import Any

from common_works import Work, load_kernels
from measuring import peak_bytes

import agents
import buffer_env
import exact_solver


def inspected_by(name: str, inspection: Any) -> buffer_env.Line:
    """A named line, with this `inspection` in every stage."""
    line = buffer_env.load_line(name)
    return buffer_env.load_line(line, {f"{group}.inspection": inspection for group in line.groups})


def repeated(times: int) -> buffer_env.Line:
    """`six-stages` several times in a row, with a crew for each."""
    keys = buffer_env.load_line("six-stages").to_dict()
    stages = keys["stages"] * times
    buffer = stages[0]["buffer"]
    stages = [stage | {"name": f"s{i}", "buffer": buffer} for i, stage in enumerate(stages)]
    del stages[-1]["buffer"]
    changes = {"crews": times, "revenue_per_item": times * keys["revenue_per_item"]}
    return buffer_env.load_line(keys | changes | {"stages": stages})


def timed_plan(name: str, times: int = 1) -> dict[str, Any]:
    """A plan's figures, with its `seconds` and this process's `peak_bytes`."""
    line = repeated(times) if times > 1 else buffer_env.load_line(name)
    agents.plan("three-stage" if not line.hidden else "pump", method="plan", effort=0.05)
    started = time.perf_counter()
    found = agents.plan(line).to_dict()
    return found | {"seconds": time.perf_counter() - started, "peak_bytes": peak_bytes()}


def peak_of_solving(name: str) -> int:
    exact_solver.solve(name)
    return peak_bytes()


def solving_hidden(name: str) -> Work:
    load_kernels()
    return lambda: len([exact_solver.solve(name)])


def planning(name: str, effort: str) -> Work:
    """The policy alone. Each round is on a line of its own, so that no tuned rule is remembered."""
    rounds = iter(range(1, 100))

    def work() -> int:
        line = buffer_env.load_line(name, {"name": f"round {next(rounds)}"})
        agents.plan(line, effort=float(effort), tighten=False)
        return 1

    return work


def rehearsing(name: str, effort: str) -> Work:
    """A policy and its bound, by the methods for large lines. Each round has a line of its own."""
    rounds = iter(range(1, 100))

    def work() -> int:
        line = buffer_env.load_line(name, {"revenue_per_item": 150 + next(rounds)})
        agents.plan(line, method="plan", effort=float(effort))
        return 1

    return work


def bounding(name: str, effort: str) -> Work:
    return lambda: len([exact_solver.bound(name, effort=float(effort))])
