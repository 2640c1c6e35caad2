"""The bound at the effort that the manual advises. It takes about ten minutes."""

import time
from collections.abc import Iterator

from random_lines import four_stages
from results import Result, duration

import buffer_env
import exact_solver

EFFORT = 4
PLANNED = {"six-stages": (148.6, 2), "factory": (1268, 5)}  # The plan's gain, and the target.
SEEDS = range(20, 40)  # The search was tuned on others.
RANDOM_EFFORT = 2


def far_bounds() -> Iterator[Result]:
    optimum = exact_solver.solve("three-stage").lower
    for name, (gain, target) in ({"three-stage": (optimum, 2)} | PLANNED).items():
        excess, seconds = _excess(buffer_env.load_line(name), gain, EFFORT)
        yield Result(f"`{name}`: bound above the gain, %", duration(seconds), excess, "<=", target)
    lines = map(four_stages, SEEDS)
    found = [_excess(line, exact_solver.solve(line).lower, RANDOM_EFFORT) for line in lines]
    excesses, times = zip(*found, strict=True)
    figures = f"at most {duration(max(times))} each"
    yield Result("random lines: greatest bound above g*, %", figures, max(excesses), "<=", 2)


def _excess(line: buffer_env.Line, gain: float, effort: float) -> tuple[float, float]:
    """In percent of the gain, and the seconds that it took."""
    started = time.perf_counter()
    upper = exact_solver.bound(line, effort=effort, exact=False).upper
    if upper < gain:
        raise RuntimeError(f"The bound {upper} is below the gain {gain} on {line.to_dict()}.")
    return 100 * (upper / gain - 1), time.perf_counter() - started
