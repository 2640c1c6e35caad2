"""Where the money and the time go, given the long-run share of each decision."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from exact_solver.adapter import SIDES
from exact_solver.assembly import Assembly
from exact_solver.numerics import Floats


@dataclass(frozen=True)
class MachineTime:
    """The shares of some machines' periods, which sum to 1. A pause counts as running."""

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
    """The mean number of items in a buffer, and the share of periods at each level in lots."""

    mean_level: float
    distribution: tuple[float, ...]


@dataclass(frozen=True)
class Figures:
    """Long-run means per period. The gain is `revenue` less the three costs.

    `maintenance` includes call-outs. `throughput` counts items, and `mean_level` those in all
    buffers. `starved` is the last stage's and `blocked` the first's. `buffer_distribution` is the
    only buffer's, and `upstream` and `downstream` are the stages of those names, or else None.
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


def figures_of(assembly: Assembly, mass: Floats) -> Figures:
    """From the long-run shares (levels, the decisions of a level)."""
    layout = assembly.physics.layout
    line = layout.line
    stages = {stage.name: _stage(assembly, i, mass) for i, stage in enumerate(line.stages)}
    upstream, downstream = (_machine_time(stages.get(side)) for side in SIDES)
    buffers = {}
    for key, level in zip(line.buffers, assembly.levels, strict=True):
        shares = np.bincount(level.ravel(), mass.sum(axis=1))
        mean = line.lot * float(shares @ np.arange(len(shares)))
        buffers[key] = BufferFigures(mean, tuple(shares.tolist()))
    money = assembly.reward_parts()
    return Figures(
        revenue=_mean(mass, money.revenue),
        maintenance=_mean(mass, money.maintenance),
        operating=_mean(mass, money.operating),
        holding=_mean(mass, money.holding),
        throughput=line.lot * _mean(mass, assembly.by_decision(assembly.production.flow[-1])),
        mean_level=sum((buffer.mean_level for buffer in buffers.values()), 0.0),
        buffer_distribution=buffers["buffer"].distribution if "buffer" in buffers else None,
        starved=stages[line.stages[-1].name].starved,
        blocked=stages[line.stages[0].name].blocked,
        upstream=upstream,
        downstream=downstream,
        busy_crews=_mean(mass, layout.jobs(assembly.posts)),
        stages=stages,
        buffers=buffers,
    )


def _mean(mass: Floats, values: ArrayLike) -> float:
    return float(np.sum(mass * np.asarray(values)))


def _machine_time(stage: StageFigures | None) -> MachineTime | None:
    return None if stage is None else MachineTime(stage.running, stage.in_pm, stage.failed)


def _stage(assembly: Assembly, i: int, mass: Floats) -> StageFigures:
    layout = assembly.physics.layout
    over_levels = mass.sum(axis=0)
    machines = np.zeros(4)
    for group, post, stage in zip(layout.groups, assembly.posts, layout.stage_of, strict=True):
        if stage == i:
            counts = np.array([group.running, group.in_pm, group.failed, group.waiting])
            machines += counts[:, post] @ over_levels
    running, in_pm, failed, waiting = (machines / layout.line.stages[i].machines).tolist()

    flow = assembly.production.flow
    held_back = flow[i] < assembly.production.capacity[i]
    # A stage is starved if it took all the stock that was there to take.
    emptied = i > 0 and flow[i] == assembly.levels[i - 1] + assembly.physics.through * flow[i - 1]
    pauses = assembly.pattern >> layout.pausable.index(i) & 1 if i in layout.pausable else 0
    return StageFigures(
        running=running,
        in_pm=in_pm,
        failed=failed,
        waiting=waiting,
        paused=_mean(over_levels, pauses),
        starved=_mean(mass, assembly.by_decision(held_back & emptied)),
        blocked=_mean(mass, assembly.by_decision(held_back & np.logical_not(emptied))),
    )
