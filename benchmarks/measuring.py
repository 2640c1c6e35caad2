"""Timing work in a process of its own, with a time limit and its peak memory."""

import importlib
import multiprocessing
import statistics
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple


class Timing(NamedTuple):
    seconds: float  # The median of the repeats.
    gain: float
    peak_bytes: int  # Of the whole process.


def isolated(limit: float, function: Callable[..., Any], *arguments: Any) -> Any:
    """The function's result from a new process, or None if it takes more than `limit` seconds."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            return pool.apply_async(function, arguments).get(limit)
        except multiprocessing.TimeoutError:
            return None


def called(function: str, *arguments: Any) -> Any:
    """The result of `module.function` from a new process. This one need not import the module."""
    if (result := isolated(3600, _call, function, *arguments)) is None:
        raise RuntimeError(f"{function} did not finish in an hour.")
    return result


def _call(function: str, *arguments: Any) -> Any:
    module, _, name = function.rpartition(".")
    return getattr(importlib.import_module(module), name)(*arguments)


def peak_bytes() -> int:
    """The most memory that this process has held."""
    if sys.platform == "win32":
        import psutil

        return psutil.Process().memory_info().peak_wset
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def alternating(
    rounds: int, *works: Callable[[], Any], own_clock: bool = False, warm_up: bool = True
) -> list[float]:
    """Each work's median seconds. They take turns, so that a slow spell hits all alike.

    With `own_clock`, a work returns its seconds. With `warm_up`, a first round does not count.
    """
    times: list[list[float]] = [[] for _ in works]
    for _ in range(warm_up + rounds):
        for taken, work in zip(times, works, strict=True):
            started = time.perf_counter()
            result = work()
            taken.append(result if own_clock else time.perf_counter() - started)
    return [statistics.median(taken[warm_up:]) for taken in times]
