"""Commands as whole processes, from Python's start to its exit."""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from measuring import alternating
from releases import ROOT, SECOND, environment, released


def command(tree: Path, *arguments: str, **variables: str) -> None:
    """Run `buffer-line` in an empty folder, so that no stored result is reused."""
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(
            [sys.executable, "-m", "buffer_lab", *arguments],
            env=environment(tree, BUFFER_LINE_STORE="store", **variables),
            cwd=folder,
            check=True,
            capture_output=True,
        )


def today_and_before(
    rounds: int, *arguments: str, release: str = SECOND, **variables: str
) -> list[float]:
    """A command's median seconds today, and in a release."""
    trees = ROOT, released(release)
    for tree in trees:  # This writes bytecode, and compiles the solver.
        command(tree, "solve", "three-stage")
    works = (partial(command, tree, *arguments, **variables) for tree in trees)
    return alternating(rounds, *works, warm_up=False)
