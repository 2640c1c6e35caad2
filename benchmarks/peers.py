"""General MDP solvers on the exported line. Reading and building their matrices is not timed."""

import itertools
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from measuring import Timing, alternating, called, isolated, peak_bytes
from results import MIB, Result, duration, ratio

TOLERANCE = 1e-6
AGREEMENT = 1e-5  # Relative. Storm's default precision is 1e-6.
LIMIT = 180  # Seconds, for a peer and a line.

# A peer reads the files and returns a function that sets up a fresh solver, which returns g*.
Prepare = Callable[[], Callable[[], float]]


def peers() -> Iterator[Result]:
    print("| line | solver | time | peak memory | g* |\n| --- | --- | --- | --- | --- |")
    field("paper")
    for line, target in ("workshop", 50), ("long-buffer", 100):
        fastest = min(field(line), key=lambda pair: pair[0] / pair[1])
        yield ratio(f"fastest peer / `solve`, on `{line}`", *fastest, ">=", target)


def field(line: str) -> list[tuple[float, float]]:
    """For each peer that finishes a line: its seconds, and ours beside it."""

    def show(solver: str, timing: Timing) -> None:
        figures = f"{duration(timing.seconds)} | {timing.peak_bytes / MIB:,.0f} MiB"
        print(f"| `{line}` | {solver} | {figures} | {timing.gain:.6f} |", flush=True)

    show("buffer-line", ours := called("workloads.solve", line))
    finished = []
    with tempfile.TemporaryDirectory() as folder:
        stem = called("workloads.export", line, folder)
        for name, (module, peer) in PEERS.items():
            if not find_spec(module):
                print(f'| `{line}` | {name} | missing: pip install ".[peers]" | | |')
            elif (raced := isolated(LIMIT, race, peer, stem)) is None:
                print(f"| `{line}` | {name} | no 3 runs in {LIMIT} s | | |")
            else:
                timing, our_seconds = raced
                show(name, timing)
                finished.append((timing.seconds, our_seconds))
                if abs(timing.gain - ours.gain) > AGREEMENT * abs(ours.gain):
                    raise RuntimeError(f"{name} finds another g* on {line}.")
    if not finished:
        raise RuntimeError(f"No peer finished on {line} in {LIMIT} s.")
    return finished


def race(peer: Callable[[Path], Prepare], stem: Path) -> tuple[Timing, float]:
    """The peer's timing, and our seconds. The two take turns, so that a slow spell hits both."""
    prepare, theirs, ours = peer(stem), [], []
    while len(theirs) < 3 or sum(theirs) < 5:
        solver = prepare()
        started = time.perf_counter()
        gain = solver()
        theirs.append(time.perf_counter() - started)
        if not ours:  # The peer's memory is taken before buffer-line is loaded.
            peak = peak_bytes()
            from workloads import solver_of

            own_solver = solver_of(stem.name)
        ours += alternating(5, own_solver)
    return Timing(statistics.median(theirs), gain, peak), statistics.median(ours)


def storm(stem: Path) -> Prepare:
    """Storm's long-run average, at its default precision."""
    import stormpy

    model = stormpy.build_model_from_drn(f"{stem}.drn")
    question = stormpy.parse_properties("Rmax=? [ LRA ]")[0]
    return lambda: lambda: stormpy.model_checking(model, question).get_value(0)


def csr_value_iteration(stem: Path, step: float = 1) -> Prepare:
    """Relative value iteration on a SciPy matrix, until the bounds are TOLERANCE apart.

    A `step` below 1 makes it aperiodic.
    """
    matrix, reward, first = _arrays(stem)

    def solver() -> float:
        bias = np.zeros(matrix.shape[1])
        while True:
            best = np.maximum.reduceat(reward + matrix @ bias, first)
            residual = best - bias
            if np.ptp(residual) <= TOLERANCE:
                return float(residual.mean())
            bias += step * (residual - residual[0])

    return lambda: solver


def mdpsolver_mpi(stem: Path) -> Prepare:
    """mdpsolver's modified policy iteration. It returns values, whose residual is the gain."""
    import mdpsolver

    matrix, reward, first = _arrays(stem)
    states = [range(*ends) for ends in itertools.pairwise([*first, len(reward)])]

    def by_state(entries: Any) -> list[list[Any]]:
        rows = np.split(entries, matrix.indptr[1:-1])
        return [[rows[pair].tolist() for pair in pairs] for pairs in states]

    lists = {
        "rewards": [reward[pairs].tolist() for pairs in states],
        "tranMatProbs": by_state(matrix.data),
        "tranMatColumns": by_state(matrix.indices),
    }

    def prepare() -> Callable[[], float]:
        model = mdpsolver.model()
        model.mdp(**lists)

        def solver() -> float:
            model.solve(algorithm="mpi", criterion="average", tolerance=TOLERANCE)
            values = np.array(model.getValueVector())
            return float(np.max(reward[states[0]] + matrix[states[0]] @ values) - values[0])

        return solver

    return prepare


def papers_method(stem: Path) -> Prepare:
    """Policy iteration with SciPy's GMRES and incomplete LU."""
    from exact_solver.algorithms import explicit
    from exact_solver.algorithms.multichain import with_any_gains

    matrix, reward, _ = _arrays(stem)
    process = explicit.ExplicitProcess(matrix, reward, np.load(f"{stem}.npz")["state"])
    return lambda: lambda: with_any_gains(explicit.papers_method, process).lower


def _arrays(stem: Path) -> tuple[Any, Any, Any]:
    """The matrix, the rewards and each state's first row."""
    from scipy import sparse

    arrays = np.load(f"{stem}.npz")
    first = np.unique(arrays["state"], return_index=True)[1]
    return sparse.csr_array(sparse.load_npz(f"{stem}.npz")), arrays["reward"], first


# Each peer's module, which the extra `peers` installs, and its function.
PEERS = {
    "Storm": ("stormpy", storm),
    "value iteration on CSR": ("scipy", csr_value_iteration),
    "mdpsolver": ("mdpsolver", mdpsolver_mpi),
    "the paper's method": ("scipy", papers_method),
}
