"""The largest line that the benchmarks solve, and a thousand random ones."""

from collections.abc import Iterator

from measuring import called
from releases import SECOND, released, seconds, two_cores, worker
from results import Result, duration, ratio


def extremes() -> Iterator[Result]:
    name = "6 + 6 machines (10,885,644 states)"
    with worker(released(SECOND)) as process:
        before = seconds(process, "solving six")
    found = called("workloads.solve_largest")
    yield ratio(f"`solve` on {name}, today / {SECOND}", found["seconds"], before, "<=", 0.5)
    yield Result(f"{name}, peak GiB", "", found["peak_bytes"] / 2**30, "<=", 0.9)
    yield two_cores(f"`solve` on {name}", "solving six", rounds=1)
    print(called("limits.shares_reached", "six", found["seconds"]))

    found = called("random_lines.solve_many", 1000)
    figures = f"median {duration(found['median'])}, slowest {duration(found['seconds'])}"
    print(f"\nRandom lines: the slowest is {found['slowest']}. Failed: {found['failures']}.")
    yield Result(
        "1,000 random lines, without a certificate", figures, len(found["failures"]), "<=", 0
    )
    yield ratio(
        "1,000 random lines, slowest / median", found["seconds"], found["median"], "<=", 500
    )
