"""Tasks that worker processes can import, and what tests of workers share."""

import os
import time
from pathlib import Path


def square(number, folder, deaths=0):
    """Leaves a mark of each call, and kills its process on the first `deaths` of them."""
    marks = Path(folder, f"{number}.calls")
    with marks.open("a") as file:
        file.write("x")
    if len(marks.read_text()) <= deaths:
        os._exit(1)
    return number**2


def squares(count, deaths=None):
    return [
        {"number": n, "folder": str(Path.cwd()), "deaths": (deaths or {}).get(n, 0)}
        for n in range(count)
    ]


def calls(count):
    return [len(Path(f"{n}.calls").read_text()) for n in range(count)]


def held(number, folder):
    """The first call ends at once, and the others once the file `go` exists."""
    try:
        Path(folder, "first").touch(exist_ok=False)
    except FileExistsError:
        until(Path(folder, "go").exists)
    return number


def sleep(seconds):
    time.sleep(seconds)
    return seconds


def until(condition):
    """Wait for a condition. The limit only keeps a failure from hanging."""
    for _ in range(6000):
        if condition():
            return
        time.sleep(0.02)
    raise TimeoutError


def compile_something():
    """Compile one of the product's kernels for types that no cache has."""
    import numpy as np

    from exact_solver.factored.chain import _decide

    _decide(np.zeros(1, np.int8), np.zeros(1, np.int8), np.zeros(1, np.int8))
    time.sleep(0.5)  # So that the other worker gets a task too.
