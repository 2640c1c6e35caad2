"""Where a study's tasks run: `local` processes, or a Dask `cluster`.

Each has a generator `run`, which takes numbered calls and yields (number, result) as they finish.
Closing it cancels the rest.
"""

from collections.abc import Callable, Generator, Mapping
from typing import Any

Calls = Mapping[int, Callable[[], Any]]
Finished = Generator[tuple[int, Any], None, None]


class WorkersLost(RuntimeError):
    """Workers keep dying or have gone away, so a study cannot finish."""
