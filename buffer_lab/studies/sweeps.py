"""The gain over a grid of lines, and the best buffer capacity in it."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

from agents.lookup import get_policy, is_a_name
from agents.simulated_scoring import check_periods
from buffer_env import InputError, Layout, Line, load_line
from buffer_env.files import PathLike
from buffer_env.line import LineLike
from buffer_env.policies import PolicyLike, adopt
from buffer_lab import notes
from buffer_lab.keys import is_capacity
from buffer_lab.results import save_result
from buffer_lab.runner import Runner
from buffer_lab.studies.gains import Row, best_gains, lead, policy_gains, shown
from buffer_lab.studies.grids import grid
from exact_solver.bounding import check_effort


@dataclass(frozen=True)
class Sweep:
    """A row for each point: the varied and tied keys, then `gain`, `lower`, `upper`,
    `half_width` and `scores`. The bounds are on g*, and None where a policy was given.

    If capacities are varied, `best_capacity` is true in the best row for each setting of the other
    keys. Of rows whose gains cannot be told apart, the one with the least room is the best.
    If some point counts stock in other lots than the line does, each row has its `lot` too.
    """

    line: Line = field(repr=False)
    varied: tuple[str, ...]
    rows: tuple[Row, ...]
    warnings: tuple[str, ...]
    policy: str | None = None

    @classmethod
    def of(cls, line: Line, varied: Sequence[str], rows: Sequence[Row]) -> Self:
        """The sweep of solved rows, with the best capacities marked."""
        warnings = _mark_best(line, rows, varied) if any(map(is_capacity, varied)) else ()
        return cls(line, tuple(varied), tuple(map(shown, rows)), warnings)

    @property
    def subject(self) -> str:
        """What the gains are, such as 'g*' or 'simulated gain'."""
        if self._is_simulated:
            return "simulated gain"
        return "gain" if self.policy else "g*"

    @property
    def capacities(self) -> list[str]:
        """The varied keys that are a buffer's capacity."""
        return list(filter(is_capacity, self.varied))

    def to_dict(self) -> dict[str, Any]:
        """Plain data."""
        line = {"format_version": self.line.format_version, "line": self.line.to_dict()}
        return vars(self) | line

    def save(self, path: PathLike) -> None:
        """Write the rows as .csv, or everything as .json.

        Where every gain is exact, the .csv has no `half_width` or `scores`.
        """
        content = self.to_dict()
        if Path(path).suffix.lower() == ".csv" and not self._is_simulated:
            content["rows"] = [
                {key: value for key, value in row.items() if key not in ("half_width", "scores")}
                for row in self.rows
            ]
        save_result(content, path)

    @property
    def _is_simulated(self) -> bool:
        return any(row.get("scores") == "simulated" for row in self.rows)


def sweep(
    line: LineLike,
    vary: Mapping[str, Iterable[Any] | str],
    tie: Mapping[str, str] | None = None,
    *,
    runner: Runner | None = None,
    policy: PolicyLike | str | None = None,
    effort: float = 1,
    periods: int | None = None,
) -> Sweep:
    """Solve the line for every combination of the values in `vary`.

    `vary` maps dotted keys to values, or to text such as "2:18:2" or "8d,12d". `tie` makes a key
    follow another one, as in `{"saw.corrective.cost": "2 * saw.preventive.cost"}`.

    A point that cannot be solved gets `agents.plan` with this `effort`. With a `policy`, that is
    scored instead: a name stands for each point's own, and `periods` is as in `simulated_score`.
    Simulated gains share their random numbers.
    """
    line = load_line(line)
    changes, lines = zip(*grid(line, vary, tie or {}), strict=True)
    if policy is None:
        if periods is not None:
            raise InputError("periods is for a policy's gain. Give a policy, or give more effort.")
        gains = best_gains(lines, runner, check_effort(effort))
    else:
        check_periods(line, periods, is_simulated=True)
        if not (isinstance(policy, str) and is_a_name(policy)):
            policy = get_policy(line, policy) if isinstance(policy, str) else policy
            for point in lines:  # Refused now, if it does not fit one.
                adopt(Layout(point), policy)
        gains = policy_gains(lines, [policy] * len(lines), runner, periods)
    rows = [keys | gain for keys, gain in zip(changes, gains, strict=True)]
    if any(point.lot != line.lot for point in lines):
        rows = [row | {"lot": point.lot} for row, point in zip(rows, lines, strict=True)]
    found = Sweep.of(line, list(vary), rows)
    doubts = *notes.new_period(changes[0]), *_new_notes(line, lines)
    name = policy if isinstance(policy, str | None) else getattr(policy, "name", "policy")
    return replace(found, warnings=(*found.warnings, *doubts), policy=name)


def grouped(rows: Iterable[Row], keys: Sequence[str]) -> dict[str, list[Row]]:
    """The rows by their values of `keys`, under labels such as 'buffer.holding_cost=2'."""
    groups: dict[str, list[Row]] = {}
    for row in rows:
        groups.setdefault(", ".join(f"{key}={row[key]}" for key in keys), []).append(row)
    return groups


def _new_notes(line: Line, lines: Sequence[Line]) -> Iterator[str]:
    """Any rounding or lengthened job that some points have, and the line itself has not."""
    for find in notes.roundings, notes.short_jobs:
        known = set(find(line))
        by_point = ([note for note in find(point) if note not in known] for point in lines)
        if new := list(filter(None, by_point)):
            yield f"{new[0][0]} The like holds at {len(new):,} of {len(lines):,} points."


def _mark_best(line: Line, rows: Sequence[Row], varied: Sequence[str]) -> tuple[str, ...]:
    """Set `best_capacity` in every row, and warn where the best lies at an edge of the range."""
    capacities = list(filter(is_capacity, varied))
    other_keys = [key for key in varied if key not in capacities]
    groups = grouped(rows, other_keys)
    at_edge: dict[tuple[str, str, Any], list[str]] = {}
    for label, group in groups.items():
        highest = max(group, key=lambda row: row["gain"])
        unbeaten = (
            row for row in group if lead(highest, row).mean <= lead(highest, row).half_width
        )
        best = min(unbeaten, key=lambda row: sum(float(row[key]) for key in capacities))
        for row in group:
            row["best_capacity"] = row is best
        least = 0 if best.get("flow", line.flow) == "through" else line.lot
        for key in capacities:
            size = float(best[key])
            tried = [float(row[key]) for row in group]
            if size == max(tried) or least < size == min(tried):
                edge = "largest" if size == max(tried) else "smallest"
                at_edge.setdefault((key, edge, best[key]), []).append(label)
    return tuple(
        f"The best {key if len(line.buffers) > 1 else 'capacity'}, {capacity}, is the {edge} that "
        "was tried"
        + (f" in {len(labels)} of {len(groups)} settings, such as {labels[0]}" * bool(other_keys))
        + ". It lies at the edge of the range: widen the range to look for a better one."
        for (key, edge, capacity), labels in at_edge.items()
    )
