"""`solve` on the named lines that have no exact optimum, beside the last release."""

import json
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from releases import ROOT, THIRD, environment, released
from results import Result, ratio

NAMES = "inspected", "pump", "six-stages", "factory"
PROGRAM = """
import sys, time, agents
agents.plan("three-stage", method="plan", effort=0.01)  # These load the compiled code.
agents.simulated_score("inspected", "run-to-failure", periods=400)
started = time.process_time()
plan = agents.plan(sys.argv[1])
print([time.process_time() - started, plan.gain, plan.half_width])
"""


def named_plans() -> Iterator[Result]:
    for name in NAMES:
        today, before = (_plan(tree, name) for tree in (ROOT, released(THIRD)))
        yield ratio(f"a plan for `{name}`, today / {THIRD}", today[0], before[0], "<=", 1.25)
        figures = " / ".join(f"{gain:.6g} ± {width:.3g}" for _, gain, width in (today, before))
        share = round(today[2] / before[2], 9)
        yield Result(f"its interval, today / {THIRD}", figures, share, "<=", 1)


def _plan(tree: Path, name: str) -> list[float]:
    """The seconds on one core, the gain and the half-width."""
    arguments = [sys.executable, "-P", "-c", PROGRAM, name]
    variables = environment(tree, OMP_NUM_THREADS="1")
    return json.loads(subprocess.check_output(arguments, env=variables))
