"""The quick commands, as whole processes."""

import subprocess
import sys
from collections.abc import Iterator
from functools import partial

from measuring import alternating
from processes import command, today_and_before
from releases import ROOT, SECOND
from results import Result, ratio

QUICK = True
SWEEPS = {"prices": "revenue_per_item=110:205:5", "capacities": "first.buffer.capacity=1:20"}


def commands() -> Iterator[Result]:
    imports = [sys.executable, "-c", "import gymnasium, scipy.sparse.linalg"]
    times = alternating(
        5, partial(command, ROOT, "solve"), partial(subprocess.run, imports, check=True)
    )
    yield ratio("`buffer-line solve` / bare imports", *times, "<=", 3)
    times = today_and_before(3, "solve", NUMBA_CACHE_DIR="empty")
    yield ratio(f"the first `buffer-line solve`, today / {SECOND}", *times, "<=", 1)
    for name, grid in SWEEPS.items():
        today, before = today_and_before(1, "sweep", "three-stage", "--vary", grid)
        yield ratio(
            f"`sweep` of 20 {name} on `three-stage`, {SECOND} / today", before, today, ">=", 3
        )
