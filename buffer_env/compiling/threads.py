"""Spreading work over the cores, with plain threads.

The caller always works too, and waits only for items that are under way. So nothing can deadlock
beside the user's threads, and a busy core costs little. Helpers end after a moment without work.
Kernels release the GIL. Callers cut their work into the same pieces whatever `count` is, wherever
the cut could change a sum, so that no result depends on the number of threads.
"""

import contextlib
import contextvars
import functools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_THREADS = 1024  # The pool starts one only when none is idle, and `each` sets the real limit.

# Inside `each` or `alone`: a permit for each core that has run out of items.
_idle_cores = contextvars.ContextVar[threading.Semaphore | None]("idle_cores", default=None)


def count() -> int:
    """How many threads may run here.

    That is the cores of the process, within OMP_NUM_THREADS and threadpoolctl's limit on BLAS. It
    is 1 inside `alone`, and so in a study's workers and in the tasks of `each`.
    """
    if _idle_cores.get() is not None:
        return 1
    outermost = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    if outermost == "1":
        return 1
    limits = [_cores(), *(library.num_threads for library in _blas_libraries())]
    if outermost.isdecimal():
        limits.append(int(outermost))
    return min(limit for limit in limits if limit)


@contextlib.contextmanager
def alone() -> Iterator[None]:
    """Start no threads from this one, because the other cores have work of their own."""
    with _sharing(threading.Semaphore(0)):
        yield


def each(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """[function(item) for item in items], on up to `count()` threads, of which this is one.

    After an error or Ctrl-C no further item begins, and those under way finish first. So an item
    should take well under a second. Of several errors, the earliest item's is raised.

    An `each` within an item gets the cores that have run out of items, and no others.
    """
    items = list(items)
    enclosing = _idle_cores.get()
    idle = enclosing or threading.Semaphore(count() - 1 if len(items) > 1 else 0)
    helpers = sum(idle.acquire(blocking=False) for _ in items[1:])
    if not helpers:
        with _sharing(idle):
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

    def assist(busy: Any) -> None:
        with busy:
            work()
            idle.release()

    locks = [threading.Lock() for _ in range(helpers)]
    try:
        with _sharing(idle):
            for busy in locks:  # The context holds the idle cores, and NumPy's handling of errors.
                with contextlib.suppress(RuntimeError):  # The system allows no more threads.
                    _pool().submit(contextvars.copy_context().run, assist, busy)
            work()
    finally:
        waiting.clear()
        if enclosing is None:  # This thread only waits from here on.
            idle.release()
        for busy in locks:
            with busy:
                pass
    if errors:
        raise errors[min(errors)]
    return results


@contextlib.contextmanager
def _sharing(idle_cores: threading.Semaphore) -> Iterator[None]:
    token = _idle_cores.set(idle_cores)
    try:
        yield
    finally:
        _idle_cores.reset(token)


@functools.cache
def _pool() -> ThreadPoolExecutor:
    """Its threads stay for the next job, since starting one can take longer than its work."""
    return ThreadPoolExecutor(_MOST_THREADS, "buffer-line")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)  # A child has none of the threads.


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
