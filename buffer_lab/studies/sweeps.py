"""The gain over a grid of lines, and the best buffer capacity in it."""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from pathlib import Path
from typing import Any

from agents.lookup import get_policy, is_a_name
from agents.scoring import Score, check_simulation
from buffer_env import InputError, Layout, Line, load_line
from buffer_env.files import PathLike
from buffer_env.line import LineLike
from buffer_env.line.keys import check_distinct, is_capacity
from buffer_env.policies import PolicyLike, adopt
from buffer_lab import notes
from buffer_lab.results import save_result
from buffer_lab.runner import Runner
from buffer_lab.studies.gains import Scorer, noise
from buffer_lab.studies.grids import grid, label, untyped
from buffer_lab.studies.outcomes import failures
from buffer_lab.text import NOT_SETTLED, Basis, Table, Text, quantity, span
from exact_solver.bounding import check_effort

Row = dict[str, Any]

_MOST_COLUMNS = 10
_TODAY = "today"
_OF_A_SIMULATION = ("half_width", "scores", "settled", "periods")


@dataclass(frozen=True)
class Study:
    """A line, and a row for each of its variants."""

    line: Line = field(repr=False)
    rows: tuple[Row, ...]
    failures: tuple[str, ...] = field(default=(), kw_only=True)

    @property
    def scores(self) -> str:
        """Either "simulated", if any row is, or "exact"."""
        return "exact" if all(row["scores"] == "exact" for row in self.rows) else "simulated"

    @property
    def footnotes(self) -> Text:
        """What its simulated rows cover, if it has any."""
        lengths = [row["periods"] for row in self.rows if row["periods"]]
        if not lengths:
            return []
        notes = f"Simulated in runs of {span(min(lengths), max(lengths))} periods."
        return [notes + ("" if all(row["settled"] for row in self.rows) else f" {NOT_SETTLED}")]

    def to_dict(self) -> dict[str, Any]:
        """Plain data."""
        line = {"format_version": self.line.format_version, "line": self.line.to_dict()}
        return vars(self) | line | {"scores": self.scores}

    def save(self, path: PathLike) -> None:
        """Write the rows as .csv, or everything as .json.

        Where every gain is exact, the .csv has no `half_width`, `scores`, `settled` or `periods`.
        """
        content = self.to_dict()
        if Path(path).suffix.lower() == ".csv" and self.scores == "exact":
            kept = [
                key for key in self.rows[0] if key not in (*_OF_A_SIMULATION, "change_half_width")
            ]
            content["rows"] = [{key: row[key] for key in kept} for row in self.rows]
        save_result(content, path)


@dataclass(frozen=True)
class Sweep(Study):
    """A row for each point: the varied and tied keys, then `gain`, `lower`, `upper`, `half_width`,
    `scores`, `settled` and `periods`. The bounds are on g*, and None where a policy was given. A
    point that has no answer has no row, and is named in `failures`.

    If capacities are varied, `best_capacity` is true in the best row for each setting of the other
    keys. Of rows whose gains cannot be told apart, the one with the least room is the best. Where a
    run was too short, none is. If some point counts stock in other lots than the line does, each
    row has its `lot` too.

    If there is a line to set them `against`, rows have their `change` over its gain, with a
    `change_half_width`. All these gains are a period's.
    """

    varied: tuple[str, ...]
    warnings: tuple[str, ...] = ()
    policy: str | None = None
    against: str | None = None

    @property
    def basis(self) -> Basis:
        """The time for which its gains are told."""
        return Basis(1, "a period") if "period" in self.rows[0] else Basis.of(self.line)

    @property
    def break_even(self) -> tuple[float, float, float] | None:
        """Two values of a lone varied number between which `change` passes 0, and about where."""
        key, *others = self.varied
        if others or not all(isinstance(row[key], Real) and "change" in row for row in self.rows):
            return None
        clear = sorted(
            (row[key], row["change"])
            for row in self.rows
            if row["settled"] and abs(row["change"]) > (row["change_half_width"] or 0)
        )
        for (low, before), (high, after) in itertools.pairwise(clear):
            if before * after < 0:
                return low, high, low + (high - low) * before / (before - after)
        return None

    @property
    def subject(self) -> str:
        """What the gains are, such as 'g*' or 'simulated gain'."""
        if self.scores == "simulated":
            return "simulated gain"
        return "gain" if self.policy else "g*"

    @property
    def capacities(self) -> list[str]:
        """The varied keys that are a buffer's capacity."""
        return list(filter(is_capacity, self.varied))

    def describe(self) -> Text:
        """Capacities go across, as in the paper's Table 7, when there are other keys and room."""
        scale = max(abs(row["gain"]) for row in self.rows)

        def gain(row: Row) -> str:
            mark = "*" if row.get("best_capacity") else " "
            return self.basis.gain(row["gain"], row["half_width"], scale, 3) + mark

        keys = [*itertools.takewhile("gain".__ne__, self.rows[0]), *self.rows[0].keys() & {"lot"}]
        across = self.capacities[-1] if self.capacities else ""
        best = [f"* the best {'capacities' if self.capacities[1:] else 'capacity'}"] * bool(across)
        legend = [*best, *self.footnotes]
        subject = self.subject + self.basis.suffix
        if self.against != _TODAY and (found := self.break_even):
            low, high, about = found
            legend.append(
                f"The break-even lies between {quantity(low)} and {quantity(high)}: by a straight "
                f"line, at about {quantity(float(f'{about:.2g}'))}."
            )
        others = [key for key in keys if key != across]
        groups = list(grouped(self.rows, others).values())
        is_grid = tuple(keys) == self.varied and others and not self.failures
        if is_grid and 1 < len(groups[0]) <= _MOST_COLUMNS and self.against in (None, _TODAY):
            header = [*others, *(f"{row[across]} " for row in groups[0])]
            rows = [[*map(group[0].get, others), *map(gain, group)] for group in groups]
            return [f"{subject} by {across}", Table(header, rows, 0), *legend]
        bases = {f"against {self.against}": self.basis} if self.against else {}
        if self.against and self.line.period:
            bases["a year"] = Basis.yearly(self.line)

        def changes(row: Row) -> list[str]:
            return [
                b.change(row["change"], row["change_half_width"], scale, 3) for b in bases.values()
            ]

        rows = [[*map(row.get, keys), gain(row), *changes(row)] for row in self.rows]
        return [Table([*keys, f"{subject} ", *bases], rows, 0), *legend]


def row_of(score: Score) -> Row:
    """What a sweep's row says of a score."""
    lower, upper = score.bounds or (None, None)
    simulation = {key: getattr(score, key) for key in _OF_A_SIMULATION}
    return {"gain": score.gain, "lower": lower, "upper": upper} | simulation


def sweep(
    line: LineLike,
    vary: Mapping[str, Iterable[Any] | str],
    tie: Mapping[str, str] | None = None,
    *,
    runner: Runner | None = None,
    policy: PolicyLike | str | None = None,
    effort: float = 1,
    periods: int | None = None,
    against: Mapping[str, Any] | None = None,
) -> Sweep:
    """Solve the line for every combination of the values in `vary`.

    `vary` maps dotted keys to values, or to text such as "2:18:2" or "8d,12d". `tie` makes a key
    follow another one, as in `{"saw.corrective.cost": "2 * saw.preventive.cost"}`. In text, a
    bar separates working hours, as in "Mon-Fri 06:00-22:00, Sat 06:00-14:00 | always".

    Each point is set `against` the line with these changes, as in `{"calendar.overtime": "none"}`.
    With a calendar or demand, the default is the line as it is.

    Each point gets `agents.plan` with this `effort`. With a `policy`, that is scored instead: a
    name stands for each point's own, and `periods` is as in `agents.score`. Simulated gains share
    their random numbers.
    """
    line = load_line(line)
    changes, lines = zip(*grid(line, vary, tie or {}), strict=True)
    check_simulation(periods)
    rival = _rival(line, lines, against)
    every = [*lines, rival] if rival and rival not in lines else lines
    if policy is None and periods is not None:
        raise InputError("periods is for a policy's gain. Give a policy, or give more effort.")
    if policy is not None and not (isinstance(policy, str) and is_a_name(policy)):
        policy = get_policy(line, policy) if isinstance(policy, str) else policy
        for point in every:  # Refused now, if it does not fit one.
            adopt(Layout(point), policy)
    policies = None if policy is None else [policy] * len(every)
    outcomes = Scorer(runner, check_effort(effort)).outcomes(every, policies, periods=periods)
    rival_name: str | None = label(untyped(dict(against or {}))) or _TODAY
    failed = failures(dict(zip([*map(label, changes), str(rival_name)], outcomes, strict=False)))
    has_lots = any(point.lot != line.lot for point in lines)
    scored = [
        (keys | row_of(score) | ({"lot": score.line.lot} if has_lots else {}), score)
        for keys, score in zip(changes, outcomes, strict=False)
        if not isinstance(score, Exception)
    ]
    if rival and not isinstance(base := outcomes[every.index(rival)], Exception):
        for row, score in scored:
            row["change"], row["change_half_width"] = score.minus(base)
    else:
        rival_name = None
    edges = _mark_best(line, scored, list(vary)) if any(map(is_capacity, vary)) else ()
    warnings = *edges, *_new_notes(line, lines)
    name = policy if isinstance(policy, str | None) else getattr(policy, "name", "policy")
    rows = tuple(row for row, _ in scored)
    return Sweep(line, rows, tuple(vary), warnings, name, rival_name, failures=failed)


def grouped(rows: Iterable[Row], keys: Sequence[str]) -> dict[str, list[Row]]:
    """The rows by their values of `keys`, under labels such as 'buffer.holding_cost=2'."""
    groups: dict[str, list[Row]] = {}
    for row in rows:
        groups.setdefault(label({key: row[key] for key in keys}), []).append(row)
    return groups


def _rival(line: Line, lines: Sequence[Line], against: Mapping[str, Any] | None) -> Line | None:
    """The line to set the others against, if any. Gains of unequal periods do not compare."""
    check_distinct(line, against or ())
    rival = load_line(line, against)
    if any(each.period != line.period for each in (rival, *lines)):
        if against:
            raise InputError("against needs one period for all lines. Leave it out.")
        return None
    return rival if against is not None or line.calendar or line.demand else None


def _new_notes(line: Line, lines: Sequence[Line]) -> Iterator[str]:
    """Any rounding that some points have, and the line itself has not."""
    known = set(notes.roundings(line))
    by_point = ([note for note in notes.roundings(point) if note not in known] for point in lines)
    if new := list(filter(None, by_point)):
        yield f"{new[0][0]} The like holds at {len(new):,} of {len(lines):,} points."


def _mark_best(line: Line, scored: list[tuple[Row, Score]], varied: list[str]) -> tuple[str, ...]:
    """Set `best_capacity` in every row, and warn where the best lies at an edge of the range."""
    capacities = list(filter(is_capacity, varied))
    other_keys = [key for key in varied if key not in capacities]
    groups = grouped((row for row, _ in scored), other_keys)
    scores = {id(row): score for row, score in scored}
    for row, _ in scored:
        row["best_capacity"] = False
    at_edge: dict[tuple[str, str, Any], list[str]] = {}
    for setting, group in groups.items():
        if not all(row["settled"] for row in group):
            continue
        top = scores[id(max(group, key=lambda row: row["gain"]))]
        unbeaten = (row for row in group if top.gain - row["gain"] <= noise(top, scores[id(row)]))
        best = min(unbeaten, key=lambda row: sum(float(row[key]) for key in capacities))
        best["best_capacity"] = True
        least = 0 if best.get("flow", line.flow) == "through" else line.lot
        for key in capacities:
            size = float(best[key])
            tried = [float(row[key]) for row in group]
            if size == max(tried) or least < size == min(tried):
                edge = "largest" if size == max(tried) else "smallest"
                at_edge.setdefault((key, edge, best[key]), []).append(setting)
    return tuple(
        f"The best {key if len(line.buffers) > 1 else 'capacity'}, {capacity}, is the {edge} that "
        "was tried"
        + (f" in {len(labels)} of {len(groups)} settings, such as {labels[0]}" * bool(other_keys))
        + ". It lies at the edge of the range: widen the range to look for a better one."
        for (key, edge, capacity), labels in at_edge.items()
    )
