"""Which improvement pays most: the change in the gain when one cost, chance or time improves."""

import functools
from dataclasses import dataclass
from typing import Any

from agents.dispatch import policy_for_variants, values_for_variants
from buffer_env import InputError, Line, load_line
from buffer_env.line import Group, LineLike
from buffer_env.line.keys import value_at
from buffer_env.line.units import format_duration, read_duration
from buffer_env.policies import Policy
from buffer_lab.plans import kept_plan
from buffer_lab.runner import Runner
from buffer_lab.studies.gains import Scorer, built_buffers, line_prices
from buffer_lab.studies.grids import scaled
from buffer_lab.studies.sweeps import Row, Study
from buffer_lab.text import JOB_NAMES, Basis, Table, Text, rate
from exact_solver.bounding import check_effort

_PERIODS = 2000  # Of a simulated change, whose two runs share their random numbers.
_LEAST_SHARE = 0.5
_PRICES = {
    "callout_cost": "call-out cost",
    "calendar.overtime.cost": "overtime cost",
    "demand.lost_sale_cost": "cost of a lost sale",
    "demand.backlog.cost": "backlog cost",
}


@dataclass(frozen=True)
class Sensitivity(Study):
    """Rows from the largest `change` down, with `key`, `value`, `improved` and `gain`.

    A row's `half_width` is that of its change. The study's own `gain` is the unchanged line's.
    """

    percent: float
    gain: float
    half_width: float | None

    def describe(self) -> Text:
        """The ranking."""
        subject = "g*" if self.scores == "exact" else "the simulated gain"
        gain = rate(self.gain, self.line, self.gain, 3, self.half_width)
        opening = f"Today {subject} is {gain}. With one key {self.percent:g}% better:"
        header = ["key", "now", "improved", f"change in {subject}{Basis.of(self.line).suffix}"]
        return [opening, Table(header, list(map(self._cells, self.rows))), *self.footnotes]

    def _cells(self, row: Row) -> list[str]:
        gained = Basis.of(self.line).change(row["change"], row["half_width"], self.gain, 3)
        return [row["key"], _short(row["value"]), _short(row["improved"]), gained]


def sensitivity(
    line: LineLike = "paper",
    percent: float = 10,
    *,
    runner: Runner | None = None,
    policy: Policy | None = None,
    effort: float = 1,
) -> Sensitivity:
    """Solve again with one key at a time `percent` better, in the spelling that the line has.

    Costs fall, and durations fall as far as a period. Chances of success rise as far as 1, and
    times between failures rise.

    A line that cannot be solved keeps one `policy`, by default that of `agents.plan`, and is
    simulated. For a small change that is nearly as good as planning again. `effort` is a factor
    on that plan's work, and on the periods.
    """
    line = load_line(line)
    check_percent(percent)
    check_effort(effort)
    rows = [
        {"key": key, "value": value_at(line, key), "improved": _improved(line, key, percent / 100)}
        for key in improvable(line)
    ]
    lines = [load_line(line, {row["key"]: row["improved"]}) for row in rows]
    lines.insert(0, line)
    planned = functools.partial(kept_plan, line, runner.store if runner else None, effort=effort)
    policy = policy or policy_for_variants(line, planned)
    # A longer Weibull life may have other phases, which a policy on beliefs does not know.
    policies = policy and [policy if _fits(policy, each) else "plan" for each in lines]
    periods = round(_PERIODS * max(effort, _LEAST_SHARE))
    near = policy and values_for_variants(line, policy)
    base, *scores = Scorer(runner).scores(lines, policies, at_least=periods, near=near)
    for row, score in zip(rows, scores, strict=True):
        lead = score.minus(base)
        row |= {"gain": score.gain, "change": lead.mean, "half_width": lead.half_width}
        row |= {"scores": score.scores, "settled": score.settled and base.settled}
        row["periods"] = score.periods
    rows.sort(key=lambda row: -row["change"])
    return Sensitivity(line, tuple(rows), percent, base.gain, base.half_width)


def check_percent(percent: float) -> None:
    """Refuse a size of improvement that makes no sense."""
    if not 0 < percent <= 100:
        raise InputError(f"percent must be above 0 and at most 100, not {percent}.")


def improvable(line: Line) -> dict[str, str]:
    """The keys that `sensitivity` improves, each with a label."""
    labels = {
        f"{name}.{key}": f"{name} {label}"
        for name, group in line.groups.items()
        for key, label in _of_a_group(group).items()
    }
    for name, key in built_buffers(line).items():
        labels[f"{key}.holding_cost"] = "holding cost" + f" after {name}" * (key != "buffer")
    return labels | {key: _PRICES[key] for key, price in line_prices(line).items() if price}


def _short(value: str | float | list[float]) -> str:
    if isinstance(value, list):
        return ", ".join(map(_short, value))
    return value if isinstance(value, str) else f"{value:g}"


def _fits(policy: Policy, line: Line) -> bool:
    pairs = zip(policy.line.groups.values(), line.groups.values(), strict=True)
    return all(ours.conditions == theirs.conditions for ours, theirs in pairs)


def _of_a_group(group: Group) -> dict[str, str]:
    speeds = {}
    costs = {}
    for kind, job in group.jobs.items():
        label = JOB_NAMES[kind]
        speed = "duration" if job.duration else "success"
        speeds[f"{kind}.{speed}"] = f"{label} {speed}"
        costs[f"{kind}.{'cost' if job.job_cost is None else 'job_cost'}"] = f"{label} cost"
    others = {"operating_cost": "operating cost"}
    if group.wear:
        others["wear.mtbf" if group.wear.mtbf else "wear.scale"] = "time to failure"
    if group.inspection_cost:
        others["inspection.cost"] = "inspection cost"
    return speeds | costs | others


def _improved(line: Line, key: str, share: float) -> Any:
    value = value_at(line, key)
    if key.endswith(".success"):
        return min(1, scaled(value, 1 + share))
    if key.endswith(".inspection.cost"):  # At no cost it would be a sensor, with other actions.
        return scaled(value, max(1 - share, 1e-6))
    if key.endswith(".duration") and line.period:
        time = read_duration(value)
        return format_duration(
            max(time * (1 - share), min(time, line.period)), days=not line.calendar
        )
    return scaled(value, 1 + share if key.endswith((".mtbf", ".scale")) else 1 - share)
