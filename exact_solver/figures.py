"""Where the money and the time go, given the long-run share of each decision."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from buffer_env.arrays import Floats, Ints
from buffer_env.dynamics.physics import Physics
from buffer_env.dynamics.rewards import ACCOUNTS
from buffer_env.two_stage import SIDES
from exact_solver.assembly import Assembly


@dataclass(frozen=True)
class MachineTime:
    """Shares of some machines' periods, which sum to 1. Pauses and nights count as running."""

    running: float
    in_pm: float
    failed: float


@dataclass(frozen=True)
class StageFigures(MachineTime):
    """A stage's time. `waiting` is the part of `failed` that has no crew.

    `starved` is the share of periods in which a lack of stock holds the stage below what its
    running machines could move, and `blocked` that in which only a lack of room does.
    """

    waiting: float
    paused: float
    starved: float
    blocked: float


@dataclass(frozen=True)
class BufferFigures:
    """The mean number of items in a buffer, and the share of periods at each level in lots.

    A store's levels begin with the longest backlog, which counts as no items.
    """

    mean_level: float
    distribution: tuple[float, ...]


@dataclass(frozen=True)
class Figures:
    """Long-run means per period. The gain is `revenue` less the three costs.

    `maintenance` includes call-outs. `throughput` counts items, and `mean_level` those in all
    buffers. `starved` is the last stage's and `blocked` the first's. `buffer_distribution` is the
    only buffer's, and `upstream` and `downstream` are the stages of those names, or else None.
    With demand, `orders_met` is the share of the items ordered that are delivered, at once or
    later, and `mean_backlog` the items that wait. Without, they are None.
    """

    revenue: float
    maintenance: float
    operating: float
    holding: float
    throughput: float
    mean_level: float
    buffer_distribution: tuple[float, ...] | None
    starved: float
    blocked: float
    upstream: MachineTime | None
    downstream: MachineTime | None
    busy_crews: float
    stages: dict[str, StageFigures]
    buffers: dict[str, BufferFigures]
    orders_met: float | None
    mean_backlog: float | None


class PeriodShares(NamedTuple):
    """Some periods, and the long-run `mass` of each. All arrays broadcast to its shape."""

    physics: Physics
    mass: Floats
    levels: Sequence[Ints]  # By buffer.
    posts: Sequence[Ints]  # By group.
    pattern: Ints
    capacity: Sequence[Ints]  # By stage.
    flow: Sequence[Ints]
    money: Sequence[float]  # The mean of each account.

    @classmethod
    def of(cls, assembly: Assembly, mass: Floats) -> "PeriodShares":
        """From the long-run shares (blocks, the decisions of a block)."""
        made = assembly.production
        capacity, flow = (
            [assembly.by_decision(row.astype(np.uint32)) for row in part] for part in made[:2]
        )
        decisions = assembly.levels, list(assembly.posts), assembly.pattern
        money = [_mean(mass, assembly.money(tables)) for tables in assembly.physics.accounts]
        return cls(assembly.physics, mass, *decisions, capacity, flow, money)


def figures_of(periods: PeriodShares) -> Figures:
    """Their means."""
    layout = periods.physics.layout
    mass = periods.mass
    line = layout.line
    stages = {stage.name: _stage(periods, i) for i, stage in enumerate(line.stages)}
    upstream, downstream = (_machine_time(stages.get(side)) for side in SIDES)
    buffers = {}
    orders_met = mean_backlog = None
    for b, (key, level) in enumerate(zip(line.buffers, periods.levels, strict=True)):
        shares = np.bincount(level.ravel(), mass.sum(axis=1), layout.room[b] + 1)
        items = line.lot * layout.stock(b, np.arange(len(shares)))
        buffers[key] = BufferFigures(float(shares @ items.clip(0)), tuple(shares.tolist()))
    if line.demand:
        ordered = _mean(mass, periods.capacity[-1])
        orders_met = min(_mean(mass, periods.flow[-1]) / ordered, 1.0) if ordered else 1.0
        mean_backlog = float(shares @ (-items).clip(0))
    return Figures(
        **dict(zip(ACCOUNTS, periods.money, strict=True)),
        throughput=line.lot * _mean(mass, periods.flow[-1]),
        mean_level=sum((buffer.mean_level for buffer in buffers.values()), 0.0),
        buffer_distribution=buffers["buffer"].distribution if "buffer" in buffers else None,
        starved=stages[line.stages[-1].name].starved,
        blocked=stages[line.stages[0].name].blocked,
        upstream=upstream,
        downstream=downstream,
        busy_crews=_mean(mass, layout.jobs(periods.posts)),
        stages=stages,
        buffers=buffers,
        orders_met=orders_met,
        mean_backlog=mean_backlog,
    )


def _mean(mass: Floats, values: ArrayLike) -> float:
    return float(np.sum(mass * np.asarray(values)))


def _machine_time(stage: StageFigures | None) -> MachineTime | None:
    return None if stage is None else MachineTime(stage.running, stage.in_pm, stage.failed)


def _stage(periods: PeriodShares, i: int) -> StageFigures:
    layout = periods.physics.layout
    mass = periods.mass
    machines = np.zeros(4)
    for group, post, stage in zip(layout.groups, periods.posts, layout.stage_of, strict=True):
        if stage == i:
            counts = group.running, group.in_pm, group.failed, group.waiting
            machines += [_mean(mass, count[post]) for count in counts]
    running, in_pm, failed, waiting = (machines / layout.line.stages[i].machines).tolist()

    flow = periods.flow
    held_back = flow[i] < periods.capacity[i]
    # A stage is starved if it took all the stock that was there to take.
    emptied = i > 0 and flow[i] == periods.levels[i - 1] + periods.physics.through * flow[i - 1]
    pauses = periods.pattern >> layout.pausable.index(i) & 1 if i in layout.pausable else 0
    return StageFigures(
        running=running,
        in_pm=in_pm,
        failed=failed,
        waiting=waiting,
        paused=_mean(mass, pauses),
        starved=_mean(mass, held_back & emptied),
        blocked=_mean(mass, held_back & np.logical_not(emptied)),
    )
