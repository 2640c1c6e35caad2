"""Tasks on this machine: in this very process, which saves starting others, or through joblib."""

import os
import queue
import signal
import threading
import time
import warnings
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor
from contextlib import suppress
from typing import Any

from buffer_env.compiling import threads
from buffer_env.compiling.kernels import notice
from buffer_lab.workers import Calls, Finished, Stream, WorkersLost, work

_PULSE_SECONDS = 0.2  # On Windows, Ctrl-C does not end a wait without a limit.
_FRUITLESS_ATTEMPTS = 3


def in_turn(calls: Calls) -> Finished:
    """On the caller's thread."""
    for call in calls:
        yield from call()


def in_threads(calls: Calls) -> Finished:
    """Other threads compute, so that the caller's is free to store results and show progress."""
    news: queue.SimpleQueue[tuple[int, Any] | None] = queue.SimpleQueue()
    closed = threading.Event()

    def drain(stream: Stream) -> None:
        while not closed.is_set() and (finished := next(stream, None)):
            news.put(finished)

    with ThreadPoolExecutor(1) as pool:
        # Studies list their lines from small to large, and the largest should not start last.
        draining = pool.submit(threads.each, drain, [call() for call in reversed(calls)])
        draining.add_done_callback(lambda _: news.put(None))
        try:
            while True:
                with suppress(queue.Empty):
                    if (finished := news.get(timeout=_PULSE_SECONDS)) is None:
                        break
                    yield finished
        finally:
            closed.set()
        draining.result()


def in_processes(calls: Calls, jobs: int | None) -> Finished:
    """The calls of a worker that dies are made again."""
    pending = dict(enumerate(calls))
    fruitless = 0
    while left := len(pending):
        try:
            yield from _attempt(pending, jobs)
        except BrokenExecutor:
            fruitless = fruitless + 1 if len(pending) == left else 0
            if fruitless == _FRUITLESS_ATTEMPTS:
                raise WorkersLost(
                    "Worker processes keep dying. They may be short of memory: try fewer --jobs, "
                    "or a smaller line."
                ) from None


def _attempt(pending: dict[int, Callable[[], Any]], jobs: int | None) -> Finished:
    """One pool of workers. What it finishes is taken out of `pending`."""
    import joblib

    at_once = min(jobs or joblib.cpu_count(), len(pending))
    # With n_jobs=1 joblib would use this process, which a task that kills its worker must not get.
    workers = {"n_jobs": max(2, at_once), "initializer": _follow_parent, "initargs": (os.getpid(),)}
    with joblib.parallel_config("loky", **workers):
        parallel = joblib.Parallel(
            return_as="generator_unordered",
            batch_size=1,  # So that each result is safe as soon as it exists.
            pre_dispatch=1 if at_once == 1 else "2 * n_jobs",
        )
        delayed = joblib.delayed(_in_worker)
        finished = parallel([delayed(*numbered, notice.is_due) for numbered in pending.items()])
        try:
            for number, results in finished:
                del pending[number]
                yield from results
        finally:
            with warnings.catch_warnings(action="ignore"):  # It warns of cancelled tasks.
                finished.close()


def _in_worker(number: int, call: Callable[[], Any], may_speak: bool) -> tuple[int, Any]:
    notice.is_due &= may_speak and number == 0  # One worker speaks for all.
    return number, work(call)


def _follow_parent(parent: int) -> None:
    """In a worker: leave Ctrl-C to the parent, and end when the parent does, however it ends."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.name == "posix":  # Elsewhere an orphan keeps its parent's number.
        threading.Thread(target=watch, daemon=True).start()
