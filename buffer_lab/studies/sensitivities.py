"""Which improvement pays most: the change in g* when one cost or success probability improves."""

from dataclasses import dataclass, field
from typing import Any

from buffer_env import InputError, Line, load_line
from buffer_env.files import PathLike
from buffer_env.line import LineLike
from buffer_env.two_stage import SIDES
from buffer_lab.results import save_result
from buffer_lab.runner import Runner
from buffer_lab.studies.grids import scaled, value_at
from buffer_lab.studies.sweeps import Row, solve_all

_OF_A_SUBSYSTEM = {
    "preventive.success": "PM success",
    "corrective.success": "repair success",
    "preventive.cost": "PM cost",
    "corrective.cost": "repair cost",
    "operating_cost": "operating cost",
}
LABELS = {
    f"{side}.{key}": f"{side} {label}" for side in SIDES for key, label in _OF_A_SUBSYSTEM.items()
} | {"buffer.holding_cost": "holding cost"}


@dataclass(frozen=True)
class Sensitivity:
    """Rows from the largest `change` in g* down, with `key`, `value`, `improved` and `gain`."""

    line: Line = field(repr=False)
    percent: float
    gain: float
    rows: tuple[Row, ...]

    def to_dict(self) -> dict[str, Any]:
        """Plain data."""
        return vars(self) | {"line": self.line.to_dict()}

    def save(self, path: PathLike) -> None:
        """Write the rows as .csv, or everything as .json."""
        save_result(self.to_dict(), path)


def sensitivity(
    line: LineLike = "paper", percent: float = 10, *, runner: Runner | None = None
) -> Sensitivity:
    """Solve again with each cost `percent` lower, and each success that much higher, up to 1."""
    line = load_line(line)
    if not 0 < percent <= 100:
        raise InputError(f"percent must be above 0 and at most 100, not {percent}.")
    rows = []
    for key in LABELS:
        value = value_at(line, key)
        if key.endswith("success"):
            improved = min(1, scaled(value, 1 + percent / 100))
        else:
            improved = scaled(value, 1 - percent / 100)
        rows.append({"key": key, "value": value, "improved": improved})
    lines = [load_line(line, {row["key"]: row["improved"]}) for row in rows]
    base, *optima = solve_all([line, *lines], runner)
    for row, optimum in zip(rows, optima, strict=True):
        row |= {"gain": optimum["gain"], "change": optimum["gain"] - base["gain"]}
    rows.sort(key=lambda row: -row["change"])
    return Sensitivity(line, percent, base["gain"], tuple(rows))
