"""One sampled period, compiled. Both environments, the simulator and tabular learners call it."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from buffer_env.arrays import Floats, Ints
from buffer_env.compiled import lean_kernel
from buffer_env.physics import Physics

# What `advance` reports about a period, in its order.
COUNTS = ("action", "items_in", "items_out")
REWARD_PARTS = ("revenue", "maintenance", "operating", "holding")


class Sampler(NamedTuple):
    """The tables of `SubsystemLayout` and `Physics`, packed for compiled code.

    Each has a leading axis of 2 (upstream, downstream), except `revenue` and `holding`. Stacking
    halves the number of arrays, and each array adds to the cost of a call from Python.
    """

    sizes: Ints  # Machines, local actions, action stride.
    after: Ints
    applied: Ints
    conditions: Ints
    running: Ints
    place: Ints
    moved: Ints
    load: Floats
    cumulative_wear: Floats
    maintenance: Floats
    operating: Floats
    revenue: Floats
    holding: Floats


def pack(physics: Physics) -> Sampler:
    """Stack the subsystems' tables, padding those of the smaller one."""
    sides = physics.upstream, physics.downstream
    layouts = [side.layout for side in sides]
    strides = physics.layout.action_strides
    sums = [side.wear.cumsum(axis=-1) for side in sides]
    return Sampler(
        sizes=np.array([[s.machines, s.actions, k] for s, k in zip(layouts, strides, strict=True)]),
        after=_stack([layout.after for layout in layouts]),
        applied=_stack([layout.applied for layout in layouts]),
        conditions=_stack([layout.conditions for layout in layouts]),
        running=_stack([layout.running for layout in layouts]),
        place=_stack([layout.place for layout in layouts]),
        moved=_stack([side.moved for side in sides]),
        load=_stack([side.load for side in sides]),
        # Exactly 1 from the last possible outcome on, so that no draw lands beyond it.
        cumulative_wear=_stack([total / total[..., -1:] for total in sums], fill=1),
        maintenance=_stack([side.maintenance for side in sides]),
        operating=_stack([side.operating for side in sides]),
        revenue=physics.revenue,
        holding=physics.holding,
    )


def _stack(arrays: list[NDArray[Any]], fill: int = 0) -> NDArray[Any]:
    shape = np.max([array.shape for array in arrays], axis=0)
    stacked = np.full((len(arrays), *shape), fill, dtype=arrays[0].dtype)
    for padded, array in zip(stacked, arrays, strict=True):
        padded[tuple(map(slice, array.shape))] = array
    return stacked


@lean_kernel
def advance(
    tables: Sampler, state: tuple[int, int, int], action: int, draws: Floats, outcomes: Ints
) -> tuple[tuple[int, int, int], float, tuple[int, int, int], tuple[float, float, float, float]]:
    """From (level, upstream, downstream): the next state, the reward, COUNTS and REWARD_PARTS.

    `draws` holds a uniform number for each machine, in the order of the post-decision observation.
    `outcomes` receives each machine's next condition in that order.
    """
    level, up, down = state
    up, up_action, items_in, up_maintenance, up_operating = _advance_subsystem(
        tables, 0, level, up, action, draws, outcomes
    )
    down, down_action, items_out, down_maintenance, down_operating = _advance_subsystem(
        tables, 1, level, down, action, draws, outcomes
    )
    revenue, holding = tables.revenue[items_out], tables.holding[level]
    maintenance, operating = up_maintenance + down_maintenance, up_operating + down_operating
    return (
        (level + items_in - items_out, up, down),
        revenue - maintenance - operating - holding,
        (up_action + down_action, items_in, items_out),
        (revenue, maintenance, operating, holding),
    )


@lean_kernel
def _advance_subsystem(
    tables: Sampler, side: int, level: int, state: int, action: int, draws: Floats, outcomes: Ints
) -> tuple[int, int, int, float, float]:
    machines, actions, stride = tables.sizes[side, 0], tables.sizes[side, 1], tables.sizes[side, 2]
    first = side * tables.sizes[0, 0]
    local_action = np.uint32(action) // np.uint32(stride) % np.uint32(actions)
    post = tables.after[side, state, local_action]
    running = tables.running[side, post]
    items = tables.moved[side, level, running]
    following = 0
    for i in range(machines):
        condition, draw, outcome = tables.conditions[side, post, i], draws[first + i], 0
        for j in range(tables.cumulative_wear.shape[-1] - 1):  # No branch to mispredict.
            outcome += draw >= tables.cumulative_wear[side, running, items, condition, j]
        outcomes[first + i] = outcome
        following = tables.place[side, following, outcome]
    return (
        following,
        tables.applied[side, state, local_action] * stride,
        items,
        tables.maintenance[side, post],
        tables.operating[side, post] * tables.load[side, running, items],
    )


@lean_kernel
def observe(tables: Sampler, state: tuple[int, int, int], observation: Ints) -> None:
    """Write the observation of (level, upstream, downstream)."""
    split = tables.sizes[0, 0]
    for i in range(split):
        observation[i] = tables.conditions[0, state[1], i]
    for i in range(tables.sizes[1, 0]):
        observation[split + i] = tables.conditions[1, state[2], i]
    observation[-1] = state[0]
