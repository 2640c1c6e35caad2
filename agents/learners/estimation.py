"""Estimating a line from what an agent sees: observations, actions, items in, and rewards.

The estimate counts lots, and its nominal rates are its maximal ones, so a stage's machines share
one load u = flow / capacity. That loses nothing, because wear and cost are linear in the load.

1. The first stage's flow is shown, and the others follow from the changes of the levels.
2. The rates are the smallest that explain the flows.
3. Rewards are linear in the prices and have no noise, so least squares finds prices that give
   the same rewards.
4. Wear and success come from `agents.learners.wear`, and the draws of a demand rate by EM too.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from agents.learners.wear import fit_wear
from buffer_env import Layout, Line, load_line
from buffer_env.arrays import Bools, Floats, Ints

# Of some periods: the observations, actions, items in, rewards, and the next observations.
Samples = Sequence[Any]

_EM_ITERATIONS = 200


class _History(NamedTuple):
    """What happened in T periods, in lots. The last axis of each field is T."""

    levels: Ints  # By buffer.
    posts: Ints  # By group, the post-decision state.
    next_states: Ints
    flows: Ints  # By stage.
    paused: Bools  # Or outside the stage's hours.
    rewards: Floats
    times: Ints
    demand: Ints  # The number of the rate, and that of the next period's.


def estimate_line(layout: Layout, samples: Sequence[Samples]) -> Line:
    """The line that explains the samples best. Of the true one, it reads only the shape."""
    seen = _history(layout, samples)
    running = np.array([g.running[post] for g, post in zip(layout.groups, seen.posts, strict=True)])
    # Outside their hours jobs stand still, which tells nothing of their success.
    jobs_go_on = layout.exogenous.jobs[seen.times]
    stages: list[dict[str, Any]] = []
    loads = np.zeros(running.shape)
    for i, stage in enumerate(layout.line.stages):
        members = layout.find(stage.name)
        rates = _rates(
            running[members] * ~seen.paused[i], seen.flows[i], _unhindered(layout, seen, i)
        )
        loads[members] = seen.flows[i] / np.maximum(rates @ running[members], 1)
        groups = []
        for g, rate in zip(members, rates, strict=True):
            group = layout.groups[g]
            kept = jobs_go_on | (group.jobs[seen.posts[g]] == 0)
            wear = fit_wear(group, seen.posts[g, kept], loads[g, kept], seen.next_states[g, kept])
            groups.append({"machines": group.machines, "nominal_rate": int(rate)} | wear)
        shape = {"name": stage.name, "can_pause": stage.can_pause, "hours": stage.hours}
        stages.append(shape | {"groups": groups})

    line = layout.line
    prices = iter(_prices(layout, seen, loads))
    keys: dict[str, Any] = {"revenue_per_item": next(prices), "callout_cost": next(prices)}
    for before, buffer in zip(stages, line.buffers.values(), strict=False):
        before["buffer"] = {"capacity": line.lots(buffer.capacity), "holding_cost": next(prices)}
    for group in (group for own_stage in stages for group in own_stage["groups"]):
        group["operating_cost"] = [next(prices) for _ in group["wear_loaded"][1:]]
        group["preventive"]["cost"], group["corrective"]["cost"] = next(prices), next(prices)
    if calendar := line.calendar:
        overtime = calendar.overtime and {"hours": calendar.overtime.hours, "cost": next(prices)}
        hours = {"production": calendar.production, "maintenance": calendar.maintenance}
        keys |= {"period": line.period, "calendar": hours | {"overtime": overtime}}
    if demand := line.demand:
        keys["demand"] = _draws(seen.demand, len(demand.rates)) | {
            "rates": list(map(line.lots, demand.rates)),
            "hours": demand.hours,
            "lost_sale_cost": next(prices),
            "backlog": {"capacity": line.backlog, "cost": next(prices)},
        }
    return load_line(keys | {"stages": stages, "flow": line.flow, "crews": line.crews})


def _draws(rates: Ints, count: int) -> dict[str, Any]:
    """A demand's `chances` and `lasts`. It is hidden whether a rate that stayed was drawn again."""
    moves = np.ones((count, count))  # Nothing is ruled out unseen.
    np.add.at(moves, tuple(rates), 1)
    redraws = np.full(count, 0.5 / count)
    for _ in range(_EM_ITERATIONS):
        holds = 1 - redraws.sum()
        redraws = (moves.sum(axis=0) - moves.diagonal() * holds / (holds + redraws)) / moves.sum()
    return {"chances": (redraws / redraws.sum()).tolist(), "lasts": max(1 / redraws.sum(), 1)}


def _history(layout: Layout, samples: Sequence[Samples]) -> _History:
    columns = zip(*samples, strict=True)
    observations, actions, items_in, rewards, following = map(np.concatenate, columns)
    now = np.array(layout.split(observations))
    after = np.array(layout.split(following))
    levels = now[layout.axes.levels]
    lots_in = np.rint(items_in / layout.line.lot).astype(int)
    flows = np.vstack([lots_in, levels - after[layout.axes.levels]]).cumsum(axis=0)
    paused = np.zeros(flows.shape, bool)
    for bit, stage in enumerate(layout.pausable):
        paused[stage] = layout.pattern(actions) >> bit & 1
    times, rate, _ = np.broadcast_arrays(*layout.exogenous.split(now), rewards)
    demand = np.array(np.broadcast_arrays(rate, layout.exogenous.split(after)[1]))
    paused[: len(layout.line.stages)] |= ~layout.line.timetable.runs[times].T
    posts = np.array(layout.after(now, actions))
    return _History(levels, posts, after[layout.axes.groups], flows, paused, rewards, times, demand)


def _unhindered(layout: Layout, seen: _History, stage: int) -> Bools:
    """The periods in which a stage had stock and room to spare, and so moved all it could."""
    flow = seen.flows[stage]
    through = layout.line.flow == "through"
    free = np.ones(len(flow), bool)
    if stage > 0:
        free &= flow < seen.levels[stage - 1] + through * seen.flows[stage - 1]
    if stage < layout.buffers:
        room = layout.room[stage] - seen.levels[stage]
        free &= flow < room + through * seen.flows[stage + 1]
    return free


def _rates(running: Ints, flow: Ints, unhindered: Bools) -> Ints:
    """The least whole rates r (groups,) with r @ running >= flow, and = where nothing hindered."""
    keys = np.ravel_multi_index(tuple(running), running.max(axis=1) + 1)
    _, firsts, kind = np.unique(keys, return_index=True, return_inverse=True)
    least = np.zeros(len(firsts))
    most = np.full(len(firsts), np.inf)
    np.maximum.at(least, kind, flow)
    most[kind[unhindered]] = flow[unhindered]
    ones = np.ones(len(running))
    found = optimize.milp(
        ones, integrality=ones, bounds=(1, np.inf), constraints=(running.T[firsts], least, most)
    )
    return np.asarray(np.rint(found.x), int)


def _prices(layout: Layout, seen: _History, loads: Floats) -> list[float]:
    """Revenue, call-out, each buffer's holding, and each group's operating, PM and repair costs.

    Where the line has them, those of overtime, of a lost sale and of the backlog follow.
    """
    line = layout.line
    jobs_go_on = line.timetable.jobs[seen.times]
    jobs = layout.jobs(seen.posts) * jobs_go_on
    levels = seen.levels.copy()
    levels[-1:] -= line.backlog
    amounts = [jobs > 0, *np.maximum(levels, 0)]
    for group, post, load in zip(layout.groups, seen.posts, loads, strict=True):
        counts = ((group.conditions == c).sum(axis=1) for c in range(group.failed_condition))
        amounts += [load * count[post] for count in counts]
        amounts += [group.in_pm[post] * jobs_go_on, group.repairing[post] * jobs_go_on]
    if line.calendar and line.calendar.overtime:
        amounts.append(jobs * line.timetable.overtime[seen.times])
    if line.demand:
        kinds = layout.exogenous.kind[seen.times, seen.demand[0]]
        orders = np.array([kind.orders for kind in layout.exogenous.kinds])[kinds]
        amounts += [orders - seen.flows[-1], np.maximum(-levels[-1], 0)]
    features = np.vstack([seen.flows[-1], -np.array(amounts, float), seen.rewards])
    reduced = np.asarray(np.linalg.qr(features.T, mode="r"))  # The same problem, in a few rows.
    prices: list[float] = optimize.nnls(reduced[:, :-1], reduced[:, -1])[0].tolist()
    return prices
