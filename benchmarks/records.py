"""The speed of `fit`, alone and beside lifelines and pandas. Exits with 1 if a target is missed.

The two sides of a ratio take turns in one process, so that a slow spell hits both. All records are
simulated. The peers come with the extra `peers`.
"""

import csv
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path
from typing import Any

from measuring import alternating, isolated
from results import HEADER, Result, memory_ratio, ratio

ROWS = 1_000_000
EXPORT_ROWS = 500_000
ROUNDS = 3


def records() -> Iterator[Result]:
    """All targets. Each is measured in a new process."""
    lives, grades = isolated(3600, _lives_and_grades)
    yield ratio("`fit`, 1,000,000 lives / 1,000,000 rows of true grades", lives, grades, "<=", 1)
    many, few = isolated(3600, _work_orders)
    yield ratio("`fit`, work orders, 1,000,000 rows / 200,000, time", many, few, "<=", 6.25)
    yield from against_lifelines()
    yield from against_pandas()
    yield from with_ranges()


def against_lifelines() -> Iterator[Result]:
    for lives in 100, 100_000:
        ours, theirs, apart = isolated(3600, _intervals, lives)
        work = f"{lives:,} lives with intervals, entries and counts"
        yield ratio(f"`fit`, {work} / lifelines", ours, theirs, "<=", 1)
        yield Result(f"{work}: shape and scale, % from lifelines'", "", 100 * apart, "<=", 0.1)


def against_pandas() -> Iterator[Result]:
    ours, pandas, fifth, memory, fifth_memory = isolated(3600, _export)
    work = "`fit`, one line of an export of 500,000 rows and 30 columns"
    yield ratio(f"{work} / pandas", ours, pandas, "<=", 3)
    yield ratio(f"{work} / 100,000, time", ours, fifth, "<=", 6.25)
    yield memory_ratio(f"{work} / 100,000", memory, fifth_memory, 6.25)


def with_ranges() -> Iterator[Result]:
    yield ratio("`solve`, a fitted `pump` / with `--certain`", *isolated(3600, _solves), "<=", 3)


def write_lives(rows: int, folder: str) -> Path:
    """A list at its slowest: all ages differ, and a third of the units enter late."""
    import numpy as np

    life, until, entry = _lives(rows)
    path = Path(folder, f"lives-{rows}.csv")
    table = np.transpose([np.minimum(life, until), life <= until, entry])
    np.savetxt(path, table, "%.10g", ",", header="time,event,entry", comments="")
    return path


def write_export(rows: int, folder: str) -> Path:
    """The orders of 20 lines with 10 machines each, as a German system would write them."""
    import numpy as np

    rng = np.random.default_rng(0)
    path = Path(folder, f"export-{rows}.csv")
    header = ["Order", "Line", "Equipment", "Order Type", "Actual Start", "Actual Finish"]
    words = ["bearing", "seal leaking", "Hall 2", "M. Example", "1234,50", "4711", "", "X"]
    with path.open("w", newline="") as file:
        writer = csv.writer(file, delimiter=";")
        writer.writerow([*header, *(f"Field {i}" for i in range(24))])
        for machine in range(200):
            end = datetime(2000, 1, 1)
            for life in (100 * rng.weibull(2.5, rows // 200)).tolist():
                start = end + timedelta(hours=min(life, 100))
                end = start + timedelta(hours=rng.uniform(1, 5))
                times = [f"{moment:%d.%m.%Y %H:%M}" for moment in (start, end)]
                kind = "CM" if life < 100 else "PM"
                where = f"L{machine // 10}", f"P-{machine}"
                writer.writerow([rng.integers(10**7), *where, kind, *times, *words * 3])
    return path


def _lives(rows: int) -> tuple[Any, Any, Any]:
    """Each unit's life, the age until which it is watched, and its entry."""
    import numpy as np

    rng = np.random.default_rng(0)
    entry = np.where(rng.random(rows) < 1 / 3, rng.uniform(0, 500, rows), 0)
    life = 1000 * ((entry / 1000) ** 2.5 + rng.exponential(size=rows)) ** (1 / 2.5)
    return life, entry + rng.uniform(1, 2000, rows), entry


def _in_turns(*works: Callable[[], Any]) -> list[float]:
    """Each work's seconds of the processor."""

    def timed(work: Callable[[], Any]) -> float:
        started = time.process_time()
        work()
        return time.process_time() - started

    return alternating(ROUNDS, *(partial(timed, work) for work in works), own_clock=True)


def _intervals(lives: int) -> list[float]:
    """From a file to the parameters and their intervals. Each unit has its own inspections."""
    import numpy as np
    import pandas as pd
    from lifelines import WeibullFitter

    from buffer_lab import LogFormat, fit

    life, until, entry = _lives(lives)
    rng = np.random.default_rng(1)
    gap = rng.uniform(50, 200, lives)
    seen = entry + (np.minimum(life, until) - entry) // gap * gap
    upper = np.where(seen + gap > life, seen + gap, np.inf)
    table = {
        "lower": seen + 1e-3,
        "upper": upper,
        "entry": entry,
        "count": rng.integers(1, 4, lives),
    }
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "lives.csv")
        pd.DataFrame(table).to_csv(path, index=False, float_format="%.4f")

        def ours() -> list[Any]:
            summary = fit(path, "pump", LogFormat(lives=True)).summary["pump"]
            return [summary.shape.value, summary.scale.value]

        def theirs() -> list[float]:
            rows = pd.read_csv(path)
            fitter = WeibullFitter().fit_interval_censoring(
                rows["lower"], rows["upper"], entry=rows["entry"], weights=rows["count"]
            )
            return [fitter.rho_, fitter.lambda_]

        return [*_in_turns(ours, theirs), np.abs(np.divide(ours(), theirs()) - 1).max()]


def _export() -> list[float]:
    import pandas as pd

    from buffer_lab import LogFormat, fit

    def peak(work: Callable[[], Any]) -> int:
        tracemalloc.start()
        work()
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    with tempfile.TemporaryDirectory() as folder:
        paths = [write_export(rows, folder) for rows in (EXPORT_ROWS, EXPORT_ROWS // 5)]
        form = LogFormat(events=True, where=["Line=L7"], until="each")
        whole, fifth = (partial(fit, path, "pump", form) for path in paths)
        dates = {"parse_dates": ["Actual Start", "Actual Finish"], "date_format": "%d.%m.%Y %H:%M"}
        pandas = partial(pd.read_csv, paths[0], sep=";", **dates)
        return [*_in_turns(whole, pandas, fifth), peak(whole), peak(fifth)]


def _solves() -> list[float]:
    """Whole commands, each with an empty store."""
    import subprocess

    from buffer_lab import LogFormat, fit

    def solve(line: Path, *options: str) -> None:
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, "-m", "buffer_lab", "solve", line, *options]
            subprocess.run(command, cwd=folder, check=True, capture_output=True)

    with tempfile.TemporaryDirectory() as folder:
        line = Path(folder, "fitted.toml")
        fit(write_lives(30, folder), "pump", LogFormat(lives=True)).save(line)
        return alternating(ROUNDS, partial(solve, line), partial(solve, line, "--certain"))


def _lives_and_grades() -> list[float]:
    from workloads import write_log

    from buffer_lab import LogFormat, fit

    with tempfile.TemporaryDirectory() as folder:
        lives = partial(fit, write_lives(ROWS, folder), "pump", LogFormat(lives=True))
        return _in_turns(lives, partial(fit, write_log("true grades", ROWS, 0, folder)))


def _work_orders() -> list[float]:
    from workloads import write_log

    from buffer_lab import LogFormat, fit

    with tempfile.TemporaryDirectory() as folder:
        logs = [write_log("work orders", rows, 0, folder) for rows in (ROWS, ROWS // 5)]
        return _in_turns(*(partial(fit, log, log_format=LogFormat(events=True)) for log in logs))


if __name__ == "__main__":
    results = list(records())
    print(HEADER, *results, sep="\n")
    sys.exit(not all(result.met for result in results))
