"""`evaluate`: the exact gain and long-run figures of any stationary policy."""

import functools
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from exact_solver.adapter import LineLike, OfObservation, PolicyLike, tabulate
from exact_solver.long_run import LongRun
from exact_solver.model import LineModel
from exact_solver.numerics import Floats


@dataclass(frozen=True)
class MachineTime:
    """The shares of a subsystem's machine-periods. They sum to 1."""

    running: float
    in_pm: float
    failed: float


@dataclass(frozen=True)
class Figures:
    """Long-run means per period. The gain is `revenue` less the three costs.

    `starved` is the share of periods in which the downstream machines move less than they could
    for lack of stock. `blocked` is the same upstream, for lack of room.
    """

    revenue: float
    maintenance: float
    operating: float
    holding: float
    throughput: float
    mean_level: float
    buffer_distribution: tuple[float, ...]
    starved: float
    blocked: float
    upstream: MachineTime
    downstream: MachineTime


class Evaluation:
    """A policy's exact `gain`. The rest takes further solves, and is computed when asked for."""

    def __init__(self, model: LineModel, policy: PolicyLike, start: int) -> None:
        self._physics, self._chain = model.physics, model.chain(policy)
        self._long_run = LongRun(self._chain, start)
        self.gain = self._long_run.gain

    def __repr__(self) -> str:
        return f"Evaluation(gain={self.gain!r})"

    @functools.cached_property
    def distribution(self) -> Floats:
        """The long-run share of periods that start in each state, by state number."""
        return self._chain.move(self._long_run.distribution)

    @functools.cached_property
    def figures(self) -> Figures:
        """Where the money and the time go."""
        physics, expectation = self._physics, self._chain.expectation
        nodes = self._long_run.distribution.reshape(expectation.node_shape)
        maintenance = operating = 0.0
        times, held_back = [], []
        for side, used, other_axis in (
            (physics.upstream, expectation.up.states, 2),
            (physics.downstream, expectation.down.states, 1),
        ):
            layout = side.layout
            mass = np.zeros((len(nodes), layout.states))  # By level and post-decision state.
            mass[:, used] = nodes.sum(axis=other_axis)
            moved = side.moved[:, layout.running]
            maintenance += float(np.sum(mass * side.maintenance))
            operating += float(np.sum(mass * side.operating_by_level()))
            held_back.append(float(np.sum(mass * (moved < side.most[layout.running]))))
            counts = layout.running, layout.in_pm, layout.failed
            times.append(MachineTime(*(float(np.sum(mass * n)) / layout.machines for n in counts)))
        levels = nodes.sum(axis=(1, 2))
        return Figures(  # `mass` and `moved` are the downstream's now.
            revenue=float(np.sum(mass * physics.revenue[moved])),
            maintenance=maintenance,
            operating=operating,
            holding=float(levels @ physics.holding),
            throughput=float(np.sum(mass * moved)),
            mean_level=float(levels @ np.arange(len(levels))),
            buffer_distribution=tuple(levels.tolist()),
            starved=held_back[1],
            blocked=held_back[0],
            upstream=times[0],
            downstream=times[1],
        )


def evaluate(
    line: LineLike,
    policy: PolicyLike,
    *,
    start: ArrayLike | None = None,
    observe: OfObservation | None = None,
    mask: OfObservation | None = None,
) -> Evaluation:
    """Evaluate a policy exactly, from the start state or from the observation `start`.

    `observe` and `mask` are as in `buffer_env.tabulate`.
    """
    model = LineModel(line)
    if observe is not None or mask is not None:
        policy = tabulate(model.line, policy, observe=observe, mask=mask)
    return Evaluation(model, policy, 0 if start is None else model.layout.index(start))
