"""Today's code and the released commit side by side, each in a process that waits for its turn."""

import contextlib
import io
import os
import subprocess
import sys
import tarfile
import time
from collections.abc import Iterator
from pathlib import Path

from measuring import alternating

RELEASED = "d41273e"
ROOT = Path(__file__).parents[1]
PACKAGES = "agents", "buffer_env", "buffer_lab", "exact_solver"


def check_out(folder: Path) -> Path:
    """The packages as the released commit has them, without any compiled code."""
    command = ["git", "archive", RELEASED, *PACKAGES]
    content = subprocess.run(command, cwd=ROOT, check=True, capture_output=True).stdout
    with tarfile.open(fileobj=io.BytesIO(content)) as archive:
        archive.extractall(folder, filter="data")
    return folder


def environment(tree: Path, **more: str) -> dict[str, str]:
    """For a process that imports the packages in `tree`, with bytecode as an install has it."""
    variables = {**os.environ, "PYTHONPATH": str(tree), **more}
    variables.pop("PYTHONDONTWRITEBYTECODE", None)
    return variables


@contextlib.contextmanager
def worker(tree: Path) -> Iterator[subprocess.Popen[str]]:
    """A process that runs the works of `common_works` with the packages in `tree`."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, __file__], env=environment(tree), **pipes) as process:
        yield process


def in_turns(rounds: int, *asked: tuple[subprocess.Popen[str], str]) -> list[float]:
    """The median seconds of each (worker, work). A work is a function's name and its arguments."""

    def timer(process: subprocess.Popen[str], work: str) -> float:
        print(work, file=process.stdin, flush=True)
        return float(process.stdout.readline())

    return alternating(rounds, *(lambda pair=pair: timer(*pair) for pair in asked), own_clock=True)


def _serve() -> None:
    import common_works

    prepared = {}
    for request in sys.stdin:
        if request not in prepared:
            name, *arguments = request.split()
            prepared[request] = getattr(common_works, name)(*arguments)
        started = time.perf_counter()
        repeats = prepared[request]()
        print((time.perf_counter() - started) / repeats, flush=True)


if __name__ == "__main__":
    _serve()
