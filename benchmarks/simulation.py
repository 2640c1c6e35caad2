"""Simulated scores: on two cores, and of a user's network."""

from collections.abc import Iterator

from releases import in_turns, two_cores, worker
from results import Result, ratio

QUICK = True


def simulation() -> Iterator[Result]:
    yield two_cores("`simulated_score` of a rule on `factory`", "simulating_score factory")
    with worker() as today:
        times = in_turns(3, (today, "networks.scoring"), (today, "networks.by_hand"))
    yield ratio("a batched network on `factory`, `simulated_score` / by hand", *times, "<=", 2)
