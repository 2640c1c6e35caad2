"""A line's tables, and room for copies of it, in the form that `sampling` takes."""

from typing import NamedTuple

import numpy as np

from buffer_env.arrays import Bools, Floats, Ints, stack_padded
from buffer_env.dynamics.beliefs import Knowledge, Tracker, belief_rows
from buffer_env.dynamics.layout import Layout
from buffer_env.dynamics.physics import Physics

# The rows of what a period reports. Items count lots here. The reward follows its parts.
COUNTS = ("action", "items_in", "items_out")
REWARD_PARTS = ("revenue", "maintenance", "operating", "holding")
ACTION, LOTS_IN, LOTS_OUT = range(3)
REVENUE, MAINTENANCE, OPERATING, HOLDING, REWARD = range(5)

MACHINES, FIRST, STAGE, FIRST_DRAW = range(4)  # The columns of `Sampler.groups`.
RATE, JOBS, WAITING, WORKING, KIND = range(5)  # Those of `Sampler.facts`.
DRAW_BITS = 26
WORKING_ROWS = 3

# COUNTS (3, copies), REWARD_PARTS and the reward (5, copies), and what each machine shows next
# (copies, machines or more), in the order of the post-decision observation.
Report = tuple[Ints, Floats, Ints]


class Sampler(NamedTuple):
    """The tables of `Layout` and `Physics`.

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
    wear: Ints  # By regime and true condition, as alias tables.
    load: Floats  # By regime.
    costs: Floats  # By post-decision state: maintenance, and operating at load 1.
    prices: Floats  # Each buffer's holding cost, the call-out cost and the revenue.


def pack(physics: Physics) -> Sampler:
    """Stack the groups' tables, padding those of the smaller ones."""
    layout = physics.layout
    facts = []
    decisions = []
    for g, group in enumerate(layout.groups):
        rate = group.running * physics.groups[g].rate
        startable = group.repairable << layout.first[g], group.serviceable << layout.first[g]
        kind = group.kind * int(np.prod(layout.kinds[g + 1 :]))
        facts.append(np.stack([rate, group.jobs, *startable, kind], axis=1))
        both = group.after, group.applied * layout.action_strides[g]
        decisions.append(np.stack([table[:, group.action_for] for table in both], axis=2))
    sizes = [group.machines for group in layout.groups]
    first_draws = np.cumsum([0, *((size + 1) // 2 for size in sizes[:-1])])
    pause_bit = np.zeros(len(physics.regimes), np.uint32)
    pause_bit[list(layout.pausable)] = 1 << layout.machines + np.arange(len(layout.pausable))
    wear = stack_padded([group.wear() for group in physics.groups])
    costs = [np.stack([group.maintenance, group.operating], axis=1) for group in physics.groups]
    return Sampler(
        crews=min(layout.line.crews or 0, layout.machines),
        through=physics.through,
        groups=np.array([sizes, layout.first, layout.stage_of, first_draws], np.uint32).T.copy(),
        pause_bit=pause_bit,
        room=physics.room,
        bits=layout.to_bits(np.arange(layout.actions * layout.thetas)).astype(np.uint32),
        decisions=stack_padded(decisions),
        facts=stack_padded(facts),
        conditions=stack_padded([group.conditions for group in layout.groups]),
        place=stack_padded([group.place for group in layout.groups]),
        first_regime=stack_padded([regimes.first for regimes in physics.regimes]),
        wear=_alias_tables(wear.reshape(-1, wear.shape[-1])).reshape(wear.shape),
        load=stack_padded([group.load for group in physics.groups]),
        costs=stack_padded(costs),
        prices=np.array([*physics.holding, physics.callout, physics.revenue], float),
    )


class CopyRows(NamedTuple):
    """Where the parts begin, in an array of copies that has a column for each.

    The coordinates come first, and working space follows them. Then come each stage's capacity and
    flow in the last period, each group's true post-decision state in it, and each hidden machine's
    true condition, by its group.
    """

    capacity: int
    flow: int
    posts: int
    truth: int
    end: int

    @classmethod
    def of(cls, layout: Layout) -> "CopyRows":
        stages = layout.buffers + 1
        groups = len(layout.groups)
        sizes = (
            len(layout.shape) + WORKING_ROWS,
            stages,
            stages,
            groups,
            groups * layout.line.hidden,
        )
        return cls(*np.cumsum(sizes).tolist())


def new_copies(layout: Layout, count: int) -> Ints:
    """`count` copies in the start state. See `CopyRows`."""
    return np.zeros((CopyRows.of(layout).end, count), np.uint32)


def restart(
    layout: Layout, copies: Ints, tracker: Tracker | None, start: Ints, chosen: Bools | bool = True
) -> None:
    """Put the chosen copies at the coordinates `start` (axes, copies or 1). See `Knowledge.of`."""
    np.copyto(copies[: len(start)], start, casting="unsafe", where=chosen)
    if tracker is None:
        return
    known = Knowledge.of(layout, start)
    for target, source in zip(tracker.knowledge, known, strict=True):
        np.copyto(target, source, where=chosen)
    truth = copies[CopyRows.of(layout).truth :]
    for g, conditions in belief_rows(layout).items():
        group = layout.groups[g]
        shown = group.conditions[start[layout.buffers + g], 0]
        stopped = shown - group.failed_condition + len(conditions)
        condition = np.where(group.works[shown], known.readings[layout.first[g]], stopped)
        np.copyto(truth[g], condition, casting="unsafe", where=chosen)


def true_conditions(layout: Layout, copies: Ints) -> Ints:
    """Every machine's true condition (copies, machines), in the observation's order."""
    conditions = layout.observe(*copies[: len(layout.shape)])[:, : layout.machines]
    for g in belief_rows(layout):
        conditions[:, layout.first[g]] = copies[CopyRows.of(layout).truth + g]
    return conditions


def new_report(layout: Layout, count: int) -> Report:
    """Room for what a period reports. The last array can take the observations afterwards."""
    outcomes = np.empty((count, layout.machines + layout.buffers), np.int64)
    return np.empty((len(COUNTS), count), np.int64), np.empty((REWARD + 1, count)), outcomes


def draws_per_period(layout: Layout) -> int:
    """Two machines of a group share a uniform number, and each reads 26 of its bits.

    That halves the generator's work, and resolves probabilities to about 1e-7. A hidden machine
    shares its number with its reading.
    """
    return sum((group.machines + 1) // 2 for group in layout.groups)


def _alias_tables(chances: Floats) -> Ints:
    """Walker's (1977) tables for rows of chances over K outcomes.

    Entry j is cutoff * 256 + alias. With x uniform in [0, K) and j = floor(x), the outcome is j if
    x < cutoff, or else the alias. x and the cutoff are in units of 2 ** -26.
    """
    rows = np.arange(len(chances))
    size = chances.shape[1]
    mass = chances * size
    filled = np.zeros(chances.shape, bool)
    tables = np.empty(chances.shape, np.int64)
    for _ in range(size):
        least = np.where(filled, np.inf, mass).argmin(axis=1)
        most = np.where(filled, -np.inf, mass).argmax(axis=1)
        tables[rows, least] = np.rint((least + mass[rows, least]) * 2**DRAW_BITS) * 256 + most
        mass[rows, most] -= 1 - mass[rows, least]
        filled[rows, least] = True
    return tables
