"""Lines that are too large to solve: the gain, the bound, and what they take."""

import json
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

from measuring import called
from processes import command
from releases import ROOT, SECOND, environment, released, two_cores
from results import MIB, Result, ratio

# The least gain, the greatest bound, and the most time against the last release's `compare`.
TARGETS = {"six-stages": (148.8, 154.4, 2), "factory": (1256, 1400, 6)}
LINES = ROOT / "buffer_env" / "line" / "named"


def any_size() -> Iterator[Result]:
    plans = {name: called("plans.timed_plan", name) for name in TARGETS}
    for name, (least, most, times) in TARGETS.items():
        plan = plans[name]
        yield Result(f"`{name}`: gain", f"± {plan['half_width']:.2g}", plan["gain"], ">=", least)
        above = f"{plan['upper'] / plan['gain'] - 1:.1%} above the gain"
        yield Result(f"`{name}`: bound", above, plan["upper"], "<=", most)
        yield Result(f"`{name}`: peak MiB", "", plan["peak_bytes"] / MIB, "<=", 2048)
        work = f"`{name}`: a plan / {SECOND}'s `compare`"
        yield ratio(work, plan["seconds"], _seconds_to_compare(name), "<=", times)
        before, today = (_half_width(tree, name) for tree in (released(SECOND), ROOT))
        figures = f"{before:.3g} / {today:.3g}"
        yield Result(f"`{name}`: interval, {SECOND} / today", figures, before / today, ">=", 5)

    long = called("plans.timed_plan", "six-stages", 4)
    short = plans["six-stages"]
    yield ratio("a plan, 24 stages / 6", long["seconds"], short["seconds"], "<=", 8)
    memory = long["peak_bytes"] / short["peak_bytes"]
    figures = f"gain {long['gain']:.5g}, bound {long['upper']:.5g}"
    yield Result("peak memory, 24 stages / 6", figures, memory, "<=", 8)
    yield two_cores("the planner on `factory`", "plans.planning factory 0.2", rounds=1)
    yield two_cores("the bound on `factory`", "plans.bounding factory 1", rounds=1)


def _seconds_to_compare(name: str) -> float:
    command(released(SECOND), "simulate", "--periods", "10")  # This compiles the sampler.
    started = time.perf_counter()
    command(released(SECOND), "compare", _as_released(name))
    return time.perf_counter() - started


def _half_width(tree: Path, name: str) -> float:
    """Of a threshold rule's simulated gain, over the default periods."""
    program = (
        "import agents, sys;"
        "print(agents.simulated_score(sys.argv[1], 'threshold:3,3,3,3,3,3').half_width)"
    )
    arguments = [sys.executable, "-P", "-c", program, _as_released(name)]
    return json.loads(subprocess.check_output(arguments, env=environment(tree)))


def _as_released(name: str) -> str:
    """The line's file, since the last release does not know every name."""
    return str(LINES / f"{name}.toml")
