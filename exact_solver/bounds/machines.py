"""A bound that works on any line: every machine on its own, with prices on items and on crews.

Take h as a value for each machine's condition, plus a price for each lot in a buffer. Let a machine
choose its own load, and hire a crew at a wage instead of waiting for one. Then reward + E h - h is
at most a sum of one small maximum for each machine, and a linear program finds the values, prices
and wage that make it least. The bound ignores starving and blocking, so it is loose where buffers
are short. It is where the search over windows starts.

A term of a stage's flow or of the count of jobs is shared among the machines along its chord, and
adds the most by which it lies above that. A buffer's term adds its largest value.

Each kind of period has its own wage and maxima, which count by its share of the time. Customers buy
their lots at the store's price.
"""

from typing import NamedTuple

import numpy as np

from buffer_env import Line
from buffer_env.approximation.cycle import kind_shares
from buffer_env.arrays import Floats, Ints
from buffer_env.dynamics.physics import Physics
from buffer_env.dynamics.rewards import chord
from exact_solver.algorithms.certificate import rounded_up
from exact_solver.answers import Bound


class MachineValues(NamedTuple):
    """The bound, with each group's value by condition and each buffer's price for a lot."""

    upper: float
    conditions: list[Floats]
    prices: Floats


def bound_by_machines(line: Line) -> Bound:
    """The loosest bound, which takes no time to speak of. It holds from every state."""
    upper = machine_bound(Physics(line.with_known_conditions())).upper
    return Bound(upper, "machines", line.hidden)


class _Part(NamedTuple):
    """It adds weight * max(rewards + slopes @ unknowns) to the bound."""

    weight: float
    rewards: Floats
    slopes: Floats


def machine_bound(physics: Physics) -> MachineValues:
    """The least bound of this kind. It is proven for whatever the linear program returns."""
    from scipy.optimize import linprog  # SciPy is slow to import.

    layout = physics.layout
    kinds = layout.exogenous.kinds
    shares = kind_shares(layout.exogenous)
    # Kinds that differ only in their orders have the machines' parts of the first of them.
    hours = [kind._replace(orders=0) for kind in kinds]
    alike = list(map(hours.index, hours))
    pooled = np.bincount(alike, shares)
    firsts = sorted(set(alike))
    # The unknowns: the prices, the wages, and each group's values. Then each part's maximum.
    wages = range(layout.buffers, layout.buffers + len(firsts))
    starts = np.cumsum([wages.stop, *(len(group.labels) for group in layout.groups)])
    parts = [
        _Part(pooled[kind] * group.machines, *_choices(physics, kind, g, wage, starts))
        for kind, wage in zip(firsts, wages, strict=True)
        for g, group in enumerate(layout.groups)
    ]
    others = magnitude = 0.0
    for kind, (share, tables) in enumerate(zip(shares, physics.reward, strict=True)):
        first = physics.reward[alike[kind]]
        stages = zip(tables.stages[: len(physics.regimes)], first.stages, strict=False)
        chorded = [(table, chord(its)) for table, its in [*stages, (tables.jobs, first.jobs)]]
        if layout.line.demand:
            sales = tables.stages[-1][: kinds[kind].orders + 1]
            chorded.append((sales, chord(sales)))
            lots = np.array([0, len(sales) - 1])
            slopes = -np.outer(lots, np.arange(starts[-1]) == layout.buffers - 1)
            parts.append(_Part(share, chord(sales) * lots, slopes))
        above = [table - slope * np.arange(len(table)) for table, slope in chorded]
        others += share * sum(table.max() for table in [*above, *tables.buffers])
        every = [*tables.stages, tables.jobs, *tables.buffers]
        magnitude += share * sum(np.abs(table).max() for table in every)

    owners = np.eye(len(parts)).repeat([len(part.rewards) for part in parts], axis=0)
    costs = np.append(np.zeros(starts[-1]), [part.weight for part in parts])
    costs[wages] = layout.crews * pooled[firsts]
    limits = np.tile([-np.inf, np.inf], (len(costs), 1))
    limits[wages, 0] = limits[starts[:-1]] = 0
    matrix = np.hstack([np.vstack([part.slopes for part in parts]), -owners])
    found = linprog(costs, matrix, -np.concatenate([part.rewards for part in parts]), bounds=limits)
    unknowns = found.x[: starts[-1]] if found.success else np.zeros(starts[-1])
    unknowns[wages] = np.maximum(unknowns[wages], 0.0)

    hire = costs[wages] @ unknowns[wages]
    for weight, rewards, slopes in parts:
        others += weight * np.max(rewards + slopes @ unknowns)
        magnitude += weight * np.max(np.abs(rewards) + np.abs(slopes) @ np.abs(unknowns))
    upper = rounded_up(others + hire, magnitude + hire)
    return MachineValues(upper, np.split(unknowns, starts)[1:-1], unknowns[: layout.buffers])


def _choices(physics: Physics, kind: int, g: int, wage: int, starts: Ints) -> tuple[Floats, Floats]:
    """For each choice of one machine: its reward (n,), and the slopes (n, unknowns) of the rest.

    All is linear in the load, so the least and the greatest load are enough.
    """
    layout = physics.layout
    group = physics.groups[g]
    stage = layout.stage_of[g]
    regimes = physics.regimes[stage]
    share = regimes.flow / np.maximum(regimes.capacity, 1)
    labels = len(group.layout.labels)
    which, starts_job, loaded = np.indices((len(group.layout.occurring), 2, 2)).reshape(3, -1)
    condition = group.layout.occurring[which]
    hours = layout.exogenous.kinds[kind]
    post = np.where(starts_job * hours.jobs, group.layout.started[condition], condition)
    regime = np.where(loaded * hours.runs[stage], share.argmax(), share.argmin())
    regime += physics.regime_offsets[kind, stage]

    # A machine's part is that of a group whose machines are all like it.
    machines = group.layout.machines
    alike = group.layout.index(post[:, None].repeat(machines, axis=1))
    lots = group.layout.running[alike] / machines * group.rate * share[regime]
    job = group.layout.jobs[alike] / machines
    tables = physics.reward[kind]
    loaded_amount = tables.groups[g].per_load(group.layout)[alike] * group.load[regime]
    reward = (tables.groups[g].fixed(group.layout)[alike] + loaded_amount) / machines
    reward += chord(tables.jobs) * job + chord(tables.stages[stage]) * lots

    slopes = np.zeros((len(post), starts[-1]))
    slopes[:, starts[g] : starts[g + 1]] = group.wear()[regime, post] - np.eye(labels)[condition]
    slopes[:, wage] = -job
    if stage > 0:
        slopes[:, stage - 1] = -lots
    if stage < layout.buffers:
        slopes[:, stage] = lots
    return reward, slopes
