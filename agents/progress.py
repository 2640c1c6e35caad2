"""The bar that a long simulation shows to someone who waits for it in a terminal."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from buffer_env.simulation.replications import Progress

_QUIET_SECONDS = 1


@contextmanager
def reporting(activity: str, progress: Progress | bool | None) -> Iterator[Progress | None]:
    """The user's function, or else a bar: if True, or by default in a terminal's main thread."""
    if callable(progress):
        yield progress
        return
    is_watched = sys.stderr.isatty() and threading.current_thread() is threading.main_thread()
    if not (is_watched if progress is None else progress):
        yield None
        return
    from rich.console import Console
    from rich.progress import BarColumn, TextColumn, TimeRemainingColumn
    from rich.progress import Progress as Bar

    columns: list[Any] = [TextColumn("{task.description}", markup=False), BarColumn(20)]
    bar = Bar(
        *columns,
        TimeRemainingColumn(),
        console=Console(stderr=True),
        transient=progress is None,
        redirect_stdout=False,
        redirect_stderr=False,
    )
    task = bar.add_task("".join(filter(str.isprintable, activity)))
    shown_from = time.monotonic() + _QUIET_SECONDS * (progress is None)
    with ExitStack() as showing:

        def report(done: int, due: int) -> None:
            if not bar.live.is_started and time.monotonic() >= shown_from:
                showing.enter_context(bar)
            if done < bar.tasks[0].completed:  # A longer run has begun.
                bar.reset(task)
            bar.update(task, completed=done, total=due)

        yield report
