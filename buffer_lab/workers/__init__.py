"""Where a study's tasks run: on the `local` machine, or on a Dask `cluster`.

Each way is a generator of (number, result), as tasks finish. Closing it cancels the rest.
"""

from collections.abc import Callable, Generator, Iterator, Sequence
from typing import Any

from buffer_env import InputError
from buffer_env.compiling import threads
from buffer_env.sources import source_digest

Stream = Iterator[tuple[int, Any]]  # It computes each (number, result) when asked for it.
Calls = Sequence[Callable[[], Stream]]
Finished = Generator[tuple[int, Any], None, None]


class WorkersLost(RuntimeError):
    """Workers keep dying or have gone away, so a study cannot finish."""


def check_source(source: str | None) -> None:
    """Refuse code with another digest. A task may import more, so this follows it too."""
    if source_digest() != source:
        raise InputError(
            "buffer-line was edited or upgraded while this program ran, so its results could come "
            "from two versions. Start the program again."
        )


def work(call: Callable[[], Stream]) -> list[tuple[int, Any]]:
    """A call's results in a worker, which has one core."""
    with threads.alone():
        return list(call())
