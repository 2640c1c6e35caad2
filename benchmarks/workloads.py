"""What is timed of buffer-line itself. Every solve builds its tables anew."""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from measuring import Timing, alternating, peak_bytes

import buffer_env
import exact_solver
from buffer_env.dynamics.group_layout import group_layout
from exact_solver.factored import Expectation


def export(name: str, folder: str) -> Path:
    """Write the files that the peers read, and return their common stem."""
    stem = Path(folder, name)
    for ending in "npz", "drn":
        exact_solver.export(name, f"{stem}.{ending}")
    return stem


def solving(name: str) -> Callable[[], float]:
    """A function that solves a named line."""
    line = buffer_env.load_line(name)
    return lambda: _cold_solve(line).gain


def solve(name: str) -> Timing:
    """A named line, in a process without a peer."""
    solver = solving(name)
    return Timing(alternating(9, solver)[0], solver(), peak_bytes())


def solve_capacities() -> list[float]:
    """Seconds at capacity 80 and at 800."""
    short, long = (buffer_env.load_line("paper", {"buffer.capacity": k}) for k in (80, 800))
    return alternating(9, lambda: _cold_solve(short), lambda: _cold_solve(long))


def memory_at_capacity(capacity: int) -> int:
    """What a solve adds to the peak of a process that has solved the smallest line."""
    exact_solver.solve(buffer_env.load_line("paper", {"buffer.capacity": 1}))
    before = peak_bytes()
    exact_solver.solve(buffer_env.load_line("paper", {"buffer.capacity": capacity}))
    return peak_bytes() - before


def solve_largest() -> dict[str, float]:
    """6 + 6 machines once, counting the operations of its matrix products alone."""
    sizes = {"upstream.machines": 6, "downstream.machines": 6, "buffer.capacity": 50}
    line, operations = buffer_env.load_line("paper", sizes), []
    exact_solver.solve("paper")

    def counting(method: Any) -> Any:
        def counted(expectation: Expectation, vector: Any) -> Any:
            operations.append(_operations(expectation))
            return method(expectation, vector)

        return counted

    for name in "of_values", "of_mass":
        setattr(Expectation, name, counting(getattr(Expectation, name)))
    started = time.perf_counter()
    solution = _cold_solve(line)
    seconds, peak = time.perf_counter() - started, peak_bytes()
    square = np.random.default_rng(0).random((2000, 2000))
    return {
        "states": line.states,
        "gain": solution.gain,
        "width": solution.upper - solution.lower,
        "seconds": seconds,
        "peak_bytes": peak,
        "flops": sum(operations) / seconds,
        "product_flops": 2 * 2000**3 / alternating(5, lambda: square @ square)[0],
    }


def evaluate_and_solve() -> list[float]:
    """Seconds to evaluate the optimal table of `paper`, and to solve it."""
    line = buffer_env.load_line("paper")
    table = exact_solver.solve(line).policy.table

    def evaluate() -> float:
        group_layout.cache_clear()
        return exact_solver.evaluate(line, table).gain

    return alternating(200, evaluate, lambda: _cold_solve(line))


def single_steps() -> list[float]:
    """Seconds a step: `BufferLine-v0`, `Taxi-v4` and the simulator."""
    steps, periods = 5000, 1_000_000
    policy = exact_solver.solve("paper").policy

    def stepping(name: str) -> Any:
        env = gym.make(name)
        env.reset(seed=0)
        env.action_space.seed(0)
        actions = [int(env.action_space.sample()) for _ in range(steps)]

        def work() -> None:
            for action in actions:
                _, _, terminated, truncated, _ = env.step(action)
                if terminated or truncated:
                    env.reset()

        return work

    ours, taxi, simulated = alternating(
        101,
        stepping("BufferLine-v0"),
        stepping("Taxi-v4"),
        lambda: buffer_env.simulate(policy.line, policy, periods, 0, keep_trajectory=False),
    )
    return [ours / steps, taxi / steps, simulated / periods]


def vector_steps() -> list[float]:
    """Seconds a step of 1,024 copies: `BufferLine-v0` with its masks, and `CartPole-v1`."""
    steps = 500

    def stepping(name: str) -> Any:
        envs = gym.make_vec(name, 1024, vectorization_mode="vector_entry_point")
        envs.reset(seed=0)
        envs.action_space.seed(0)
        actions = [envs.action_space.sample() for _ in range(steps)]

        def work() -> None:
            for batch in actions:
                envs.step(batch)

        return work

    times = alternating(101, stepping("BufferLine-v0"), stepping("CartPole-v1"))
    return [seconds / steps for seconds in times]


def whole_processes() -> list[float]:
    """Seconds for `buffer-line solve`, and for importing Gymnasium and SciPy's sparse solvers."""
    command = [str(Path(sys.executable).with_name("buffer-line")), "solve"]
    imports = [sys.executable, "-c", "import gymnasium, scipy.sparse.linalg"]
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # An installed package has its bytecode.
    return alternating(
        15,
        lambda: subprocess.run(command, check=True, capture_output=True),
        lambda: subprocess.run(imports, check=True),
    )


def write_log(periods: int, seed: int, folder: str) -> Path:
    """A simulated log of `paper`, four rows a period, under a rule that visits every condition."""
    rule = buffer_env.MachineRule("paper", [0, 0.1, 0.3, 0.5], [0, 0.1, 0.3, 0.5])
    run = buffer_env.simulate("paper", rule, periods, seed).trajectory
    run.to_log(path := Path(folder, f"{periods}-{seed}.csv"))
    return path


def fit(log: Path) -> tuple[float, int, float | None]:
    """Seconds, added memory, and the gap in percent of the fitted line's policy on `paper`."""
    from agents import score
    from buffer_lab import fit

    exact_solver.solve("paper")
    before, seconds = peak_bytes(), alternating(3, lambda: fit(log))[0]
    added = peak_bytes() - before
    return seconds, added, score("paper", exact_solver.solve(fit(log).line).policy).gap_percent


def _cold_solve(line: buffer_env.Line) -> Any:
    group_layout.cache_clear()
    return exact_solver.solve(line)


def _operations(expectation: Expectation) -> float:
    """The multiplications and additions of one expectation."""
    blocks, (levels, ups, downs) = expectation.blocks, expectation.state_shape
    columns, rows, starved = blocks[:, 3] - blocks[:, 2], blocks[:, 7] - blocks[:, 6], blocks[:, 8]
    unhindered = levels * expectation.node_shape[2] * downs
    return 2.0 * ups * (unhindered + float(np.sum(columns * (rows + downs * starved))))
