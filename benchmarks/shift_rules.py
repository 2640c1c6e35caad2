"""The rules by shift and by the calendar on `two-shifts`: the gap, and the time to tune them."""

import time
from collections.abc import Iterator

from results import Result, duration

_MOST_SECONDS = 10


def shift_rules() -> Iterator[Result]:
    from agents import get_policy, score
    from buffer_env import load_line

    smaller = load_line("two-shifts", {"buffer.capacity": 20})
    for name in "best-shift", "best-every":
        get_policy(smaller, name)  # This loads the compiled code.
        started = time.process_time()
        get_policy("two-shifts", name)
        seconds = time.process_time() - started
        work = f"tuning `{name}` on `two-shifts`, seconds"
        yield Result(work, duration(seconds), seconds, "<=", _MOST_SECONDS)
    found = score("two-shifts", "best-shift")
    figures = f"{found.gain:.6f} of {found.optimal_gain:.6f}"
    yield Result("`best-shift` on `two-shifts`: gap, %", figures, found.gap_percent, "<=", 0.2)
