"""One sampled period, compiled. Both environments, the simulator and tabular learners call it.

It runs many copies of a line at once, and its innermost loops are over the copies. So the loops
over stages, groups and machines cost next to nothing, and no line needs code of its own.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from buffer_env.arrays import Floats, Ints
from buffer_env.compiled import kernel
from buffer_env.dynamics.crews import REPAIRS_FIRST, allot
from buffer_env.dynamics.layout import Layout
from buffer_env.dynamics.physics import Physics, limit_flows
from buffer_env.errors import InputError

# The rows of what `advance` reports. Items count lots here. The reward follows its parts.
COUNTS = ("action", "items_in", "items_out")
REWARD_PARTS = ("revenue", "maintenance", "operating", "holding")
REWARD = len(REWARD_PARTS)

MACHINES, FIRST, STAGE, _FIRST_DRAW = range(4)  # The columns of `Sampler.groups`.
_RATE, _JOBS, _WAITING, _WORKING, _KIND = range(5)  # Those of `Sampler.facts`.
_BITS = 26
_LOW = 2**_BITS - 1

# COUNTS (3, copies), REWARD_PARTS and the reward (5, copies), and each machine's next condition
# (copies, machines or more), in the order of the post-decision observation.
Report = tuple[Ints, Floats, Ints]


class Sampler(NamedTuple):
    """The tables of `Layout` and `Physics`, packed for compiled code.

    The groups' tables are stacked along a leading axis, because each array adds to the cost of a
    call from Python. Indices are unsigned, which spares Numba a check for negative ones.
    """

    crews: int  # 0 for no limit.
    through: int
    groups: Ints
    pause_bit: Ints  # By stage. 0 if it cannot pause.
    room: Ints  # By buffer.
    bits: Ints  # By action, or empty where an action is its bits.
    decisions: Ints  # By state and bits: the post-decision state, and the part of the action.
    facts: Ints  # By state.
    conditions: Ints
    place: Ints
    first_regime: Ints  # By stage and capacity.
    wear: Ints  # By regime and condition, as alias tables.
    load: Floats  # By regime.
    costs: Floats  # By post-decision state: maintenance, and operating at load 1.
    prices: Floats  # Each buffer's holding cost, the call-out cost and the revenue.


def pack(physics: Physics) -> Sampler:
    """Stack the groups' tables, padding those of the smaller ones."""
    layout, facts, decisions = physics.layout, [], []
    if layout.line.hidden:
        raise InputError("Lines with hidden conditions cannot be simulated yet.")
    for g, (own, group) in enumerate(zip(layout.groups, physics.groups, strict=True)):
        startable = own.repairable << layout.first[g], own.serviceable << layout.first[g]
        kind = own.kind * int(np.prod(layout.kinds[g + 1 :]))
        facts.append(np.stack([own.running * group.rate, own.jobs, *startable, kind], axis=1))
        both = own.after, own.applied * layout.action_strides[g]
        decisions.append(np.stack([table[:, own.action_for] for table in both], axis=2))
    sizes = [own.machines for own in layout.groups]
    first_draws = np.cumsum([0, *((size + 1) // 2 for size in sizes[:-1])])
    pause_bit = np.zeros(len(physics.regimes), np.uint32)
    pause_bit[list(layout.pausable)] = 1 << layout.machines + np.arange(len(layout.pausable))
    wear = _stack([group.wear() for group in physics.groups])
    return Sampler(
        crews=min(layout.line.crews or 0, layout.machines),
        through=physics.through,
        groups=np.array([sizes, layout.first, layout.stage_of, first_draws], np.uint32).T.copy(),
        pause_bit=pause_bit,
        room=physics.room,
        bits=layout.to_bits(np.arange(layout.actions * layout.thetas)).astype(np.uint32),
        decisions=_stack(decisions),
        facts=_stack(facts),
        conditions=_stack([own.conditions for own in layout.groups]),
        place=_stack([own.place for own in layout.groups]),
        first_regime=_stack([own.first for own in physics.regimes]),
        wear=_alias_tables(wear.reshape(-1, wear.shape[-1])).reshape(wear.shape),
        load=_stack([group.load for group in physics.groups]),
        costs=_stack([np.stack([g.maintenance, g.operating], axis=1) for g in physics.groups]),
        prices=np.array([*physics.holding, physics.callout, physics.revenue], float),
    )


def new_copies(layout: Layout, count: int) -> Ints:
    """`count` copies in the start state, a column each.

    The first rows are the coordinates. The rest is working space for `advance`.
    """
    return np.zeros((len(layout.shape) + 2 * len(layout.line.stages) + 3, count), np.uint32)


def new_report(layout: Layout, count: int) -> Report:
    """Room for what `advance` reports. The last array can take the observations afterwards."""
    outcomes = np.empty((count, layout.machines + layout.buffers), np.int64)
    return np.empty((len(COUNTS), count), np.int64), np.empty((REWARD + 1, count)), outcomes


def draws_per_period(layout: Layout) -> int:
    """Two machines of a group share a uniform number: each reads 26 of its bits.

    That halves the generator's work, and resolves probabilities to about 1e-7.
    """
    return sum((group.machines + 1) // 2 for group in layout.groups)


def _stack(arrays: Sequence[NDArray[Any]]) -> NDArray[Any]:
    shape = np.max([array.shape for array in arrays], axis=0)
    stacked = np.zeros((len(arrays), *shape), float if arrays[0].dtype == float else np.uint32)
    for padded, array in zip(stacked, arrays, strict=True):
        padded[tuple(map(slice, array.shape))] = array
    return stacked


def _alias_tables(chances: Floats) -> Ints:
    """Walker's (1977) tables for rows of chances over K outcomes.

    Entry j is cutoff * 256 + alias. With x uniform in [0, K) and j = floor(x), the outcome is j if
    x < cutoff, or else the alias. x and the cutoff are in units of 2 ** -26.
    """
    rows, size = np.arange(len(chances)), chances.shape[1]
    mass, filled = chances * size, np.zeros(chances.shape, bool)
    tables = np.empty(chances.shape, np.int64)
    for _ in range(size):
        least = np.where(filled, np.inf, mass).argmin(axis=1)
        most = np.where(filled, -np.inf, mass).argmax(axis=1)
        tables[rows, least] = np.rint((least + mass[rows, least]) * 2**_BITS) * 256 + most
        mass[rows, most] -= 1 - mass[rows, least]
        filled[rows, least] = True
    return tables


@kernel(lean=True)
def advance(
    tables: Sampler,
    copies: Ints,
    count: int,
    actions: Ints,
    draws: Floats,
    report: Report,
) -> None:
    """Move the first `count` copies on by a period, with uniform `draws` (count, draws)."""
    counts, money, outcomes = report
    buffers, groups = len(tables.room), len(tables.groups)
    states, work = copies[buffers:], copies[buffers + groups :]
    capacity, flow = work[3:], work[4 + buffers :]
    asked, jobs, following = work[0], work[1], work[2]
    for i in range(count):
        asked[i] = tables.bits[np.uint32(actions[i])] if len(tables.bits) else actions[i]
    if tables.crews:
        for i in range(count):
            asked[i] = serve(tables, copies, i, int(asked[i]), REPAIRS_FIRST)
    _decide(tables, states, count, asked, jobs, capacity, flow, counts[0])
    limit_flows(flow, copies, tables.room, tables.through, count)

    for i in range(count):
        money[1, i] = tables.prices[buffers] * min(jobs[i], np.uint32(1))
        money[2, i] = money[3, i] = 0.0
    for g in range(groups):
        stage, regime = tables.groups[g, STAGE], jobs
        for i in range(count):
            regime[i] = tables.first_regime[stage, capacity[stage, i]] + flow[stage, i]
            money[1, i] += tables.costs[g, states[g, i], 0]
            money[2, i] += tables.costs[g, states[g, i], 1] * tables.load[g, regime[i]]
        _move_machines(tables, g, states[g], count, regime, draws, following, outcomes)
    for b in range(buffers):
        for i in range(count):
            money[3, i] += tables.prices[b] * copies[b, i]
            copies[b, i] = copies[b, i] + flow[b, i] - flow[b + 1, i]
    for i in range(count):
        counts[1, i], counts[2, i] = flow[0, i], flow[buffers, i]
        money[0, i] = tables.prices[buffers + 1] * flow[buffers, i]
        money[REWARD, i] = money[0, i] - money[1, i] - money[2, i] - money[3, i]


@kernel(lean=True)
def serve(tables: Sampler, copies: Ints, copy: int, bits: int, queue: Ints) -> int:
    """The bits of an action, less those of machines that cannot start or get no crew."""
    bits, waiting, working, free = np.int64(bits), np.int64(0), np.int64(0), np.int64(tables.crews)  # type: ignore[assignment]
    for g in range(len(tables.groups)):
        state = copies[len(tables.room) + g, copy]
        waiting += tables.facts[g, state, _WAITING]
        working += tables.facts[g, state, _WORKING]
        free -= tables.facts[g, state, _JOBS]
    machines = tables.groups[-1, FIRST] + tables.groups[-1, MACHINES]
    return allot(bits, waiting, working, free, queue) | bits >> machines << machines  # type: ignore[arg-type,no-any-return]


@kernel(lean=True)
def _decide(
    tables: Sampler,
    states: Ints,
    count: int,
    asked: Ints,
    jobs: Ints,
    capacity: Ints,
    flow: Ints,
    applied: Ints,
) -> None:
    """Move to the post-decision states, and set each stage's capacity and flow to its rate."""
    for i in range(count):
        jobs[i] = applied[i] = 0
    for g in range(len(tables.groups)):
        stage, first = tables.groups[g, STAGE], tables.groups[g, FIRST]
        every, pause = np.uint32((1 << tables.groups[g, MACHINES]) - 1), tables.pause_bit[stage]
        opens = g == 0 or tables.groups[g - 1, STAGE] != stage
        for i in range(count):
            state, own = states[g, i], np.uint32(asked[i] >> first & every)
            states[g, i] = post = tables.decisions[g, state, own, 0]
            applied[i] = (applied[i] + tables.decisions[g, state, own, 1]) | (asked[i] & pause)
            jobs[i] += tables.facts[g, post, _JOBS]
            total = tables.facts[g, post, _RATE] + (np.uint32(0) if opens else capacity[stage, i])
            capacity[stage, i] = flow[stage, i] = 0 if asked[i] & pause else total


@kernel(lean=True)
def _move_machines(
    tables: Sampler,
    g: int,
    state: Ints,
    count: int,
    regime: Ints,
    draws: Floats,
    following: Ints,
    outcomes: Ints,
) -> None:
    """Draw each machine's next condition, and replace `state` with the one that they make."""
    machines, first = tables.groups[g, MACHINES], tables.groups[g, FIRST]
    wear, conditions, place = tables.wear[g], tables.conditions[g], tables.place[g]
    for m in range(machines):
        column, shift = np.uint32(tables.groups[g, _FIRST_DRAW] + m // 2), 0 if m % 2 else _BITS
        target = state if m == machines - 1 else following
        for i in range(count):
            x = (int(draws[i, column] * 4**_BITS) >> shift & _LOW) * wear.shape[2]
            own = np.uint32(x >> _BITS)
            entry = wear[regime[i], conditions[state[i], m], own]
            alias, kept = entry & 255, (x - (entry >> 8)) >> 63  # All ones, or 0: no branch.
            outcome = np.uint32(alias ^ (alias ^ own) & kept)
            outcomes[i, np.uint32(first + m)] = outcome
            target[i] = place[following[i] if m else np.uint32(0), outcome]


@kernel(lean=True)
def state_number(numbering: tuple[Ints, Ints], copies: Ints, copy: int) -> Any:
    """A copy's state number, given `Layout.compiled_numbering()`."""
    (shape, listed), number = numbering, 0
    for axis in range(len(shape)):
        number = number * shape[axis] + copies[axis, copy]
    return listed[number] if len(listed) else number


@kernel(lean=True)
def observe(tables: Sampler, copies: Ints, count: int, observations: Ints, kinds: Ints) -> None:
    """Write the observations (count, machines + buffers), and the kinds that fix the masks."""
    buffers, position = len(tables.room), np.uint32(0)
    for g in range(len(tables.groups)):
        state, conditions = copies[buffers + g], tables.conditions[g]
        for i in range(count):
            kinds[i] = tables.facts[g, state[i], _KIND] + (kinds[i] if g else 0)
        for m in range(tables.groups[g, MACHINES]):
            for i in range(count):
                observations[i, position] = conditions[state[i], m]
            position = np.uint32(position + 1)
    for b in range(buffers):
        for i in range(count):
            observations[i, np.uint32(position + b)] = copies[b, i]
