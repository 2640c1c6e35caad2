"""Small lines as plain dicts: one made by hand, and seeded random ones."""

import copy
import math

import numpy as np


def tiny(*, failure=0.25, success=0.5, capacity=1, revenue=100):
    """One machine on each side, which is new or failed, and fails only under load."""
    side = {
        "machines": 1,
        "nominal_rate": 1,
        "operating_cost": [2],
        "preventive": {"success": success, "cost": 5},
        "corrective": {"success": success, "cost": 10},
        "wear_loaded": [[1 - failure, failure], [0, 1]],
        "wear_idle": [[1, 0], [0, 1]],
    }
    return {
        "revenue_per_item": revenue,
        "buffer": {"capacity": capacity, "holding_cost": 1},
        "upstream": side,
        "downstream": copy.deepcopy(side),
    }


def random_line(seed, most_states=300):
    """Certain maintenance, machines that never wear, zeros and unequal sides are all common."""
    rng = np.random.default_rng(seed)
    while True:
        up, down, capacity = _side(rng), _side(rng), int(rng.integers(1, 7))
        counts = (math.comb(s["machines"] + len(s["wear_idle"]), s["machines"]) for s in (up, down))
        if math.prod(counts) * (capacity + 1) <= most_states:
            return {
                "revenue_per_item": _money(rng, 200),
                "buffer": {"capacity": capacity, "holding_cost": _money(rng, 10)},
                "upstream": up,
                "downstream": down,
            }


def _money(rng, most):
    return 0 if rng.random() < 0.1 else round(rng.uniform(0, most), 2)


def _side(rng):
    conditions, rate = int(rng.integers(2, 5)), int(rng.integers(1, 4))
    side = {
        "machines": int(rng.choice([1, 2, 2, 3])),
        "nominal_rate": rate,
        "max_rate": int(rng.integers(1, rate + 1)),
        "operating_cost": [_money(rng, 20) for _ in range(conditions - 1)],
    }
    for kind in "preventive", "corrective":
        success = 1 if rng.random() < 0.3 else round(rng.uniform(0.05, 1), 2)
        side[kind] = {"success": success, "cost": _money(rng, 60)}
    for key in "wear_loaded", "wear_idle":
        weights = np.triu(rng.random((conditions, conditions)) * (rng.random(conditions) < 0.8))
        if rng.random() < 0.25:
            weights[:] = 0
        weights += np.diag(weights.sum(axis=1) == 0)
        side[key] = (weights / weights.sum(axis=1, keepdims=True)).tolist()
    return side


def clockwork():
    """2 + 2 machines that leave nothing to chance, so that any two generators agree."""
    line, ageing = tiny(success=1, capacity=5), [[0, 1, 0], [0, 0, 1], [0, 0, 1]]
    for side in "upstream", "downstream":
        line[side] |= {"machines": 2, "operating_cost": [2, 3]}
        line[side] |= {"wear_loaded": ageing, "wear_idle": ageing}
    return line


def general_line(seed, most_states=300):
    """One to three stages, with unlike groups, crews, pauses and the rest each by chance."""
    rng = np.random.default_rng(seed)
    while True:
        line = {
            "revenue_per_item": _money(rng, 200),
            "flow": str(rng.choice(["buffered", "through"])),
            "callout_cost": _money(rng, 40) * (rng.random() < 0.4),
            "stages": [_stage(rng, name) for name in "abc"[: rng.choice([1, 2, 2, 3, 3])]],
        }
        if rng.random() < 0.6:
            line["crews"] = int(rng.integers(1, 3))
        for stage in line["stages"][:-1]:
            capacity = int(rng.integers(line["flow"] == "buffered", 4))
            stage["buffer"] = {"capacity": capacity, "holding_cost": _money(rng, 10)}
        sizes = [stage["buffer"]["capacity"] + 1 for stage in line["stages"][:-1]]
        for group in (group for stage in line["stages"] for group in stage["groups"]):
            labels = len(group["wear_idle"]) + ("crews" in line)
            sizes.append(math.comb(group["machines"] + labels, labels))
        # Each stage that is added is as likely as before, though it makes most lines too large.
        if math.prod(sizes) <= most_states and rng.random() < 0.1 * 3 ** (len(line["stages"]) - 1):
            return line


def _stage(rng, name):
    groups = [_side(rng) for _ in range(rng.choice([1, 1, 2]))]
    for group in groups:
        group["machines"] = int(rng.choice([1, 1, 2]))
        for kind in "preventive", "corrective":
            if rng.random() < 0.3:
                weights = rng.integers(3, size=len(group["operating_cost"]))
                weights[-1] += not weights.any()
                group[kind]["restores"] = (weights / weights.sum()).tolist()
    return {"name": name, "can_pause": bool(rng.random() < 0.3), "groups": groups}


def any_line(seed, most_states=300):
    """Mostly general, and sometimes of the paper's shape."""
    return (general_line if seed % 4 else random_line)(seed, most_states)
