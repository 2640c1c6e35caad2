"""Tasks in this very process, which saves starting others."""

import queue
import threading
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

from buffer_env.compiling import threads
from buffer_lab.workers import Calls, Finished, Stream, check_source

_PULSE_SECONDS = 0.2  # On Windows, Ctrl-C does not end a wait without a limit.


def run(calls: Calls, side_by_side: bool, source: str | None) -> Finished:
    """All that the calls give, with the code whose digest is `source`."""
    check_source(source)
    streams = [call() for call in calls]
    if side_by_side and len(streams) > 1 and threads.count() > 1:
        yield from _in_threads(streams, source)
        return
    for stream in streams:
        for finished in stream:
            check_source(source)
            yield finished


def _in_threads(streams: Sequence[Stream], source: str | None) -> Finished:
    """Other threads compute, so that the caller's is free to store results and show progress."""
    news: queue.SimpleQueue[tuple[int, Any] | None] = queue.SimpleQueue()
    closed = threading.Event()

    def drain(stream: Stream) -> None:
        while not closed.is_set() and (finished := next(stream, None)):
            check_source(source)
            news.put(finished)

    with ThreadPoolExecutor(1) as pool:
        # Studies list their lines from small to large, and the largest should not start last.
        draining = pool.submit(threads.each, drain, reversed(streams))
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
