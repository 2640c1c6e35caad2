"""Commands as whole processes, from Python's start to its exit."""

import itertools
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

from measuring import alternating
from releases import ROOT, environment


def solve_and_imports() -> list[float]:
    """Seconds for `buffer-line solve`, and for importing Gymnasium and SciPy's sparse solvers."""
    imports = [sys.executable, "-c", "import gymnasium, scipy.sparse.linalg"]
    return alternating(
        15, lambda: _command(ROOT, "solve"), lambda: subprocess.run(imports, check=True)
    )


def reports(released: Path, folder: Path) -> list[float]:
    """Seconds for today's report on `plant`, and for the released one on `paper`."""
    out = "--out", str(folder / "report.html")
    return alternating(
        5,
        lambda: _command(ROOT, "report", "plant", *out),
        lambda: _command(released, "report", "paper", *out),
    )


def first_solves(released: Path, folder: Path) -> list[float]:
    """Seconds for `buffer-line solve` with no compiled code, today and as released."""
    caches = (str(folder / f"cache-{count}") for count in itertools.count())

    def first(tree: Path) -> Callable[[], None]:
        return lambda: _command(tree, "solve", NUMBA_CACHE_DIR=next(caches))

    return alternating(3, first(ROOT), first(released))


def _command(tree: Path, *arguments: str, **variables: str) -> None:
    command = [
        sys.executable,
        "-P",
        "-m",
        "buffer_lab",
        *arguments,
    ]  # -P: not the current folder's.
    subprocess.run(command, env=environment(tree, **variables), check=True, capture_output=True)
