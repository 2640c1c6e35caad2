"""Work on `paper`, where calls cost more than arithmetic: against the releases and Gymnasium."""

from collections.abc import Iterator

from releases import FIRST, SECOND, in_turns, released, worker
from results import Result, ratio

QUICK = True
STEP = "stepping BufferLine-v0"
VECTOR_STEP = "stepping_many BufferLine-v0"


def small_work() -> Iterator[Result]:
    with worker() as today, worker(released(SECOND)) as second, worker(released(FIRST)) as first:
        for name, work in (
            ("`solve`", "solving paper"),
            ("`score` of a function", "scoring paper"),
            ("a step", STEP),
            ("a vector step", VECTOR_STEP),
        ):
            times = in_turns(31, (today, work), (second, work))
            yield ratio(f"{name} on `paper`, today / {SECOND}", *times, "<=", 1.1)
        for work, how in ("simulating paper", ""), ("recording paper", " that draws and is kept"):
            times = in_turns(15, (today, work), (first, work))
            yield ratio(f"a period of `simulate`{how}, today / {FIRST}", *times, "<=", 1.1)

        for name, ours, theirs, target in (
            ("step", STEP, "stepping Taxi-v4", 2),
            ("vector step", VECTOR_STEP, "stepping_many CartPole-v1", 1.5),
        ):
            works = ours, f"{ours} workshop", theirs
            paper, workshop, peer = in_turns(21, *((today, work) for work in works))
            yield ratio(f"a {name}, `{theirs.split()[1]}` / `paper`", peer, paper, ">=", target)
            yield ratio(f"a {name}, `workshop` / `paper`", workshop, paper, "<=", 2)
