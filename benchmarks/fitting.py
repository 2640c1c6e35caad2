"""How well `fit` recovers a line, and how its time and memory grow with the log."""

import tempfile
from collections.abc import Iterator

from measuring import called
from results import Result, memory_ratio, ratio


def fitting() -> Iterator[Result]:
    with tempfile.TemporaryDirectory() as folder:

        def log(kind: str, rows: int, seed: int = 0) -> str:
            return called("workloads.write_log", kind, rows, seed, folder)

        gaps = [
            called("workloads.fitted_gap", log("true grades", 200_000, seed)) for seed in range(5)
        ]
        figures = f"{min(gaps):.3f}% to {max(gaps):.3f}%"
        yield Result("`fit` to 50,000 periods, worst gap of 5 seeds", figures, max(gaps), "<=", 0.1)
        for kind in "true grades", "misgraded", "work orders":
            fits = (called("workloads.fit", kind, log(kind, rows)) for rows in (1_000_000, 200_000))
            times, memories = zip(*fits, strict=True)
            work = f"`fit`, {kind}, 1,000,000 rows / 200,000"
            if kind != "work orders":  # The part `records` times those.
                yield ratio(f"{work}, time", *times, "<=", 6.25)  # A quarter to spare for noise.
            yield memory_ratio(work, *memories, 6.25)
