"""Where the money and the time go, given the long-run share of each decision."""

from dataclasses import dataclass

import numpy as np

from exact_solver.adapter import SIDES
from exact_solver.model import LineModel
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


def figures_of(model: LineModel, mass: Floats) -> Figures:
    """From the long-run shares (levels, the nodes of a level)."""
    line, layout = model.line, model.layout
    by_level, by_post = mass.sum(axis=1), mass.sum(axis=0)
    stages = {stage.name: _stage(model, i, mass) for i, stage in enumerate(line.stages)}
    buffers = {}
    for key, level in zip(line.buffers, model.levels, strict=True):
        shares = np.bincount(level.ravel(), by_level)
        mean = line.lot * float(shares @ np.arange(len(shares)))
        buffers[key] = BufferFigures(mean, tuple(shares.tolist()))
    lots = float(np.sum(mass * model.by_node(model.production.flow[-1])))
    upstream, downstream = (
        own and MachineTime(own.running, own.in_pm, own.failed) for own in map(stages.get, SIDES)
    )
    return Figures(
        revenue=model.physics.revenue * lots,
        maintenance=float(by_post @ model.maintenance()),
        operating=sum(float(np.sum(mass * model.operating(g))) for g in range(len(layout.groups))),
        holding=float(np.sum(by_level[:, None] * model.holding())),
        throughput=line.lot * lots,
        mean_level=sum((own.mean_level for own in buffers.values()), 0.0),
        buffer_distribution=buffers["buffer"].distribution if "buffer" in buffers else None,
        starved=stages[line.stages[-1].name].starved,
        blocked=stages[line.stages[0].name].blocked,
        upstream=upstream,
        downstream=downstream,
        busy_crews=float(by_post @ layout.jobs(model.posts)),
        stages=stages,
        buffers=buffers,
    )


def _stage(model: LineModel, i: int, mass: Floats) -> StageFigures:
    layout, made, by_post = model.layout, model.production, mass.sum(axis=0)
    counts = sum(
        np.array([group.running, group.in_pm, group.failed, group.waiting])[:, post] @ by_post
        for group, post, stage in zip(layout.groups, model.posts, layout.stage_of, strict=True)
        if stage == i
    )
    held_back = made.flow[i] < made.capacity[i]
    # A stage is starved if it took all the stock that was there to take.
    emptied = (
        i > 0 and made.flow[i] == model.levels[i - 1] + model.physics.through * made.flow[i - 1]
    )
    pauses = i in layout.pausable and np.arange(len(by_post)) >> layout.pausable.index(i) & 1
    running, in_pm, failed, waiting = np.divide(counts, model.line.stages[i].machines).tolist()
    return StageFigures(
        running=running,
        in_pm=in_pm,
        failed=failed,
        waiting=waiting,
        paused=float(np.sum(by_post * pauses)),
        starved=float(np.sum(mass * model.by_node(held_back & emptied))),
        blocked=float(np.sum(mass * model.by_node(held_back > emptied))),
    )
