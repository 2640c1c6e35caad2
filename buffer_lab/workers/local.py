"""Tasks on this machine's cores, through joblib."""

import os
import signal
import threading
import time
import warnings
from collections.abc import Callable
from concurrent.futures import BrokenExecutor
from typing import Any

from buffer_env.compiling.notice import notice
from buffer_lab.workers import Calls, Finished, WorkersLost, work

_FRUITLESS_ATTEMPTS = 3


def run(calls: Calls, jobs: int | None, source: str | None) -> Finished:
    """Run the calls with the code whose digest is `source`."""
    pending = dict(enumerate(calls))
    fruitless = 0
    while left := len(pending):
        try:
            yield from _attempt(pending, jobs, source)
        except BrokenExecutor:
            fruitless = fruitless + 1 if len(pending) == left else 0
            if fruitless == _FRUITLESS_ATTEMPTS:
                raise WorkersLost(
                    "Worker processes keep dying. They may be short of memory: try fewer --jobs, "
                    "or a smaller line."
                ) from None


def _attempt(
    pending: dict[int, Callable[[], Any]], jobs: int | None, source: str | None
) -> Finished:
    """One pool of workers. What it finishes is taken out of `pending`."""
    import joblib

    at_once = min(jobs or joblib.cpu_count(), len(pending))
    # With n_jobs=1 joblib would use this process, which a task that kills its worker must not get.
    with joblib.parallel_config(
        "loky",
        n_jobs=max(2, at_once),
        initializer=_follow_parent,
        initargs=(os.getpid(),),
    ):
        parallel = joblib.Parallel(
            return_as="generator_unordered",
            batch_size=1,  # So that each result is safe as soon as it exists.
            pre_dispatch=1 if at_once == 1 else "2 * n_jobs",
        )
        finished = parallel(
            [
                joblib.delayed(_in_worker)(number, call, source, notice.is_due)
                for number, call in pending.items()
            ]
        )
        try:
            for number, results in finished:
                del pending[number]
                yield from results
        finally:
            with warnings.catch_warnings(action="ignore"):  # It warns of cancelled tasks.
                finished.close()


def _in_worker(
    number: int, call: Callable[[], Any], source: str | None, may_speak: bool
) -> tuple[int, Any]:
    notice.is_due &= may_speak and number == 0  # One worker speaks for all.
    return number, work(call, source)


def _follow_parent(parent: int) -> None:
    """In a worker: leave Ctrl-C to the parent, and end when the parent does, however it ends."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.name == "posix":  # Elsewhere an orphan keeps its parent's number.
        threading.Thread(target=watch, daemon=True).start()
