"""Measure every speed target in one run. Exits with 1 if one is missed or a peer disagrees.

This process imports nothing of the product, because a child's peak memory starts from its parent's.
"""

import argparse
import importlib
import sys
import tempfile
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import processes
from measuring import Timing, isolated
from peers import PEERS, race
from releases import ROOT, check_out, in_turns, worker
from results import HEADER, MIB, Result, duration, memory_ratio, ratio
from slow_lines import SLOW_LINES

AGREEMENT = 1e-5  # Relative. Storm's default precision is 1e-6.
STEP, VECTOR_STEP = "stepping BufferLine-v0", "stepping_many BufferLine-v0"


def ours(function: str, *arguments: Any, module: str = "workloads") -> Any:
    """A function's result from a new process."""
    if (result := isolated(3600, _call, module, function, *arguments)) is None:
        sys.exit(f"{function} did not finish in an hour.")
    return result


def _call(module: str, function: str, *arguments: Any) -> Any:
    return getattr(importlib.import_module(module), function)(*arguments)


def field(line: str, limit: float) -> dict[str, tuple[float, float]]:
    """For each peer that finishes a line: its seconds, and ours beside it."""

    def show(solver: str, timing: Timing) -> None:
        figures = f"{duration(timing.seconds)} | {timing.peak_bytes / MIB:,.0f} MiB"
        print(f"| `{line}` | {solver} | {figures} | {timing.gain:.6f} |", flush=True)

    show("buffer-line", own := ours("solve", line))
    finished = {}
    with tempfile.TemporaryDirectory() as folder:
        stem = ours("export", line, folder)
        for name, (module, peer) in PEERS.items():
            if not find_spec(module):
                print(f'| `{line}` | {name} | missing: pip install ".[peers]" | | |')
            elif (raced := isolated(limit, race, peer, stem)) is None:
                print(f"| `{line}` | {name} | no 3 runs in {limit:g} s | | |")
            else:
                timing, our_seconds = raced
                show(name, timing)
                finished[name] = timing.seconds, our_seconds
                if abs(timing.gain - own.gain) > AGREEMENT * abs(own.gain):
                    sys.exit(f"{name} finds another g* on {line}.")
    if not finished:
        sys.exit(f"No peer finished on {line}. Raise --peer-limit.")
    return finished


def peers(limit: float) -> Iterator[Result]:
    print("| line | solver | time | peak memory | g* |\n| --- | --- | --- | --- | --- |")
    for line, target in ("paper", 30), ("workshop", 25), ("long-buffer", 100):
        times = field(line, limit)
        fastest = min(times.values(), key=lambda pair: pair[0] / pair[1])
        yield ratio(f"fastest peer / `solve`, on `{line}`", *fastest, ">=", target)
        if line == "paper" and (csr := times.get("value iteration on CSR")):
            yield ratio("CSR value iteration / `solve`, on `paper`", *csr, ">=", 5)
    quad = ours("solve", "quad").seconds
    yield ratio("`solve` on `quad` / fastest peer on `long-buffer`", quad, fastest[0], "<=", 1 / 3)


def released(tree: Path) -> Iterator[Result]:
    with worker(ROOT) as today, worker(tree) as before:
        for name, work, rounds in (
            ("`solve` on `paper`", "solving paper", 51),
            ("`solve` on `long-buffer`", "solving long-buffer", 21),
            ("`solve` on `quad`", "solving quad", 7),
            ("a step", STEP, 51),
            ("a vector step", VECTOR_STEP, 51),
        ):
            times = in_turns(rounds, (today, work), (before, work))
            yield ratio(f"{name}, today / released", *times, "<=", 1.15)
        for name in SLOW_LINES:
            times = in_turns(3, (before, f"solving {name}"), (today, f"solving {name}"))
            yield ratio(f"`solve` on {name}, released / today", *times, ">=", 5)


def scaling() -> Iterator[Result]:
    with worker(ROOT) as today:

        def timed(rounds: int, *works: str) -> list[float]:
            return in_turns(rounds, *((today, work) for work in works))

        for name in "long-buffer", "equal-200", "unequal-300":
            work, times = (
                f"{name}, 10 times the capacity",
                (f"solving {name} 10", f"solving {name}"),
            )
            yield ratio(f"{work}, time", *timed(3, *times), "<=", 15)
            yield memory_ratio(work, *(ours("added_memory", name, own) for own in (10, 1)), 10)
        times = timed(7, "solving three-stage", "solving quad")
        yield ratio("`solve` on `three-stage` / on `quad`", *times, "<=", 1.5)
        yield Result(
            "`three-stage`, peak GiB", "", ours("solve", "three-stage").peak_bytes / 2**30, "<=", 1
        )
        times = timed(51, "evaluating paper", "solving paper")
        yield ratio("`evaluate` / `solve`, on `paper`", *times, "<=", 1)


def stepping() -> Iterator[Result]:
    with worker(ROOT) as today:
        works = STEP, f"{STEP} workshop", "stepping Taxi-v4", "simulating paper"
        step, workshop, taxi, period = in_turns(51, *((today, work) for work in works))
        yield ratio("`Taxi-v4` step / our step", taxi, step, ">=", 2)
        yield ratio("`Taxi-v4` step / a period of `simulate`", taxi, period, ">=", 200)
        yield ratio("a step on `workshop` / on `paper`", workshop, step, "<=", 2)
        works = VECTOR_STEP, f"{VECTOR_STEP} workshop", "stepping_many CartPole-v1"
        step, workshop, cart_pole = in_turns(51, *((today, work) for work in works))
        yield ratio("vector `CartPole-v1` step / ours", cart_pole, step, ">=", 1.5)
        yield ratio("a vector step on `workshop` / on `paper`", workshop, step, "<=", 2)


def commands(tree: Path, folder: Path) -> Iterator[Result]:
    yield ratio("`buffer-line solve` / bare imports", *processes.solve_and_imports(), "<=", 3)
    times = processes.first_solves(tree, folder)
    yield ratio("the first `buffer-line solve`, today / released", *times, "<=", 1 / 3)
    times = processes.reports(tree, folder)
    yield ratio("`report` on `plant` / the released one on `paper`", *times, "<=", 2)


def extremes() -> Iterator[Result]:
    found = ours("solve_largest")
    print(
        "\n6 + 6 machines, capacity 50: {states:,} states, g* {gain:.6f} with bounds {width:.1e} "
        "apart.".format(**found)
    )
    figures = f"solved in {duration(found['seconds'])}"
    yield Result("6 + 6 machines, peak GiB", figures, found["peak_bytes"] / 2**30, "<=", 4)
    found = ours("solve_many", 1000, module="random_lines")
    figures = f"median {duration(found['median'])}, slowest {duration(found['seconds'])}"
    print(f"\nRandom lines: the slowest is {found['slowest']}. Failed: {found['failures']}.")
    yield Result(
        "1,000 random lines, without a certificate", figures, len(found["failures"]), "<=", 0
    )


def fitting(folder: Path) -> Iterator[Result]:
    logs = (ours("write_log", "true grades", 200_000, seed, folder) for seed in range(5))
    gaps = [ours("fitted_gap", log) for log in logs]
    figures = f"{min(gaps):.3f}% to {max(gaps):.3f}%"
    yield Result("`fit` to 50,000 periods, worst gap of 5 seeds", figures, max(gaps), "<=", 0.1)
    for kind in "true grades", "misgraded", "work orders":
        logs = (ours("write_log", kind, rows, 0, folder) for rows in (1_000_000, 200_000))
        times, memories = zip(*(ours("fit", kind, log) for log in logs), strict=True)
        work = f"`fit`, {kind}, 1,000,000 rows / 200,000"
        yield ratio(f"{work}, time", *times, "<=", 6.25)  # A quarter to spare for noise.
        yield memory_ratio(work, *memories, 6.25)


def main() -> None:
    names = "peers", "released", "scaling", "stepping", "commands", "extremes", "fitting"
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer-limit", type=float, default=180, help="seconds a peer and line")
    parser.add_argument("--only", choices=names, nargs="+", default=names)
    options, results = parser.parse_args(), []
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        tree = check_out(folder / "released")
        groups = peers(options.peer_limit), released(tree), scaling(), stepping()
        for group in *groups, commands(tree, folder), extremes(), fitting(folder):
            for result in group if group.__name__ in options.only else ():
                print(result, file=sys.stderr)
                results.append(result)
    print("", HEADER, *results, sep="\n")
    sys.exit(not all(own.met for own in results))


if __name__ == "__main__":
    main()
