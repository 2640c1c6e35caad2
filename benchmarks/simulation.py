"""Simulated scores on two cores."""

from collections.abc import Iterator

from releases import two_cores
from results import Result

QUICK = True


def simulation() -> Iterator[Result]:
    yield two_cores("`simulated_score` of a rule on `factory`", "simulating_score factory")
