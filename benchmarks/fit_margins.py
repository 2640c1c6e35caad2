"""How often `fit`'s 95% margins cover the truth, for each kind of simulated log.

Run `python benchmarks/fit_margins.py`. It prints a Markdown table, and exits with 1 if a margin
covers the truth in under 90% or over 99% of the fits. The logs come from the tests' generators.
"""

import argparse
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


def part_loads(_: object, seed: int) -> list[Any]:
    return list(plant.inspections(2000, seed))


def graded(periods: int, **options: Any) -> Callable[..., list[Any]]:
    return partial(plant.graded, periods=periods, **options)


def jobs(periods: int, **options: Any) -> Callable[..., list[Any]]:
    return partial(plant.work_orders, periods=periods, **options)


LIFE_20, LIFE_100 = plant.in_a_row(20), plant.in_a_row(100)
KINDS = {
    "true grades, 600 rows": Kind(LIFE_20, graded(150)),
    "true grades, part loads": Kind(plant.LOADED, part_loads),
    "true grades, every 5th period": Kind(LIFE_100, graded(3000, gap=5)),
    "5% misgraded": Kind(LIFE_100, graded(2000, misgrading=0.05)),
    "15% misgraded, PM by age": Kind(LIFE_20, graded(750, misgrading=0.15, pm_age=25)),
    "5% misgraded, every 3rd period": Kind(LIFE_100, graded(3000, misgrading=0.05, gap=3)),
    "work orders, PM by age": Kind(LIFE_100, jobs(6000, pm_age=120), True),
    "work orders, 40 lives": Kind(LIFE_100, jobs(1100), True),
    "work orders, sudden failures": Kind(plant.LOADED, jobs(500), True),
}


def one_fit(kind: Kind, seed: int) -> list[float]:
    """The life's relative error, whether the survival curves disagree, and each coverage."""
    with tempfile.TemporaryDirectory() as folder:
        header = plant.JOB_HEADER if kind.events else plant.HEADER
        log = plant.write(kind.rows(kind.wear, seed=seed), Path(folder) / "log.csv", header)
        fitted = fit(log, log_format=LogFormat(events=kind.events), graded=True)
    summary, life = fitted.summary["upstream"], plant.mean_life(kind.wear)
    means = (summary.mean_life, life), (summary.mean_repair_time, 1 / plant.CORRECTIVE)
    entries = [
        low <= truth <= high
        for own, row in zip(fitted.estimates, kind.wear, strict=False)
        if own.low and own.high
        for low, truth, high in zip(own.low, row, own.high, strict=True)
        if truth
    ]
    return [
        abs((summary.mean_life.value or np.inf) / life - 1),
        fitted.survival["upstream"].disagreement is not None,
        *(own.low <= truth <= own.high if own.low and own.high else np.nan for own, truth in means),
        # Work orders assume a shape of wear, so their entries are right only if it is the true one.
        np.nan if kind.events and kind.wear is not LIFE_100 else float(np.mean(entries)),
    ]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fits", type=int, default=400, help="for each kind of log")
    parser.add_argument("--jobs", type=int)
    options, missed = parser.parse_args(), False
    print("| log | life | repair time | wear | life within 15% | curves disagree |")
    print("| --- " * 6 + "|")
    for name, kind in KINDS.items():
        tasks = [{"kind": kind, "seed": seed} for seed in range(options.fits)]
        errors, disagree, *covered = np.transpose(Runner(options.jobs).map(one_fit, tasks))
        shares = [np.nan if np.isnan(own).all() else np.nanmean(own) for own in covered]
        missed |= any(share < 0.9 or share > 0.99 for share in shares)
        cells = [*shares, np.mean(errors < 0.15), np.mean(disagree)]
        print(
            f"| {name} |", *("|" if np.isnan(own) else f"{own:.1%} |" for own in cells), flush=True
        )
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
