"""g* over a grid of lines, and the best buffer capacity in it."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

from buffer_env import Line, load_line
from buffer_env.files import PathLike
from buffer_env.line import LineLike
from buffer_lab import notes
from buffer_lab.keys import is_capacity
from buffer_lab.results import save_result
from buffer_lab.runner import Runner
from buffer_lab.studies.grids import grid
from exact_solver import solve
from exact_solver.model import check_size

Row = dict[str, Any]

# A series is short, to leave work for many workers and to lose little if one dies.
_SERIES_LINES = 5
_SERIES_STATES = 5_000_000
# Up to here, threads finish about as soon as processes would have started.
_LIGHT_LINES = 200
_LIGHT_STATES = 1_000_000


@dataclass(frozen=True)
class Sweep:
    """A row for each point: the varied and tied keys, then `gain`, `lower` and `upper`.

    If capacities are varied, `best_capacity` is true in the best row for each setting of the other
    keys. Of rows whose gains the bounds cannot tell apart, the one with the least room is the best.
    If some point counts stock in other lots than the line does, each row has its `lot` too.
    """

    line: Line = field(repr=False)
    varied: tuple[str, ...]
    rows: tuple[Row, ...]
    warnings: tuple[str, ...]

    @classmethod
    def of(cls, line: Line, varied: Sequence[str], rows: Sequence[Row]) -> Self:
        """The sweep of solved rows, with the best capacities marked."""
        warnings = _mark_best(line, rows, varied) if any(map(is_capacity, varied)) else ()
        return cls(line, tuple(varied), tuple(rows), warnings)

    @property
    def capacities(self) -> list[str]:
        """The varied keys that are a buffer's capacity."""
        return list(filter(is_capacity, self.varied))

    def to_dict(self) -> dict[str, Any]:
        """Plain data."""
        line = {"format_version": self.line.format_version, "line": self.line.to_dict()}
        return vars(self) | line

    def save(self, path: PathLike) -> None:
        """Write the rows as .csv, or everything as .json."""
        save_result(self.to_dict(), path)


def sweep(
    line: LineLike,
    vary: Mapping[str, Iterable[Any] | str],
    tie: Mapping[str, str] | None = None,
    *,
    runner: Runner | None = None,
) -> Sweep:
    """Solve the line for every combination of the values in `vary`.

    `vary` maps dotted keys to values, or to text such as "2:18:2" or "8d,12d". `tie` makes a key
    follow another one, as in `{"saw.corrective.cost": "2 * saw.preventive.cost"}`.
    """
    line = load_line(line)
    changes, lines = zip(*grid(line, vary, tie or {}), strict=True)
    optima = solve_all(lines, runner)
    rows = [own | optimum for own, optimum in zip(changes, optima, strict=True)]
    if any(own.lot != line.lot for own in lines):
        rows = [row | {"lot": own.lot} for row, own in zip(rows, lines, strict=True)]
    found = Sweep.of(line, list(vary), rows)
    doubts = *notes.new_period(changes[0]), *_new_notes(line, lines)
    return replace(found, warnings=(*found.warnings, *doubts))


def solve_all(lines: Sequence[Line], runner: Runner | None) -> list[Row]:
    """Each line's `gain`, `lower` and `upper`. A line that is too large is refused first.

    Each line starts from the one before it, in short series. Those depend on the list alone, so
    every runner gives the same digits.
    """
    for line in lines:
        check_size(line)
    light = len(lines) <= _LIGHT_LINES and all(line.states <= _LIGHT_STATES for line in lines)
    return (runner or Runner()).map_series(_solve, _in_series(lines), light)


def grouped(rows: Iterable[Row], keys: Sequence[str]) -> dict[str, list[Row]]:
    """The rows by their values of `keys`, under labels such as 'buffer.holding_cost=2'."""
    groups: dict[str, list[Row]] = {}
    for row in rows:
        groups.setdefault(", ".join(f"{key}={row[key]}" for key in keys), []).append(row)
    return groups


def _in_series(lines: Sequence[Line]) -> list[list[Row]]:
    series: list[list[Row]] = []
    states = 0
    for line in lines:
        states += line.states
        if not series or len(series[-1]) == _SERIES_LINES or states > _SERIES_STATES:
            series.append([])
            states = line.states
        series[-1].append({"line": line})
    return series


def _solve(series: Sequence[Row]) -> Iterator[Row]:
    solution = None
    for given in series:
        solution = solve(given["line"], start=solution)
        yield {"gain": solution.gain, "lower": solution.lower, "upper": solution.upper}


def _new_notes(line: Line, lines: Sequence[Line]) -> Iterator[str]:
    """Any rounding or lengthened job that some points have, and the line itself has not."""
    for find in notes.roundings, notes.short_jobs:
        known = set(find(line))
        if new := [own for point in lines if (own := [n for n in find(point) if n not in known])]:
            yield f"{new[0][0]} The like holds at {len(new):,} of {len(lines):,} points."


def _mark_best(line: Line, rows: Sequence[Row], varied: Sequence[str]) -> tuple[str, ...]:
    """Set `best_capacity` in every row, and warn where the best lies at an edge of the range."""
    capacities = list(filter(is_capacity, varied))
    other_keys = [key for key in varied if key not in capacities]
    groups = grouped(rows, other_keys)
    at_edge: dict[tuple[str, str, Any], list[str]] = {}
    for label, group in groups.items():
        proven = max(row["lower"] for row in group)
        unbeaten = (row for row in group if row["upper"] >= proven)
        best = min(unbeaten, key=lambda row: sum(float(row[key]) for key in capacities))
        for row in group:
            row["best_capacity"] = row is best
        least = 0 if best.get("flow", line.flow) == "through" else line.lot
        for key in capacities:
            own, tried = float(best[key]), [float(row[key]) for row in group]
            if own == max(tried) or least < own == min(tried):
                edge = "largest" if own == max(tried) else "smallest"
                at_edge.setdefault((key, edge, best[key]), []).append(label)
    return tuple(
        f"The best {key if len(line.buffers) > 1 else 'capacity'}, {capacity}, is the {edge} that "
        "was tried"
        + (f" in {len(labels)} of {len(groups)} settings, such as {labels[0]}" * bool(other_keys))
        + ". It lies at the edge of the range: widen the range to look for a better one."
        for (key, edge, capacity), labels in at_edge.items()
    )
