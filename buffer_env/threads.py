"""Spreading work over the cores, with plain threads that end with their call.

There is no pool, so a fork has nothing to inherit and the user's threads have nothing to share.
Kernels release the GIL. Callers cut their work into the same pieces whatever `count` is, wherever
the cut could change a sum, so that no result depends on the number of threads.
"""

import contextlib
import contextvars
import functools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_alone = contextvars.ContextVar("alone", default=False)


def count() -> int:
    """How many threads may run here.

    That is the cores of the process, within OMP_NUM_THREADS and threadpoolctl's limit on BLAS. It
    is 1 inside `alone`, and so in a study's workers and in the tasks of `each`.
    """
    if _alone.get():
        return 1
    limits = [_cores(), *(library.num_threads for library in _blas_libraries())]
    outermost = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    if outermost.isdecimal():
        limits.append(int(outermost))
    return min(limit for limit in limits if limit)


@contextlib.contextmanager
def alone() -> Iterator[None]:
    """Start no threads from this one, because the other cores have work of their own."""
    token = _alone.set(True)
    try:
        yield
    finally:
        _alone.reset(token)


def each(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """[function(item) for item in items], on up to `count()` threads, of which this is one.

    After an error or Ctrl-C no further item begins, and those under way finish first. So an item
    should take well under a second. Of several errors, the earliest item's is raised.
    """
    items = list(items)
    helpers = min(count(), len(items)) - 1 if len(items) > 1 else 0
    if not helpers:
        with alone():
            return [function(item) for item in items]

    results: list[Any] = [None] * len(items)
    errors: dict[int, BaseException] = {}
    waiting = list(reversed(range(len(items))))

    def work() -> None:
        while True:
            try:
                index = waiting.pop()
            except IndexError:
                return
            try:
                results[index] = function(items[index])
            except BaseException as error:
                waiting.clear()
                errors[index if isinstance(error, Exception) else -1] = error  # Ctrl-C comes first.

    started = []
    try:
        with alone():
            with contextlib.suppress(RuntimeError):  # The system allows no more threads.
                for _ in range(helpers):
                    # The context holds `alone`, and NumPy's handling of errors.
                    thread = threading.Thread(target=contextvars.copy_context().run, args=(work,))
                    thread.start()
                    started.append(thread)
            work()
    finally:
        waiting.clear()
        for thread in started:
            thread.join()
    if errors:
        raise errors[min(errors)]
    return results


def _cores() -> int:
    """Those that the process may run on now, within its container's quota."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(allowed or 1, _quota())


@functools.cache
def _quota() -> int:
    import joblib  # Only work that is large enough for threads pays for these imports.

    return int(joblib.cpu_count())


@functools.cache
def _blas_libraries() -> list[Any]:
    import numpy  # noqa: F401  It loads BLAS.
    from threadpoolctl import ThreadpoolController

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)
