"""Today's code and the released commits side by side, each in a process that waits for its turn."""

import contextlib
import importlib
import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from measuring import alternating, peak_bytes
from results import Result, ratio

FIRST = "d41273e"
SECOND = "b9d1607"
THIRD = "56e98b9"
ROOT = Path(__file__).parents[1]
PACKAGES = "agents", "buffer_env", "buffer_lab", "exact_solver"

Worker = subprocess.Popen[str]


def released(commit: str) -> Path:
    """A folder with the packages of a commit. It is kept, and so is its compiled code."""
    tree = ROOT / "build" / "releases" / commit
    if not tree.exists():
        command = ["git", "archive", commit, *PACKAGES]
        content = subprocess.run(command, cwd=ROOT, check=True, capture_output=True).stdout
        tree.parent.mkdir(parents=True, exist_ok=True)
        scratch = Path(tempfile.mkdtemp(dir=tree.parent))
        with tarfile.open(fileobj=io.BytesIO(content)) as archive:
            archive.extractall(scratch, filter="data")
        scratch.rename(tree)
    return tree


def environment(tree: Path, **more: str) -> dict[str, str]:
    """For a process that imports the packages in `tree`, with bytecode as an install has it."""
    variables = {**os.environ, "PYTHONPATH": str(tree), **more}
    variables.pop("PYTHONDONTWRITEBYTECODE", None)
    return variables


@contextlib.contextmanager
def worker(tree: Path = ROOT, **variables: str) -> Iterator[Worker]:
    """A process that runs works with the packages in `tree`."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    command = [sys.executable, __file__]
    with subprocess.Popen(command, env=environment(tree, **variables), **pipes) as process:
        yield process


def seconds(process: Worker, work: str) -> float:
    """Run a work once, and give its time for one repeat.

    A work is the name of a function in `common_works`, or `module.function`, and its arguments. The
    function prepares, untimed, and returns a `common_works.Work`.
    """
    print(work, file=process.stdin, flush=True)
    if not (answer := process.stdout.readline()):
        raise RuntimeError(f"The work '{work}' failed.")
    return float(answer)


def peak_bytes_of(process: Worker) -> float:
    """The most memory that the worker has held so far."""
    return seconds(process, "peak")


def in_turns(rounds: int, *asked: tuple[Worker, str]) -> list[float]:
    """The median seconds of each (worker, work), after a round that warms up."""
    timers = (lambda pair=pair: seconds(*pair) for pair in asked)
    return alternating(rounds, *timers, own_clock=True)


def two_cores(name: str, work: str, rounds: int = 5) -> Result:
    """How much faster a work is on two threads than on one."""
    with worker(OMP_NUM_THREADS="1") as one, worker(OMP_NUM_THREADS="2") as two:
        times = in_turns(rounds, (one, work), (two, work))
    return ratio(f"{name}, one core / two", *times, ">=", 1.6)


def _serve() -> None:
    prepared = {}
    for request in sys.stdin:
        if request == "peak\n":
            print(peak_bytes(), flush=True)
            continue
        if request not in prepared:
            name, *arguments = request.split()
            module, _, function = name.rpartition(".")
            prepare = getattr(importlib.import_module(module or "common_works"), function)
            prepared[request] = prepare(*arguments)
        started = time.perf_counter()
        repeats = prepared[request]()
        print((time.perf_counter() - started) / repeats, flush=True)


if __name__ == "__main__":
    _serve()
