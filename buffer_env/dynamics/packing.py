"""A line's tables, and room for copies of it, in the form that `sampling` takes."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from buffer_env.arrays import Bools, Floats, Ints, stack_padded
from buffer_env.dynamics.beliefs import Filter, Knowledge, belief_rows
from buffer_env.dynamics.layout import Layout
from buffer_env.dynamics.physics import Physics
from buffer_env.dynamics.rewards import ACCOUNTS, reward_tables

# The rows of what a period reports. Items count lots here. The reward follows its parts.
COUNTS = ("action", "items_in", "items_out")
REWARD_PARTS = tuple(ACCOUNTS)
ACTION, LOTS_IN, LOTS_OUT = range(3)
REVENUE, MAINTENANCE, OPERATING, HOLDING, REWARD = range(5)
COST = REWARD + 1  # A further row, for a cost that is no part of the reward. See `pack`.

MACHINES, FIRST, STAGE, FIRST_DRAW = range(4)  # The columns of `Sampler.groups`.
RATE, JOBS, WAITING, WORKING, KIND = range(5)  # Those of `Sampler.facts`.
ACCOUNT, LOADED, ROWS, OFFSET = 0, 1, 2, 5  # Of `Sampler.charges`. Two strides follow the offset.
# Of `Sampler.periods`. Two for each stage follow: its limit, and what is added to its regime.
PERIOD_KIND, LEGAL_BITS, MASK_KIND, CUTOFF, LIMIT = range(5)
DRAW_BITS = 26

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
    backlog: int  # The store's coordinate at the start.
    periods: Ints  # By time and rate, or empty where no period has hours or orders.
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
    charges: Ints  # See `_charges`.
    amounts: Floats
    # Where copies have wear or amounts of their own, those lie end to end, this far apart.
    regime_stride: int = 0
    amount_stride: int = 0


def pack(physics: Physics, cost: str | None = None) -> Sampler:
    """Stack the groups' tables, padding those of the smaller ones.

    A `cost` that is not among REWARD_PARTS is added to the row COST, which the caller clears.
    """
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
    pause_bit = np.zeros(layout.buffers + 1, np.uint32)
    pause_bit[list(layout.pausable)] = 1 << layout.machines + np.arange(len(layout.pausable))
    wear = stack_padded([group.wear() for group in physics.groups])
    charges, amounts = _charges(physics, cost)
    return Sampler(
        crews=layout.crews if layout.line.crews else 0,
        through=physics.through,
        backlog=layout.line.backlog,
        periods=_periods(physics),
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
        charges=charges,
        amounts=amounts,
    )


def _periods(physics: Physics) -> Ints:
    """A draw gives the first rate whose CUTOFF is above it. Above them all, the rate stays."""
    layout = physics.layout
    exogenous = layout.exogenous
    if not (layout.line.calendar or layout.line.demand or exogenous.shape):
        return np.empty((0, 0, 0), np.int64)
    by_kind = np.zeros((len(exogenous.kinds), LIMIT + 2 * (layout.buffers + 1)), np.int64)
    stands = np.array([not kind.jobs for kind in exogenous.kinds])
    by_kind[:, PERIOD_KIND] = range(len(by_kind))
    by_kind[:, LEGAL_BITS] = -1 << stands * layout.machines
    by_kind[:, MASK_KIND] = stands * math.prod(layout.kinds)
    by_kind[:, LIMIT::2] = physics.limits
    by_kind[:, LIMIT + 1 :: 2][:, : len(physics.regimes)] = physics.regime_offsets
    periods = by_kind[exogenous.kind]
    periods[..., CUTOFF] = np.rint(exogenous.redraws.cumsum() * 2.0 ** (2 * DRAW_BITS))
    return periods


def _charges(physics: Physics, cost: str | None) -> tuple[Ints, Floats]:
    """Each table of the accounts that is not all 0, and their amounts end to end.

    A charge has its account, 1 + the group whose load scales it (or 0), the three rows of the
    copies that index its table, and that table's place in `end_to_end`.
    """
    layout = physics.layout
    rows = CopyRows.of(layout)
    found: list[tuple[list[int], Floats]] = []
    accounts = dict(enumerate(physics.accounts))
    if cost and cost not in ACCOUNTS:
        accounts[COST] = reward_tables(layout, {cost: 1})

    def add(account: int, row: int, by_kind: list[Floats]) -> None:
        differs = any((table != by_kind[0]).any() for table in by_kind[1:])
        table = np.transpose(by_kind) if differs else by_kind[0]
        found.append(([account, 0, row, rows.kind, 0], table))

    for account, kinds in accounts.items():
        tables = kinds[0]  # For the scopes that are alike in every kind of period.
        add(account, rows.jobs, [own.jobs for own in kinds])
        for g, group in enumerate(layout.groups):
            add(account, rows.posts + g, [own.groups[g].fixed(group) for own in kinds])
            found.append(([account, 1 + g, rows.posts + g, 0, 0], tables.groups[g].per_load(group)))
        for i in range(layout.buffers + 1):
            add(account, rows.flow + i, [own.stages[i] for own in kinds])
        for b, table in enumerate(tables.buffers):
            level = layout.axes.levels.start + b
            found.append(([account, 0, level, rows.flow + b, rows.flow + b + 1], table))
    found = [(charge, table) for charge, table in found if table.any()]
    places, amounts = end_to_end([table for _, table in found])
    charges = np.array([charge for charge, _ in found], np.uint32).reshape(-1, OFFSET)
    return np.hstack([charges, places]), amounts


def end_to_end(tables: Sequence[Floats]) -> tuple[Ints, Floats]:
    """For tables of up to three axes: each one's place (n, 3), and all their entries.

    A place is an offset and two strides, so entry (i, j, k) is at offset + i + j * s + k * t. An
    axis of length 1 has the stride 0.
    """
    places = np.zeros((len(tables), 3), np.uint32)
    offset = 0
    for place, table in zip(places, tables, strict=True):
        first, second, third = (*table.shape, 1, 1)[:3]
        place[:] = offset, first * (second > 1), first * second * (third > 1)
        offset += table.size
    return places, np.concatenate([[], *(table.ravel("F") for table in tables)])


class CopyRows(NamedTuple):
    """Where the parts begin, in an array of copies that has a column for each.

    The coordinates come first. Of the last period, there follow each stage's flow and each group's
    true post-decision state. Then comes each hidden machine's true condition, by its group. The
    rest is working space: each stage's regime, the count of jobs, the kind of period, and two more.
    """

    flow: int
    posts: int
    truth: int
    regime: int
    jobs: int
    kind: int
    end: int

    @classmethod
    def of(cls, layout: Layout) -> "CopyRows":
        stages = layout.buffers + 1
        groups = len(layout.groups)
        return cls(*itertools.accumulate([len(layout.shape), stages, groups, groups, stages, 1, 3]))


def new_copies(layout: Layout, count: int) -> Ints:
    """`count` copies in the start state. See `CopyRows`."""
    copies = np.zeros((CopyRows.of(layout).end, count), np.uint32)
    copies[: len(layout.shape)] = np.array(layout.start)[:, None]
    return copies


def restart(
    layout: Layout, copies: Ints, filter_: Filter | None, start: Ints, chosen: Bools | bool = True
) -> None:
    """Put the chosen copies at the coordinates `start` (axes, copies or 1). See `Knowledge.of`."""
    np.copyto(copies[: len(start)], start, casting="unsafe", where=chosen)
    if filter_ is None:
        return
    known = Knowledge.of(layout, start)
    for target, source in zip(filter_.knowledge, known, strict=True):
        np.copyto(target, source, where=chosen)
    np.copyto(filter_.since_pm, 0, where=chosen)
    truth = copies[CopyRows.of(layout).truth :]
    for g, conditions in belief_rows(layout).items():
        group = layout.groups[g]
        shown = group.conditions[start[layout.axes.groups][g], 0]
        stopped = shown - group.failed_condition + len(conditions)
        condition = np.where(group.works[shown], known.readings[layout.first[g]], stopped)
        np.copyto(truth[g], condition, casting="unsafe", where=chosen)


def true_conditions(layout: Layout, copies: Ints) -> Ints:
    """Every machine's true condition (copies, machines), in the observation's order."""
    conditions = layout.observe(*copies[: len(layout.shape)])[:, layout.entries.conditions]
    for g in belief_rows(layout):
        conditions[:, layout.first[g]] = copies[CopyRows.of(layout).truth + g]
    return conditions


def new_report(layout: Layout, count: int, cost: str | None = None) -> Report:
    """Room for what a period reports. The last array can take the observations afterwards."""
    outcomes = np.empty((count, len(layout.observation_sizes)), np.int64)
    money = np.zeros((COST + 1, count)) if cost else np.empty((REWARD + 1, count))
    return np.empty((len(COUNTS), count), np.int64), money, outcomes


def draws_per_period(layout: Layout) -> int:
    """Two machines of a group share a uniform number, and each reads 26 of its bits.

    That halves the generator's work, and resolves probabilities to about 1e-7. A hidden machine
    shares its number with its reading. Several demand rates take one more.
    """
    return sum((group.machines + 1) // 2 for group in layout.groups) + (layout.exogenous.rates > 1)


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
