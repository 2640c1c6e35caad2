"""Seeded lines with a plant's time scales, which are small enough to solve exactly."""

from typing import Any

import numpy as np

import buffer_env

MOST_STATES = 20_000


def plant_line(seed: int) -> buffer_env.Line:
    """One to three stages, with lives of 10 to 100,000 periods and buffers of 1 to 500 items.

    Half the lines have stages of one rate, and the others rates up to 30 times apart. In half, the
    machines' lives are drawn apart, and in the others they are within a factor of 3. A repair costs
    up to 1,000 periods' revenue, and up to half of what its machine earns in a life.
    """
    rng = np.random.default_rng([27, seed])
    count = int(rng.choice([1, 2, 3], p=[0.1, 0.7, 0.2]))
    are_equal, are_alike = rng.random(2) < 0.5
    life = _spread(rng, 10, 100_000)
    while True:
        rates = [1 if are_equal else round(_spread(rng, 1, 30)) for _ in range(count)]
        rates[rng.integers(count)] = 1
        stages = []
        for i, rate in enumerate(rates):
            own = life * _spread(rng, 0.58, 1.73) if are_alike else _spread(rng, 10, 100_000)
            stages.append(_stage(rng, f"s{i}", rate, float(np.clip(own, 10, 100_000)), count))
        for stage in stages[:-1]:
            capacity = round(_spread(rng, 1, 500))
            holding_cost = _spread(rng, 0.02, 2) / max(capacity, 10)
            stage["buffer"] = {"capacity": capacity, "holding_cost": holding_cost}
        keys = {"name": f"seed {seed}", "period": "1h", "revenue_per_item": 10, "stages": stages}
        keys["flow"] = str(rng.choice(["through", "buffered"], p=[0.75, 0.25]))
        keys["crews"] = [None, None, 1][rng.integers(3)]
        if (line := buffer_env.load_line(keys)).states <= MOST_STATES:
            return line


def _stage(
    rng: np.random.Generator, name: str, rate: int, life: float, stages: int
) -> dict[str, Any]:
    repair_time = _spread(rng, 1, min(48, life / 4))
    repair_cost = 10 * _spread(rng, 1, min(1000, life / 2))
    return {
        "name": name,
        "machines": 2 if rate > 1 and rng.random() < 0.25 else 1,
        "nominal_rate": rate,
        "can_pause": bool(rng.random() < 0.15),
        "operating_cost": rate * np.sort(rng.uniform(0.5, 3, rng.integers(2, 5))) / stages,
        "wear": {"mtbf": f"{life:.1f}h", "sudden": float(rng.choice([0, 0.01, 0.2]))},
        "preventive": {
            "duration": f"{max(1, repair_time * rng.uniform(0.1, 0.6)):.2f}h",
            "job_cost": repair_cost * _spread(rng, 0.02, 0.5),
        },
        "corrective": {"duration": f"{repair_time:.2f}h", "job_cost": repair_cost},
    }


def _spread(rng: np.random.Generator, least: float, most: float) -> float:
    return float(np.exp(rng.uniform(np.log(least), np.log(most))))


def three_rules(line: buffer_env.Line) -> list[str]:
    """No PM, PM in the last working condition, and PM at the first sign of wear."""
    last = ",".join(str(group.grades) for group in line.groups.values())
    return ["run-to-failure", f"threshold:{last}", "threshold:" + ",".join("2" * len(line.stages))]


def full_revenue(line: buffer_env.Line) -> float:
    """Of a period in which the slowest stage runs at its full rate."""
    return line.revenue_per_item * line.lot * min(map(line.most_flow, range(len(line.stages))))
