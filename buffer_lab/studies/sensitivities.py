"""Which improvement pays most: the change in g* when one cost, chance or time improves."""

from dataclasses import dataclass, field
from typing import Any

from buffer_env import InputError, Line, load_line
from buffer_env.files import PathLike
from buffer_env.line import Group, LineLike
from buffer_env.line.spelling import JOBS
from buffer_env.line.units import format_duration, read_duration
from buffer_lab.keys import value_at
from buffer_lab.results import save_result
from buffer_lab.runner import Runner
from buffer_lab.studies.sweeps import Row, solve_all
from buffer_lab.studies.values import scaled

_JOB_LABELS = dict(zip(JOBS, ("PM", "repair"), strict=True))


@dataclass(frozen=True)
class Sensitivity:
    """Rows from the largest `change` in g* down, with `key`, `value`, `improved` and `gain`."""

    line: Line = field(repr=False)
    percent: float
    gain: float
    rows: tuple[Row, ...]

    def to_dict(self) -> dict[str, Any]:
        """Plain data."""
        line = {"format_version": self.line.format_version, "line": self.line.to_dict()}
        return vars(self) | line

    def save(self, path: PathLike) -> None:
        """Write the rows as .csv, or everything as .json."""
        save_result(self.to_dict(), path)


def sensitivity(
    line: LineLike = "paper", percent: float = 10, *, runner: Runner | None = None
) -> Sensitivity:
    """Solve again with one key at a time `percent` better, in the spelling that the line has.

    Costs fall, and durations fall as far as a period. Chances of success rise as far as 1, and
    times between failures rise.
    """
    line = load_line(line)
    if not 0 < percent <= 100:
        raise InputError(f"percent must be above 0 and at most 100, not {percent}.")
    rows = [
        {"key": key, "value": value_at(line, key), "improved": _improved(line, key, percent / 100)}
        for key in improvable(line)
    ]
    lines = [load_line(line, {row["key"]: row["improved"]}) for row in rows]
    base, *optima = solve_all([line, *lines], runner)
    for row, optimum in zip(rows, optima, strict=True):
        row |= {"gain": optimum["gain"], "change": optimum["gain"] - base["gain"]}
    rows.sort(key=lambda row: -row["change"])
    return Sensitivity(line, percent, base["gain"], tuple(rows))


def improvable(line: Line) -> dict[str, str]:
    """The keys that `sensitivity` improves, each with a label."""
    labels = {
        f"{name}.{key}": f"{name} {label}"
        for name, group in line.groups.items()
        for key, label in _of_a_group(group).items()
    }
    for stage, key in zip(line.stages, line.buffers, strict=False):
        labels[f"{key}.holding_cost"] = "holding cost" + f" after {stage.name}" * (key != "buffer")
    return labels | ({"callout_cost": "call-out cost"} if line.callout_cost else {})


def _of_a_group(group: Group) -> dict[str, str]:
    speeds, costs = {}, {}
    for kind, label in _JOB_LABELS.items():
        job = getattr(group, kind)
        speed = "duration" if job.duration else "success"
        speeds[f"{kind}.{speed}"] = f"{label} {speed}"
        costs[f"{kind}.{'cost' if job.job_cost is None else 'job_cost'}"] = f"{label} cost"
    wear = {"wear.mtbf": "time to failure"} if group.wear else {}
    return speeds | costs | {"operating_cost": "operating cost"} | wear


def _improved(line: Line, key: str, share: float) -> Any:
    value = value_at(line, key)
    if key.endswith(".success"):
        return min(1, scaled(value, 1 + share))
    if key.endswith(".duration") and line.period:
        time = read_duration(value)
        return format_duration(max(time * (1 - share), min(time, line.period)))
    return scaled(value, 1 + share if key.endswith(".mtbf") else 1 - share)
