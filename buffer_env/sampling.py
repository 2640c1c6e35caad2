"""One sampled period, compiled. Both environments, the simulator and tabular learners call it."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from buffer_env.arrays import Floats, Ints
from buffer_env.compiled import kernel
from buffer_env.layout import Layout
from buffer_env.physics import Physics

# What `advance` reports about a period, in its order.
COUNTS = ("action", "items_in", "items_out")
REWARD_PARTS = ("revenue", "maintenance", "operating", "holding")

_BITS = 26
_LOW = 2**_BITS - 1


class Sampler(NamedTuple):
    """The tables of `SubsystemLayout` and `Physics`, packed for compiled code.

    A subsystem's tables are stacked, with a leading axis of 2 (upstream, downstream). Stacking
    halves the number of arrays, and each array adds to the cost of a call from Python. Indices are
    unsigned, which spares Numba a check for negative ones at every lookup.
    """

    sizes: Ints  # Machines, action stride.
    after: Ints
    applied: Ints
    conditions: Ints
    running: Ints
    place: Ints
    regime: Ints  # By level and machines running: a row of the next three tables.
    moved: Ints
    load: Floats
    wear: Ints  # As alias tables.
    maintenance: Floats
    operating: Floats
    revenue: Floats
    holding: Floats


def pack(physics: Physics) -> Sampler:
    """Stack the subsystems' tables, padding those of the smaller one."""
    sides = physics.upstream, physics.downstream
    layouts = [side.layout for side in sides]
    strides = physics.layout.action_strides
    load, wear = _stack([side.load for side in sides]), _stack([side.wear for side in sides])
    _, counts, flows = load.shape
    moved = _stack([side.moved for side in sides])
    return Sampler(
        sizes=np.array([[s.machines, k] for s, k in zip(layouts, strides, strict=True)], np.uint32),
        after=_stack([layout.after for layout in layouts]),
        applied=_stack([layout.applied * k for layout, k in zip(layouts, strides, strict=True)]),
        conditions=_stack([layout.conditions for layout in layouts]),
        running=_stack([layout.running for layout in layouts]),
        place=_stack([layout.place for layout in layouts]),
        regime=moved + flows * np.arange(2 * counts, dtype=np.uint32).reshape(2, 1, counts),
        moved=np.arange(load.size, dtype=np.uint32) % flows,
        load=load.ravel(),
        wear=_alias_tables(wear.reshape(load.size, *wear.shape[-2:])),
        maintenance=_stack([side.maintenance for side in sides]),
        operating=_stack([side.operating for side in sides]),
        revenue=physics.revenue,
        holding=physics.holding,
    )


def draws_per_period(layout: Layout) -> int:
    """Two machines share a uniform number: each reads 26 of its bits.

    That halves the generator's work, and resolves probabilities to about 1e-7.
    """
    return sum((side.machines + 1) // 2 for side in layout.sides)


def _stack(arrays: list[NDArray[Any]]) -> NDArray[Any]:
    shape = np.max([array.shape for array in arrays], axis=0)
    stacked = np.zeros((len(arrays), *shape), float if arrays[0].dtype == float else np.uint32)
    for padded, array in zip(stacked, arrays, strict=True):
        padded[tuple(map(slice, array.shape))] = array
    return stacked


@kernel
def _alias_tables(chances: Floats) -> Ints:
    """Walker's (1977) tables for distributions along the last axis, over K outcomes.

    Entry j is cutoff * 256 + alias. With x uniform in [0, K) and j = floor(x), the outcome is j if
    x < cutoff, or else the alias. x and the cutoff are in units of 2 ** -26.
    """
    size = chances.shape[-1]
    tables = np.empty(chances.shape, np.int64)
    rows = tables.reshape(-1, size)
    for row, own in enumerate(chances.reshape(-1, size)):
        mass, unfilled = own * size, np.ones(size, np.bool_)
        for _ in range(size):
            least, most = -1, -1
            for j in range(size):
                if unfilled[j]:
                    least = j if least < 0 or mass[j] < mass[least] else least
                    most = j if most < 0 or mass[j] > mass[most] else most
            rows[row, least] = round((least + mass[least]) * 2**_BITS) * 256 + most
            mass[most] -= 1 - mass[least]
            unfilled[least] = False
    return tables


@kernel(lean=True)
def advance(
    tables: Sampler, state: tuple[int, int, int], action: int, draws: Floats, outcomes: Ints
) -> tuple[tuple[int, int, int], float, tuple[int, int, int], tuple[float, float, float, float]]:
    """From (level, upstream, downstream): the next state, the reward, COUNTS and REWARD_PARTS.

    `draws` holds `draws_per_period` uniform numbers. `outcomes` receives each machine's next
    condition, in the order of the post-decision observation.
    """
    level, up, down = np.uint32(state[0]), np.uint32(state[1]), np.uint32(state[2])
    upstream_leads = tables.sizes[0, 1] > 1
    radix = max(tables.sizes[0, 1], tables.sizes[1, 1])
    high = np.uint32(np.uint32(action) // radix)
    low = np.uint32(action - high * radix)
    next_up, up_action, items_in, up_maintenance, up_operating = _advance_subsystem(
        tables, 0, level, up, high if upstream_leads else low, draws, outcomes
    )
    next_down, down_action, items_out, down_maintenance, down_operating = _advance_subsystem(
        tables, 1, level, down, low if upstream_leads else high, draws, outcomes
    )
    revenue, holding = tables.revenue[np.uint32(items_out)], tables.holding[level]
    maintenance, operating = up_maintenance + down_maintenance, up_operating + down_operating
    return (
        (state[0] + items_in - items_out, next_up, next_down),
        revenue - maintenance - operating - holding,
        (up_action + down_action, items_in, items_out),
        (revenue, maintenance, operating, holding),
    )


@kernel(lean=True)
def _advance_subsystem(
    tables: Sampler, side: int, level: Any, state: Any, action: Any, draws: Floats, outcomes: Ints
) -> tuple[Any, Any, Any, float, float]:
    post = tables.after[side, state, action]
    regime = tables.regime[side, level, tables.running[side, post]]
    machines = tables.sizes[side, 0]
    if machines == 2:  # The same call, but the compiler can unroll it.
        following = _move_machines(tables, side, post, regime, 2, draws, outcomes)
    else:
        following = _move_machines(tables, side, post, regime, machines, draws, outcomes)
    return (
        np.int64(following),
        np.int64(tables.applied[side, state, action]),
        np.int64(tables.moved[regime]),
        tables.maintenance[side, post],
        tables.operating[side, post] * tables.load[regime],
    )


@kernel(lean=True)
def _move_machines(
    tables: Sampler, side: int, post: Any, regime: Any, machines: int, draws: Floats, outcomes: Ints
) -> Any:
    """Draw each machine's next condition, and return the state that they make together."""
    first, following = side * np.int64(tables.sizes[0, 0]), np.uint32(0)
    for i in range(machines):
        bits = int(draws[(first + 1) // 2 + i // 2] * 4**_BITS)
        x = (bits >> (0 if i % 2 else _BITS) & _LOW) * tables.wear.shape[-1]
        own = np.uint32(x >> _BITS)
        entry = tables.wear[regime, tables.conditions[side, post, i], own]
        outcomes[first + i] = outcome = own if x < entry >> 8 else np.uint32(entry & 255)
        following = tables.place[side, following, outcome]
    return following


@kernel(lean=True)
def observe(tables: Sampler, state: tuple[int, int, int], observation: Ints) -> None:
    """Write the observation of (level, upstream, downstream)."""
    up, down, split = np.uint32(state[1]), np.uint32(state[2]), np.int64(tables.sizes[0, 0])
    if split == tables.sizes[1, 0] == 2:  # Unrolled, as in `_advance_subsystem`.
        _write_conditions(tables, up, down, 2, 2, observation)
    else:
        _write_conditions(tables, up, down, split, tables.sizes[1, 0], observation)
    observation[-1] = state[0]


@kernel(lean=True)
def _write_conditions(
    tables: Sampler, up: Any, down: Any, ups: Any, downs: Any, observation: Ints
) -> None:
    for i in range(ups):
        observation[i] = tables.conditions[0, up, i]
    for i in range(downs):
        observation[ups + i] = tables.conditions[1, down, i]
