"""Simulated logs from generators that share no code with the product."""

import csv
import math
import operator
import random
from pathlib import Path

HEADER = ["period", "subsystem", "machine", "condition", "maintenance", "load"]
JOB_HEADER = ["period", "end", "subsystem", "machine", "maintenance"]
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
PREVENTIVE = 0.6
CORRECTIVE = 0.3


def inspections(periods, seed=0, loads=(0, 0.25, 0.5, 1), gaps=(1,), log_stops=False):
    """Rows for two upstream machines, each inspected after a gap drawn from `gaps`.

    Work starts only at an inspection. With `log_stops`, each period of a stop has one.
    """
    rng = random.Random(seed)
    rows = []
    for machine in "A", "B":
        condition = "1"
        due = 0
        work = "none"
        load = 1
        for period in range(periods):
            if period >= due or (log_stops and condition in ("D", "PM")):
                wants_pm = condition == "PM" or (condition in ("3", "4") and rng.random() < 0.2)
                work = "corrective" if condition == "D" else "preventive" if wants_pm else "none"
                load = rng.choice(loads)
                due = period + rng.choice(gaps)
                rows.append([period, "upstream", machine, condition, work, load])
            if work != "none":
                success, stays = (CORRECTIVE, "D") if work == "corrective" else (PREVENTIVE, "PM")
                condition, work = ("1", "none") if rng.random() < success else (stays, work)
            elif condition != "D":
                matrix = LOADED if rng.random() < load else IDLE
                [condition] = rng.choices("1234D", matrix[int(condition) - 1])
    return rows


def in_a_row(life):
    """Wear through four conditions in turn, which lasts `life` periods on average."""
    return [[0] * i + [1 - 4 / life, 4 / life] + [0] * (3 - i) for i in range(4)]


def graded(wear, periods, seed=0, machines=4, misgrading=0, gap=1, pm_grade=None, pm_age=None):
    """Rows at load 1, every `gap` periods. A share of working grades is drawn one off.

    PM starts on reading `pm_grade`, or after `pm_age` running periods.
    """
    rng = random.Random(seed)
    rows = []
    for machine in range(machines):
        condition = "1"
        age = 0
        work = "none"
        for period in range(periods):
            if not period % gap:
                grade = condition
                if grade.isdigit() and rng.random() < misgrading:
                    grade = rng.choice({"1": "2", "2": "13", "3": "24", "4": "3"}[grade])
                is_due = grade in ("PM", pm_grade) or age >= (pm_age or math.inf)
                work = "corrective" if grade == "D" else "preventive" if is_due else "none"
                rows.append([period, "upstream", f"M{machine}", grade, work, 1])
            if work != "none":
                success, stays = (CORRECTIVE, "D") if work == "corrective" else (PREVENTIVE, "PM")
                condition, work = ("1", "none") if rng.random() < success else (stays, work)
                age = 0
            elif condition != "D":
                [condition] = rng.choices("1234D", wear[int(condition) - 1])
                age = age + 1
    return rows


def work_orders(life, periods, seed=0, machines=4, pm_age=math.inf):
    """A row for each job, under JOB_HEADER. `life` is a wear matrix, or draws a life from `rng`."""
    rng = random.Random(seed)
    rows = []

    def until(success):
        return 1 + int(math.log(1 - rng.random()) / math.log(1 - success))

    def draw():
        state = age = 0
        while state < 4:
            age += until(1 - life[state][state])
            [state] = rng.choices(range(state + 1, 5), life[state][state + 1 :])
        return age

    for machine in range(machines):
        end = 0
        while True:
            age = life(rng) if callable(life) else draw()
            work, success = (
                ("corrective", CORRECTIVE) if age <= pm_age else ("preventive", PREVENTIVE)
            )
            if (start := end + min(age, pm_age)) >= periods:
                break
            end = start + until(success)
            rows.append([start, end, "upstream", f"M{machine}", work])
    return rows


def mean_life(wear):
    lives = [0] * 5
    for i in reversed(range(4)):
        lives[i] = (1 + sum(map(operator.mul, wear[i], lives))) / (1 - wear[i][i])
    return lives[0]


def fit_at_full_load(*args, assume_load=1, **options):
    """`fit`, for simulated machines that never idle. The base's rates may not allow that."""
    from buffer_lab import fit

    return fit(*args, assume_load=assume_load, **options)


def write(rows, name="log.csv", header=HEADER, encoding="utf-8", **dialect):
    with Path(name).open("w", encoding=encoding, newline="") as file:
        csv.writer(file, **dialect).writerows([header, *rows])
    return name


def write_apart(rows, gap, folder="."):
    """Files of every `gap`th of these inspections, with no maintenance, and of their jobs."""
    jobs = []
    for period, side, machine, condition, work, _ in rows:
        goes_on = (
            jobs and jobs[-1][1:] == [period, side, machine, work] and condition in ("D", "PM")
        )
        if goes_on:
            jobs[-1][1] += 1
        elif work != "none":
            jobs.append([period, period + 1, side, machine, work])
    grades = [row[:4] for row in rows if not row[0] % gap]
    return [
        write(grades, Path(folder, "grades.csv"), HEADER[:4]),
        write(jobs, Path(folder, "jobs.csv"), JOB_HEADER),
    ]
