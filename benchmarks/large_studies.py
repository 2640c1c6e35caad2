"""`size` and `report` on lines that have no exact optimum, against their `solve`."""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from plans import repeated
from processes import command
from releases import ROOT
from results import Result, ratio

import buffer_env

TARGETS = {
    "six-stages": {"size": 2, "report": 3},
    "eight-stages": {"size": 2, "report": 3},
    "inspected": {"report": 2},
}


def eight_stages() -> buffer_env.Line:
    """`six-stages` and then its first two stages again, with two crews."""
    keys = repeated(2).to_dict()
    stages = keys["stages"][:8]
    del stages[-1]["buffer"]
    return buffer_env.load_line(keys | {"stages": stages, "revenue_per_item": 5.5})


def large_studies() -> Iterator[Result]:
    for name in "six-stages", "inspected":  # These compile.
        command(ROOT, "solve", name, "--effort", "0.02")
    with tempfile.TemporaryDirectory() as folder:
        files = {"eight-stages": str(Path(folder) / "eight-stages.toml")}
        buffer_env.save_line(eight_stages(), files["eight-stages"])
        for name, targets in TARGETS.items():
            line = files.get(name, name)
            solving = _seconds("solve", line)
            for study, most in targets.items():
                work = f"`{study}` / `solve` on `{name}`"
                yield ratio(work, _seconds(study, line), solving, "<=", most)


def _seconds(*arguments: str) -> float:
    started = time.perf_counter()
    command(ROOT, *arguments)
    return time.perf_counter() - started
