"""Running many independent tasks, and keeping each result as soon as it exists."""

from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any

from buffer_env.errors import whole_number
from buffer_env.files import PathLike
from buffer_env.sources import source_digest
from buffer_lab.store import Store
from buffer_lab.workers import Calls, Finished, WorkersLost, cluster, local

__all__ = ["Runner", "WorkersLost"]


@dataclass(frozen=True)
class Runner:
    """Where a study's tasks run, and where their results are kept.

    Attributes:
        jobs: processes on this machine. None uses every core, and 1 this very process.
        scheduler: the address of a Dask scheduler, to use instead.
        store: a folder for finished results, which a later run of the same code reuses.
        progress: receives the tasks done and their total.
    """

    jobs: int | None = None
    scheduler: str | None = None
    store: PathLike | None = None
    progress: Callable[[int, int], None] | None = None

    def map(self, task: Callable[..., Any], arguments: Sequence[dict[str, Any]]) -> list[Any]:
        """`task(**own)` for each of `arguments`, in order. The task's name is its stored name."""
        if not arguments:
            return []
        name, source = task.__name__.lstrip("_"), source_digest()
        # Without a digest, nothing says which code a result would belong to.
        store = None if self.store is None or source is None else Store(self.store)
        questions = [own | {"source_digest": source} for own in arguments]
        results = {}
        for i, question in enumerate(questions):
            if store and (found := store.get(name, question)) is not None:
                results[i] = found
        report = self.progress or (lambda done, total: None)
        report(len(results), len(arguments))
        if calls := {
            i: partial(task, **own) for i, own in enumerate(arguments) if i not in results
        }:
            try:
                with closing(self._run(calls, source)) as finished:
                    for i, result in finished:
                        if store:
                            store.put(name, questions[i], result)
                        results[i] = result
                        report(len(results), len(arguments))
            except WorkersLost as error:
                done = f"{len(results):,} of {len(arguments):,} tasks are done"
                kept = f", and kept in {self.store}" if store else ""
                raise WorkersLost(f"{error} {done}{kept}.") from None
        return [results[i] for i in range(len(arguments))]

    def _run(self, calls: Calls, source: str | None) -> Finished:
        if self.scheduler:
            return cluster.run(calls, self.scheduler, source)
        jobs = None if self.jobs is None else whole_number("jobs", self.jobs, 1)
        return local.run(calls, jobs, source)
