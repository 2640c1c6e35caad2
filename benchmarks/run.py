"""Measure every speed target in one run. Exits with 1 if one is missed or a peer disagrees."""

import argparse
import statistics
import sys
import tempfile
from collections.abc import Iterator
from importlib.util import find_spec
from typing import Any, NamedTuple

from measuring import Timing, isolated
from peers import PEERS, race

AGREEMENT = 1e-5  # Relative. Storm's default precision is 1e-6.
MIB = 2**20


class Result(NamedTuple):
    work: str
    figures: str
    measured: float
    relation: str
    target: float

    @property
    def met(self) -> bool:
        return (
            self.measured >= self.target if self.relation == ">=" else self.measured <= self.target
        )


def ours(workload: str, *arguments: Any) -> Any:
    if (result := isolated(3600, _run_workload, workload, *arguments)) is None:
        sys.exit(f"{workload} did not finish in an hour.")
    return result


def _run_workload(name: str, *arguments: Any) -> Any:
    import workloads  # Only here: a child's peak memory starts from its parent's.

    return getattr(workloads, name)(*arguments)


def ratio(work: str, top: float, bottom: float, relation: str, target: float) -> Result:
    return Result(work, f"{duration(top)} / {duration(bottom)}", top / bottom, relation, target)


def memory_ratio(work: str, top: float, bottom: float, target: float) -> Result:
    figures = f"{top / MIB:.1f} MiB / {bottom / MIB:.1f} MiB"
    return Result(f"{work}, added memory", figures, top / bottom, "<=", target)


def duration(seconds: float) -> str:
    units = (("s", 1), ("ms", 1e-3), ("us", 1e-6), ("ns", 1e-9))
    name, size = next(unit for unit in units if seconds >= unit[1])
    return f"{seconds / size:.3g} {name}"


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


def solver(limit: float) -> Iterator[Result]:
    print("| line | solver | time | peak memory | g* |\n| --- | --- | --- | --- | --- |")
    for line, target in ("paper", 25), ("long-buffer", 50):
        peers = field(line, limit)
        fastest = min(peers.values(), key=lambda pair: pair[0] / pair[1])
        yield ratio(f"fastest peer / `solve`, on `{line}`", *fastest, ">=", target)
        if line == "paper" and (csr := peers.get("value iteration on CSR")):
            yield ratio("CSR value iteration / `solve`, on `paper`", *csr, ">=", 5)
    quad = ours("solve", "quad").seconds
    yield ratio("`solve` on `quad` / fastest peer on `long-buffer`", quad, fastest[0], "<=", 1 / 3)


def scaling() -> Iterator[Result]:
    short, long = ours("solve_capacities")
    yield ratio("capacity 800 / capacity 80, time", long, short, "<=", 15)
    short, long = (ours("memory_at_capacity", capacity) for capacity in (80, 800))
    yield memory_ratio("capacity 800 / capacity 80", long, short, 10)
    yield ratio("`evaluate` / `solve`, on `paper`", *ours("evaluate_and_solve"), "<=", 1)
    yield ratio("`buffer-line solve` / bare imports", *ours("whole_processes"), "<=", 3)


def stepping() -> Iterator[Result]:
    step, taxi, simulated = ours("single_steps")
    yield ratio("`Taxi-v4` step / our step", taxi, step, ">=", 2)
    yield ratio("`Taxi-v4` step / a period of `simulate`", taxi, simulated, ">=", 200)
    step, cart_pole = ours("vector_steps")
    yield ratio("vector `CartPole-v1` step / ours, 1,024 copies", cart_pole, step, ">=", 1.5)


def largest() -> Iterator[Result]:
    found = ours("solve_largest")
    print(
        "\n6 + 6 machines, capacity 50: {states:,} states, g* {gain:.6f} with bounds {width:.1e} "
        "apart, {flops:.3g} flop/s beside {product_flops:.3g} for a plain product.".format(**found)
    )
    figures = f"solved in {duration(found['seconds'])}"
    yield Result("6 + 6 machines, peak GiB", figures, found["peak_bytes"] / 2**30, "<=", 4)


def fitting() -> Iterator[Result]:
    with tempfile.TemporaryDirectory() as folder:
        logs = [ours("write_log", 50_000, seed, folder) for seed in range(5)]
        seconds, memory, gaps = zip(*(ours("fit", log) for log in logs), strict=True)
        long_seconds, long_memory, _ = ours("fit", ours("write_log", 250_000, 0, folder))
    figures = f"{min(gaps):.3f}% to {max(gaps):.3f}%"
    yield Result("`fit` to 50,000 periods, worst gap of 5 seeds", figures, max(gaps), "<=", 0.1)
    # Five times the rows, with a quarter to spare for noise.
    work = "`fit`, 1,000,000 rows / 200,000 rows"
    yield ratio(f"{work}, time", long_seconds, statistics.median(seconds), "<=", 6.25)
    yield memory_ratio(work, long_memory, statistics.median(memory), 6.25)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer-limit", type=float, default=180, help="seconds a peer and line")
    parser.add_argument("--only", choices=("solver", "scaling", "stepping", "largest", "fitting"))
    options = parser.parse_args()
    groups = solver(options.peer_limit), scaling(), stepping(), largest(), fitting()
    results = [own for group in groups if options.only in (None, group.__name__) for own in group]
    print("\n| work | figures | measured | target | |\n| --- | --- | --- | --- | --- |")
    for own in results:
        verdict = f"{own.relation} {own.target:.3g} | {'met' if own.met else 'MISSED'}"
        print(f"| {own.work} | {own.figures} | {own.measured:.3g} | {verdict} |")
    sys.exit(not all(own.met for own in results))


if __name__ == "__main__":
    main()
