"""`solve` on lines with crews, with long buffers, and on two cores."""

from collections.abc import Iterator

from measuring import called
from releases import SECOND, in_turns, released, seconds, two_cores, worker
from results import Result, memory_ratio, ratio

QUICK = True
SLOWEST_SEEDS = 950, 898, 110, 718, 330, 630, 535, 107, 639, 815  # Of 1,000, at b9d1607.


def solver() -> Iterator[Result]:
    with worker() as today, worker(released(SECOND)) as before:
        times = in_turns(15, (before, "solving workshop"), (today, "solving workshop"))
        yield ratio(f"`solve` on `workshop`, {SECOND} / today", *times, ">=", 2)
        pairs = [
            [seconds(process, f"solving random-{seed}") for process in (before, today)]
            for seed in SLOWEST_SEEDS
        ]
        totals = map(sum, zip(*pairs, strict=True))
        yield ratio(f"`solve` on the ten slowest random lines, {SECOND} / today", *totals, ">=", 2)

        for name in "long-buffer", "equal-200", "unequal-300":
            work = f"{name}, 10 times the capacity"
            times = in_turns(3, (today, f"solving {name} 10"), (today, f"solving {name}"))
            yield ratio(f"{work}, time", *times, "<=", 15)
            memories = (called("workloads.added_memory", name, stretch) for stretch in (10, 1))
            yield memory_ratio(work, *memories, 10)
    yield two_cores("`solve` on 5 + 5 machines (1,333,584 states)", "solving five")
