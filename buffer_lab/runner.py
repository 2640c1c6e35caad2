"""Running many independent tasks through joblib, on this machine's cores or on a Dask cluster."""

import signal
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

from buffer_env import InputError
from buffer_env.errors import whole_number
from buffer_env.files import PathLike
from buffer_lab.store import Store

_CONNECT_SECONDS = 10
_FRUITLESS_ATTEMPTS = 2


class WorkersLost(RuntimeError):
    """Worker processes keep dying, so a study cannot finish."""


@dataclass(frozen=True)
class Runner:
    """Where a study's tasks run, and where their results are kept.

    Attributes:
        jobs: processes on this machine. None uses every core.
        scheduler: the address of a Dask scheduler, to use instead.
        store: a folder for finished results, which a later run does not compute again.
        progress: receives the tasks done and their total.
    """

    jobs: int | None = None
    scheduler: str | None = None
    store: PathLike | None = None
    progress: Callable[[int, int], None] | None = None

    def map(self, task: Callable[..., Any], arguments: Sequence[dict[str, Any]]) -> list[Any]:
        """`task(**own)` for each of `arguments`, in order. The task's name is its stored name."""
        store = None if self.store is None else Store(self.store)
        name = task.__name__.lstrip("_")
        results = {}
        for i, own in enumerate(arguments):
            if store and (found := store.get(name, own)) is not None:
                results[i] = found
        report = self.progress or (lambda done, total: None)
        report(len(results), len(arguments))
        fruitless = 0
        while pending := {i: own for i, own in enumerate(arguments) if i not in results}:
            try:
                with self._parallel(task, pending) as finished:
                    for i, result in finished:
                        if store:
                            store.put(name, arguments[i], result)
                        results[i], fruitless = result, 0
                        report(len(results), len(arguments))
            except BrokenExecutor:
                fruitless += 1
                if fruitless > _FRUITLESS_ATTEMPTS:
                    raise WorkersLost(
                        f"Worker processes keep dying, with {len(results)} of {len(arguments)} "
                        "tasks done. They may be short of memory: try fewer --jobs."
                    ) from None
        return [results[i] for i in range(len(arguments))]

    @contextmanager
    def _parallel(
        self, task: Callable[..., Any], pending: dict[int, dict[str, Any]]
    ) -> Iterator[Iterator[tuple[int, Any]]]:
        import joblib

        if self.scheduler:
            backend = _cluster(self.scheduler)
        else:
            jobs = joblib.cpu_count() if self.jobs is None else whole_number("jobs", self.jobs, 1)
            backend = joblib.parallel_config(
                "loky", n_jobs=min(jobs, len(pending)), initializer=_leave_interrupts_to_parent
            )
        with backend:
            # One task a batch, so that each result is safe as soon as it exists.
            parallel = joblib.Parallel(return_as="generator_unordered", batch_size=1)
            finished = parallel(joblib.delayed(_numbered)(task, *item) for item in pending.items())
            try:
                yield finished
            finally:
                with warnings.catch_warnings(action="ignore"):  # It warns of cancelled tasks.
                    finished.close()


def _numbered(task: Callable[..., Any], number: int, arguments: dict[str, Any]) -> tuple[int, Any]:
    return number, task(**arguments)


def _leave_interrupts_to_parent() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)


@contextmanager
def _cluster(address: str) -> Iterator[None]:
    if not find_spec("distributed"):
        raise InputError(
            "A scheduler needs the extra 'dask'. In a clone of buffer-line, run: "
            'pip install ".[dask]"'
        )
    import joblib
    from distributed import Client, KilledWorker

    try:
        client = Client(address, timeout=_CONNECT_SECONDS)
        client.wait_for_workers(1, timeout=6 * _CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask cluster answers at '{address}' ({error}). Start a scheduler and a worker "
            "there, or leave --scheduler out to use this machine."
        ) from None
    try:
        with client, joblib.parallel_config("dask", n_jobs=-1):
            yield
    except KilledWorker as error:
        raise BrokenExecutor from error
