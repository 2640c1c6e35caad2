"""The reward of a period, as a list of named terms.

A term has one of four *scopes*, which says what it may depend on, and is booked to one account:

    reward = revenue - maintenance - operating - holding

A *cost* is an account that can be given a limit. One of them, `failed`, counts machines and is no
part of the reward.

`RewardTables` sums the terms into a table for each group, stage and buffer, and one for the count
of jobs. Each kind of period has its own. The samplers, the solver, the planner, the bound and the
rules read those tables. They know the scopes and not the terms, so a new term is one more entry of
`TERMS`.

Outside the hours for jobs none goes on, and a machine under repair counts as one that waits.
"""

import functools
from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from buffer_env.arrays import Floats, Ints
from buffer_env.dynamics.exogenous import PeriodKind
from buffer_env.dynamics.group_layout import GroupLayout
from buffer_env.dynamics.layout import Layout
from buffer_env.line import Group, Line

ACCOUNTS = {"revenue": 1, "maintenance": -1, "operating": -1, "holding": -1}  # With their signs.
COSTS = ("failed", "maintenance")


class MachineAmounts(NamedTuple):
    """One machine's money in a period, by its condition after the decision.

    A hidden machine is charged its belief's mean of `at_full_load`.
    """

    at_full_load: Any = 0.0  # By true working condition. It is in proportion to the load.
    in_pm: float = 0.0
    in_repair: float = 0.0
    waiting: float = 0.0  # Failed, with no crew.
    inspection: float = 0.0  # For each one that is asked for.

    def fixed(self, group: GroupLayout) -> Floats:
        """A group's money (S,) in each post-decision state, whatever its load."""
        jobs = group.repairing * self.in_repair + group.in_pm * self.in_pm
        return np.asarray(jobs + group.waiting * self.waiting, float)

    def per_load(self, group: GroupLayout) -> Floats:
        """What a load of 1 adds (S,). It is 0 where the state does not show the conditions."""
        by_condition = np.zeros(len(group.labels))
        if not group.hidden:
            by_condition[: group.failed_condition] = self.at_full_load
        return np.asarray(by_condition[group.conditions].sum(axis=1))


class GroupTerm(NamedTuple):
    """`amounts(group)` is the same for each of its machines."""

    name: str
    account: str
    amounts: Callable[[Group], MachineAmounts]


class StageTerm(NamedTuple):
    """`amount(line, kind, stage, flow)`, for an array of flows in lots. Customers are a stage."""

    name: str
    account: str
    amount: Callable[[Line, PeriodKind, int, Ints], Any]


class BufferTerm(NamedTuple):
    """`amount(line, buffer, level, inflow, outflow)`, in lots, for arrays that broadcast.

    The level is that of the period's start, and below 0 where orders wait.
    """

    name: str
    account: str
    amount: Callable[[Line, int, Ints, Ints, Ints], Any]


class JobsTerm(NamedTuple):
    """`amount(line, kind, jobs)`, for an array of counts of the jobs that go on."""

    name: str
    account: str
    amount: Callable[[Line, PeriodKind, Ints], Any]


Term = GroupTerm | StageTerm | BufferTerm | JobsTerm


def _sales(line: Line, kind: PeriodKind, stage: int, flow: Ints) -> Any:
    is_last = stage == len(line.buffers)
    return is_last * line.revenue_per_item * line.lot * flow


def _lost_sales(line: Line, kind: PeriodKind, stage: int, flow: Ints) -> Any:
    if not line.demand or stage < len(line.stages):
        return 0.0
    return line.demand.lost_sale_cost * line.lot * np.maximum(kind.orders - flow, 0)


def _jobs(group: Group) -> MachineAmounts:
    in_pm = group.preventive.cost if group.preventive else 0.0
    return MachineAmounts(in_pm=in_pm, in_repair=group.corrective.cost)


def _callout(line: Line, kind: PeriodKind, jobs: Ints) -> Any:
    return line.callout_cost * (jobs > 0)


def _overtime(line: Line, kind: PeriodKind, jobs: Ints) -> Any:
    overtime = line.calendar and line.calendar.overtime
    return overtime.cost * jobs if overtime and kind.overtime else 0.0


def _inspections(group: Group) -> MachineAmounts:
    return MachineAmounts(inspection=group.inspection_cost or 0.0)


def _running(group: Group) -> MachineAmounts:
    return MachineAmounts(at_full_load=np.array(group.running_costs))


def _stock(line: Line, buffer: int, level: Ints, inflow: Ints, outflow: Ints) -> Any:
    keys = list(line.buffers.values())[buffer]
    return keys.holding_cost * line.lot * np.maximum(level, 0)


def _backlog(line: Line, buffer: int, level: Ints, inflow: Ints, outflow: Ints) -> Any:
    backlog = line.demand and line.demand.backlog
    return backlog.cost * line.lot * np.maximum(-level, 0) if backlog else 0.0


def _failures(group: Group) -> MachineAmounts:
    return MachineAmounts(in_repair=1.0, waiting=1.0)


TERMS: list[Term] = [
    StageTerm("sales", "revenue", _sales),
    GroupTerm("jobs", "maintenance", _jobs),
    JobsTerm("call-out", "maintenance", _callout),
    JobsTerm("overtime", "maintenance", _overtime),
    GroupTerm("inspections", "maintenance", _inspections),
    GroupTerm("running", "operating", _running),
    StageTerm("lost sales", "operating", _lost_sales),
    BufferTerm("stock", "holding", _stock),
    BufferTerm("backlog", "holding", _backlog),
    GroupTerm("failures", "failed", _failures),
]


class RewardTables(NamedTuple):
    """A weighted sum of terms by scope, in one kind of period.

    Attributes:
        groups: for each group of the layout.
        stages: for each stage and any customers, by flow.
        buffers: for each buffer, by its coordinate, inflow and outflow. See `of_buffer`.
        jobs: by the number of machines under maintenance, up to the most that there can be.
    """

    groups: list[MachineAmounts]
    stages: list[Floats]
    buffers: list[Floats]
    jobs: Floats

    def of_buffer(self, b: int, level: Ints, inflow: Ints, outflow: Ints) -> Floats:
        """For arrays that broadcast. A table has one entry along a flow that no term needs."""
        table = self.buffers[b]
        _, inflows, outflows = table.shape
        entry = level, inflow if inflows > 1 else 0, outflow if outflows > 1 else 0
        return np.asarray(table[entry])

    def at_least(self, floor: float) -> "RewardTables":
        """With each amount raised to the floor."""
        raised = functools.partial(np.maximum, floor)
        return RewardTables(
            groups=[MachineAmounts._make(map(raised, machine)) for machine in self.groups],
            stages=list(map(raised, self.stages)),
            buffers=list(map(raised, self.buffers)),
            jobs=raised(self.jobs),
        )


def reward_tables(layout: Layout, weights: Mapping[str, float]) -> list[RewardTables]:
    """For each kind of period. A term counts with the weight of its account, if that has one."""
    line = layout.line
    flows = [np.arange(line.most_flow(i) + 1) for i in range(layout.buffers + 1)]
    job_counts = np.arange(layout.crews + 1)
    terms: dict[type, list[tuple[float, Any]]] = defaultdict(list)  # By scope, with weights.
    for term in TERMS:
        if term.account in weights:
            terms[type(term)].append((weights[term.account], term))

    def table(scope: type, shape: tuple[int, ...], *arguments: Any) -> Floats:
        amounts = (weight * term.amount(line, *arguments) for weight, term in terms[scope])
        return sum(amounts, np.zeros(shape))

    def machine(group: Group) -> MachineAmounts:
        total = list(MachineAmounts(np.zeros(group.conditions - 1)))
        for weight, term in terms[GroupTerm]:
            for i, own in enumerate(term.amounts(group)):
                if isinstance(own, np.ndarray) or own:  # Most are 0.
                    total[i] += weight * own
        return MachineAmounts(*total)

    groups = list(map(machine, layout.parameters))
    standing = [own._replace(in_pm=0.0, in_repair=own.waiting) for own in groups]
    buffers = []
    for b, room in enumerate(layout.room):
        levels = layout.stock(b, np.arange(room + 1))
        cases = levels[:, None, None], flows[b][None, :, None], flows[b + 1]
        buffers.append(table(BufferTerm, (room + 1, 1, 1), b, *cases))
    return [
        RewardTables(
            groups=groups if kind.jobs else standing,
            stages=[table(StageTerm, flow.shape, kind, i, flow) for i, flow in enumerate(flows)],
            buffers=buffers,
            jobs=table(JobsTerm, job_counts.shape, kind, job_counts * kind.jobs),
        )
        for kind in layout.exogenous.kinds
    ]


def chord(table: Floats) -> float:
    """What each lot or job adds on average: the slope from a table's first entry to its last."""
    return float(table[-1] - table[0]) / max(len(table) - 1, 1)
