"""How often `fit`'s margins and ranges cover the truth, and how often its checks cry wolf.

Run `python benchmarks/fit_margins.py`, or name some of its parts. It prints Markdown tables, and
exits with 1 if a 95% margin covers the truth in under 90% or over 99% of the fits, a 90% range in
under 85% or over 95%, or if over 1 clean log in 1,000 is refused or over 1 in 20 warned of. All
records are simulated.
"""

import argparse
import math
import sys
import tempfile
from collections.abc import Callable
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from agents import plan
from buffer_env import InputError, load_line
from buffer_lab import LogFormat, Runner, fit
from buffer_lab.studies.ranges import ranges
from exact_solver.hidden.renewal import age_curve

sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))
import plant


class Kind(NamedTuple):
    wear: list[list[float]]
    rows: Callable[..., list[Any]]  # Of the wear and a seed.
    events: bool = False
    apart: int = 0  # If not 0, jobs are in a file of their own, and inspections this far apart.


class LifeList(NamedTuple):
    """Units with a Weibull life of scale 100, of which 40% enter late. Many are suspended."""

    shape: float
    units: int


def part_loads(_: object, seed: int) -> list[Any]:
    return list(plant.inspections(2000, seed))


def graded(periods: int, **options: Any) -> Callable[..., list[Any]]:
    return partial(plant.graded, periods=periods, **options)


def jobs(periods: int, **options: Any) -> Callable[..., list[Any]]:
    return partial(plant.work_orders, periods=periods, **options)


LIFE_20 = plant.in_a_row(20)
LIFE_100 = plant.in_a_row(100)
KINDS = {
    "true grades, 600 rows": Kind(LIFE_20, graded(150)),
    "true grades, part loads": Kind(plant.LOADED, part_loads),
    "true grades, every 5th period": Kind(LIFE_100, graded(3000, gap=5)),
    "5% misgraded": Kind(LIFE_100, graded(2000, misgrading=0.05)),
    "15% misgraded, PM by age": Kind(LIFE_20, graded(750, misgrading=0.15, pm_age=25)),
    "5% misgraded, every 3rd period": Kind(LIFE_100, graded(3000, misgrading=0.05, gap=3)),
    "grades every 10th period, and work orders": Kind(LIFE_100, graded(4000, pm_age=120), apart=10),
    "`--graded` work orders, PM by age": Kind(LIFE_100, jobs(6000, pm_age=120), True),
    "`--graded` work orders, 40 lives": Kind(LIFE_100, jobs(1100), True),
    "`--graded` work orders, sudden failures": Kind(plant.LOADED, jobs(500), True),
}
TRUE_PUMP = load_line("pump", {"pump.wear": {"scale": "1000h", "shape": 2.5}})
LISTS = [LifeList(2.5, 20), LifeList(2.5, 300), LifeList(0.8, 300), LifeList(6, 300)]


def one_fit(kind: Kind, seed: int) -> list[float]:
    """Each coverage, whether the life is within 15%, and whether the survival curves disagree."""
    with tempfile.TemporaryDirectory() as folder:
        rows = kind.rows(kind.wear, seed=seed)
        if kind.apart:
            log = plant.write_apart(rows, kind.apart, folder)
        else:
            header = plant.JOB_HEADER if kind.events else plant.HEADER
            log = plant.write(rows, Path(folder) / "log.csv", header)
        fitted = fit(log, log_format=LogFormat(events=kind.events), graded=True, assume_load=1)
    summary = fitted.summary["upstream"]
    life = plant.mean_life(kind.wear)
    entries = [
        low <= truth <= high
        for estimate, row in zip(fitted.estimates, kind.wear, strict=False)
        if estimate.low and estimate.high
        for low, truth, high in zip(estimate.low, row, estimate.high, strict=True)
        if truth
    ]
    return [
        covers(summary.mean_life, life),
        covers(summary.mean_repair_time, 1 / plant.CORRECTIVE),
        # Work orders assume a shape of wear, so their entries are right only if it is the true one.
        np.nan if kind.events and kind.wear is not LIFE_100 else float(np.mean(entries)),
        abs((summary.mean_life.value or np.inf) / life - 1) < 0.15,
        fitted.survival["upstream"].disagreement is not None,
    ]


def one_weibull_fit(kind: LifeList, seed: int) -> list[float]:
    """The same for a list of lives."""
    rng = np.random.default_rng(seed)
    entry = np.where(rng.random(kind.units) < 0.4, rng.uniform(0, 100, kind.units), 0)
    life = 100 * ((entry / 100) ** kind.shape + rng.exponential(size=kind.units)) ** (
        1 / kind.shape
    )
    until = entry + rng.uniform(0, 200, kind.units)
    rows = np.transpose([np.minimum(life, until), life <= until, entry]).tolist()
    with tempfile.TemporaryDirectory() as folder:
        log = plant.write(rows, Path(folder) / "lives.csv", ["age", "event", "entry"])
        fitted = fit(log, "pump", LogFormat(lives=True))
    summary = fitted.summary["pump"]
    mean = 100 * math.gamma(1 + 1 / kind.shape)
    return [
        covers(summary.mean_life, mean),
        covers(summary.shape, kind.shape),
        covers(summary.scale, 100),
        abs((summary.mean_life.value or np.inf) / mean - 1) < 0.15,
        fitted.survival["pump"].misfit is not None,
    ]


def one_range(lives: int, seed: int) -> list[bool]:
    """Whether the ranges hold the true best age of `pump`, and the true gain of their advice."""
    ages = 1000 * np.random.default_rng([lives, seed]).weibull(2.5, lives)
    with tempfile.TemporaryDirectory() as folder:
        log = plant.write(ages[:, None], Path(folder) / "lives.csv", ["age (h)"])
        line = fit(log, TRUE_PUMP, LogFormat(lives=True)).line
    advice = plan(line)
    found = ranges(line, advice, Runner(jobs=1))
    truth = age_curve(TRUE_PUMP, "pump")
    truths = truth.best[0], truth.at(advice.rule.timers[0, 0])
    pairs = zip((found.pm_age["pump"], found.gain), truths, strict=True)
    return [low <= value <= high for (low, high), value in pairs]


def one_clean_log(seed: int) -> list[bool]:
    """Whether a log that meets every assumption is refused, and whether it gets any warning.

    It has 1 to 20 machines, 10 to 400 jobs, a shape from 0.8 to 5, lognormal repairs, and in half
    of the cases PM by age on weekday mornings.
    """
    rng = np.random.default_rng(seed)
    machines = int(rng.choice([1, 2, 5, 20]))
    shape = rng.choice([0.8, 1, 1.5, 2.5, 5])
    pm_age = rng.choice([1000, math.inf])
    hours = 900 * np.exp(rng.uniform(math.log(10), math.log(400))) / machines + 900
    monday = datetime(2024, 1, 1)
    rows = []
    for machine in range(machines):
        start, work = 8.0, "PM"
        while start < hours:
            end = start + (2 if work == "PM" else rng.lognormal(1.5, 0.8))
            times = [f"{monday + timedelta(hours=time):%Y-%m-%d %H:%M}" for time in (start, end)]
            rows.append([*times, f"M{machine}", work])
            day = (end + min(pm_age, 1e9)) // 24
            due = 24 * (day + (7 - day % 7) * (day % 7 > 4)) + 8
            start, work = min((end + 1000 * rng.weibull(shape), "CM"), (due, "PM"))
    with tempfile.TemporaryDirectory() as folder:
        log = plant.write(rows, Path(folder) / "log.csv", ["date", "end", "machine", "maintenance"])
        try:
            warnings = fit(log, "pump", LogFormat(events=True)).warnings
        except InputError as error:
            print(f"seed {seed}: {error}", file=sys.stderr)
            return [True, False]
    return [False, bool(warnings)]


def covers(interval: Any, truth: float) -> float:
    return interval.low <= truth <= interval.high if interval.low and interval.high else np.nan


def table(heading: str, one: Callable[..., Any], kinds: dict[str, Any], options: Any) -> bool:
    """Print it, and return whether a coverage is off."""
    print(heading, "| --- " * 6 + "|", sep="\n")
    missed = False
    for name, kind in kinds.items():
        tasks = [{"kind": kind, "seed": seed} for seed in range(options.fits)]
        columns = np.transpose(Runner(options.jobs).map(one, tasks))
        shares = [np.nan if np.isnan(column).all() else np.nanmean(column) for column in columns]
        missed |= any(share < 0.9 or share > 0.99 for share in shares[:3])
        print(f"| {name} |", *("|" if np.isnan(s) else f"{s:.1%} |" for s in shares), flush=True)
    return missed


def margins(options: Any) -> bool:
    lists = {f"{kind.units} units, shape {kind.shape}": kind for kind in LISTS}
    heading = "| life list | life | shape | scale | life within 15% | called a poor fit |"
    missed = table(heading, one_weibull_fit, lists, options)
    heading = "\n| log | life | repair time | wear | life within 15% | curves disagree |"
    return table(heading, one_fit, KINDS, options) or missed


def advice(options: Any) -> bool:
    print("\n| lives | best age | gain |\n| --- | --- | --- |")
    missed = False
    for lives in 10, 100:
        tasks = [{"lives": lives, "seed": seed} for seed in range(200)]
        age, gain = np.mean(Runner(options.jobs).map(one_range, tasks), axis=0)
        print(f"| {lives} | {age:.1%} | {gain:.1%} |", flush=True)
        missed |= not 0.85 <= age <= 0.95
    return missed


def alarms(options: Any) -> bool:
    tasks = [{"seed": seed} for seed in range(options.logs)]
    refused, warned = np.sum(Runner(options.jobs).map(one_clean_log, tasks), axis=0)
    print(f"\nOf {options.logs:,} clean logs, {refused} were refused and {warned} warned of.")
    return refused > options.logs / 1000 or warned > options.logs / 20


def main() -> int:
    parts = {part.__name__: part for part in (margins, advice, alarms)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)}")
    parser.add_argument("--fits", type=int, default=400, help="for each kind of log")
    parser.add_argument("--logs", type=int, default=5000, help="clean ones, for the alarms")
    parser.add_argument("--jobs", type=int)
    options = parser.parse_args()
    return int(sum(parts[name](options) for name in options.parts or parts) > 0)


if __name__ == "__main__":
    sys.exit(main())
