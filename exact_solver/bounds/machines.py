"""A bound that works on any line: every machine on its own, with prices on items and on crews.

Take h as a value for each machine's condition, plus a price for each lot in a buffer. Let a machine
choose its own load, and hire a crew at a wage instead of waiting for one. Then reward + E h - h is
at most a sum of one small maximum for each machine, and a linear program finds the values, prices
and wage that make it least. The bound ignores starving and blocking, so it is loose where buffers
are short. It is where the search over windows starts.

A term of a stage's flow or of the count of jobs is shared among the machines along its chord, and
adds the most by which it lies above that. So does a buffer's, along two chords that meet at its
largest value.

With a calendar, the values, prices and wage change with the time, as in `knots`, but not with the
demand rate. Customers buy their lots at the store's price.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from buffer_env import Line
from buffer_env.approximation.cycle import rate_shares, spell_edges
from buffer_env.arrays import Floats, Ints
from buffer_env.dynamics.physics import Physics
from buffer_env.dynamics.rewards import chord
from exact_solver.algorithms.certificate import rounded_up
from exact_solver.answers import Bound
from exact_solver.bounds.knots import TimeKnots

_PIECES = 40  # Of the cycle, where it has no more spells than that.


class MachineValues(NamedTuple):
    """The bound. By knot in time, each group's value by condition, and each buffer's price."""

    upper: float
    conditions: list[Floats]
    prices: Floats


class _Part(NamedTuple):
    """It adds weight * max(reward - wage * jobs + after @ next - now @ present), over n choices.

    `next` and `present` are the prices and the values, end to end.
    """

    weight: float
    reward: Floats
    jobs: Floats
    now: Floats
    after: Floats


def bound_by_machines(line: Line) -> Bound:
    """The loosest bound, which takes no time to speak of. It holds from every state."""
    upper = machine_bound(Physics(line.with_known_conditions())).upper
    return Bound(upper, "machines", line.hidden)


def machine_bound(physics: Physics, knots: TimeKnots | None = None) -> MachineValues:
    """The least bound of this kind. It is proven for whatever the linear program returns."""
    from scipy import optimize, sparse  # SciPy is slow to import.

    layout = physics.layout
    spells = len(spell_edges(layout.exogenous)) - 1
    knots = knots or TimeKnots(layout.exogenous, math.ceil(_PIECES / spells))
    starts = np.cumsum([layout.buffers, *(len(group.labels) for group in layout.groups)])
    of_prices: list[Any] = []
    of_values: list[Any] = []
    of_wages, rewards, counts, weights, crews = [], [], [], [], []
    others = magnitude = 0.0
    kinds = layout.exogenous.kind[knots.cases]
    for by_rate in np.unique(kinds, axis=0):  # Cases that are alike are stacked at once.
        alike = (kinds == by_rate).all(axis=1)
        shares = knots.time_shares[alike]
        parts, constant, size = _parts(physics, by_rate, starts)
        reward, jobs, now, after = map(np.concatenate, zip(*(p[1:] for p in parts), strict=True))
        before, following = (knots.weights(knots.cases[alike] + ahead) for ahead in (0, 1))
        for blocks, own in (of_prices, slice(starts[0])), (of_values, slice(starts[0], None)):
            blocks.append(sparse.kron(following, after[:, own]) - sparse.kron(before, now[:, own]))
        of_wages += [-jobs[:, None]] * len(shares)
        rewards += [reward] * len(shares)
        counts += [len(part.reward) for part in parts] * len(shares)
        weights += np.outer(shares, [part.weight for part in parts]).ravel().tolist()
        crews += (layout.crews * shares).tolist()
        others += shares.sum() * constant
        magnitude += shares.sum() * size

    # The unknowns: each knot's prices, each case's wage, and each knot's values. Then the maxima.
    columns = sparse.vstack(of_prices), sparse.block_diag(of_wages), sparse.vstack(of_values)
    slopes = sparse.hstack(columns, "csr")
    owners = sparse.block_diag([np.ones((count, 1)) for count in counts])
    wages = np.arange(len(crews)) + columns[0].shape[1]
    values = np.arange(wages[-1] + 1, slopes.shape[1]).reshape(len(knots.times), -1)
    costs = np.append(np.zeros(slopes.shape[1]), weights)
    costs[wages] = crews
    limits = np.tile([-np.inf, np.inf], (len(costs), 1))
    limits[wages, 0] = limits[values[:, starts[:-1] - starts[0]]] = 0  # A new machine's is 0.
    reward = np.concatenate(rewards)
    found = optimize.linprog(costs, sparse.hstack([slopes, -owners]), -reward, bounds=limits)
    unknowns = found.x[: slopes.shape[1]] if found.success else np.zeros(slopes.shape[1])
    unknowns[wages] = np.maximum(unknowns[wages], 0.0)

    def total(terms: Floats) -> float:
        maxima = np.maximum.reduceat(terms, np.cumsum(counts) - counts)
        return float(maxima @ weights + unknowns[wages] @ crews)

    magnitude += total(np.abs(reward) + abs(slopes) @ np.abs(unknowns))
    upper = rounded_up(total(reward + slopes @ unknowns) + others, magnitude)
    conditions = np.hsplit(unknowns[values], starts[1:-1] - starts[0])
    return MachineValues(upper, conditions, unknowns[: wages[0]].reshape(len(values), -1))


def _parts(physics: Physics, kinds: Ints, starts: Ints) -> tuple[list[_Part], float, float]:
    """At a time with these kinds by rate: the parts, a constant, and the size of its terms."""
    layout = physics.layout
    price = np.eye(layout.buffers, starts[-1])
    first = physics.reward[kinds[0]]
    parts = [_machine(physics, kinds[0], g, starts) for g in range(len(layout.groups))]
    constant = size = 0.0
    for kind, share in zip(kinds, rate_shares(layout.exogenous), strict=True):
        own = physics.reward[kind]
        stages = zip(own.stages[: len(physics.regimes)], first.stages, strict=False)
        chorded = [(table, chord(its)) for table, its in [*stages, (own.jobs, first.jobs)]]
        if layout.line.demand:
            sales = own.stages[-1][: layout.exogenous.kinds[kind].orders + 1]
            chorded.append((sales, chord(sales)))
            lots = np.array([0, len(sales) - 1])
            taken = np.outer(lots, price[-1])
            parts.append(_Part(share, chord(sales) * lots, 0 * lots, 0 * taken, -taken))
        constant += share * sum(np.max(t - slope * np.arange(len(t))) for t, slope in chorded)
        size += share * sum(np.abs(table).max() for table in [*own.stages, own.jobs, *own.buffers])

    for table, its_price in zip(first.buffers, price, strict=True):
        best = table.max(axis=(1, 2))
        levels = np.unique([0, best.argmax(), len(best) - 1])
        held = np.outer(levels, its_price)
        parts.append(_Part(1, best[levels], 0 * levels, held, held))
        constant += np.max(best - np.interp(np.arange(len(best)), levels, best[levels]))
    return parts, constant, size


def _machine(physics: Physics, kind: int, g: int, starts: Ints) -> _Part:
    """One of a group's. All is linear in the load, so the least and the greatest are enough."""
    layout = physics.layout
    group = physics.groups[g]
    stage = layout.stage_of[g]
    regimes = physics.regimes[stage]
    share = regimes.flow / np.maximum(regimes.capacity, 1)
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

    now, after = np.zeros((2, len(post), starts[-1]))
    now[range(len(post)), starts[g] + condition] = 1
    after[:, starts[g] : starts[g + 1]] = group.wear()[regime, post]
    if stage > 0:
        after[:, stage - 1] = -lots
    if stage < layout.buffers:
        after[:, stage] = lots
    return _Part(machines, reward, job, now, after)
