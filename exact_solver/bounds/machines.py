"""A bound that works on any line: every machine on its own, with prices on items and on crews.

Take h as a value for each machine's condition, plus a price for each lot in a buffer. Let a machine
choose its own load, and hire a crew at a wage instead of waiting for one. Then reward + E h - h is
at most a sum of one small maximum for each machine, and a linear program finds the values, prices
and wage that make it least. The bound ignores starving and blocking, so it is loose where buffers
are short. It is where the search over windows starts.

A term of a stage's flow or of the count of jobs is shared among the machines along its chord, and
adds the most by which it lies above that. A buffer's term adds its largest value.
"""

from typing import NamedTuple

import numpy as np

from buffer_env import Line
from buffer_env.arrays import Floats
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


def machine_bound(physics: Physics) -> MachineValues:
    """The least bound of this kind. It is proven for whatever the linear program returns."""
    from scipy.optimize import linprog  # SciPy is slow to import.

    layout = physics.layout
    machines = np.array([group.machines for group in layout.groups])
    crews = layout.crews
    # The unknowns: the prices, the wage, and each group's values. Then each group's maximum.
    starts = np.cumsum([layout.buffers + 1, *(len(group.labels) for group in layout.groups)])
    choices = [_choices(physics, g, starts) for g in range(len(machines))]
    rewards = np.concatenate([reward for reward, _ in choices])
    slopes = np.vstack([slope for _, slope in choices])
    owner = np.concatenate([[g] * len(reward) for g, (reward, _) in enumerate(choices)])

    costs = np.append(np.zeros(starts[-1]), machines)
    costs[layout.buffers] = crews
    limits: list[tuple[float | None, float | None]] = [(None, None)] * len(costs)
    limits[layout.buffers] = (0, None)
    for new in starts[:-1]:
        limits[new] = (0, 0)
    found = linprog(
        costs, np.hstack([slopes, -np.eye(len(machines))[owner]]), -rewards, bounds=limits
    )
    unknowns = found.x[: starts[-1]] if found.success else np.zeros(starts[-1])
    unknowns[layout.buffers] = wage = max(unknowns[layout.buffers], 0.0)

    residuals = rewards + slopes @ unknowns
    maxima = np.array([residuals[owner == g].max() for g in range(len(machines))])
    [tables] = physics.reward
    chorded = [*tables.stages, tables.jobs]
    others = wage * crews + sum(table.max() for table in tables.buffers)
    others += sum(np.max(table - chord(table) * np.arange(len(table))) for table in chorded)
    magnitude = layout.machines * np.max(np.abs(rewards) + np.abs(slopes) @ np.abs(unknowns))
    magnitude += wage * crews + sum(np.abs(table).max() for table in [*chorded, *tables.buffers])
    upper = rounded_up(machines @ maxima + others, magnitude)
    return MachineValues(upper, np.split(unknowns, starts)[1:-1], unknowns[: layout.buffers])


def _choices(physics: Physics, g: int, starts: Floats) -> tuple[Floats, Floats]:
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
    post = np.where(starts_job, group.layout.started[condition], condition)
    regime = np.where(loaded, share.argmax(), share.argmin())

    # A machine's part is that of a group whose machines are all like it.
    machines = group.layout.machines
    alike = group.layout.index(post[:, None].repeat(machines, axis=1))
    lots = group.layout.running[alike] / machines * group.rate * share[regime]
    job = group.layout.jobs[alike] / machines
    [tables] = physics.reward
    loaded_amount = tables.groups[g].per_load(group.layout)[alike] * group.load[regime]
    reward = (tables.groups[g].fixed(group.layout)[alike] + loaded_amount) / machines
    reward += chord(tables.jobs) * job + chord(tables.stages[stage]) * lots

    slopes = np.zeros((len(post), starts[-1]))
    slopes[:, starts[g] : starts[g + 1]] = group.wear()[regime, post] - np.eye(labels)[condition]
    slopes[:, layout.buffers] = -job
    if stage > 0:
        slopes[:, stage - 1] = -lots
    if stage < layout.buffers:
        slopes[:, stage] = lots
    return reward, slopes
