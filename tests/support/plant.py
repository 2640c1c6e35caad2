"""Simulated inspection logs from a generator that shares no code with the product."""

import csv
import random
from pathlib import Path

HEADER = ["period", "subsystem", "machine", "condition", "maintenance", "load"]
LOADED = [
    [0.7, 0.15, 0.1, 0.03, 0.02],
    [0, 0.6, 0.25, 0.1, 0.05],
    [0, 0, 0.7, 0.2, 0.1],
    [0, 0, 0, 0.65, 0.35],
]
IDLE = [
    [0.9, 0.04, 0.03, 0.02, 0.01],
    [0, 0.9, 0.05, 0.03, 0.02],
    [0, 0, 0.85, 0.1, 0.05],
    [0, 0, 0, 0.9, 0.1],
]
PREVENTIVE, CORRECTIVE = 0.6, 0.3


def inspections(periods, seed=0, loads=(0, 0.25, 0.5, 1), gaps=(1,), log_stops=False):
    """Rows for two upstream machines, each inspected after a gap drawn from `gaps`.

    Work starts only at an inspection. With `log_stops`, each period of a stop has one.
    """
    rng, rows = random.Random(seed), []
    for machine in "A", "B":
        condition, due, work, load = "1", 0, "none", 1
        for period in range(periods):
            if period >= due or (log_stops and condition in ("D", "PM")):
                wants_pm = condition == "PM" or (condition in ("3", "4") and rng.random() < 0.2)
                work = "corrective" if condition == "D" else "preventive" if wants_pm else "none"
                load, due = rng.choice(loads), period + rng.choice(gaps)
                rows.append([period, "upstream", machine, condition, work, load])
            if work != "none":
                success, stays = (CORRECTIVE, "D") if work == "corrective" else (PREVENTIVE, "PM")
                condition, work = ("1", "none") if rng.random() < success else (stays, work)
            elif condition != "D":
                matrix = LOADED if rng.random() < load else IDLE
                [condition] = rng.choices("1234D", matrix[int(condition) - 1])
    return rows


def write(rows, name="log.csv", header=HEADER, encoding="utf-8", **dialect):
    with Path(name).open("w", encoding=encoding, newline="") as file:
        csv.writer(file, **dialect).writerows([header, *rows])
    return name
