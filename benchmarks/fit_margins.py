"""How often `fit`'s 95% margins cover the truth, for each kind of simulated log.

Run `python benchmarks/fit_margins.py`. It prints Markdown tables, and exits with 1 if a margin
covers the truth in under 90% or over 99% of the fits. The logs come from the tests' generators.
"""

import argparse
import math
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from buffer_lab import LogFormat, Runner, fit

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
        fitted = fit(log, log_format=LogFormat(events=kind.events), graded=True)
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


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fits", type=int, default=400, help="for each kind of log")
    parser.add_argument("--jobs", type=int)
    options = parser.parse_args()
    lists = {f"{kind.units} units, shape {kind.shape}": kind for kind in LISTS}
    heading = "| life list | life | shape | scale | life within 15% | called a poor fit |"
    missed = table(heading, one_weibull_fit, lists, options)
    heading = "\n| log | life | repair time | wear | life within 15% | curves disagree |"
    return int(table(heading, one_fit, KINDS, options) or missed)


if __name__ == "__main__":
    sys.exit(main())
