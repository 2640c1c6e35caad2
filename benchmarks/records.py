"""The speed of `fit` on a million records. Exits with 1 if a target is missed.

The two sides of a ratio take turns in one process, so that a slow spell hits both.
"""

import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from measuring import alternating, isolated
from results import HEADER, Result, ratio

ROWS = 1_000_000
ROUNDS = 3


def records() -> Iterator[Result]:
    """Both targets. Each is measured in a new process."""
    lives, grades = isolated(3600, _lives_and_grades)
    yield ratio("`fit`, 1,000,000 lives / 1,000,000 rows of true grades", lives, grades, "<=", 1)
    many, few = isolated(3600, _work_orders)
    yield ratio("`fit`, work orders, 1,000,000 rows / 200,000, time", many, few, "<=", 6.25)


def write_lives(rows: int, folder: str) -> Path:
    """A simulated list at its slowest: all ages differ, and a third of the units enter late."""
    import numpy as np

    rng = np.random.default_rng(0)
    entry = np.where(rng.random(rows) < 1 / 3, rng.uniform(0, 500, rows), 0)
    life = 1000 * ((entry / 1000) ** 2.5 + rng.exponential(size=rows)) ** (1 / 2.5)
    until = entry + rng.uniform(1, 2000, rows)
    path = Path(folder, f"lives-{rows}.csv")
    table = np.transpose([np.minimum(life, until), life <= until, entry])
    np.savetxt(path, table, "%.10g", ",", header="time,event,entry", comments="")
    return path


def _lives_and_grades() -> list[float]:
    from workloads import write_log

    from buffer_lab import LogFormat, fit

    with tempfile.TemporaryDirectory() as folder:
        lives = partial(fit, write_lives(ROWS, folder), "pump", LogFormat(lives=True))
        grades = partial(fit, write_log("true grades", ROWS, 0, folder))
        return alternating(ROUNDS, lives, grades)


def _work_orders() -> list[float]:
    from workloads import write_log

    from buffer_lab import LogFormat, fit

    with tempfile.TemporaryDirectory() as folder:
        logs = [write_log("work orders", rows, 0, folder) for rows in (ROWS, ROWS // 5)]
        form = LogFormat(events=True)
        return alternating(ROUNDS, *(partial(fit, log, log_format=form) for log in logs))


if __name__ == "__main__":
    results = list(records())
    print(HEADER, *results, sep="\n")
    sys.exit(not all(result.met for result in results))
