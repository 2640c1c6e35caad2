"""Tasks on a Dask cluster.

Almost any call to Dask waits for ever if its peer is gone. So threads make those calls and report
to a queue, and the caller waits only on the queue, with a limit.
"""

import contextlib
import itertools
import pickle
import queue
import sys
import threading
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import CancelledError
from typing import Any

from buffer_env import InputError
from buffer_env.errors import require_extra
from buffer_lab.workers import Calls, Finished, WorkersLost, check_source, work

CONNECT_SECONDS = 10
SILENCE_SECONDS = 60
_PULSE_SECONDS = 1
_MOST_SUBMITTED = 1000

_PYTHON = f"{sys.version_info.major}.{sys.version_info.minor}"  # Byte code is alike within that.
_OTHER_RELEASE = "another release of buffer-line, or none"
_START = "Start a scheduler and a worker there, or leave --scheduler out to use this machine."


def run(calls: Calls, address: str, source: str | None) -> Finished:
    """Run the calls on workers that have the code whose digest is `source`, and refuse others."""
    study = _Study(_connect(address), address, source)
    try:
        study.start(lambda: study.compute(calls))
        for _ in calls:
            yield from study.next_results()
    finally:
        study.close()


def _connect(address: str) -> Any:
    require_extra("A scheduler", "dask", ["distributed"])
    from distributed import Client

    try:
        return Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, RuntimeError, TypeError) as error:
        if address.startswith(("tls:", "wss:")) and not isinstance(error, OSError | ValueError):
            raise InputError(
                f"The scheduler at '{address}' needs certificates. Name their files in Dask's "
                "configuration: distributed.comm.tls.ca-file, .client.cert and .client.key."
            ) from None
        raise InputError(f"No Dask cluster answers at '{address}' ({error}). {_START}") from None


class _Study:
    def __init__(self, client: Any, address: str, source: str | None) -> None:
        self._client = client
        self._address = address
        self._source = source
        # A call's results, an error, or None for a sign of life.
        self._news: queue.SimpleQueue[list[Any] | BaseException | None] = queue.SimpleQueue()
        self._begun = False
        self._closed = threading.Event()

    def start(self, work: Callable[[], None]) -> threading.Thread:
        def reporting() -> None:
            try:
                work()
            except BaseException as error:
                self._news.put(error)

        thread = threading.Thread(target=reporting, daemon=True)
        thread.start()
        return thread

    def next_results(self) -> list[tuple[int, Any]]:
        try:
            while (news := self._news.get(timeout=SILENCE_SECONDS)) is None:
                pass
        except queue.Empty:
            if not self._begun:
                raise InputError(
                    f"The Dask cluster at '{self._address}' has no worker, or one that has not "
                    f"answered in {SILENCE_SECONDS} seconds. {_START}"
                ) from None
            raise self._lost(
                f"has had no working worker, or no scheduler, for {SILENCE_SECONDS} seconds"
            ) from None
        if not isinstance(news, BaseException):
            return news
        if isinstance(news, InputError | WorkersLost) or self._client.status == "running":
            raise news
        raise self._lost("has lost its scheduler") from None

    def close(self) -> None:
        self._closed.set()
        self.start(self._client.close).join(CONNECT_SECONDS)

    def compute(self, calls: Calls) -> None:
        from distributed import as_completed

        client = self._client
        client.wait_for_workers(1)
        self._check_workers()
        self._begun = True
        self.start(self._watch_workers)
        waiting = iter(calls)
        running = as_completed(loop=client.loop)

        def submit(count: int) -> None:
            for call in itertools.islice(waiting, count):
                running.add(client.submit(pickle.loads, _sealed(call, self._source), pure=False))

        submit(_MOST_SUBMITTED)
        for future in running:
            self._news.put(self._outcome(future))
            submit(1)

    def _outcome(self, future: Any) -> Any:
        from distributed import KilledWorker
        from distributed.comm import CommClosedError

        try:
            return future.result()
        except (CancelledError, CommClosedError):
            raise self._lost("has lost its scheduler, or has cancelled the study") from None
        except KilledWorker as error:
            raise WorkersLost(
                f"A task keeps killing its Dask worker, last {error.last_worker.address}. "
                "The workers may be short of memory: give them more, or use a smaller line."
            ) from None
        except Exception:
            self._check_workers()  # One may have joined late.
            raise

    def _watch_workers(self) -> None:
        """Report each new heartbeat of a worker that is not just sitting paused."""
        before: set[float] = set()
        while not self._closed.wait(_PULSE_SECONDS):
            with contextlib.suppress(OSError):
                now = {
                    worker["last_seen"]
                    for worker in self._workers().values()
                    if worker["status"] == "running"
                    or worker["metrics"].get("task_counts", {}).get("executing")
                }
                if now - before:
                    self._news.put(None)
                before = now

    def _workers(self) -> Any:
        return self._client.scheduler_info(n_workers=-1)["workers"]

    def _check_workers(self) -> None:
        """Refuse by name each worker that cannot run a call, with what it has instead."""
        answers = self._client.run(pickle.loads, _sealed(list, self._source), on_error="return")
        workers = self._workers()
        names = defaultdict(list)
        for address, answer in sorted(answers.items()):
            if isinstance(answer, Exception) and not isinstance(answer, OSError):
                mismatch = str(answer) if isinstance(answer, _OtherPython) else _OTHER_RELEASE
                name = workers.get(address, {}).get("name", address)
                names[mismatch].append(address if name == address else f"'{name}' at {address}")
        found = [f"These Dask workers have {what}: {', '.join(of)}." for what, of in names.items()]
        if found:
            raise InputError(
                f"{' '.join(found)} Restart them on this version of Python with this release "
                "installed, or take them out of the cluster."
            )

    def _lost(self, how: str) -> WorkersLost:
        return WorkersLost(f"The Dask cluster at '{self._address}' {how}. Start it again.")


class _OtherPython(InputError):
    pass


def _guarded(call: bytes, python: str, source: str | None) -> Any:
    """On a worker. The call stays bytes until now, since byte code crashes another Python."""
    if python != _PYTHON:
        raise _OtherPython(f"Python {_PYTHON}, and this program runs on Python {python}")
    check_source(source)
    return work(pickle.loads(call))


def _sealed(call: Callable[[], Any], source: str | None) -> bytes:
    """A pickle whose loading imports `_guarded` and runs the call with it.

    So the scheduler needs no buffer-line, and a worker that lacks it only fails the task.
    """
    import cloudpickle

    class Guarded:
        def __reduce__(self) -> tuple[Any, ...]:
            return _guarded, (cloudpickle.dumps(call), _PYTHON, source)

    return pickle.dumps(Guarded())
