"""Seeded random lines of up to 60,000 states: plain, stiff and general ones."""

import time
from typing import Any

import numpy as np

import buffer_env
import exact_solver

MOST_STATES = 60_000


def solve_many(count: int) -> dict[str, Any]:
    """Solve the first `count` lines. A failure is a `NotConverged`, and is named by its seed."""
    seconds, failures = {}, []
    for name in "plant", "workshop":  # These load all compiled code.
        exact_solver.solve(name)
    for seed in range(count):
        line, started = random_line(seed), time.perf_counter()
        try:
            exact_solver.solve(line)
        except exact_solver.NotConverged:
            failures.append(seed)
        seconds[seed] = time.perf_counter() - started
    slowest = max(seconds, key=seconds.__getitem__)
    return {
        "failures": failures,
        "slowest": f"seed {slowest}, {random_line(slowest).states:,} states",
        "seconds": seconds[slowest],
        "median": float(np.median(list(seconds.values()))),
    }


def random_line(seed: int) -> buffer_env.Line:
    """Odd seeds are stiff: slow wear, slow repairs, long buffers and rates up to tenfold apart."""
    rng, stiff, general = np.random.default_rng(seed), seed % 2 == 1, seed % 4 >= 2
    count = int(rng.choice([1, 2, 3, 4], p=[0.05, 0.5, 0.35, 0.1])) if general else 2
    while True:
        stages = [_stage(rng, f"s{i}", stiff, general) for i in range(count)]
        for stage in stages[:-1]:
            most = (400 if stiff else 40) ** (1 / (count - 1))
            capacity = int(np.exp(rng.uniform(0, np.log(most + 1))))
            stage["buffer"] = {"capacity": capacity, "holding_cost": _spread(rng, 0.005, 10)}
        keys = {"revenue_per_item": _spread(rng, 20, 400), "stages": stages}
        if general:
            keys["flow"] = str(rng.choice(["buffered", "through"]))
            keys["callout_cost"] = float(rng.choice([0, 0, 30, 200]))
            keys["crews"] = [None, 1, 1, 2][rng.integers(4)]
        if (line := buffer_env.load_line(keys)).states <= MOST_STATES:
            return line


def four_stages(seed: int) -> buffer_env.Line:
    """An ordinary line that earns money: four single machines that last 10 to 100 periods."""
    rng = np.random.default_rng([4, seed])
    stages = []
    for i in range(4):
        pace = 3 / _spread(rng, 10, 100)
        sudden = rng.uniform(0, 0.1)
        onward = (1 - sudden) * np.eye(4, k=1) + sudden * np.eye(4)[-1]
        onward[-1, -1] = 1
        stage = {"name": f"s{i}", "machines": 1, "nominal_rate": 1}
        stage["operating_cost"] = np.sort(rng.uniform(1, 6, 3))
        stage["wear_loaded"] = (1 - pace) * np.eye(4) + pace * onward
        stage["preventive"] = {"success": rng.uniform(0.5, 1), "cost": rng.uniform(10, 30)}
        stage["corrective"] = {"success": rng.uniform(0.15, 0.4), "cost": rng.uniform(30, 80)}
        if i < 3:
            holding_cost = _spread(rng, 0.1, 1)
            stage["buffer"] = {"capacity": int(rng.integers(2, 5)), "holding_cost": holding_cost}
        stages.append(stage)
    keys = {"flow": str(rng.choice(["buffered", "through"])), "crews": [None, 1, 2][seed % 3]}
    return buffer_env.load_line(keys | {"revenue_per_item": 100, "stages": stages})


def _stage(rng: np.random.Generator, name: str, stiff: bool, general: bool) -> dict[str, Any]:
    groups = [_group(rng, stiff, general) for _ in range(1 + (general and rng.random() < 0.25))]
    return {"name": name, "can_pause": general and rng.random() < 0.3, "groups": groups}


def _group(rng: np.random.Generator, stiff: bool, general: bool) -> dict[str, Any]:
    size, rate = int(rng.integers(2, 6)), round(_spread(rng, 1, 10 if stiff else 4))
    group: dict[str, Any] = {
        "machines": int(rng.choice([1, 1, 2, 2, 3])),
        "nominal_rate": rate,
        "operating_cost": np.sort(rng.uniform(0, 20, size - 1)),
    }
    for job, least in ("preventive", 0.3), ("corrective", 0.1):
        success = min(1, _spread(rng, least / (10 if stiff else 1), 1.2))
        group[job] = {"success": success, "cost": _spread(rng, 5, 200)}
        if general and rng.random() < 0.25:
            group[job]["restores"] = rng.dirichlet(0.3 ** np.arange(size - 1) * 5)
    pace = _spread(rng, 0.001, 0.3) if stiff else _spread(rng, 0.1, 0.9)
    for key, share in ("wear_loaded", 1), ("wear_idle", rng.choice([0, 0.1])):
        onward = np.eye(size, k=1) + np.triu(rng.random((size, size)), 2) * rng.choice([0, 0.5])
        onward[-1, -1] = 1
        onward /= onward.sum(axis=1, keepdims=True)
        group[key] = (1 - pace * share) * np.eye(size) + pace * share * onward
    return group


def _spread(rng: np.random.Generator, least: float, most: float) -> float:
    return float(np.exp(rng.uniform(np.log(least), np.log(most))))
