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


def commands() -> Iterator[Result]:
    imports = [sys.executable, "-c", "import gymnasium, scipy.sparse.linalg"]
    times = alternating(
        5, partial(command, ROOT, "solve"), partial(subprocess.run, imports, check=True)
    )
    yield ratio("`buffer-line solve` / bare imports", *times, "<=", 3)
    times = today_and_before(3, "solve", NUMBA_CACHE_DIR="empty")
    yield ratio(f"the first `buffer-line solve`, today / {SECOND}", *times, "<=", 1)
