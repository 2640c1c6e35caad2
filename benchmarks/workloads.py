"""What is measured of today's code in a process of its own, mostly for the sake of its memory."""

import sys
import time
from collections.abc import Callable
from pathlib import Path
from unittest import mock

from common_works import cold_solve, line_of
from measuring import Timing, alternating, peak_bytes

import buffer_env
import exact_solver
from exact_solver.factored import chain


def export(name: str, folder: str) -> Path:
    """Write the files that the peers read, and return their common stem."""
    stem = Path(folder, name)
    for ending in "npz", "drn":
        exact_solver.export(name, f"{stem}.{ending}")
    return stem


def solver_of(name: str) -> Callable[[], float]:
    """A function that solves a named line, and returns g*."""
    line = buffer_env.load_line(name)
    return lambda: cold_solve(line).gain


def solve(name: str) -> Timing:
    """A named line, in a process without a peer."""
    solver = solver_of(name)
    return Timing(alternating(9, solver)[0], solver(), peak_bytes())


def added_memory(name: str, stretch: int) -> int:
    """What a solve adds to the peak of a process that has loaded all compiled code."""
    line = line_of(name, stretch)
    with mock.patch.object(chain, "_LIGHT_STEPS", 1):  # So that it needs the coarse correction too.
        exact_solver.solve(buffer_env.load_line(line, {"buffer.capacity": 4}))
    before = peak_bytes()
    exact_solver.solve(line)
    return peak_bytes() - before


def solve_largest() -> dict[str, float]:
    """6 + 6 machines, once."""
    line = line_of("six")
    exact_solver.solve("paper")
    started = time.perf_counter()
    cold_solve(line)
    return {"seconds": time.perf_counter() - started, "peak_bytes": peak_bytes()}


def write_log(kind: str, rows: int, seed: int, folder: str) -> Path:
    """A simulated log of about this many rows: "true grades", "misgraded" or "work orders"."""
    path = Path(folder, f"{kind}-{rows}-{seed}.csv")
    if kind == "true grades":  # Of `paper`, under a rule that visits every condition.
        rule = buffer_env.MachineRule("paper", [0, 0.1, 0.3, 0.5], [0, 0.1, 0.3, 0.5])
        buffer_env.simulate("paper", rule, rows // 4, seed).trajectory.to_log(path)
        return path
    sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))
    import plant

    if kind == "misgraded":
        return plant.write(
            plant.graded(plant.in_a_row(100), rows // 4, seed, misgrading=0.05), path
        )
    jobs = plant.work_orders(plant.in_a_row(20), 6 * rows, seed, pm_age=25)
    return plant.write(jobs[:rows], path, plant.JOB_HEADER)


def fit(kind: str, log: Path) -> tuple[float, int]:
    """Seconds and added memory."""
    from buffer_lab import LogFormat, fit

    exact_solver.solve("paper")
    before, log_format = peak_bytes(), LogFormat(events=kind == "work orders")
    seconds = alternating(1, lambda: fit(log, log_format=log_format, assume_load=1))[0]
    return seconds, peak_bytes() - before


def fitted_gap(log: Path) -> float | None:
    """The gap in percent, on `paper`, of the policy that is optimal for the fitted line."""
    from agents import score
    from buffer_lab import fit

    return score("paper", exact_solver.solve(fit(log).line).policy).gap_percent
