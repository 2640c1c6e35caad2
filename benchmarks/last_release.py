"""Everyday work, today and in the last release: it may take no more time or memory."""

from collections.abc import Iterator

from processes import today_and_before
from releases import THIRD, in_turns, peak_bytes_of, released, worker
from results import MIB, Result, ratio

LIMIT = 1.2
WORKS = {
    "`solve` on `paper`": ("solving paper", 31),
    "`solve` on `quad`": ("solving quad", 7),
    "a step": ("stepping BufferLine-v0", 21),
    "a vector step": ("stepping_many BufferLine-v0", 21),
    "`simulate` on `paper`": ("simulating paper", 11),
    "`simulate` on `factory`": ("simulating_rule factory", 11),
    "a plan on `three-stage`": ("plans.rehearsing three-stage 0.3", 3),
}


def last_release() -> Iterator[Result]:
    for name, (work, rounds) in WORKS.items():
        with worker() as today, worker(released(THIRD)) as before:  # This compiles.
            in_turns(1, (today, work), (before, work))
        with worker() as today, worker(released(THIRD)) as before:
            times = in_turns(rounds, (today, work), (before, work))
            now, then = map(peak_bytes_of, (today, before))
        yield ratio(f"{name}, today / {THIRD}", *times, "<=", LIMIT)
        figures = f"{now / MIB:.0f} MiB / {then / MIB:.0f} MiB"
        yield Result("the same, peak memory", figures, now / then, "<=", LIMIT)
    times = today_and_before(3, "report", "workshop", "--out", "report.html", release=THIRD)
    yield ratio(f"`report` on `workshop`, today / {THIRD}", *times, "<=", LIMIT)
