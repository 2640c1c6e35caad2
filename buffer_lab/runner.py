"""Running many independent tasks, and keeping each result as soon as it exists."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial, update_wrapper
from typing import Any

from buffer_env.compiling import threads
from buffer_env.errors import whole_number
from buffer_env.files import PathLike
from buffer_env.sources import source_digest
from buffer_lab.store import Store
from buffer_lab.workers import Calls, Finished, Stream, WorkersLost, check_source, cluster, local

Arguments = dict[str, Any]
SeriesTask = Callable[[Sequence[Arguments]], Iterator[Any]]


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

    def map(self, task: Callable[..., Any], arguments: Sequence[Arguments]) -> list[Any]:
        """`task(**given)` for each of `arguments`, in order. The task's name is its stored name.

        A result that is a dict with the key "failure" is not stored, so a later run tries again.
        """
        each = update_wrapper(partial(_each, task), task, ["__name__"], [])
        return self.map_series(each, [[given] for given in arguments])

    def map_series(
        self, task: SeriesTask, series: Sequence[Sequence[Arguments]], light: bool = False
    ) -> list[Any]:
        """Like `map`, for a task that yields a result for each of a series of arguments in turn.

        So one result can speed up the next. All come back in one list, and are stored one by one.
        A series should take seconds, since a worker hands in its results at the end.

        Args:
            light: the work is not worth starting processes for. Unless `jobs` or a `scheduler`
                says otherwise, it then runs on this one's threads.
        """
        arguments = [given for members in series for given in members]
        series_of = [number for number, members in enumerate(series) for _ in members]
        if not arguments:
            return []
        name = task.__name__.lstrip("_")
        source = source_digest()
        # Without a digest, nothing says which code a result would belong to.
        store = None if self.store is None or source is None else Store(self.store)
        questions = [given | {"source_digest": source} for given in arguments]
        results = {}
        for i, question in enumerate(questions):
            if store and (found := store.get(name, question)) is not None:
                results[i] = found
        report = self.progress or (lambda done, total: None)
        report(len(results), len(arguments))
        missing = [i for i in range(len(arguments)) if i not in results]
        groups = [list(group) for _, group in itertools.groupby(missing, series_of.__getitem__)]
        calls = [partial(_numbered, task, {i: arguments[i] for i in own}, source) for own in groups]
        try:
            with closing(self._run(calls, light, source)) as finished:
                for i, result in finished:
                    if store and not (isinstance(result, dict) and "failure" in result):
                        store.put(name, questions[i], result)
                    results[i] = result
                    report(len(results), len(arguments))
        except WorkersLost as error:
            done = f"{len(results):,} of {len(arguments):,} tasks are done"
            kept = f", and kept in {self.store}" if store else ""
            raise WorkersLost(f"{error} {done}{kept}.") from None
        return [results[i] for i in range(len(arguments))]

    def _run(self, calls: Calls, light: bool, source: str | None) -> Finished:
        jobs = None if self.jobs is None else whole_number("jobs", self.jobs, 1)
        if self.scheduler and calls:
            return cluster.run(calls, self.scheduler, source)
        if jobs != 1 and (jobs or not light):
            return local.in_processes(calls, jobs)
        side_by_side = jobs is None and len(calls) > 1 and threads.count() > 1
        return local.in_threads(calls) if side_by_side else local.in_turn(calls)


def _each(task: Callable[..., Any], arguments: Sequence[Arguments]) -> Iterator[Any]:
    return (task(**given) for given in arguments)


def _numbered(task: SeriesTask, arguments: dict[int, Arguments], source: str | None) -> Stream:
    """Wherever it runs, each result comes from the code whose digest is `source`."""
    check_source(source)
    for finished in zip(arguments, task(list(arguments.values())), strict=True):
        check_source(source)
        yield finished
